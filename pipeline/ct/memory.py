"""These functions give the memory that each stage of CT needs for its arrays, in bytes.

The factors count the arrays that are alive at once, and were checked against measured peaks.
"""

import math
from functools import partial

import numpy as np

from sinoflow.pipeline.ct.alignment.matching import needed_bytes
from sinoflow.pipeline.ct.alignment.refining import QUICK_LEVELS
from sinoflow.pipeline.ct.analytic import fourier
from sinoflow.pipeline.ct.analytic.filtering import BATCH_VALUES
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.ct.preprocess.ingest import CHUNK_PIXELS, Frames
from sinoflow.pipeline.ct.preprocess.offset import MOST_HELICAL_RAYS
from sinoflow.pipeline.ct.preprocess.survey import SAMPLE_PIXELS, SEGMENTS, SURVEY_PIXELS
from sinoflow.pipeline.ct.projector.model import rays_through
from sinoflow.pipeline.ct.projector.taps import SIDE
from sinoflow.pipeline.ct.spectral.basis import Materials
from sinoflow.pipeline.ct.spectral.corrected import runs_of
from sinoflow.pipeline.ct.vectors.poses import SAMPLE_VIEWS
from sinoflow.pipeline.formats.axes import RUN_BYTES
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.memory import CORE_BYTES
from sinoflow.pipeline.parallel.slabbing import THINNEST, Demand
from sinoflow.pipeline.solve.blur import reach_in_slices
from sinoflow.pipeline.solve.methods import method_of
from sinoflow.pipeline.spec.ct import CtRecon
from sinoflow.pipeline.spec.output import Output

#: The images that a method holds in all, and the slabs that one of its tasks does.
IMAGES = {"svrg": (15, 11), "pcg": (18, 14), "admm": (34, 28)}
IMAGES |= dict.fromkeys(("auto", "pwls", "os-lalm"), (13, 7))
USUAL_IMAGES = 13, 10
#: These hold the whole scan in one process.
IN_MEMORY_METHODS = "icd", "abcd", "ifbp", "ilin180", "nn180", "lin180"
FIGURES_BYTES, MOST_PAGE_BYTES = 30 << 20, 23_000_000
CALIBRATING_FRAMES, FRAMES_A_CORE = 80, 36
POSED_BYTES = 40 << 20  # the virtual detectors of a batch of posed views
SAMPLED_FRAMES = 50  # more, of the rows from which the noise is estimated


def ingesting_bytes(frames: Frames) -> float:
    """Return what `ingest` needs for the files' own frames, which are not yet cropped or binned."""
    pixels, stacks = math.prod(frames.detector), [frames.views, *frames.fields.values()]
    sizes = [math.prod(stack.shape) * stack.dtype.itemsize for stack in stacks]
    has_runs = frames.is_reordered or bool(frames.data.axes)
    runs = sum(min(size, RUN_BYTES) for size in sizes) + min(sizes[0], RUN_BYTES)
    pixel_bytes = 28 if "weights" in frames.fields else 16
    chunk_pixels = min(max(8 * pixels, CHUNK_PIXELS), frames.shape[0] * pixels)
    return pixel_bytes * chunk_pixels + has_runs * runs


def calibrating_bytes(geometry: Geometry, cores: int = 1) -> float:
    """Return what `calibrate` needs: some whole frames, and a little of each view."""
    views, rows, channels = geometry.shape
    frames = min(CALIBRATING_FRAMES + cores * FRAMES_A_CORE, 10 * views) * rows * channels
    frames += SAMPLED_FRAMES * min(4 * rows * channels, SAMPLE_PIXELS)
    # The conjugate rays' data, plain, smoothed and blurred: bands of rows, or a helix's turns.
    compared = 3.0 * views * min(rows, 16) * channels
    if geometry.is_helical:
        turned_deg = np.ptp(np.unwrap(geometry.angles_deg, period=360))
        compared = 2.5 * min(min(540 / turned_deg, 1) * views * rows * channels, MOST_HELICAL_RAYS)
    # The outline and the thumbnails, each in a few forms.
    by_view = views * (4 * channels + rows + 12 * min(channels, 256))
    # A survey's segment holds this many rays of small frames, in a few forms.
    surveyed = 4 * cores * min(SURVEY_PIXELS, views * rows * channels) / SEGMENTS
    return 4 * (max(frames, surveyed, compared + frames / 3) + by_view) + CORE_BYTES


