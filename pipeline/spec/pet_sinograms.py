"""The keys of PET's [data] table that name sinograms in place of events."""

from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.table import Table


class GivenSinograms(Table):
    """Prompts that another program has sorted, with that program's corrections."""

    sinogram: Source | None = None
    """In place of events: the prompts, as an Interfile header."""
    multiplicative: Source | None = None
    additive: Source | None = None
