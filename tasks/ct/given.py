"""The stages that take a given file in place of one of CT's. `saved.py` makes such files."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from sinoflow.data_specs import ct_arrays, saved_arrays
from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.ct.preprocess.given_frames import views_in
from sinoflow.pipeline.ct.spectral.stored import write_spectra
from sinoflow.pipeline.ct.spectral.tube import Spectra
from sinoflow.pipeline.ct.stored import chunks_of_frames
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.portable.given import Facts
from sinoflow.pipeline.portable.labels import (
    block_length,
    numbered,
)
from sinoflow.pipeline.spec.image import Image
from sinoflow.pipeline.spec.spectrum import LEAST_KEV, MOST_KEV
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.pipeline.store.keys import key_of
from sinoflow.tasks.ct.given_calibrate import calibrate
from sinoflow.tasks.ct.lut import planned_layout
from sinoflow.tasks.given import accept
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task

__all__ = ["calibrate", "ingest", "lut", "spectrum", "start"]
_DETECTOR = "detector, crop or binning"


@task(name="ingest", version=1, is_given=True)
def ingest(
    job: Job,
    source: Source,
    scanner: Facts,
    shape: tuple[int, int, int],
    detector: tuple[int, int],
    crop: Facts,
) -> None:
    """Store the given frames, with their flat and dark."""
    file = accept(job, source, "ct", "ingest", scanner)
    file.check_same("crop", crop)
    coordinates = numbered(view=shape[0], row=shape[1], channel=shape[2])
    declared = views_in(file)
    views = replace(file.array(declared, coordinates, _DETECTOR), is_raw=True)
    measured = file.optional(saved_arrays.MEASURED, coordinates, _DETECTOR)
    chunks = chunks_of_frames(shape)
    weights = file.optional(saved_arrays.WEIGHTS, coordinates, _DETECTOR)
    if weights is not None:
        weights = weights.within(0)
        target = job.out.create(ct_arrays.RAW_WEIGHTS, shape, np.float32, chunks)
        for place, values in weights.blocks():
            target[place] = values
    masks = [own for own in (measured, weights) if own is not None]
    dtype = np.float32 if masks else views.dtype
    target = job.out.create(ct_arrays.VIEWS.in_unit(declared.unit), shape, dtype, chunks)
    for place, values in views.blocks():
        job.progress(place.start, shape[0])
        for mask in masks:
            values = np.where(mask.read(place.start, place.stop), values, np.float32("nan"))
        target[place] = values
    job.out.attrs |= {"detector": detector, "crop": crop}
    job.out.attrs["findings"] = file.attr("findings", dict[str, float], {})
    if declared is saved_arrays.RAW_LINE_INTEGRALS:
        return
    if saved_arrays.RAW_LINE_INTEGRALS in file:
        raise file.refusal("has both 'counts' and 'line_integrals'. Keep one.")
    for array, saved in (ct_arrays.FLAT, saved_arrays.FLAT), (ct_arrays.DARK, saved_arrays.DARK):
        job.out.write(array, file.array(saved, coordinates, _DETECTOR).read())
    if saved_arrays.OWN_FLATS in file:
        target = job.out.create(ct_arrays.OWN_FLATS, shape, np.float32, chunks)
        for place, values in file.array(saved_arrays.OWN_FLATS, coordinates, _DETECTOR).blocks():
            target[place] = values
    if saved_arrays.RAW_SCATTER not in file:
        return
    if file.arrays[saved_arrays.RAW_SCATTER.name].ndim == 2:
        frame = file.array(saved_arrays.ONE_SCATTER, coordinates, _DETECTOR).read()
        job.out.write(ct_arrays.ONE_SCATTER, frame[None])
        return
    target = job.out.create(ct_arrays.RAW_SCATTER, shape, np.float32, chunks)
    for place, values in file.array(saved_arrays.RAW_SCATTER, coordinates, _DETECTOR).blocks():
        target[place] = values


@task(name="spectrum", version=1, is_given=True)
def spectrum(job: Job, source: Source, scanner: Facts) -> None:
    """Store the given spectra."""
    file = accept(job, source, "ct", "spectrum", scanner)
    shares = file.unchecked(saved_arrays.SHARES).read().astype(float)
    coordinates = numbered(place=shares.shape[0], energy=shares.shape[1])
    energies_kev, across_mm = (
        file.array(own, coordinates, "spectrum").read().astype(float)
        for own in (saved_arrays.ENERGIES, saved_arrays.PLACES)
    )
    if not LEAST_KEV / 2 < energies_kev.min() <= energies_kev.max() <= MOST_KEV:
        raise file.refusal(f"has energies outside {LEAST_KEV} to {MOST_KEV} keV. Give them in keV.")
    if shares.min() < 0 or not shares.any(axis=1).all() or (np.diff(across_mm) <= 0).any():
        raise file.refusal("needs rising places, each with some shares above 0 and none below.")
    flat = file.optional(saved_arrays.WATER_FLAT, coordinates, "spectrum")
    spectra = Spectra(
        energies_kev,
        across_mm,
        shares / shares.sum(axis=1, keepdims=True),
        file.attr("is_integrating", bool, True),
        flat.read().astype(float) if flat else None,
        file.attr("seen_mm", tuple[float, float], None),
    )
    write_spectra(job.out, spectra)
    job.out.attrs["findings"] = file.attr("findings", dict[str, float], {})
    job.out.attrs["kvp"] = file.attr("kvp", float, None)


@task(name="lut", version=1, is_given=True)
def lut(
    job: Job, source: Source, scanner: Facts, calibrated: Artifact, image: Image, extend: str
) -> None:
    """Store the given layout, which must be as it was saved."""
    file = accept(job, source, "ct", "lut", scanner)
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
            "What lies outside it makes the image's rim and end slices too bright. Remove "
            "given.lut."
        )
    job.out.attrs["layout"] = plain
    job.out.write(ct_arrays.SUPPORT, support.astype(np.uint8))


@task(name="start", version=1, is_given=True)
def start(job: Job, source: Source, scanner: Facts, lut: Artifact) -> None:
    """Store the given first image, with zeros outside the support."""
    file, layout = (
        accept(job, source, "ct", "start", scanner),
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