def posing_bytes(geometry: Geometry, is_refined: bool) -> float:
    """Return what `calibrate` needs besides, to refine the poses or to check stated ones."""
    if is_refined:
        return needed_bytes(geometry) + POSED_BYTES
    return geometry.is_posed * (needed_bytes(geometry, QUICK_LEVELS) + POSED_BYTES)


def calibrating_cores(cluster: Cluster, geometry: Geometry) -> int:
    """Return how many cores can each work on a few whole frames within the cap."""
    spare_bytes, counts = cluster.cap.spare_bytes, range(cluster.cores, 1, -1)
    return next((n for n in counts if calibrating_bytes(geometry, n) <= spare_bytes), 1)


def fbp_demand(
    geometry: Geometry, layout: Layout, recon: CtRecon, materials: Materials | None = None
) -> Demand:
    """Return what `start` needs. With several materials it also projects the image's parts."""
    plain, parts = (
        _plain_fbp_demand(geometry, layout, recon),
        len(materials.all) if materials else 0,
    )
    if parts < 2:
        return plain
    used = layout.used(geometry)
    rays, runs = math.prod(used.shape), runs_of(used)
    copies = 3 * parts + (16 if materials and materials.metal else 6)  # of a run's rays

    def task_bytes(thickness: int) -> float:
        assert plain.task_bytes
        crossing = _rays_through(used, layout, thickness) / runs
        projecting = (3 * thickness + 24) * plain.slice_bytes + 4 * copies * crossing
        return max(plain.task_bytes(thickness), projecting)

    more_bytes = 2 * plain.slices * plain.slice_bytes + 4 * rays * (3 + copies / runs)
    whole_bytes = plain.whole_bytes + more_bytes
    return Demand(plain.slices, plain.slice_bytes, whole_bytes, plain.task_bytes and task_bytes)


def _plain_fbp_demand(geometry: Geometry, layout: Layout, recon: CtRecon) -> Demand:
    """Return what FBP needs: two slabs, a batch of rays, and on a helix the slab's views."""
    slices, slice_bytes = layout.grid.size[2], _slice_bytes(layout)

    def task_bytes(thickness: int) -> float:
        rays = _rays_through(geometry, layout, thickness)
        if geometry.is_free:  # whole views are filtered, in a spectrum of four times their size
            batch = min(rays, BATCH_VALUES) + 60 * geometry.rows * geometry.channels
            return (3 * thickness + 4) * slice_bytes + 4 * batch + POSED_BYTES
        if fourier.suits_fourier(geometry, layout.grid):
            widening = max(layout.radius_mm / geometry.field_radius_mm, 1)
            held = 4 * rays + fourier.working_bytes(geometry, layout.grid)
            return (2 * thickness + 4) * slice_bytes + held * widening
        batch = min(2 * rays, BATCH_VALUES) + 8 * rays / geometry.views
        return (2 * thickness + 4) * slice_bytes + 4 * (batch + 1.3 * rays * geometry.is_helical)

    whole_bytes = 2 * task_bytes(slices)
    if recon.method.endswith("180"):
        return Demand(slices, slice_bytes, whole_bytes + 60 * math.prod(geometry.shape), None)
    return Demand(slices, slice_bytes, whole_bytes, task_bytes)


