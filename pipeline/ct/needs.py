"""These functions estimate a CT run's time, memory and disk from its sizes and a few views."""

import math

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Layout, Outline, plan_layout
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.ingest import Frames
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.solve.methods import method_of
from sinoflow.pipeline.spec.ct import CtRecon

STEPS_PER_S = 3e9  # voxels that rays cross in a second, on two cores
BASE_BYTES = 600 << 20
USUAL_ITERATIONS = 12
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


def needs_of(geometry: Geometry, layout: Layout, recon: CtRecon) -> tuple[float, int, int]:
    """Return the seconds on two cores, the bytes of memory and the bytes of disk of a run."""
    rays, voxels = math.prod(geometry.shape), _voxels(layout)
    width = sum(max(grid.size[:2]) for grid in (layout.grid, layout.outer) if grid)
    projection_s = rays * width / STEPS_PER_S / 3
    seconds = 3 + 6e-8 * rays + 2 * projection_s
    if method_of(recon, "ct").solver is None:
        return (
            seconds,
            BASE_BYTES + 4 * (4 * voxels + rays * geometry.is_helical),
            12 * (rays + voxels),
        )
    iterations = USUAL_ITERATIONS if recon.iterations is None else recon.iterations
    seconds += (iterations + 2) * (2 * projection_s + 8e-9 * voxels * (recon.subsets or 1))
    return seconds, BASE_BYTES + 4 * (3 * rays + 11 * voxels), 4 * (4 * rays + 7 * voxels)
