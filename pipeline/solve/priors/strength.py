"""From `strength` to a penalty's weight and edge threshold, by measuring the data.

A random pattern of waves, four samples long, is laid over the object and projected. The weight
makes the penalty's curvature for that pattern a fixed multiple of the misfit's, and the edge
threshold is a fixed multiple of the noise that this curvature implies. Both therefore follow the
dose, the voxel size and the unit. A sample is a voxel or the scanner's own, whichever is larger.
"""

from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.blocks import Blocks, summed
from sinoflow.pipeline.solve.pointwise import pointwise, total
from sinoflow.pipeline.solve.priors.penalty import neighbourhood
from sinoflow.pipeline.solve.problem import Problem, spread_order
from sinoflow.pipeline.solve.statistics import Emission

WAVE_SAMPLES = 4
# PET's own blur all but erases such waves. It is probed with longer ones, and the curvature is
# carried over by the 1 / frequency of an ideal scanner.
EMISSION_STRETCH = 4
# A few views see a few of the waves, and the weight would then hang on the number of subsets.
FEWEST_VIEWS, LEAST_SHARE = 60, 1 / 12


@dataclass(frozen=True)
class Probe:
    """The misfit's curvature for each voxel, for waves of the probe's frequency."""

    curvature: float
    cycles_per_mm: float
    voxel_share: tuple[float, ...]  # of a sample, along x, y, z

    @property
    def noise(self) -> float:
        """About the step between neighbours that noise makes in an image with no penalty."""
        variance = np.prod(self.voxel_share) / self.curvature
        return float(np.sqrt(variance) * min(self.voxel_share[:2]))

    def stiffness(self, grid: Grid, neighbours: int) -> float:
        """The quadratic penalty's curvature for the same waves, at a weight of 1."""
        from scipy.special import j0

        steps, weights = neighbourhood(grid, neighbours)
        apart_mm = np.hypot(steps[:, 0] * grid.voxel_mm[1], steps[:, 1] * grid.voxel_mm[0])
        return float(weights @ (1 - j0(2 * np.pi * self.cycles_per_mm * apart_mm)))


def probe(problem: Problem) -> Probe:
    """Costs the forward projection of a twelfth of the data, or of 60 views if that is more."""
    space, grid, body = problem.space, problem.space.grid, problem.body
    share = tuple(v / max(v, d) for v, d in zip(grid.voxel_mm, problem.detail_mm, strict=True))
    sample_mm = max(*grid.voxel_mm[:2], *problem.detail_mm[:2])
    cycles_per_mm = 1 / (WAVE_SAMPLES * sample_mm)
    longer = EMISSION_STRETCH if isinstance(problem.statistics, Emission) else 1
    waves = space.level(space.planes(_waves(grid, cycles_per_mm / longer)))
    pattern = pointwise(*body.where(np.asarray), waves)
    power = total(np.square, pattern)
    if power == 0:  # an empty scan: any weight will do
        return Probe(1.0, cycles_per_mm, share)
    seen, views, used = 0.0, 0, 0
    for subset in spread_order(problem.subsets):
        projection = problem.model.forward(pattern, subset, space.whole if space.outer else None)
        seen += total(lambda p, w: p * p * w, projection, problem.weights(subset))
        views, used = views + summed(len, projection), used + 1
        if views >= FEWEST_VIEWS and used >= LEAST_SHARE * problem.subsets:
            break
    return Probe(seen * problem.subsets / used / power / longer or 1.0, cycles_per_mm, share)


def _waves(grid: Grid, cycles_per_mm: float, count: int = 512) -> Array:
    """Plane waves in all directions, as (y, x). Their lengths vary a little, so that none beat."""
    random = np.random.default_rng(0)
    turn = np.exp(1j * np.pi * (np.arange(count) + random.random(count)) / count)
    wave = 2 * np.pi * cycles_per_mm * turn * random.uniform(0.8, 1.2, count)
    along_y = np.exp(1j * (np.outer(grid.axis_mm(1), wave.imag) + random.uniform(0, 7, count)))
    return np.asarray((along_y @ np.exp(1j * np.outer(wave.real, grid.axis_mm(0)))).real)


def certainty(problem: Problem) -> Blocks:
    """κ, about 1 in the body: the root of the mean weight of the rays through each voxel.

    For transmission it costs a back projection (Fessler and Rogers 1996, with each ray's length as
    a further weight). For emission it follows the sensitivity.
    """
    emission = isinstance(problem.statistics, Emission)
    mean = problem.sensitivity if emission else problem.mean_weights()
    typical = problem.body.mean(np.sqrt, problem.space.level(mean)) or 1.0
    return pointwise(lambda m: np.sqrt(m) / typical, mean)
