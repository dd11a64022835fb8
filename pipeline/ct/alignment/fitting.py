"""This module fits a coarse image to views by conjugate gradients, with each view free to shift.

Views are compared by their cosine transforms, weighted by the square root of a ramp filter. That
preconditions the fit, so that it converges in a few steps, and makes edges count more than shading.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import dctn, idctn

from sinoflow.pipeline.ct.alignment.coarse import Coarse
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.cores import cores

SMOOTHING = 0.9  # σ in pixels; the voxels model finer detail poorly


@dataclass(frozen=True, eq=False)
class Weighting:
    """The weighted transform of (view, channel, row) data, of which only the `mask` counts."""

    mask: Array
    smoothing: float = SMOOTHING

    @cached_property
    def _gains(self) -> Array:
        """Return each term's weight: the square root of a ramp, times a Gaussian low-pass."""
        sizes = self.mask.shape[1:]
        frequency = np.hypot(*np.ix_(*(np.arange(n) / (2 * n) for n in sizes)))
        smooth = np.exp(-2 * (np.pi * self.smoothing * frequency) ** 2)
        return np.asarray(np.sqrt(frequency + 0.5 / max(sizes)) * smooth, np.float32)

    def __call__(self, views: Array) -> Array:
        """Return the views' terms, in an array of the same shape."""
        masked = views * self.mask
        terms = dctn(masked, axes=(1, 2), norm="ortho", overwrite_x=True, workers=cores())
        return np.asarray(np.multiply(terms, self._gains, out=terms))

    def transposed(self, terms: Array) -> Array:
        """Return the transform's transpose, applied to some terms."""
        weighted = terms * self._gains
        views = idctn(weighted, axes=(1, 2), norm="ortho", overwrite_x=True, workers=cores())
        return np.asarray(np.multiply(views, self.mask, out=views))


@dataclass(frozen=True, eq=False)
class Shifting:
    """The linear least-squares fit of a shift to each view's terms.

    `jacobians` is (view, 2, term): the change for one pixel along the channels and the rows. The
    shifts are kept orthogonal to the `fixed` patterns, which are (pattern, view, 2). A shift costs
    its square times the `stiffness` along its axis, so one that hardly shows stays small.
    """

    jacobians: Array
    fixed: Array
    stiffness: Array

    @cached_property
    def normal_matrices(self) -> Array:
        """Return each view's 2 × 2 normal matrix."""
        return np.asarray(self.jacobians @ self.jacobians.transpose(0, 2, 1), float)

    @cached_property
    def _inverses(self) -> Array:
        return np.linalg.inv(self.normal_matrices + np.diag(self.stiffness + 1e-60))

    def shifts(self, terms: Array) -> Array:
        """Return the (view, 2) shifts that explain some terms best."""
        free = (self._inverses @ (self.jacobians @ terms.reshape(len(terms), -1, 1)))[:, :, 0]
        if not len(self.fixed):
            return np.asarray(free)
        # Lagrange multipliers take out the part along the fixed patterns, at the least cost.
        fixed = self.fixed.reshape(len(self.fixed), -1)
        responses = (self._inverses @ self.fixed[..., None]).reshape(fixed.shape)
        multipliers = np.linalg.lstsq(fixed @ responses.T, fixed @ free.ravel(), rcond=1e-9)[0]
        return np.asarray(free - (multipliers @ responses).reshape(-1, 2))

    def unexplained(self, terms: Array) -> Array:
        """Return what no shifts explain of some terms."""
        return np.asarray(terms - self.change(self.shifts(terms)).reshape(terms.shape))

    def change(self, shifts: Array) -> Array:
        """Return the (view, 1, term) change that (view, 2) shifts make."""
        return np.asarray(shifts.astype(np.float32)[:, None] @ self.jacobians)

    def without_fixed(self, shifts: Array) -> Array:
        """Return the part of (view, 2) shifts that is orthogonal to the fixed patterns."""
        fixed = self.fixed.reshape(-1, shifts.size).T
        amounts = np.linalg.lstsq(fixed, shifts.ravel(), rcond=1e-3)[0]
        return np.asarray(shifts - (fixed @ amounts).reshape(-1, 2))


def fitted(
    coarse: Coarse,
    weighting: Weighting,
    residual: Array,
    steps: int,
    shifting: Shifting | None = None,
) -> tuple[Array, Array]:
    """Return the (y, x, z) image that best explains a residual's terms, and the terms it leaves.

    Each of the `steps` costs one forward and one back projection. What `shifting` can explain does
    not count in the misfit, and is still among the terms that are returned.
    """
    projector = coarse.projector
    counted = shifting.unexplained if shifting else np.asarray
    residual, last = residual.copy(), 1.0
    image = direction = np.zeros(1, np.float32)
    for _ in range(steps):
        gradient = projector.back(weighting.transposed(counted(residual))) * coarse.support
        power = inner_product(gradient, gradient)
        direction, last = gradient + np.float32(power / last) * direction, power
        # The direction may be tiny or huge, as the data and the voxels have any unit.
        scaled = direction / np.float32(max(abs(direction).max(), 1e-30))
        change = weighting(projector.forward(scaled))
        kept = counted(change)
        step = np.float32(inner_product(residual, kept) / max(inner_product(change, kept), 1e-300))
        image = image + step * scaled
        residual -= step * change
        if not power:
            break
    return image, residual


def inner_product(one: Array, other: Array) -> float:
    """Return the scalar product of two arrays, summed in double precision from row to row."""
    rows = one.reshape(len(one), 1, -1) @ other.reshape(len(other), -1, 1)
    return float(rows.sum(dtype=float))
