"""Gives arrays their axes, coordinates and units, without reading their values."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

import dask.array
import numpy as np
import xarray as xr
import xxhash
from numpy.typing import ArrayLike, DTypeLike

from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.pipeline.grid import Array, Grid

BLOCK_VALUES = 1 << 22
Coordinates = Mapping[str, xr.Variable]
#: Arrays by their paths in a tree, such as "SS/prompts".
Arrays = dict[str, xr.DataArray]
#: A function that returns the positions from start to stop along an array's first axis.
Reader = Callable[[int, int], Array]


def block_length(shape: Sequence[int]) -> int:
    """Return how many positions along the first axis are read or written at a time."""
    return max(min(BLOCK_VALUES // max(math.prod(shape[1:]), 1), shape[0]), 1)


def blocks_of(shape: Sequence[int]) -> list[tuple[int, int]]:
    """Return the start and the stop of each block along the first axis."""
    step = block_length(shape)
    return [(start, min(start + step, shape[0])) for start in range(0, shape[0], step)]


def lazily(read: Reader, shape: Sequence[int], dtype: DTypeLike) -> dask.array.Array:
    """Return an array whose blocks are read when their values are needed."""
    chunks = dask.array.core.normalize_chunks((block_length(shape), *shape[1:]), tuple(shape))
    meta = np.empty((0,) * len(shape), dtype)
    return dask.array.map_blocks(partial(_block, read), chunks=chunks, dtype=dtype, meta=meta)


def _block(read: Reader, block_info: dict | None = None) -> Array:
    assert block_info
    block = block_info[None]
    return np.asarray(read(*block["array-location"][0]), block["dtype"])


def labelled(declared: StoredArray, values: object, coordinates: Coordinates) -> Arrays:
    """Return one array under its path, with those of the coordinates that lie along its axes."""
    attrs = {"units": declared.unit or "1", "description": declared.meaning}
    own = along(declared.axes, coordinates)
    return {declared.name: xr.DataArray(values, own, declared.axes, attrs=attrs)}


def along(axes: Iterable[str], coordinates: Coordinates) -> dict[str, xr.Variable]:
    """Return the coordinates that have no other axes than these."""
    return {name: c for name, c in coordinates.items() if set(c.dims) <= set(axes)}


def coordinate(axes: str | tuple[str, ...], values: ArrayLike, unit: str = "1") -> xr.Variable:
    """Return a coordinate along one axis or several."""
    return xr.Variable(axes, values, {"units": unit})


def numbered(**sizes: int) -> dict[str, xr.Variable]:
    """Return for each axis a coordinate that counts from 0."""
    return {axis: coordinate(axis, np.arange(size)) for axis, size in sizes.items()}


def grid_coordinates(grid: Grid, axes: Sequence[str] = "zyx") -> dict[str, xr.Variable]:
    """Return the voxels' centres in mm, under the names of the z, y and x axes."""
    return {axis: coordinate(axis, grid.axis_mm(2 - n), "mm") for n, axis in enumerate(axes)}


def tree_of(arrays: Arrays, attrs: Mapping[str, object]) -> xr.DataTree:
    """Return a tree with each array at its path, and the attributes at its root."""
    groups: dict[str, Arrays] = {"": {}}
    for path, array in arrays.items():
        group, _, name = path.rpartition("/")
        groups.setdefault(group, {})[name] = array
    tree = xr.DataTree.from_dict({f"/{name}": xr.Dataset(own) for name, own in groups.items()})
    tree.attrs = dict(attrs)
    return tree


def arrays_of(tree: xr.DataTree) -> Arrays:
    """Return all of a tree's arrays by their paths."""
    return {
        f"{node.path}/{name}".lstrip("/"): array
        for node in tree.subtree
        for name, array in node.data_vars.items()
    }


def digest_of(read: Reader, shape: Sequence[int]) -> str:
    """Return a hash of an array's values, whatever its chunks and the width of its type."""
    digest = xxhash.xxh3_64()
    for start, stop in blocks_of(shape):
        digest.update(np.ascontiguousarray(read(start, stop), "<f8").data)
    return digest.hexdigest()
