"""This module finds the views that share their transaxial weights, and makes ordered subsets."""

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.grid import Array

SAME_ANGLE_DEG = 1e-4  # moves a voxel 1,000 voxels from the axis by under 0.002 of its width

MOST_THIN_SLICES = 4  # with more, lanes along z are faster


def view_groups(geometry: Geometry, period_deg: float = 360) -> Array:
    """Return the number of each view's group. Groups count up in the order of the scan.

    Views are in one group if they lie whole periods apart and have the same transaxial source
    shift.
    """
    if geometry.is_posed:
        return np.arange(geometry.views)
    phase_deg = (geometry.angles_deg - geometry.angles_deg[0] + SAME_ANGLE_DEG) % period_deg
    shift_mm = geometry.source_shift_mm[:, :2].round(6)
    order = np.lexsort((phase_deg, *shift_mm.T))
    labels = np.empty(geometry.views, np.int64)
    leader, label = order[0], 0
    for view in order:
        apart = abs(phase_deg[view] - phase_deg[leader]) > SAME_ANGLE_DEG
        if apart or (shift_mm[view] != shift_mm[leader]).any():
            leader, label = view, label + 1
        labels[view] = label
    first_views = np.unique(labels, return_index=True)[1]
    return np.argsort(np.argsort(first_views))[labels]


def suits_quarter_turns(geometry: Geometry) -> bool:
    """Return whether views a quarter turn apart are worth projecting together.

    They are in a fan beam of few rows whose source stays at one z.
    """
    return geometry.beam == "fan" and geometry.rows <= 32 and np.ptp(geometry.z_mm) == 0


def _is_still(geometry: Geometry) -> bool:
    return np.ptp(geometry.z_mm) == 0 and not geometry.source_shift_mm[:, 2].any()


def suits_parallel_kernel(geometry: Geometry, kernel: str) -> bool:
    """Return whether the scan is a parallel beam at one z, and may use the kernel for those."""
    return kernel == "auto" and geometry.beam == "parallel" and _is_still(geometry)


def suits_thin_kernel(geometry: Geometry, slices: int, kernel: str) -> bool:
    """Return whether a slab has so few slices, in planar beams at one z, that lanes run across."""
    is_planar = geometry.beam != "cone" and _is_still(geometry)
    return kernel == "auto" and is_planar and slices <= MOST_THIN_SLICES


def kernel_name(geometry: Geometry, slices: int, kernel: str) -> str:
    """Return the name of the kernel for a slab. It is "periodic" if enough views share weights."""
    if geometry.is_posed:
        return "posed"
    if suits_thin_kernel(geometry, slices, kernel):
        return "thin"
    if suits_parallel_kernel(geometry, kernel):
        return "parallel"
    periodic = (
        kernel == "auto"
        and view_groups(geometry, 90 if suits_quarter_turns(geometry) else 360).max() + 1
        < 0.6 * geometry.views
    )
    return "periodic" if periodic else "general"


def subset_views(geometry: Geometry, subsets: int) -> list[Array]:
    """Return the views of each ordered subset, spread evenly over the scan.

    Every view is in one subset. The views of a group stay together where there are enough groups.
    """
    labels = view_groups(geometry, 90 if suits_quarter_turns(geometry) else 360)
    if labels.max() + 1 < 4 * subsets:  # too few groups to share out evenly
        labels = view_groups(geometry)
    if labels.max() + 1 < subsets:
        labels = np.arange(geometry.views)
    if geometry.is_free:
        labels = np.argsort(geometry.poses.path_order())
    elif not geometry.is_helical and np.any(np.diff(np.sign(np.diff(geometry.angles_deg)))):
        first_views = np.unique(labels, return_index=True)[1]  # unordered views: sort by angle
        labels = np.argsort(np.argsort(geometry.angles_deg[first_views] % 360))[labels]
    return [np.flatnonzero(labels % subsets == subset) for subset in range(subsets)]
