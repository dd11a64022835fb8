"""This module holds the ramp filter of FBP, and the extrapolation of truncated views."""

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.cores import cores
from sinoflow.pipeline.solve.ramp import Window, ramp_response


def ramp_filtered(
    views: Array, pitch_mm: float, window: Window, cutoff: float, arc_rad: float = 0.0
) -> Array:
    """Return the views convolved with a windowed ramp filter along their last axis, in 1/mm.

    `cutoff` is a share of the Nyquist frequency, and `arc_rad` is a curved detector's angular
    pitch. The kernel is sampled in space (Kak and Slaney 1988, ch. 3), so it leaves no constant
    offset.
    """
    from scipy.fft import irfft, next_fast_len, rfft

    count = views.shape[-1]
    size = next_fast_len(2 * count, True)
    response = ramp_response(size, pitch_mm, window, cutoff, arc_rad)
    spectrum = rfft(np.asarray(views, np.float32), size, workers=cores())
    spectrum *= response.astype(np.float32)
    return np.asarray(irfft(spectrum, size, overwrite_x=True, workers=cores())[..., :count])


def with_falling_edges(
    views: Array, before: int, after: int, lengths: tuple[Array, Array]
) -> Array:
    """Return the views with more channels, in which each end's value falls to zero.

    It falls as the projection of a disc does near its edge, within `lengths` channels. Without
    this, the ramp filter turns the step at a truncated view's end into a bright rim.
    """
    sides = []
    for count, end, length in zip((before, after), (0, -1), lengths, strict=True):
        share = np.arange(1, count + 1, dtype=np.float32) / np.maximum(length, 1e-3)[..., None]
        sides.append(views[..., end, None] * np.sqrt(np.maximum(1 - share, 0)))
    return np.concatenate([sides[0][..., ::-1], views, sides[1]], axis=-1, dtype=np.float32)


def falloff_lengths(views: Array, most: int) -> tuple[Array, Array]:
    """Return how many channels beyond each end of each row the projection falls to zero.

    The square of the line integrals is extrapolated along a straight line, for up to `most`
    channels.
    """
    span = max(min(views.shape[-1] // 12, 16), 1)
    lengths = []
    for rows in views, views[..., ::-1]:
        outer, inner = (np.square(rows[..., n : n + span]).mean(-1) for n in (0, span))
        slope = np.maximum((inner - outer) / span, outer / max(most, 1) + 1e-30)
        lengths.append(np.maximum(outer / slope - span / 2, 0))
    return lengths[0], lengths[1]
