"""The keys of a PET scan that cut it into frames, gates or beds, and those of its dead time."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.table import Count, NonNegative, Positive, Table

MOST_FRAMES = 1000
Window = tuple[float, float]
Windows = Annotated[tuple[Window, ...], Field(min_length=1, max_length=MOST_FRAMES)]


class Gates(Table):
    """How a scan is cut into the phases of a motion that repeats."""

    signal: Source | None = None
    """A table of times and a curve, or of the times of triggers alone."""
    tags: Literal["respiratory", "cardiac", "gate"] | None = None
    """In place of signal: which of the list-mode file's own. By default its only one."""
    count: Annotated[int, Field(ge=2, le=64)] | None = None
    """The number of gates. Events that name their own gate need none."""
    by: Literal["amplitude", "equal-time", "phase"] | None = None
    """By default "amplitude" for a curve, and "phase" for triggers."""
    offset_s: float = 0
    """It is added to the signal's times, to bring them onto the events' clock."""

    @model_validator(mode="after")
    def _one_signal(self) -> Self:
        if self.signal and self.tags:
            raise ValueError("give signal or tags, not both.")
        return self


class Series(Table):
    """The keys of [data] that make several images of a scan, or one image of several scans."""

    frames_s: Windows | None = None
    """The start and the stop of each frame, on the file's clock."""
    gates: Gates | None = None
    beds_mm: Annotated[tuple[float, ...], Field(min_length=2, max_length=100)] | None = None
    """For each bed position, the z of the image that lay at the scanner's z = 0."""
    beds_s: Windows | None = None
    """If one file holds all beds: the start and the stop of each, on its clock."""
    bed_starts_s: tuple[NonNegative, ...] | None = None
    """If each bed's file has a clock of its own: when each began, after the scan's start."""

    @field_validator("frames_s", "beds_s")
    @classmethod
    def _in_order(cls, windows: tuple[Window, ...] | None) -> tuple[Window, ...] | None:
        for n, (start, stop) in enumerate(windows or (), 1):
            if start >= stop:
                raise ValueError(
                    f"number {n}, [{start:g}, {stop:g}], is empty. Give each as [start, later "
                    "stop], and not as a start and a duration."
                )
        for n, (one, other) in enumerate(pairwise(windows or ()), 1):
            if other[0] < one[1]:
                fault = "overlap" if other[1] > one[0] else "are out of order"
                raise ValueError(
                    f"numbers {n} and {n + 1}, [{one[0]:g}, {one[1]:g}] and [{other[0]:g}, "
                    f"{other[1]:g}], {fault}. Start each where the one before stops, or later."
                )
        return windows

    @model_validator(mode="after")
    def _one_series(self) -> Self:
        if self.frames_s and (self.gates or self.beds_mm):
            other = "gates" if self.gates else "beds_mm"
            raise ValueError(
                f"frames_s does not work with {other}. Make one run for each frame, with "
                "time_window_s."
            )
        if self.beds_s and self.bed_starts_s:
            raise ValueError("give beds_s for one file or bed_starts_s for several, not both.")
        for name, values in ("beds_s", self.beds_s), ("bed_starts_s", self.bed_starts_s):
            if values and len(values) != len(self.beds_mm or ()):
                raise ValueError(
                    f"{name} has {len(values)} beds, and beds_mm {len(self.beds_mm or ())}. "
                    "List every bed in both."
                )
        return self


class DeadTime(Table):
    """The [dead_time] table: how long a block is blind after each photon that it counts."""

    tau_ns: Positive | tuple[NonNegative, ...]
    """One time, or one for each array."""
    paralysable: bool = True
    """Whether a photon that comes meanwhile starts that time anew."""
    crystals: tuple[Count, Count] | None = None
    """The crystals that go blind together, around and along z. By default a block."""
    coincidence_window_ns: Positive | None = None
    """Its full width. With it the singles' rates follow from the delayeds."""
