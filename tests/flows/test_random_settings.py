"""Any [recon] table that is accepted gives an image near the truth, or says why not."""

import json
import re
from functools import cache
from random import Random

import numpy as np
import pytest
from hypothesis import Phase, event, given, note, settings
from hypothesis import strategies as st
from scipy import ndimage

from sinoflow.pipeline import Geometry, Grid, SinoflowError, reconstruct_ct, voxelise
from sinoflow.pipeline.ct.simulate.phantoms import solid
from tests.flows.test_pet import image_of, reconstruct, simulate
from tests.pipeline.pet.scanners import INSERT, RING, voxel_centres
from tests.scans import MU, counts_of, rms
from tests.settings import draw_recon

pytestmark = pytest.mark.long

# A seed has no simpler form, so there is nothing to shrink.
seeded = settings(phases=[Phase.generate])

GRID = Grid((36, 30, 4), (4, 4, 3), (5, -3, 0))
CORE_MM = (25, 10, 0)
SHAPES = (
    solid("cylinder", (120, 96, 900), (6, -4, 0), 1000, 20),
    solid("cylinder", (36, 36, 900), CORE_MM, 700),
)
TURN, HELIX, THIN = np.arange(60) * 6.0, np.arange(180) * 6.0, np.arange(480) * 6.0
SCANS = {
    "parallel": Geometry("parallel", TURN / 2, 4, 52, 3.2, 3, channel_offset=0.3),
    "fan": Geometry("fan", -TURN, 4, 52, 5.6, 3, 300, 540, "curved"),
    "cone": Geometry("cone", TURN + 7, 8, 52, 5.6, 5, 300, 540, channel_offset=0.25),
    "helical": Geometry("cone", HELIX, 4, 52, 5.6, 5, 300, 540, z_mm=(HELIX / 360 - 1.5) * 11),
    "one row": Geometry("fan", THIN, 1, 52, 5.6, 3, 300, 540, z_mm=(THIN / 360 - 4) * 3),
}

BQ_PER_ML = 3e4
CYLINDER = {"shape": "cylinder", "centre_mm": [1, 2, 0], "bq_per_ml": BQ_PER_ML}
ROD_MM = (8, -6)
PET_IMAGES = [], ["image.size=[20, 19, 3]"], ["image.size=[14, 13, 2]"]


@cache
def counts(name):
    return counts_of(SCANS[name], SHAPES, 3e5)


def says_why_not(warnings):
    if said := any("not converged" in text for text in warnings):
        event("not converged")
    return said


def assert_names_the_key(error):
    event("refused")
    assert re.match(r"recon\.\w+", str(error))


@seeded
@given(st.integers(0, 2**32))
def test_ct(seed):
    random = Random(seed)
    name = random.choice(list(SCANS))
    recon = draw_recon(random, SCANS[name])
    note(f"{name}: {recon}")
    try:
        result = reconstruct_ct(SCANS[name], GRID, counts(name), 3e5, **recon)
    except SinoflowError as error:
        return assert_names_the_key(error)
    assert np.isfinite(result.image).all()
    truth = voxelise(SHAPES, GRID, "mu_per_mm")
    error_hu = ndimage.gaussian_filter(1000 * (result.image - truth) / MU, (0, 1, 1))
    lowest, highest = (
        f(truth, (1, 5, 5)) for f in (ndimage.minimum_filter, ndimage.maximum_filter)
    )
    even = (highest - lowest < 1e-6) & (truth > 0)
    if not says_why_not(result.warnings):
        # A solver's first answer to a blurred start is to raise the level, by up to 1.4%.
        level_hu, rms_hu = (16, 18) if recon.get("iterations") in (1, 2) else (8, 12)
        assert abs(error_hu[even].mean()) < level_hu
        assert rms(error_hu[even]) < rms_hu


@pytest.fixture(scope="module")
def pet_scan(tmp_path_factory):
    """A cylinder with a rod of twice its activity, both longer than the scanner."""
    shapes = [
        CYLINDER | {"size_mm": [46, 44, 60]},
        CYLINDER | {"size_mm": [18, 18, 60], "centre_mm": [*ROD_MM, 0]},
    ]
    image = {"size": [20, 19, 12], "voxel_mm": [3, 3, 3]}
    tables = {"recon": {"compare": False}, "simulation": {"duration_s": 20}}
    folder = tmp_path_factory.mktemp("random")
    return simulate(folder, {"arrays": [RING, INSERT]}, shapes, image, **tables)


def as_setting(key, value):
    if key == "first":
        return 'recon.first=[{types = ["SS"], iterations = 1}]'
    return f"recon.{key}={json.dumps(value)}"


@seeded
@given(st.integers(0, 2**32))
def test_pet(pet_scan, seed):
    random = Random(seed)
    changes = [as_setting(*entry) for entry in draw_recon(random).items()]
    changes += random.choice(PET_IMAGES)
    note(changes)
    try:
        result = reconstruct(pet_scan, *changes)
    except SinoflowError as error:
        return assert_names_the_key(error)
    image = image_of(result)
    assert np.isfinite(image.values).all()
    x, y, z = voxel_centres(image.grid)
    from_rod_mm, middle = np.hypot(x - ROD_MM[0], y - ROD_MM[1]), abs(z) < 12
    around = middle & (np.hypot(x - 1, y - 2) < 17) & (from_rod_mm > 14)
    if not says_why_not(result.record["warnings"]):
        assert image.values[around].mean() == pytest.approx(BQ_PER_ML, rel=0.06)
        rod = image.values[middle & (from_rod_mm < 5)]
        assert rod.mean() == pytest.approx(2 * BQ_PER_ML, rel=0.1)


def test_pet_says_so_if_it_stops_near_its_start(pet_scan):
    early, late = (
        reconstruct(pet_scan, "recon.method=mlem", f"recon.iterations={n}") for n in (2, 10)
    )
    assert "subsets is only 2" in early.record["warnings"][0]
    assert late.record["warnings"] == []


def test_svrg_needs_neither_a_prior_nor_a_start(pet_scan):
    plain = "recon.prior=none", "recon.start=uniform", "recon.iterations=2"
    image = image_of(reconstruct(pet_scan, "recon.method=svrg", *plain))
    x, y, z = voxel_centres(image.grid)
    rod = image.values[(abs(z) < 12) & (np.hypot(x - ROD_MM[0], y - ROD_MM[1]) < 5)]
    assert rod.mean() == pytest.approx(2 * BQ_PER_ML, rel=0.1)
