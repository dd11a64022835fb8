"""The keys of PET's [data] table that name sinograms in place of events."""

from typing import Literal, Self

from pydantic import model_validator

from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.table import Table


class GivenSinograms(Table):
    """Prompts that another program has sorted, with that program's corrections."""

    sinogram: Source | None = None
    """In place of events: the prompts, as an Interfile header. As in STIR, their mean is
    multiplicative × (the image's line integral in mm + additive)."""
    multiplicative: Source | None = None
    """Each bin's efficiency times its survival, in place of our normalisation, attenuation and
    decay. The image's unit is relative, unless sinoflow saved the file from a run in Bq/mL. Beside
    CASToR's list mode it names the normalisation file. Beside PETSIRD's it names the events' own
    file, which is then searched to its end for alive fractions."""
    additive: Source | None = None
    """The mean randoms and scatter, divided by multiplicative, in place of ours."""
    multiplicative_form: Literal["auto", "efficiency", "correction"] = "auto"
    """A "correction" is the reciprocal, as STIR's normalisation files are. "auto" is "efficiency",
    unless the prompts show otherwise."""
    additive_form: Literal["auto", "divided", "counts"] = "auto"
    """In "counts" the additive term is not divided by multiplicative. "auto" is "divided", unless
    the prompts show otherwise."""

    @model_validator(mode="after")
    def _one_kind_of_data(self) -> Self:
        if self.sinogram and getattr(self, "events", None):
            raise ValueError("give events or sinogram, not both.")
        if self.sinogram and getattr(self, "time_window_s", None):
            raise ValueError("a sinogram has no times. Remove time_window_s, or give the events.")
        if self.additive and not self.sinogram:
            raise ValueError("additive belongs to a sinogram. Give that too, or use [given].")
        for term in "multiplicative", "additive":
            if getattr(self, f"{term}_form") != "auto" and not (
                self.sinogram and getattr(self, term)
            ):
                raise ValueError(f"{term}_form needs sinogram and {term}. Give them, or remove it.")
        return self
