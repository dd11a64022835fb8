"""What a PET series records beside its values: the tracer, its frames, and the CT under it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from sinoflow.pipeline.formats.dicom.frames import Frame

#: The attributes that put a series into another's patient, study and frame of reference.
IDENTITY = (
    "PatientName", "PatientID", "IssuerOfPatientID", "PatientBirthDate", "PatientSex", "PatientAge",
    "PatientSize", "StudyInstanceUID", "StudyDate", "StudyTime", "StudyID", "StudyDescription",
    "AccessionNumber", "ReferringPhysicianName", "FrameOfReferenceUID",
    "PositionReferenceIndicator",
)  # fmt: skip


@dataclass(frozen=True)
class PetFacts:
    """The corrections that a PET image has had, and the time window that it was made from."""

    attenuation: bool
    scatter: bool
    randoms: bool
    normalisation: bool
    start_s: float  # after the file's first event
    duration_s: float  # without pauses
    half_life_s: float | None
    decay_factor: float  # the activity at the first event over its mean in the window
    positron_fraction: float
    mean_time_s: float | None = None  # of a scan with pauses: the middle of the counted time
    lost_share: float | None = None  # of the coincidences, to dead time, if that was corrected


@dataclass(frozen=True)
class Tracer:
    """What was injected into whom. The times are in ISO 8601, on one clock."""

    nuclide: str | None = None
    weight_kg: float | None = None
    injected_bq: float | None = None
    injected_at: str | None = None
    scanned_at: str | None = None
    """The time of the scan's first event, to which the image's decay is corrected."""

    @property
    def uptake_s(self) -> float | None:
        """The time from the injection to the scan."""
        if not (self.injected_at and self.scanned_at):
            return None
        injected, scanned = map(datetime.fromisoformat, (self.injected_at, self.scanned_at))
        return (scanned - injected).total_seconds()

    def left_bq(self, half_life_s: float | None) -> float | None:
        """Return what is left of the dose at the scan's first event, if that is known."""
        if not (self.injected_bq and half_life_s) or self.uptake_s is None:
            return None
        return float(self.injected_bq * 2 ** (-self.uptake_s / half_life_s))

    def suv_per_bq_ml(self, half_life_s: float | None) -> float | None:
        """Return the factor from Bq/mL to the SUV by body weight, in g/mL, if it is known."""
        left_bq = self.left_bq(half_life_s)
        return 1000 * self.weight_kg / left_bq if left_bq and self.weight_kg else None


@dataclass(frozen=True)
class Exam:
    """All that the files of a PET image record beside its `PetFacts`."""

    tracer: Tracer = field(default_factory=Tracer)
    frames: tuple[PetFacts, ...] = ()
    """Those of each image of a series."""
    gate_s: float | None = None
    """If the frames are gates: how long one lasts at a time, on average."""
    has_beds: bool = False
    identity: Mapping[str, str] = field(default_factory=dict)
    """The CT's attributes of IDENTITY."""
    to_reference: list[list[float]] | None = None
    """The 4 × 4 matrix from our patient's RAS mm to the CT's, if its map was moved."""

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Exam":
        """Return the exam that `dataclasses.asdict` gave."""
        frames = tuple(PetFacts(**own) for own in plain["frames"])
        return cls(**{**plain, "tracer": Tracer(**plain["tracer"]), "frames": frames})


def identity_of(frame: Frame) -> dict[str, str]:
    """Return those of a slice's attributes of IDENTITY that it has."""
    return {tag: str(value) for tag in IDENTITY if (value := frame.get(tag)) is not None}


def time_of(frame: Frame) -> datetime | None:
    """Return when a slice was acquired, or else when its series began."""
    from pydicom.valuerep import DT

    texts = [frame.get("AcquisitionDateTime")] + [
        f"{date}{time}"
        for kind in ("Acquisition", "Series")
        if (date := frame.get(f"{kind}Date")) and (time := frame.get(f"{kind}Time"))
    ]
    found = next((DT(str(text)) for text in texts if text), None)
    return datetime.combine(found.date(), found.time()) if found else None
