"""PET in list mode, with times of flight, as a user runs it."""

import json
import shutil

import h5py
import numpy as np
import pytest

from sinoflow import flows
from sinoflow.flows import pet
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.spec.pet import PetScan
from tests.flows import rig
from tests.flows.test_pet import image_of, reconstruct, simulate
from tests.flows.test_pet_quantitative import RING
from tests.pipeline.pet.accuracy import unevenness
from tests.pipeline.pet.scanners import voxel_centres

WATER = {"shape": "cylinder", "size_mm": [80, 70, 60], "centre_mm": [9, -6, 0], "mu_per_mm": 0.0096}
COLD = {"shape": "ellipsoid", "size_mm": [30, 30, 30], "centre_mm": [24, -6, 4], "bq_per_ml": -2e4}
IMAGE = {"size": [30, 26, 18], "voxel_mm": [4, 4, 4]}
QUICK = "recon.method=osem", "recon.iterations=2", "recon.subsets=6"


def simulate_water(folder, **simulation):
    return simulate(
        folder,
        {"arrays": [RING]},
        [WATER | {"bq_per_ml": 2e4}, COLD],
        IMAGE,
        simulation={
            "duration_s": 2,
            "scatter": True,
            "coincidence_window_ns": 10,
            "tof_fwhm_ps": 200,
        }
        | simulation,
        normalisation={
            "shapes": [WATER | {"size_mm": [98, 98, 80], "centre_mm": [0, 0, 0], "bq_per_ml": 2e4}],
            "duration_s": 1.5,
        },
        recon={},
    )


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return simulate_water(tmp_path_factory.mktemp("timed"))


@pytest.fixture(scope="module")
def result(scan):
    return reconstruct(scan, until=None, out=scan.parent / "out")


def levels(result, values=None):
    """The water's mean and the cold sphere's, over the truth."""
    image = image_of(result)
    (x, y, z), values = voxel_centres(image.grid), image.values if values is None else values
    cold_mm = np.sqrt((x - 24) ** 2 + (y + 6) ** 2 + (z - 4) ** 2)
    water = (np.hypot(x - 9, y + 6) < 27) & (abs(z) < 21) & (cold_mm > 21)
    return values[water].mean() / 2e4, values[cold_mm < 8].mean() / 2e4


def with_times(scan, folder, change):
    """The setting for a copy of the events with other times of flight."""
    with h5py.File(shutil.copy(scan.parent / "events.h5", folder / "other.h5"), "r+") as file:
        times = change(file.pop("tof_ps")[:].copy())
        if times is not None:
            file["tof_ps"] = times
    return f"data.events={folder / 'other.h5'}"


def test_times_are_used_by_themselves_and_give_the_true_activity(scan, result):
    water, cold = levels(result)
    assert water == pytest.approx(1, abs=0.03) and cold < 0.08
    assert not result.record["warnings"]
    assert result.record["spec"]["recon"]["list_mode"] and result.record["spec"]["recon"]["tof"]
    facts = result.artifacts["listmode"].attrs
    assert facts["window_ps"] == pytest.approx(10_000, rel=0.05)
    assert facts["times"]["SS"]["fitted_ps"] == pytest.approx(200, rel=0.25)
    page = (scan.parent / "out" / "report.html").read_text()
    assert "Times of flight" in page and f"{facts['times']['SS']['gain']:.1f} times" in page


def test_the_model_follows_the_prompts_along_the_time_axis(result):
    prompts, *terms = result.artifacts["listmode"].read("SS_times")
    assert abs(sum(terms) - prompts).sum() < 0.08 * prompts.sum()


def test_a_run_is_repeated_from_its_record_with_nothing_computed(scan, result):
    again = flows.run(scan.parent / "out" / "run.json", store=scan.parent / "store", prefect=False)
    assert not rig.computed(again.record)


def test_without_times_list_mode_and_sinograms_agree(scan):
    plain, listed = (
        reconstruct(scan, "recon.tof=false", *more) for more in ((), ["recon.list_mode=true"])
    )
    assert "listmode" in listed.artifacts and "listmode" not in plain.artifacts
    assert levels(listed) == pytest.approx(levels(plain), abs=0.01)


