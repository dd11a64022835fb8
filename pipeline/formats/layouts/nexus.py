"""NXtomo, and other NeXus files whose detector has an image_key."""

import re
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sinoflow.pipeline.formats import hdf5, nexus
from sinoflow.pipeline.formats.facts import Fact
from sinoflow.pipeline.formats.layouts.containers import first_pitch, parallel_scan, scan_file
from sinoflow.pipeline.formats.layouts.found import Found, axis_estimated
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.units import mm_per

if TYPE_CHECKING:
    import h5py

_ANGLE_NAMES = ("sample/rotation_angle$", "rotation_angle$", "theta|omega|angle|(?<![a-z])rot")
_AXIS_NAMES = "x_rotation_axis_pixel_position", "estimated_cor_from_motor"


def _is_nexus(path: Path) -> bool:
    if not hdf5.is_hdf5(path):
        return False
    with hdf5.open_file(path) as file:
        return any(name.endswith("/image_key") for name in hdf5.datasets(file))


def describe(path: Path) -> Found | None:
    """Return the scan that a NeXus file describes, or None if the path holds none."""
    source = Source(path.as_posix())  # it may name the frames of one entry among several
    if not (scan := scan_file(source.path, _is_nexus)):
        return None
    with hdf5.open_file(scan) as file:
        inner = source.inner or hdf5.frames_path(file, "counts")
        hdf5.dataset(file, inner)
        key = hdf5.image_key(file, inner)
        key = np.zeros(len(file[inner])) if key is None else key
        roles = [role for role, code in hdf5.IMAGE_KEYS.items() if code in key]
        facts = {f"data.{role}": Fact(f"{scan}:{inner}", "image_key") for role in roles}
        stated = nexus.frame_facts(file, inner, key == 0)
        facts, notes = facts | dict(stated.by_key), list(stated.warnings)
        if name := _angles_path(file, inner, len(key)):
            facts["geometry.angles_deg"] = Fact(f"{scan}:{name}")
            if not name.endswith("/rotation_angle"):
                notes.append(
                    f"The file is not NXtomo, so {name} is taken as the angle "
                    "(geometry.angles_deg)."
                )
        place = nexus.detector_of(file, inner)
        detector, entry = file[place], nexus.entry_of(file, place)
        (x, about_x), (y, _) = (_pitch(detector, entry, axis) for axis in "xy")
        notes += about_x + (_about_cone(entry, x, file[inner].shape[-1]) if x else [])
        notes += axis_estimated(
            scan.name, [name for name in _AXIS_NAMES if hdf5.number_in(detector.get(name))]
        )
    return parallel_scan("NeXus", facts, (x, y), notes)


def _pitch(detector: "h5py.Group", entry: "h5py.Group", axis: str) -> tuple[Fact | None, list[str]]:
    """Return a pixel's size. The first two names allow for magnification."""
    at_sample = entry.get(f"sample/{axis}_pixel_size"), detector.get(f"{axis}_magnified_pixel_size")
    return first_pitch([*at_sample, detector.get(f"{axis}_pixel_size")])


def _about_cone(entry: "h5py.Group", pitch: Fact, channels: int) -> list[str]:
    """Return a note if the source is so near that a parallel beam is half a pixel off."""
    item = entry.get("instrument/source/distance")
    if not (distance := hdf5.number_in(item)) or not (scale := mm_per(hdf5.unit_of(item))):
        return []
    distance_mm = abs(distance) * scale
    return [
        f"{item.name} puts the source {distance_mm:g} mm away, but the beam is taken as parallel. "
        'Set geometry.beam = "cone", its distances, and the pitch at the detector.'
    ] * (pitch.value * channels**2 / 4 / distance_mm > 0.5)


def _angles_path(file: "h5py.File", inner: str, frames: int) -> str | None:
    """Return the dataset with an angle's name that has a value for each frame, and moves.

    One in the frames' own entry comes first.
    """
    lists = {
        name: item
        for name, item in hdf5.datasets(file).items()
        if item.shape == (frames,) and item.dtype.kind in "uif"
    }
    for top, pattern in product((f"/{inner.split('/')[1]}/", "/"), _ANGLE_NAMES):
        names = (n for n in lists if n.startswith(top) and re.search(pattern, n.lower()))
        spans = {name: np.ptp(lists[name][()]) for name in names}
        if moving := [name for name, span in spans.items() if span > 0]:
            return max(moving, key=lambda name: spans[name])
    return None
