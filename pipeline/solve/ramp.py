"""The windowed ramp filter of filtered back-projection."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from sinoflow.pipeline.grid import Array

Window = Literal["ramp", "shepp-logan", "cosine", "hamming", "hann"]
_WINDOWS: dict[str, Callable[[Array], Array]] = {  # of the frequency, as a share of the cutoff
    "ramp": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}


def ramp_response(
    size: int, pitch_mm: float, window: Window, cutoff: float, arc_rad: float = 0.0
) -> Array:
    """Return the filter in 1/mm, at the frequencies of a real transform of `size` samples.

    `cutoff` is a share of the Nyquist frequency, and `arc_rad` is a curved detector's angular
    pitch. The kernel is sampled in space (Kak and Slaney 1988, ch. 3), so it leaves no constant
    offset.
    """
    from scipy.fft import rfft, rfftfreq

    apart = np.minimum(np.arange(size), size - np.arange(size))
    taps = -(apart % 2) / (np.pi * np.maximum(apart, 1)) ** 2
    taps[0] = 1 / 4
    taps /= np.sinc(np.minimum(apart * arc_rad / np.pi, 0.9)) ** 2
    return np.asarray(rfft(taps).real / pitch_mm * window_at(rfftfreq(size) * 2, window, cutoff))


def window_at(frequencies: Array, window: Window, cutoff: float) -> Array:
    """Return a window's values. The frequencies and `cutoff` are shares of Nyquist's."""
    share = frequencies / cutoff
    return np.asarray(_WINDOWS[window](share) * (share <= 1))
