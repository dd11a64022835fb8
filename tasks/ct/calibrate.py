"""The `calibrate` stage of CT: it turns raw frames into line integrals and photon counts."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from sinoflow.data_specs import ct_arrays
from sinoflow.pipeline.ct.calibrated import Keeper, Views, calibrated
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Outline
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.raw import Beam, RawScan
from sinoflow.pipeline.ct.reconstruct import Sinogram
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.cores import cores, spread
from sinoflow.pipeline.spec.ct import Calibration
from sinoflow.pipeline.store.artifact import Artifact, Draft
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task

CHUNK_PIXELS = 1 << 21
#: The geometry's lists. Each is stored under the name of its field.
PER_VIEW = ct_arrays.ANGLES, ct_arrays.SOURCE_Z, ct_arrays.SOURCE_SHIFTS


@task(name="calibrate", version=4)
def calibrate(
    job: Job,
    ingested: Artifact,
    geometry: Geometry,
    settings: Calibration,
    framing: Framing,
    beam: Beam | None = None,
    listed: tuple[str, ...] = (),
) -> None:
    """Correct the views and set them upright. `geometry` is that of the result.

    `listed` names the keys of [geometry] that the spec gives as lists.
    """
    raw = replace(_raw(ingested), binned=math.prod(framing.bin), beam=beam or Beam())
    has_scatter = ct_arrays.RAW_SCATTER in ingested
    keep = keeper(job, geometry, has_scatter)
    found = calibrated(raw, geometry, framing, settings, keep, has_scatter, listed, job.progress)
    write_outline(job.out, found.outline)
    job.out.write(ct_arrays.BLANK, found.blank)
    job.out.write(ct_arrays.OUTPUT, found.output)
    job.warnings += found.warnings
    job.out.attrs["findings"] = ingested.attrs.get("findings", {}) | found.findings
    job.out.attrs["noise_variance"] = found.noise_variance
    job.out.attrs["log_scale"] = found.log_scale
    job.out.attrs["detector"] = ingested.attrs.get("detector")
    write_geometry(job.out, found.geometry)


def keeper(job: Job, geometry: Geometry, has_scatter: bool) -> Keeper:
    """Create the sinograms in the job's artifact, and return the function that fills them."""
    step = min(max(CHUNK_PIXELS // (geometry.rows * geometry.channels), 1), geometry.views)
    shape = geometry.views, geometry.channels, geometry.rows
    declared = [ct_arrays.LINE_INTEGRALS, ct_arrays.COUNTS] + [ct_arrays.SCATTER] * has_scatter
    arrays = [job.out.create(own, shape, "float32", (step, *shape[1:])) for own in declared]

    def write(read: Views, start: int) -> Outline:
        stop = min(start + step, geometry.views)
        values = read(start, stop)
        for own, array in zip(declared, arrays, strict=True):
            array[start:stop] = np.ascontiguousarray(values[own.name].transpose(0, 2, 1))
        return Outline.of(values[ct_arrays.LINE_INTEGRALS.name])

    def keep(read: Views) -> tuple[Outline, Callable[[Array], Array]]:
        outlines, starts = [], range(0, geometry.views, step)
        for n in range(0, len(starts), 2 * cores()):
            job.progress(len(starts) / 2 + n, 1.5 * len(starts))
            outlines += spread(write, [(read, start) for start in starts[n : n + 2 * cores()]])
        by_channel = np.concatenate([outline.by_channel for outline in outlines])
        by_row = np.concatenate([outline.by_row for outline in outlines])
        return Outline(by_channel, by_row), lambda views: arrays[0][_index(views), :, :]

    return keep


def write_outline(out: Draft, outline: Outline) -> None:
    """Store where the object lies on the detector."""
    out.write(ct_arrays.OUTLINE_ACROSS, outline.by_channel)
    out.write(ct_arrays.OUTLINE_ALONG, outline.by_row)


def write_geometry(out: Draft, geometry: Geometry) -> None:
    """Store the geometry: its lists as arrays, and the rest as an attribute."""
    plain = geometry.to_plain()
    for own in PER_VIEW:
        out.write(own, getattr(geometry, own.name))
        del plain[own.name]
    out.attrs["geometry"] = plain


def sinogram_of(artifact: Artifact) -> Sinogram:
    """Return the stage's artifact as a sinogram, whose views are read when they are asked for."""
    lists = {own.name: artifact.read(own) for own in PER_VIEW}
    return Sinogram(
        Geometry(**artifact.attrs["geometry"] | lists),
        partial(_read_views, artifact),
        artifact.read(ct_arrays.BLANK),
        ct_arrays.SCATTER in artifact,
        artifact.attrs["noise_variance"],
        artifact.attrs["findings"]["typical_photons"],
        artifact.attrs.get("log_scale", 1.0),
        artifact.read(ct_arrays.OUTPUT) if ct_arrays.OUTPUT in artifact else None,
    )


def _raw(ingested: Artifact) -> RawScan:
    raw = RawScan(partial(ingested.slices, ct_arrays.VIEWS), ingested.shape(ct_arrays.VIEWS)[0])
    if ct_arrays.FLAT in ingested:
        raw = replace(raw, flat=ingested.read(ct_arrays.FLAT), dark=ingested.read(ct_arrays.DARK))
    if ct_arrays.OWN_FLATS in ingested:
        raw = replace(raw, own_flats=partial(ingested.slices, ct_arrays.OWN_FLATS))
    if ct_arrays.RAW_SCATTER not in ingested:
        return raw
    if ingested.shape(ct_arrays.RAW_SCATTER)[0] > 1:
        return replace(raw, scatter=partial(ingested.slices, ct_arrays.RAW_SCATTER))
    return replace(raw, scatter=lambda start, stop: ingested.read(ct_arrays.RAW_SCATTER))


def _index(views: Array) -> slice | Array:
    """Return a slice where the views are consecutive, as zarr reads that far faster."""
    return slice(int(views[0]), int(views[-1]) + 1) if (np.diff(views) == 1).all() else views


def _read_views(artifact: Artifact, name: str, views: Array) -> Array:
    return artifact.read(name, _index(views))
