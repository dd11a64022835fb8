"""A long cylinder, in three bed positions."""

import h5py
import numpy as np
import pytest

from sinoflow import flows
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.events import read_events, write_events
from sinoflow.pipeline.formats.source import Source
from tests.flows.test_pet import image_of, reconstruct, simulate
from tests.flows.test_pet_quantitative import RING
from tests.pipeline.pet.scanners import voxel_centres

WATER = {
    "shape": "cylinder",
    "size_mm": [70, 60, 190],
    "centre_mm": [4, -3, 20],
    "mu_per_mm": 0.0096,
}
HOT = {"shape": "ellipsoid", "size_mm": [22, 22, 22], "centre_mm": [22, 2, 43], "bq_per_ml": 15e4}
BEDS_MM = [67, 21, -25]  # no whole number of slices apart, and from the head down


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    settings = {
        "duration_s": 1.5,
        "half_life_s": 3,
        "beds_mm": BEDS_MM,
        "coincidence_window_ns": 2,
    }
    shapes, image = [WATER | {"bq_per_ml": 3e4}, HOT], {"voxel_mm": [5, 5, 4]}
    return simulate(
        tmp_path_factory.mktemp("beds"), {"arrays": [RING]}, shapes, image, simulation=settings
    )


def check_cylinder(image):
    x, y, z = voxel_centres(image.grid)
    to_hot_mm = np.sqrt((x - 22) ** 2 + (y - 2) ** 2 + (z - 43) ** 2)
    warm = (np.hypot(x - 4, y + 3) < 23) & (to_hot_mm > 20)
    slabs = [
        image.values[warm & (abs(z - middle_mm) < 8)].mean() for middle_mm in range(-42, 90, 16)
    ]
    assert np.array(slabs) / 3e4 == pytest.approx(1, abs=0.03)
    excess = (image.values - 3e4) * (to_hot_mm < 16)
    assert np.average(z, weights=excess) == pytest.approx(43, abs=0.5)


def test_the_cylinder_is_flat_along_z_and_the_sphere_is_in_the_overlap(scan, tmp_path):
    result = reconstruct(scan, until=None, out=tmp_path)
    assert result.record["warnings"] == []
    check_cylinder(image_of(result))
    assert (
        "data.events" in result.record["inputs"]
        and "Beds" in (tmp_path / "report.html").read_text()
    )
    plan = flows.plan(scan, store=scan.parent / "store", redo="attenuation-bed2")
    again = [stage["name"] for stage in plan.stages if not stage["cached"]]
    assert again == ["attenuation-bed2", "reconstruct-bed2", "reconstruct", "export"]
    early = reconstruct(scan, until="ingest").record["stages"]
    assert [stage["name"] for stage in early] == [f"ingest-bed{n}" for n in (1, 2, 3)]


def test_one_file_may_hold_all_beds(scan):
    write_events(scan.parent / "all.h5", read_events(Source("bed-*.h5", scan.parent)))
    settings = "data.events=all.h5", "data.beds_s=[[0, 1.5], [1.5, 3], [3, 4.5]]"
    check_cylinder(image_of(reconstruct(scan, *settings)))
    with pytest.raises(InputError, match=r"names 1 file, and data\.beds_mm has 3 beds.*beds_s"):
        reconstruct(scan, settings[0])


def test_files_with_clocks_of_their_own_need_their_starts(scan):
    for n in range(3):
        write_events(
            path := scan.parent / f"own-{n}.h5", read_events(Source(f"bed-{n + 1}.h5", scan.parent))
        )
        with h5py.File(path, "a") as file:
            file["time_ms"][:] -= 1500 * n
    guessed = reconstruct(scan, "data.events=own-*.h5")
    assert "data.bed_starts_s" in guessed.record["warnings"][0]
    check_cylinder(image_of(guessed))
    stated = reconstruct(scan, "data.events=own-*.h5", "data.bed_starts_s=[10, 11.5, 16]")
    assert image_of(stated).values[:5].sum() == pytest.approx(
        2 * image_of(guessed).values[:5].sum(), 1e-3
    )
    assert "beds 2 and 3 differ" in stated.record["warnings"][0]
    (scan.parent / "beats.txt").write_text("\n".join(map(str, np.arange(19) / 4)))
    settings = "data.bed_starts_s=[0, 1.5, 3]", "data.gates={signal='beats.txt', count=2}"
    with pytest.raises(InputError, match="each has a clock of its own"):
        reconstruct(scan, "data.events=own-*.h5", *settings)
    for n, start_ms in enumerate([5000, 6500, 0]):
        with h5py.File(scan.parent / f"own-{n}.h5", "a") as file:
            file["time_ms"][:] += start_ms
    assert "order 3, 1, 2" in reconstruct(scan, "data.events=own-*.h5").record["warnings"][0]


@pytest.mark.long
def test_positions_in_the_wrong_order_or_unit_are_named(scan):
    for beds_mm, words in ([-25, 21, 67], "where they overlap"), ([90, 10, -70], "do not meet"):
        warnings = reconstruct(scan, f"data.beds_mm={beds_mm}").record["warnings"]
        assert any(words in text for text in warnings)
    warnings = reconstruct(scan, "data.duration_s=4.5").record["warnings"]
    assert any("all of them together" in text for text in warnings)


def test_an_image_of_a_part_takes_only_the_beds_that_see_it(scan):
    part = reconstruct(scan, "image={size=[20, 20, 4], voxel_mm=[5, 5, 4], centre_mm=[0, 0, -30]}")
    assert [name for name in part.artifacts if "reconstruct" in name] == [
        "reconstruct-bed3",
        "reconstruct",
    ]
    assert image_of(part).values[:, 7:12, 8:13].mean() == pytest.approx(3e4, rel=0.04)


@pytest.mark.long
def test_each_gate_has_all_beds(scan):
    (scan.parent / "beats.txt").write_text("\n".join(map(str, np.arange(19) / 4)))
    result = reconstruct(scan, "data.gates={signal='beats.txt', count=2}", until=None)
    whole, gates = (
        image_of(reconstruct(scan)).values,
        result.artifacts["reconstruct"].read("frames"),
    )
    for part in slice(3, 13), slice(-13, -3):
        assert gates[:, part].sum(axis=(1, 2, 3)) == pytest.approx(whole[part].sum(), rel=0.03)