@pytest.mark.parametrize(
    "settings",
    [
        QUICK,
        ("recon.method=mlem", "recon.iterations=15"),
        (*QUICK, "recon.prior=median-root", "data.span=3", "recon.randoms=delayeds"),
        ("recon.prior=huber", "recon.iterations=4", "recon.resolution_fwhm_mm=3"),
        (
            *QUICK,
            "patient.nuclide=Ga-68",
            "data.positron_fraction=1",
            "data.time_window_s=[0.5, 1.5]",
        ),
        (*QUICK, "scanner.merge=[1, 1]", "image.size=[20, 20, 30]", "image.voxel_mm=[1.5, 1.5, 4]"),
    ],
)
def test_the_methods_and_the_settings_of_sinograms_work(scan, settings):
    assert levels_in_part(reconstruct(scan, *settings)) == pytest.approx(1, abs=0.07)


def levels_in_part(result):
    image = image_of(result)
    x, y, z = voxel_centres(image.grid)
    return image.values[(np.hypot(x + 8, y + 4) < 11) & (abs(z) < 21)].mean() / 2e4


@pytest.mark.long
def test_lone_events_at_the_rim_do_not_keep_the_default_method_going(tmp_path):
    grid = {"size": [60, 52, 36], "voxel_mm": [2, 2, 2]}
    simulation = {"duration_s": 1, "tof_fwhm_ps": 200}  # with no background
    shapes = [WATER | {"bq_per_ml": 2e4}]
    found = reconstruct(
        simulate(tmp_path, {"arrays": [RING]}, shapes, grid, simulation=simulation, recon={})
    )
    assert len(found.artifacts["reconstruct"].attrs["changes"]) < 20
    assert not found.record["warnings"]


def test_a_reversed_sign_is_named_and_turned_back(scan, result, tmp_path):
    events = with_times(scan, tmp_path, np.negative)
    found = reconstruct(scan, events)
    assert len(found.record["warnings"]) == 1
    assert "sign of its times of flight is reversed" in found.record["warnings"][0]
    assert image_of(found).values == pytest.approx(image_of(result).values, abs=20)
    assert not reconstruct(scan, events, "data.tof_reversed=true", until="listmode").record[
        "warnings"
    ]


def with_some(value, share):
    return lambda times: np.where(np.random.default_rng(0).random(len(times)) < share, value, times)


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (with_some(np.nan, 0.3), (), "only some events have a time of flight"),
        (with_some(0, 0.5), (), "only some events have a time of flight"),
        (lambda times: None, (), "has no times of flight. Give it a column tof_ps"),
        (lambda times: times + 5000, (), "outside the window in which light crosses"),
        (lambda times: times * 1000, (), "outside the coincidence window"),
        (lambda times: times, ["data.tof_window_ps=500"], "outside the coincidence window of ±250"),
        (lambda times: times / 1000, (), "in the wrong unit"),
        (lambda times: times * 0.15, (), "wrong unit"),
        (lambda times: times, ["data.tof_fwhm_ps=0.1"], "wrong unit.* nanoseconds: give 100"),
        (lambda times: times, ["data.tof_fwhm_ps=30"], "fit a resolution of about .* wrong unit"),
        (lambda times: times, ["data.tof_fwhm_ps={IS = 100}"], "no resolution for SS"),
        (lambda times: times, ["recon.tof=true", "recon.method=fbp"], "recon.tof needs list mode"),
    ],
)
def test_bad_times_get_a_message_with_the_cause(scan, tmp_path, change, settings, message):
    with pytest.raises(InputError, match=message):
        reconstruct(scan, with_times(scan, tmp_path, change), *settings, until="listmode")


