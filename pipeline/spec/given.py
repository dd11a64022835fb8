"""The [given] table."""

from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.table import Table


class Given(Table):
    """Files that take the place of stages, each as `sinoflow store save` writes it."""

    ingest: Source | None = None
    lut: Source | None = None
    reconstruct: Source | None = None
    export: Source | None = None

    @property
    def files(self) -> dict[str, Source]:
        """The files by their stages' names."""
        return {stage: source for stage, source in self if source}

    @property
    def has_image(self) -> bool:
        """Whether the final image is given, so that nothing is reconstructed."""
        return bool(self.reconstruct or self.export)


class CtGiven(Given):
    """Files that take the place of CT's stages, each as `sinoflow store save` writes it."""

    calibrate: Source | None = None
    spectrum: Source | None = None
    start: Source | None = None


class PetGiven(Given):
    """Files that take the place of PET's stages, each as `sinoflow store save` writes it."""

    align: Source | None = None
    mumap: Source | None = None
    attenuation: Source | None = None
    normalise: Source | None = None
    randoms: Source | None = None
    scatter: Source | None = None
