"""The image that a solver starts from, and the pilot image of emission data."""

import math

from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.algorithms.em import ExpectationMaximisation
from sinoflow.pipeline.solve.blur import Blur
from sinoflow.pipeline.solve.elementwise import identity, maximum
from sinoflow.pipeline.solve.pointwise import Formula, pointwise, total
from sinoflow.pipeline.solve.problem import Problem
from sinoflow.pipeline.solve.subsets import spread_order
from sinoflow.pipeline.spec.recon import Recon

FLOOR = 0.02  # of the body's level: the least value of a start that is multiplied


def uniform_emission(problem: Problem) -> Blocks:
    """Return even activity wherever the scanner sees, at the level that explains the counts."""
    level = problem.emission.total_counts() / (total(identity, problem.sensitivity) or 1)
    return pointwise(lambda sensitivity: level * (sensitivity > 0), problem.sensitivity)


def emission_pilot(problem: Problem) -> Blocks:
    """Return the image after one pass of OSEM, which shows the outline and the level.

    Each step is smoothed: in sparse data a subset would otherwise zero voxels for good.
    """
    x_mm, y_mm, z_mm = (2 * side_mm for side_mm in problem.space.grid.voxel_mm)
    smooth = Blur(problem.space, (x_mm, y_mm, z_mm))
    solver, image = ExpectationMaximisation(problem, Recon()), uniform_emission(problem)
    for count, subset in enumerate(spread_order(problem.subsets)):
        new = solver.step(solver.start(image), subset, count)[0].image
        image = smooth(pointwise(lambda new, old: maximum(new, 0.2 * old), new, image))
    return pointwise(lambda x, sensitivity: x * (sensitivity > 0), image, problem.sensitivity)


def first_image(problem: Problem, kind: str | Blocks, positive: bool) -> Blocks:
    """Return the image that `recon.start = kind` names, or is. A `positive` one has no zeros."""
    if isinstance(kind, Blocks):
        is_lifted = positive and problem.modality == "ct"
        return pointwise(maximum, kind, FLOOR * problem.body.level) if is_lifted else kind
    if kind == "zero":
        return problem.space.full(0)
    if kind == "uniform" and problem.term.as_emission():
        return uniform_emission(problem)
    level, threshold = problem.body.level, problem.body.threshold
    floor = FLOOR * level if positive else -math.inf
    formulas: dict[str, Formula] = {
        "uniform": lambda pilot: level + 0 * pilot,
        "contour": lambda pilot: maximum(level * (pilot > threshold), floor),
        "fbp": lambda pilot: maximum(pilot, floor),
    }
    return problem.masked(pointwise(formulas[kind], problem.pilot))
