"""How a CT scan lies in the artifacts of `ingest` and `calibrate`.

`calibrate` stores only its corrections. They are applied to the frames of `ingest` as rays are
read, since the corrected scan would take four times the raw one's disk.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from sinoflow.data_specs import ct_arrays
from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.pipeline.ct.batches import as_index, gathered
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Outline
from sinoflow.pipeline.ct.preprocess.corrected import CorrectedViews
from sinoflow.pipeline.ct.preprocess.corrector import Corrector
from sinoflow.pipeline.ct.preprocess.frames_reader import FramesReader
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.raw import Beam, RawScan
from sinoflow.pipeline.ct.preprocess.zingers import Zingers
from sinoflow.pipeline.ct.sinogram import Reader, Sinogram
from sinoflow.pipeline.ct.straightening import projectable
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.spec.ct import Calibration
from sinoflow.pipeline.store.artifact import Artifact, Draft, Index, by_axis

LEAST_BAND_ROWS, BAND_PIXELS = 64, 1 << 16
SMALL_FRAME_PIXELS, CHUNK_PIXELS = 1 << 15, 1 << 19  # such frames share chunks of this size
#: The geometry's lists. Each is stored under the name of its field.
PER_VIEW = ct_arrays.ANGLES, ct_arrays.SOURCE_Z, ct_arrays.SOURCE_SHIFTS
_OF_READER = "raw_scale", "ceiling", "is_flat_clipped"
_OF_CORRECTOR = "photons_per_count", "log_scale", "fewest_photons"


def chunks_of_frames(shape: Sequence[int]) -> tuple[int, int, int]:
    """Return the chunks of (view, row, channel) frames.

    A slab reads a band of rows, and a subset every few views. So a chunk is a band of one view,
    unless the frames are too small to be read fast that way.
    """
    views, rows, channels = shape
    if rows * channels < SMALL_FRAME_PIXELS:
        return min(CHUNK_PIXELS // (rows * channels), views), rows, channels
    bands = math.ceil(rows / max(BAND_PIXELS / channels, LEAST_BAND_ROWS))
    return 1, math.ceil(rows / bands), channels


def raw_scan_of(ingested: Artifact) -> RawScan:
    """Return the frames of an `ingest` artifact, which are read when they are asked for."""

    def reader(array: StoredArray) -> partial[Array]:
        return partial(_read_frames, ingested, array)

    raw = RawScan(reader(ct_arrays.VIEWS), ingested.shape(ct_arrays.VIEWS)[0])
    if ct_arrays.FLAT in ingested:
        raw = replace(raw, flat=ingested.read(ct_arrays.FLAT), dark=ingested.read(ct_arrays.DARK))
    if ct_arrays.OWN_FLATS in ingested:
        raw = replace(raw, own_flats=reader(ct_arrays.OWN_FLATS))
    if ct_arrays.RAW_WEIGHTS in ingested:
        array = ct_arrays.RAW_WEIGHTS
        is_shared = ingested.shape(array)[0] == 1
        raw = replace(raw, weights=ingested.read(array)[0] if is_shared else reader(array))
    if ct_arrays.RAW_SCATTER not in ingested:
        return raw
    if ingested.shape(ct_arrays.RAW_SCATTER)[0] > 1:
        return replace(raw, scatter=reader(ct_arrays.RAW_SCATTER))
    return replace(raw, scatter=ingested.read(ct_arrays.RAW_SCATTER)[0])


def _read_frames(ingested: Artifact, array: StoredArray, frames: Array, rows: slice) -> Array:
    return ingested.read(array, (as_index(frames), rows))


def sinogram_arrays(has_scatter: bool, has_factors: bool) -> list[StoredArray]:
    """Return the (view, channel, row) arrays of a calibrated scan."""
    optional = [ct_arrays.SCATTER] * has_scatter + [ct_arrays.FACTORS] * has_factors
    return [ct_arrays.LINE_INTEGRALS, ct_arrays.COUNTS, *optional]


def write_corrections(out: Draft, views: CorrectedViews, ingested: Artifact) -> None:
    """Store what it takes to correct the frames of `ingested`."""
    corrector, reader, geometry = views.corrector, views.corrector.reader, views.geometry
    arrays = {
        ct_arrays.DIVISOR: reader.blank,
        ct_arrays.AIR: corrector.blank,
        ct_arrays.BAD: corrector.bad,
        ct_arrays.STRIPES: corrector.stripes,
        ct_arrays.SLOPES: corrector.slopes,
        ct_arrays.ZINGER_PLACES: corrector.zingers.places,
        ct_arrays.ZINGER_VALUES: corrector.zingers.transmissions,
        ct_arrays.FRAME_OF: corrector.frame_of,
        ct_arrays.LEVELS: corrector.levels,
        ct_arrays.FRAME_OUTPUT: corrector.frame_output,
        ct_arrays.STATED_OUTPUT: reader.raw.beam.output,
    }
    for declared, values in arrays.items():
        if values is not None and values.size:
            out.write(declared, values)
    out.attrs["derived_from"] = ingested.key
    out.attrs["corrections"] = {
        "reader": {name: getattr(reader, name) for name in _OF_READER},
        "corrector": {name: getattr(corrector, name) for name in _OF_CORRECTOR},
        "hardening": corrector.settings.hardening,
        "framing": asdict(views.framing),
    }
    for declared in sinogram_arrays(
        ct_arrays.RAW_SCATTER in ingested, reader.raw.weights is not None
    ):
        out.derive(declared, (geometry.views, geometry.channels, geometry.rows), "float32")


def _corrected_views(calibrated: Artifact, geometry: Geometry) -> CorrectedViews:
    def optional(array: StoredArray) -> Array | None:
        return calibrated.read(array) if array in calibrated else None

    stored, bad = calibrated.attrs["corrections"], calibrated.read(ct_arrays.BAD)
    raw = raw_scan_of(Artifact(calibrated.path.with_name(calibrated.attrs["derived_from"])))
    raw = replace(raw, beam=Beam(optional(ct_arrays.STATED_OUTPUT)))
    zingers = Zingers.joined([])
    if ct_arrays.ZINGER_PLACES in calibrated:
        zingers = Zingers(*map(calibrated.read, (ct_arrays.ZINGER_PLACES, ct_arrays.ZINGER_VALUES)))
    by_frame = ct_arrays.FRAME_OF, ct_arrays.LEVELS, ct_arrays.FRAME_OUTPUT
    frame_of, levels, frame_output = map(calibrated.read, by_frame)
    corrector = Corrector(
        FramesReader(raw, calibrated.read(ct_arrays.DIVISOR), bad, **stored["reader"]),
        Calibration().model_copy(update={"hardening": tuple(stored["hardening"])}),
        zingers,
        frame_of,
        levels,
        frame_output,
        calibrated.read(ct_arrays.AIR),
        bad,
        optional(ct_arrays.STRIPES),
        optional(ct_arrays.SLOPES),
        **stored["corrector"],
    )
    return CorrectedViews(corrector, Framing(**stored["framing"]), geometry)


def write_outline(out: Draft, outline: Outline) -> None:
    """Store where the object lies on the detector."""
    out.write(ct_arrays.OUTLINE_ACROSS, outline.by_channel)
    out.write(ct_arrays.OUTLINE_ALONG, outline.by_row)


def hardening_in(calibrated: Artifact) -> list[float]:
    """Return the polynomial by which a `calibrate` artifact's line integrals were corrected."""
    return list(calibrated.attrs.get("corrections", calibrated.attrs).get("hardening", ()))


