"""DICOM-CT-PD: the views of a clinical CT, with the geometry in private tags (Chen et al. 2015)."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.dicom.frames import Frame, Place, frames_in, stored_pixels
from sinoflow.pipeline.formats.facts import Fact, Facts
from sinoflow.pipeline.formats.folders import Stamp, stamp_of
from sinoflow.pipeline.formats.frames import Stack
from sinoflow.pipeline.formats.limits import reading
from sinoflow.pipeline.grid import Array

# Tag and type. Files with implicit types leave private values as bytes.
TAGS = {
    "rows": (0x70291010, "<u2"),
    "channels": (0x70291011, "<u2"),
    "channel_mm": (0x70291002, "<f4"),
    "row_mm": (0x70291006, "<f4"),
    "shape": (0x7029100B, "text"),
    "phi_rad": (0x70311001, "<f4"),
    "z_mm": (0x70311002, "<f4"),
    "radius_mm": (0x70311003, "<f4"),
    "source_to_detector_mm": (0x70311031, "<f4"),
    "central_element": (0x70311033, "<f4"),
    "phi_shift_rad": (0x7033100B, "<f4"),
    "z_shift_mm": (0x7033100C, "<f4"),
    "radius_shift_mm": (0x7033100D, "<f4"),
    "spectrum": (0x70331063, "<u2"),
    "photons": (0x70331065, "<f4"),
    "is_logged": (0x70391009, "text"),
    "water_per_mm": (0x70411001, "text"),
}


@dataclass(frozen=True)
class View:
    """What one frame's header says. Of its photons only the mean over the channels is kept."""

    place: Place
    number: int
    scale: tuple[float, float]  # the slope and the intercept
    tags: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        if name not in self.tags:
            raise InputError(
                f"{self.place[0]} is not a DICOM-CT-PD projection: it has no tag {tag_name(name)}. "
                "Reconstructed slices cannot serve as raw data."
            )
        return self.tags[name]


@dataclass(frozen=True, eq=False)
class Projections:
    """A scan's headers, in the order of acquisition."""

    views: list[View]
    first: Frame
    bowtie: Array | None  # the photons in each channel, as the mean over the views

    def each(self, name: str, default: float | None = None) -> Array:
        """Return a tag's value at each view."""
        return np.array(
            [v[name] if default is None else v.tags.get(name, default) for v in self.views]
        )


def tag_name(name: str) -> str:
    """Return a private tag as DICOM writes it."""
    return "({:04X},{:04X})".format(*divmod(TAGS[name][0], 2**16))


def read_projections(name: object, files: list[Path]) -> Projections:
    """Return the headers of one scan. A run asks several times, and they are tens of thousands."""
    with reading(name, "DICOM-CT-PD"):
        return _read(str(name), tuple(map(stamp_of, files)))


@lru_cache(maxsize=1)
def _read(name: str, files: tuple[Stamp, ...]) -> Projections:
    views: dict[tuple[str, int], View] = {}
    first, series, photons, with_photons = frames_in(files[0][0])[0], set(), np.zeros(1), 0
    channels = int(_view(first)["channels"])
    for frame in (frame for file, *_ in files for frame in frames_in(file)):
        if (key := (frame.get("SOPInstanceUID", str(frame.path)), frame.index)) in views:
            if views[key].number == int(frame.get("InstanceNumber", 0)):
                continue  # a copy counts once
            key = str(frame.path), frame.index
        view = views[key] = _view(frame)
        series.add((frame.get("SeriesInstanceUID"), view.tags.get("spectrum")))
        own = np.ravel(view.tags.pop("photons", ()))
        if len(own) == channels and np.isfinite(own).all() and own.min() > 0:
            photons, with_photons = photons + own, with_photons + 1
            view.tags["photons"] = own.mean()
    if len(series) > 1:
        raise InputError(f"{name} holds several series or spectra. Give the folder of one.")
    ordered = sorted(views.values(), key=lambda view: view.number)  # archives' names keep no order
    bowtie = photons / len(views) if with_photons == len(views) else None
    return Projections(ordered, first, bowtie)


