"""Each frame's scatter, simulated from a coarse image of that frame.

That image is corrected with the whole scan's scatter, in proportion to the frame's counts. The
error of this first guess reaches the frame's own scatter only times the scatter fraction.
"""

import copy
import math
import threading
from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.coarse import CoarseResult, around_object, continued
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.corrections.scatter import ScatterModel
from sinoflow.pipeline.pet.merged import MergedRings, osem
from sinoflow.pipeline.pet.projector.choice import field_support
from sinoflow.pipeline.pet.series.splitting import Counts
from sinoflow.pipeline.progress import Progress
from sinoflow.pipeline.spec.pet import Energy
from sinoflow.pipeline.spec.pet_series import MOST_FRAMES

# A frame's tails must differ from the whole scan's by so many σ, to move its scale. It is
# √(2 ln n), which chance seldom reaches in any of n frames.
SIGMAS = math.sqrt(2 * math.log(MOST_FRAMES))
LEAST_STEP = 0.2  # a subset of few counts would otherwise empty voxels for good


@dataclass(frozen=True)
class FrameCounts:
    """A frame's data. `exposure` and each type's `live` are relative to the whole scan's."""

    prompts: Counts
    delayeds: Counts | None
    exposure: float
    live: dict[str, float]


class FrameScatter:
    """What the simulations of all frames share. They may run side by side."""

    def __init__(
        self,
        data_models: dict[str, DataModel],
        whole: CoarseResult,
        radius_mm: float | None,
        mu: Map,
        energy: Energy,
        progress: Progress,
        goes_on: bool = False,
    ) -> None:
        first, self.whole, self.grid = next(iter(data_models.values())), whole, whole.image.grid
        support, self.exposure = field_support(first.scanner, self.grid, radius_mm), first.exposure
        self.data = {
            k: MergedRings(own, self.grid, support, progress) for k, own in data_models.items()
        }
        for kind, merged in self.data.items():
            merged.balance = whole.balance[kind]
            merged.set_scatter(whole.scatter[kind])
        self.start = (
            np.float32(whole.image.values.mean()) * support * np.ones_like(whole.image.values)
        )
        self.tails = around_object(self.data, whole.image, mu)[2]
        self.beyond = mu if goes_on else None
        self.model, self._turn = ScatterModel(first.scanner, mu, energy), threading.Lock()

    def __call__(self, frame: FrameCounts) -> tuple[dict[str, Array], dict[str, float], Array]:
        """Return each type's scaled scatter between nodes, its sum, and the coarse image."""
        data = {kind: self._of_frame(own, frame) for kind, own in self.data.items()}
        net, whole_net = (
            sum(float((own.counts - own.randoms).sum(dtype=float)) for own in each.values())
            for each in (data, self.data)
        )
        for own in data.values():
            own.scale = max(net, 0) / max(whole_net, 1)
        level = np.float32(max(net, 1) / max(whole_net, 1) / frame.exposure)
        image = osem(data, level * self.start, 2, LEAST_STEP)
        decays = Map(image * (self.exposure * frame.exposure), self.grid)
        with self._turn:  # the model keeps the activity's integrals in its tables
            tables = self.model(continued(decays, self.beyond), list(data))
        totals = {}
        for kind, own in data.items():
            own.set_scatter(tables[kind])
            scale = self._scale(own, frame)
            tables[kind] = tables[kind] * np.float32(scale)
            totals[kind] = scale * float(own.scatter.sum(dtype=float))
        return tables, totals, image

    def _of_frame(self, whole: MergedRings, frame: FrameCounts) -> MergedRings:
        """Return one type's merged data for a frame. Its randoms have the whole scan's shape."""
        own, kind = copy.copy(whole), whole.lines.kind
        own.counts = _merged(whole, frame.prompts)
        delayeds = frame.delayeds.total(kind) if frame.delayeds else 0
        own.randoms = whole.randoms * np.float32(
            delayeds / max(whole.randoms.sum(dtype=float), 1e-9)
        )
        own.factors = whole.factors * np.float32(frame.exposure * frame.live[kind])
        own.efficiency = whole.efficiency * np.float32(frame.live[kind])
        return own

    def _scale(self, own: MergedRings, frame: FrameCounts) -> float:
        """Return the whole scan's scale, or as far toward that of the tails as they prove."""
        fit, tails = self.whole.fits[own.lines.kind], self.tails[own.lines.kind]
        usual = float(fit["scale"]) * own.balance
        if fit["method"] != "tails" or not (simulated := own.scatter.sum(where=tails, dtype=float)):
            return usual
        prompts = own.counts.sum(where=tails, dtype=float)
        delayeds = (
            _merged(own, frame.delayeds).sum(where=tails, dtype=float) if frame.delayeds else 0
        )
        excess, chance = (
            prompts - delayeds - usual * simulated,
            SIGMAS**2 * (prompts + delayeds + 1),
        )
        if excess**2 <= chance:
            return usual
        return max(float(usual + (excess - chance / excess) / simulated), 0.0)  # Breiman's garrote


def _merged(whole: MergedRings, counts: Counts) -> Array:
    """Return one type's counts as (pair, merged plane)."""
    lines, (bins, values) = whole.lines, counts.of_type(whole.lines.kind)
    view, radial, plane = np.unravel_index(bins, (lines.views, lines.radial_bins, lines.planes))
    places = (lines.view_starts[view] + radial) * whole.counts.shape[1] + whole.plane_of[plane]
    merged = np.bincount(places, values, whole.counts.size).reshape(whole.counts.shape)
    return np.asarray(merged * (whole.efficiency > 0), np.float32)
