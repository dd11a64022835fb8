"""scan.toml for PET, and the spec of a simulated PET scan."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.spec.given import PetGiven
from sinoflow.pipeline.spec.image import Image
from sinoflow.pipeline.spec.output import Output
from sinoflow.pipeline.spec.patient import NuclideName, PetPatient
from sinoflow.pipeline.spec.pet_scanner import Kind, ScannerSpec
from sinoflow.pipeline.spec.pet_series import DeadTime, Gates, Series
from sinoflow.pipeline.spec.pet_sinograms import GivenSinograms
from sinoflow.pipeline.spec.pet_tof import (
    TimeResolution,
    TimesOfFlight,
    TimingScan,
    types_in_any_case,
)
from sinoflow.pipeline.spec.recon import Recon
from sinoflow.pipeline.spec.shapes import Shape
from sinoflow.pipeline.table import Count, NonNegative, Positive, Table, Triple

Kinds = Annotated[tuple[Kind, ...], Field(min_length=1)]
Whole = Annotated[int, Field(ge=0)]
Share = Annotated[float, Field(gt=0, le=1)]


class Acquisition(Table):
    """What a scan of a patient and a scan of a known source have in common."""

    events: Source | None = None
    """The list-mode file."""
    time_window_s: tuple[float, float] | None = None
    """From this time up to, but without, that one, on the file's clock. By default all events."""
    duration_s: Positive | None = None
    """The length of the scan or window. By default it follows from the events' times."""
    half_life_s: Positive | None = None
    """With it, activity is that at the file's first event. Without, the mean over the scan."""
    positron_fraction: Share = 1
    """The share of decays that give a photon pair."""
    singles: Source | None = None
    """For [dead_time]: a table of times, and of each block's singles a second."""
    mu_map: Source | None = None
    """Attenuation in 1/mm at 511 keV, without the insert."""
    ct: Source | None = None
    """In place of mu_map: a DICOM folder or a NIfTI file in HU."""
    kvp: Annotated[float, Field(ge=60, le=160)] | None = None
    """The CT's tube voltage. By default that of the DICOM files, or else 120."""
    mu_frame: Literal["scanner", "patient"] | None = None
    """Where the map's affine leads. By default the patient's frame for DICOM and for our own
    images, and the scanner's for any other NIfTI."""
    mu_shift_mm: Triple = (0, 0, 0)
    """Moves the map from where its file places it, after the rotation."""
    mu_rotation_deg: Triple = (0, 0, 0)
    """Turns the map about its own middle: about x, then y, then z."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.mu_map and self.ct:
            raise ValueError("give mu_map or ct, not both.")
        if self.time_window_s and self.time_window_s[0] >= self.time_window_s[1]:
            raise ValueError("time_window_s is an empty time window. Give [start, later stop].")
        return self


class Energy(Table):
    """The energy window and resolution, which decide how much scatter is counted."""

    energy_window_kev: tuple[Positive, Positive] = (435, 650)
    energy_resolution: Annotated[float, Field(ge=0, lt=1)] = 0.12
    """FWHM at 511 keV, as a fraction."""

    @field_validator("energy_window_kev")
    @classmethod
    def _holds_the_peak(cls, window: tuple[float, float]) -> tuple[float, float]:
        if not window[0] < 511 < window[1]:
            raise ValueError("the window must hold 511. Give [low, high] in keV.")
        return window


class PetData(TimesOfFlight, Series, GivenSinograms, Acquisition, Energy):
    """The [data] table."""

    max_ring_difference: Whole | dict[Kind, Whole] | None = None
    """One limit, or one for each type, in pitches of the coarser end. Gaps count as rings."""
    span: Count = 1
    """Axial compression: this odd number of ring differences share a segment."""
    field_radius_mm: Positive | None = None
    """Lines that pass further from the axis are dropped. By default 3/4 of the bore's radius."""

    _limits_in_any_case = field_validator("max_ring_difference", mode="before")(types_in_any_case)

    @field_validator("span")
    @classmethod
    def _odd(cls, span: int) -> int:
        if span % 2 == 0:
            raise ValueError("give an odd span, such as 1, 3 or 11.")
        return span

    @model_validator(mode="after")
    def _series_has_times(self) -> Self:
        for key in "frames_s", "gates", "beds_mm":
            if getattr(self, key) and self.sinogram:
                raise ValueError(f"{key} needs events, and a sinogram has no times. Remove one.")
            if getattr(self, key) and self.duration_s and (key != "beds_mm" or self.beds_s):
                raise ValueError(f"{key} takes its durations from the events. Remove duration_s.")
        for key in "frames_s", "beds_s":
            if getattr(self, key) and self.time_window_s:
                raise ValueError(f"{key} chooses the times already. Remove time_window_s.")
        return self

    @property
    def series(self) -> tuple[tuple[float, float], ...] | Gates | None:
        """What cuts the scan into several images, if anything does."""
        return self.frames_s or self.gates


