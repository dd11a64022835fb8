"""Flawed PET scans come out right, or with a warning that names the flaw and its cure."""

import re

import h5py
import nibabel
import numpy as np
import pydicom
import pytest

from sinoflow.pipeline.errors import InputError
from sinoflow.tasks.exporting import read_sections
from tests.flows.editing import loaded, with_given
from tests.flows.test_pet import image_of, reconstruct, simulate
from tests.pipeline.pet.scanners import RING, voxel_centres

SMALL = {"blocks": [12, 1], "crystals": [6, 8], "crystal_mm": [4, 4, 20], "radius_mm": 48}
BODY = {"shape": "cylinder", "size_mm": [44, 36, 24], "centre_mm": [3, -2, 1], "bq_per_ml": 1e4}
BODY_DECAYS = 1e4 * np.pi * 22 * 18 * 24  # Bq/mL times mm³
IMAGE = {"size": [24, 22, 10], "voxel_mm": [3, 3, 3]}


def ball(centre_mm, bq_per_ml=1e6):
    return {
        "shape": "ellipsoid",
        "size_mm": [6] * 3,
        "centre_mm": centre_mm,
        "bq_per_ml": bq_per_ml,
    }


def ball_over_truth(result, centre_mm):
    image = image_of(result)
    near = sum((at - c) ** 2 for at, c in zip(voxel_centres(image.grid), centre_mm, strict=True))
    return image.values[near < 100].sum() * image.grid.voxel_mm3 / (1e6 * np.pi * 36)


def over_truth(result):
    image = image_of(result)
    return image.values.sum() * image.grid.voxel_mm3 / BODY_DECAYS


def warnings_of(result):
    return " ".join(result.record["warnings"])


def section(result, title):
    return next(s for s in read_sections(result.artifacts["export"]) if s.title == title)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    """A water body with randoms, which loses half of its activity in each 4 s of 8."""
    return simulate(
        tmp_path_factory.mktemp("flaws"),
        {"arrays": [SMALL]},
        [BODY | {"mu_per_mm": 0.0096}],
        IMAGE,
        simulation={"duration_s": 8, "half_life_s": 4, "coincidence_window_ns": 30},
        normalisation={"shapes": [BODY | {"size_mm": [66, 66, 40]}], "duration_s": 4},
    )


def rewritten(scan, name, change, source="events.h5"):
    """Write the events as `change` returns them, and return the file's name."""
    with h5py.File(scan.parent / source) as file:
        events = change({field: file[field][:] for field in file})
    with h5py.File(scan.parent / name, "w") as file:
        file.update(events)
    return name


def paused(events):
    kept = abs(events["time_ms"] - 2500) > 1500
    return {name: values[kept] for name, values in events.items()}


def wrapped(events):
    return events | {"time_ms": events["time_ms"] % 2**11}


def untimed(events):
    return {name: values for name, values in events.items() if name != "time_ms"}


def test_the_sound_scan_has_its_activity_and_no_warning(scan):
    result = reconstruct(scan)
    assert over_truth(result) == pytest.approx(1, abs=0.02)
    assert result.record["warnings"] == []


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda e: e | {"time_ms": np.append(-5e4, e["time_ms"][1:])}, "stray time stamps"),
        (wrapped, "11 bits wraps"),
        (lambda e: e | {"delayed": 1 - e["delayed"]}, "prompts and delayeds are swapped"),
    ],
    ids=["stray", "wraps", "swapped"],
)
def test_a_flaw_of_the_file_is_named_and_leaves_the_activity_right(scan, change, words):
    result = reconstruct(scan, f"data.events={rewritten(scan, f'{words[:2]}.h5', change)}")
    assert over_truth(result) == pytest.approx(1, abs=0.02)
    (warning,) = result.record["warnings"]
    assert words in warning