def _view(frame: Frame) -> View:
    found = {name: (frame.get(tag), kind) for name, (tag, kind) in TAGS.items()}
    tags = {name: _decoded(*pair) for name, pair in found.items() if pair[0] is not None}
    scale = float(frame.get("RescaleSlope", 1)), float(frame.get("RescaleIntercept", 0))
    return View(frame.place, int(frame.get("InstanceNumber", 0)), scale, tags)


def _decoded(value: object, kind: str) -> Any:
    if kind == "text":
        return (value.decode() if isinstance(value, bytes) else str(value)).strip(" \0").upper()
    numbers = np.frombuffer(value, kind) if isinstance(value, bytes) else np.array(value)
    return numbers.astype(float).squeeze()[()]


def facts_of(scan: Projections) -> Facts:
    """Return the patient's position, and the photons that weigh each view and channel."""
    facts, warnings = {}, _about_gaps(scan.views)
    if position := scan.first.position:
        facts["patient.position"] = Fact(position, "PatientPosition", "default")
    origin = f"PhotonStatistics {tag_name('photons')}"
    if scan.bowtie is not None:
        output = scan.each("photons")
        if np.ptp(output) > 1e-4 * output.max():
            facts["data.tube_ma"] = Fact(_rounded(output), origin, "default")
        if scan.views[0].tags.get("is_logged") != "NO":
            facts["data.bowtie"] = Fact(_rounded(scan.bowtie), origin, "default")
            peak = _rounded(scan.bowtie.max(keepdims=True))[0]
            facts["calibrate.photons_per_count"] = Fact(peak, origin, "default")
    elif np.any(_decoded(scan.first.get(TAGS["photons"][0], 0), "<f4")):
        warnings.append(
            f"{origin} is not above 0 for each channel of each view, so it does not weigh the "
            "rays. Give data.tube_ma and data.bowtie."
        )
    if "water_per_mm" in scan.views[0].tags:
        water = float(scan.views[0]["water_per_mm"])
        facts["output.water_per_mm"] = Fact(water, tag_name("water_per_mm"))
    return Facts(facts, tuple(warnings))


def _rounded(values: Array) -> list[float]:
    return [float(f"{value:.5g}") for value in values]


def _about_gaps(views: list[View]) -> list[str]:
    """Name the files that are missing. Each view has its own angle, so the rest stay in place."""
    numbers = sorted({view.number for view in views})
    steps = np.diff(numbers)
    usual = int(np.median(steps)) if len(steps) else 1  # a file of many frames may have one number
    gaps = [(low, high) for low, high in pairwise(numbers) if high - low > usual]
    if not gaps:
        return []
    missing = sum((high - low) // usual - 1 for low, high in gaps)
    return [
        f"The series lacks {max(missing, 1):,} of its views: the instance numbers have a gap "
        f"between {gaps[0][0]} and {gaps[0][1]}. The image is made from the rest. Copy them all."
    ]


def open_projections(name: object, files: list[Path]) -> Stack:
    """Return the rescaled line integrals as a stack, with the rows in the files' order."""
    scan = read_projections(name, files)
    with reading(name, "DICOM-CT-PD"):
        shape, facts = (int(scan.views[0]["rows"]), int(scan.views[0]["channels"])), facts_of(scan)

    def load(start: int, stop: int) -> Array:
        frames, views = np.empty((stop - start, *shape), np.float32), scan.views[start:stop]
        for index, pixels in enumerate(stored_pixels([view.place for view in views])):
            slope, intercept = views[index].scale
            frames[index] = (
                pixels.T if pixels.shape == shape[::-1] else pixels
            ) * slope + intercept
        return frames

    return Stack(str(name), (len(scan.views), *shape), np.dtype(np.float32), load, facts=facts)
