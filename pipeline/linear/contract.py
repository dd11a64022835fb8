"""What every public projector offers, and the checks of its arguments."""

from numbers import Integral
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from sinoflow.pipeline.arguments import shaped
from sinoflow.pipeline.errors import InvalidValue
from sinoflow.pipeline.grid import Array, Grid


class LinearProjector(Protocol):
    """A linear map A from images on a grid to data, with its exact transpose."""

    @property
    def grid(self) -> Grid:
        """The grid of the images."""

    @property
    def data_shape(self) -> tuple[int, ...]:
        """The shape of the data."""

    def forward(self, image: ArrayLike) -> Array:
        """Return Ax as a new float32 array."""

    def back(self, data: ArrayLike) -> Array:
        """Return Aᵀy as a new float32 (z, y, x) array."""


def without_gaps(value: object, name: str, shape: tuple[int, ...], owner: str) -> Array:
    """Return an array of the shape that its `owner` needs, with 0 where it is masked or NaN."""
    array = shaped(value, name, shape, owner)
    return np.where(np.isnan(array), 0, array) if np.isnan(array.min(initial=0)) else array


def checked_subsets(count: object, most: int, things: str) -> int:
    """Return a number of subsets, each of which gets at least one of the `most` things."""
    if isinstance(count, bool) or not isinstance(count, Integral) or not 1 <= int(count) <= most:
        raise InvalidValue(
            f"subsets: count is {count!r}, and there are {most:,} {things}. Give a whole number "
            "from 1 to that."
        )
    return int(count)


def frozen(array: Array) -> Array:
    """Return a view that cannot be written to, for an array that an object goes on using."""
    view = array.view()
    view.flags.writeable = False
    return view
