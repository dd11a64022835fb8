"""Preconditioned conjugate gradients (Fessler and Booth 1999)."""

from functools import cached_property

import numpy as np

from pipeline.cluster import Blocks, each
from pipeline.cores import cores
from pipeline.grid import Array, Grid
from pipeline.solve.pointwise import dot, pointwise, ratio, total
from pipeline.solve.problem import Solver, State
from pipeline.solve.strength import Body, probe

LINE_STEPS = 2


class ConjugateGradients(Solver):
    """Polak and Ribière's directions, with a ramp filter between two diagonals as preconditioner.

    Costs one forward and one back projection: the line search reuses the direction's projection.
    It takes no subsets and no bound on the image.
    """

    @cached_property
    def _preconditioner(self) -> tuple[Blocks, Blocks]:
        """The diagonal, and for each block the filter of its slices."""
        problem, space = self.problem, self.problem.space
        assert problem.guide is not None
        body = Body.of(space.level(problem.guide))
        waves = probe(problem, body)
        bend = body.mean(np.asarray, space.level(problem.majoriser)) or 1.0
        rough = 0.0
        if problem.prior:
            rough = body.mean(np.asarray, space.level(problem.roughness(problem.guide)[1]))
        # The misfit's curvature is `bend` for a flat image, and falls as 1 / frequency from a knee.
        knee = waves.cycles_per_mm * min(waves.curvature / bend, 0.5)
        filters = tuple(_ramp(piece, knee, rough / bend) for piece in space.pieces)
        least = 0.01 * bend
        scale = pointwise(lambda d: (d > 0) / np.sqrt(d + least), problem.majoriser)
        if problem.prior:  # what no ray sees still follows its neighbours
            scale = problem.masked(pointwise(lambda d: 1 / np.sqrt(d + least), problem.majoriser))
        return scale, Blocks(space.cluster, filters)

    def start(self, image: Blocks) -> State:
        return {"image": image, "projection": self.problem.model.forward(image, 0)}

    def step(self, state: State, subset: int, count: int) -> tuple[State, float]:
        problem, image, projection = self.problem, state["image"], state["projection"]
        misfit = problem.statistics.misfit(projection, 0)
        back = problem.model.back(problem.statistics.slope(projection, 0), 0)
        gradient = pointwise(np.add, back, problem.roughness(image)[0])
        direction = each(_downhill, gradient, *self._preconditioner)
        norm = -dot(gradient, direction)
        if norm <= 0:
            return state, misfit
        if "direction" in state:
            keep = max((norm + dot(state["gradient"], direction)) / state["norm"], 0)
            direction = pointwise(_along, direction, state["direction"], keep)
        change = problem.model.forward(direction, 0)
        for _ in range(LINE_STEPS if problem.prior or count == 0 else 1):
            length = self._newton(image, projection, direction, change)
            image = pointwise(_along, image, direction, length)
            projection = pointwise(_along, projection, change, length)
        kept = {"direction": direction, "gradient": gradient, "norm": norm}
        return {"image": image, "projection": projection} | kept, misfit

    def _newton(
        self, image: Blocks, projection: Blocks, direction: Blocks, change: Blocks
    ) -> float:
        """A Newton step along the direction; the prior's curvature is that of a short secant."""
        statistics, prior = self.problem.statistics, self.problem.prior
        slope = dot(statistics.slope(projection, 0), change)
        bend = total(lambda d, w: d * d * w, change, statistics.curvature(projection, 0))
        if prior:
            rough = dot(prior.derive(image)[0], direction)
            slope += rough
            trial = -0.5 * slope / bend if bend > 0 else 0.0
            if trial:
                moved = prior.derive(pointwise(_along, image, direction, trial))[0]
                bend += max((dot(moved, direction) - rough) / trial, 0)
        return float(ratio(-slope, bend))


def _along(start: Array, direction: Array, length: float) -> Array:
    return np.asarray(start + length * direction)


def _ramp(grid: Grid, knee_per_mm: float, rough: float) -> Array:
    """The inverse of the cost's curvature by frequency, as rfft2 lays it out over (y, x)."""
    from scipy.fft import fftfreq, next_fast_len, rfftfreq

    y = fftfreq(next_fast_len(grid.size[1] + grid.size[1] // 8, True))[:, None]
    x = rfftfreq(2 * next_fast_len(grid.size[0] * 9 // 16 + 1, True))
    misfit = 1 / (1 + np.hypot(y / grid.voxel_mm[1], x / grid.voxel_mm[0]) / knee_per_mm)
    penalty = rough / 4 * (2 - np.cos(2 * np.pi * y) - np.cos(2 * np.pi * x))
    return np.asarray(1 / (misfit + penalty), np.float32)[:, :, None]


def _downhill(gradient: Array, scale: Array, ramp: Array) -> Array:
    from scipy.fft import irfft2, rfft2

    padded = ramp.shape[0], 2 * (ramp.shape[1] - 1)
    spectrum = rfft2(gradient * scale, padded, axes=(0, 1), workers=cores())
    spectrum *= ramp
    filtered = irfft2(spectrum, padded, axes=(0, 1), overwrite_x=True, workers=cores())
    return np.asarray(-scale * filtered[: scale.shape[0], : scale.shape[1]])
