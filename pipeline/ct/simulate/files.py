"""This module writes a simulated CT scan as a user would have it, with its true image."""

import math
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.ndimage import convolve1d

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.preprocess.stated_geometry import check_sources, geometry_of, listed_views
from sinoflow.pipeline.ct.simulate.closed_form import line_integrals
from sinoflow.pipeline.ct.simulate.polychromatic import Exposed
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

CHUNK_PIXELS = 1 << 21
MOST_PIXELS = 1 << 36


def names_of(spec: CtSimulation) -> list[str]:
    """Return the files that a simulation writes."""
    return ["scan.toml", "counts.npy", "truth.nii", *["flat.npy"] * bool(spec.spectrum)]


def write_simulated_scan(
    spec: CtSimulation, out: Path, progress: Progress = silent, cap: Cap | None = None
) -> Path:
    """Write counts.npy, truth.nii and scan.toml into `out`, and return the last one's path.

    The counts are (view, row, channel), and the true image is in 1/mm. With a spectrum, that
    is at its `energy_kev`, and the flat is a file too.
    """
    exposure, table = spec.simulation, spec.geometry
    if table.channel_offset == "auto" or table.detector_tilt_deg:
        raise InputError(
            "geometry: a simulation takes a number as channel_offset, and no detector_tilt_deg."
        )
    if not (views := exposure.views or listed_views(table)):
        raise InputError(
            "simulation.views: this key is missing. Add it, or list geometry.angles_deg."
        )
    if views * exposure.rows * exposure.channels > MOST_PIXELS or views > 1e7:
        raise InputError(f"simulation: the limit is {MOST_PIXELS:,} pixels in all. Ask for fewer.")
    geometry = geometry_of(table, views, exposure.rows, exposure.channels, "[simulation]")
    grid = spec.image.grid(geometry.field_grid())
    check_sources(table, geometry, grid)
    cap, pixels = cap or Cap.of(), exposure.rows * exposure.channels
    core_bytes, slice_bytes = 32 * pixels * exposure.rays**2, 4 * grid.size[0] * grid.size[1]
    core_bytes *= 1 + len({shape.material for shape in spec.shapes}) * bool(spec.spectrum)
    chunk_bytes = (48 if spec.spectrum else 32) * min(max(CHUNK_PIXELS, 2 * pixels), views * pixels)
    cap.check(
        max(chunk_bytes + core_bytes, 8 * slice_bytes), "The simulation", "Or ask for fewer pixels."
    )
    most_cores = min(cores(), (cap.spare_bytes - chunk_bytes) // core_bytes)
    exposed = Exposed.of(spec.shapes, spec.spectrum, geometry) if spec.spectrum else None
    out.mkdir(parents=True, exist_ok=True)
    is_whole = exposure.noise and exposure.flat < 1e9 and not (exposed or exposure.electronic_noise)
    dtype, random = np.uint32 if is_whole else np.float32, np.random.default_rng(exposure.seed)
    step = max(CHUNK_PIXELS // math.prod(geometry.shape[1:]), 2)
    with (out / "counts.npy").open("wb") as file, using_cores(most_cores):
        header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": geometry.shape}
        np.lib.format.write_array_header_1_0(file, header)
        for start in range(0, views, step):
            progress(start, views)
            part = geometry.select(slice(start, start + step))
            file.write(_counts(spec, exposed, part, random).astype(dtype).tobytes())
    shapes: Shapes = spec.shapes
    data: dict[str, object] = {"counts": "counts.npy", "flat": exposure.flat}
    if exposed and spec.spectrum:
        flat = _with_crosstalk(exposure.flat * exposed.flat, exposure.crosstalk)
        np.save(out / "flat.npy", np.tile(np.float32(flat), (geometry.rows, 1)))
        shapes, data["flat"] = exposed.shapes_at(spec.spectrum.energy_kev), "flat.npy"
    truth = _truth(shapes, grid, max(cap.spare_bytes // (3 * slice_bytes), 1))
    write_nifti(out / "truth.nii", truth, grid, "1/mm")
    tables = spec.model_copy(update={"image": Image.of(grid)}).model_dump(
        mode="json", exclude_defaults=True, exclude={"simulation", "shapes"}
    )
    tables["data"] = data
    if exposure.electronic_noise and exposure.noise:
        tables["calibrate"] = {"electronic_noise": exposure.electronic_noise}
    write_tables(tables, out / "scan.toml", SIMULATED)
    return out / "scan.toml"


def _counts(
    spec: CtSimulation, exposed: Exposed | None, geometry: Geometry, random: np.random.Generator
) -> Array:
    """Return some views' (view, row, channel) counts."""
    exposure = spec.simulation
    if exposed:
        # An integrating detector's signal is drawn as photons of one energy, with its own variance.
        mean, variance = exposure.flat * exposed.moments(geometry, exposure.rays)
        quantum = np.divide(variance, mean, out=np.ones_like(mean), where=variance > 1e-30)
    else:
        mean = exposure.flat * np.exp(-line_integrals(geometry, spec.shapes, exposure.rays, True))
        quantum = 1
    mean = _with_crosstalk(mean, exposure.crosstalk)
    if not exposure.noise:
        return mean
    counts = quantum * random.poisson(mean / quantum)
    if exposure.electronic_noise:
        return counts + random.normal(0, exposure.electronic_noise, counts.shape)
    return counts


def _with_crosstalk(mean: Array, share: float) -> Array:
    if not share:
        return mean
    return np.asarray(convolve1d(mean, [share, 1 - 2 * share, share], axis=-1, mode="nearest"))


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
