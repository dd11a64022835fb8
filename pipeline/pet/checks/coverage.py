"""Activity outside the attenuation map: whether the map is cut short, is shifted, or lacks it."""

from itertools import product

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.pet.checks.evidence import FEWEST_COUNTS, Evidence
from sinoflow.pipeline.pet.corrections.maps import WATER_PER_MM, Map
from sinoflow.pipeline.table import Triple

MATTER_PER_MM = 0.05 * WATER_PER_MM
MARGIN_PITCHES = 1.5  # so far from matter, activity is more than the image's blur
MUCH_OUTSIDE = 0.08  # of the counts, with that margin; scatter that was not corrected gives less
SOME_OUTSIDE = 0.02  # of the counts, with half a pitch of margin: enough to look for a shift
LEFT_BY_SHIFT = 0.35  # of the counts outside, at the most, if a shift fits
SHIFT_COST = 1e-3  # of the counts, for each crystal's pitch of a shift
FLAT = 0.75  # the section at a map's end over that two voxels further in; a round end has 0.65
GOES_ON = 0.3  # the activity just beyond a cut over that just before it, at the least
ARC = 0.04  # of a circle about the axis: a body that ends on so much of it may be cut there
SECTORS = 100


def about_map(evidence: Evidence, mu: Map, shift_mm: Triple | None, axis_mm: Array) -> list[str]:
    """Return a warning that names why activity lies outside the map, if some does.

    `shift_mm` is the shift that the map has had, or None for a map that no key can shift.
    `axis_mm` is a point on the scanner's axis.
    """
    total, body = evidence.total, mu.on(evidence.grid) > MATTER_PER_MM
    far = ~_grown(body, evidence.grid, MARGIN_PITCHES * evidence.pitch_mm)
    stray, cuts = _counts_outside(evidence, body), _cuts(evidence, mu, body, axis_mm)
    is_much = evidence.counts_in(far) > max(MUCH_OUTSIDE * total, FEWEST_COUNTS)
    if not (cuts or is_much or stray > max(SOME_OUTSIDE * total, FEWEST_COUNTS)):
        return []
    opening = (
        f"The attenuation map misses the activity: {stray / total:.0%} of the counts come from "
        "outside its body"
    )
    more_mm, moved = _best_shift(evidence, mu)
    # A shifted map has as much of itself over no activity as it fails to cover. A cut one has not.
    left, gained = body & ~moved, moved & ~body
    is_cold = evidence.counts_in(left) < LEFT_BY_SHIFT * evidence.counts_in(gained)
    is_whole = not cuts or np.count_nonzero(left) > np.count_nonzero(gained) / 2
    if is_cold and is_whole and _counts_outside(evidence, moved) < LEFT_BY_SHIFT * stray:
        cure = "Add that to its coordinates."
        if shift_mm is not None:
            cure = f"Use --set data.mu_shift_mm={_listed(more_mm + shift_mm)}"
        return [
            f"{opening}. The map is shifted: moved by about {_listed(more_mm)} mm it holds them. "
            f"The report marks those voxels. {cure}"
        ]
    if cuts:
        return [
            f"The attenuation map is cut short: it ends {', and '.join(cuts)}, while the activity "
            "goes on. There and nearby the image is too low. The report marks those voxels. Give a "
            "map that covers the whole body."
        ]
    if not is_much:
        return []
    return [
        f"{opening}, around {evidence.centre_mm(far)} mm, and would wherever the map lay. The "
        "report marks those voxels. Give a map that has all of the object, and check that it is "
        "not turned or mirrored."
    ]


def unmapped_voxels(image: Map, mu: Map, pitch_mm: float) -> Array:
    """Return a (z, y, x) mask of the voxels that hold clear activity, but no matter in the map."""
    sigmas = pitch_mm / 2 / np.array(image.grid.voxel_mm[::-1])
    smooth = ndimage.gaussian_filter(image.values.clip(0), sigmas)
    body = mu.on(image.grid) > MATTER_PER_MM
    level = np.square(smooth, dtype=float).sum() / max(smooth.sum(dtype=float), 1e-30)
    return np.asarray((smooth > 0.15 * level) & ~_grown(body, image.grid, pitch_mm / 2))


def _listed(values_mm: Array) -> str:
    return f"[{','.join(f'{round(value, 1) + 0:g}' for value in values_mm)}]"


def _grown(mask: Array, grid: Grid, margin_mm: float) -> Array:
    reach = [2 * round(margin_mm / side) + 1 for side in grid.voxel_mm[::-1]]
    return np.asarray(ndimage.maximum_filter(mask, reach))


def _counts_outside(evidence: Evidence, body: Array) -> float:
    """Return the counts from outside a body, beyond most of the image's blur."""
    return evidence.counts_in(~_grown(body, evidence.grid, evidence.pitch_mm / 2))


