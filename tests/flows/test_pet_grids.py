"""PET on grids smaller than the activity, and what the outputs say of themselves."""

import numpy as np
import pydicom
import pytest

from sinoflow import flows
from sinoflow.flows import planning
from sinoflow.pipeline import InputError
from tests.flows.test_pet import image_of, reconstruct, simulate
from tests.pipeline.pet.scanners import INSERT, RING

pytestmark = pytest.mark.long

BQ_PER_ML = 3e4
BODY = {
    "shape": "cylinder",
    "size_mm": [50, 46, 60],
    "centre_mm": [1, 2, 0],
    "bq_per_ml": BQ_PER_ML,
}
SMALL = "image.size=[12, 10, 3]", "image.voxel_mm=[1, 1, 3]", "image.centre_mm=[6, -5, 1]"


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    """A cylinder longer than the scanner, which loses half of its activity during the scan."""
    exposure = {"duration_s": 30, "half_life_s": 30}
    folder = tmp_path_factory.mktemp("long")
    return simulate(folder, {"arrays": [RING, INSERT]}, [BODY], simulation=exposure)


def working_grids(result):
    layout = result.artifacts["reconstruct"].attrs["layout"]
    return layout["grid"]["size"], layout["outer"] and layout["outer"]["voxel_mm"]


@pytest.mark.parametrize("method", ["auto", "osem", "negml"])
def test_a_few_slices_of_a_long_cylinder_have_its_activity(scan, method):
    result = reconstruct(scan, "image.size=[30, 28, 4]", f"recon.method={method}")
    slices = image_of(result).values[:, 8:22, 8:22].mean(axis=(1, 2))
    assert slices == pytest.approx([BQ_PER_ML] * 4, rel=0.04)
    assert working_grids(result)[1] is None


@pytest.mark.parametrize(
    "settings",
    [
        ["recon.method=auto"],
        ["recon.method=patch-mlem", "recon.patches=4"],
        ["recon.resolution_fwhm_mm=1", 'recon.first=[{types = ["SS"], iterations = 1}]'],
        ["recon.extend=fine"],
    ],
    ids=["auto", "patches", "blur and lead", "fine"],
)
def test_a_region_inside_the_activity_has_no_bright_rim(scan, settings):
    result = reconstruct(scan, *SMALL, *settings)
    image = image_of(result).values / BQ_PER_ML
    assert image.shape == (3, 10, 12)
    assert image.mean() == pytest.approx(1, abs=0.03)
    sides = [side.mean() for side in (image[:, 0], image[:, -1], image[..., 0], image[..., -1])]
    assert sides == pytest.approx([1] * 4, abs=0.1)
    assert working_grids(result)[1] == (None if "recon.extend=fine" in settings else [4, 4, 3])
    assert result.record["warnings"] == []


def test_without_the_extension_the_rim_is_bright_and_a_warning_says_so(scan):
    result = reconstruct(scan, *SMALL, "recon.extend=none")
    assert image_of(result).values.mean() > 3 * BQ_PER_ML
    assert "recon.extend" in result.record["warnings"][0]


def test_activity_beyond_the_field_is_warned_about(scan):
    warnings = reconstruct(scan, "data.field_radius_mm=18").record["warnings"]
    assert any("reaches the edge of the field" in text for text in warnings)


@pytest.mark.parametrize("lead", ["[]", '[{types = ["IS"], iterations = 1}]'])
def test_ss_alone_is_the_image_that_ss_gives(scan, lead, tmp_path):
    settings = "recon.method=auto", "recon.iterations=2", f"recon.first={lead}"
    joint = reconstruct(scan, *settings, "recon.compare=true")
    alone = reconstruct(scan, *settings, 'recon.types=["SS"]', redo="reconstruct")
    assert "resumed_after" not in alone.record["settings"]
    np.testing.assert_allclose(image_of(joint, "ss_alone").values, image_of(alone).values, atol=1)


def test_dicom_names_the_decay_correction_only_if_there_was_one(scan, tmp_path):
    def first_slice(path, *settings):
        reconstruct(path, 'output.formats=["dicom"]', *settings, until=None, out=tmp_path)
        return pydicom.dcmread(tmp_path / "image-dicom" / "slice-00001.dcm")

    item = first_slice(scan, "data.time_window_s=[10, 25]")
    assert item.DecayCorrection == "START" and "DECY" in item.CorrectedImage
    assert item.RadiopharmaceuticalInformationSequence[0].RadionuclideHalfLife == 30
    assert item.ActualFrameDuration == pytest.approx(15_000, abs=2)
    mean = np.mean(0.5 ** (np.linspace(10, 25, 10_001) / 30))
    assert item.DecayFactor == pytest.approx(1 / mean, rel=1e-4)
    assert 0.5 ** (item.FrameReferenceTime / 30_000) == pytest.approx(mean, rel=1e-4)

    steady = scan.with_name("steady.toml")
    steady.write_text(scan.read_text().replace("half_life_s", "# half_life_s"))
    item = first_slice(steady)
    assert item.DecayCorrection == "NONE" and "DecayFactor" not in item
    assert "DECY" not in (item.CorrectedImage or ())


def test_the_plan_counts_the_cores_once_and_the_grown_grid(scan, tmp_path, monkeypatch):
    def plan(*settings, **choices):
        return flows.plan(scan, store=tmp_path, settings=settings, **choices)

    one_core = plan(workers=1).seconds
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16), raising=False)
    assert planning.machine_cores() == 16
    assert plan(workers=1).seconds == one_core == pytest.approx(16 * plan().seconds)
    assert plan("image.size=[30, 28, 2]").memory_bytes == plan().memory_bytes


def test_voxels_in_metres_are_refused_at_once(scan, tmp_path):
    with pytest.raises(InputError, match=r"image\.voxel_mm.*in mm"):
        flows.plan(scan, store=tmp_path, settings=["image.voxel_mm=[0.002, 0.002, 0.003]"])


def test_osem_on_too_few_counts_for_its_subsets_does_not_empty_the_image(scan):
    """Each subset sets the voxels that none of its counts cross to zero, and soon none is left."""
    few = "data.time_window_s=[0, 0.01]", 'recon.types=["SS"]'
    result = reconstruct(scan, "recon.method=osem", "recon.subsets=48", *few)
    assert any("too few counts for 48 subsets" in text for text in result.record["warnings"])
    assert image_of(result).values[2:-2, 8:22, 8:22].mean() == pytest.approx(BQ_PER_ML, rel=0.25)
