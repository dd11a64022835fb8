"""Finds the finest detail that stands out of the noise, from the spectra of a few FBP slices.

Where noise drowns all but broad features, the image is best smoothed over a wider reach. How wide
depends on the object as well as on the dose: a foam keeps its fine detail where a body has none.
"""

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.solve.problem import Problem

SLICES = 3
RINGS, RING_RATIO = 24, 2 ** (1 / 6)  # of frequency, from the probe's down to a sixteenth of it
CLEAR = 6.7  # times 1 / curvature. FBP's noise alone has about 0.5 of that.


def drowned_stretch(problem: Problem) -> float:
    """Return how many times longer than the probe's waves the shortest clear ones are, from 1 up.

    The noise's power grows with the frequency, as the misfit's curvature falls.
    """
    assert problem.pilot
    space, probe = problem.space, problem.probe
    first, stop = problem.judged_slices or (0, space.grid.size[2])
    heights = {first + (stop - first) * (n + 1) // (SLICES + 1) for n in range(SLICES)}
    planes = space.slices_at(problem.pilot, sorted(heights)).fetch()
    area = sum(np.count_nonzero(plane > problem.body.threshold) for plane in planes)
    x_cycles, y_cycles, _ = np.multiply(space.grid.voxel_mm, probe.cycles_per_mm).tolist()
    power = sum(_power_in_rings(plane, y_cycles, x_cycles) for plane in planes) / max(area, 1)
    stretches = RING_RATIO ** np.arange(RINGS)
    clearness = power * stretches * probe.curvature / probe.voxel_share[2]
    if not clearness.max() > CLEAR:  # nothing is there, or the grid is too small to tell
        return 1.0
    rising = np.maximum.accumulate(clearness.clip(1e-30))
    return float(np.interp(np.log(CLEAR), np.log(rising), stretches))


def _power_in_rings(plane: Array, y_cycles: float, x_cycles: float) -> Array:
    """Return the mean |spectrum|² in each ring. The probe has these cycles a voxel."""
    from scipy.fft import fftfreq, rfft2, rfftfreq

    y, x = fftfreq(plane.shape[0]) / y_cycles, rfftfreq(plane.shape[1]) / x_cycles
    shares = np.hypot(y[:, None], x, dtype=np.float32).clip(1e-9)
    rings = np.round(-np.log(shares) / np.log(RING_RATIO))
    used = (rings >= 0) & (rings < RINGS)
    numbers, power = rings[used].astype(int), np.square(abs(rfft2(plane)[used]), dtype=float)
    return np.asarray(
        np.bincount(numbers, power, RINGS) / np.bincount(numbers, None, RINGS).clip(1)
    )
