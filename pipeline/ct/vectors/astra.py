"""This module converts between vectors and the dictionaries of the ASTRA Toolbox.

ASTRA's frame in 3D is ours, and its lengths are taken as mm. It is never imported. In 2D
the frame is ours too, but the rows of its images run down y, so they are ours in reverse.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sinoflow.pipeline.arguments import numbers
from sinoflow.pipeline.ct.vectors.poses import Poses
from sinoflow.pipeline.ct.vectors.regular import Regular
from sinoflow.pipeline.errors import InvalidValue
from sinoflow.pipeline.grid import Array

_CONES = "cone", "cone_vec", "fanflat", "fanflat_vec"
_PLANAR = "fanflat", "fanflat_vec", "parallel", "parallel_vec"
_TYPES = *_CONES, "parallel", "parallel_vec", "parallel3d", "parallel3d_vec"


def to_proj_geom(vectors: Array, poses: Poses) -> dict[str, Any]:
    """Return the poses, whose (view, 12) table is `vectors`, as `cone_vec` or `parallel3d_vec`."""
    return {
        "type": "cone_vec" if poses.is_cone else "parallel3d_vec",
        "DetectorRowCount": poses.rows,
        "DetectorColCount": poses.channels,
        "Vectors": vectors,
    }


def from_proj_geom(given: Mapping[str, Any]) -> tuple[Array, bool, int | None, int]:
    """Return the vectors, whether the beam has a source, the rows and the channels.

    A 2D geometry has None for its rows. It gets one of 1 mm, in the plane z = 0.
    """
    kind = given.get("type") if isinstance(given, Mapping) else None
    if not isinstance(kind, str) or kind not in _TYPES:
        raise InvalidValue(
            f"Geometry.from_astra: the type is {kind!r}. Give a dictionary from "
            f"astra.create_proj_geom, of one of the types {', '.join(_TYPES)}."
        )

    def entry(key: str) -> Any:
        if given.get(key) is None:
            raise InvalidValue(f"Geometry.from_astra: a '{kind}' needs the key '{key}'. Add it.")
        return given[key]

    def array(key: str) -> Array:
        return np.array(numbers(entry(key), f"Geometry.from_astra: {key}"), float)

    def length_mm(key: str) -> float:
        if (values := array(key)).size != 1:
            raise InvalidValue(f"Geometry.from_astra: {key} has {values.size} entries. Give one.")
        return float(values.item())

    is_cone, is_planar = kind in _CONES, kind in _PLANAR
    if kind.endswith("_vec"):
        vectors = _in_space(array("Vectors")) if is_planar else array("Vectors")
    else:
        angles_deg = np.degrees(array("ProjectionAngles")).ravel()
        channel_mm = length_mm("DetectorWidth" if is_planar else "DetectorSpacingX")
        row_mm = 1.0 if is_planar else length_mm("DetectorSpacingY")
        near_mm = length_mm("DistanceOriginSource") if is_cone else 0.0
        if is_cone and near_mm <= 0:
            raise InvalidValue(
                f"Geometry.from_astra: DistanceOriginSource is {near_mm:g}. Give the distance from "
                "the source to the axis, which is above 0."
            )
        far_mm = near_mm + length_mm("DistanceOriginDetector") if is_cone else 0.0
        zeros = np.zeros((len(angles_deg), 3))
        vectors = Regular(
            angles_deg, channel_mm, row_mm, near_mm, far_mm, 0, 0, zeros[:, 0], zeros
        ).vectors()
    if is_planar:
        return vectors, is_cone, None, entry("DetectorCount")
    return vectors, is_cone, entry("DetectorRowCount"), entry("DetectorColCount")


def _in_space(planar: Array) -> Array:
    """Return the (view, 4, 3) vectors of a 2D (view, 6) table, with a row of 1 mm at z = 0."""
    if planar.ndim != 2 or planar.shape[1] != 6:
        raise InvalidValue(
            f"Geometry.from_astra: Vectors has shape {planar.shape}, but a 2D geometry has a row "
            "of 6 numbers for each view."
        )
    vectors = np.zeros((len(planar), 4, 3))
    vectors[:, :3, :2], vectors[:, 3, 2] = planar.reshape(-1, 3, 2), 1
    return vectors
