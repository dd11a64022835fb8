"""Filtered back-projection of the corrected prompts, after Fourier rebinning."""

import math

import numpy as np
from scipy import fft

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.simd import bare_kernel
from sinoflow.pipeline.parallel.cores import spread_range
from sinoflow.pipeline.pet.analytic.rebinning import rebin
from sinoflow.pipeline.pet.analytic.sampling import Sampling, interpolation, is_enclosed
from sinoflow.pipeline.pet.analytic.segments import LEAST_SEEN, chords_of, pool
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.solve.ramp import ramp_response
from sinoflow.pipeline.spec.pet import PetRecon

FINER = 4  # filtered samples for each radial bin, so that interpolating them blurs nothing


def filtered_back_projection(
    data_models: dict[str, DataModel], grid: Grid, recon: PetRecon, progress: Progress = silent
) -> tuple[Array, list[str]]:
    """Return the (z, y, x) image on a grid in the data models' unit, and warnings about it.

    The image is linear in the prompts, and holds the mean over each voxel.
    """
    data_models, doubts = _crossing_all(data_models)
    models, named = list(data_models.values()), " + ".join(data_models)
    chords = [chords_of(own) for own in models]
    radius_mm = max(float(abs(own.offset_mm).max()) for own in chords)
    sampling = Sampling.of([own.lines for own in models], radius_mm)
    pooled = pool(models, chords, sampling, progress)
    matrix, warnings = interpolation(sampling, pooled.angle_rad, pooled.offset_mm, named)
    progress(0, 0, "rebinning")
    sinograms, measured = rebin(pooled.segments(), matrix, sampling), pooled.measured()
    del pooled
    axial, said = _onto_slices(sampling, measured, grid, named)
    progress(0, 0, "back-projecting")
    centre_mm = models[0].scanner.detectors[0].centre_mm
    image = _back_projected(sinograms, axial, sampling, grid, centre_mm, recon)
    return image, doubts + warnings + said


def _crossing_all(data_models: dict[str, DataModel]) -> tuple[dict[str, DataModel], list[str]]:
    """Return the types whose lines cross the whole field, if there are any, and a warning."""
    short = [
        kind
        for kind, own in data_models.items()
        if is_enclosed(own.lines.a, own.scanner) or is_enclosed(own.lines.b, own.scanner)
    ]
    if not short:
        return data_models, []
    cause = f"The lines of {', '.join(short)} end inside the field"
    if whole := {kind: own for kind, own in data_models.items() if kind not in short}:
        return whole, [
            f"{cause}, so FBP leaves them out. Set recon.types = {list(whole)}, or use method "
            "'auto', which takes them all."
        ]
    return data_models, [
        f"{cause}, so FBP is right only if no activity lies behind their crystals. If some does, "
        "use method 'auto'."
    ]


def _onto_slices(
    sampling: Sampling, measured: Array, grid: Grid, named: str
) -> tuple[Array, list[str]]:
    """Return the (grid's slice, sinogram's slice) weights, and warnings of slices that lack lines.

    `measured` is the share of the samples that each of the sinograms' slices has.
    """
    is_seen = measured >= LEAST_SEEN * measured.max()
    seen_mm = sampling.z_mm[is_seen]
    low_mm, high_mm = seen_mm[0] - sampling.slice_mm, seen_mm[-1] + sampling.slice_mm
    parts = math.ceil(grid.voxel_mm[2] / sampling.slice_mm - 1e-6)
    z_mm = grid.axis_mm(2)[:, None] + ((np.arange(parts) + 0.5) / parts - 0.5) * grid.voxel_mm[2]
    inside = (z_mm > low_mm - 1e-6) & (z_mm < high_mm + 1e-6)
    if not inside.any():
        raise InputError(
            f"recon.method: 'fbp' has lines of {named} in all directions only from z = "
            f"{low_mm:.4g} to {high_mm:.4g} mm, and [image] lies elsewhere. Use method 'auto'."
        )
    axial = np.zeros((grid.size[2], sampling.slices), np.float32)
    for index, row in zip(np.flatnonzero(is_seen), np.eye(len(seen_mm)), strict=True):
        axial[:, index] = (np.interp(z_mm, seen_mm, row) * inside).mean(axis=1)
    warnings = []
    if not (is_seen[0] and is_seen[-1]) and not inside.all():
        warnings.append(
            f"FBP has lines of {named} in all directions only from z = {low_mm:.4g} to "
            f"{high_mm:.4g} mm, so its image is 0 beyond. Method 'auto' can use the other lines."
        )
    if (gap_mm := np.diff(seen_mm).max(initial=0)) > 2.01 * sampling.slice_mm:
        warnings.append(
            f"FBP finds too few lines of {named} over {gap_mm:.3g} mm along z, and interpolates "
            "those slices. Raise data.max_ring_difference if it is set, or use method 'auto'."
        )
    return axial, warnings


def _back_projected(
    sinograms: Array,
    axial: Array,
    sampling: Sampling,
    grid: Grid,
    centre_mm: Array,
    recon: PetRecon,
) -> Array:
    """Return the image of (slice, view, bin) sinograms, whose slices `axial` turns into its own."""
    length = 2 * fft.next_fast_len(sampling.bins, real=True)
    response = ramp_response(length, sampling.step_mm, recon.filter, recon.cutoff)
    response[-1] /= 2  # finer sampling gives Nyquist's frequency a twin
    cycles_per_mm, fine_mm = fft.rfftfreq(length, sampling.step_mm), sampling.step_mm / FINER
    x, y = ((grid.axis_mm(axis) - centre_mm[axis]) / fine_mm for axis in (0, 1))
    image, middle = np.zeros((len(y), len(x), grid.size[2]), np.float32), sampling.bins // 2 * FINER
    for view, angle_rad in enumerate(sampling.angles_rad):
        sin, cos = math.sin(angle_rad), math.cos(angle_rad)
        pixel = np.sinc(np.outer([sin * grid.voxel_mm[0], cos * grid.voxel_mm[1]], cycles_per_mm))
        spectra = fft.rfft(axial @ sinograms[:, view], length) * response * pixel.prod(axis=0)
        rows = fft.irfft(spectra, FINER * length)[:, : 2 * middle + 1] * FINER
        rows = np.ascontiguousarray(rows.T * np.pi / sampling.views, np.float32)
        spread_range(_smear, len(y), rows, middle + y * cos, -x * sin, image)
    return np.ascontiguousarray(image.transpose(2, 0, 1))


@bare_kernel
def _smear(start: int, stop: int, rows: Array, by_y: Array, by_x: Array, image: Array) -> None:
    """Add one view's (sample, z) rows to a (y, x, z) image. A pixel lies at by_y + by_x in them."""
    for y in range(start, stop):
        for x in range(len(by_x)):
            at = by_y[y] + by_x[x]
            if 0 <= at < len(rows) - 1:
                low = int(at)
                upper = np.float32(at - low)
                for z in range(rows.shape[1]):
                    image[y, x, z] += rows[low, z] + upper * (rows[low + 1, z] - rows[low, z])
