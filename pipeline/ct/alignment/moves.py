"""`Moves` say how the detector really lay, against where the spec puts it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from sinoflow.pipeline.ct.geometry import Geometry, with_poses
from sinoflow.pipeline.ct.vectors.poses import unit
from sinoflow.pipeline.grid import Array

#: What all views share. The offsets are in pixels, and the two turns in radians.
CHANNEL_OFFSET, ROW_OFFSET, LEAN, SLANT = range(4)


@dataclass(frozen=True, eq=False)
class Moves:
    """The four `shared` numbers, and each view's own shift in pixels along the channels and rows.

    The lean turns the detector in its own plane, from the channels toward the rows. The slant turns
    it about its middle column, so that the last channel goes away from the source.
    """

    shared: Array
    shifts: Array

    @classmethod
    def none(cls, views: int) -> "Moves":
        """Return the moves of a detector that lay as stated."""
        return cls(np.zeros(4), np.zeros((views, 2)))

    def __bool__(self) -> bool:
        return bool(self.shared.any() or self.shifts.any())

    def equals(self, other: "Moves") -> bool:
        """Return whether both have exactly the same numbers."""
        same_shared = np.array_equal(self.shared, other.shared)
        return same_shared and np.array_equal(self.shifts, other.shifts)

    def applied(self, geometry: Geometry) -> Geometry:
        """Return the scan with its detector moved. Offsets alone leave a regular scan regular."""
        geometry = replace(
            geometry,
            channel_offset=geometry.channel_offset + self.shared[CHANNEL_OFFSET],
            row_offset=geometry.row_offset + self.shared[ROW_OFFSET],
        )
        if not (self.shifts.any() or self.shared[LEAN:].any()):
            return geometry
        vectors = geometry.poses.vectors.copy()
        first, centre, across, up = np.moveaxis(vectors, 1, 0)
        centre += self.shifts[:, :1] * across + self.shifts[:, 1:] * up
        normal = unit(np.cross(across, up))
        away = normal * np.sign((normal * (centre - first)).sum(axis=1, keepdims=True))
        slant_axis = unit(np.cross(across, away))
        turn = Rotation.from_rotvec(self.shared[LEAN] * normal + self.shared[SLANT] * slant_axis)
        across[:], up[:] = turn.apply(across.copy()), turn.apply(up.copy())
        return with_poses(geometry, vectors)


def unseen_shifts(geometry: Geometry) -> Array:
    """Return the views' shifts in pixels as the object moves along x, y and z: (axis, view, 2).

    It moves by a channel's width at the axis. No data show these shifts, so they are left at 0, and
    the object stays where the spec puts it.
    """
    poses, step_mm = geometry.poses, geometry.axis_channel_mm
    points_mm = poses.nearest_mm(poses.focus_mm)[:, None] + step_mm * np.eye(4, 3)
    pixels = np.nan_to_num(poses.pixels_of(points_mm))
    return np.asarray(np.moveaxis(pixels[:, :3] - pixels[:, 3:], 1, 0))


def lifted(geometry: Geometry, rows: float) -> Geometry:
    """Return the scan with a row offset, and lowered so that its rows stay on the object.

    What then differs is only the cone's perspective, which is all that the data show of the offset.
    """
    if not rows:
        return geometry
    rising = unseen_shifts(geometry)[2]
    drop_mm = rows * geometry.axis_channel_mm * rising[:, 1].sum() / np.square(rising).sum()
    return replace(geometry, row_offset=geometry.row_offset + rows, z_mm=geometry.z_mm - drop_mm)
