"""Arrays whose axes lie in the file in another order than (view, row, channel)."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.frames import LazyArray, Reordered, Slices, Stack
from sinoflow.pipeline.grid import Array

Axis = Literal["view", "row", "channel"]
AXES: tuple[Axis, ...] = get_args(Axis)
RUN_BYTES = 2**28


@dataclass(frozen=True)
class Pages:
    """The pages of pictures or raw files as one array: (page, height, width), or one page alone."""

    stack: Stack
    dimensions: int

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return self.stack.shape[-self.dimensions :]

    @property
    def dtype(self) -> np.dtype:
        """The type of the values."""
        return self.stack.dtype

    def __getitem__(self, index: Slices) -> Array:
        slices = () if index is ... else index if isinstance(index, tuple) else (index,)
        if self.dimensions == 2:
            return np.asarray(self.stack.read(0, 1)[0][slices])
        pages = range(*(slices[0] if slices else slice(None)).indices(self.shape[0]))
        return np.stack([self.stack.read(n, n + 1)[0][slices[1:]].copy() for n in pages])


@dataclass
class _Runs:
    """Reads views many at a time, where each read has to pass through the whole file."""

    array: LazyArray  # with the views first
    start: int = 0
    held: Array = field(default_factory=lambda: np.empty(0))
    lock: threading.Lock = field(default_factory=threading.Lock)

    def read(self, start: int, stop: int) -> Array:
        with self.lock:
            if not self.start <= start < stop <= self.start + len(self.held):
                count = RUN_BYTES // (math.prod(self.array.shape[1:]) * self.array.dtype.itemsize)
                self.held = np.empty(0)  # before the next run takes its room
                self.start, self.held = start, self.array[start : max(stop, start + count)]
            return np.array(self.held[start - self.start : stop - self.start], order="C")


def in_order(name: object, array: LazyArray, axes: Sequence[str]) -> Stack:
    """Return an array as a stack, given the names of its axes. One that is left out has size 1."""
    sizes = dict(zip(axes, array.shape, strict=False))
    if len(axes) != len(array.shape):
        raise InputError(
            f"{name} has shape {tuple(array.shape)}, but data.axes names {len(axes)} axes. Name "
            "each of the file's."
        )
    ordered = Reordered(array, tuple(axes.index(axis) for axis in AXES if axis in axes))
    views, rows, channels = (sizes.get(axis, 1) for axis in AXES)
    runs = _Runs(ordered)

    def load(start: int, stop: int) -> Array:
        if "view" not in axes:
            return np.array(ordered[...], order="C")
        return np.array(ordered[start:stop]) if axes[0] == "view" else runs.read(start, stop)

    return Stack(str(name), (views, rows, channels), array.dtype, load)


def like_views(
    name: object, array: LazyArray, axes: Sequence[str], frame: tuple[int, int]
) -> Stack:
    """Return flats or darks that go with views of these axes and this (row, channel) shape.

    They lie like the views, or so without the views' axis. Failing that they are plain frames.
    """
    one = [axis for axis in axes if axis != "view"]
    plain = AXES, ["row", "channel"], ["view", "channel"], ["channel", "row"], ["channel"]
    readings = axes, one, ["view", *one], *plain
    fitting = [names for names in readings if len(names) == len(array.shape)]
    stacks = [in_order(name, array, names) for names in fitting or [axes]]
    return next((stack for stack in stacks if stack.shape[1:] == frame), stacks[0])
