"""This check warns of an image that changes steadily from the object's surface to its core."""

from collections.abc import Mapping

import numpy as np

from sinoflow.pipeline.ct.analytic.coverage import is_limited_arc
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.grid import Array

MOST_VOXELS = 256  # across the slice that is looked at
MARGIN = 3  # of its voxels, kept from every edge
SHELLS, FEWEST_VOXELS = 5, 100  # the shells have equal numbers of voxels, and at least this many
LEAST_CUPPING = 0.02
BOWTIE_DROP = 0.7  # a flat field that falls below this share of its peak shows a bowtie
STEP_SHARES = 0.08, 0.7  # of the whole fall, from one shell to the next. More is a skin.


def part_in(plane: Array) -> Array:
    """Return a mask of the voxels that hold over half of the object's usual value."""
    values = np.sort(plane[plane > 0], axis=None)
    if not values.size:
        return np.zeros(plane.shape, bool)
    return np.asarray(plane > values[np.searchsorted(np.cumsum(values), values.sum() / 2)] / 2)


def cupping_of(plane: Array) -> float:
    """Return by what share a (y, x) slice's core lies below its rim, or 0 if not steadily.

    It is negative where the core lies above the rim.
    """
    from scipy import ndimage

    step = -(-max(plane.shape) // MOST_VOXELS)
    height, width = (side // step for side in plane.shape)
    plane = plane[: height * step, : width * step].reshape(height, step, width, step).mean((1, 3))
    part = part_in(plane)
    inside = ndimage.binary_erosion(part, iterations=MARGIN) if part.any() else part
    is_cut = part[[0, -1]].any() or part[:, [0, -1]].any()
    if is_cut or inside.sum() < SHELLS * FEWEST_VOXELS:
        return 0.0
    depths = ndimage.distance_transform_edt(ndimage.binary_fill_holes(part))[inside]
    shells = np.array_split(plane[inside][np.argsort(depths, kind="stable")], SHELLS)
    levels = np.array([np.median(shell) for shell in shells], float)
    levels = np.append(
        levels[:-2], levels[-2:].mean()
    )  # the core is flat, and dense parts shade it
    falls, whole = -np.diff(levels), levels[0] - levels[-1]
    shares = falls / (whole or np.inf)
    is_steady = STEP_SHARES[0] < shares.min() and shares.max() < STEP_SHARES[1]
    return float(whole / levels[0]) if is_steady else 0.0


def may_be_cupped(
    geometry: Geometry, layout: Layout, findings: Mapping[str, float], hardening: object
) -> bool:
    """Return whether cupping would be due to hardening for which nothing has corrected."""
    is_whole = not layout.truncated and not is_limited_arc(geometry)
    was_tried = bool(hardening) or "hardening_degree" in findings  # "auto" says why it failed
    return is_whole and not was_tried and not findings.get("doubts")


def about_cupping(plane: Array, blank: Array) -> list[str]:
    """Warn of cupping in a slice of a scan that nothing has corrected for it.

    A bowtie, which the (channel, row) `blank` shows, hardens the rim's rays more than the core's.
    It can turn the cupping upside down.
    """
    cupping, lit = cupping_of(plane), blank[blank > 0]
    has_bowtie = lit.size and np.percentile(lit, 10) < BOWTIE_DROP * np.percentile(lit, 90)
    if (abs(cupping) if has_bowtie else cupping) < LEAST_CUPPING:
        return []
    cure = "Give [spectrum], with the tube's kvp and a water_scan."
    if not has_bowtie:
        cure = (
            "If the part is known to be uniform, `--set calibrate.hardening=auto` makes it flat. "
            "For other objects, give [spectrum] with the tube's kvp and a water_scan."
        )
    return [
        f"The image shows cupping: the object's core reads {abs(cupping):.0%} "
        f"{'below' if cupping > 0 else 'above'} its rim, as beam hardening makes it"
        f"{' behind a bowtie' * bool(has_bowtie)}. {cure}"
    ]
