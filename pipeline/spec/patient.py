"""The [patient] table."""

from datetime import date, datetime
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, field_validator

from sinoflow.pipeline.formats.nuclides import NUCLIDES, nuclide_named
from sinoflow.pipeline.position import Position
from sinoflow.pipeline.table import Positive, Table

MOST_MBQ, HEAVIEST_KG = 30_000, 700  # no dose and no patient is larger


def _known_nuclide(name: str) -> str:
    if nuclide := nuclide_named(name):
        return nuclide.name
    raise ValueError(
        f"the nuclide {name[:40]!r} is not known. Give one of {', '.join(NUCLIDES)}, or leave it "
        "out and give half_life_s and positron_fraction."
    )


def _date_and_time(value: object) -> object:
    """Refuse what pydantic would take for midnight, or for the seconds since 1970."""
    is_whole = isinstance(value, datetime) or (isinstance(value, str) and ":" in value)
    if not is_whole:
        lacks = "has no time of day" if isinstance(value, date) else "is no date with a time"
        raise ValueError(f"{value} {lacks}. Write it as 2026-03-02T09:30:00.")
    return value


NuclideName = Annotated[str, AfterValidator(_known_nuclide)]
Moment = Annotated[datetime, BeforeValidator(_date_and_time)]


class Patient(Table):
    """The patient. The voxels lie in the scanner's frame whatever it says."""

    position: Position | None = None
    """As DICOM names it: head or feet first, then supine, prone or on a side. By default that which
    the scan's files state, or its CT, or else "HFS"."""

    @field_validator("position", mode="before")
    @classmethod
    def _in_any_case(cls, position: object) -> object:
        return position.strip().upper() if isinstance(position, str) else position

    @property
    def lying(self) -> Position:
        """The position, or the usual one if none is known."""
        return self.position or "HFS"


class PetPatient(Patient):
    """The patient and the tracer. With a weight, a dose and a nuclide, the image has an SUV."""

    nuclide: NuclideName | None = None
    """Such as "F-18". It gives the half-life, the branching ratio and the positrons' range."""
    weight_kg: Positive | None = None
    """By default that which the scan's files or its CT state."""
    injected_mbq: Positive | None = None
    """The activity that went into the patient, at the time `injected_at`."""
    injected_at: Moment | None = None
    scanned_at: Moment | None = None
    """The time of the scan's first event. By default that which the scan's files state."""

    @field_validator("injected_mbq")
    @classmethod
    def _in_mbq(cls, dose: float | None) -> float | None:
        if dose and dose > MOST_MBQ:
            unit, per_mbq = ("Bq", 1e6) if dose > 3e6 else ("kBq", 1e3)
            raise ValueError(
                f"{dose:g} MBq is more than any dose, so its unit is wrong. If it is in {unit}, "
                f"give {dose / per_mbq:g}."
            )
        return dose

    @field_validator("weight_kg")
    @classmethod
    def _in_kg(cls, weight: float | None) -> float | None:
        if weight and weight > HEAVIEST_KG:
            raise ValueError(
                f"{weight:g} kg is more than any patient weighs, so its unit is wrong. If it is in "
                f"grams, give {weight / 1000:g}."
            )
        return weight
