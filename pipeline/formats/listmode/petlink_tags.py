"""The gating tags of Siemens' PETLINK words, whose top five bits are 11100.

Bits 24 to 26 give the form. In form 0, bit 7 marks an R wave, and bit 6 says that bits 0 to 5 are
the breathing. In form 1, bit 15 marks an R wave, and bits 12 to 14 say what bits 0 to 11 hold.
"""

import numpy as np

from sinoflow.pipeline.formats.signals import Signal
from sinoflow.pipeline.grid import Array

_BREATH_TRIGGER, _R_WAVE, _BREATH_CURVE = 1, 2, 5
_GATE_ON = 0


def is_gating(words: Array) -> Array:
    """Return a mask of the words that are gating tags."""
    return np.asarray(words >> 27 == 0b11100)


def signals_of(tags: Array, time_s: Array, name: str) -> dict[str, Signal]:
    """Return the signals in a file's gating tags. A curve of the breathing wins over triggers."""
    is_old, is_new = (tags >> 24 & 7 == form for form in (0, 1))
    content, data = np.where(is_new, tags >> 12 & 7, 0), np.where(is_old, tags & 63, tags & 4095)
    beats = is_old & (tags >> 7 & 1 == 1) | is_new & (tags >> 15 & 1 == 1)
    if not beats.any() and (leads := data[content == _R_WAVE]).size:
        beats = (content == _R_WAVE) & (data == leads.min())  # each lead marks the same beats
    samples = is_old & (tags >> 6 & 1 == 1) | (content == _BREATH_CURVE)
    breaths = (content == _BREATH_TRIGGER) & (data == _GATE_ON)
    found, origin = {}, f"the respiratory tags in {name}"
    if samples.any() and np.ptp(data[samples]):
        found["respiratory"] = Signal("amplitude", time_s[samples], data[samples] * 1.0, origin)
    elif breaths.any():
        found["respiratory"] = Signal("triggers", time_s[breaths], np.zeros(0), origin)
    if beats.any():
        origin = f"the cardiac tags in {name}"
        found["cardiac"] = Signal("triggers", time_s[beats], np.zeros(0), origin)
    return found
