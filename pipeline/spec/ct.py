"""scan.toml for CT, and the spec of a simulated scan."""

import re
from typing import Annotated, Literal, Self, get_args

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from sinoflow.pipeline.formats.axes import AXES, Axis
from sinoflow.pipeline.formats.raw_layout import RawLayout
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.spec.ct_geometry import CtGeometry, File, PerView, kind_of
from sinoflow.pipeline.spec.given import CtGiven
from sinoflow.pipeline.spec.image import Image
from sinoflow.pipeline.spec.output import Output
from sinoflow.pipeline.spec.patient import Patient
from sinoflow.pipeline.spec.recon import Recon, StartWord
from sinoflow.pipeline.spec.shapes import CtShape
from sinoflow.pipeline.spec.spectrum import Spectrum
from sinoflow.pipeline.table import Count, NonNegative, Positive, Table


def _is_word(value: object) -> str:
    return "<auto>" if isinstance(value, str) else "<number>"


def _word_or_file(value: object) -> str:
    return "<word>" if isinstance(value, str) and value in get_args(StartWord) else "<file>"


_Auto = Annotated[Literal["auto"], Tag("<auto>")]
Flat = Annotated[Annotated[Positive, Tag("<number>")] | _Auto | File, Discriminator(kind_of)]
Level = Annotated[Annotated[float, Tag("<number>")] | File, Discriminator(kind_of)]
Polynomial = Annotated[
    Annotated[tuple[float, ...], Tag("<number>")] | _Auto, Discriminator(_is_word)
]
Start = Annotated[Annotated[StartWord, Tag("<word>")] | File, Discriminator(_word_or_file)]
Span = tuple[Annotated[int, Field(ge=0)], Count]
_ONE_KIND = "give either counts (with flat) or line_integrals."
TWO_CORRECTIONS = (
    "calibrate.hardening: [spectrum] models the hardening too, so it would be corrected twice. "
    "Keep one of them."
)


class CtData(Table):
    """The measurements. Each is a file, a folder, a glob, or "file.h5:/path"."""

    counts: Source | None = None
    """(view, row, channel), unless `axes` says otherwise."""
    flat: Flat | None = None
    """The air scan: a number, frames to average, a frame for each view, or "auto"."""
    dark: Level = 0.0
    line_integrals: Source | None = None
    """In place of counts, flat and dark."""
    scatter: Level = 0.0
    """Known scatter within the counts: a number, one frame, or a frame for each view."""
    tube_ma: PerView | None = None
    """The source's output at each view, in any unit: a list, or a file of numbers."""
    bowtie: PerView | None = None
    """For line integrals: each channel's intensity in air, in any unit. It sets the weights."""
    skip_views: tuple[Span, ...] = ()
    """Ranges of views to leave out, each as its first view and the one after its last."""
    weights: Source | None = None
    """A factor on each ray's weight, like the counts or one frame for all. 0 leaves it out."""
    raw: RawLayout | None = None
    axes: tuple[Axis, ...] | None = None
    """Of the counts, and of flats like them, as the file stores them. One left out has size 1."""
    transpose: bool = False
    """The axis lies horizontal: each view is stored (channel, row)."""
    flip_rows: bool = False
    flip_channels: bool = False
    crop_rows: Span | None = None
    """The first row to keep and the one after the last. [geometry] describes the whole detector."""
    crop_channels: Span | None = None
    bin: tuple[Count, Count] = (1, 1)
    """Rows and channels to merge, after cropping."""

    @field_validator("axes", mode="before")
    @classmethod
    def _axes_as_typed(cls, axes: object) -> object:
        axes = re.findall(r"\w+", axes) if isinstance(axes, str) else axes
        if not isinstance(axes, (list, tuple)):
            return axes
        names = [str(axis).strip().lower().removesuffix("s") for axis in axes]
        if len(set(names)) < len(names) or not {"view", "channel"} <= set(names) <= set(AXES):
            raise ValueError(
                'name "view", "channel" and any "row" once each, in the order of the file\'s axes.'
            )
        return names

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.axes and self.transpose:
            raise ValueError("axes already says which axis is the channel. Remove transpose.")
        if self.counts and self.line_integrals:
            raise ValueError(_ONE_KIND)
        if self.counts and self.flat is None:
            raise ValueError('counts need a flat: the air scan, its level, or "auto".')
        if self.line_integrals and (self.flat is not None or self.dark or self.scatter):
            raise ValueError("line_integrals take no flat, dark or scatter. Remove them.")
        if self.counts and self.bowtie is not None:
            raise ValueError("with counts, the flat holds the bowtie. Remove bowtie.")
        return self

    @property
    def of_frames(self) -> Self:
        """Return the table without the keys that do not change the frames."""
        return self.model_copy(update={"tube_ma": None, "bowtie": None, "skip_views": ()})


