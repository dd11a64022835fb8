"""These functions estimate a CT run's time, memory and disk from its sizes and a few views."""

import math

import numpy as np

from sinoflow.pipeline.ct import memory
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Layout, Outline, plan_layout
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.ingest import Frames
from sinoflow.pipeline.ct.spectral.basis import Materials
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.needs import LARGER_VOXELS, Needs
from sinoflow.pipeline.solve.methods import method_of
from sinoflow.pipeline.solve.status import USUAL_ITERATIONS
from sinoflow.pipeline.spec.ct import CtRecon
from sinoflow.pipeline.spec.output import Output

STEPS_PER_S = 3e9  # voxels that rays cross in a second, on two cores
SPILLING_SLOWER, FITTING_S = 1.8, 4
POSED_SLOWER, REFINING_S = 2.5, 8
#: The images in a method's checkpoint, as float32 and if those that may be are rounded.
STATE_IMAGES = {"auto": (4, 2.5), "pwls": (4, 2.5), "os-lalm": (3, 2), "svrg": (3, 2.5)}
STATE_IMAGES |= {"os-momentum": (2, 2), "pcg": (3, 3), "admm": (5, 5)}
#: Further images on disk in the course of a step, if the slabs wait there. Others need up to 2.
PASSING_IMAGES = {"auto": 0, "pwls": 0, "os-lalm": 0, "pcg": 4, "admm": 15}
PACKED_SHARE = 0.87  # of a checkpoint's bytes within the support. Outside it they are all 0.
FEW_VOXELS = 1 << 22  # for a smaller grid, no data are read to refine the estimate
SAMPLE_VIEWS = 16


def expected_layout(
    frames: Frames, geometry: Geometry, framing: Framing, output: Grid, extend: str
) -> Layout:
    """Foresee the grids that a run will work on, before the scan has been calibrated."""
    by_channel = np.zeros((1, geometry.channels))
    by_channel[:, 3:-3] = 1
    filling = Outline(by_channel, np.ones((1, geometry.rows)), np.array([0]))
    layout = plan_layout(geometry, filling, output, extend)
    if extend == "none" or _voxels(layout) < FEW_VOXELS:
        return layout
    return plan_layout(geometry, _sampled_outline(frames, geometry, framing), output, extend)


def _sampled_outline(frames: Frames, geometry: Geometry, framing: Framing) -> Outline:
    """Return the outline of a few uncorrected views."""

    def usual_frame(name: str) -> Array:
        if (stack := frames.fields.get(name)) is None:
            return frames.field(name).frame
        some = stack.select(np.unique(np.linspace(0, stack.shape[0] - 1, 3).astype(int)))
        return np.asarray(np.median(frames.arranged(some.read(0, 3)), axis=0), float)

    views = np.unique(np.linspace(0, geometry.views - 1, SAMPLE_VIEWS).astype(int))
    levels = [usual_frame(name) for name in ("flat", "dark")] if frames.data.counts else []
    outlines = []
    for _, line_integrals in frames.chunks(frames.views.select(views)):
        if levels:
            with np.errstate(divide="ignore", invalid="ignore"):
                line_integrals = -np.log((line_integrals - levels[1]) / (levels[0] - levels[1]))
        line_integrals = np.nan_to_num(line_integrals.astype(np.float32), posinf=0, neginf=0)
        outlines.append(Outline.of(framing.upright(line_integrals, geometry)))
    by_channel = np.vstack([outline.by_channel for outline in outlines])
    by_row = np.vstack([outline.by_row for outline in outlines])
    return Outline(by_channel, by_row, views)


def _voxels(layout: Layout) -> int:
    return sum(math.prod(grid.size) for grid in (layout.grid, layout.outer) if grid)


