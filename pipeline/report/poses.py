"""This module makes the section of a CT report that shows the views' poses."""

from collections.abc import Mapping

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.report.figures import drawn, new_plot
from sinoflow.pipeline.report.section import Section

#: The name and the form of each finding of a refinement.
_FOUND = {
    "pose_channel_offset": ("Offset along the channels", "{:+.3f} channels"),
    "pose_row_offset": ("Offset along the rows", "{:+.2f} rows"),
    "pose_lean_deg": ("Lean", "{:+.3f}°"),
    "pose_slant_deg": ("Slant", "{:+.2f}°"),
    "pose_channel_shifts": ("Shifts along the channels", "{:.2f} channels rms"),
    "pose_row_shifts": ("Shifts along the rows", "{:.2f} rows rms"),
}


def poses_sections(
    geometry: Geometry, findings: Mapping[str, float], shifts: Array | None, file: str | None
) -> list[Section]:
    """Return the section, unless the scan is a circle or a helix that was taken as stated.

    A refinement gives the (view, 2) `shifts`, and the `file` that holds the poses as vectors.
    """
    plots = [_path_plot(geometry)] if geometry.is_free else []
    if shifts is None:
        if geometry.is_posed and not geometry.is_free:
            plots.append(_deviations_plot(geometry))
        return [Section("Poses", "The poses are as stated.", plots=plots)] if plots else []
    rows = [
        (name, form.format(findings[key]) if findings[key] else "none")
        for key, (name, form) in _FOUND.items()
    ]
    text = "The data show the detector where it was stated."
    if any(findings[key] for key in _FOUND):
        text = "The detector was moved by this much, against where it was stated."
    if shifts.any():
        curves = {"channels": shifts[:, 0], "rows": shifts[:, 1]}
        plots.append(_by_view("Shifts found", "pixels", curves))
        error = max(findings["pose_channel_error"], findings["pose_row_error"])
        text += f" The noise leaves a view's shift unsure by {error:.1g} pixels."
    if file:
        text += f" {file} holds the poses, for geometry.vectors."
    return [Section("Poses", text, table=[("What", "Found"), *rows], plots=plots)]


def _path_plot(geometry: Geometry) -> str:
    """Plot the source's place, or the rays' direction, against the view."""
    first = geometry.poses.vectors[:, 0].T
    title, unit = ("Source", "mm") if geometry.poses.is_cone else ("Rays' direction", "")
    return _by_view(title, unit, dict(zip("xyz", first, strict=True)))


def _deviations_plot(geometry: Geometry) -> str:
    """Plot how far the detector lies off its circle or helix, against the view."""
    assert geometry.deviations is not None
    across, _, up = geometry.deviations[:, 1].T
    return _by_view("Detector, off its circle or helix", "mm", {"channels": across, "rows": up})


def _by_view(title: str, unit: str, curves: Mapping[str, Array]) -> str:
    axes = new_plot(title, "view", unit)
    for name, values in curves.items():
        axes.plot(np.arange(len(values)), values, linewidth=0.8, label=name)
    axes.legend(ncols=len(curves), fontsize="small")
    return drawn(axes)
