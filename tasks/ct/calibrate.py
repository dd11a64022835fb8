"""The `calibrate` stage of CT: it turns raw frames into line integrals and photon counts."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from sinoflow.pipeline.ct import advice
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Shadow
from sinoflow.pipeline.ct.preprocess.calibrate import Raw
from sinoflow.pipeline.ct.preprocess.calibrate import calibrate as find_flaws
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.offset import mismatch_of
from sinoflow.pipeline.ct.reconstruct import Sinogram
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.cores import cores, spread
from sinoflow.pipeline.spec.ct import Calibration
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.ct.ingest import AXES
from sinoflow.tasks.stage import Job, stage

CHUNK_PIXELS = 1 << 21


def _raw(ingested: Artifact) -> Raw:
    raw = Raw(partial(ingested.slices, "views"), ingested.shape("views")[0])
    if "flat" in ingested:
        raw = replace(raw, flat=ingested.read("flat"), dark=ingested.read("dark"))
    if "scatter" in ingested and ingested.shape("scatter")[0] > 1:
        return replace(raw, scatter=partial(ingested.slices, "scatter"))
    if "scatter" in ingested:
        return replace(raw, scatter=lambda start, stop: ingested.read("scatter"))
    return raw


@stage("calibrate", version=2)
def calibrate(
    job: Job, ingested: Artifact, geometry: Geometry, settings: Calibration, framing: Framing
) -> None:
    """Correct the views and set them upright. `geometry` is that of the result."""
    raw = replace(_raw(ingested), binned=math.prod(framing.bin))
    corrector = find_flaws(raw, settings, job.progress)
    step = min(max(CHUNK_PIXELS // (geometry.rows * geometry.channels), 1), geometry.views)
    shape = geometry.views, geometry.channels, geometry.rows
    units = {"line_integrals": "1", "counts": "photons"} | (
        {"scatter": "photons"} if "scatter" in ingested else {}
    )
    arrays = [
        job.out.create(k, shape, "float32", AXES, v, (step, *shape[1:])) for k, v in units.items()
    ]

    def correct(start: int) -> Shadow:
        stop = min(start + step, geometry.views)
        corrected = corrector.arrays(start, stop, "scatter" in units)
        values = [framing.upright(corrected[name], geometry) for name in units]
        for array, frames in zip(arrays, values, strict=True):
            array[start:stop] = np.ascontiguousarray(frames.transpose(0, 2, 1))
        return Shadow.of(values[0])

    shadows, starts = [], range(0, geometry.views, step)
    for n in range(0, len(starts), 2 * cores()):
        job.progress(len(starts) / 2 + n, 1.5 * len(starts))
        shadows += spread(correct, [(start,) for start in starts[n : n + 2 * cores()]])
    across = np.concatenate([shadow.across for shadow in shadows])
    job.out.write("shadow_across", across, ("view", "channel"))
    job.out.write("shadow_along", np.concatenate([s.along for s in shadows]), ("view", "row"))
    blank = framing.upright(corrector.blank_photons[None], geometry)[0]
    job.out.write("blank", blank.T, AXES[1:], "photons")
    mismatch = mismatch_of(
        geometry, lambda views: arrays[0].oindex[_run(views)], across.sum(axis=1)
    )
    offset, notes = advice.about_offset(mismatch, framing)
    geometry = replace(geometry, channel_offset=offset)
    job.warnings += [*corrector.warnings, *advice.about_angles(geometry), *notes]
    job.out.attrs["findings"] = corrector.findings | {"channel_offset": framing.spec_offset(offset)}
    job.out.attrs["noise_variance"] = corrector.noise_variance
    job.out.attrs["log_scale"] = corrector.log_scale
    plain = geometry.to_plain()
    for name, unit in ("angles_deg", "degrees"), ("z_mm", "mm"), ("source_shift_mm", "mm"):
        values = getattr(geometry, name)
        job.out.write(name, values, ("view", "direction")[: values.ndim], unit)
        del plain[name]
    job.out.attrs["geometry"] = plain


def _run(views: Array) -> slice | Array:
    """A slice where the views are consecutive: zarr reads that far faster."""
    return slice(int(views[0]), int(views[-1]) + 1) if (np.diff(views) == 1).all() else views


def _read_views(calibrated: Artifact, name: str, views: Array) -> Array:
    return calibrated.read(name, _run(views))


def sinogram_of(calibrated: Artifact) -> Sinogram:
    lists = {name: calibrated.read(name) for name in ("angles_deg", "z_mm", "source_shift_mm")}
    return Sinogram(
        Geometry(**calibrated.attrs["geometry"] | lists),
        partial(_read_views, calibrated),
        calibrated.read("blank"),
        "scatter" in calibrated,
        calibrated.attrs["noise_variance"],
        calibrated.attrs["findings"]["typical_photons"],
        calibrated.attrs.get("log_scale", 1.0),
    )