def outline_in(calibrated: Artifact) -> Outline:
    """Return the outline of a `calibrate` artifact."""
    return Outline(*map(calibrated.read, (ct_arrays.OUTLINE_ACROSS, ct_arrays.OUTLINE_ALONG)))


def write_geometry(out: Draft, geometry: Geometry) -> None:
    """Store the geometry: its lists as arrays, and the rest as an attribute."""
    plain = geometry.to_plain()
    for own in PER_VIEW:
        out.write(own, getattr(geometry, own.name))
        del plain[own.name]
    if plain.pop("deviations", None):
        out.write(ct_arrays.DEVIATIONS, np.asarray(geometry.deviations))
    out.attrs["geometry"] = plain


def geometry_in(calibrated: Artifact) -> Geometry:
    """Return the geometry on which the sinogram of a `calibrate` artifact is projected."""
    return projectable(_measured_geometry(calibrated))


def _measured_geometry(calibrated: Artifact) -> Geometry:
    arrays = *PER_VIEW, ct_arrays.DEVIATIONS
    lists = {own.name: calibrated.read(own) for own in arrays if own in calibrated}
    return Geometry(**calibrated.attrs["geometry"] | lists)


def sinogram_of(calibrated: Artifact) -> Sinogram:
    """Return a `calibrate` artifact as a sinogram, whose rays are read when they are asked for."""
    geometry = _measured_geometry(calibrated)
    read: Reader = partial(_read_stored, calibrated)  # as it was given, or is of an older release
    if calibrated.derived:
        read = _corrected_views(calibrated, geometry).read
    return Sinogram(
        geometry,
        read,
        calibrated.read(ct_arrays.BLANK),
        ct_arrays.SCATTER in calibrated,
        calibrated.attrs["noise_variance"],
        calibrated.attrs["findings"]["typical_photons"],
        calibrated.attrs.get("log_scale", 1.0),
        calibrated.read(ct_arrays.OUTPUT) if ct_arrays.OUTPUT in calibrated else None,
        bool(calibrated.attrs["findings"].get("is_opaque")),
        has_factors=ct_arrays.FACTORS in calibrated,
    ).projectable()


def _read_stored(stored: Artifact, names: Sequence[str], views: Array, rows: slice) -> list[Array]:
    return [stored.read(name, (as_index(views), slice(None), rows)) for name in names]


def read_derived(calibrated: Artifact, name: str, index: Index) -> Array:
    """Return a part of a sinogram, as `Artifact.read` would if it were stored."""
    axes = zip(calibrated.shape(name), by_axis(index, 3), strict=True)
    views, channels, rows = (np.arange(size)[own] for size, own in axes)
    if not views.size * channels.size * rows.size:
        return np.empty(views.shape + channels.shape + rows.shape, np.float32)
    sinogram, band = sinogram_of(calibrated), slice(int(rows.min()), int(rows.max()) + 1)
    rising, which = np.unique(views, return_inverse=True)

    def read(some: Array) -> Array:
        values = sinogram.read([name], some, band)[0]
        return values.take(channels, axis=1).take(rows - band.start, axis=-1)

    rays = sinogram.geometry.channels * (band.stop - band.start)
    values = gathered(read, rising, channels.shape + rows.shape, rays)
    return values if np.array_equal(rising, views) else values[which.reshape(views.shape)]
