"""This module checks a scan that is given as arrays, and reads it as a spec's [data] are read."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from sinoflow.pipeline.arguments import as_arguments, numbers, shaped
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.preprocess.ingest import Frames, open_field
from sinoflow.pipeline.errors import InvalidValue
from sinoflow.pipeline.formats.frames import Stack, stack_of
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.memory import check_memory
from sinoflow.pipeline.spec.ct import CtData
from sinoflow.pipeline.validation import checked_arguments

LEVELS = "flat", "dark", "scatter"
#: The keys of [data] that make sense for arrays.
DATA_KEYS = frozenset(CtData.model_fields) - {"counts", "line_integrals", "raw"}


def frames_of(geometry: Geometry, data: object, keys: Mapping[str, object]) -> Frames:
    """Return the views with their flat, dark and scatter. With no flat they are line integrals."""
    check_memory(16 * math.prod(geometry.shape), "data", "Give fewer views or rows at a time.")
    levels = {
        name: "auto" if isinstance(value, str) and value.lower() == "auto" else numbers(value, name)
        for name, value in keys.items()
        if name in LEVELS and value is not None
    }
    arrays = {name: v for name, v in levels.items() if isinstance(v, np.ndarray) and v.ndim}
    # Each array stands in the table as a file of its own name would.
    table = {name: value for name, value in keys.items() if name not in LEVELS}
    if not isinstance(weights := keys.get("weights"), (str, Path, Source, type(None))):
        arrays["weights"] = numbers(weights, "weights")
    table |= levels | {name: name for name in arrays}
    table["counts" if "flat" in levels else "line_integrals"] = "data"
    settings = checked_arguments(CtData, table, "data")
    views, rows, channels = geometry.shape
    frame = (channels, rows) if settings.transpose else (rows, channels)
    data = data if hasattr(data, "shape") else numbers(data, "data")
    is_sinogram = rows == 1 and len(np.shape(data)) == 2  # type: ignore[arg-type]
    array = shaped(
        data, "data", (views, channels) if is_sinogram else (views, *frame), "the geometry"
    )
    fields = {name: _stack(name, values, frame) for name, values in arrays.items()}
    with as_arguments():
        if settings.weights and "weights" not in fields:
            fields["weights"] = open_field(settings, "weights", "flat", frame)
        return Frames.of(settings, stack_of("data", array.reshape(views, *frame)), fields)


def _stack(name: str, values: Array, frame: tuple[int, int]) -> Stack:
    """Return a field, such as a flat, as a stack of frames. One row or column stands for all."""
    if values.ndim == 2 and frame[0] == 1:
        values = values[:, None]
    try:
        values = np.broadcast_to(values, (len(values) if values.ndim == 3 else 1, *frame))
    except ValueError as error:
        raise InvalidValue(
            f"{name} has shape {values.shape}, but a view has {frame}. "
            "Give a number, a frame of that shape, or a stack of such frames."
        ) from error
    if name == "scatter" and not np.isfinite(values).all():
        values = np.where(np.isfinite(values), values, 0)
    return stack_of(name, values)
