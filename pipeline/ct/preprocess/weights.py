"""The user's weights of the rays. A ray of weight 0 is read as NaN, so nothing ever sees it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.frames import Stack, stack_of
from sinoflow.pipeline.grid import Array

CHUNK_PIXELS = 1 << 21
USUAL_MEANS = 0.1, 10  # of the weights above 0
FLOAT32 = np.dtype(np.float32)


def like_views(weights: Stack, views: Stack) -> Stack:
    """Return float32 weights in the views' frames: one frame for all, or one for each view.

    An axis of length 1 stands for all. Bad values are refused as they are read.
    """
    count, *frame = views.shape
    if frame[0] == 1 and weights.shape[:2] == (1, count):  # a sinogram, saved as a matrix
        weights = stack_of(weights.name, weights.read(0, 1)[0], rows_are_frames=True)
    if any(own not in (1, side) for own, side in zip(weights.shape, views.shape, strict=True)):
        raise InputError(
            f"data.weights: {weights.name} has the shape {weights.shape}, but the views have "
            f"{views.shape}. Give that shape, or a length of 1 along any of its axes, as in "
            f"({count}, 1, 1) for one weight a view."
        )

    def load(start: int, stop: int) -> Array:
        with np.errstate(over="ignore"):
            values = weights.read(start, stop).astype(np.float32)
        if (is_bad := ~((values >= 0) & (values < np.inf))).any():
            raise InputError(
                f"data.weights: {weights.name} holds {values[is_bad][0]:g}. Give numbers from 0 "
                "up, with 0 for a ray to leave out."
            )
        return np.broadcast_to(values, (len(values), *frame))

    return replace(weights, shape=(weights.shape[0], *views.shape[1:]), dtype=FLOAT32, load=load)


def without_left_out(views: Stack, fields: dict[str, Stack]) -> tuple[Stack, dict[str, Stack]]:
    """Return the views and the fields, blanked wherever the field "weights" is 0.

    A frame that serves many views is blanked in the pixels that none of them uses.
    """
    weights = fields["weights"]

    @cache
    def is_ever_used() -> Array:
        used = np.zeros(weights.shape[1:], bool)
        for chunk in _chunks(weights):
            used |= chunk.any(axis=0)
        return used

    def is_used(start: int, stop: int) -> Array:
        return weights.read(start, stop) > 0 if weights.shape[0] > 1 else is_ever_used()

    blanked = {"weights": weights}
    for name, stack in fields.items():
        is_own = name != "dark" and stack.shape[0] == views.shape[0]
        used = is_used if is_own else lambda *_: is_ever_used()
        blanked.setdefault(name, _blanked(stack, used, 0 if name == "scatter" else np.nan))
    return _blanked(views, is_used, np.nan), blanked


def _blanked(stack: Stack, is_used: Callable[[int, int], Array], filler: float) -> Stack:
    def load(start: int, stop: int) -> Array:
        return np.where(is_used(start, stop), stack.read(start, stop), np.float32(filler))

    return replace(stack, dtype=FLOAT32, load=load)


def _chunks(stack: Stack) -> Iterator[Array]:
    step = max(CHUNK_PIXELS // (stack.shape[1] * stack.shape[2]), 1)
    return (stack.read(start, start + step) for start in range(0, stack.shape[0], step))


def harmonic_means(arranged: Callable[[Array], Array], weights: Array) -> Array:
    """Return frames of weights, arranged and binned as the views are.

    A bin's variance is the mean of its pixels', so it is left out if any of them is.
    """
    with np.errstate(divide="ignore", over="ignore"):
        return np.asarray(1 / arranged(1 / weights), np.float32)


def findings_of(weights: Stack) -> tuple[dict[str, float], list[str]]:
    """Read the arranged weights once. Return the findings and the warnings, or refuse them."""
    used, total, least, most = 0, 0.0, np.inf, 0.0
    for chunk in _chunks(weights):
        used, total = used + int(np.count_nonzero(chunk)), total + float(chunk.sum(dtype=float))
        least, most = min(least, chunk.min(where=chunk > 0, initial=np.inf)), max(most, chunk.max())
    if not used:
        raise InputError(
            f"data.weights: {weights.name} leaves out every ray. Give 1 for the rays to use. A bin "
            "of data.bin is left out if any of its pixels is."
        )
    findings = {
        "unweighted_rays": float(1 - used / np.prod(weights.shape)),
        "mean_weight": float(total / used),
        "weight_range": float(most) / float(least),
    }
    is_usual = USUAL_MEANS[0] <= total / used <= USUAL_MEANS[1]
    return findings, [
        f"data.weights: those above 0 have a mean of {total / used:.3g}, so the data count as if "
        "they had that many times their dose, and the prior is set for that. Give 1 for a usual "
        "ray."
    ] * (not is_usual)
