"""This module makes a few slices by FBP, straight from the files, to check a geometry quickly."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sinoflow.pipeline.ct.analytic.fbp import fbp
from sinoflow.pipeline.ct.analytic.filtering import BATCH_VALUES, Filtering, reader_of
from sinoflow.pipeline.ct.batches import gathered
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Outline, check_voxels, plan_layout
from sinoflow.pipeline.ct.memory import calibrating_bytes, ingesting_bytes
from sinoflow.pipeline.ct.preprocess.calibrate import calibrate
from sinoflow.pipeline.ct.preprocess.corrected import CorrectedViews
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.ingest import Frames
from sinoflow.pipeline.ct.preprocess.offset import ConjugateMismatch, mismatch_of
from sinoflow.pipeline.ct.preprocess.raw import RawScan, beam_of
from sinoflow.pipeline.ct.projector.model import rays_through
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.frames import Stack
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.cores import cores
from sinoflow.pipeline.parallel.memory import Cap
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.spec.ct import CtScan

MOST_VIEWS = 720, 360, 180, 90  # of a circular scan: the first number that the memory allows
MOST_SIDE = 768  # voxels along x or y; a larger grid is made coarser
SHEETS_BYTES = 150 << 20  # for the pictures
CONTEXT_ROWS = 8  # kept on each side, for the corrections


@dataclass(frozen=True)
class Slice:
    """One slice of the image, with the calibrated rays that cross it."""

    geometry: Geometry
    grid: Grid
    line_integrals: Array  # (view, channel, row)
    radius_mm: float  # of the object, if it is truncated
    framing: Framing

    def image(self, offset: float) -> Array:
        """Return the (1, y, x) FBP image in 1/mm, at a channel offset as a spec gives it."""
        space = Space(Cluster(), self.grid)
        geometry = replace(self.geometry, channel_offset=self.framing.kept_offset(offset))
        return space.join(
            fbp(
                geometry,
                reader_of(self.line_integrals),
                space,
                Filtering("shepp-logan", 1, self.radius_mm),
            )
        )

    def mismatch(self) -> ConjugateMismatch:
        """Return the disagreement of the slice's conjugate rays, as a function of the offset."""
        return mismatch_of(
            self.geometry, self.line_integrals.__getitem__, self.line_integrals.sum(axis=(1, 2))
        )


def slices_of(scan: CtScan, cap: Cap | None = None, count: int = 3) -> list[Slice]:
    """Return `count` slices spread over the image. Only their views are read."""
    frames, cap = Frames.open(scan.data), cap or Cap.of()
    tilt_deg = scan.geometry.detector_tilt_deg
    frames, geometry, framing = frames.framed(frames.geometry(scan.geometry), tilt_deg)
    if geometry.is_free:
        raise InputError(
            "`look` tries channel offsets on a circle or a helix, and cannot use these "
            "geometry.vectors or axis_tilt_deg. Use `sinoflow run` with recon.method=fbp, and with "
            "calibrate.poses=true to find the offsets."
        )
    geometry = replace(geometry, deviations=None)  # they are small
    whole = scan.image.grid(geometry.field_grid())
    check_voxels(geometry, whole)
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
    beam = beam_of(frames)
    for most in MOST_VIEWS:
        wanted = [_rays(geometry, grid, beam.is_skipped(geometry.views), most) for grid in grids]
        if (needed_bytes := _bytes_for(frames, geometry, wanted)) <= cap.spare_bytes:
            break
    cap.check(needed_bytes, "`look`", "Or bin or crop the data.")
    sources = [framing.source_rows(geometry, rows) for _, rows in wanted]
    bands = [
        slice(int(np.clip(low, 0, frames.shape[1] - 1)), max(high, 1)) for low, high in sources
    ]
    views = np.unique(np.concatenate([own for own, _ in wanted]))

    def for_each_slice(stack: Stack) -> list[Array]:
        parts: list[list[Array]] = [[] for _ in grids]
        for start, chunk in frames.chunks(stack.select(views)):
            for part, (own, _), read in zip(parts, wanted, bands, strict=True):
                part.append(chunk[np.isin(views[start : start + len(chunk)], own), read])
        return [np.concatenate(part) for part in parts]

    data, found = for_each_slice(frames.views), []
    flats = for_each_slice(frames.fields["flat"]) if frames.has_own_flats else []
    fields = frames.flat_and_dark()[:2] if scan.data.counts else ()
    for n, (grid, (own, rows), read) in enumerate(zip(grids, wanted, bands, strict=True)):
        band = geometry.select(own).cropped(rows, (0, geometry.channels))
        raw = replace(
            RawScan.of(data[n], *(field[read] for field in fields)),
            binned=math.prod(framing.bin),
            own_flats=RawScan.of(flats[n]).read if flats else None,
            beam=replace(
                beam, skipped=(), output=None if beam.output is None else beam.output[own]
            ),
        )
        corrector = calibrate(raw, scan.calibrate, geometry=band).corrector
        line_integrals = _all_of(
            CorrectedViews(corrector, framing.starting_at(read.start, rows[0]), band)
        )
        layout = plan_layout(band, Outline.of(line_integrals), grid, "none")
        radius_mm = layout.radius_mm * layout.truncated
        found.append(Slice(band, grid, line_integrals.transpose(0, 2, 1), radius_mm, framing))
    return found


def _all_of(views: CorrectedViews) -> Array:
    """Return the line integrals as (view, row, channel)."""
    count, rows, channels = views.geometry.shape

    def read(some: Array) -> Array:
        return views.read(["line_integrals"], some, slice(0, rows))[0].transpose(0, 2, 1)

    return gathered(read, np.arange(count), (rows, channels))


def _bytes_for(
    frames: Frames, geometry: Geometry, wanted: list[tuple[Array, tuple[int, int]]]
) -> float:
    """Return the memory for each slice's raw and calibrated rays, and for the work on one slice."""
    bands = [geometry.select(views).cropped(rows, (0, geometry.channels)) for views, rows in wanted]
    rays = [math.prod(band.shape) for band in bands]
    held = sum(rays) * (4 + 4 * (1 + frames.has_own_flats))
    filtering = 4 * (min(2 * max(rays), BATCH_VALUES) + max(rays) * geometry.is_helical)
    work = max(filtering + SHEETS_BYTES, *(calibrating_bytes(band, cores()) for band in bands))
    return held + max(work, ingesting_bytes(frames))


def _rays(
    geometry: Geometry, grid: Grid, is_skipped: Array, most: int
) -> tuple[Array, tuple[int, int]]:
    """Return the views and the range of rows that FBP needs for a grid of one slice."""
    views = np.flatnonzero(~is_skipped)
    if geometry.is_helical:
        feed_mm = 2 * np.pi * abs(geometry.feed_mm_per_rad)
        reach_mm = max(1.5 * feed_mm, geometry.rows * geometry.axis_row_mm) + grid.voxel_mm[2]
        nearest_mm = np.clip(grid.centre_mm[2], geometry.z_mm.min(), geometry.z_mm.max())
        return views[abs(geometry.z_mm[views] - nearest_mm) < reach_mm], (0, geometry.rows)
    views = views[:: -(-geometry.views // most)]
    start, stop = rays_through(geometry, views, grid, geometry.field_radius_mm)[1]
    return views, (max(start - CONTEXT_ROWS, 0), min(stop + CONTEXT_ROWS, geometry.rows))
