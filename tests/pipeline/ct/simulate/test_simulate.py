import numpy as np
import pytest

from sinoflow.pipeline import Geometry, Grid, line_integrals, voxelise
from sinoflow.pipeline.ct.simulate.phantoms import solid

VOLUMES = {"box": 1, "cylinder": np.pi / 4, "ellipsoid": np.pi / 6}


@pytest.mark.parametrize("kind", VOLUMES)
def test_voxels_and_parallel_views_hold_the_shapes_mass(kind):
    shape = solid(kind, (21, 13, 9), (4, -3, 1.2), 50_000, 33)
    mass = 21 * 13 * 9 * VOLUMES[kind]
    grid = Grid((40, 30, 12), (1, 1.3, 1.5))
    assert voxelise([shape], grid, "mu_per_mm").sum() * grid.voxel_mm3 == pytest.approx(
        mass, rel=2e-3
    )
    views = line_integrals(
        Geometry("parallel", np.array([0, 50.0]), 14, 50, 1, 1), [shape], rays=10
    )
    assert views.sum(axis=(1, 2)) == pytest.approx([mass] * 2, rel=3e-3)


def test_a_slanted_ray_crosses_a_plate_and_a_ball_by_pythagoras():
    geometry = Geometry("cone", np.array([0.0]), 3, 3, 60, 80, 100, 200)
    plate = line_integrals(geometry, [solid("box", (900, 10, 900), (0, 0, 0), 50_000)], rays=1)
    assert plate[0, 2, 2] == pytest.approx(10 * np.linalg.norm([60, 200, 80]) / 200)
    ball = line_integrals(geometry, [solid("ellipsoid", (20, 20, 20), (30, 0, 40), 50_000)], rays=1)
    assert ball[0, 2, 2] == pytest.approx(20)
    assert ball.sum() == ball[0, 2, 2]