def solving_demand(
    geometry: Geometry,
    layout: Layout,
    recon: CtRecon,
    materials: Materials | None = None,
    has_weights: bool = False,
) -> Demand:
    """Return what `reconstruct` needs. An analytic method only copies its image there."""
    slices, slice_bytes = layout.grid.size[2], _slice_bytes(layout)
    image_bytes = 4 * sum(math.prod(grid.size) for grid in (layout.grid, layout.outer) if grid)
    if method_of(recon, "ct").solver is None:
        more = 2 * bool(recon.support or recon.upper_per_mm)
        return Demand(
            slices,
            slice_bytes,
            (3 + more) * image_bytes,
            lambda n: ((2 + more) * n + 24) * slice_bytes,
        )
    used, subsets = layout.used(geometry), recon.subsets or 1
    held, at_once = IMAGES.get(recon.method, USUAL_IMAGES)
    held += subsets * (recon.method == "mlem") + 2 * bool(np.any(recon.resolution_fwhm_mm))
    at_once += 3 * bool(np.any(recon.resolution_fwhm_mm) or recon.prior == "median-root")
    rays = math.prod(used.shape) * (2 if recon.missing == "estimate" else 1)
    # Each part of a polychromatic image has its projection, its slope and its share of h′.
    parts, has_metal = (len(materials.all), bool(materials.metal)) if materials else (0, False)
    held, at_once, of_subset = held + parts + bool(parts), at_once + parts, 7 + 4 * parts
    # A mask comes with the pilot within it, and a first image with its completed copy.
    given = bool(recon.support) + isinstance(recon.start, Source)
    held, at_once = held + 2 * given, at_once + given
    has_factors = has_weights and recon.statistics != "wls"  # which has them in its own weights
    of_subset += 2 * has_factors
    whole_bytes = held * image_bytes + 4 * rays * (
        3 + has_metal + has_factors + of_subset / subsets
    )

    def task_bytes(thickness: int) -> float:
        crossing = _rays_through(used, layout, thickness) / subsets
        beside = rays * min(thickness / min(slices, layout.output.size[2]), 1) / subsets
        rays_bytes = 4 * ((3 + parts) * crossing + (of_subset + 1) * beside)
        return (at_once * thickness + 24) * slice_bytes + rays_bytes + POSED_BYTES * used.is_posed

    is_whole = recon.method in IN_MEMORY_METHODS
    blur_mm = np.broadcast_to(recon.resolution_fwhm_mm, 3)[2]
    thinnest = max(reach_in_slices(blur_mm, layout.grid.voxel_mm[2]), THINNEST)
    return Demand(slices, slice_bytes, whole_bytes, None if is_whole else task_bytes, thinnest)


def exporting_bytes(grid: Grid, output: Output) -> float:
    """Return what `export` needs: a few blocks of slices, and then the copies of the page."""
    x, y, z = grid.size
    slices = min(8 + 80 * ("ome-zarr" in output.formats), 3 * z)
    blocks_bytes = min(20 * x * y * z, 80 << 20) + 4 * slices * x * y
    page_bytes = min(9 * x * y * z, MOST_PAGE_BYTES)
    return FIGURES_BYTES + max(blocks_bytes, 5 * page_bytes)


def _slice_bytes(layout: Layout) -> int:
    return 4 * max(grid.size[0] * grid.size[1] for grid in (layout.grid, layout.outer) if grid)


def _rays_through(geometry: Geometry, layout: Layout, thickness: int) -> float:
    """Return about the most rays that cross a slab of so many slices."""
    grid, (views, rows, channels) = layout.grid, geometry.shape
    radius_mm = layout.radius_mm + SIDE * max(grid.voxel_mm[:2])
    height_mm = thickness * grid.voxel_mm[2]
    if geometry.is_free:
        some = np.arange(0, views, -(-views // SAMPLE_VIEWS))
        starts = np.linspace(0, max(grid.size[2] - thickness, 0), 5).astype(int).tolist()
        found = (
            rays_through(geometry, some, grid.part(2, n, n + thickness), np.inf) for n in starts
        )
        return (
            max(len(met) / len(some) * (high - low) for met, (low, high) in found)
            * views
            * channels
        )
    if geometry.is_helical:
        low_mm, high_mm = map(partial(np.take, indices=0), geometry.z_span_mm(radius_mm))
        share = (height_mm + high_mm - low_mm) / np.ptp(geometry.z_mm)
        return float(min(share, 1) * views * rows * channels)
    if geometry.beam == "cone":  # at the detector's top, from the object's near side to its far
        near, far = (max(1 + n * radius_mm / geometry.source_to_axis_mm, 0.1) for n in (-1, 1))
        top_mm = abs(geometry.height_mm(np.array([0, rows - 1]))).max() / geometry.magnification
        height_mm = height_mm / near + top_mm * (1 - near / far)
    return float(min(height_mm / geometry.axis_row_mm + 2, rows) * views * channels)
