"""Total variation by splitting."""

from functools import cached_property

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks, each, unzip
from sinoflow.pipeline.solve.borders import borders, with_borders
from sinoflow.pipeline.solve.pointwise import dot, pointwise, ratio
from sinoflow.pipeline.solve.priors.penalty import Penalty
from sinoflow.pipeline.solve.priors.potentials import Absolute
from sinoflow.pipeline.solve.problem import Solver, State

INNER_STEPS = 3


class Admm(Solver):
    """misfit(x) + βδ ‖w C x‖₁, with z = Cx split off and a multiplier u.

    z is a soft threshold, and x takes a few conjugate-gradient steps on the least-squares misfit
    plus β/2 ‖Cx − z + u‖²_w. C takes the forward differences along y, x and z. Costs three forward
    and three back projections, and takes no subsets and no bound on the image.
    """

    @cached_property
    def _penalty(self) -> Penalty:
        """At a strength of 0 it has no weight, and the steps solve plain least squares."""
        problem = self.problem
        prior = problem.prior or Penalty(problem.space, Absolute(1.0), 0, problem.mask, 6)
        assert isinstance(prior, Penalty)
        return prior

    def start(self, image: Blocks) -> State:
        zeros = each(lambda slab: np.zeros((3, *slab.shape), np.float32), image)
        return {"image": image, "u": zeros, "back": self.problem.gradient(image, 0)[0]}

    def step(self, state: State, subset: int, count: int) -> tuple[State, float]:
        problem, prior, image = self.problem, self._penalty, state["image"]
        misfit = problem.statistics.misfit(problem.model.forward(image, 0), 0)
        u, excess = unzip(each(_shrink, self._steps(image), state["u"], prior.potential.delta), 2)
        back = state["back"]
        residual = problem.masked(pointwise(_minus_sum, back, self._spread(excess)))
        diagonal = pointwise(np.add, problem.majoriser, 12 * prior.beta)
        direction, norm = None, 0.0
        for _ in range(INNER_STEPS):
            scaled = pointwise(ratio, residual, diagonal)
            norm, old = dot(residual, scaled), norm
            if norm <= 0:
                break
            direction = (
                scaled if direction is None else pointwise(_plus, scaled, direction, norm / old)
            )
            weighted = pointwise(
                np.multiply, problem.model.forward(direction, 0), problem.weights(0)
            )
            change = problem.model.back(weighted, 0)
            whole = problem.masked(pointwise(np.add, change, self._spread(self._steps(direction))))
            length = norm / dot(direction, whole)
            image = pointwise(_plus, image, direction, length)
            back = pointwise(_plus, back, change, length)
            residual = pointwise(_plus, residual, whole, -length)
        return {"image": image, "u": u, "back": back}, misfit

    def _steps(self, image: Blocks) -> Blocks:
        """Cx."""
        return each(_differences, image, borders(self.problem.space, image)[1], np.subtract)

    def _spread(self, steps: Blocks) -> Blocks:
        """β Cᵀ w κκ of a field of differences."""
        prior, space = self._penalty, self.problem.space
        kappa = pointwise(lambda x, k: k + 0 * x, self.problem.majoriser, prior.certainty)
        pairs = each(_differences, kappa, borders(space, kappa)[1], np.multiply)
        sides = [np.array([p.voxel_mm[axis] for axis in (1, 0, 2)]) for p in space.pieces]
        weights = Blocks(space.cluster, tuple(prior.beta * s[:2].min() / s for s in sides))
        field = each(
            lambda d, k, w: d * k * w.astype(np.float32)[:, None, None, None], steps, pairs, weights
        )
        return each(_divergence, field, borders(space, each(lambda f: f[2], field))[0])


def _plus(a: Array, b: Array, factor: float) -> Array:
    return np.asarray(a + factor * b)


def _minus_sum(a: Array, b: Array) -> Array:
    return np.asarray(-a - b)


def _differences(slab: Array, above: Array | None, operation: np.ufunc) -> Array:
    """operation(next, this) along y, x and z; zero where there is no next."""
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


def _shrink(steps: Array, u: Array, threshold: float) -> tuple[Array, Array]:
    """z = soft(Cx + u) and u ← u + Cx − z. Returns u, and Cx − z + u."""
    new = np.clip(steps + u, -threshold, threshold)
    return new, 2 * new - u
