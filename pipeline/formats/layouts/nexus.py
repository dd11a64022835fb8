"""NXtomo, and other NeXus files whose detector has an image_key."""

import posixpath
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sinoflow.pipeline.formats import hdf5
from sinoflow.pipeline.formats.layouts.containers import length_mm, parallel_scan, scan_file
from sinoflow.pipeline.formats.layouts.found import Found

if TYPE_CHECKING:
    import h5py

_ANGLE_NAMES = ("sample/rotation_angle$", "rotation_angle$", "theta|omega|angle|(?<![a-z])rot")


def _is_nexus(path: Path) -> bool:
    if not hdf5.is_hdf5(path):
        return False
    with hdf5.open_file(path) as file:
        return any(name.endswith("/image_key") for name in hdf5.datasets(file))


def describe(path: Path) -> Found | None:
    """Return the scan that a NeXus file describes, or None if the path holds none."""
    if not (scan := scan_file(path, _is_nexus)):
        return None
    notes = []
    with hdf5.open_file(scan) as file:
        inner = hdf5.frames_path(file, "counts")
        key = hdf5.image_key(file, inner)
        key = np.zeros(len(file[inner])) if key is None else key
        data: dict[str, object] = {
            role: f"{scan}:{inner}" for role, code in hdf5.IMAGE_KEYS.items() if code in key
        }
        angles = {}
        if name := _angles_path(file, len(key)):
            angles["angles_deg"] = f"{scan}:{name}"
            if not name.endswith("/rotation_angle"):
                notes.append(
                    f"The file is not NXtomo, so {name} is taken as the angle "
                    "(geometry.angles_deg)."
                )
        detector = file[posixpath.dirname(inner)]
        sample = file.get(posixpath.normpath(f"{inner}/../../../sample"), {})
        x_mm, y_mm = (  # a size under `sample` allows for magnification
            length_mm(sample.get(key)) or length_mm(detector.get(key))
            for key in ("x_pixel_size", "y_pixel_size")
        )
        for flag, setting in ("x_flipped", "flip_channels"), ("y_flipped", "flip_rows"):
            if flag in detector and hdf5.text_of(detector[flag][()]).lower() in ("true", "1"):
                data[setting] = True
    return parallel_scan("NeXus", data, angles, (x_mm, y_mm), notes)


def _angles_path(file: "h5py.File", frames: int) -> str | None:
    """Return the dataset with an angle's name that has an entry for each frame, and moves."""
    lists = {
        name: item
        for name, item in hdf5.datasets(file).items()
        if item.shape == (frames,) and item.dtype.kind in "uif"
    }
    for pattern in _ANGLE_NAMES:
        spans = {n: np.ptp(item[()]) for n, item in lists.items() if re.search(pattern, n.lower())}
        if moving := [name for name, span in spans.items() if span > 0]:
            return max(moving, key=lambda name: spans[name])
    return None
