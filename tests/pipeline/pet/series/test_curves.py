"""The curves of frames.csv."""

import numpy as np
import pytest

from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.report.pet_series import Curves
from tests.pipeline.pet.scanners import voxel_centres


@pytest.mark.parametrize("has_map", [True, False])
def test_a_bolus_is_not_the_whole_object(has_map):
    grid = Grid((60, 60, 10), (8, 8, 8))
    x, y, _ = np.broadcast_arrays(*voxel_centres(grid))
    body, bolus = np.hypot(x - 16, y) < 120, np.hypot(x + 48, y - 24) < 12
    frames = np.float32([5 * bolus * body.sum() / bolus.sum(), body])
    curves = Curves.of(
        Map(frames.mean(axis=0), grid), frames, Map(0.0096 * body, grid) if has_map else None
    )
    assert curves.body == pytest.approx([5, 1], rel=0.01)
    assert curves.centres_mm == pytest.approx(np.array([[-48, 24, 0], [16, 0, 0]]), abs=0.1)
