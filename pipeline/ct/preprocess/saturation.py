"""This module finds the counts that the detector clipped, and estimates what they hide."""

import numpy as np

from sinoflow.pipeline.ct.preprocess.robust import differences
from sinoflow.pipeline.grid import Array

LEAST_SHARE = 0.002  # of the rays
WHITE = 0.75  # noise keeps at least this share of its σ from fourth to sixth differences


def ceiling_of(counts: Array) -> float | None:
    """Return the count at which some (view, row, channel) views clip, or None if they do not.

    A pixel's noisy counts pile up on their largest value only if they were clipped. Counts without
    noise do so in air.
    """
    if counts.shape[2] < 16 or not np.isfinite(counts).any():
        return None
    known = np.nan_to_num(counts, posinf=0)
    tops = known.max(axis=0)
    times = (known == tops).sum(axis=0)
    is_top = (known == tops) & (times >= 3) & (tops > 0.8 * np.percentile(known, 98))
    runs = is_top[:, :, 2:] & is_top[:, :, 1:-1] & is_top[:, :, :-2]
    is_piled = np.pad(runs.any(axis=0), ((0, 0), (1, 1)))
    # A stuck patch is at its top in every view, and lies nowhere in particular.
    is_air = (times[is_piled] < len(counts)).any() or is_piled[:, [1, -2]].mean() > 0.4
    if runs.mean() < LEAST_SHARE or not is_air:
        return None
    # A scanner's own corrections give each pixel a ceiling of its own.
    ceiling = float(np.percentile(tops[is_piled], 1, method="lower"))
    below = np.where(known < ceiling, counts, np.nan)
    axes = [2, 1] if counts.shape[1] >= 8 else [2]
    return ceiling if all(_is_noisy(below, axis) for axis in axes) else None


def _is_noisy(counts: Array, axis: int) -> bool:
    fine, coarse = (abs(differences(counts, order, axis)) for order in (6, 4))
    if not np.isfinite(fine).any():
        return False
    quartiles = np.nanpercentile(fine, 25), np.nanpercentile(coarse, 25)
    return bool(quartiles[0] > max(WHITE * quartiles[1], 5e-5 * np.nanmean(counts), 0))


def unclipped(transmission: Array, is_clipped: Array) -> tuple[Array, Array]:
    """Return (view, row, channel) with its clipped rays estimated, and a mask of the unsure ones.

    A clipped ray is air, or the object's thin rim. The square of a round object's line integral
    falls linearly toward its edge, so it is continued from the nearest sound rays (Hsieh et al.
    2004). What lies clearly beyond that edge is air.
    """
    squares = np.square(np.log(transmission.clip(1e-6, 1)))
    channels = np.arange(transmission.shape[2])
    rim = np.zeros_like(squares)
    is_unsure = np.zeros_like(is_clipped)
    for side in np.s_[..., :], np.s_[..., ::-1]:
        last = np.maximum.accumulate(np.where(is_clipped[side], -1, channels), axis=2)
        edge, inner = (np.take_along_axis(squares[side], (last - n).clip(0), 2) for n in (0, 2))
        slope = np.maximum(inner - edge, 0.02 * edge) / 2
        beyond = np.where(last >= 2, channels - last, np.inf)
        rim[side] = np.fmax(rim[side], edge - np.maximum(slope, 1e-30) * beyond)
        is_unsure[side] |= edge > np.maximum(slope, 1e-30) * (beyond - 1) / 1.5
    estimate = np.maximum(np.exp(-np.sqrt(rim)), transmission)
    return np.where(is_clipped, estimate, transmission), is_clipped & is_unsure


def about_saturation(ceiling: float, share: float, is_flat_clipped: bool) -> str:
    """Return the warning for a detector that saturates in this share of the rays."""
    found = f"data.counts: the detector is saturated at {ceiling:,g} in {share:.1%} of the rays"
    if is_flat_clipped:
        return (
            f"{found}, and so is the flat field. The image is too low, most at its rim. Give the "
            "true flat as data.flat: an air scan at a shorter exposure, scaled up to that of the "
            "views, or its level, as in `--set data.flat=LEVEL`."
        )
    return (
        f"{found}. These are taken as air, and as the object's rim next to it, so thin parts may "
        "be lost. Scan at a lower exposure."
    )
