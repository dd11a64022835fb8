"""The form in which each stage of CT is saved. `given.py` reads these forms back."""

from dataclasses import asdict
from functools import partial

import numpy as np

from sinoflow.data_specs import ct_arrays, saved_arrays
from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.pipeline.ct.batches import gathered
from sinoflow.pipeline.ct.facts import channel_facts, crop_facts, scanner_facts
from sinoflow.pipeline.ct.labels import view_coordinates
from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.ct.stored import geometry_in, hardening_in, sinogram_of
from sinoflow.pipeline.formats.nifti import open_our_nifti
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.portable.labels import (
    Arrays,
    Reader,
    digest_of,
    grid_coordinates,
    labelled,
    lazily,
    numbered,
)
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.pipeline.store.keys import key_of
from sinoflow.tasks.ct.export import cropped
from sinoflow.tasks.saved import Saved
from sinoflow.tasks.stored_stage import StoredStage


def ingest(stored: StoredStage) -> Saved:
    """Return the frames, with the size of the whole detector from which they were cropped."""
    artifact, has_counts = stored.artifact, ct_arrays.FLAT in stored.artifact
    shape, read = artifact.shape(ct_arrays.VIEWS), partial(artifact.slices, ct_arrays.VIEWS)
    coordinates, dtype = numbered(view=shape[0], row=shape[1], channel=shape[2]), read(0, 1).dtype
    declared = saved_arrays.RAW_COUNTS if has_counts else saved_arrays.RAW_LINE_INTEGRALS
    arrays = labelled(declared, lazily(partial(_without_nan, read), shape, dtype), coordinates)
    readers: list[Reader] = [read] if dtype.kind == "f" else []
    if has_counts:
        flat, dark = artifact.read(ct_arrays.FLAT), artifact.read(ct_arrays.DARK)
        is_known = np.isfinite(flat - dark)  # the others are bad pixels, and stay so at 0
        arrays |= labelled(saved_arrays.FLAT, np.where(is_known, flat, 0), coordinates)
        arrays |= labelled(saved_arrays.DARK, np.where(is_known, dark, 0), coordinates)
    if ct_arrays.OWN_FLATS in artifact:  # one that is 0 leaves its ray out, as NaN does
        flats = partial(_without_nan, partial(artifact.slices, ct_arrays.OWN_FLATS))
        arrays |= labelled(saved_arrays.OWN_FLATS, lazily(flats, shape, np.float32), coordinates)
    if ct_arrays.RAW_SCATTER in artifact:
        own = artifact.shape(ct_arrays.RAW_SCATTER)
        scatter = partial(artifact.slices, ct_arrays.RAW_SCATTER)
        values = lazily(partial(_without_nan, scatter), own, np.float32)
        if own[0] == 1:
            arrays |= labelled(saved_arrays.ONE_SCATTER, values[0], coordinates)
        else:
            arrays |= labelled(saved_arrays.RAW_SCATTER, values, coordinates)
        readers.append(scatter if own[0] > 1 else lambda start, stop: scatter(0, 1))
    if ct_arrays.RAW_WEIGHTS in artifact:
        weights = lazily(partial(_weights, artifact, shape), shape, np.float32)
        arrays |= labelled(saved_arrays.WEIGHTS, weights, coordinates)
    if readers:
        measured = lazily(partial(_measured, readers, shape), shape, bool)
        arrays |= labelled(saved_arrays.MEASURED, measured, coordinates)
    # The frames know no geometry. Their scanner is that of the run which last calibrated them.
    calibrated, data = stored.descendant("calibrate"), stored.argument("data") or {}
    return arrays, {
        "scanner": calibrated and scanner_facts(geometry_in(calibrated)),
        "detector": artifact.attrs.get("detector"),
        "findings": artifact.attrs.get("findings", {}),
        "crop": artifact.attrs.get("crop")
        or crop_facts(data.get("crop_rows"), data.get("crop_channels"), data.get("bin", (1, 1))),
    }


def _weights(ingested: Artifact, shape: tuple[int, ...], start: int, stop: int) -> Array:
    if ingested.shape(ct_arrays.RAW_WEIGHTS)[0] > 1:
        return ingested.slices(ct_arrays.RAW_WEIGHTS, start, stop)
    return ingested.read(ct_arrays.RAW_WEIGHTS).repeat(min(stop, shape[0]) - start, axis=0)


