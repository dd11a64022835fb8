"""The [geometry] table of a CT scan."""

from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.table import Positive, Table, Triple


def kind_of(value: object) -> str:
    """Return the tag of a value that may be a file, "auto" or numbers."""
    if isinstance(value, (str, Source)):
        return "<auto>" if value == "auto" else "<file>"
    return "<number>"


File = Annotated[Source, Tag("<file>")]
PerView = Annotated[Annotated[tuple[float, ...], Tag("<number>")] | File, Discriminator(kind_of)]
Tilt = Annotated[float, Field(ge=-20, le=20)]
AxisTilt = Annotated[float, Field(gt=-90, lt=90)]


class CtGeometry(Table):
    """The scanner and its path; docs/geometry.md has a drawing."""

    beam: Literal["parallel", "fan", "cone"]
    detector: Literal["flat", "curved"] = "flat"
    source_to_axis_mm: Positive | None = None
    source_to_detector_mm: Positive | None = None
    channel_mm: Positive | None = None
    """The pitch at the detector."""
    row_mm: Positive | None = None
    """As channel_mm unless given."""
    channel_offset: float | Literal["auto"] = 0.0
    """In channels; "auto" estimates it, and corrects a leaning axis."""
    row_offset: float = 0.0
    detector_tilt_deg: Tilt = 0.0
    """A turn in its own plane about its middle, from the channels' direction toward +z."""
    first_angle_deg: float = 0.0
    angle_step_deg: float | None = None
    """Signed."""
    angles_deg: PerView | None = None
    """In place of the two: a list, or a file of numbers."""
    feed_mm_per_turn: float = 0.0
    """Signed; 0 is a circle."""
    first_z_mm: float = 0.0
    z_mm: PerView | None = None
    """In place of the two: the source's z at each view."""
    source_shift_mm: tuple[Triple, ...] = ()
    """For each view: along the channels, the central ray and z. A shorter list repeats."""
    axis_tilt_deg: AxisTilt = 0.0
    """Laminography: the angle by which the beam rises toward +z. At 0 it is square to the axis."""
    vectors: Source | None = None
    """In place of all keys but beam: a file with a row of 12 numbers in mm for each view."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.vectors or self.axis_tilt_deg) and (
            self.beam == "fan" or self.detector == "curved"
        ):
            key = "vectors" if self.vectors else "axis_tilt_deg"
            raise ValueError(f'{key} needs a flat detector, and beam = "cone" or "parallel".')
        if self.vectors:
            defaults = {name: own.default for name, own in type(self).model_fields.items()}
            if others := [k for k, v in self if v != defaults[k] and k not in ("beam", "vectors")]:
                raise ValueError(
                    f"vectors takes the place of all keys but beam. Remove {', '.join(others)}. To "
                    "have the detector's offsets and lean found, set calibrate.poses = true."
                )
            return self
        if self.channel_mm is None:
            raise ValueError("channel_mm is missing. Add it, or give vectors.")
        if (self.angle_step_deg is None) == (self.angles_deg is None):
            raise ValueError("give either angle_step_deg or angles_deg.")
        if self.angle_step_deg == 0:
            raise ValueError("angle_step_deg is 0, so nothing turns. Give the step between views.")
        if self.angles_deg is not None and self.first_angle_deg:
            raise ValueError("angles_deg already holds the first angle. Remove first_angle_deg.")
        if self.z_mm is not None and (self.feed_mm_per_turn or self.first_z_mm):
            raise ValueError("z_mm takes the place of feed_mm_per_turn and first_z_mm. Keep one.")
        if self.beam == "parallel":
            if self.source_shift_mm or self.detector == "curved":
                raise ValueError("a parallel beam has no source to shift or to curve about.")
        elif not (self.source_to_axis_mm and self.source_to_detector_mm):
            raise ValueError(
                f"a {self.beam} beam needs source_to_axis_mm and source_to_detector_mm."
            )
        elif self.source_to_detector_mm < self.source_to_axis_mm:
            raise ValueError(
                "source_to_detector_mm is less than "
                "source_to_axis_mm. Measure both from the source."
            )
        return self
