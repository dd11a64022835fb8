"""A scan's sinograms in memory, as the solver's data."""

from collections.abc import Sequence
from dataclasses import dataclass

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.blurring import Physics
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.model import PetModel, net_counts, sensitivity_images
from sinoflow.pipeline.pet.series.counted import CountedEmission
from sinoflow.pipeline.solve.linear_term import LinearTerm
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.solve.statistics import Emission


@dataclass(frozen=True, eq=False)
class LoadedSinograms:
    """The data from which any choice of a scan's types can be reconstructed.

    `listmode.scan.LoadedEvents` offers the same for events.
    """

    model: PetModel
    data_models: dict[str, DataModel]
    physics: Physics
    is_counted: bool
    """Whether the model holds only the bins that counted."""

    @property
    def space(self) -> Space:
        """The grid of the images, with any coarse one around it."""
        return self.model.space

    def term(self, kinds: Sequence[str]) -> LinearTerm:
        """Return the misfit of some types' sinograms."""
        model, first = self.model.only(kinds), next(iter(self.data_models.values()))
        background = model.data("background") if first.has_background else None
        data = (CountedEmission if self.is_counted else Emission)(model.data("counts"), background)
        lines = {kind: own.lines for kind, own in self.data_models.items() if kind in kinds}
        return LinearTerm(self.physics.blurred(model, lines), data)

    def sensitivities(self, kinds: Sequence[str]) -> list[Array]:
        """Return the (z, y, x) counts of some types from a voxel of unit activity, on each grid."""
        return sensitivity_images(self.model.only(kinds))

    def net_counts(self, kinds: Sequence[str]) -> float:
        """Return some types' prompts less their mean randoms and scatter."""
        return net_counts(self.model.only(kinds))

    def as_projected(self, images: list[Array]) -> list[Array]:
        """Return the image as the data models' projectors take it, which is as it is."""
        return images
