"""A stack of detector frames, whatever file it comes from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from types import EllipsisType
from typing import Protocol

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats import limits
from sinoflow.pipeline.formats.facts import Facts
from sinoflow.pipeline.grid import Array

Slices = slice | tuple[slice, ...] | EllipsisType


class LazyArray(Protocol):
    """An array whose values are read when it is sliced, such as an HDF5 dataset."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""

    @property
    def dtype(self) -> np.dtype:
        """The type of the values."""

    def __getitem__(self, index: Slices, /) -> Array: ...


@dataclass(frozen=True)
class Stack:
    """Frames as (frame, row, channel), read on demand. Several threads may read at once."""

    name: str
    shape: tuple[int, int, int]
    dtype: np.dtype
    load: Callable[[int, int], Array] = field(repr=False)
    is_reordered: bool = False  # the file has its axes in another order, and names them
    facts: Facts = field(default_factory=Facts)

    def __post_init__(self) -> None:
        limits.check_size(self.name, self.shape, limits.MAX_STACK_PIXELS, "pixels")
        limits.check_size(self.name, self.shape[:1], limits.MAX_FRAMES, "frames")
        limits.check_size(self.name, self.shape[1:], limits.MAX_FRAME_PIXELS, "pixels a frame")
        object.__setattr__(self, "shape", tuple(int(side) for side in self.shape))
        object.__setattr__(self, "dtype", np.dtype(self.dtype).newbyteorder("="))

    def read(self, start: int, stop: int) -> Array:
        """Return the frames from start to stop, as a new C-ordered (view, row, channel) array."""
        start, stop, _ = slice(start, stop).indices(self.shape[0])
        if stop <= start:
            return np.empty((0, *self.shape[1:]), self.dtype)
        with limits.reading(self.name, "frames"):
            frames = self.load(start, stop).reshape(stop - start, *self.shape[1:])
            return np.require(frames, self.dtype, ["C", "W", "E"])

    def select(self, frames: Array) -> "Stack":
        """Return a stack of only the frames with these rising numbers."""

        def load(start: int, stop: int) -> Array:
            wanted = frames[start:stop]
            runs = np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1)
            parts = [self.read(run[0], run[-1] + 1) for run in runs]
            return parts[0] if len(parts) == 1 else np.concatenate(parts)

        return Stack(self.name, (len(frames), *self.shape[1:]), self.dtype, load)


@dataclass(frozen=True)
class Reordered:
    """An array with its axes in another order, as `numpy.transpose` would give it."""

    array: LazyArray
    order: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(self.array.shape[axis] for axis in self.order)

    @property
    def dtype(self) -> np.dtype:
        """The type of the values."""
        return self.array.dtype

    def __getitem__(self, index: Slices) -> Array:
        slices = () if index is ... else index if isinstance(index, tuple) else (index,)
        by_axis = dict(zip(self.order, slices, strict=False))
        stored = tuple(by_axis.get(axis, slice(None)) for axis in range(len(self.order)))
        return np.transpose(self.array[stored], self.order)


def stack_of(name: object, array: LazyArray, rows_are_frames: bool = False) -> Stack:
    """Return an array of one to three axes as a stack.

    Two axes are one frame, or with `rows_are_frames` many frames of one row each.
    """
    shape = tuple(array.shape)
    if len(shape) == 3 or (len(shape) == 2 and rows_are_frames):
        frames = shape[0], shape[1] if len(shape) == 3 else 1, shape[-1]
        return Stack(str(name), frames, array.dtype, lambda a, b: np.array(array[a:b], order="C"))
    if len(shape) in (1, 2) and not rows_are_frames:
        one = 1, shape[0] if len(shape) == 2 else 1, shape[-1]
        return Stack(str(name), one, array.dtype, lambda *_: np.array(array[:], order="C"))
    raise InputError(f"{name} has shape {shape}. Save it with two or three axes.")


def joined(name: object, stacks: Sequence[Stack]) -> Stack:
    """Return one stack that holds the frames of these, one after another."""
    first = stacks[0]
    for stack in stacks:
        if stack.shape[1:] != first.shape[1:]:
            raise InputError(
                f"{stack.name} has frames of {stack.shape[1:]}, but {first.name} has "
                f'{first.shape[1:]}. Pick the files of one scan with a pattern, as in "a_*.tif".'
            )
    edges = np.cumsum([0, *(stack.shape[0] for stack in stacks)])
    dtype = np.result_type(*{stack.dtype for stack in stacks})

    def load(start: int, stop: int) -> Array:
        frames = np.empty((stop - start, *first.shape[1:]), dtype)
        for index in range(
            np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop)
        ):
            low, high = max(start, edges[index]), min(stop, edges[index + 1])
            part = stacks[index].read(low - edges[index], high - edges[index])
            frames[low - start : high - start] = part
        return frames

    return Stack(str(name), (edges[-1], *first.shape[1:]), dtype, load)
