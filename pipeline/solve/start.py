"""The image that a solver starts from."""

import numpy as np

from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.algorithms.em import ExpectationMaximisation
from sinoflow.pipeline.solve.body import Body
from sinoflow.pipeline.solve.pointwise import pointwise, total
from sinoflow.pipeline.solve.problem import Problem
from sinoflow.pipeline.solve.statistics import Emission
from sinoflow.pipeline.spec.recon import Recon


def uniform_emission(problem: Problem) -> Blocks:
    """Even activity wherever the scanner sees, at the level that explains the counts."""
    assert isinstance(problem.statistics, Emission)
    counts = sum(total(np.asarray, blocks) for blocks in problem.statistics.counts)
    level = counts / (total(np.asarray, problem.sensitivity) or 1)
    return pointwise(lambda seen: level * (seen > 0), problem.sensitivity)


def emission_guide(problem: Problem) -> Blocks:
    """One pass of OSEM, which shows the outline and the level.

    Each step is smoothed: in sparse data a subset would otherwise zero voxels for good.
    """
    from sinoflow.pipeline.solve.blur import Blurred

    x_mm, y_mm, z_mm = (2 * side for side in problem.space.grid.voxel_mm)
    smooth = Blurred(problem.model, (x_mm, y_mm, z_mm)).blur
    solver, image = ExpectationMaximisation(problem, Recon()), uniform_emission(problem)
    for count, subset in enumerate(solver.order(0)):
        new = solver.step({"image": image}, subset, count)[0]["image"]
        image = smooth(pointwise(lambda new, old: np.maximum(new, 0.2 * old), new, image))
    return pointwise(lambda x, seen: x * (seen > 0), image, problem.sensitivity)


def first_image(problem: Problem, kind: str, body: Body | None, positive: bool) -> Blocks:
    """By `recon.start`. A `positive` image has no zeros, for solvers that multiply."""
    if kind == "zero":
        return problem.space.full(0)
    if kind == "uniform" and isinstance(problem.statistics, Emission):
        return uniform_emission(problem)
    assert body and problem.guide
    level, edge, least = body.level, body.edge, 0.02 * body.level if positive else -np.inf
    formula = {
        "uniform": lambda guide: level + 0 * guide,
        "contour": lambda guide: np.maximum(level * (guide > edge), least),
        "fbp": lambda guide: np.maximum(guide, least),
    }[kind]
    return problem.masked(pointwise(formula, problem.guide))
