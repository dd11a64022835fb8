"""The voxel grid, and the two orders in which an image lies in memory.

Files, artifacts and the public functions hold (z, y, x). Kernels and solvers work on *columns*,
(y, x, z), because their vector lanes run along z.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sinoflow.pipeline.errors import InvalidValue
from sinoflow.pipeline.table import Count, Positive, Table, Triple
from sinoflow.pipeline.validation import checked_arguments

Array = NDArray[Any]
_ASTRA_COUNTS = "GridColCount", "GridRowCount", "GridSliceCount"


class _GridKeys(Table):
    size: tuple[Count, Count, Count]
    voxel_mm: tuple[Positive, Positive, Positive]
    centre_mm: Triple


@dataclass(frozen=True)
class Grid:
    """A box of voxels: their number, their sides and the box's centre, each along x, y, z."""

    size: tuple[int, int, int]
    voxel_mm: tuple[float, float, float]
    centre_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        for name, values in checked_arguments(_GridKeys, vars(self), "Grid"):
            object.__setattr__(self, name, values)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of a (z, y, x) array."""
        return self.size[2], self.size[1], self.size[0]

    @property
    def columns_shape(self) -> tuple[int, int, int]:
        """The shape of a (y, x, z) array."""
        return self.size[1], self.size[0], self.size[2]

    @property
    def voxel_mm3(self) -> float:
        """The volume of one voxel."""
        return float(np.prod(self.voxel_mm))

    def axis_mm(self, axis: int) -> Array:
        """Return the voxels' centres along x (0), y (1) or z (2)."""
        steps = np.arange(self.size[axis]) - (self.size[axis] - 1) / 2
        return self.centre_mm[axis] + steps * self.voxel_mm[axis]

    def low_edge_mm(self, axis: int) -> float:
        """Return where the first voxel begins along x (0), y (1) or z (2)."""
        return self.centre_mm[axis] - self.size[axis] * self.voxel_mm[axis] / 2

    @property
    def affine(self) -> Array:
        """The 4 × 4 matrix from voxel indices along x, y, z to RAS millimetres."""
        affine = np.diag([*self.voxel_mm, 1.0])
        affine[:3, 3] = [self.axis_mm(axis)[0] for axis in range(3)]
        return affine

    @classmethod
    def from_astra(cls, vol_geom: Mapping[str, Any]) -> "Grid":
        """Return the grid of `astra.create_vol_geom`. A 2D one is a slice of 1 mm."""
        if not (
            isinstance(vol_geom, Mapping) and {"GridColCount", "GridRowCount"} <= set(vol_geom)
        ):
            raise InvalidValue("Grid.from_astra: give a dictionary from astra.create_vol_geom.")
        size = cls(tuple(vol_geom.get(name, 1) for name in _ASTRA_COUNTS), (1, 1, 1)).size
        window = vol_geom.get("option") or vol_geom.get("options") or {}
        low, high = (
            np.array(
                [
                    window.get(f"Window{end}{axis}", sign * count / 2)
                    for axis, count in zip("XYZ", size, strict=True)
                ],
                float,
            )
            for end, sign in (("Min", -1), ("Max", 1))
        )
        return cls(size, tuple((high - low) / size), tuple((low + high) / 2))

    def to_astra(self) -> dict[str, Any]:
        """Return the grid as ASTRA's 3D volume geometry."""
        window = {}
        for axis, name in enumerate("XYZ"):
            window[f"WindowMin{name}"] = self.low_edge_mm(axis)
            window[f"WindowMax{name}"] = 2 * self.centre_mm[axis] - self.low_edge_mm(axis)
        return dict(zip(_ASTRA_COUNTS, self.size, strict=True)) | {"option": window}

    def part(self, axis: int, start: int, stop: int) -> "Grid":
        """Return the voxels from start to stop along an axis. Past the ends, the grid grows."""
        size, centre = list(self.size), list(self.centre_mm)
        size[axis] = stop - start
        centre[axis] = self.low_edge_mm(axis) + (start + stop) / 2 * self.voxel_mm[axis]
        return Grid((size[0], size[1], size[2]), self.voxel_mm, (centre[0], centre[1], centre[2]))


def to_columns(image: Array, out: Array | None = None) -> Array:
    """Return a (z, y, x) image as a new float32 (y, x, z) array, or in `out`."""
    columns = np.empty((*image.shape[1:], image.shape[0]), np.float32) if out is None else out
    for y in range(image.shape[1]):  # plane by plane, so that each transpose stays in the cache
        columns[y] = image[:, y].T
    return columns


def from_columns(columns: Array) -> Array:
    """Return a (y, x, z) image as a new float32 (z, y, x) array."""
    image = np.empty((columns.shape[2], *columns.shape[:2]), np.float32)
    for y in range(columns.shape[0]):
        image[:, y] = columns[y].T
    return image


def are_alike(one: Grid, other: Grid) -> bool:
    """Return whether two grids are the same, but for NIfTI's rounding."""
    margin_mm = 1e-4 * min(one.voxel_mm)
    return one.size == other.size and np.allclose(one.affine, other.affine, 1e-6, margin_mm)


def overlap_matrix(source: Grid, target: Grid, axis: int) -> Array:
    """Return the share of each target voxel (row) that each source voxel (column) fills."""
    old, new = (
        grid.low_edge_mm(axis) + np.arange(grid.size[axis] + 1) * grid.voxel_mm[axis]
        for grid in (source, target)
    )
    shared = np.minimum(new[1:, None], old[1:]) - np.maximum(new[:-1, None], old[:-1])
    share = shared / target.voxel_mm[axis]
    return np.where(share > 1e-6, share, 0).astype(np.float32)


def resample(image: Array, source: Grid, target: Grid) -> Array:
    """Return a (z, y, x) image on another grid, by volume of overlap. Outside it is zero.

    Where the target is a part of the source, the result may be a view of the image.
    """
    for axis in range(3):
        matrix = overlap_matrix(source, target, axis)
        picks = matrix.argmax(axis=1)
        if not np.allclose(matrix[np.arange(len(picks)), picks], 1, atol=1e-6, rtol=0):
            image = np.moveaxis(np.tensordot(matrix, image, (1, 2 - axis)), 0, 2 - axis)
        elif (np.diff(picks) == 1).all():
            image = image[(*[slice(None)] * (2 - axis), slice(picks[0], picks[-1] + 1))]
        else:
            image = image.take(picks, axis=2 - axis)
    return np.ascontiguousarray(image, np.float32)