@pytest.mark.long
def test_a_pause_reaches_the_decay_the_report_dicom_and_a_saved_stage(scan, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = f"data.events={rewritten(scan, 'paused.h5', paused)}", 'output.formats=["dicom"]'
    result = reconstruct(scan, *settings, until=None, out=tmp_path / "out")
    assert over_truth(result) == pytest.approx(1, abs=0.02)
    assert re.search(r"pause with no event, of 3(\.00\d)? s from 0\.99", warnings_of(result))
    assert "pause" in section(result, "What was corrected").table[-1][1]
    item = pydicom.dcmread(tmp_path / "out" / "image-dicom" / "slice-00001.dcm")
    assert item.ActualFrameDuration == pytest.approx(5000, abs=3)
    counted_s = np.append(np.linspace(0, 1, 1000), np.linspace(4, 8, 4000))
    assert item.DecayFactor == pytest.approx(1 / np.mean(0.5 ** (counted_s / 4)), rel=1e-3)
    choices = {"store": scan.parent / "store", "until": "reconstruct"}
    again = with_given(scan, "ingest", loaded(result, "ingest"), **choices)
    np.testing.assert_array_equal(image_of(again).values, image_of(result).values)
    assert again.record["warnings"] == result.record["warnings"]


@pytest.mark.long
def test_times_are_needed_only_for_what_the_spec_does_not_say(scan):
    events = f"data.events={rewritten(scan, 'untimed.h5', untimed)}"
    result = reconstruct(scan, events, "data.duration_s=8")
    assert (over_truth(result), warnings_of(result)) == (pytest.approx(1, abs=0.02), "")
    with pytest.raises(InputError, match=r"no times.*Set data\.duration_s"):
        reconstruct(scan, events)
    relative = reconstruct(scan, events, "recon.normalisation=false")
    assert "decay is taken over 1 s" in warnings_of(relative)
    known = f"normalisation.events={rewritten(scan, 'n.h5', untimed, 'norm.h5')}"
    with pytest.raises(InputError, match=r"n\.h5.*Set normalisation\.duration_s"):
        reconstruct(scan, known)


@pytest.mark.long
def test_the_clock_of_the_normalisation_scan_is_mended_too(scan):
    result = reconstruct(
        scan, f"normalisation.events={rewritten(scan, 'w.h5', wrapped, 'norm.h5')}"
    )
    assert over_truth(result) == pytest.approx(1, abs=0.02)
    assert "w.h5: its clock of 11 bits wraps" in warnings_of(result)


@pytest.mark.parametrize(
    "settings",
    [["recon.subsets=36"], ["recon.method=auto", "recon.subsets=12", "recon.iterations=30"]],
)
def test_few_counts_get_fewer_subsets_and_keep_their_total(scan, settings):
    result = reconstruct(scan, "data.time_window_s=[0, 0.03]", *settings)
    assert over_truth(result) == pytest.approx(1, abs=0.15)
    warning = result.record["warnings"][0]
    assert f"Fewer subsets were used: {result.record['settings']['subsets']}" in warning
    cure = re.findall(r"--set (\S+)", warning)
    cured = reconstruct(scan, "data.time_window_s=[0, 0.03]", *settings, *cure)
    assert cured.record["warnings"] == result.record["warnings"][1:]


@pytest.mark.long
def test_few_counts_among_many_randoms_are_not_all_taken_for_trues(scan):
    def with_randoms(events):
        """The first 30 ms, with 750 more randoms in each window, between any two crystals."""
        random, early = np.random.default_rng(0), events["time_ms"] < 30
        a, b = random.integers(576, size=(2, 1500))
        more = {"crystal_a": a, "crystal_b": b, "delayed": np.arange(1500) % 2}
        return {name: np.append(events[name][early], more[name]) for name in more}

    events = f"data.events={rewritten(scan, 'noisy.h5', with_randoms)}"
    result = reconstruct(scan, events, "data.duration_s=0.03", "recon.iterations=10")
    assert over_truth(result) == pytest.approx(1, abs=0.1)
    assert "took randoms and scatter for trues" in warnings_of(result)


@pytest.mark.parametrize("shift_mm", [[-8, 10, 0], [0, 0, -8]])
def test_a_shifted_map_gets_the_setting_that_puts_it_back(scan, shift_mm):
    (warning,) = reconstruct(scan, f"data.mu_shift_mm={shift_mm}").record["warnings"]
    assert "is shifted" in warning
    cure = re.search(r"--set data\.mu_shift_mm=\[(.*)\]", warning)[1]
    assert np.array(cure.split(","), float) == pytest.approx([0, 0, 0], abs=2)


def cut_map(scan, name, keep):
    """Write the map with only the voxels that `keep` marks, and return the setting for it."""
    file = nibabel.load(scan.parent / "mu.nii")
    places = nibabel.affines.apply_affine(file.affine, np.indices(file.shape).T).T
    nibabel.save(
        nibabel.Nifti1Image(file.get_fdata() * keep(*places), file.affine), scan.parent / name
    )
    return f"data.mu_map={name}"


@pytest.mark.parametrize(
    ("name", "keep", "words"),
    [
        ("z", lambda x, y, z: z > -2, "cut short: it ends at z = -2 mm toward −z,"),
        ("x", lambda x, y, z: x < 14, "cut short: it ends at x = 14 mm toward +x,"),
        ("r", lambda x, y, z: np.hypot(x, y) < 13, "cut short: it ends across, 1"),
        (
            "part",
            lambda x, y, z: np.hypot(np.hypot(x + 4, y + 2), z) < 14,
            "would wherever the map lay",
        ),
    ],
    ids=["along z", "at a side", "by the CT's field", "a part"],
)
def test_a_map_that_is_too_small_is_not_taken_for_a_shifted_one(scan, name, keep, words):
    (warning,) = reconstruct(scan, cut_map(scan, f"{name}.nii", keep)).record["warnings"]
    assert words in warning and "shift" not in warning


@pytest.mark.long
def test_the_report_marks_the_voxels_beyond_a_cut_map(scan):
    result = reconstruct(scan, cut_map(scan, "z.nii", lambda x, y, z: z > -2), until=None)
    text = section(result, "Image").text
    marked = int(re.search(r"red are ([\d,]+) voxels", text)[1].replace(",", ""))
    assert marked * 27 == pytest.approx(np.pi * 22 * 18 * 9, rel=0.35)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["recon.beta=1e30"], "does not explain the SS prompts.*Lower recon.strength"),
        (["recon.method=negml", "recon.start=zero", "recon.iterations=0"], "is blank"),
        (["data.time_window_s=[0, 0.002]"], "only noise: it rests on"),
        (
            ["image.size=[2, 2, 2]", "image.centre_mm=[-21, 24, 0]"],
            r"outside it, around \[3, -2, [01]\]",
        ),
    ],
    ids=["smeared", "zero", "no counts", "beside"],
)
def test_a_blank_or_absurd_image_is_named_and_the_map_is_not_blamed(scan, settings, words):
    found = warnings_of(reconstruct(scan, *settings))
    assert re.search(words, found) and "attenuation map" not in found


