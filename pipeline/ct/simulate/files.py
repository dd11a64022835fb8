"""This module writes a simulated CT scan as a user would have it, with its true image."""

import math
from pathlib import Path

import numpy as np
from scipy.ndimage import convolve1d

from sinoflow.pipeline.ct.preprocess.ingest import geometry_of, per_view
from sinoflow.pipeline.ct.simulate.closed_form import line_integrals
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.nifti import write_nifti
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.quality.phantom import voxelise
from sinoflow.pipeline.spec.ct import CtSimulation
from sinoflow.pipeline.spec.image import Image
from sinoflow.pipeline.spec.load import SIMULATED, write_tables

NAMES = "scan.toml", "counts.npy", "truth.nii"
CHUNK_PIXELS = 1 << 21
MOST_PIXELS = 1 << 36


def write_simulated_scan(spec: CtSimulation, out: Path, progress: Progress = silent) -> Path:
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
    out.mkdir(parents=True, exist_ok=True)
    dtype = np.uint32 if exposure.noise and exposure.flat < 1e9 else np.float32
    random, step = (
        np.random.default_rng(exposure.seed),
        max(CHUNK_PIXELS // math.prod(geometry.shape[1:]), 2),
    )
    with (out / "counts.npy").open("wb") as file:
        header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": geometry.shape}
        np.lib.format.write_array_header_1_0(file, header)
        for start in range(0, views, step):
            progress(start, views)
            part = geometry.select(slice(start, start + step))
            mean = exposure.flat * np.exp(-line_integrals(part, spec.shapes, exposure.rays, True))
            if share := exposure.crosstalk:
                mean = convolve1d(mean, [share, 1 - 2 * share, share], axis=2, mode="nearest")
            file.write((random.poisson(mean) if exposure.noise else mean).astype(dtype).tobytes())
    write_nifti(out / "truth.nii", voxelise(spec.shapes, grid, "mu_per_mm"), grid, "1/mm")
    tables = spec.model_copy(update={"image": Image.of(grid)}).model_dump(
        mode="json", exclude_defaults=True, exclude={"simulation", "shapes"}
    )
    write_tables(
        tables | {"data": {"counts": "counts.npy", "flat": exposure.flat}},
        out / "scan.toml",
        SIMULATED,
    )
    return out / "scan.toml"
