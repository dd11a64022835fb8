"""Finds the patches of columns that hold something dense, such as metal."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks, each
from sinoflow.pipeline.solve.model import Patch, Space

MARGIN = 2  # voxels
MOST_MERGED = 64  # of more patches than this, the faintest are first merged into one


def column_maxima(space: Space, image: Blocks, outer: bool = False) -> Array:
    """Return the greatest value in each (y, x) column of one grid."""
    return np.asarray(np.max(each(np.max, space.level(image, outer), 2).fetch(), 0))


def dense_patches(
    space: Space, image: Blocks, threshold: float, outer: bool = False
) -> list[Patch]:
    """Return a patch round each piece of one grid that is above a threshold, the heaviest first."""
    from scipy import ndimage

    densest = column_maxima(space, image, outer)
    near = ndimage.binary_dilation(densest > threshold, iterations=MARGIN)
    boxes = ndimage.find_objects(ndimage.label(near)[0])
    boxes.sort(key=lambda box: -densest[box].sum())
    return [Patch(y.start, y.stop, x.start, x.stop, outer) for y, x in boxes]


def disjoint(patches: list[Patch], most: int, free_columns: float = 0) -> list[Patch]:
    """Return at most so many patches that cover these of one grid, and do not overlap.

    Two are merged in any case if that adds no more than `free_columns`.
    """
    if len(patches) > MOST_MERGED:
        patches = [*patches[:MOST_MERGED], _around(*patches[MOST_MERGED:])]

    def added_columns(pair: tuple[Patch, Patch]) -> float:
        if overlap(*pair):
            return -math.inf
        return math.prod(_around(*pair).shape) - sum(math.prod(own.shape) for own in pair)

    while len(patches) > 1:
        pair = min(combinations(patches, 2), key=added_columns)
        if len(patches) <= most and added_columns(pair) > free_columns:
            break
        patches = [_around(*pair), *(own for own in patches if own not in pair)]
    return patches


def overlap(a: Patch, b: Patch) -> Patch | None:
    """Return the columns that two patches share, if any."""
    both = Patch(max(a.y0, b.y0), min(a.y1, b.y1), max(a.x0, b.x0), min(a.x1, b.x1), a.outer)
    return both if a.outer == b.outer and min(both.shape) > 0 else None


def _around(*patches: Patch) -> Patch:
    y0, y1, x0, x1 = np.array([(own.y0, own.y1, own.x0, own.x1) for own in patches]).T.tolist()
    return replace(patches[0], y0=min(y0), y1=max(y1), x0=min(x0), x1=max(x1))