def _best_shift(evidence: Evidence, mu: Map) -> tuple[Array, Array]:
    """Return the x, y and z in mm that bring matter to the most counts, and the body so moved.

    Of shifts that do equally well, as those along a cylinder do, the shortest is taken.
    """
    from scipy import signal  # slow to import

    grid, slices = evidence.grid, evidence.grid.size[2]
    # The map goes on past the scanner's ends, and a shift can bring that part in.
    extra = max(round((grid.low_edge_mm(2) - mu.grid.low_edge_mm(2)) / grid.voxel_mm[2]), 0)
    values = mu.on(grid.part(2, -extra, slices + extra))
    matter = (values / np.float32(WATER_PER_MM / 4)).clip(0, 1)  # so that a lung counts in full
    held = signal.correlate(evidence.counts / np.float32(evidence.total), matter, method="fft")
    z, y, x = (np.arange(n) - (own - 1) for n, own in zip(held.shape, matter.shape, strict=True))
    z += extra
    x_mm, y_mm, z_mm = (n * side for n, side in zip((x, y, z), grid.voxel_mm, strict=True))
    for plane, along_mm in zip(held, z_mm, strict=True):
        plane -= SHIFT_COST * np.hypot(np.hypot(x_mm, y_mm[:, None]), along_mm) / evidence.pitch_mm
    k, j, i = np.unravel_index(held.argmax(), held.shape)
    moved = ndimage.shift(values > MATTER_PER_MM, (z[k], y[j], x[i]), order=0)
    return np.array([x_mm[i], y_mm[j], z_mm[k]]), moved[extra : extra + slices]


def _cuts(evidence: Evidence, mu: Map, body: Array, axis_mm: Array) -> list[str]:
    """Return words for each plane, or the circle of a CT's field, at which the map is cut."""
    if not body.any():
        return []
    grid, cuts = evidence.grid, {}
    for axis, side in product((2, 0, 1), (-1, 1)):
        if (end_mm := _flat_end_mm(mu, axis, side)) is None:
            continue
        past_mm = (side * (grid.axis_mm(axis) - end_mm)).reshape([-1] + [1] * axis)
        face = (body & (past_mm > -evidence.pitch_mm)).any(axis=2 - axis, keepdims=True)
        if _goes_on(evidence, past_mm, np.asarray(face)):
            name = "xyz"[axis]
            cuts[axis, side] = f"at {name} = {round(end_mm)} mm toward {'+−'[side < 0]}{name}"
    places = grid.axis_mm(0) - axis_mm[0] + 1j * (grid.axis_mm(1) - axis_mm[1])[:, None]
    outline, half_mm = body.any(axis=0), grid.voxel_mm[0] / 2
    radius_mm = float(abs(places)[outline].max()) - half_mm
    sector = (np.angle(places) / (2 * np.pi) % 1 * SECTORS).astype(int) % SECTORS
    touching = np.unique(sector[outline & (abs(places) > radius_mm - half_mm)])
    face = np.isin(sector, touching) & body.any(axis=(1, 2), keepdims=True)
    along_z = [words for (axis, _), words in cuts.items() if axis == 2]
    # A circle looks flat at its extremes, so only a long arc tells it from a plane.
    is_round = len(touching) >= SECTORS * (ARC if len(along_z) == len(cuts) else 4 * ARC)
    if is_round and _goes_on(evidence, abs(places) - radius_mm, face):
        return [*along_z, f"across, {radius_mm:.0f} mm from the axis"]
    return list(cuts.values())


def _flat_end_mm(mu: Map, axis: int, side: int) -> float | None:
    """Return where the map ends on one side of an axis, if it does so with a flat face."""
    sections = mu.values.sum(axis=tuple({0, 1, 2} - {2 - axis}), dtype=float)[::side]
    last = int(np.flatnonzero(sections > 0.01 * sections.max())[-1])
    if last < 3 or sections[last - 1] < FLAT * sections[last - 3]:
        return None
    filled = min(sections[last] / sections[last - 1], 1)  # the last voxel may be cut itself
    return float(
        mu.grid.axis_mm(axis)[::side][last] + side * (filled - 0.5) * mu.grid.voxel_mm[axis]
    )


def _goes_on(evidence: Evidence, past_mm: Array, face: Array) -> bool:
    """Return whether the activity behind a face of the map goes on beyond it, clear of the blur.

    `past_mm` is each voxel's distance beyond the surface, and `face` marks where the body meets it.
    """
    clear = (abs(past_mm) > evidence.pitch_mm) & (abs(past_mm) < 2.5 * evidence.pitch_mm) & face
    inner, outer = (
        np.broadcast_to(clear & (s * past_mm > 0), evidence.counts.shape) for s in (-1, 1)
    )
    if not inner.any() or evidence.counts_in(outer) < max(FEWEST_COUNTS, 1e-3 * evidence.total):
        return False
    return any(
        v[outer].mean() > GOES_ON * v[inner].mean() for v in (evidence.activity, evidence.counts)
    )
