"""Fourier rebinning of oblique sinograms into direct ones (FORE; Defrise and others 1997).

In a sinogram's transform over a whole turn, the radial frequency ω and the harmonic k come mostly
from the activity at the distance k / ω along the line. For a line of slope δ through z, that lies
in the slice z + δ k / ω. The relation fails at the lowest frequencies, which are therefore taken
from the direct sinograms alone.
"""

from collections.abc import Iterable

import numpy as np
from scipy import fft
from scipy.sparse import csr_array

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import bare_kernel
from sinoflow.pipeline.pet.analytic.sampling import Sampling
from sinoflow.pipeline.pet.analytic.segments import Segment

LOWEST_CYCLES = 2  # across the field


def rebin(segments: Iterable[Segment], interpolation: csr_array, sampling: Sampling) -> Array:
    """Return the direct sinograms as (slice, view, bin). The first segment must be the direct one.

    `interpolation` takes a segment's samples to the regular views and bins.
    """
    views, bins = sampling.views, sampling.bins
    length = fft.next_fast_len(3 * bins // 2, real=True)
    omega = 2 * np.pi * fft.rfftfreq(length, sampling.step_mm)
    along_mm = fft.fftfreq(2 * views, 1 / (2 * views))[:, None] / np.maximum(omega, 1e-9)
    holds = (abs(along_mm) <= sampling.radius_mm) & (
        omega * sampling.radius_mm > np.pi * LOWEST_CYCLES
    )
    sums = np.zeros((sampling.slices, *holds.shape), np.complex64)
    weights = np.zeros(sums.shape, np.float32)
    for slope, rising, falling, own in segments:
        shifts = slope * along_mm / sampling.slice_mm
        used = holds if slope else np.ones_like(holds)
        for z in np.flatnonzero(own).tolist():
            first, second = (
                (interpolation @ side[z]).reshape(views, bins) for side in (rising, falling)
            )
            spectrum = fft.rfft2(np.concatenate([first, second[:, ::-1]]), (2 * views, length))
            _deposit(spectrum, z, shifts, used, own[z], sums, weights)
    direct = np.empty((sampling.slices, views, bins), np.float32)
    for z in range(sampling.slices):
        turn = fft.irfft2(sums[z] / weights[z], (2 * views, length))[:, :bins]
        direct[z] = (turn[:views] + turn[views:, ::-1]) / 2
    return direct


@bare_kernel
def _deposit(
    spectrum: Array, z: int, shifts: Array, used: Array, weight: float, sums: Array, weights: Array
) -> None:
    """Share each used (k, ω) between the two slices around z + shift, of those that exist."""
    for k in range(spectrum.shape[0]):
        for n in range(spectrum.shape[1]):
            if used[k, n]:
                at = z + shifts[k, n]
                low = int(np.floor(at))
                for index, share in (low, low + 1 - at), (low + 1, at - low):
                    if 0 <= index < len(sums):
                        sums[index, k, n] += weight * share * spectrum[k, n]
                        weights[index, k, n] += weight * share
