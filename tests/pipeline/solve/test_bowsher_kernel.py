"""Bowsher's prior, against its definition written out."""

from itertools import product

import numpy as np
import pytest

from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.solve.pointwise import totals
from sinoflow.pipeline.solve.priors.bowsher import Bowsher

GRID, CHOSEN, LEVEL, GAMMA = Grid((5, 4, 3), (2, 2.5, 3)), 4, 2.0, 1.5
RANDOM = np.random.default_rng(0)
GUIDE, IMAGE = (
    np.float32(RANDOM.permutation(60).reshape(GRID.shape) ** 1.37),
    RANDOM.uniform(1, 3, GRID.shape),
)
SUPPORT = np.arange(20).reshape(4, 5) != 6


def cost(image):
    steps = [step for step in product((-1, 0, 1), repeat=3) if any(step)]
    weight = {step: 2 / np.linalg.norm(np.multiply(step, (3, 2.5, 2))) for step in steps}
    inside, total = {at for at in np.ndindex(GRID.shape) if SUPPORT[at[1:]]}, 0.0
    for at in inside:
        near = {step: other for step in steps if (other := tuple(np.add(at, step))) in inside}
        for step in sorted(near, key=lambda step: abs(GUIDE[near[step]] - GUIDE[at]))[:CHOSEN]:
            a, b = image[at], image[near[step]]
            total += (
                weight[step] * LEVEL * (a - b) ** 2 / (a + b + GAMMA * abs(a - b) + 0.01 * LEVEL)
            )
    return 0.7 * total * sum(weight.values()) / (2 * sum(sorted(weight.values())[-CHOSEN:]))


def test_the_value_and_the_gradient_are_those_of_the_definition():
    space = Space(Cluster(2), GRID)
    prior, image = (
        Bowsher.of(space, [GUIDE], [SUPPORT], CHOSEN, 0.7, LEVEL, GAMMA),
        space.split(IMAGE),
    )
    assert totals([prior.value(image)])[0] == pytest.approx(cost(IMAGE), rel=1e-5)
    gradient = space.join(prior.derivatives(image)[0])
    for direction in RANDOM.standard_normal((3, *GRID.shape)):
        slope = (cost(IMAGE + 1e-5 * direction) - cost(IMAGE - 1e-5 * direction)) / 2e-5
        assert np.vdot(gradient, direction) == pytest.approx(slope, rel=1e-3)


def test_an_edge_that_the_guide_shows_costs_nothing():
    space, step = Space(Cluster(1), GRID), np.float32(np.indices(GRID.shape)[2] > 1)
    costs = [
        totals([Bowsher.of(space, [guide], [SUPPORT], 4, 1, 1, 2).value(space.split(1 + step))])[0]
        for guide in (-50 * step, 0 * step)
    ]
    assert costs[0] == 0 < costs[1]
