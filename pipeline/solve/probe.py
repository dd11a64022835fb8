"""Measures how firmly the data hold the image's fine detail. The priors' weights follow from it.

A random pattern of waves, four samples long, is laid over the object, and the misfit's curvature
along that pattern is taken. A sample is a voxel or the scanner's own, whichever is larger.
"""

from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.body import Body
from sinoflow.pipeline.solve.data_term import DataTerm
from sinoflow.pipeline.solve.elementwise import square
from sinoflow.pipeline.solve.model import Patch
from sinoflow.pipeline.solve.pointwise import PartialSums, total, totals
from sinoflow.pipeline.solve.subsets import spread_order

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
    voxel_share: tuple[float, ...]  # the voxel's size over a sample's, along x, y, z

    @property
    def noise(self) -> float:
        """About the step between neighbours that noise makes in an image with no prior."""
        variance = np.prod(self.voxel_share) / self.curvature
        return float(np.sqrt(variance) * min(self.voxel_share[:2]))


def probe(term: DataTerm, pilot: Blocks, body: Body, sample_mm: tuple[float, ...]) -> Probe:
    """Return the curvature near the pilot image, for a scanner with these samples along x, y, z.

    It costs the forward projection of a twelfth of the data, or of 60 views if that is more.
    """
    space, grid = term.space, term.space.grid
    share = tuple(v / max(v, s) for v, s in zip(grid.voxel_mm, sample_mm, strict=True))
    cycles_per_mm = 1 / (WAVE_SAMPLES * max(*grid.voxel_mm[:2], *sample_mm[:2]))
    stretch = EMISSION_STRETCH if term.as_emission() else 1
    pattern = body.restricted(space.planes(_waves(grid, cycles_per_mm / stretch)))
    power = total(square, pattern)
    if power == 0:  # an empty scan: any weight will do
        return Probe(1.0, cycles_per_mm, share)
    if space.outer:
        zeros = space.full(0, Patch(0, space.outer.size[1], 0, space.outer.size[0], outer=True))
        pattern = Blocks(space.cluster, pattern.parts + zeros.parts)
    curvatures: list[PartialSums] = []
    views = 0
    for subset in spread_order(term.subsets):
        curvatures.append(term.curvature_along(pilot, pattern, subset))
        views += term.view_count(subset)
        if views >= FEWEST_VIEWS and len(curvatures) >= LEAST_SHARE * term.subsets:
            break
    curvature = sum(totals(curvatures)) * term.subsets / len(curvatures) / power / stretch
    return Probe(curvature or 1.0, cycles_per_mm, share)


def _waves(grid: Grid, cycles_per_mm: float, count: int = 512) -> Array:
    """Return plane waves in all directions, as (y, x). Their lengths vary, so that none beat."""
    random = np.random.default_rng(0)
    turn = np.exp(1j * np.pi * (np.arange(count) + random.random(count)) / count)
    wave = 2 * np.pi * cycles_per_mm * turn * random.uniform(0.8, 1.2, count)
    along_y = np.exp(1j * (np.outer(grid.axis_mm(1), wave.imag) + random.uniform(0, 7, count)))
    return np.asarray((along_y @ np.exp(1j * np.outer(wave.real, grid.axis_mm(0)))).real)
