"""This module combines the frames of a flat or a dark field, and trusts no single one of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.ct.preprocess.robust import MAD_TO_SIGMA, robust_sigma
from sinoflow.pipeline.grid import Array

REFERENCE_FRAMES = 9
SIGMAS = 6
OTHER_LEVEL = 0.25  # of the usual level: a frame this far from it had another beam or exposure
MUCH_REJECTED = 0.05  # of a frame's pixels: it shows something that the others do not


@dataclass(frozen=True)
class Combined:
    """The mean of some frames, as (row, channel), and what was left out of it."""

    frame: Array
    left_out: tuple[int, ...] = ()  # whole frames, by their number
    zingers: int = 0  # single values


def combined(read: Callable[[int], Array], count: int, is_dark: bool) -> Combined:
    """Return the mean of the frames read(0) to read(count − 1), without the values that stand out.

    Each frame is compared with the median of a few. So a stack without outliers gives its plain
    mean, and only those few frames are in memory at once.
    """
    if count == 1:
        return Combined(read(0).astype(np.float32))
    levels, noises = np.array([_level_and_noise(read(n)) for n in range(count)]).T
    usable = _at_usual_level(levels, float(np.median(noises)), is_dark)
    left_out = set(range(count)) - set(usable.tolist())
    if len(usable) == 1:
        return Combined(read(int(usable[0])).astype(np.float32), tuple(sorted(left_out)))
    # The source drifts from one flat to the next, which is no outlier.
    scales = np.ones(count) if is_dark or levels[usable].min() <= 0 else levels
    picks = usable[np.unique(np.linspace(0, len(usable) - 1, REFERENCE_FRAMES).astype(int))]
    reference, reach = _reference(np.array([read(n) / scales[n] for n in picks], np.float32))
    sums, counts, zingers = np.zeros(reference.shape), np.zeros(reference.shape), 0
    for n in usable.tolist():
        frame = read(n)
        outlying = abs(frame / scales[n] - reference) > reach
        if len(usable) > 2 and outlying.mean() > MUCH_REJECTED:
            left_out.add(n)
            continue
        kept = np.isfinite(frame) & ~outlying
        sums += np.where(kept, frame, 0)
        counts += kept * scales[n]
        zingers += int(outlying.sum())
    level = np.mean([scales[n] for n in usable.tolist() if n not in left_out] or scales[usable])
    mean = np.divide(sums, counts, out=reference.astype(float), where=counts > 0) * level
    return Combined(mean.astype(np.float32), tuple(sorted(left_out)), zingers)


def about_frames(name: str, left_out: tuple[int, ...], count: int) -> str:
    """Name the frames of `data.flat` or `data.dark` that were left out."""
    numbers = ", ".join(map(str, left_out[:12])) + " ..." * (len(left_out) > 12)
    cause = "the beam was on" if name == "dark" else "the beam was off, or something was in it"
    return (
        f"data.{name}: left out frame{'s' * (len(left_out) > 1)} {numbers} of {count}, counted "
        f"from 0, for being unlike the others. Perhaps {cause}."
    )


def _level_and_noise(frame: Array) -> tuple[float, float]:
    """Return the mean of a frame's pixels but the brightest few, and their scatter."""
    values = frame.ravel()[:: max(frame.size // 65_537, 1)].astype(float)
    values = values[np.isfinite(values)]
    if not values.size:
        return np.nan, 0.0
    level = np.minimum(values, np.percentile(values, 95)).mean()
    return float(level), robust_sigma(np.diff(values))


def _at_usual_level(levels: Array, noise: float, is_dark: bool) -> Array:
    """Return the numbers of the frames whose level is like that of most.

    Between two equal camps, a dark takes the darker and a flat the brighter.
    """
    known = levels[np.isfinite(levels)]
    if not known.size:
        return np.arange(len(levels))
    usual = np.percentile(known, 50, method="lower" if is_dark else "higher")
    scatter = MAD_TO_SIGMA * np.percentile(abs(known - usual), 50, method="lower")
    reach = max(SIGMAS * scatter, OTHER_LEVEL * abs(usual), max(2 * noise, 1e-30) * is_dark)
    return np.flatnonzero(abs(levels - usual) <= reach)


def _reference(frames: Array) -> tuple[Array, Array]:
    """Return each pixel's median over some frames, and how far from it a sound value may lie."""
    ordered, known = np.sort(frames, axis=0), np.isfinite(frames).sum(axis=0)
    median = np.take_along_axis(ordered, (np.maximum(known - 1, 0) // 2)[None], 0)[0]
    apart = np.sort(np.nan_to_num(abs(frames - median)), axis=0)
    # Noise grows as the root of the signal. A pixel's own scatter counts where that is greater.
    root = np.sqrt(np.maximum(abs(np.nan_to_num(median)), 0.05 * abs(np.nan_to_num(median)).mean()))
    steps = np.nan_to_num(np.diff(frames[:3], axis=0)) / np.maximum(root, 1e-30)
    pooled = np.percentile(abs(steps), 90) / 1.645 / np.sqrt(2) * root
    own = apart[(2 * len(frames) - 1) // 3] if len(frames) > 2 else 0
    # Whole counts without noise still differ by a step now and then.
    step = 1.5 if (np.nan_to_num(frames) % 1 == 0).all() else 1e-3 * abs(median)
    return median, np.maximum(1.5 * SIGMAS * pooled, SIGMAS * own) + step
