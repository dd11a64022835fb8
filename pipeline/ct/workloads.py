"""This module holds the scans and grids that `sinoflow bench` times."""

import time

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.projector.model import CtModel
from sinoflow.pipeline.ct.projector.views import kernel_name
from sinoflow.pipeline.ct.simulate.closed_form import line_integrals
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.quality.phantom import voxelise
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.spec.shapes import Shape


def sensation16(turns: int, rows: int = 16, feed_mm_per_turn: float = 24) -> Geometry:
    """Return a scan on the clinical scanner of Keesing 2009, §3.4, with 1,160 views a turn."""
    turned = np.arange(1160 * turns) / 1160
    return Geometry(
        "cone" if rows > 1 else "fan",
        360 * turned,
        rows,
        672,
        channel_mm=1.4083,
        row_mm=2.737 if rows > 1 else 1.0,
        source_to_axis_mm=570,
        source_to_detector_mm=1040,
        detector="curved",
        channel_offset=-1.25,
        z_mm=feed_mm_per_turn * (turned - turns / 2),
    )


_CONE = Geometry("cone", np.arange(180) * 2.0, 256, 256, 2, 2, 700, 1400)
_CUBE = Grid((256, 256, 256), (1, 1, 1))
WORKLOADS: dict[str, tuple[Geometry, Grid]] = {
    "helical": (sensation16(turns=16), Grid((512, 512, 224), (1, 1, 2))),
    "cone": (_CONE, _CUBE),
    "tilted": (_CONE.tilted(30), _CUBE),
    "fan2d": (sensation16(turns=1, rows=1, feed_mm_per_turn=0), Grid((512, 512, 1), (1, 1, 1))),
    "parallel": (
        Geometry("parallel", np.arange(360) / 2, 16, 512, 1, 1),
        Grid((512, 512, 16), (1, 1, 1)),
    ),
}


def phantom(grid: Grid) -> list[Shape]:
    """Return an off-centre ellipsoid, on which the projector is compared with the closed form."""
    side_mm = grid.size[0] * grid.voxel_mm[0]
    length_mm = grid.size[2] * grid.voxel_mm[2]
    size_mm = 0.7 * side_mm, 0.55 * side_mm, 0.7 * length_mm if length_mm > side_mm / 4 else side_mm
    centre_mm = 0.06 * side_mm, -0.04 * side_mm, 0.03 * length_mm
    return [
        Shape(
            shape="ellipsoid", size_mm=size_mm, centre_mm=centre_mm, rotation_deg=20, mu_per_mm=0.02
        )
    ]


def time_projectors(workload: str, cluster: Cluster) -> dict[str, float | str]:
    """Time one forward and one back projection of a workload, after the kernels have compiled.

    No voxel is zero, so that no air is skipped, and the grid's corners are projected too. The
    result also has the relative error against the closed form, and the kernel's name.
    """
    geometry, grid = WORKLOADS[workload]
    space, shapes = Space(cluster, grid, cluster.workers), phantom(grid)
    image = space.split(voxelise(shapes, grid, "mu_per_mm") + np.float32(1e-12))
    sample = geometry.select(slice(None, None, geometry.views // 60 | 1))
    warm = CtModel(sample, space)
    data, exact = warm.forward(image, 0), line_integrals(sample, shapes, rays=4)
    warm.back(data, 0).fetch()
    error = np.linalg.norm(warm.join([data]) - exact) / np.linalg.norm(exact)
    model = CtModel(geometry, space)
    times_s: list[tuple[float, float]] = []
    while len(times_s) < 5 and np.sum(times_s) < 10:  # the best of a few, where they are short
        began = time.perf_counter()
        data = model.forward(image, 0)
        cluster.wait(data.parts)
        middle = time.perf_counter()
        cluster.wait(model.back(data, 0).parts)
        times_s.append((middle - began, time.perf_counter() - middle))
    forward_s, back_s = min(times_s, key=sum)
    kernel = kernel_name(geometry, space.pieces[0].size[2], "auto")
    return {"forward_s": forward_s, "back_s": back_s, "error": float(error), "kernel": kernel}
