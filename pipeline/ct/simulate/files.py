"""This module writes a simulated CT scan as a user would have it, with its true image."""

import math
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.ndimage import convolve1d

from sinoflow.pipeline.ct.preprocess.ingest import geometry_of, per_view
from sinoflow.pipeline.ct.simulate.closed_form import line_integrals
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.nifti import write_nifti
from sinoflow.pipeline.formats.volume import Box, Volume
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.cores import cores, using_cores
from sinoflow.pipeline.parallel.memory import Cap
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.quality.phantom import voxelise
from sinoflow.pipeline.spec.ct import CtSimulation
from sinoflow.pipeline.spec.image import Image
from sinoflow.pipeline.spec.load import SIMULATED, write_tables
from sinoflow.pipeline.spec.shapes import Shapes

NAMES = "scan.toml", "counts.npy", "truth.nii"
CHUNK_PIXELS = 1 << 21
MOST_PIXELS = 1 << 36


def write_simulated_scan(
    spec: CtSimulation, out: Path, progress: Progress = silent, cap: Cap | None = None
) -> Path:
    """Write counts.npy, truth.nii and scan.toml into `out`, and return the last one's path.

    The counts are (view, row, channel), and the true image is in 1/mm.
    """
    exposure, table = spec.simulation, spec.geometry
    if table.channel_offset == "auto" or table.detector_tilt_deg:
        raise InputError("geometry: a simulation takes a number as channel_offset, and no tilt.")
    if exposure.views is None and table.angles_deg is None:
        raise InputError(
            "simulation.views: this key is missing. Add it, or list geometry.angles_deg."
        )
    views = exposure.views or len(per_view(table.angles_deg, "angles_deg"))
    if views * exposure.rows * exposure.channels > MOST_PIXELS or views > 1e7:
        raise InputError(f"simulation: the limit is {MOST_PIXELS:,} pixels in all. Ask for fewer.")
    geometry = geometry_of(table, views, exposure.rows, exposure.channels, "[simulation]")
    grid = spec.image.grid(geometry.field_grid())
    cap, pixels = cap or Cap.of(), exposure.rows * exposure.channels
    core_bytes, slice_bytes = 32 * pixels * exposure.rays**2, 4 * grid.size[0] * grid.size[1]
    chunk_bytes = 32 * min(max(CHUNK_PIXELS, 2 * pixels), views * pixels)
    cap.check(
        max(chunk_bytes + core_bytes, 8 * slice_bytes), "The simulation", "Or ask for fewer pixels."
    )
    most_cores = min(cores(), (cap.spare_bytes - chunk_bytes) // core_bytes)
    out.mkdir(parents=True, exist_ok=True)
    dtype = np.uint32 if exposure.noise and exposure.flat < 1e9 else np.float32
    random, step = (
        np.random.default_rng(exposure.seed),
        max(CHUNK_PIXELS // math.prod(geometry.shape[1:]), 2),
    )
    with (out / "counts.npy").open("wb") as file, using_cores(most_cores):
        header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": geometry.shape}
        np.lib.format.write_array_header_1_0(file, header)
        for start in range(0, views, step):
            progress(start, views)
            part = geometry.select(slice(start, start + step))
            mean = exposure.flat * np.exp(-line_integrals(part, spec.shapes, exposure.rays, True))
            if share := exposure.crosstalk:
                mean = convolve1d(mean, [share, 1 - 2 * share, share], axis=2, mode="nearest")
            file.write((random.poisson(mean) if exposure.noise else mean).astype(dtype).tobytes())
    truth = _truth(spec.shapes, grid, max(cap.spare_bytes // (3 * slice_bytes), 1))
    write_nifti(out / "truth.nii", truth, grid, "1/mm")
    tables = spec.model_copy(update={"image": Image.of(grid)}).model_dump(
        mode="json", exclude_defaults=True, exclude={"simulation", "shapes"}
    )
    write_tables(
        tables | {"data": {"counts": "counts.npy", "flat": exposure.flat}},
        out / "scan.toml",
        SIMULATED,
    )
    return out / "scan.toml"


def _truth(shapes: Shapes, grid: Grid, depth: int) -> Volume:
    """Return the true image. It is made so many slices at a time, as all slices share much work."""

    @lru_cache(1)
    def slab(number: int) -> Array:
        part = grid.part(2, number * depth, min((number + 1) * depth, grid.size[2]))
        return voxelise(shapes, part, "mu_per_mm")

    def read(box: Box) -> Array:
        slices = range(box[0].start, box[0].stop)
        return np.array([slab(z // depth)[z % depth, box[1], box[2]].copy() for z in slices])

    return Volume(grid.shape, read)
