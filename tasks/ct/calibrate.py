"""The `calibrate` stage of CT: it turns raw frames into line integrals and photon counts."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from sinoflow.data_specs import ct_arrays
from sinoflow.pipeline.ct import advice
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Outline
from sinoflow.pipeline.ct.preprocess.calibrate import RawScan
from sinoflow.pipeline.ct.preprocess.calibrate import calibrate as find_corrections
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.offset import mismatch_of
from sinoflow.pipeline.ct.reconstruct import Sinogram
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.cores import cores, spread
from sinoflow.pipeline.spec.ct import Calibration
from sinoflow.pipeline.store.artifact import Artifact, Draft, Fillable
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task

CHUNK_PIXELS = 1 << 21
#: The geometry's lists. Each is stored under the name of its field.
PER_VIEW = ct_arrays.ANGLES, ct_arrays.SOURCE_Z, ct_arrays.SOURCE_SHIFTS


@task(name="calibrate", version=2)
def calibrate(
    job: Job, ingested: Artifact, geometry: Geometry, settings: Calibration, framing: Framing
) -> None:
    """Correct the views and set them upright. `geometry` is that of the result."""
    raw = replace(_raw(ingested), binned=math.prod(framing.bin))
    corrector = find_corrections(raw, settings, job.progress)
    has_scatter = ct_arrays.RAW_SCATTER in ingested

    def corrected(start: int, stop: int) -> dict[str, Array]:
        arrays = corrector.arrays(start, stop, has_scatter)
        return {name: framing.upright(frames, geometry) for name, frames in arrays.items()}

    line_integrals, by_channel = write_views(job, geometry, corrected, has_scatter)
    job.out.write(ct_arrays.BLANK, framing.upright(corrector.blank_photons[None], geometry)[0].T)
    mismatch = mismatch_of(
        geometry, lambda views: line_integrals[_index(views), :, :], by_channel.sum(axis=1)
    )
    offset, notes = advice.about_offset(mismatch, framing)
    geometry = replace(geometry, channel_offset=offset)
    job.warnings += [*corrector.warnings, *advice.about_angles(geometry), *notes]
    job.out.attrs["findings"] = corrector.findings | {"channel_offset": framing.spec_offset(offset)}
    job.out.attrs["noise_variance"] = corrector.noise_variance
    job.out.attrs["log_scale"] = corrector.log_scale
    job.out.attrs["detector"] = ingested.attrs.get("detector")
    write_geometry(job.out, geometry)


def write_views(
    job: Job, geometry: Geometry, read: Callable[[int, int], dict[str, Array]], has_scatter: bool
) -> tuple[Fillable, Array]:
    """Store the sinograms and their outline. Return the line integrals and the outline's channels.

    `read(start, stop)` gives those views of each sinogram by its name, as (view, row, channel).
    """
    step = min(max(CHUNK_PIXELS // (geometry.rows * geometry.channels), 1), geometry.views)
    shape = geometry.views, geometry.channels, geometry.rows
    declared = [ct_arrays.LINE_INTEGRALS, ct_arrays.COUNTS] + [ct_arrays.SCATTER] * has_scatter
    arrays = [job.out.create(own, shape, "float32", (step, *shape[1:])) for own in declared]

    def write(start: int) -> Outline:
        stop = min(start + step, geometry.views)
        values = read(start, stop)
        for own, array in zip(declared, arrays, strict=True):
            array[start:stop] = np.ascontiguousarray(values[own.name].transpose(0, 2, 1))
        return Outline.of(values[ct_arrays.LINE_INTEGRALS.name])

    outlines, starts = [], range(0, geometry.views, step)
    for n in range(0, len(starts), 2 * cores()):
        job.progress(len(starts) / 2 + n, 1.5 * len(starts))
        outlines += spread(write, [(start,) for start in starts[n : n + 2 * cores()]])
    by_channel = np.concatenate([outline.by_channel for outline in outlines])
    job.out.write(ct_arrays.OUTLINE_ACROSS, by_channel)
    job.out.write(ct_arrays.OUTLINE_ALONG, np.concatenate([outline.by_row for outline in outlines]))
    return arrays[0], by_channel


def write_geometry(out: Draft, geometry: Geometry) -> None:
    """Store the geometry: its lists as arrays, and the rest as an attribute."""
    plain = geometry.to_plain()
    for own in PER_VIEW:
        out.write(own, getattr(geometry, own.name))
        del plain[own.name]
    out.attrs["geometry"] = plain


def sinogram_of(calibrated: Artifact) -> Sinogram:
    """Return the stage's artifact as a sinogram, whose views are read when they are asked for."""
    lists = {own.name: calibrated.read(own) for own in PER_VIEW}
    return Sinogram(
        Geometry(**calibrated.attrs["geometry"] | lists),
        partial(_read_views, calibrated),
        calibrated.read(ct_arrays.BLANK),
        ct_arrays.SCATTER in calibrated,
        calibrated.attrs["noise_variance"],
        calibrated.attrs["findings"]["typical_photons"],
        calibrated.attrs.get("log_scale", 1.0),
    )


def _raw(ingested: Artifact) -> RawScan:
    raw = RawScan(partial(ingested.slices, ct_arrays.VIEWS), ingested.shape(ct_arrays.VIEWS)[0])
    if ct_arrays.FLAT in ingested:
        raw = replace(raw, flat=ingested.read(ct_arrays.FLAT), dark=ingested.read(ct_arrays.DARK))
    if ct_arrays.RAW_SCATTER not in ingested:
        return raw
    if ingested.shape(ct_arrays.RAW_SCATTER)[0] > 1:
        return replace(raw, scatter=partial(ingested.slices, ct_arrays.RAW_SCATTER))
    return replace(raw, scatter=lambda start, stop: ingested.read(ct_arrays.RAW_SCATTER))


def _index(views: Array) -> slice | Array:
    """Return a slice where the views are consecutive, as zarr reads that far faster."""
    return slice(int(views[0]), int(views[-1]) + 1) if (np.diff(views) == 1).all() else views


def _read_views(calibrated: Artifact, name: str, views: Array) -> Array:
    return calibrated.read(name, _index(views))
