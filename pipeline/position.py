"""How the patient lay, and so where the scanner's axes point in the patient (DICOM PS3.3 C.7.3.1).

The scanner's z points into the gantry and its y up. The patient's frame is RAS.
"""

from typing import Literal, cast, get_args

import numpy as np

from sinoflow.pipeline.grid import Array, Grid

Position = Literal[
    "HFS", "HFP", "FFS", "FFP", "HFDR", "HFDL", "FFDR", "FFDL",
    "LFS", "LFP", "RFS", "RFP", "AFDR", "AFDL", "PFDR", "PFDL",
]  # fmt: skip
_RIGHT, _FRONT, _HEAD = np.eye(3)
_FIRST = {"H": _HEAD, "F": -_HEAD, "R": _RIGHT, "L": -_RIGHT, "A": _FRONT, "P": -_FRONT}
_UP = {"S": _FRONT, "P": -_FRONT, "DL": _RIGHT, "DR": -_RIGHT}  # decubitus left lies on the left
_WORDS = ("left", "right"), ("back", "front"), ("feet", "head")


def position_named(text: object) -> Position | None:
    """Return the position that a file's text names, or None."""
    name = str(text or "").strip().upper()
    return cast(Position, name) if name in get_args(Position) else None


def to_patient(position: Position) -> Array:
    """Return the 4 × 4 rotation from the scanner's frame to the patient's."""
    up, into = _UP[position[2:]], _FIRST[position[0]]
    matrix = np.eye(4)
    matrix[:3, :3] = np.stack([np.cross(up, into), up, into], axis=1) + 0.0
    return matrix


def in_patient(image_zyx: Array, grid: Grid, position: Position) -> tuple[Array, Grid]:
    """Return the same voxels with their axes along the patient's right, front and head."""
    turn = to_patient(position)[:3, :3]
    axis_of = abs(turn).argmax(axis=1)  # the scanner's axis along each of the patient's
    reversed_axes = np.flatnonzero(turn.sum(axis=1) < 0)
    # Both count x, y, z, and so axis n is the array's axis 2 − n.
    values = np.flip(image_zyx.transpose(2 - axis_of[::-1]), tuple(2 - reversed_axes))
    size, voxel_mm = (tuple(np.array(triple)[axis_of]) for triple in (grid.size, grid.voxel_mm))
    return values, Grid(size, voxel_mm, tuple(turn @ grid.centre_mm + 0.0))


def axes_in_words(position: Position) -> str:
    """Return a sentence that says where the scanner's axes point in the patient."""
    x, y, z = (
        _WORDS[abs(axis).argmax()][int(axis.sum() > 0)] for axis in to_patient(position)[:3, :3].T
    )
    return f"The patient lay {position}: x points to the {x}, y to the {y} and z to the {z}."
