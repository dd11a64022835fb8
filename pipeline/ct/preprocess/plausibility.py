"""These checks refuse, or warn of, raw data that cannot be what the spec says they are.

A `survey` is the mean transmission of some segments of views, as (segment, row, channel).
"""

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array

LARGEST_LINE_INTEGRAL = 20.0  # line integrals beyond this are not the logarithm of any count
FAR_BEYOND = 1000  # times the other values
CLEARLY_NEGATIVE = -0.05  # a line integral that neither noise nor the source's drift explains
HOLE_CHANNELS = 5  # a narrower gap is interpolated over without harm
MUCH_IN_HOLES = 0.1


def check_sizes(line_integrals: Array) -> None:
    """Refuse (view, row, channel) line integrals that are counts, or that hold a filler value."""
    values = np.where(np.isfinite(line_integrals), line_integrals, 0)
    sizes = np.unique(abs(values[values != 0]))
    upper = sizes[len(sizes) // 2 :]
    if (is_gap := upper[1:] / FAR_BEYOND > upper[:-1]).any() and upper[-1] > LARGEST_LINE_INTEGRAL:
        raise InputError(
            f"data.line_integrals hold values of size {upper[-1]:.6g}, which no ray can have "
            f"beside others of up to {upper[is_gap.argmax()]:.3g}. Write NaN where nothing was "
            "measured."
        )
    profile = values.mean(axis=(0, 1), dtype=float)
    edge = max(len(profile) // 16, 1)
    sides = min(profile[:edge].mean(), profile[-edge:].mean())
    if sides <= max(LARGEST_LINE_INTEGRAL, 0.9 * profile.max()):
        return
    # A small object hardly dims the mean, and shows only in single rays.
    least, most = np.percentile(values, [0.5, 99])
    if sides > 1.1 * profile.min() or sides > max(profile.mean(), 1.1 * least, 0.9 * most):
        raise InputError(
            f"data.line_integrals are about {sides:.3g} beside the object and less behind it, so "
            "they look like counts. Give them as data.counts, with a flat."
        )


def check_sign(survey: Array, are_line_integrals: bool) -> None:
    """Refuse an object that adds to the beam, which would give an empty or a negative image."""
    line_integrals = -np.log(survey.clip(1e-6))
    is_mostly_negative = -line_integrals.sum(where=line_integrals < 0) > 3 * line_integrals.sum(
        where=line_integrals > 0
    )
    if not (is_mostly_negative and np.percentile(line_integrals, 1) < CLEARLY_NEGATIVE):
        return
    if are_line_integrals:
        raise InputError(
            "data.line_integrals are mostly negative, which no object can make them. They must "
            "be ln(flat / counts). If they are ln(counts / flat), change their sign."
        )
    raise InputError(
        "data.counts are mostly above data.flat, which no object can make them. Give the air scan "
        "at the views' exposure as data.flat, and check that the two are not swapped. If the "
        "counts are line integrals, give them as data.line_integrals."
    )


def about_kind(survey: Array, are_line_integrals: bool) -> tuple[str, ...]:
    """Warn if counts were given as line integrals, or the reverse.

    Counts are brightest beside the object, where line integrals are near zero.
    """
    profile = survey.mean(axis=(0, 1))
    edge = max(len(profile) // 16, 1)
    sides, middle = max(profile[:edge].mean(), profile[-edge:].mean()), np.percentile(profile, 80)
    if not are_line_integrals and abs(sides) < 0.3 * middle:
        return (
            "data.counts are darkest beside the object, so they look like line integrals (after "
            "the logarithm). If they are, give them as data.line_integrals.",
        )
    if are_line_integrals and sides < 0.9 and sides < middle * 0.9:
        return (
            "data.line_integrals are largest beside the object, so they look like counts. If they "
            "are, give them as data.counts, with a flat.",
        )
    return ()


def holes_in(missing: Array) -> Array:
    """Return those of the missing rays that lie in wide gaps. The last axis is the channels'."""
    if not missing.any():
        return missing
    cores = ndimage.minimum_filter1d(missing, HOLE_CHANNELS)
    return np.asarray(ndimage.maximum_filter1d(cores, HOLE_CHANNELS))


def about_holes(share: float) -> tuple[str, ...]:
    """Warn if this share of the rays, which lies in wide gaps, is too large to fill in."""
    if share <= MUCH_IN_HOLES:
        return ()
    return (
        f"data: {share:.0%} of the rays are masked, no numbers or on bad pixels, and lie side by "
        "side. The image may be shaded or streaked, most of all by FBP. Name views that were not "
        "measured in data.skip_views.",
    )
