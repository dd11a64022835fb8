"""Turns what users hand to the public functions into NumPy arrays, or refuses it by name."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from sinoflow.pipeline.errors import InputError, InvalidValue, TooLarge


def numbers(value: object, name: str) -> NDArray[np.number]:
    """Return any array of real numbers as a NumPy array, with NaN where it is masked.

    It may be a list, or an array of Dask, zarr, h5py or xarray. The type is kept unless there is a
    mask. The result may share the caller's memory, so it must not be changed.
    """
    if hasattr(value, "compute"):  # Dask drops the masks if it is only converted
        value = value.compute()
    try:
        array = np.ma.asarray(value) if isinstance(value, (list, tuple)) else np.asanyarray(value)
    except (TypeError, ValueError) as error:
        raise InvalidValue(f"{name} is no array: {error}. Give an array of numbers.") from error
    if array.dtype.kind not in "biuf":
        held = repr(value)[:40] if array.ndim == 0 else f"values of type {array.dtype}"
        raise InvalidValue(f"{name} must hold real numbers, not {held}.")
    if np.ma.is_masked(array):
        return np.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), np.nan)
    return np.asarray(array)


def shaped(value: object, name: str, shape: tuple[int, ...], owner: str) -> NDArray[np.number]:
    """Return `numbers`, if they have the shape that their `owner` needs."""
    array = value if hasattr(value, "shape") else numbers(value, name)
    if (found := tuple(array.shape)) != shape:  # before an array that lies on disk is read
        raise InvalidValue(f"{name} has shape {found}, but {owner} needs {shape}.")
    return numbers(array, name)


def check_kind(value: object, kind: type, name: str) -> None:
    """Refuse an argument of another class, as when two were given in the wrong order."""
    if not isinstance(value, kind):
        raise InvalidValue(
            f"{name} must be a {kind.__name__}, not a {type(value).__name__}. "
            "Check the order of the arguments."
        )


@contextmanager
def as_arguments() -> Iterator[None]:
    """Let the checks that a spec shares with the arguments raise a ValueError too."""
    try:
        yield
    except (InvalidValue, TooLarge):
        raise
    except InputError as error:
        raise InvalidValue(str(error)) from error
