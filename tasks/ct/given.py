"""The stages that take a given file in place of one of CT's. `saved.py` makes such files."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from sinoflow.data_specs import ct_arrays, saved_arrays
from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.labels import view_coordinates
from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.given_frames import views_in
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.portable.given import Facts, GivenArray, GivenFile
from sinoflow.pipeline.portable.labels import (
    Coordinates,
    block_length,
    digest_of,
    numbered,
)
from sinoflow.pipeline.spec.image import Image
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.pipeline.store.keys import key_of
from sinoflow.pipeline.table import NonNegative, Positive
from sinoflow.tasks.ct.calibrate import write_geometry, write_views
from sinoflow.tasks.ct.lut import planned_layout
from sinoflow.tasks.given import taken
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task

_DETECTOR = "detector, crop or binning"
_GEOMETRY = "scanner or geometry"


@task(name="ingest", version=1, is_given=True)
def ingest(
    job: Job, source: Source, scanner: Facts, shape: tuple[int, int, int], detector: tuple[int, int]
) -> None:
    """Store the given frames, with their flat and dark."""
    file = taken(job, source, "ct", "ingest", scanner)
    coordinates = numbered(view=shape[0], row=shape[1], channel=shape[2])
    declared = views_in(file)
    views = replace(file.array(declared, coordinates, _DETECTOR), is_raw=True)
    measured = _optional(file, saved_arrays.MEASURED, coordinates, _DETECTOR)
    chunks = block_length(shape), *shape[1:]
    dtype = np.float32 if measured else views.dtype
    target = job.out.create(ct_arrays.VIEWS.in_unit(declared.unit), shape, dtype, chunks)
    for place, values in views.blocks():
        job.progress(place.start, shape[0])
        target[place] = _masked(values, measured, place.start, place.stop)
    job.out.attrs["detector"] = detector
    if declared is saved_arrays.RAW_LINE_INTEGRALS:
        return
    for array, saved in (ct_arrays.FLAT, saved_arrays.FLAT), (ct_arrays.DARK, saved_arrays.DARK):
        job.out.write(array, file.array(saved, coordinates, _DETECTOR).read())
    if saved_arrays.RAW_SCATTER not in file:
        return
    if file.arrays[saved_arrays.RAW_SCATTER.name].ndim == 2:
        frame = file.array(saved_arrays.ONE_SCATTER, coordinates, _DETECTOR).read()
        job.out.write(ct_arrays.ONE_SCATTER, frame[None])
        return
    target = job.out.create(ct_arrays.RAW_SCATTER, shape, np.float32, chunks)
    for place, values in file.array(saved_arrays.RAW_SCATTER, coordinates, _DETECTOR).blocks():
        target[place] = values


@task(name="calibrate", version=1, is_given=True)
def calibrate(
    job: Job,
    source: Source,
    scanner: Facts,
    geometry: Geometry,
    framing: Framing,
    detector: tuple[int, int],
) -> None:
    """Store the given line integrals and photon counts."""
    file = taken(job, source, "ct", "calibrate", scanner)
    if framing.find_offset:
        geometry = replace(geometry, channel_offset=file.attr("channel_offset", float))
    coordinates, log_scale = view_coordinates(geometry), file.attr("log_scale", Positive, 1.0)
    line_integrals = file.array(saved_arrays.LINE_INTEGRALS, coordinates, _GEOMETRY)
    blank = file.array(saved_arrays.BLANK, coordinates, _GEOMETRY).within(0).read()
    if not blank.any():
        raise file.refusal("has no photons in 'blank'. Give those that each pixel counts in air.")
    photons, scatter, measured = (
        _optional(file, declared, coordinates, _GEOMETRY)
        for declared in (saved_arrays.PHOTONS, saved_arrays.CT_SCATTER, saved_arrays.MEASURED)
    )
    photons = photons and _photons_to_keep(job, line_integrals, photons)

    def read(start: int, stop: int) -> dict[str, Array]:
        values = line_integrals.read(start, stop)
        if photons:
            counts = photons.read(start, stop) * (blank > 0)
        else:
            counts = blank * np.exp(np.minimum(-np.float32(log_scale) * values, 20))
        arrays = {"line_integrals": values, "counts": _masked(counts, measured, start, stop)}
        return arrays | ({"scatter": scatter.read(start, stop)} if scatter else {})

    by_channel = log_scale * write_views(job, geometry, read, bool(scatter))[1].clip(0)
    job.out.write(ct_arrays.BLANK, blank.T)
    write_geometry(job.out, geometry)
    depth = np.square(by_channel).sum() / max(by_channel.sum(), 1e-30)
    unstated = {
        "typical_photons": float(np.median(blank[blank > 0]) * np.exp(-depth)),
        "bad_pixels": float((blank == 0).sum()),
        "stripes": 0.0,
        "photons_per_count": 1.0,
    }
    findings = unstated | file.attr("findings", dict[str, float], {})
    job.out.attrs |= {
        "findings": findings | {"channel_offset": framing.spec_offset(geometry.channel_offset)},
        "noise_variance": file.attr("noise_variance", NonNegative, 0.0),
        "log_scale": log_scale,
        "detector": detector,
    }


def _photons_to_keep(
    job: Job, line_integrals: GivenArray, photons: GivenArray
) -> GivenArray | None:
    """Return the given counts, or None if they must follow the line integrals.

    Both hold the same measurement, and each method reads its data from only one. So an edit of one
    alone must reach the other, or be told of.
    """
    saved = photons.file.attr("digests", dict[str, str], {})
    first_edited, second_edited = (
        saved.get(array.declared.name) != digest_of(array.read, array.shape)
        for array in (line_integrals, photons)
    )
    if second_edited and not first_edited:
        job.warnings.append(
            f"given.calibrate: the counts in {photons.file.source} were edited, and the line "
            "integrals were not. FBP and least squares take their data from the line integrals."
        )
    return None if first_edited and not second_edited else photons


@task(name="lut", version=1, is_given=True)
def lut(
    job: Job, source: Source, scanner: Facts, calibrated: Artifact, image: Image, extend: str
) -> None:
    """Store the given layout, which must be as it was saved."""
    file = taken(job, source, "ct", "lut", scanner)
    plain, support = (
        file.attr("layout", dict[str, Any]),
        file.unchecked(saved_arrays.SUPPORT).read(),
    )
    if key_of(plain, support) != file.attr("digest", str):
        raise file.refusal(
            "was edited, but its support and its grids must agree. Give it as it was saved, or "
            "set [image] and recon.extend."
        )
    layout, own = Layout.from_plain(plain), planned_layout(calibrated, image, extend)
    file.check_same("grid", asdict(own.output), plain["output"])
    file.check_same("scan", {"views": own.views, "rows": own.rows}, plain)
    if layout != own:
        job.warnings.append(
            f"given.lut: {source} grows the grid for another object or another recon.extend. "
            "What lies outside it makes the image's rim and end slices too bright."
        )
    job.out.attrs["layout"] = plain
    job.out.write(ct_arrays.SUPPORT, support.astype(np.uint8))


@task(name="start", version=1, is_given=True)
def start(job: Job, source: Source, scanner: Facts, lut: Artifact) -> None:
    """Store the given first image, with zeros outside the support."""
    file, layout = (
        taken(job, source, "ct", "start", scanner),
        Layout.from_plain(lut.attrs["layout"]),
    )
    levels = zip(
        (ct_arrays.IMAGE, ct_arrays.OUTER),
        (saved_arrays.START, saved_arrays.OUTER),
        (layout.grid, layout.outer),
        layout.supports(),
        strict=False,
    )
    for array, saved, grid, support in levels:
        assert grid
        chunks = block_length(grid.shape), *grid.shape[1:]
        target = job.out.create(array, grid.shape, np.float32, chunks)
        for place, values in file.image(saved, grid).blocks():
            target[place] = values * support
    job.out.attrs |= {"grid": asdict(layout.grid), "passes": 0}


def _optional(
    file: GivenFile, declared: StoredArray, coordinates: Coordinates, what: str
) -> GivenArray | None:
    return file.array(declared, coordinates, what) if declared in file else None


def _masked(values: Array, measured: GivenArray | None, start: int, stop: int) -> Array:
    """Return some views with NaN, which later stages give no weight, for the rays not measured."""
    return np.where(measured.read(start, stop), values, np.float32("nan")) if measured else values
