"""Which views are alike, and how they are dealt into subsets."""

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.grid import Array

ALIKE_DEG = 1e-4  # moves a voxel 1,000 voxels from the axis by under 0.002 of its width


def alike(geometry: Geometry, period_deg: float = 360) -> Array:
    """A label for each view. It is shared by views whole periods apart with the same source shift.

    Labels count up in the order of the scan.
    """
    phase_deg = (geometry.angles_deg - geometry.angles_deg[0] + ALIKE_DEG) % period_deg
    shift_mm = geometry.source_shift_mm[:, :2].round(6)
    order = np.lexsort((phase_deg, *shift_mm.T))
    labels = np.empty(geometry.views, np.int64)
    leader, label = order[0], 0
    for view in order:
        apart = abs(phase_deg[view] - phase_deg[leader]) > ALIKE_DEG
        if apart or (shift_mm[view] != shift_mm[leader]).any():
            leader, label = view, label + 1
        labels[view] = label
    first_views = np.unique(labels, return_index=True)[1]
    return np.argsort(np.argsort(first_views))[labels]


def folds(geometry: Geometry) -> bool:
    """Whether views a quarter turn apart are worth projecting together: few, parallel rows."""
    return geometry.beam != "cone" and geometry.rows <= 32 and np.ptp(geometry.z_mm) == 0


def symmetry(geometry: Geometry, kernel: str) -> str:
    """The kernel's name, for the report."""
    periodic = (
        kernel == "auto"
        and alike(geometry, 90 if folds(geometry) else 360).max() + 1 < 0.6 * geometry.views
    )
    return "periodic" if periodic else "general"


def subset_views(geometry: Geometry, subsets: int) -> list[Array]:
    """Every view once, each subset spread evenly over the scan. Alike views stay together."""
    labels = alike(geometry, 90 if folds(geometry) else 360)
    if labels.max() + 1 < 4 * subsets:  # too few to deal evenly
        labels = alike(geometry)
    if labels.max() + 1 < subsets:
        labels = np.arange(geometry.views)
    if not geometry.is_helical and np.any(np.diff(np.sign(np.diff(geometry.angles_deg)))):
        first_views = np.unique(labels, return_index=True)[1]  # taken in no order: deal by angle
        labels = np.argsort(np.argsort(geometry.angles_deg[first_views] % 360))[labels]
    return [np.flatnonzero(labels % subsets == subset) for subset in range(subsets)]
