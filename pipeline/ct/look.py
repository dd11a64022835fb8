"""A few slices by FBP, straight from the files, to check a geometry before a long run."""

from dataclasses import dataclass, replace

import numpy as np

from pipeline.cluster import Cluster
from pipeline.ct.calibrate import Raw, calibrate, untilted
from pipeline.ct.fbp import Filtering, fbp
from pipeline.ct.geometry import Geometry
from pipeline.ct.ingest import Frames
from pipeline.ct.layout import Shadow, plan_layout
from pipeline.ct.model import crossing
from pipeline.ct.offset import Mismatch, mismatch_of
from pipeline.grid import Array, Grid
from pipeline.solve.model import Space
from pipeline.spec.ct import CtScan

MOST_VIEWS = 720  # of a circular scan
MOST_SIDE = 768
CONTEXT_ROWS = 8  # kept on each side, for the corrections and for a tilt


@dataclass(frozen=True)
class Slice:
    """One slice's own rays."""

    geometry: Geometry
    grid: Grid
    logs: Array  # (view, channel, row)
    radius_mm: float  # of the object, if it is truncated

    def image(self, offset: float) -> Array:
        space, geometry = Space(Cluster(), self.grid), replace(self.geometry, channel_offset=offset)
        return space.join(
            fbp(geometry, self.logs.__getitem__, space, Filtering("shepp-logan", 1, self.radius_mm))
        )

    def mismatch(self) -> Mismatch:
        return mismatch_of(self.geometry, self.logs.__getitem__, self.logs.sum(axis=(1, 2)))


def slices_of(scan: CtScan, count: int = 3) -> list[Slice]:
    """Slices spread over the image. Only their views are read, and only their rows are kept."""
    frames = Frames.open(scan.data)
    geometry = frames.geometry(scan.geometry)
    whole = scan.image.grid(geometry.field_grid())
    merged = -(-max(whole.size[:2]) // MOST_SIDE)
    size = -(-whole.size[0] // merged), -(-whole.size[1] // merged), whole.size[2]
    whole = Grid(
        size,
        (whole.voxel_mm[0] * merged, whole.voxel_mm[1] * merged, whole.voxel_mm[2]),
        whole.centre_mm,
    )
    grids = [
        whole.part(2, z, z + 1) for z in np.unique(size[2] * np.arange(1, count + 1) // (count + 1))
    ]
    wanted = [_rays(geometry, grid, bool(scan.geometry.detector_tilt_deg)) for grid in grids]
    views = np.unique(np.concatenate([own for own, _ in wanted]))
    parts: list[list[Array]] = [[] for _ in grids]
    for start, chunk in frames.chunks(frames.views.select(views)):
        for part, (own, rows) in zip(parts, wanted, strict=True):
            part.append(chunk[np.isin(views[start : start + len(chunk)], own), slice(*rows)])
    fields = [frames.field(name) for name in ("flat", "dark")] if scan.data.counts else []
    found = []
    for grid, part, (own, rows) in zip(grids, parts, wanted, strict=True):
        data, band = (
            np.concatenate(part),
            geometry.select(own).cropped(rows, (0, geometry.channels)),
        )
        raw = Raw.of(data, *(field[slice(*rows)] for field in fields))
        logs = calibrate(raw, scan.calibrate).corrected(0, len(data))[0]
        if scan.geometry.detector_tilt_deg:
            logs = untilted(logs, band, scan.geometry.detector_tilt_deg)
        layout = plan_layout(band, Shadow.of(logs), grid, "none")
        found.append(
            Slice(band, grid, logs.transpose(0, 2, 1), layout.radius_mm * layout.truncated)
        )
    return found


def _rays(geometry: Geometry, grid: Grid, every_row: bool) -> tuple[Array, tuple[int, int]]:
    views = np.arange(geometry.views)
    if geometry.is_helical:
        feed_mm = 2 * np.pi * abs(geometry.feed_mm_per_rad)
        reach_mm = max(1.5 * feed_mm, geometry.rows * geometry.axis_row_mm) + grid.voxel_mm[2]
        nearest_mm = np.clip(grid.centre_mm[2], geometry.z_mm.min(), geometry.z_mm.max())
        return views[abs(geometry.z_mm - nearest_mm) < reach_mm], (0, geometry.rows)
    views = views[:: -(-geometry.views // MOST_VIEWS)]
    start, stop = (
        (0, geometry.rows)
        if every_row
        else crossing(geometry, views, grid, geometry.field_radius_mm)[1]
    )
    return views, (max(start - CONTEXT_ROWS, 0), min(stop + CONTEXT_ROWS, geometry.rows))
