"""These checks warn of common mistakes in a CT scan's angles and grid."""

import numpy as np

from sinoflow.pipeline.ct.analytic.coverage import Coverage
from sinoflow.pipeline.ct.analytic.end_slices import sampled_slices
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.ct.projector.views import SAME_ANGLE_DEG
from sinoflow.pipeline.ct.vectors.directions import COMPLETE, Directions
from sinoflow.pipeline.ct.vectors.poses import Poses
from sinoflow.pipeline.grid import Array, Grid

WIDE_GAP_DEG = 8
_SHADED = (
    "Edges along the missing directions will be blurred or shaded. Check the angles in [geometry]; "
    "if they are right, recon.support and recon.upper_per_mm lessen it."
)


def are_radians(geometry: Geometry) -> bool:
    """Return whether the angles span so little that they must be in radians."""
    span_deg = np.ptp(np.unwrap(geometry.angles_deg, period=360))
    return bool(span_deg < 4.1 * np.pi or (geometry.is_helical and span_deg < 180))


def about_angles(geometry: Geometry, is_used: Array | None = None) -> list[str]:
    """Return warnings for angles that look like radians, are rounded, or leave directions out.

    `is_used` masks the views that were not left out.
    """
    turned_deg = np.unwrap(geometry.angles_deg, period=360)
    used = np.arange(geometry.views) if is_used is None else np.flatnonzero(is_used)
    if geometry.is_free:
        return _about_directions(geometry.poses.select(used))
    if are_radians(geometry):
        return [
            f"geometry: the angles span only {np.ptp(turned_deg):.3g}°, so they look like "
            "radians. Give them in degrees (multiply by 57.2958)."
        ]
    if geometry.is_helical:
        rounding = _about_rounding(geometry, np.ptp(turned_deg) / (geometry.views - 1))
        return rounding + _about_helix_gap(turned_deg[used], geometry.z_mm[used])
    coverage = Coverage(geometry.select(used))
    spare_rad = min(geometry.views - len(used), 2) * np.median(coverage.view_rad)  # lost frames
    if coverage.arc_rad + spare_rad < 0.995 * coverage.needed_rad:
        return [
            f"The views cover {np.degrees(coverage.arc_rad):.0f}°, and a complete {geometry.beam}-"
            f"beam scan needs {np.degrees(coverage.needed_rad):.0f}°. {_SHADED}"
        ]
    return _about_gap(geometry.angles_deg[used])


def _about_directions(poses: Poses) -> list[str]:
    missed, axis = Directions.at(poses, poses.focus_mm).missed()
    name = "xyz"[axis]
    return [
        f"The views leave {missed:.0%} of all directions of edges unmeasured, as in laminography "
        f"or tomosynthesis. Flat parts smear along {name} and read too low. Make the image just as "
        f"thick along {name} as the object is, or give recon.support."
    ] * (missed > COMPLETE)


def _about_gap(angles_deg: Array) -> list[str]:
    """Name a gap within the arc that the opposite views do not fill either."""
    directions_deg, views = np.unique(angles_deg.round(3) % 180, return_index=True)
    gaps_deg = np.diff(directions_deg, append=directions_deg[0] + 180)
    usual_deg = np.percentile(gaps_deg, 80, method="lower")
    if gaps_deg.max() < max(WIDE_GAP_DEG, 3.5 * usual_deg):
        return []
    first_deg = angles_deg[views[gaps_deg.argmax()]]
    return [
        f"The views have a gap of {gaps_deg.max():.0f}°, from {first_deg:.4g}° to "
        f"{first_deg + gaps_deg.max():.4g}°, and so cover less than a complete scan. {_SHADED}"
    ]


def _about_helix_gap(turned_deg: Array, z_mm: Array) -> list[str]:
    gaps_deg = abs(np.diff(turned_deg))
    if gaps_deg.max() < max(2 * WIDE_GAP_DEG, 3.5 * np.median(gaps_deg)):
        return []
    return [
        f"The helix has a gap of {gaps_deg.max():.0f}°, with the source at z = "
        f"{z_mm[gaps_deg.argmax()]:.4g} mm. The slices there may be streaked, most of all by FBP. "
        "Use recon.method = 'auto', or scan that part again."
    ]


def _about_rounding(geometry: Geometry, step_deg: float) -> list[str]:
    """Warn if a helix's angle step looks like 360° / n rounded.

    The error adds up over the turns. The step is used as given all the same.
    """
    per_turn = max(round(360 / step_deg), 1)
    rounded = any(abs(round(360 / per_turn, digits) - step_deg) < 1e-9 for digits in range(2, 9))
    slip_deg = abs(per_turn * step_deg - 360) * (geometry.views - 1) / per_turn
    if not rounded or geometry.views < 2 * per_turn or slip_deg < SAME_ANGLE_DEG:
        return []
    return [
        f"geometry.angle_step_deg: {step_deg:.8g} looks like 360 / {per_turn} rounded, which "
        f"leaves the last view {slip_deg:.2g}° off. If a turn has {per_turn} views, write "
        f"{360 / per_turn:.12g}. The turns then share their work, which is several times as fast."
    ]


def about_method(geometry: Geometry, method: str) -> list[str]:
    """Warn of FBP on a path for which it is only approximate."""
    return [
        "recon.method: on this path 'fbp' is only approximate, and may shade the image by several "
        "percent, most on a short arc. For true values use 'auto'."
    ] * (method == "fbp" and geometry.is_free)


def about_layout(geometry: Geometry, layout: Layout) -> list[str]:
    """Return warnings for a truncated object, and for slices that were not fully sampled."""
    if geometry.is_free:
        return _about_free_layout(geometry.poses, layout)
    notes = []
    if layout.truncated:
        notes.append(
            "The object is truncated: it leaves the field, "
            f"{2 * geometry.field_radius_mm:.4g} mm across. "
            "What lies outside is estimated, so values may be off by "
            "a few percent, most near the rim. "
            "If air should be there, check data.flat. Otherwise only a wider field cures it."
        )
    lacking = int((~sampled_slices(geometry, layout.output)).sum())
    if lacking:
        notes.append(
            f"{lacking} of the image's {layout.output.size[2]} slices "
            "lie at or beyond the scan's ends "
            "and were not seen from every direction. Do not trust their values. Leave them out "
            "with image.size and image.centre_mm, or scan further along z."
        )
    return notes


def _about_free_layout(poses: Poses, layout: Layout) -> list[str]:
    output, side = layout.output, 16
    lattice = Grid(
        (side,) * 3, tuple(np.multiply(output.size, output.voxel_mm) / side), output.centre_mm
    )
    lacking = float(poses.partly_seen(lattice).mean())
    truncated = (
        "The object is truncated: it leaves the detector. What lies outside the field is "
        "estimated, so values may be off by a few percent, most near the rim. If air should be "
        "there, check data.flat."
    )
    unseen = (
        f"{lacking:.0%} of the image was not seen by all views. Do not trust the values there, "
        "which the report marks. Check image.size and image.centre_mm, and that all lengths are in "
        "mm."
    )
    return [truncated] * layout.truncated + [unseen] * (lacking > 0.6)