class NormalisationScan(Acquisition):
    """The [normalisation] table: a scan of a known source."""

    events: Source
    """The list-mode file."""
    nuclide: NuclideName | None = None
    """The source's, such as "Ge-68". It gives half_life_s and positron_fraction."""
    activity: Source | None = None
    """The source as an image in Bq/mL."""
    shapes: tuple[Shape, ...] = ()
    """In place of activity. Their attenuation counts unless mu_map or ct is given."""
    method: Literal["components", "direct"] = "components"
    optimiser: Literal["lbfgs", "steepest"] = "lbfgs"
    iterations: Count = 100
    """The most that the optimiser takes."""
    scatter: bool = True

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if bool(self.activity) == bool(self.shapes):
            raise ValueError("give the source as one of activity and [[normalisation.shapes]].")
        return self


class Alignment(Table):
    """The [alignment] table: a scan from which the insert's pose is found."""

    events: Source
    sources: Literal["points", "lines"] = "points"
    """Lines lie roughly along z, at least 15 mm apart, as points do."""


class Lead(Table):
    """Iterations on some of the types, whose image starts what follows."""

    types: Kinds
    iterations: Count


class PetRecon(Recon):
    """The [recon] table."""

    types: Kinds | None = None
    """By default all that the scanner has."""
    first: tuple[Lead, ...] = ()
    """Stages before the main one, such as [{types = ["SS"], iterations = 2}]."""
    attenuation: bool = True
    """Whether the body's map enters the model. The insert's own attenuation always does."""
    normalisation: bool = True
    randoms: bool | Literal["singles", "delayeds"] = True
    """true is "singles", a fit to the delayeds; "delayeds" takes them as they are."""
    scatter: bool | Literal["tails", "ml"] = True
    """How the simulated scatter is scaled. true fits the tails where a type has them."""
    model: Literal["sub-volume", "sub-face"] = "sub-volume"
    kernel: Literal["auto", "factorised", "general"] = "auto"
    rays: Annotated[int, Field(ge=2, le=65536)] = 8
    """For each line of the general kernel."""
    extend: Literal["coarse", "fine", "none"] = "coarse"
    """How the grid grows where the activity leaves it. The output is cropped back."""
    positron_range: bool | None = None
    """Whether the model blurs as positrons do in water. By default, if patient.nuclide is set."""
    acolinearity: bool | None = None
    """Whether it blurs as photons do that are not quite opposite. By default, as the last key."""
    post_filter_mm: NonNegative = 0
    """The FWHM of a Gaussian that smooths the finished image."""
    guide: Source | None = None
    """For the prior "bowsher": a CT or MR image, which lies as the map does. By default data.ct."""
    guide_neighbours: Annotated[int, Field(ge=1, le=26)] = 9
    """How many of a voxel's 26 neighbours that prior takes: those most like it in the guide."""
    filter: Literal["ramp", "shepp-logan", "cosine", "hamming", "hann"] = "ramp"
    """FBP's filter."""
    cutoff: Annotated[float, Field(gt=0, le=1)] = 1
    """Where that filter ends, as a share of the sinogram's Nyquist frequency."""
    compare: bool = True
    """Also reconstruct SS alone, for the report."""
    tof: bool | None = None
    """Whether the times of flight are used. By default, if their resolution is known."""
    list_mode: bool | None = None
    """Whether each event is projected, in place of sinograms. By default, if it is needed."""