def test_a_few_wild_times_are_dropped_and_coarse_bins_are_noticed(scan, tmp_path):
    events = with_times(scan, tmp_path, lambda t: with_some(1e9, 0.002)(np.round(t / 150) * 150))
    found = reconstruct(scan, events, *QUICK)
    assert ["outside the coincidence window" in text for text in found.record["warnings"]] == [True]
    sigma_ps = found.artifacts["listmode"].attrs["sigmas_mm"]["SS"] / 0.15
    assert sigma_ps == pytest.approx(np.hypot(200 / 2.355, 150 / 12**0.5), rel=0.01)
    assert levels(found)[0] == pytest.approx(1, abs=0.04)


def test_a_method_of_sinograms_still_runs_and_says_that_it_drops_the_times(scan):
    found = reconstruct(scan, "recon.method=fbp")
    assert any("times of flight are not used" in text for text in found.record["warnings"])
    assert levels(found)[0] == pytest.approx(1, abs=0.05)


@pytest.mark.long
def test_frames_and_gates_have_their_own_events(scan, tmp_path):
    (tmp_path / "beats.csv").write_text("\n".join(map(str, np.arange(0, 2.1, 0.25))))
    gates = f"data.gates={{signal = '{tmp_path / 'beats.csv'}', count = 2}}"
    for series, count in ("data.frames_s=[[0, 0.5], [1, 2]]", 2), (gates, 2):
        found = reconstruct(scan, series, *QUICK)
        frames, listed = found.artifacts["reconstruct"].read("frames"), found.artifacts["listmode"]
        assert [levels(found, own)[0] for own in frames] == pytest.approx([1] * count, abs=0.05)
        stored = [listed.read(f"frame{n + 1}_SS_filled").sum() for n in range(count)]
        assert stored == [own["prompts"]["SS"] for own in found.artifacts["frames"].attrs["frames"]]


@pytest.mark.long
def test_events_that_stream_on_a_cluster_give_the_same_image(scan, tmp_path):
    here = reconstruct(scan, "recon.iterations=3")
    with rig.dask_workers(2) as client:
        there = reconstruct(
            scan, "recon.iterations=3", store=tmp_path, scheduler=client.scheduler.address
        )
    assert image_of(there).values == pytest.approx(image_of(here).values, abs=20)
    saved = [
        json.loads(f.read_text())["attributes"] for f in tmp_path.glob("checkpoints/*/zarr.json")
    ]
    assert {name for own in saved for name in own["blocks"]} <= {
        "image",
        "extrapolated",
        "anchor",
        "gradient",
    }


@pytest.mark.long
def test_the_crystals_offsets_are_found_from_a_known_source_or_given(tmp_path):
    scan = simulate_water(tmp_path, tof_offset_spread_ps=120)
    true_ps = np.array(json.loads((tmp_path / "truth.json").read_text())["tof_offsets_ps"])
    assert any(
        "[timing]" in text for text in reconstruct(scan, until="listmode").record["warnings"]
    )
    np.savetxt(tmp_path / "late.txt", true_ps)
    source = "{shape = 'cylinder', size_mm = [98, 98, 80], bq_per_ml = 1}"
    timing = f"timing={{events = '{tmp_path / 'norm.h5'}', shapes = [{source}]}}"
    for setting in f"data.tof_offsets={tmp_path / 'late.txt'}", timing:
        found = reconstruct(scan, setting)
        assert not found.record["warnings"]
        assert levels(found)[0] == pytest.approx(1, abs=0.03) and levels(found)[1] < 0.08
    assert (found.artifacts["timing"].read("offsets")[0] - true_ps).std() < 15


@pytest.mark.long
def test_merged_crystals_give_the_image_of_the_real_ones(tmp_path):
    ring = {"blocks": [14, 2], "crystals": [12, 10], "crystal_mm": [3.5, 3.5, 20], "radius_mm": 94}
    scan = simulate(
        tmp_path,
        {"arrays": [ring | {"block_pitch_z_mm": 38}]},
        [WATER | {"bq_per_ml": 2e4}, COLD],
        IMAGE,
        simulation={
            "duration_s": 3,
            "scatter": True,
            "coincidence_window_ns": 10,
            "tof_fwhm_ps": 200,
        },
        normalisation={
            "shapes": [WATER | {"size_mm": [98, 98, 80], "bq_per_ml": 2e4}],
            "duration_s": 3,
        },
        recon={},
    )
    real, merged = (reconstruct(scan, f"scanner.merge={own}") for own in ([1, 1], [3, 2]))
    assert levels(merged) == pytest.approx(levels(real), abs=0.02)
    assert not merged.record["warnings"]
    is_water = image_of(real).values > 1e4
    assert (image_of(merged).values - image_of(real).values)[is_water].std() < 0.04 * 2e4


