"""Preconditioned conjugate gradients (Fessler and Booth 1999)."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.blocks import Blocks, each
from sinoflow.pipeline.parallel.cores import cores
from sinoflow.pipeline.solve.pointwise import dot, pointwise, ratio, total
from sinoflow.pipeline.solve.problem import Solver, State

LINE_STEPS = 3


class ConjugateGradients(Solver):
    """Polak and Ribière's directions, with a ramp filter between two diagonals as preconditioner.

    Costs one forward and one back projection: the line search reuses the direction's projection.
    It takes no subsets and no bound on the image.
    """

    @cached_property
    def _preconditioner(self) -> tuple[float, Blocks]:
        """The misfit's curvature for fine detail over that for a flat image, and the filters."""
        problem, space = self.problem, self.problem.space
        assert problem.guide is not None
        body, waves = problem.body, problem.probe
        bend = body.mean(np.asarray, space.level(problem.majoriser)) or 1.0
        rough = 0.0
        if problem.prior:
            rough = body.mean(np.asarray, space.level(problem.roughness(problem.guide)[1]))
        # The misfit's curvature is `bend` for a flat image, and falls as 1 / frequency from a knee.
        knee = waves.cycles_per_mm * min(waves.curvature / bend, 0.5)
        filters = tuple(_ramp(piece, knee, rough / bend) for piece in space.pieces)
        return waves.curvature / bend, Blocks(space.cluster, filters)

    def start(self, image: Blocks) -> State:
        return {"image": image, "projection": self.problem.model.forward(image, 0)}

    def step(self, state: State, subset: int, count: int) -> tuple[State, float]:
        problem, image, projection = self.problem, state["image"], state["projection"]
        misfit = problem.statistics.misfit(projection, 0)
        back = problem.model.back(problem.statistics.slope(projection, 0), 0)
        rough_slope, rough_bend = problem.roughness(image)
        gradient = pointwise(np.add, back, rough_slope)
        share, filters = self._preconditioner
        scale = pointwise(_scale, problem.majoriser, share, rough_bend)
        direction = each(_downhill, gradient, scale, filters)
        norm = -dot(gradient, direction)
        if norm <= 0:
            return state, misfit
        if "direction" in state:
            keep = max((norm + dot(state["gradient"], direction)) / state["norm"], 0)
            direction = pointwise(_along, direction, state["direction"], keep)
        change = problem.model.forward(direction, 0)
        bend = total(_squared, change, problem.statistics.curvature(projection, 0))
        bend += total(_squared, direction, rough_bend)

        def slope_at(length: float) -> float:
            moved = pointwise(_along, projection, change, length)
            rough = problem.roughness(pointwise(_along, image, direction, length))[0]
            return dot(change, problem.statistics.slope(moved, 0)) + dot(direction, rough)

        length = _line_search(slope_at, dot(gradient, direction), bend)
        image = pointwise(_along, image, direction, length)
        projection = pointwise(_along, projection, change, length)
        kept = {"direction": direction, "gradient": gradient, "norm": norm}
        return {"image": image, "projection": projection} | kept, misfit


def _line_search(slope_at: Callable[[float], float], slope: float, bend: float) -> float:
    """A safe step under a parabola that lies above the cost, then secants to the slope's zero."""
    if bend <= 0:
        return 0.0
    first, last, length = abs(slope), 0.0, -slope / bend
    for _ in range(LINE_STEPS):
        new = slope_at(length)
        if abs(new) < 0.05 * first or (new - slope) * (length - last) <= 0:
            break
        stretch = min(new / (slope - new), 8)
        last, length, slope = length, length + stretch * (length - last), new
    return length


def _scale(bend: Array, share: float, rough_bend: Array) -> Array:
    return np.sqrt(ratio(1, share * bend + rough_bend / 2))


def _squared(values: Array, weights: Array) -> Array:
    return np.asarray(values * values * weights)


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