class PetScan(Table):
    """scan.toml for PET."""

    format: Literal[1] = 1
    modality: Literal["pet"] = "pet"
    data: PetData = PetData()
    scanner: ScannerSpec
    normalisation: NormalisationScan | None = None
    alignment: Alignment | None = None
    image: Image = Image()
    recon: PetRecon = PetRecon()
    output: Output = Output()
    given: PetGiven = PetGiven()
    patient: PetPatient = PetPatient()
    dead_time: DeadTime | None = None
    timing: TimingScan | None = None

    @model_validator(mode="after")
    def _has_events(self) -> Self:
        if self.timing and self.data.tof_offsets:
            raise ValueError(
                "give the crystals' offsets as data.tof_offsets or [timing], not both."
            )
        if not (
            self.data.events or self.data.sinogram or self.given.ingest or self.given.has_image
        ):
            raise ValueError("data.events: this key is missing. Add it.")
        return self

    @property
    def is_aligned(self) -> bool:
        """Whether the insert's pose comes from the stage `align`."""
        return bool(self.alignment or self.given.align)


class Simulation(TimeResolution, Energy):
    """The [simulation] table."""

    duration_s: Positive = 60
    seed: Whole = 0
    half_life_s: Positive | None = None
    scatter: bool = False
    """Follow scattered photons in the object and the crystals, where otherwise they are stopped."""
    coincidence_window_ns: NonNegative = 0
    """Its full width. Above 0 it gives randoms and delayeds."""
    efficiency_spread: Annotated[float, Field(ge=0, le=0.3)] = 0
    """The standard deviation of the crystals' efficiencies, relative to their mean."""
    dead_crystals: tuple[Whole, ...] = ()
    dead_blocks: tuple[tuple[Whole, Whole, Whole], ...] = ()
    """Each is [array, block around, block along z]."""
    nuclide: NuclideName | None = None
    """It gives the half-life, the branching ratio, and the positrons' range in water."""
    acolinearity: bool = False
    """Whether the two photons are 0.5° FWHM from opposite."""
    swing_mm: Triple = (0, 0, 0)
    """The shapes swing as a sine, over this distance from end to end."""
    swing_period_s: Positive = 4
    beds_mm: Annotated[tuple[float, ...], Field(min_length=2, max_length=100)] | None = None
    """Bed positions, as in a scan's [data]. Each is scanned for duration_s, one after the other."""
    tof_offset_spread_ps: NonNegative = 0
    """The standard deviation of the times by which the crystals are late."""
    poses: tuple[tuple[float, float, float, float, float, float, float], ...] = ()
    """Rows of time_s, x_mm, y_mm, z_mm, rx_deg, ry_deg, rz_deg. From each time on, the shapes are
    turned about the origin's x, then y, then z axis, and then shifted."""

    @model_validator(mode="after")
    def _one_motion(self) -> Self:
        if self.poses and any(self.swing_mm):
            raise ValueError("give poses or swing_mm, not both.")
        if any(row[0] >= later[0] for row, later in zip(self.poses, self.poses[1:], strict=False)):
            raise ValueError("the times of poses must rise. Begin each row with its time in s.")
        return self

    def on(self, scanner: ScannerSpec) -> Self:
        """Return the settings, with what they leave out taken from the scanner's preset."""
        stated = {k: v for k, v in scanner.preset_data.items() if k in type(self).model_fields}
        return self.model_validate(stated | self.model_dump(exclude_unset=True)) if stated else self


class SimulatedNormalisation(Table):
    """A second scan on the same crystals, of a known source."""

    shapes: Annotated[tuple[Shape, ...], Field(min_length=1)]
    duration_s: Positive = 600


class PetSimulation(Table):
    """What `sinoflow simulate` reads for PET."""

    format: Literal[1] = 1
    modality: Literal["pet"] = "pet"
    scanner: ScannerSpec
    shapes: Annotated[tuple[Shape, ...], Field(min_length=1)]
    simulation: Simulation = Simulation()
    normalisation: SimulatedNormalisation | None = None
    dead_time: DeadTime | None = None
    """The blocks lose photons as it says, and it is copied into the scan.toml that is written."""
    image: Image = Image()
    data: dict[str, Any] = Field(default_factory=dict)
    """Further keys for the [data] table of the scan.toml that is written."""
    recon: PetRecon = PetRecon()
    """Copied into that scan.toml."""