def needs_of(
    frames: Frames,
    geometry: Geometry,
    layout: Layout,
    recon: CtRecon,
    output: Output,
    materials: Materials | None = None,
    fitting_bytes: float = 0,
    refines_poses: bool = False,
) -> Needs:
    """Return the needs of a run on these frames, whose views have this geometry.

    `fitting_bytes` is what a water scan needs, which may be fitted while the frames are read.
    """
    own_bytes = fitting_bytes + max(
        memory.ingesting_bytes(frames),
        memory.calibrating_bytes(geometry) + memory.posing_bytes(geometry, refines_poses),
        memory.exporting_bytes(layout.output, output),
    )
    demands = [
        memory.fbp_demand(geometry, layout, recon, materials),
        memory.solving_demand(geometry, layout, recon, materials, "weights" in frames.fields),
    ]
    seconds, (disk_bytes, spilled_bytes) = (
        _seconds(geometry, layout, recon),
        _disk(frames, layout.used(geometry), layout, recon, output),
    )
    if materials:  # each material is projected, and the corrected rays of `start` may wait on disk
        seconds = FITTING_S + seconds * (0.4 + 0.7 * len(materials.bulk) + bool(materials.metal))
        spilled_bytes += (12 if materials.metal else 4) * math.prod(
            layout.used(geometry).shape
        ) + 4 * _voxels(layout)
    seconds += refines_poses * REFINING_S * (POSED_SLOWER if geometry.is_posed else 1)
    cure = LARGER_VOXELS
    if recon.method in memory.IN_MEMORY_METHODS:
        cure = f"Or use another method, as '{recon.method}' holds the whole scan in memory."
    return Needs(
        seconds,
        max(own_bytes, *(demand.whole_bytes for demand in demands)),
        disk_bytes,
        max(own_bytes, *(demand.least_bytes for demand in demands)),
        own_bytes,
        (SPILLING_SLOWER * seconds, spilled_bytes),
        cure,
    )


def _seconds(geometry: Geometry, layout: Layout, recon: CtRecon) -> float:
    width = sum(max(grid.size[:2]) for grid in (layout.grid, layout.outer) if grid)
    projection_s = math.prod(layout.used(geometry).shape) * width / STEPS_PER_S / 3
    projection_s *= POSED_SLOWER if geometry.is_posed else 1
    seconds = 3 + 6e-8 * math.prod(geometry.shape) + 2 * projection_s
    if method_of(recon, "ct").solver is None:
        return seconds
    iterations = USUAL_ITERATIONS if recon.iterations is None else recon.iterations
    updating_s = 8e-9 * _voxels(layout) * (recon.subsets or 1)
    return seconds + (iterations + 2) * (2 * projection_s + updating_s)


def _disk(
    frames: Frames, used: Geometry, layout: Layout, recon: CtRecon, output: Output
) -> tuple[float, float]:
    """Return the most bytes in the store and --out: of a run in memory, and of one that spills."""
    stacks = [s for s in (frames.views, *frames.fields.values()) if s.shape[0] == frames.shape[0]]
    is_binned = frames.data.bin != (1, 1)
    sample_bytes = sum(4 if is_binned else min(stack.dtype.itemsize, 4) for stack in stacks)
    raw_bytes, image_bytes = sample_bytes * math.prod(frames.shape), 4 * _voxels(layout)
    copies = (
        1 + output.hu + sum({"dicom": 0.5, "tiff": 1}.get(name, 1.15) for name in output.formats)
    )
    result_bytes = 2 * image_bytes + 2 * copies * 4 * math.prod(layout.output.size)
    if method_of(recon, "ct").solver is None:
        return raw_bytes + result_bytes, raw_bytes + result_bytes
    exact, rounded = STATE_IMAGES.get(recon.method, (1, 1))
    remembers = recon.method in ("auto", "pwls", "svrg") and (recon.subsets or 1) > 1
    rays_bytes = math.prod(used.shape) * (2 * remembers + 4 * (recon.method == "pcg"))
    support = np.mean([own.mean() for own in layout.supports()])
    packed = PACKED_SHARE * (exact * support * image_bytes + rays_bytes)
    state = rounded * image_bytes + rays_bytes
    # Beside `start`, the curvature and the certainty: the checkpoint, and the next state.
    spilled = 2 * image_bytes + state + (rounded - 0.5 * remembers) * image_bytes
    passing = PASSING_IMAGES.get(recon.method, 2) + 2 * bool(np.any(recon.resolution_fwhm_mm))
    spilled += image_bytes * (passing + (recon.subsets or 1) * (recon.method == "mlem"))
    spilled += 16 * math.prod(used.shape) / (recon.subsets or 1)  # projections on their way
    spilled += image_bytes * (1.25 * bool(recon.support) + isinstance(recon.start, Source))
    return (
        raw_bytes + max(image_bytes + 2 * packed, result_bytes + packed),
        raw_bytes + max(spilled, result_bytes + state),
    )
