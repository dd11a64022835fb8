"""This module projects a parallel beam back by the Fourier slice theorem, for FBP of wide slices.

A view's spectrum lies on a line through the slice's spectrum, and a non-uniform FFT (Barnett,
Magland and af Klinteberg 2019) sums all those lines onto the voxels. The spectra are weighted by
those of the channel and of the voxel's shadow, so the result is that of the direct back projector.
"""

from typing import Any

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.projector.planes import row_shares
from sinoflow.pipeline.ct.projector.views import suits_parallel_kernel
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.buffers import empty
from sinoflow.pipeline.jit.compiling import bare_kernel
from sinoflow.pipeline.parallel.cores import cores
from sinoflow.pipeline.progress import Progress

# The direct projector's work grows with the voxels of a slice, and this one's with the channels.
LEAST_VOXELS_A_CHANNEL = 900
# In cycles a channel. A spectrum that ended at Nyquist's 0.5 would ring at sharp edges.
HIGHEST_FREQUENCY = 0.75
PAIRS_AT_ONCE = 4  # of slices that wait to be written, as each writing passes over the whole image
# A voxel is off by 0.05% at the grid's very edge, and by a tenth of that further in. On wide grids
# finufft would refuse this tolerance, since float32 then shifts voxels by up to 0.002 of a voxel.
OPTIONS: dict[str, Any] = {"eps": 1e-4, "upsampfac": 1.25, "allow_tol_too_small": 1, "showwarn": 0}


def suits_fourier(geometry: Geometry, grid: Grid) -> bool:
    """Return whether this is the faster way. It does not depend on the slices, nor so on slabs."""
    is_wide = grid.size[0] * grid.size[1] >= LEAST_VOXELS_A_CHANNEL * geometry.channels
    return is_wide and suits_parallel_kernel(geometry, "auto")


def working_bytes(geometry: Geometry, grid: Grid) -> float:
    """Return what the transform holds, besides the views and the image."""
    return (
        80 * geometry.views * geometry.channels
        + (22 + 8 * PAIRS_AT_ONCE) * grid.size[0] * grid.size[1]
    )


def back_projected(geometry: Geometry, grid: Grid, views: Array, progress: Progress) -> Array:
    """Return Aᵀy of (view, row, channel) data, as (y, x, z) columns.

    Only voxels that every view sees are right. Two slices go at a time, as one complex one.
    """
    import finufft
    from scipy.fft import fft, next_fast_len

    period = next_fast_len(geometry.channels + 8)
    most = int(HIGHEST_FREQUENCY * period)
    along_y, along_x, weights = _samples(geometry, grid, np.arange(-most, most + 1) / period)
    weights /= period
    plan = finufft.Plan(1, grid.columns_shape[:2], dtype="c8", nthreads=cores(), **OPTIONS)
    plan.setpts(along_y.reshape(-1), along_x.reshape(-1))
    shares = row_shares(geometry, grid)
    columns, strengths = empty(grid.columns_shape), np.empty_like(weights)
    planes = np.empty((min(PAIRS_AT_ONCE, -(-len(shares) // 2)), *columns.shape[:2]), np.complex64)
    pair = np.empty((geometry.views, period), np.complex64)
    for z in range(0, grid.size[2], 2):
        progress(z, grid.size[2])
        pair.fill(0)
        for part, own in zip((pair.real, pair.imag), shares[z : z + 2], strict=False):
            for row in np.flatnonzero(own):
                part[:, : geometry.channels] += own[row] * views[:, row]
        spectra = fft(pair, overwrite_x=True, workers=cores())
        np.multiply(spectra[:, -most:], weights[:, :most], out=strengths[:, :most])
        np.multiply(spectra[:, : most + 1], weights[:, most:], out=strengths[:, most:])
        held = z // 2 % len(planes)
        plan.execute(strengths.reshape(-1), planes[held])
        if held == len(planes) - 1 or z + 2 >= grid.size[2]:
            _interleave(planes[: held + 1], columns, z - 2 * held)
    return columns


@bare_kernel
def _interleave(planes: Array, columns: Array, first: int) -> None:
    """Write complex (y, x) planes into (y, x, z) columns, as two slices each from `first` on."""
    for y in range(columns.shape[0]):
        for n in range(len(planes)):
            z = first + 2 * n
            for x in range(columns.shape[1]):
                columns[y, x, z] = planes[n, y, x].real
                if z + 1 < columns.shape[2]:
                    columns[y, x, z + 1] = planes[n, y, x].imag


def _samples(geometry: Geometry, grid: Grid, cycles: Array) -> tuple[Array, Array, Array]:
    """Return the radians a voxel along y and x, and the weight, of each (view, frequency).

    The frequencies are in cycles a channel. The transform counts voxels from the middle one.
    """
    x_mm, y_mm, _ = grid.voxel_mm
    middle_x_mm, middle_y_mm = (grid.axis_mm(axis)[grid.size[axis] // 2] for axis in (0, 1))
    shape, radians = (geometry.views, len(cycles)), 2 * np.pi * cycles
    along_y, along_x, weights = (np.empty(shape, kind) for kind in ("f4", "f4", "c8"))
    of_channel = np.sinc(cycles) * x_mm * y_mm / geometry.channel_mm
    for view, turn in enumerate(np.exp(1j * np.radians(geometry.angles_deg)) / geometry.channel_mm):
        along_y[view], along_x[view] = radians * (turn.imag * y_mm), radians * (turn.real * x_mm)
        shadow = max(abs(turn.real) * x_mm, abs(turn.imag) * y_mm)
        channel = turn.real * middle_x_mm + turn.imag * middle_y_mm
        channel -= geometry.across_mm(0) / geometry.channel_mm
        weights[view] = of_channel * np.sinc(cycles * shadow) * np.exp(1j * channel * radians)
    return along_y, along_x, weights
