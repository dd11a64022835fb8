"""This module finds a flat region and an edge, where noise and sharpness are first measured."""

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.grid import Array, Grid

EDGE_REACH = 7  # voxels to each side of the edge
RADII = 4, 6, 9, 13, 20  # voxels
SMOOTHING = 1.5  # voxels


def spots_in(plane: Array, grid: Grid, typical: float) -> dict[str, object]:
    """Return a circle and a line in a (y, x) plane, each as two points in mm, where it has room.

    The circle runs from its centre to its rim. `typical` is the object's usual value.
    """
    smooth = ndimage.gaussian_filter(np.nan_to_num(plane).astype(float), SMOOTHING)
    found = {}
    y, x = np.ogrid[: plane.shape[0], : plane.shape[1]]
    margins = np.minimum(np.minimum(y, y[::-1]), np.minimum(x, x[:, ::-1]))

    def shape(centre: Array, *offsets: Array) -> dict[str, object]:
        low_mm = np.array([grid.axis_mm(0)[0], grid.axis_mm(1)[0]])
        ends = [low_mm + (centre + offset)[::-1] * grid.voxel_mm[:2] for offset in offsets]
        return {"across": 2, "ends": [end.tolist() for end in ends]}

    if circle := _flat_circle(smooth, margins, typical):
        found["region"] = shape(circle[0], np.zeros(2), np.array([0, circle[1] + 0.4]))
    slopes = np.array(np.gradient(smooth))
    steepness = np.hypot(*slopes) * (margins > EDGE_REACH)
    if steepness.any():
        at = np.unravel_index(steepness.argmax(), plane.shape)
        reach = EDGE_REACH * slopes[:, at[0], at[1]] / steepness[at]
        found["line"] = shape(np.array(at), -reach, reach)
    return dict(found)


def _flat_circle(smooth: Array, margins: Array, typical: float) -> tuple[Array, int] | None:
    """Return the centre and the radius of the widest circle that is about as flat as small ones."""
    circle, usual = None, None
    for radius in RADII:
        mean, square = (ndimage.uniform_filter(own, 2 * radius + 3) for own in (smooth, smooth**2))
        is_inside = (margins > radius) & (mean > typical / 2)
        if not is_inside.any():
            break
        variances = np.where(is_inside, square - mean**2, np.inf)
        usual = np.percentile(variances[is_inside], 10) if usual is None else usual
        if circle and variances.min() > 2 * usual:
            break
        circle = np.array(np.unravel_index(variances.argmin(), smooth.shape)), radius
    return circle
