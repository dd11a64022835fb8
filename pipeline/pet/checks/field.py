"""Activity that the lines do not see in full: beyond the field or the grid, or at few angles."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.pet.checks.evidence import FEWEST_COUNTS, Evidence
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.geometry.detector import Detector
from sinoflow.pipeline.pet.geometry.lines import BLOCK_PAIRS, Lines

MUCH_OUTSIDE = 0.08  # of the activity
MUCH_AT_RIM = 0.5  # of the object's level
SOME_AT_RIM = 0.01  # of the counts
FLAT = 1.5  # the farthest crystal's distance from the axis over the nearest's; a square has 1.41
LOST_BY_PANELS = 0.02  # of the prompts less the delayeds
ANGLES = 60  # over half a turn
WIDEST_GAP_DEG = 30  # narrower ones, as between blocks, leave no clear trace in the image
MUCH_IN_GAP = 0.1  # of the counts


def about_cropped_activity(coarse_image: Map, grid: Grid) -> list[str]:
    """Return a warning if much activity lies outside a grid that was not grown to hold it."""
    whole = coarse_image.values.sum(dtype=float) * coarse_image.grid.voxel_mm3
    inside = coarse_image.on(grid).sum(dtype=float) * grid.voxel_mm3
    if whole and (share := 1 - inside / whole) > MUCH_OUTSIDE:
        return [
            f"{share:.0%} of the activity lies outside the image, whose rim and end slices are "
            "thus too bright. Remove recon.extend, or enlarge [image]."
        ]
    return []


def about_field(
    evidence: Evidence, coarse_image: Map, main: Detector, radius_mm: float, lost: float
) -> list[str]:
    """Return a warning if activity lies beyond the field's radius.

    `lost` is the share of the prompts less the delayeds whose lines miss the field.
    """
    fronts_mm = np.linalg.norm((main.columns[:, :3] - main.centre_mm)[:, :2], axis=1)
    reach_mm = math.floor(fronts_mm.max() - main.crystal_mm[2] / 2)
    is_flat = reach_mm > FLAT * main.bore_mm
    widest_mm = reach_mm if is_flat else math.floor(main.bore_mm)
    cure = (
        "Unless the data are a sinogram that ends there, raise data.field_radius_mm, up to "
        f"--set data.field_radius_mm={widest_mm}"
    )
    if radius_mm >= widest_mm:  # nothing fits between such a field and the crystals
        return []
    if is_flat and lost > LOST_BY_PANELS:
        return [
            f"The scanner's flat panels see out to {reach_mm} mm from the axis, but the field ends "
            f"at {radius_mm:.4g} mm, and {lost:.0%} of the counts lie on lines outside it. That "
            f"part of the field is lost, and the image's rim may be too bright. {cure}"
        ]
    if _is_rim_bright(evidence, coarse_image, main.centre_mm, radius_mm):
        return [
            f"The activity reaches the edge of the field, {radius_mm:.4g} mm from the axis. What "
            f"lies outside the field is lost, and makes the image's rim too bright. {cure}"
        ]
    return []


def _is_rim_bright(
    evidence: Evidence, coarse_image: Map, centre_mm: Array, radius_mm: float
) -> bool:
    """Return whether the field's rim is as bright as the object, along an arc or in one spot.

    Activity beyond the field ends up on that rim, as no voxel can stand for it.
    """

    def from_above(image: Map) -> tuple[Array, Array]:
        x_mm, y_mm = (image.grid.axis_mm(axis) - centre_mm[axis] for axis in (0, 1))
        inward_mm = radius_mm - np.hypot(x_mm, y_mm[:, None])
        trim = image.grid.size[2] // 8  # the end slices are mostly noise
        plane = image.values[trim : image.grid.size[2] - trim].sum(axis=0, dtype=float)
        rim = (inward_mm >= 0) & (inward_mm < max(evidence.pitch_mm, image.grid.voxel_mm[0]))
        return plane * plane.sum() / max(np.square(plane).sum(), 1e-300), rim

    plane, rim = from_above(coarse_image)
    if rim.any() and np.percentile(plane[rim], 95) > MUCH_AT_RIM:
        return True
    plane, rim = from_above(Map(evidence.activity, evidence.grid))
    spots = rim & (ndimage.uniform_filter(plane, 3) > MUCH_AT_RIM / 5)
    return evidence.counts_in(spots) > max(SOME_AT_RIM * evidence.total, FEWEST_COUNTS)


def about_missing_angles(evidence: Evidence, lines: Iterable[Lines]) -> list[str]:
    """Return a warning if much of the activity is seen from too narrow a range of directions."""
    plane = evidence.counts.sum(axis=0, dtype=float)
    y, x = np.nonzero(plane > 1e-3 * plane.max())
    if not len(x):
        return []
    places = evidence.grid.axis_mm(0)[x] + 1j * evidence.grid.axis_mm(1)[y]
    is_seen = np.any([_seen(own, places, evidence.pitch_mm) for own in lines], axis=0)
    run = longest = np.zeros(len(places), int)
    for seen in np.tile(is_seen, (2, 1)):  # twice, as a gap may lie across the first direction
        run = np.where(seen, 0, run + 1)
        longest = np.maximum(longest, run)
    gaps_deg, weights = np.minimum(longest, ANGLES) * 180 / ANGLES, plane[y, x]
    is_short = gaps_deg > WIDEST_GAP_DEG
    if (share := weights[is_short].sum() / weights.sum()) <= MUCH_IN_GAP:
        return []
    gap_deg = np.average(gaps_deg[is_short], weights=weights[is_short])
    missed = (~is_seen[:, is_short] @ weights[is_short]) @ np.exp(2j * _directions_rad())
    return [
        f"Angles are missing for {share:.0%} of the activity: no line crosses it over "
        f"{gap_deg:.0f}° of 180°, around {round(np.angle(missed, deg=True) / 2) % 180}° from +x, "
        "as happens with flat panels or a part of a ring. The image is stretched at right angles "
        "to that direction, and small objects read too low. Only crystals that face each other "
        "along it cure that: check [scanner] and recon.types."
    ]


def _directions_rad() -> Array:
    return (np.arange(ANGLES) + 0.5) * np.pi / ANGLES


def _seen(lines: Lines, places: Array, pitch_mm: float) -> Array:
    """Return whether a line of each direction passes near each x + iy, as (direction, place)."""

    def chords() -> Iterator[tuple[Array, Array]]:
        for pairs in np.array_split(lines.pairs, 1 + len(lines.pairs) // BLOCK_PAIRS):
            ends = enumerate((lines.a, lines.b))
            start, stop = ((d.columns[:, :2] @ np.array([1, 1j]))[pairs[:, n]] for n, d in ends)
            angle_rad = np.angle(stop - start) % np.pi
            direction = np.minimum(angle_rad / np.pi * ANGLES, ANGLES - 1).astype(int)
            yield direction, (start * np.exp(-1j * angle_rad)).imag

    reach_mm = max(*(abs(offset_mm).max() for _, offset_mm in chords()), abs(places).max())
    reach_mm += pitch_mm
    has_line = np.zeros((ANGLES, int(2 * reach_mm / pitch_mm) + 1), bool)
    for direction, offset_mm in chords():
        has_line[direction, ((offset_mm + reach_mm) / pitch_mm).astype(int)] = True
    has_line = ndimage.maximum_filter1d(has_line, 3)
    wanted_mm = (places * np.exp(-1j * _directions_rad())[:, None]).imag
    return np.take_along_axis(has_line, ((wanted_mm + reach_mm) / pitch_mm).astype(int), axis=1)
