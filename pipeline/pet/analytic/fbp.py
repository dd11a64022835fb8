"""Filtered back-projection of the corrected prompts."""

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.spec.pet import PetRecon


def filtered_back_projection(
    data_models: dict[str, DataModel], grid: Grid, recon: PetRecon, progress: Progress = silent
) -> tuple[Array, list[str]]:
    """Return the (z, y, x) image on a grid in the data models' unit, and warnings about it."""
    raise NotImplementedError
