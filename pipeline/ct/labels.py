"""The coordinates of CT's saved sinograms."""

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.portable.labels import Coordinates, coordinate, numbered


def view_coordinates(geometry: Geometry) -> Coordinates:
    """Return where the source is at each view, and where each pixel lies on the detector."""
    views, rows, channels = geometry.shape
    shifts_mm = zip(("across", "along", "z"), geometry.source_shift_mm.T, strict=True)
    return numbered(view=views, row=rows, channel=channels) | {
        "angle_deg": coordinate("view", geometry.angles_deg, "degrees"),
        "source_z_mm": coordinate("view", geometry.z_mm, "mm"),
        **{f"shift_{name}_mm": coordinate("view", values, "mm") for name, values in shifts_mm},
        "height_mm": coordinate("row", geometry.height_mm(np.arange(rows)), "mm"),
        "across_mm": coordinate("channel", geometry.across_mm(np.arange(channels)), "mm"),
    }