class Calibration(Table):
    """Corrections of the detector and the source. Each acts only on what it finds in the data."""

    bad_pixels: bool = True
    """Give unlit, dead, hot, stuck and fluctuating pixels no weight."""
    zingers: bool = True
    """Repair the pixels that stray photons light up in single views."""
    bad_views: bool = True
    """Leave out blocked and spoilt views, and make up for lost and doubled frames."""
    drift: bool = True
    """Take the source's level in each view from the air beside the object."""
    rings: bool = True
    """Remove the stripes that the flat field leaves."""
    poses: bool | Literal["auto"] = "auto"
    """Find the offsets, the lean, the slant and each view's shift. "auto": if the views shake."""
    hardening: Polynomial = ()
    """c1, c2, ...: a line integral p becomes c1 p + c2 p² + ... "auto" fits them to the part."""
    photons_per_count: Positive | None = None
    """The detector's inverse gain. Without it, it is estimated from the noise."""
    electronic_noise: NonNegative = 0.0
    """Its standard deviation in counts, for shifted Poisson and for the weights."""


class CtRecon(Recon):
    """How the image is found. What is left out comes from the method and the data."""

    filter: Literal["ramp", "shepp-logan", "cosine", "hamming", "hann"] | None = None
    """FBP's window: "ramp" for FBP itself, and "shepp-logan" for a start image."""
    cutoff: Annotated[float, Field(gt=0, le=1)] = 1.0
    """Of that window, as a share of the detector's Nyquist frequency."""
    extend: Literal["coarse", "fine", "none"] = "coarse"
    """How the grid grows where the object leaves it. The output is cropped back."""
    missing: Literal["ignore", "estimate"] = "ignore"
    """Rays that were not measured: Keesing's Method 1, or for `am` his Method 2."""
    end_slices: bool = True
    """Start the slices at a helix's ends from the nearest one that it saw fully."""
    model_error: NonNegative | None = None
    """Least squares: an error that every ray has besides its noise, in units of a typical ray's."""
    detector_blur_mm: NonNegative = 0.0
    """The FWHM of the detector's Gaussian blur, as part of a Poisson model."""
    kernel: Literal["auto", "general"] = "auto"
    """The general kernel uses no symmetry. The image does not depend on it."""
    start: Start = "auto"  # type: ignore[assignment]
    """The first image: a word, or a file in 1/mm. "contour" fills the body's outline evenly."""
    support: Source | None = None
    """A mask. The image is 0 wherever the mask is 0."""
    upper_per_mm: Positive | None = None
    """The largest value that a voxel may take."""

    @model_validator(mode="before")
    @classmethod
    def _no_weights(cls, values: object) -> object:
        if isinstance(values, dict) and "weights" in values:
            raise ValueError("the weights belong to the rays. Give them as data.weights.")
        return values


class CtScan(Table):
    """A CT scan, and what to make of it."""

    format: Literal[1]
    modality: Literal["ct"]
    data: CtData = CtData()
    geometry: CtGeometry
    calibrate: Calibration = Calibration()
    image: Image = Image()
    recon: CtRecon = CtRecon()
    output: Output = Output()
    given: CtGiven = CtGiven()
    patient: Patient = Patient()
    spectrum: Spectrum | None = None

    @model_validator(mode="after")
    def _has_data(self) -> Self:
        stand_in = self.given.ingest or self.given.calibrate or self.given.has_image
        if not (self.data.counts or self.data.line_integrals or stand_in):
            raise ValueError(f"data: {_ONE_KIND}")
        if self.spectrum and self.calibrate.hardening:
            raise ValueError(TWO_CORRECTIONS)
        return self


class Exposure(Table):
    """What a simulated scan measures."""

    views: Count | None = None
    """Not needed with angles_deg or vectors."""
    rows: Count
    channels: Count
    flat: Positive = 100_000
    """Photons in a pixel with nothing in the way."""
    rays: Annotated[int, Field(ge=1, le=32)] = 2
    """Along each side of a pixel."""
    crosstalk: Annotated[float, Field(ge=0, le=1 / 3)] = 0.0
    """The share of a channel's photons that each of its two neighbours counts."""
    noise: bool = True
    electronic_noise: NonNegative = 0.0
    """Its standard deviation, in photons."""
    seed: Annotated[int, Field(ge=0)] = 0


class CtSimulation(Table):
    """A CT scan of analytic shapes. Its other tables go into its scan.toml."""

    format: Literal[1]
    modality: Literal["ct"]
    simulation: Exposure
    shapes: Annotated[tuple[CtShape, ...], Field(min_length=1)]
    geometry: CtGeometry
    image: Image = Image()
    recon: CtRecon = CtRecon()
    output: Output = Output()
    spectrum: Spectrum | None = None

    @model_validator(mode="after")
    def _materials_need_a_spectrum(self) -> Self:
        for number, shape in enumerate(self.shapes):
            if (shape.material or shape.replaces) and not self.spectrum:
                raise ValueError(f"shapes.{number}: a material needs a [spectrum]. Add that table.")
            if shape.density != 1 and not shape.material:
                raise ValueError(f"shapes.{number}: density is that of a material. Name one.")
        return self
