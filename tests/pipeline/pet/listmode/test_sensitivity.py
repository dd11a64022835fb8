"""List mode takes its sensitivity from the sinograms' kernel, so the two models must agree."""

import numpy as np
import pytest

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Grid, from_columns
from sinoflow.pipeline.pet.corrections.attenuation import Attenuation
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.corrections.efficiency import Efficiency
from sinoflow.pipeline.pet.corrections.maps import Map, place_map
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines, rough_line_count
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.listmode.projector import EventProjector
from sinoflow.pipeline.pet.listmode.rows import Tubes
from sinoflow.pipeline.pet.listmode.sensitivity import Resampling, summed_lines
from sinoflow.pipeline.pet.listmode.survival import mean_survival
from sinoflow.pipeline.pet.projector.choice import ProjectorSettings, build_projector, field_support
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from tests.pipeline.pet.scanners import crystals_of, scanner, voxel_centres, write_table

LONG = {"blocks": [16, 3], "crystals": [12, 8], "crystal_mm": [4, 4, 20], "radius_mm": 126}
LONG |= {"block_pitch_z_mm": 34}


def data_model(own, grid, kind="SS", mu=None):
    lines = build_lines(own, Binning())[kind]
    shape, survival = (lines.views, lines.radial_bins, lines.planes), None
    if mu:
        survival = np.ones(shape, np.float32)
        factors = Attenuation.of(lines, own, mu)(np.arange(len(lines.pairs)))
        survival[lines.has_pair(np.arange(lines.views))] = factors
    return DataModel(
        own,
        build_projector(lines, grid, field_support(own, grid, None), ProjectorSettings()),
        lambda views: np.zeros((len(views), *shape[1:]), np.uint16),
        Efficiency(np.ones(own.crystals)),
        attenuation=survival.__getitem__ if mu else None,
    )


def summed_events(model, grid):
    """The back projection of an event on every line, by the list-mode kernel."""
    lines, tubes = model.lines, Tubes(model.scanner, model.lines.kind)
    block = model.block(np.arange(lines.views), crossing_only=False)
    projector = EventProjector((grid,), tubes.unit_mm, 4.0)
    image, rows = projector.tiling.zeros(), tubes.rows(*map(np.ravel, crystals_of(lines)))
    projector.back((block.factors / model.path_ratios(block.pairs)).ravel(), rows, image)
    return from_columns(projector.tiling.summed(0, image))


@pytest.mark.parametrize("kind", ["SS", "IS"])
@pytest.mark.parametrize("voxel_mm", [1.0, 2.5])
def test_all_lines_add_up_to_the_ring_kernels_sensitivity(kind, voxel_mm):
    size = np.round(np.array([30, 28, 20]) / voxel_mm).astype(int)
    grid = Grid(tuple(size), (voxel_mm,) * 3, (1, 3, 0.4))
    model = data_model(scanner(), grid, kind)
    ratios = summed_events(model, grid) / summed_lines(model)[0]
    assert ratios.mean() == pytest.approx(1, abs=0.005)
    assert ratios.std() < 0.02


@pytest.mark.long
def test_merged_crystals_give_the_real_ones_sensitivity_up_to_the_bodys_surface():
    real = build_scanner(ScannerSpec(arrays=[LONG]))
    merged, grid = real.with_merge(4, 4), Grid((40, 36, 25), (4, 4, 4))
    x, y, z = voxel_centres(grid)
    body = (np.hypot((x - 6) / 1.2, y + 4) < 55) & (z < 22)
    mu = Map(np.float32(0.02) * body, grid)  # twice water's, as a patient is twice as wide
    truth, seen = summed_events(data_model(real, grid, mu=mu), grid), place_map(mu, merged)
    model = data_model(merged, merged.field(), mu=seen)
    thin = mean_survival(mu, real.covering_grid(96, 2, 2), model.lines, 0)
    wide = mean_survival(seen, merged.field(), model.lines, 0).values
    errors = [
        Resampling([grid], real.field_radius_mm, *own)(model, summed_lines(model)[0], None)[0]
        / truth
        - 1
        for own in ((thin, wide), ())
    ]
    sharpened, plain = (own[body & (abs(z) < 44)] for own in errors)
    assert abs(sharpened.mean()) < 0.01
    assert sharpened.std() < min(0.02, 0.7 * plain.std())


def test_a_merged_crystal_lies_in_the_middle_of_its_parts(tmp_path):
    blocks = scanner(ring={"layers": 2})
    path = write_table(tmp_path / "a.csv", scanner(insert=None).table().positions_mm)
    for real in blocks, build_scanner(ScannerSpec(table=path, crystal_mm=[4, 4, 20])):
        merged = real.with_merge(4, 2)
        parts = np.bincount(merged.merged_into)
        assert set(parts[merged.places[:, 0] == 0]) == {8} and set(parts) <= {1, 8}
        means_mm = [
            np.bincount(merged.merged_into, own) / parts for own in real.table().positions_mm.T
        ]
        assert np.transpose(means_mm) == pytest.approx(merged.table().positions_mm, abs=1e-3)
    with pytest.raises(InputError, match=r"scanner.merge: 3 × 2 .* one of \[1, 2, 4, 8\]"):
        blocks.with_merge(3, 2)


def test_merged_rings_are_kept_only_if_all_their_real_ones_are_within_the_limit():
    real, binning = build_scanner(ScannerSpec(arrays=[LONG])), Binning(None, (None, None, 11))
    lines, fine = (build_lines(own, binning)["SS"] for own in (real.with_merge(2, 4), real))
    inside = np.zeros((24, 24), bool)
    inside[tuple(fine.rings.T)] = True
    whole = inside.reshape(6, 4, 6, 4).all(axis=(1, 3))
    assert sorted(map(tuple, lines.rings)) == sorted(map(tuple, np.argwhere(whole)))
    assert rough_line_count(real, binning) == pytest.approx(fine.size, rel=0.15)
