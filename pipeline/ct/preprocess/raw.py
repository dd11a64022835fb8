"""A scan as it was measured, and what its spec says of the source and of the views to use."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from sinoflow.pipeline.ct.batches import as_index
from sinoflow.pipeline.ct.preprocess.ingest import Frames
from sinoflow.pipeline.ct.preprocess.stated_geometry import per_view
from sinoflow.pipeline.ct.preprocess.weights import findings_of
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array

#: read(frames, rows) gives some rows of some rising frames, as (frame, row, channel).
Reader = Callable[[Array, slice], Array]
ALL_ROWS = slice(None)


@dataclass(frozen=True, eq=False)
class Beam:
    """What [data] says of the beam. A list is None where it says nothing."""

    output: Array | None = None  # the source's at each view, with a mean of 1
    bowtie: Array | None = None  # the intensity in each channel that is read, with a peak of 1
    skipped: tuple[tuple[int, int], ...] = ()  # ranges of views

    def is_skipped(self, views: int) -> Array:
        """Return a mask of the views that the user leaves out."""
        mask = np.zeros(views, bool)
        for first, stop in self.skipped:
            mask[first:stop] = True
        return mask


@dataclass(frozen=True)
class RawScan:
    """A scan before calibration. With a `flat` its views are counts, and else line integrals."""

    read: Reader
    views: int
    flat: Array | None = None
    dark: Array | float = 0.0
    scatter: Reader | Array | float = 0.0  # of each frame, or one (row, channel) for all
    binned: int = 1  # how many of the detector's pixels were averaged into each one here
    own_flats: Reader | None = None  # one for each view, of which `flat` is the mean
    beam: Beam = field(default_factory=Beam)
    weights: Reader | Array | None = None  # the user's, as `scatter` is given

    @classmethod
    def of(cls, data: Array, flat: Array | None = None, dark: Array | float = 0.0) -> "RawScan":
        """Return the scan of a (view, row, channel) array in memory."""
        return cls(lambda frames, rows: data[as_index(frames), rows], len(data), flat, dark)

    def dark_in(self, rows: slice) -> Array | float:
        """Return the dark field's counts in some rows."""
        return _in_rows(self.dark, rows)

    def scatter_in(self, frames: Array, rows: slice) -> Array | float:
        """Return the scatter's counts, in a shape that broadcasts to those frames and rows."""
        return (
            self.scatter(frames, rows) if callable(self.scatter) else _in_rows(self.scatter, rows)
        )

    def weights_in(self, frames: Array, rows: slice) -> Array:
        """Return the user's weights, in a shape that broadcasts to those frames and rows."""
        assert self.weights is not None
        return self.weights(frames, rows) if callable(self.weights) else self.weights[rows]


def _in_rows(frame: Array | float, rows: slice) -> Array | float:
    return frame[rows] if isinstance(frame, np.ndarray) and frame.ndim else frame


def beam_of(frames: Frames) -> Beam:
    """Read `tube_ma`, `bowtie` and `skip_views`, and check them against the frames."""
    data, (views, _, channels) = frames.data, frames.shape
    beam = Beam(skipped=data.skip_views)
    for first, stop in beam.skipped:
        if not first < stop <= views:
            raise InputError(
                f"data.skip_views: [{first}, {stop}] is no rising range within the {views} views. "
                "Give the first view to leave out, counted from 0, and the one after the last."
            )
    is_used = ~beam.is_skipped(views)
    if is_used.sum() < 2:
        raise InputError("data.skip_views leaves fewer than two views. Leave out fewer.")
    if data.tube_ma is not None:
        output = _listed(data.tube_ma, "tube_ma", views, "view", is_used)
        beam = replace(beam, output=np.where(is_used, output / output[is_used].mean(), 1))
    if data.bowtie is not None:
        whole = _listed(data.bowtie, "bowtie", frames.detector[1], "channel", True)
        kept = whole[:: -1 if data.flip_channels else 1][frames.kept[1][0] :]
        binned = kept[: channels * data.bin[1]].reshape(channels, -1).mean(axis=1)
        beam = replace(beam, bowtie=binned / whole.max())
    return beam


def _listed(
    value: Source | tuple[float, ...], key: str, count: int, each: str, is_used: Array | bool
) -> Array:
    named = f"data.{key}: {value}" if isinstance(value, Source) else f"data.{key}"
    values = per_view(value, key, "data")
    if len(values) != count:
        raise InputError(
            f"{named} has {len(values)} entries, but there are {count} {each}s. Give one for each."
        )
    if (is_dark := (values <= 0) & is_used).any():
        cure = "Leave such views out with data.skip_views." if each == "view" else "Check it."
        raise InputError(
            f"{named} has {values[is_dark][0]:g} for {each} {is_dark.argmax()}, and must be "
            f"positive. {cure}"
        )
    return values


def raw_scan_of(frames: Frames) -> tuple[RawScan, dict[str, float], list[str]]:
    """Return frames as a raw scan, with the findings and the warnings of its flats and darks."""

    def views_of(name: str) -> Callable[[Array, slice], Array]:
        stack = frames.fields.get(name, frames.views)
        return lambda some, rows: frames.arranged(stack.select(some).read(0, len(some)))[:, rows]

    binned = math.prod(frames.data.bin)
    raw = RawScan(views_of("views"), frames.shape[0], binned=binned, beam=beam_of(frames))
    findings, warnings = findings_of(weights) if (weights := frames.weights) else ({}, [])
    if weights and weights.shape[0] == 1:
        raw = replace(raw, weights=weights.read(0, 1)[0])
    elif weights:
        raw = replace(
            raw, weights=lambda some, rows: weights.select(some).read(0, len(some))[:, rows]
        )
    if not frames.data.counts:
        return raw, findings, warnings
    flat, dark, of_fields, about_fields = frames.flat_and_dark()
    findings, warnings = findings | of_fields, warnings + about_fields
    own_flats = views_of("flat") if frames.has_own_flats else None
    raw = replace(raw, flat=flat, dark=dark, own_flats=own_flats)
    if "scatter" in frames.fields and frames.fields["scatter"].shape[0] > 1:
        return replace(raw, scatter=views_of("scatter")), findings, warnings
    return replace(raw, scatter=frames.field("scatter").frame), findings, warnings
