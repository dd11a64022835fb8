"""The Python API checks what a spec checks, and takes what a spec takes."""

import dataclasses
import tomllib
from importlib.resources import files
from pathlib import Path

import dask.array
import numpy as np
import pytest
import zarr

from sinoflow.pipeline import (
    Geometry,
    Grid,
    InputError,
    Projector,
    Shape,
    line_integrals,
    reconstruct_ct,
    voxelise,
)
from sinoflow.pipeline.spec.ct import CtSimulation
from sinoflow.pipeline.store.keys import key_of
from sinoflow.pipeline.validation import checked

KEYS = {
    "beam": "cone",
    "angles_deg": np.arange(90) * 4.0,
    "rows": 6,
    "channels": 64,
    "channel_mm": 4,
    "row_mm": 4,
    "source_to_axis_mm": 300,
    "source_to_detector_mm": 600,
    "channel_offset": 2.4,
}
CONE, GRID = Geometry(**KEYS), Grid((44, 40, 4), (2, 2, 2), (6, -4, 0))
ROD = Shape(shape="cylinder", size_mm=(76, 60, 900), centre_mm=(8, -4, 0), mu_per_mm=0.02)
CORE = voxelise([ROD.model_copy(update={"size_mm": (62, 46, 900)})], GRID, "mu_per_mm") > 0
MEAN = 4e4 * np.exp(-line_integrals(CONE, [ROD], 4))
COUNTS = np.random.default_rng(0).poisson(MEAN)


def assert_water(image, within=0.03):
    assert abs(image[CORE].mean() / 0.02 - 1) < 0.004
    assert np.sqrt(np.mean((image[CORE] / 0.02 - 1) ** 2)) < within


def test_a_word_counts_in_any_letter_case():
    capital = Geometry(**KEYS | {"beam": "Cone", "detector": "FLAT"})
    assert_water(reconstruct_ct(capital, GRID, COUNTS, 4e4, method="FBP").image)


def test_checking_leaves_the_keys_of_the_first_release():
    assert (
        key_of(CONE, GRID, CONE.cropped((1, 5), (3, 64)).binned(2, 2)) == "d511976d75622301d0522190"
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"beam": "pencil"}, "beam: must be 'parallel'"),
        ({"detector": "round"}, "detector: must be"),
        ({"source_to_axis_mm": 600, "source_to_detector_mm": 300}, "Measure both from the source"),
        ({"source_to_detector_mm": 0}, "needs source_to_axis_mm and source_to_detector_mm"),
        ({"angles_deg": [0, np.nan, 8]}, "angles_deg: every entry must be a finite"),
        ({"angles_deg": np.zeros((4, 2))}, "angles_deg has shape"),
        ({"channel_mm": -4}, "channel_mm: must be greater than 0"),
        ({"row_mm": 0}, "row_mm: must be greater than 0"),
        ({"rows": 2.5}, "rows: must be a valid integer"),
        ({"channel_offset": np.inf}, "channel_offset"),
        ({"z_mm": np.arange(89)}, "z_mm has 89 entries, but there are 90 views"),
        ({"source_shift_mm": [1, 2]}, "source_shift_mm has shape"),
        ({"beam": "parallel", "source_shift_mm": [1, 0, 0]}, "no source to shift"),
    ],
)
def test_a_bad_geometry_is_refused_by_its_field(change, words):
    with pytest.raises(InputError, match=words) as caught:
        Geometry(**KEYS | change)
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Grid((8, 8), (1, 1, 1)), "Grid: size.2: the list is too short"),
        (lambda: Grid((8, 0, 8), (1, 1, 1)), "size.1"),
        (lambda: Grid((8, 8, 8), (1, -1, 1)), "voxel_mm.1: must be greater than 0"),
        (lambda: Grid((8, 8, 8), (1, 1, 1), (0, np.nan, 0)), "centre_mm.1"),
        (lambda: Shape(shape="box", size_mm=(1, 0, 1)), "Shape: size_mm.1"),
        (lambda: Shape(shape="box", size_mm=(1, 1, 1), mu_per_m=1), "Did you mean 'mu_per_mm'"),
        (lambda: voxelise([ROD], GRID, "mu"), "quantity"),
        (lambda: voxelise([ROD], Grid((9**5,) * 3, (1, 1, 1)), "mu_per_mm"), "of memory"),
        (lambda: line_integrals(CONE, [ROD], rays=0), "rays"),
        (lambda: line_integrals(CONE, ["rod"]), "shapes.0"),
        (lambda: Projector(GRID, CONE), "must be a Geometry"),
        (lambda: Projector(Geometry(**KEYS | {"channel_mm": 400}), GRID), "fan of"),
        (lambda: Projector(Geometry(**KEYS | {"channel_offset": "auto"}), GRID), "auto"),
    ],
)
def test_other_bad_arguments_are_refused_by_name(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_a_bad_shape_in_a_spec_keeps_its_whole_key():
    tables = tomllib.loads((files("sinoflow.data_specs") / "examples/ct-demo.toml").read_text())
    tables["shapes"][1]["size_mm"] = [1, -1, 1]
    with pytest.raises(InputError, match=r"^a.toml: shapes.1.size_mm.1: must be greater"):
        checked(CtSimulation, tables, Path("a.toml"))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"geometry": Geometry(**KEYS | {"angles_deg": np.zeros(90)})}, "the same angle"),
        ({"geometry": Geometry(**KEYS | {"channel_offset": 40})}, "misses the detector"),
        ({"grid": Grid(GRID.size, (0.002,) * 3)}, "not in metres"),
        ({"grid": Grid(GRID.size, (2, 2, 1e-9))}, "not in metres"),
        ({"grid": Grid((30000,) * 3, (2, 2, 2))}, "of memory"),
        ({"flat": -5}, "flat: must be greater than 0"),
        ({"flat": np.ones((5, 7))}, r"flat has shape \(5, 7\)"),
        ({"flat": "air.npy"}, "flat must hold real numbers"),
        ({"flat": None, "dark": 3}, "line_integrals take no flat, dark"),
        ({"data": COUNTS[:, :, 1:]}, "data has shape"),
        ({"data": COUNTS * 1j}, "real numbers"),
        ({"ring": False}, "Did you mean 'rings'"),
        ({"photons_per_count": 0}, "photons_per_count: must be greater than 0"),
    ],
)
def test_a_scan_that_a_spec_would_refuse_is_refused(change, words):
    with pytest.raises(InputError, match=words):
        reconstruct_ct(**{"geometry": CONE, "grid": GRID, "data": COUNTS, "flat": 4e4} | change)


