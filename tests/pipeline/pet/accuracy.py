"""Measures of the corrections, shared by the tests and the water benchmark."""

import numpy as np


def unevenness(values, region, bands):
    """Return the worst departure of a band's mean from the whole region's, as a share."""
    means = [values[region & (bands == band)].mean() for band in np.unique(bands[region])]
    return abs(np.array(means) / values[region].mean() - 1).max()


def efficiency_errors(found, true, fan_sums, ring_crystals):
    """Yield the live crystals' rms error and its counting limit, for the ring and the insert."""
    for array in np.split(np.arange(len(true)), [ring_crystals]):
        alive = array[true[array] > 0]
        ratio, (prompts, delayeds) = found[alive] / true[alive], fan_sums[:, alive]
        yield ratio.std() / ratio.mean(), np.sqrt(np.mean(prompts / (prompts - delayeds) ** 2))
