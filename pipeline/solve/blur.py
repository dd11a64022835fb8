"""A Gaussian blur of the image as part of the system model: PET's resolution, or a sieve."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks, each
from sinoflow.pipeline.solve.borders import borders, with_borders
from sinoflow.pipeline.solve.model import Patch, Space, WrappedModel

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
Margins = tuple[tuple[int, int], ...]  # voxels before and after, along y, x and z


@dataclass(frozen=True)
class Blur:
    """A Gaussian with these widths along x, y and z. As a matrix it is symmetric."""

    space: Space
    fwhm_mm: tuple[float, float, float]

    def __call__(self, image: Blocks, patch: Patch | None = None) -> Blocks:
        """Return the blurred image. With a patch, the blocks are those of the patch's grid."""
        levels = [patch.outer] if patch else range(len(self.space.grids))
        sigmas = tuple(self._sigma_voxels(level) for level in levels for _ in self.space.slabs)
        near = borders(self.space, image, radius_voxels(sigmas[0][2]))
        return each(_smooth, image, *near, Blocks(self.space.cluster, sigmas))

    def reach_of(self, patch: Patch) -> tuple[Patch, Margins]:
        """Return the patch with all that its blur reaches, and what that adds on each side."""
        width, height, _ = self.space.grids[patch.outer].size
        dy, dx, _ = map(radius_voxels, self._sigma_voxels(patch.outer))
        y0, y1 = max(patch.y0 - dy, 0), min(patch.y1 + dy, height)
        x0, x1 = max(patch.x0 - dx, 0), min(patch.x1 + dx, width)
        margins = (patch.y0 - y0, y1 - patch.y1), (patch.x0 - x0, x1 - patch.x1), (0, 0)
        return replace(patch, y0=y0, y1=y1, x0=x0, x1=x1), margins

    def _sigma_voxels(self, level: int) -> tuple[float, ...]:
        """Return σ along y, x and z on one of the space's grids."""
        voxel_mm = self.space.grids[level].voxel_mm
        return tuple(self.fwhm_mm[axis] / FWHM_PER_SIGMA / voxel_mm[axis] for axis in (1, 0, 2))


@dataclass(frozen=True)
class BlurredModel(WrappedModel):
    """A system model that blurs the image first. Its pair of projectors stays matched."""

    blur: Blur

    def forward(self, image: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        """Return the forward projection of the blurred image."""
        if patch is None:
            return self.model.forward(self.blur(image), subset)
        wider, margins = self.blur.reach_of(patch)
        return self.model.forward(self.blur(each(np.pad, image, margins), patch), subset, wider)

    def back(self, data: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        """Return the blurred back projection."""
        if patch is None:
            return self.blur(self.model.back(data, subset))
        wider, margins = self.blur.reach_of(patch)
        return each(_unpad, self.blur(self.model.back(data, subset, wider), patch), margins)


def reach_in_slices(fwhm_mm: float, slice_mm: float) -> int:
    """Return how many slices a blur of this width along z takes from the next slab."""
    return radius_voxels(fwhm_mm / FWHM_PER_SIGMA / slice_mm)


def radius_voxels(sigma_voxels: float) -> int:
    """Return how far a Gaussian's kernel reaches."""
    return math.ceil(3.5 * sigma_voxels)


def _smooth(
    slab: Array, below: Array | None, above: Array | None, sigma: tuple[float, ...]
) -> Array:
    from scipy.ndimage import gaussian_filter

    joined, own = with_borders(slab, below, above)
    radius = [radius_voxels(each_sigma) for each_sigma in sigma]
    smooth = gaussian_filter(joined, sigma, mode="reflect", radius=radius)
    return np.ascontiguousarray(smooth[:, :, own])


def _unpad(slab: Array, margins: Margins) -> Array:
    pairs = zip(margins, slab.shape, strict=True)
    return np.ascontiguousarray(slab[tuple(slice(a, size - b) for (a, b), size in pairs)])
