"""Stands in for the raw frames of a scan whose `ingest` or `calibrate` is given.

The spec's geometry describes the whole detector, and a given file holds only what was kept of it.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from sinoflow.data_specs import saved_arrays
from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.pipeline.ct.preprocess.ingest import Frames
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.frames import Stack, stack_of
from sinoflow.pipeline.portable.given import GivenFile
from sinoflow.pipeline.spec.ct import CtData
from sinoflow.pipeline.table import Count


def views_in(file: GivenFile) -> StoredArray:
    """Return the array that holds the file's views."""
    if file.stage == "calibrate":
        return saved_arrays.LINE_INTEGRALS
    is_raw = saved_arrays.RAW_COUNTS in file or saved_arrays.RAW_LINE_INTEGRALS not in file
    return saved_arrays.RAW_COUNTS if is_raw else saved_arrays.RAW_LINE_INTEGRALS


def whole_frames(file: GivenFile, data: CtData) -> Frames:
    """Return frames that have the whole detector's size, but no values to read.

    The raw files are not needed. If they are there, their size must be the file's.
    """
    views, rows, channels = file.unchecked(views_in(file)).shape
    detector, raw = file.attr("detector", tuple[Count, Count], None), None
    if data.counts or data.line_integrals:
        with suppress(InputError):
            raw = Frames.open(data)
    if raw:
        own = {"number of views": views, "detector": detector or raw.detector}
        file.check_same("scanner", {"number of views": raw.shape[0], "detector": raw.detector}, own)
    detector = detector or (raw and raw.detector) or (rows * data.bin[0], channels * data.bin[1])
    unread = np.broadcast_to(np.float32(0), (views, *detector))
    return Frames.of(
        data.model_copy(update={"transpose": False}), stack_of(file.source, unread), {}
    )


def kept_frames(file: GivenFile) -> Frames:
    """Return the file's own frames, from which the object's size can be foreseen."""

    def stack(declared: StoredArray) -> Stack:
        array = replace(file.unchecked(declared), is_raw=True)
        if len(array.shape) == 2:
            return stack_of(file.source, array.read())
        views, rows, channels = array.shape
        return Stack(str(file.source), (views, rows, channels), array.dtype, array.read)

    views, source = views_in(file), file.source
    if views is not saved_arrays.RAW_COUNTS:
        return Frames(CtData(line_integrals=source), stack(views), {})
    fields = {"flat": stack(saved_arrays.FLAT), "dark": stack(saved_arrays.DARK)}
    return Frames(CtData(counts=source, flat=source, dark=source), stack(views), fields)