def test_merged_rings_are_refused_where_a_small_ring_difference_would_stripe_them(scan):
    with pytest.raises(InputError, match=r"max_ring_difference of at least 44, .*merge = \[2, 1\]"):
        reconstruct(scan, "scanner.merge=[2, 5]", "data.max_ring_difference=5")


@pytest.mark.parametrize(
    ("preset", "voxel_mm"), [("vision", 1.6), ("quadra", 3.2), ("uexplorer", 2.85)]
)
def test_a_large_scanner_takes_list_mode_and_fits_a_workstation(scan, preset, voxel_mm):
    large = PetScan(
        scanner={"preset": preset}, data={"events": Source(str(scan.parent / "events.h5"))}
    )
    for tof in None, False:
        own = large.model_copy(update={"recon": large.recon.model_copy(update={"tof": tof})})
        found = pet.resolved(own)
        assert found.recon.list_mode and found.recon.tof == (tof is None) and found.scanner.merge
        assert found.image.voxel_mm[0] == pytest.approx(voxel_mm)
    assert pet.needs(large).whole_bytes < 5.5e9


@pytest.mark.long
def test_the_monte_carlo_cylinder_is_right_and_its_scatter_follows_the_labels(
    shared_data, tmp_path
):
    folder = shared_data / "pet-montecarlo" / "cylinder"
    found = reconstruct(
        folder / "scan.toml", "data.tof_fwhm_ps=200", "recon.compare=false", store=tmp_path
    )
    values, (x, y, z) = image_of(found).values / 18000, voxel_centres(image_of(found).grid)
    spheres = json.loads((folder / "truth.json").read_text())["sources"][1:]
    apart_mm = [
        np.linalg.norm(np.stack([x, y, z], -1) - own["centre_mm"], axis=-1) for own in spheres
    ]
    radius_mm = np.hypot(x - 3, y + 4)
    water = (radius_mm < 42) & (abs(z - 2) < 38)
    for own, sphere in zip(apart_mm, spheres, strict=True):
        water &= own > sphere["diameter_mm"] / 2 + 7
    assert not found.record["warnings"]
    assert (
        values[water].mean() == pytest.approx(1, abs=0.03)
        and values[apart_mm[0] < 10].mean() < 0.08
    )
    assert (
        max(unevenness(values, water, bands) for bands in (radius_mm // 8.4, (z + 36) // 12.7))
        < 0.03
    )
    with h5py.File(folder / "events.h5") as file:
        a, b, tof_ps = (file[name][:] for name in ("crystal_a", "crystal_b", "tof_ps"))
    is_scatter, listed = (
        np.isin(np.load(folder / "labels.npz")["label"], (1, 2, 3)),
        found.artifacts["listmode"],
    )
    in_insert = [own >= 24 * 13 * 26 for own in (a, b)]
    for kind, count in ("SS", 0), ("IS", 1), ("II", 2):
        model, reach_ps = listed.read(f"{kind}_times")[3], listed.attrs["times"][kind]["reach_ps"]
        times_ps = np.where(in_insert[0] < in_insert[1], -tof_ps, tof_ps)
        times_ps = times_ps[is_scatter & (np.add(*in_insert, dtype=int) == count)]
        times_ps = times_ps + np.random.default_rng(0).uniform(
            -6, 6, len(times_ps)
        )  # their rounding
        labelled = np.histogram(times_ps, len(model), (-reach_ps, reach_ps))[0]
        assert (
            abs(np.cumsum(model) / model.sum() - np.cumsum(labelled) / labelled.sum()).max() < 0.03
        )
        assert model.sum() == pytest.approx(labelled.sum(), rel=0.1)
