import numpy as np
import pytest
from scipy import ndimage

from sinoflow.pipeline import Geometry, Grid, line_integrals, reconstruct_ct, voxelise
from sinoflow.pipeline.ct.analytic import fourier
from sinoflow.pipeline.ct.simulate.phantoms import PHANTOMS
from tests.scans import GEOMETRIES, GRID, SHAPES, assert_right, rms, scanner

HU = 2e-5


def both(monkeypatch, geometry, grid, shapes, **recon):
    """The FBP image by the direct back projector, and by the Fourier one."""
    data, images = line_integrals(geometry, shapes, 3), []
    for least in np.inf, 0:
        monkeypatch.setattr(fourier, "LEAST_VOXELS_A_CHANNEL", least)
        images.append(reconstruct_ct(geometry, grid, data, method="fbp", **recon).image)
    assert (images[0] != images[1]).any()
    return images


@pytest.mark.parametrize(
    "geometry",
    [
        GEOMETRIES["parallel"],
        scanner("parallel", np.arange(240) * -1.5, 18, 66, channel_offset=-22.2, z_mm=1.3),
    ],
    ids=["half a turn", "offset detector"],
)
def test_it_gives_the_true_level_and_place(geometry, monkeypatch):
    assert_right(both(monkeypatch, geometry, GRID, SHAPES)[1], level_hu=1)


@pytest.mark.parametrize("phantom", ["head", "machined"])
@pytest.mark.parametrize("voxel_mm", [0.8, 1.2, 2.5])
def test_it_is_as_accurate_as_the_direct_way_at_sharp_edges(phantom, voxel_mm, monkeypatch):
    geometry = Geometry("parallel", np.arange(300) * 0.6 + 7, 3, 200, 1.2, 1, channel_offset=2.3)
    size = round(220 / voxel_mm)
    grid = Grid((size + 1, size, 3), (voxel_mm, voxel_mm, 1), (1, -2, 0))
    truth = voxelise(PHANTOMS[phantom], grid, "mu_per_mm")
    direct, ours = (i - truth for i in both(monkeypatch, geometry, grid, PHANTOMS[phantom]))
    is_even = ndimage.morphological_gradient(truth, (1, 5, 5)) == 0
    for region in ~is_even, is_even & (truth > 0):
        assert rms(ours[region]) < 1.05 * rms(direct[region])
    assert abs((ours - direct)[is_even & (truth > 0)].mean()) < 0.1 * HU


def test_a_truncated_scan_and_its_coarse_grid_agree_too(monkeypatch):
    direct, ours = both(
        monkeypatch, scanner("parallel", np.arange(120) * 1.5, 18, 50), GRID, SHAPES
    )
    assert rms(ours - direct) < 3 * HU


def test_slabs_change_nothing(monkeypatch):
    one, five = (
        both(monkeypatch, GEOMETRIES["parallel"], GRID, SHAPES, slabs=n)[1] for n in (1, 5)
    )
    assert abs(one - five).max() < 0.1 * HU


def test_it_is_chosen_for_wide_slices_of_a_parallel_beam():
    def is_chosen(beam, size):
        geometry = Geometry(beam, np.arange(9.0), 1, 2048, 1, 1, 9000, 9000)
        return fourier.suits_fourier(geometry, Grid((size, size, 1), (1, 1, 1)))

    assert is_chosen("parallel", 2048)
    assert not is_chosen("parallel", 512)
    assert not is_chosen("fan", 2048)
