"""The keys of a PET scan that list mode alone can use: times of flight, and motion."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from sinoflow.pipeline.formats.limits import COARSEST_PS, FINEST_PS
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.spec.pet_scanner import Kind
from sinoflow.pipeline.spec.shapes import Shape
from sinoflow.pipeline.table import Positive, Table


def _in_picoseconds(fwhm_ps: float) -> float:
    if FINEST_PS <= fwhm_ps <= COARSEST_PS:
        return fwhm_ps
    units = {"nanoseconds": 1e3, "seconds": 1e12, "femtoseconds": 1e-3}
    guesses = [
        f" It looks like {unit}: give {fwhm_ps * per:g}."
        for unit, per in units.items()
        if FINEST_PS <= fwhm_ps * per <= COARSEST_PS
    ]
    raise ValueError(
        f"{fwhm_ps:g} is in the wrong unit. Give picoseconds, from {FINEST_PS} to "
        f"{COARSEST_PS}.{''.join(guesses[:1])}"
    )


Resolution = Annotated[float, Field(gt=0), AfterValidator(_in_picoseconds)]


def types_in_any_case(by_type: object) -> object:
    """Return a table's keys in capitals, as the types of coincidence are written."""
    return {str(k).upper(): v for k, v in by_type.items()} if isinstance(by_type, dict) else by_type


class TimeResolution(Table):
    """The key that a scan and a simulation share."""

    tof_fwhm_ps: Resolution | dict[Kind, Resolution] | None = None
    """The FWHM of the difference of two arrivals: one number, or one for each type."""

    _any_case = field_validator("tof_fwhm_ps", mode="before")(types_in_any_case)


class TimesOfFlight(TimeResolution):
    """The keys of [data] for each event's time of flight, and for the object's motion."""

    tof_bin_ps: Positive | None = None
    """The step to which the times were rounded, after the blur of tof_fwhm_ps."""
    tof_window_ps: Positive | None = None
    """The coincidence window's full width. By default, as far as the times reach."""
    tof_reversed: bool | None = None
    """Whether the times are the arrival at b less that at a. By default the data decide."""
    tof_offsets: Source | None = None
    """A table of the picoseconds by which each crystal is late."""
    motion: Source | None = None
    """A table of the object's poses: a time, three shifts in mm and three turns in degrees."""


class TimingScan(Table):
    """The [timing] table: a scan of a known source, which shows how late each crystal is."""

    events: Source
    """The list-mode file, with times of flight."""
    activity: Source | None = None
    """The source as an image, in any unit."""
    shapes: tuple[Shape, ...] = ()
    """In place of activity."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if bool(self.activity) == bool(self.shapes):
            raise ValueError("give the source as one of activity and [[timing.shapes]].")
        return self