def test_the_flat_and_the_offset_are_found_when_asked():
    unknown = dataclasses.replace(Geometry(**KEYS | {"channel_offset": "auto"}), row_offset=0)
    result = reconstruct_ct(unknown, GRID, COUNTS, "auto", method="fbp")
    assert result.findings["channel_offset"] == pytest.approx(2.4, abs=0.05)
    assert_water(result.image)


def test_stacks_of_flats_and_darks_and_known_scatter():
    flats = np.ma.masked_array(np.array([3e4, 5e4, 9e9])[:, None, None] + np.full((6, 64), 900))
    flats[2] = np.ma.masked
    darks = np.array([800, 1000], np.uint16)[:, None, None] * np.ones((6, 64), np.uint16)
    counts = COUNTS + 900 + 2000
    assert_water(reconstruct_ct(CONE, GRID, counts, flats, dark=darks, scatter=2000).image, 0.01)


KINDS = {
    "dask": lambda array: dask.array.from_array(array, chunks=20),
    "zarr": zarr.array,
    "big-endian": lambda array: array.astype(">u2"),
    "list": np.ndarray.tolist,
}


@pytest.mark.parametrize("kind", KINDS)
def test_any_array_will_do(kind):
    like, projector = KINDS[kind], Projector(CONE, GRID)
    flat = like(np.full((2, 6, 64), 40_000))
    assert_water(reconstruct_ct(CONE, GRID, like(COUNTS), flat, method="fbp").image)
    ones = np.ones(GRID.shape, int)
    np.testing.assert_array_equal(projector.forward(like(ones)), projector.forward(1.0 * ones))
    np.testing.assert_array_equal(projector.back(like(COUNTS)), projector.back(1.0 * COUNTS))


@pytest.mark.parametrize(("method", "within"), [("fbp", 0.04), ("auto", 0.01), ("mltr", 0.04)])
def test_masked_rays_are_never_read_as_data(method, within):
    hidden = np.random.default_rng(1).random(CONE.shape) < 0.1
    hidden[20:40, :, 24:32] = hidden[60:63] = hidden[:, 2, 40] = True
    counts = np.ma.masked_array(np.where(hidden, 17, COUNTS), hidden)
    result = reconstruct_ct(CONE, GRID, dask.array.from_array(counts, 30), 4e4, method=method)
    assert_water(result.image, within)
    assert not result.warnings
    projector = Projector(CONE, GRID)
    np.testing.assert_array_equal(projector.back(counts), projector.back(COUNTS * ~hidden))


def test_the_mean_of_the_intensity_holds_for_any_depth():
    slab = Shape(shape="box", size_mm=(500, 40, 500), mu_per_mm=50)
    straight = Geometry("parallel", [0], 2, 3, 1, 1)
    np.testing.assert_allclose(line_integrals(straight, slab, transmitted=True), 2000, rtol=1e-6)
