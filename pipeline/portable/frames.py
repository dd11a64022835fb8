"""Reads an array of a saved CT stage as raw frames, for the keys of [data]."""

import numpy as np

from sinoflow.data_specs import saved_arrays
from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.pipeline.formats.frames import Stack, stack_of
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.portable.given import GivenFile


def saved_frames(source: Source, stage: str, name: str) -> Stack:
    """Return the array that the source names, or else the one of this name.

    Its axes are read as `[given]` reads them, and a ray that was not measured is NaN.
    """
    file = GivenFile.open(Source(str(source.path)), "ct", stage, prefix="")
    name = (source.inner or name).strip("/")
    found = file.arrays.get(name)
    axes = (
        ("row", "channel") if found is not None and found.ndim == 2 else saved_arrays.MEASURED.axes
    )
    unit = "1" if found is None else found.attrs.get("units", "1")
    array = file.unchecked(StoredArray(name, axes, None, unit, "")).labelled.variable
    if array.ndim == 2:
        return stack_of(source, array.to_numpy())
    has_gaps = saved_arrays.MEASURED in file and name != "scatter"
    measured = file.unchecked(saved_arrays.MEASURED) if has_gaps else None

    def load(start: int, stop: int) -> Array:
        values = array[start:stop].to_numpy()
        return values if measured is None else np.where(measured.read(start, stop), values, np.nan)

    views, rows, channels = array.shape
    dtype = np.dtype(np.float32) if has_gaps else array.dtype
    return Stack(str(source), (views, rows, channels), dtype, load)
