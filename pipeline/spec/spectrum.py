"""The [spectrum] table."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, field_validator, model_validator

from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.table import NonNegative, Table

LEAST_KEV, MOST_KEV = 1, 800  # the range of the cross sections
MOST_MATERIALS = 4


def _as_text(material: object) -> object:
    """Return a table of a formula and a density as the text that means the same."""
    if not isinstance(material, Mapping):
        return material
    if set(material) != {"formula", "density"}:
        raise ValueError('write a name, or a formula with its g/cm³, as in "CaCO3 2.71".')
    return f"{material['formula']} {material['density']}"


def _kind(value: object) -> str:
    return "<file>" if isinstance(value, (str, Source)) else "<number>"


MaterialName = Annotated[str, BeforeValidator(_as_text)]
_Thicknesses = Annotated[tuple[NonNegative, ...], Field(min_length=2), Tag("<number>")]
_Profile = Annotated[_Thicknesses | Annotated[Source, Tag("<file>")], Discriminator(_kind)]


class Spectrum(Table):
    """The tube, the detector and the object's materials. With them the model is polychromatic."""

    kvp: Annotated[float, Field(ge=20, le=500)] | None = None
    """The voltage of a tube with a tungsten anode."""
    table: Source | None = None
    """In place of kvp: a file with a column of keV and one of photons."""
    filters_mm: dict[str, NonNegative] | None = None
    """Each flat filter's thickness, by its material. With kvp it is 2.5 mm of Al unless given."""
    bowtie: MaterialName = "Al"
    """The material of `bowtie_mm`."""
    bowtie_mm: _Profile | None = None
    """Thicknesses at even steps from the detector's first channel to its last: a list or a file."""
    detector: Literal["integrating", "counting"] = "integrating"
    """Whether a photon adds its energy to the signal, or one count."""
    scintillator_mm: dict[str, NonNegative] | None = None
    """The thickness of the detector's absorber, by its material. Without it all is absorbed."""
    water_scan: Source | None = None
    """The scan.toml of a water cylinder, to which each channel's spectrum is fitted."""
    energy_kev: Annotated[float, Field(ge=10, le=MOST_KEV)] = 70.0
    """The image is the attenuation at this energy."""
    materials: Annotated[
        tuple[MaterialName, ...], Field(min_length=1, max_length=MOST_MATERIALS)
    ] = ("water", "bone")
    """What the object is made of: names, or formulas with their g/cm³, as in "CaCO3 2.71"."""
    metal: MaterialName | None = None
    """A further material, which is modelled only in the patches where it is found."""

    @field_validator("materials", mode="before")
    @classmethod
    def _one_or_several(cls, materials: object) -> object:
        return [materials] if isinstance(materials, (str, Mapping)) else materials

    @model_validator(mode="after")
    def _one_tube(self) -> Self:
        if (self.kvp is None) == (self.table is None):
            raise ValueError("give either kvp, the tube's voltage, or a table of the spectrum.")
        return self
