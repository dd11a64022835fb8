"""The blurs of the model that come before a photon meets a crystal (Keesing 2009, §7.2).

The positrons' range is the same for all lines. Acolinearity grows with the photons' paths, so each
type has a width of its own: that at the middle of the field.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, pairwise

import numpy as np
from scipy.special import ive

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import bare_kernel
from sinoflow.pipeline.parallel.blocks import Blocks, each
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.model import PetModel
from sinoflow.pipeline.pet.positrons import grouped_sigmas_mm, sigmas_mm
from sinoflow.pipeline.solve.blur import FWHM_PER_SIGMA, Blur, BlurredModel, radius_voxels
from sinoflow.pipeline.solve.model import Patch, Space, SystemModel, WrappedModel
from sinoflow.pipeline.solve.pointwise import add

ACOLINEARITY_RAD = math.radians(0.5)  # the FWHM of the angle by which a pair misses 180°
NARROW_VOXELS = 0.5  # Gaussians of a smaller σ differ only in their variance, and are merged


@dataclass(frozen=True)
class Physics:
    """Which of the blurs the model has."""

    nuclide: str | None = None
    """That whose positrons' range is modelled."""
    acolinearity: bool = False

    def blurred(self, model: PetModel, lines: dict[str, Lines]) -> SystemModel:
        """Return the model with the blurs in front of it. `lines` has its types, in their order."""
        blurred: SystemModel = model
        if self.acolinearity:
            parts = (
                BlurredModel(model.only([kind]), mixture(model.space, [acolinear_sigma_mm(own)]))
                for kind, own in lines.items()
            )
            blurred = _ByType(model, tuple(parts))
        if self.nuclide:
            sigmas = grouped_sigmas_mm(self.nuclide)
            blurred = BlurredModel(blurred, mixture(model.space, sigmas))
        return blurred

    def in_words(self, lines: dict[str, Lines]) -> list[str]:
        """Return a sentence on each blur, for the report."""
        found = []
        if self.nuclide:
            mean_mm = sigmas_mm(self.nuclide).mean() * math.sqrt(8 / math.pi)
            found.append(
                f"it models the range of {self.nuclide} in water, {mean_mm:.2g} mm on average."
            )
        if self.acolinearity:
            widths = (
                f"{k} {FWHM_PER_SIGMA * acolinear_sigma_mm(v):.2g} mm" for k, v in lines.items()
            )
            found.append(f"it models acolinearity, with a FWHM of {', '.join(widths)}.")
        return found


def acolinear_sigma_mm(lines: Lines) -> float:
    """Return the σ by which a line misses its decay, for photons from the axis."""
    one_mm, other_mm = (own.bore_mm + own.crystal_mm[2] / 2 for own in (lines.a, lines.b))
    return ACOLINEARITY_RAD / FWHM_PER_SIGMA * one_mm * other_mm / (one_mm + other_mm)


@dataclass(frozen=True)
class _Mixture(Blur):
    """The mean of some isotropic Gaussians, on a space of one slab. `fwhm_mm` is the widest's."""

    sigmas_mm: tuple[float, ...]

    def __call__(self, image: Blocks, patch: Patch | None = None) -> Blocks:
        """Return the blurred image. With a patch, the blocks are those of the patch's grid."""
        grids = [self.space.grids[patch.outer]] if patch else self.space.grids
        voxels_mm = Blocks(self.space.cluster, tuple(grid.voxel_mm for grid in grids))
        return each(_smooth, image, voxels_mm, self.sigmas_mm)


def mixture(space: Space, sigmas_mm: Sequence[float]) -> Blur:
    """Return the blur that is the mean of Gaussians with these σ."""
    assert space.slab_count == 1
    if max(sigmas_mm) < NARROW_VOXELS * min(space.grid.voxel_mm):
        sigmas_mm = [math.sqrt(np.mean(np.square(sigmas_mm)))]
    widest_mm = FWHM_PER_SIGMA * max(sigmas_mm)
    return _Mixture(space, (widest_mm, widest_mm, widest_mm), tuple(sigmas_mm))


def _smooth(columns: Array, voxel_mm: tuple[float, ...], sigmas_mm: tuple[float, ...]) -> Array:
    """Return the mean of the blurred (y, x, z) images."""
    total = np.zeros(columns.shape, np.float32)
    for sigma_mm in sigmas_mm:
        image = np.ascontiguousarray(columns, np.float32)
        for axis, side_mm in enumerate((voxel_mm[1], voxel_mm[0], voxel_mm[2])):
            taps = _taps(sigma_mm / side_mm)
            size, step = image.shape[axis], math.prod(image.shape[axis + 1 :])
            mirrored = np.pad(np.arange(size), len(taps) // 2, "symmetric")
            source, image = image.reshape(-1, size * step), np.zeros(image.shape, np.float32)
            _filter(source, mirrored, taps, step, image.reshape(source.shape))
        total += image
    return total / np.float32(len(sigmas_mm))


@cache
def _taps(sigma_voxels: float) -> Array:
    """Return the discrete Gaussian of Lindeberg (1990), as far as a `Blur` reaches.

    Unlike a sampled Gaussian, it has the right variance even if that is far below a voxel's.
    """
    reach, scale = radius_voxels(sigma_voxels), sigma_voxels**2
    places = np.arange(-reach, reach + 1)
    for _ in range(4):  # what is cut off held some of the variance
        taps = ive(places, scale) / ive(places, scale).sum()
        scale *= sigma_voxels**2 / (taps @ places**2)
    return np.asarray(taps, np.float32)


@bare_kernel
def _filter(source: Array, mirrored: Array, taps: Array, step: int, target: Array) -> None:
    """Add the filtered rows to `target`. Neighbours along the filtered axis are `step` apart."""
    reach = len(taps) // 2
    size = len(mirrored) - 2 * reach
    for row in range(len(source)):
        for tap in range(len(taps)):
            first = min(max(reach - tap, 0), size)
            stop = max(min(size + reach - tap, size), first)
            into, out_of = (
                target[row, first * step : stop * step],
                source[row, (first + tap - reach) * step :],
            )
            for at in range(len(into)):
                into[at] += taps[tap] * out_of[at]
            for edge in range(size - (stop - first)):
                place = edge if edge < first else edge - first + stop
                for at in range(step):
                    value = source[row, mirrored[place + tap] * step + at]
                    target[row, place * step + at] += taps[tap] * value


@dataclass(frozen=True)
class _ByType(WrappedModel):
    """A model whose types each have a blur of their own. Their line blocks follow each other."""

    parts: tuple[BlurredModel, ...]

    def forward(self, image: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        """Return each type's projection of its own blurred image."""
        found = (part.forward(image, subset, patch) for part, _ in self._used(subset))
        return Blocks(image.cluster, tuple(block for own in found for block in own.parts))

    def back(self, data: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        """Return the sum of the types' blurred back projections."""
        if not (used := self._used(subset)):
            return self.model.back(data, subset, patch)
        return add(
            part.back(Blocks(data.cluster, data.parts[own]), subset, patch) for part, own in used
        )

    def _used(self, subset: int) -> list[tuple[BlurredModel, slice]]:
        counts = (len(part.division(subset).lengths) for part in self.parts)
        places = (slice(*ends) for ends in pairwise(accumulate(counts, initial=0)))
        return [(p, own) for p, own in zip(self.parts, places, strict=True) if own.stop > own.start]
