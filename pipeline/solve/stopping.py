"""The rules that say when an image has stopped changing."""

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks, each
from sinoflow.pipeline.solve.body import Body
from sinoflow.pipeline.solve.elementwise import square

SLOWEST = 0.9  # the ratio of one change to the last that is believed, at the most


def change(rule: str, new: Blocks, old: Blocks, body: Body) -> float:
    """Return the rms change within the body, as a share of its level.

    For Keesing's rule (2009, §3.4) it is the largest of the slices' mean absolute changes, in 1/mm.
    """
    if rule == "keesing":
        return float(max(each(_worst_slice, new, old, body.judged).fetch()))
    return float(np.sqrt(body.mean(lambda a, b: square(a - b), new, old)) / body.level)


def _worst_slice(new: Array, old: Array, judged: Array) -> float:
    sums = sum(abs(a - b).sum(axis=0, dtype=float) for a, b in zip(new, old, strict=True))
    return float(np.max(sums * judged) / (new.shape[0] * new.shape[1]))


def remaining(rule: str, changes: list[float]) -> float:
    """Return what the tolerance is held against: the last change, or the sum of those to come."""
    if not changes:
        return np.inf
    if rule != "distance" or changes[-1] == 0:
        return changes[-1]
    if len(changes) < 3:
        return np.inf
    rate = _rate(changes)
    return changes[-1] * max(rate / (1 - rate), 1)


def iterations_left(rule: str, changes: list[float], tolerance: float) -> float:
    """Return a guess of the iterations that are still needed, for the progress bar."""
    if len(changes) < 3:
        return 12 - len(changes)
    excess = max(remaining(rule, changes) / tolerance, 1)
    return float(np.ceil(np.log(excess) / -np.log(_rate(changes))))


def _rate(changes: list[float]) -> float:
    return float(np.clip(np.sqrt(changes[-1] / max(changes[-3], 1e-30)), 0.1, SLOWEST))
