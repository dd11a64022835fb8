"""These checks refuse a `Geometry` that is valid in itself, but that no method can work with."""

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.vectors.checks import check_path
from sinoflow.pipeline.errors import InputError

WIDEST_FAN_DEG = 60
MOST_SHIFT_SHARE = 0.1  # of the source's distance from the axis


def check_scan(geometry: Geometry, name: str) -> None:
    """Refuse a scan that cannot be reconstructed. `name` is what gave the data's shape."""
    if geometry.is_posed:
        check_path(geometry.poses, "geometry")
    if geometry.is_free:
        return
    if np.ptp(geometry.angles_deg) == 0:
        raise InputError("geometry.angles_deg: all views have the same angle. Check the list.")
    if abs(geometry.channel_offset) >= geometry.channels / 2:
        raise InputError(
            f"geometry.channel_offset: at {geometry.channel_offset:g} channels the central ray "
            "misses the detector. It counts from the detector's middle, and "
            f"{name} has shape (view, row, channel) = {geometry.shape}."
        )
    check_rays(geometry, name)


def check_rays(geometry: Geometry, name: str) -> None:
    """Refuse rays that the projector does not model. Any angles and any offset may be projected."""
    if geometry.is_free:  # its vectors were checked
        return
    fan_deg = np.degrees(abs(geometry.fan_rad(np.array([0, geometry.channels - 1]))).max())
    if fan_deg > WIDEST_FAN_DEG:
        raise InputError(
            f"geometry.channel_mm: {name} has shape (view, row, channel) = {geometry.shape}, which "
            f"makes a fan of ±{fan_deg:.0f}°; the limit is ±{WIDEST_FAN_DEG}°. "
            "Check the data's axes, and that all lengths are in mm."
        )
    if abs(geometry.source_shift_mm).max() > MOST_SHIFT_SHARE * geometry.source_to_axis_mm:
        raise InputError("geometry.source_shift_mm: the limit is a tenth of source_to_axis_mm.")
