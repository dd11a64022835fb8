"""The test for prompts and delayeds whose flags are the wrong way round."""

import math

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array

SIGMAS = 5


def are_swapped(prompts: dict[str, Array], delayeds: dict[str, Array], name: object) -> bool:
    """Return whether the sinograms of the delayeds are those of the prompts.

    The prompts hold as many randoms as there are delayeds, and the trues besides. So they are
    more, and they crowd on the lines through the object. Delayeds that are more but do not crowd
    cannot be used, and raise an InputError. `name` names their file.
    """
    early, late = (
        np.concatenate([counts.sum(axis=2, dtype=float).ravel() for counts in by_type.values()])
        for by_type in (prompts, delayeds)
    )
    if late.sum() - early.sum() <= SIGMAS * math.sqrt(late.sum() + early.sum()):
        return False
    if early.sum() > 1 and _crowding(late) <= _crowding(early):
        raise InputError(
            f"{name} has {late.sum():,.0f} delayeds and only {early.sum():,.0f} prompts, and they "
            "do not look swapped. Check the delayed flags, and that the delayed window is as wide "
            "as the prompts'."
        )
    return True


def _crowding(counts: Array) -> float:
    """Return the chance that two different events lie in the same bin."""
    return float(counts @ (counts - 1) / (counts.sum() * (counts.sum() - 1)))
