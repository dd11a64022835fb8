"""This module finds a flat region and an edge, where noise and sharpness are first measured."""

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.grid import Array, Grid

EDGE_REACH = 7  # voxels to each side of the edge
SMOOTHING = 1.5  # voxels


def spots_in(plane: Array, grid: Grid, level: float) -> dict[str, object]:
    """Return a circle and a line in a (y, x) plane, each as two points in mm, where it has room.

    The circle runs from its centre to its rim. `level` is the object's typical value.
    """
    smooth = ndimage.gaussian_filter(np.nan_to_num(plane).astype(float), SMOOTHING)
    radius, found = max(min(plane.shape) // 30, 4), dict[str, object]()
    y, x = np.ogrid[: plane.shape[0], : plane.shape[1]]
    margins = np.minimum(np.minimum(y, y[::-1]), np.minimum(x, x[:, ::-1]))

    def shape(centre: Array, *offsets: Array) -> dict[str, object]:
        low_mm = np.array([grid.axis_mm(0)[0], grid.axis_mm(1)[0]])
        ends = [low_mm + (centre + offset)[::-1] * grid.voxel_mm[:2] for offset in offsets]
        return {"across": 2, "ends": [end.tolist() for end in ends]}

    mean, square = (ndimage.uniform_filter(own, 2 * radius + 3) for own in (smooth, smooth**2))
    is_inside = (margins > radius) & (mean > level / 2)
    if is_inside.any():
        flattest = np.where(is_inside, square - mean**2, np.inf).argmin()
        centre = np.array(np.unravel_index(flattest, plane.shape))
        found["region"] = shape(centre, np.zeros(2), np.array([0, radius + 0.4]))
    slopes = np.array(np.gradient(smooth))
    steepness = np.hypot(*slopes) * (margins > EDGE_REACH)
    if steepness.any():
        at = np.unravel_index(steepness.argmax(), plane.shape)
        reach = EDGE_REACH * slopes[:, at[0], at[1]] / steepness[at]
        found["line"] = shape(np.array(at), -reach, reach)
    return found
