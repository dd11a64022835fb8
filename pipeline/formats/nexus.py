"""What a NeXus file states about its detector's frames: their flips, and how the stage moved."""

import posixpath
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sinoflow.pipeline.formats import hdf5
from sinoflow.pipeline.formats.facts import Fact, Facts
from sinoflow.pipeline.formats.limits import MAX_FRAMES
from sinoflow.pipeline.formats.units import degrees_per
from sinoflow.pipeline.grid import Array

if TYPE_CHECKING:
    import h5py


def detector_of(file: "h5py.File", inner: str) -> str:
    """Return the path of the detector whose frames a dataset is. NXdata holds only a link."""
    names = [name for name, item in hdf5.datasets(file).items() if item == file[inner]]
    own = [name for name in names if "instrument" in name.split("/")]
    return posixpath.dirname((own or [inner])[0])


def entry_of(file: "h5py.File", detector: str) -> "h5py.Group":
    """Return the entry that holds a detector, its sample and its source."""
    return file[detector.partition("/instrument")[0] or "/"]


def frame_facts(file: "h5py.File", inner: str, is_view: Array) -> Facts:
    """Return the flips of a dataset's frames, and warnings. `is_view` marks the projections."""
    path, name = detector_of(file, inner), Path(file.filename).name
    detector, entry = file[path], entry_of(file, path)
    turn, facts, warnings = _turn(detector, entry), {}, []
    for axis, (flag, key) in enumerate((("x_flipped", "channels"), ("y_flipped", "rows"))):
        if turn[axis, axis] < -0.5:
            facts[f"data.flip_{key}"] = Fact(True, f"{path}/transformations in {name}")
        elif flag in detector and hdf5.text_of(detector[flag][()]).lower() in ("true", "1"):
            facts[f"data.flip_{key}"] = Fact(True, f"{path}/{flag} in {name}")
    if abs(turn - np.diag(np.diag(turn))).max() > 1e-5:
        warnings.append(
            f"{name}: {path}/transformations turns the detector otherwise than by flips, which is "
            "not applied. Set data.transpose or geometry.detector_tilt_deg, or for a turn out of "
            "its plane geometry.vectors."
        )
    moves = (entry.get(f"sample/{axis}_translation") for axis in "xyz")
    if moving := [item.name for item in moves if _varies(item, is_view)]:
        warnings.append(
            f"{name}: {', '.join(moving)} changes between the views, which is not applied. For a "
            "helix, set geometry.z_mm. Otherwise give geometry.vectors, or have small shifts found "
            "with calibrate.poses = true."
        )
    return Facts(facts, tuple(warnings))


def _turn(detector: "h5py.Group", entry: "h5py.Group") -> Array:
    """Return the detector's rotation, with its axes across the beam, up, and along the beam.

    Those are x, y and z in NeXus (McStas). Before version 2 of its layout, the nxtomo library had
    them as y, z and x.
    """
    from scipy.spatial.transform import Rotation

    turn = np.eye(3)
    for item in detector.get("transformations", {}).values():
        if item is not None and hdf5.text_of(item.attrs.get("transformation_type")) == "rotation":
            angle_deg = (hdf5.number_in(item) or 0) * (degrees_per(hdf5.unit_of(item)) or 1)
            axis = np.array(item.attrs["vector"], float)
            axis /= np.linalg.norm(axis)
            turn = Rotation.from_rotvec(angle_deg * axis, degrees=True).as_matrix() @ turn
    version = hdf5.text_of(entry.attrs.get("version", ""))
    is_older = "NeXus_Coordinate_System" not in entry.attrs and version.startswith(("0", "1"))
    return turn[np.ix_([1, 2, 0], [1, 2, 0])] if is_older else turn


def _varies(item: "h5py.Dataset | None", is_view: Array) -> bool:
    """Return whether a motor moves by more than an encoder's last digits between the views."""
    if item is None or getattr(item, "shape", None) != is_view.shape or len(is_view) > MAX_FRAMES:
        return False
    values = np.asarray(item, float)[is_view]
    return bool(len(values) and np.ptp(values) > 1e-4 * abs(values).max())
