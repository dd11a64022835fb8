import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sinoflow.pipeline import Grid
from sinoflow.pipeline.ct.projector.boxes import tile_boxes
from sinoflow.pipeline.solve.model import Patch


@given(
    st.tuples(st.integers(4, 40), st.integers(4, 40)),
    st.tuples(st.floats(-20, 20), st.floats(-20, 20)),
    st.floats(1, 50),
    st.floats(1, 80),
)
def test_boxes_hold_each_needed_voxel_once_and_none_near_the_source(size, centre, radius, most):
    grid = Grid((*size, 1), (1.5, 1, 1), (*centre, 0))
    held = np.zeros(size[::-1], int)
    for y0, y1, x0, x1 in tile_boxes(grid, 8, Patch(0, size[1], 0, size[0]), radius, most):
        assert (y0 // 8, x0 // 8) == ((y1 - 1) // 8, (x1 - 1) // 8)
        held[y0:y1, x0:x1] += 1
    x, y = abs(grid.axis_mm(0)), abs(grid.axis_mm(1))[:, None]
    nearest = np.hypot((x - 0.75).clip(0), (y - 0.5).clip(0))
    farthest = np.hypot(x + 0.75, y + 0.5)
    assert held.max() <= 1
    assert held[(nearest < radius - 1e-6) & (farthest < most - 1e-6)].all()
    assert not held[farthest > most + 1e-6].any()
