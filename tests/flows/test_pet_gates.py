"""A point source that swings, in gates."""

import shutil

import h5py
import numpy as np
import pydicom
import pytest
from scipy.optimize import curve_fit

from sinoflow import flows
from sinoflow.flows.cli.main import dispatch
from sinoflow.pipeline.errors import InputError
from tests.flows.test_pet import image_of, reconstruct, simulate
from tests.pipeline.pet.scanners import RING

POINT = {"shape": "ellipsoid", "size_mm": [2, 2, 2], "centre_mm": [5, -8, 1], "bq_per_ml": 2e7}
IMAGE = {"size": [16, 26, 12], "voxel_mm": [1, 1, 1], "centre_mm": [5, -8, 1]}
GATES = "data.gates={signal='breathing.csv', count=8}"


def swinging(folder, swing_mm):
    settings = {"duration_s": 30, "swing_mm": [0, swing_mm, 0], "swing_period_s": 3}
    return simulate(folder, {"arrays": [RING]}, [POINT], IMAGE, simulation=settings)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return swinging(tmp_path_factory.mktemp("swing"), 10)


def measured(result):
    """Each image's centre and FWHM along y in mm, and its activity over the truth."""
    stored, grid = result.artifacts["reconstruct"], image_of(result).grid
    profiles = stored.read("frames" if "frames" in stored else "image").sum(axis=(-3, -1))
    y_mm, found = grid.axis_mm(1), []
    for profile in np.atleast_2d(profiles):
        first = profile.max(), y_mm[profile.argmax()], 2
        _, centre_mm, sigma_mm = curve_fit(
            lambda y, a, c, s: a * np.exp(-0.5 * ((y - c) / s) ** 2), y_mm, profile, first
        )[0]
        found.append((centre_mm, 2.355 * abs(sigma_mm), profile.sum() / (2e7 * np.pi * 8 / 6)))
    return np.array(found).T


def test_eight_gates_bring_back_the_still_width_and_the_activity(scan, tmp_path):
    ((_,), (still_mm,), _) = measured(reconstruct(swinging(tmp_path, 0)))
    result = reconstruct(scan, GATES, "output.formats=['dicom']", until=None, out=tmp_path / "out")
    centres_mm, widths_mm, activities = measured(result)
    assert result.record["warnings"] == []
    assert widths_mm.max() < 1.25 * still_mm < 0.5 * measured(reconstruct(scan))[1][0]
    assert (np.diff(centres_mm) > 0.8).all() and centres_mm[[0, -1]] == pytest.approx(
        [-12.6, -3.4], abs=0.3
    )
    assert activities == pytest.approx(1, abs=0.04)
    item = pydicom.dcmread(result.out / "image-dicom" / "slice-00096.dcm")
    assert (item.SeriesType[0], item.NumberOfTimeSlots) == ("GATED", 8)
    again = flows.run(result.out / "scan.toml", store=scan.parent / "store", prefect=False)
    assert (
        again.record["run"] == result.record["run"]
        and "data.gates.signal" in again.record["inputs"]
    )


def test_the_files_own_gates_are_those_of_the_same_triggers(scan):
    shutil.copy(scan.parent / "events.h5", scan.parent / "tagged.h5")
    with h5py.File(scan.parent / "tagged.h5", "a") as file:
        file["gate"] = (file["time_ms"][:] // 750 % 4 + 1).astype("u1")
    (scan.parent / "triggers.txt").write_text("\n".join(map(str, range(100, 131, 3))))
    tagged = measured(reconstruct(scan, "data.events=tagged.h5", "data.gates={}"))
    triggered = measured(
        reconstruct(scan, "data.gates={signal='triggers.txt', count=4, offset_s=-100}")
    )
    np.testing.assert_allclose(tagged, triggered, atol=0.01)
    assert tagged[0] == pytest.approx([-4.4, -4.4, -11.6, -11.6], abs=0.5)


def test_a_signal_on_another_clock_is_refused_or_its_lag_is_named(scan):
    with pytest.raises(InputError, match=r"breathing\.csv is on another clock"):
        reconstruct(scan, GATES, "data.gates.offset_s=3600")
    late = reconstruct(scan, GATES, "data.gates.offset_s=0.6", until="frames").record["warnings"]
    assert "another clock" in late[0] and "shifted by -0.6 s" in late[0]


def test_a_signal_that_does_not_follow_the_motion_is_named(scan):
    noise = np.column_stack([np.arange(301) / 10, np.random.default_rng(0).normal(size=301)])
    np.savetxt(scan.parent / "noise.txt", noise)
    result = reconstruct(scan, "data.gates={signal='noise.txt', count=4}", until="frames")
    assert "does not follow it" in result.record["warnings"][0]


def test_the_files_own_gates_are_refused_on_a_clock_that_wraps(scan):
    shutil.copy(scan.parent / "events.h5", scan.parent / "wrapped.h5")
    with h5py.File(scan.parent / "wrapped.h5", "a") as file:
        file["gate"] = (file["time_ms"][:] // 1024 % 4).astype("u1")
        file["time_ms"][:] %= 2**14
    with pytest.raises(InputError, match="wraps or goes back"):
        reconstruct(scan, "data.events=wrapped.h5", "data.gates={}")


@pytest.mark.long
def test_gates_without_delayeds_are_shown_and_compared(scan, tmp_path):
    result = reconstruct(scan, GATES, until=None, out=tmp_path / "a")
    other = reconstruct(
        scan, GATES.replace("8}", "8, by='equal-time'}"), until=None, out=tmp_path / "b"
    )
    store = "--store", str(scan.parent / "store")
    key = result.artifacts["frames"].path.name
    assert dispatch(["store", "show", key, *store, "--out", str(tmp_path / "shown")]) == 0
    assert (
        dispatch(["compare", str(result.out), str(other.out), *store, "--out", str(tmp_path / "c")])
        == 0
    )