def test_randoms_alone_give_no_image_without_a_warning(scan):
    def only_randoms(events):
        late = {name: values[events["delayed"] == 1] for name, values in events.items()}
        return late | {"delayed": np.arange(len(late["delayed"])) % 2}

    result = reconstruct(scan, f"data.events={rewritten(scan, 'randoms.h5', only_randoms)}")
    assert "blank or only noise: the randoms" in warnings_of(result)


@pytest.mark.long
@pytest.mark.parametrize(
    ("array", "centre_mm", "tolerance"),
    [
        (RING | {"centre_mm": [0, 0, 44]}, [-9, 6, 24], 0.03),
        (RING | {"blocks": [18, 3], "radius_mm": 95}, [-9, 6, 22], 0.1),
    ],
    ids=["beyond its end", "in its shadow"],
)
def test_a_source_that_only_an_outer_array_sees_has_its_activity(
    tmp_path, array, centre_mm, tolerance
):
    """In the shadow, many tubes of response are half hidden, which one factor a line only nears."""
    image = {"size": [20, 20, 28], "voxel_mm": [3, 3, 2], "centre_mm": [0, 0, 12]}
    shapes = [ball([5, -8, 0]), ball(centre_mm)]
    result = reconstruct(
        simulate(tmp_path, {"arrays": [RING, array]}, shapes, image, simulation={"duration_s": 4})
    )
    assert ball_over_truth(result, [5, -8, 0]) == pytest.approx(1, abs=0.03)
    assert ball_over_truth(result, centre_mm) == pytest.approx(1, abs=tolerance)
    assert result.record["warnings"] == []


@pytest.mark.long
def test_flat_panels_name_the_field_and_the_angles_that_they_lose(tmp_path):
    panels = SMALL | {"blocks": [2, 1], "crystals": [30, 8], "radius_mm": 30, "first_angle_deg": 90}
    shapes, image = [ball([5, 3, 0]), ball([-36, -6, 3])], IMAGE | {"size": [36, 16, 10]}
    scan = simulate(tmp_path, {"arrays": [panels]}, shapes, image, simulation={"duration_s": 2})
    found = warnings_of(reconstruct(scan))
    assert "flat panels see out to" in found
    # From the middle, the crystals' centres are seen within 55° of the y axis.
    gap_deg, around_deg = map(int, re.search(r"over (\d+)° of 180°, around (\d+)°", found).groups())
    assert gap_deg == pytest.approx(70, abs=8) and min(around_deg, 180 - around_deg) < 5
    cured = reconstruct(scan, re.search(r"--set (data\.field_radius_mm=\d+)", found)[1])
    assert ball_over_truth(cured, [-36, -6, 3]) == pytest.approx(1, abs=0.05)
    assert "field" not in warnings_of(cured)


@pytest.mark.long
def test_a_small_source_outside_the_field_is_named(tmp_path):
    shapes = [BODY, ball([0, 42, 0], 1.5e5)]
    scan = simulate(tmp_path, {"arrays": [SMALL]}, shapes, IMAGE, simulation={"duration_s": 3})
    (warning,) = reconstruct(scan).record["warnings"]
    assert "outside the field" in warning
    assert warnings_of(reconstruct(scan, re.search(r"--set (\S+)", warning)[1])) == ""
