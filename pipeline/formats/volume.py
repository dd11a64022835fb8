"""An image that is too large to hold, and is read a block at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.grid import Array, Grid, overlap_matrix, resample

BLOCK_VOXELS = 1 << 22
Box = tuple[slice, ...]  # along z, y and x, each with its start and its stop


@dataclass(frozen=True)
class Volume:
    """A (z, y, x) image, of which read(box) gives a part. It can be sliced as an array can."""

    shape: tuple[int, ...]
    read: Callable[[Box], Array]

    def __getitem__(self, index: slice | Box) -> Array:
        given = index if isinstance(index, tuple) else (index,)
        axes = zip((*given, slice(None), slice(None)), self.shape, strict=False)
        return self.read(tuple(slice(*own.indices(size)[:2]) for own, size in axes))


#: A (z, y, x) image, in memory or not.
Voxels = Array | Volume


def frames_of(image: Voxels | list[Voxels]) -> list[Voxels]:
    """Return the frames of a series, or a single image as its only frame."""
    return image if isinstance(image, list) else [image]


def blocks_of(image: Voxels) -> Iterator[tuple[int, Array]]:
    """Yield the first slice's number and the float32 values of each block of whole slices."""
    depth = max(BLOCK_VOXELS // (image.shape[1] * image.shape[2]), 1)
    for start in range(0, image.shape[0], depth):
        yield start, np.asarray(image[start : start + depth], np.float32)


def slices_of(image: Voxels) -> Iterator[Array]:
    """Yield each (y, x) slice in turn."""
    for _, block in blocks_of(image):
        yield from map(np.ascontiguousarray, block)


def converted(image: Voxels, formula: Callable[[Array], Array]) -> Volume:
    """Return the image with a formula applied to each voxel as it is read."""
    return Volume(image.shape, lambda box: formula(image[box]))


def resampled(image: Voxels, source: Grid, target: Grid) -> Volume:
    """Return the image on another grid, by volume of overlap. Where it has no voxels it is NaN."""

    def read(box: Box) -> Array:
        part = target.part(2, box[0].start, box[0].stop)
        needed = np.flatnonzero(overlap_matrix(source, part, 2).any(axis=0))
        first, stop = (int(needed[0]), int(needed[-1]) + 1) if needed.size else (0, 1)
        values = resample(image[first:stop], source.part(2, first, stop), part)
        x, y, z = (overlap_matrix(source, part, n).sum(1, np.float32) for n in range(3))
        is_covered = z[:, None, None] * y[:, None] * x > 0.999
        return np.where(is_covered, values, np.nan)[:, box[1], box[2]]

    return Volume(target.shape, read)