def calibrate(stored: StoredStage) -> Saved:
    """Return the sinograms as (view, row, channel), the order in which users' files have them."""
    if (artifact := stored.artifact).derived:
        stored.input("ingested")  # it refuses if the frames are gone
    sinogram = sinogram_of(artifact)
    geometry = sinogram.geometry
    shape, coordinates = geometry.shape, view_coordinates(geometry)

    def reader(array: StoredArray) -> Reader:
        def read(views: Array) -> Array:
            return sinogram.read([array.name], views, slice(0, shape[1]))[0].transpose(0, 2, 1)

        return lambda start, stop: gathered(read, np.arange(shape[0])[start:stop], shape[1:])

    readers: dict[StoredArray, Reader] = {
        saved_arrays.LINE_INTEGRALS: reader(ct_arrays.LINE_INTEGRALS),
        saved_arrays.PHOTONS: partial(_without_nan, reader(ct_arrays.COUNTS)),
    }
    if sinogram.has_scatter:
        readers[saved_arrays.CT_SCATTER] = partial(_without_nan, reader(ct_arrays.SCATTER))
    if sinogram.has_factors:
        readers[saved_arrays.WEIGHTS] = reader(ct_arrays.FACTORS)
    readers[saved_arrays.MEASURED] = partial(_measured, [reader(ct_arrays.COUNTS)], shape)
    blank = sinogram.blank.T
    arrays = labelled(saved_arrays.BLANK, blank, coordinates)
    digests = {"blank": digest_of(lambda start, stop: blank[start:stop], blank.shape)}
    output = np.ones(geometry.views, np.float32) if sinogram.output is None else sinogram.output
    arrays |= labelled(saved_arrays.OUTPUT, output, coordinates)
    if geometry.is_posed:
        arrays |= labelled(saved_arrays.VECTORS, geometry.to_vectors(), coordinates)
    digests["output"] = digest_of(lambda start, stop: output[start:stop], output.shape)
    for array, read in readers.items():
        arrays |= labelled(array, lazily(read, shape, str(array.dtypes)), coordinates)
        digests[array.name] = digest_of(read, shape)
    return arrays, {
        "scanner": scanner_facts(geometry),
        "detector": artifact.attrs.get("detector"),
        "channel_offset": geometry.channel_offset,
        "row_offset": geometry.row_offset,
        "findings": artifact.attrs["findings"],
        "noise_variance": sinogram.noise_variance,
        "log_scale": sinogram.log_scale,
        "hardening": hardening_in(artifact) or None,
        "digests": digests,
    }


def spectrum(stored: StoredStage) -> Saved:
    """Return the spectra, with the channels of the scanner that last used them."""
    artifact = stored.artifact
    arrays: Arrays = {}
    for array in saved_arrays.CT_BY_STAGE["spectrum"]:
        if array.name in artifact:
            arrays |= labelled(array, artifact.read(array.name), {})
    user = stored.descendant("start") or stored.descendant("reconstruct")
    calibrated = user and StoredStage(user).ancestor("calibrate")
    scanner = (
        channel_facts(geometry_in(calibrated)) if calibrated else artifact.attrs.get("scanner")
    )
    attrs = {name: artifact.attrs[name] for name in ("is_integrating", "seen_mm", "findings")}
    return arrays, attrs | {"scanner": scanner, "kvp": artifact.attrs["kvp"]}


def lut(stored: StoredStage) -> Saved:
    """Return the support, with the layout as an attribute."""
    plain = stored.artifact.attrs["layout"]
    support = stored.artifact.read(ct_arrays.SUPPORT) > 0
    arrays = labelled(
        saved_arrays.SUPPORT, support, grid_coordinates(Layout.from_plain(plain).grid)
    )
    return arrays, {"scanner": _scanner(stored), "layout": plain, "digest": key_of(plain, support)}


def start(stored: StoredStage) -> Saved:
    """Return the first image on the working grid, and on any coarse grid around it."""
    artifact, grid = stored.artifact, Grid(**stored.artifact.attrs["grid"])
    arrays = _image(artifact, ct_arrays.IMAGE, saved_arrays.START, grid)
    if ct_arrays.OUTER in artifact:
        tables = stored.input("lut")
        assert tables
        outer = Grid(**tables.attrs["layout"]["outer"])
        arrays |= _image(artifact, ct_arrays.OUTER, saved_arrays.OUTER, outer)
    return arrays, {"scanner": _scanner(stored), "grid": asdict(grid)}


def final_image(stored: StoredStage) -> Saved:
    """Return the image of `reconstruct` or `export`, on the output grid."""
    artifact = stored.artifact
    grid = Grid(**artifact.attrs.get("output", artifact.attrs["grid"]))
    if stored.name == "export":
        image = open_our_nifti(artifact.files / "image.nii")
    else:
        if "output" not in artifact.attrs and (tables := stored.input("lut")):  # of release 0.1.0
            grid = Grid(**tables.attrs["layout"]["output"])
        image = cropped(artifact, grid)
    values = lazily(lambda start, stop: image[start:stop], grid.shape, np.float32)
    arrays = labelled(saved_arrays.CT_IMAGE, values, grid_coordinates(grid))
    return arrays, {"scanner": _scanner(stored), "grid": asdict(grid)}


FORMS = {
    "ingest": ingest,
    "calibrate": calibrate,
    "spectrum": spectrum,
    "lut": lut,
    "start": start,
    "reconstruct": final_image,
    "export": final_image,
}


def _scanner(stored: StoredStage) -> object:
    calibrated = stored.ancestor("calibrate")
    found = calibrated and scanner_facts(geometry_in(calibrated))
    return found or stored.artifact.attrs.get("scanner")


def _image(artifact: Artifact, array: StoredArray, saved: StoredArray, grid: Grid) -> Arrays:
    values = lazily(partial(artifact.slices, array), grid.shape, np.float32)
    return labelled(saved, values, grid_coordinates(grid, saved.axes))


def _without_nan(read: Reader, start: int, stop: int) -> Array:
    values = read(start, stop)
    return np.where(np.isnan(values), 0, values)


def _measured(readers: list[Reader], shape: tuple[int, ...], start: int, stop: int) -> Array:
    measured = np.ones((stop - start, *shape[1:]), bool)
    for read in readers:
        measured &= ~np.isnan(read(start, stop))
    return measured
