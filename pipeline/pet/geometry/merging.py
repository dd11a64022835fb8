"""Neighbouring crystals taken as one, so that a large scanner's sinograms fit in memory."""

from dataclasses import replace

import numpy as np

from sinoflow.pipeline.pet.geometry.boxes import ACROSS, CENTRE, DEPTH, HALF_WIDTH, box_vectors
from sinoflow.pipeline.pet.geometry.detector import Detector

LOOSEST = 1.15  # a pitch over the crystal's size; a wider gap would be merged away
MOST_MERGED = 32  # along each axis


def merges_of(detector: Detector) -> tuple[list[int], list[int]]:
    """Return the numbers of crystals that can be merged around the array, and those along it.

    They must lie side by side in one flat block and in one layer.
    """
    counts = range(2, MOST_MERGED + 1) if detector.has_rings else range(0)
    around = [count for count in counts if _lie_side_by_side(detector, count)]
    return [1, *around], [1, *(count for count in counts if _follow_closely(detector, count))]


def _lie_side_by_side(detector: Detector, count: int) -> bool:
    if len(detector.columns) % count or (detector.per_block[0] % count and _has_blocks(detector)):
        return False
    groups = detector.columns.reshape(-1, count, 14)
    steps_mm = np.diff(box_vectors(groups, CENTRE), axis=1)
    across_mm = abs((steps_mm * box_vectors(groups[:, 1:], ACROSS)).sum(axis=2))
    lengths_mm = np.linalg.norm(steps_mm, axis=2)
    return bool(
        lengths_mm.max() < LOOSEST * detector.crystal_mm[0]
        and (across_mm > 0.999 * lengths_mm).all()
        and np.ptp(box_vectors(groups, DEPTH), axis=1).max() < 0.01
        and not np.ptp(detector.layer_of.reshape(-1, count), axis=1).any()
    )


def _follow_closely(detector: Detector, count: int) -> bool:
    if len(detector.rings_mm) % count or (detector.per_block[1] % count and _has_blocks(detector)):
        return False
    return bool(
        np.diff(detector.rings_mm.reshape(-1, count)).max() < LOOSEST * detector.crystal_mm[1]
    )


def _has_blocks(detector: Detector) -> bool:
    return detector.per_block != (1, 1)


def merged(detector: Detector, around: int, along: int) -> Detector:
    """Return the array with merged crystals, each of which has the least of its parts' numbers."""
    groups = detector.columns.reshape(-1, around, 14)
    rings_mm, (width_mm, height_mm, depth_mm) = detector.rings_mm, detector.crystal_mm
    columns = groups[:, 0].copy()
    columns[:, :3] = groups[:, :, :3].mean(axis=1)
    if around > 1:  # a table's crystals may be narrower than their pitch
        width_mm = max(width_mm, np.linalg.norm(np.diff(groups[..., :3], axis=1), axis=2).min())
    if along > 1:
        height_mm = max(height_mm, np.diff(rings_mm.reshape(-1, along)).min())
    columns[:, HALF_WIDTH] = around * width_mm / 2
    numbers = detector.numbers.reshape(len(rings_mm) // along, along, len(columns), around)
    has_blocks = _has_blocks(detector)  # in a table each crystal is a block of its own
    return replace(
        detector,
        columns=columns,
        block_of=detector.block_of[::around] if has_blocks else np.arange(len(columns)),
        rings_mm=rings_mm.reshape(-1, along).mean(axis=1),
        numbers=numbers.min(axis=(1, 3)),
        crystal_mm=(float(around * width_mm), float(along * height_mm), depth_mm),
        column_mu_per_mm=detector.column_mu_per_mm[::around],
        layer_of=detector.layer_of[::around],
        per_block=(max(detector.per_block[0] // around, 1), max(detector.per_block[1] // along, 1)),
        merge=(around, along),
        blocks=detector.blocks if has_blocks else columns,
    )
