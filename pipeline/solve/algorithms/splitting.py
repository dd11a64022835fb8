"""Total variation by splitting."""

import operator
from functools import cached_property

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks, each, unzip
from sinoflow.pipeline.solve.borders import borders, with_borders
from sinoflow.pipeline.solve.elementwise import along, ratio
from sinoflow.pipeline.solve.pointwise import PartialSums, dot, pointwise
from sinoflow.pipeline.solve.priors.penalty import Penalty
from sinoflow.pipeline.solve.priors.potentials import Absolute
from sinoflow.pipeline.solve.solver import LinearSolver, State
from sinoflow.pipeline.solve.statistics import LeastSquares

INNER_STEPS = 3


class Admm(LinearSolver):
    """ADMM for L(x) + βδ ‖w C x‖₁, with z = Cx split off and a scaled multiplier u.

    L is a least-squares misfit, and C takes the forward differences along y, x and z. A step costs
    three forward and three back projections. It takes no subsets and no bound on the image.
    """

    def start(self, image: Blocks) -> State:
        """Begin with u = 0 and the misfit's gradient, which each step keeps up to date."""
        zeros = each(lambda slab: np.zeros((3, *slab.shape), np.float32), image)
        gradient = self.problem.term.gradient(image, 0)[0]
        return State({"image": image, "u": zeros, "gradient": gradient})

    def step(self, state: State, subset: int, count: int) -> tuple[State, PartialSums]:
        """z ← soft(Cx + u, δ) and u ← u + Cx − z. Then x descends on L + β/2 ‖Cx − z + u‖²_w.

        The descent is a few steps of conjugate gradients.
        """
        problem, prior, image = self.problem, self._penalty, state.image
        assert isinstance(self.statistics, LeastSquares)
        misfit = problem.term.value(image, 0)
        shrunk = each(_shrink, self._differences(image), state.arrays["u"], self._delta)
        (u, excess), gradient = unzip(shrunk, 2), state.arrays["gradient"]
        residual = problem.masked(pointwise(lambda a, b: -a - b, gradient, self._adjoint(excess)))
        diagonal = pointwise(operator.add, problem.curvature, 12 * prior.beta)
        direction, norm = None, 0.0
        for _ in range(INNER_STEPS):
            scaled = pointwise(ratio, residual, diagonal)
            norm, old_norm = dot(residual, scaled), norm
            if norm <= 0:
                break
            if direction is not None:
                scaled = pointwise(along, scaled, direction, norm / old_norm)
            direction = scaled
            projection = self.model.forward(direction, 0)
            weighted = pointwise(operator.mul, projection, self.statistics.weights[0])
            of_misfit = self.model.back(weighted, 0)
            of_prior = self._adjoint(self._differences(direction))
            hessian_product = problem.masked(pointwise(operator.add, of_misfit, of_prior))
            length = norm / dot(direction, hessian_product)
            image = pointwise(along, image, direction, length)
            gradient = pointwise(along, gradient, of_misfit, length)
            residual = pointwise(along, residual, hessian_product, -length)
        return state.updated(image=image, u=u, gradient=gradient), misfit

    @cached_property
    def _penalty(self) -> Penalty:
        """The prior. At a strength of 0 it has no weight, and the steps solve least squares."""
        problem = self.problem
        prior = problem.prior or Penalty(problem.space, Absolute(1.0), 0, problem.mask, 6)
        assert isinstance(prior, Penalty)
        return prior

    @property
    def _delta(self) -> float:
        """The soft threshold δ."""
        return float(getattr(self._penalty.potential, "delta"))  # noqa: B009

    def _differences(self, image: Blocks) -> Blocks:
        """Return Cx, in blocks of (direction, y, x, z)."""
        return each(_with_next, image, borders(self.problem.space, image)[1], np.subtract)

    def _adjoint(self, differences: Blocks) -> Blocks:
        """Return β Cᵀ w κκ of a field of differences, as an image."""
        prior, space = self._penalty, self.problem.space
        kappa = pointwise(lambda x, k: k + 0 * x, self.problem.curvature, prior.certainty)
        pairs = each(_with_next, kappa, borders(space, kappa)[1], np.multiply)
        sides = [np.array([p.voxel_mm[axis] for axis in (1, 0, 2)]) for p in space.pieces]
        weights = Blocks(space.cluster, tuple(prior.beta * s[:2].min() / s for s in sides))
        field = each(
            lambda d, k, w: d * k * w.astype(np.float32)[:, None, None, None],
            differences,
            pairs,
            weights,
        )
        return each(_divergence, field, borders(space, each(lambda f: f[2], field))[0])


def _with_next(slab: Array, above: Array | None, operation: np.ufunc) -> Array:
    """Return operation(next voxel, this voxel) along y, x and z, and 0 at the far ends."""
    out = np.zeros((3, *slab.shape), np.float32)
    out[0, :-1] = operation(slab[1:], slab[:-1])
    out[1, :, :-1] = operation(slab[:, 1:], slab[:, :-1])
    joined, _ = with_borders(slab, None, above)
    out[2, :, :, : joined.shape[2] - 1] = operation(joined[:, :, 1:], joined[:, :, :-1])
    return out


def _divergence(field: Array, below: Array | None) -> Array:
    out = -field.sum(axis=0)
    out[1:] += field[0, :-1]
    out[:, 1:] += field[1, :, :-1]
    out[:, :, 1:] += field[2, :, :, :-1]
    if below is not None:
        out[:, :, :1] += below
    return np.asarray(out)


def _shrink(differences: Array, u: Array, threshold: float) -> tuple[Array, Array]:
    """Return the new u = u + Cx − z for z = soft(Cx + u), and with it Cx − z + u."""
    new = np.clip(differences + u, -threshold, threshold)
    return new, 2 * new - u
