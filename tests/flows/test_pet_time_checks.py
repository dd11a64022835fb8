"""The checks of the times of flight: the faults that they name, and the sound scans that pass."""

import shutil

import h5py
import numpy as np
import pytest

from sinoflow.flows.scans import write_spec
from sinoflow.pipeline.errors import InputError
from tests.flows.test_pet import reconstruct, simulate
from tests.flows.test_pet_list_mode import IMAGE, WATER, simulate_water, with_times
from tests.flows.test_pet_quantitative import RING

MIXED = "only some of its times of flight seem to have the right sign"
SOURCE = "{shape = 'cylinder', size_mm = [98, 98, 80], bq_per_ml = 1}"


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return simulate_water(tmp_path_factory.mktemp("timed"))


def warnings_of(scan, *settings):
    return " ".join(reconstruct(scan, *settings, until="listmode").record["warnings"])


def simulate_plain(folder, fwhm_ps, duration_s, centre_mm):
    return simulate(
        folder,
        {"arrays": [RING]},
        [WATER | {"bq_per_ml": 2e4, "centre_mm": centre_mm}],
        IMAGE,
        simulation={"duration_s": duration_s, "tof_fwhm_ps": fwhm_ps},
        recon={"scatter": False},
    )


def timing_from(events):
    return f"timing={{events = '{events}', shapes = [{SOURCE}]}}"


@pytest.mark.parametrize(
    "is_turned",
    [
        lambda count: np.random.default_rng(0).random(count) < 0.5,
        lambda count: np.arange(count) > 0.85 * count,
    ],
    ids=["at random", "at the end"],
)
def test_times_of_mixed_signs_are_named(scan, tmp_path, is_turned):
    events = with_times(scan, tmp_path, lambda own: np.where(is_turned(len(own)), -own, own))
    assert MIXED in warnings_of(scan, events)


@pytest.mark.parametrize("centre_mm", [[0, 0, 0], [9, -6, 0]])
@pytest.mark.parametrize(("fwhm_ps", "duration_s"), [(200, 0.01), (100, 0.03), (30, 1), (10, 1)])
def test_few_events_or_sharp_times_give_no_alarm_and_no_fit(
    tmp_path, fwhm_ps, duration_s, centre_mm
):
    found = reconstruct(simulate_plain(tmp_path, fwhm_ps, duration_s, centre_mm), until="listmode")
    assert not [text for text in found.record["warnings"] if "times of flight" in text]
    assert found.artifacts["listmode"].attrs["times"]["SS"]["fitted_ps"] is None


def test_a_centred_source_gives_no_alarm(tmp_path):
    assert not warnings_of(simulate_plain(tmp_path, 200, 1, [0, 0, 0]))


def test_a_resolution_finer_than_the_image_can_show_is_refused_if_the_times_are_wide(scan):
    with pytest.raises(InputError, match=r"about 2\d\d ps, and not 10\. .* wrong unit"):
        warnings_of(scan, "data.tof_fwhm_ps=10")


def test_a_resolution_twice_too_coarse_is_named(scan):
    assert "ps, and not 420" in warnings_of(scan, "data.tof_fwhm_ps=420")


def test_bins_that_are_too_wide_are_named(scan):
    assert "data.tof_bin_ps" in warnings_of(scan, "data.tof_bin_ps=1000")


def test_a_constant_offset_is_named_and_so_is_a_stated_window(scan, tmp_path):
    events = with_times(scan, tmp_path, lambda own: own + 250)
    with pytest.raises(InputError, match=r"constant offset.*data\.tof_window_ps"):
        warnings_of(scan, events, "data.tof_window_ps=11000")


def test_wrong_offsets_are_named_and_not_asked_for(scan, tmp_path):
    crystals = np.prod([*RING["blocks"], *RING["crystals"]])
    np.savetxt(tmp_path / "late.txt", np.random.default_rng(0).normal(0, 100, crystals))
    text = warnings_of(scan, f"data.tof_offsets={tmp_path / 'late.txt'}")
    assert "data.tof_offsets is positive" in text and "give [timing]" not in text


def test_a_known_source_with_swapped_flags_gives_the_same_offsets(scan, tmp_path):
    with h5py.File(shutil.copy(scan.parent / "norm.h5", tmp_path / "swapped.h5"), "r+") as file:
        file["delayed"][:] = np.logical_not(file["delayed"][:])
    right, swapped = (
        reconstruct(scan, timing_from(events), until="timing")
        for events in (scan.parent / "norm.h5", tmp_path / "swapped.h5")
    )
    assert any("swapped back" in text for text in swapped.record["warnings"])
    assert np.array_equal(*(own.artifacts["timing"].read("offsets") for own in (right, swapped)))


def test_a_known_source_without_times_is_refused(scan, tmp_path):
    with_times(scan, tmp_path, lambda own: None)
    with pytest.raises(InputError, match=r"timing\.events: .* has no times of flight"):
        reconstruct(scan, timing_from(tmp_path / "other.h5"), until="timing")


def test_init_names_the_resolution_only_of_a_file_with_times(scan, tmp_path):
    with_times(scan, tmp_path, lambda own: None)
    timed = write_spec(scan.parent / "events.h5", tmp_path / "timed.toml")[0]
    plain = write_spec(tmp_path / "other.h5", tmp_path / "plain.toml")[0]
    assert "data.tof_fwhm_ps" in timed.read_text() and "tof_fwhm_ps" not in plain.read_text()
