"""The voxels stay in the scanner's frame, however the patient lay and whatever a file limits."""

import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sinoflow import flows
from sinoflow.flows import pet
from sinoflow.pipeline.formats.layouts import describe
from sinoflow.pipeline.formats.nifti import write_nifti
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.spec.pet import PetScan
from sinoflow.tasks.exporting import read_sections
from tests.pipeline.formats.test_events import SIEMENS
from tests.pipeline.formats.writing import save_ct_series

TURNS = {"HFS": (1, 1, 1), "FFS": (-1, 1, -1), "HFP": (-1, -1, 1), "FFP": (1, -1, -1)}


@pytest.fixture(scope="module")
def run(pet_scan, tmp_path_factory):
    """Run the lopsided lump with a protocol in place of its map. Give the run and its voxels."""
    folder = tmp_path_factory.mktemp("positions")

    def with_protocol(text, *settings, until="reconstruct"):
        (protocol := folder / "protocol.toml").write_text(text)
        choices = {"store": folder / "store", "protocol": protocol, "until": until}
        result = flows.run(pet_scan, out=folder / until, settings=settings, **choices)
        return result, result.artifacts["reconstruct"].read("image")

    return with_protocol


@pytest.fixture(scope="module")
def body(pet_scan):
    image = nibabel.load(pet_scan.parent / "mu.nii")
    return np.rint(image.get_fdata().T / 0.0096 * 1000 - 1000), image.affine


def ct_of(body, position, folder):
    """As a CT scanner writes it: axial slices from the feet up, each seen from the feet."""
    image = nibabel.Nifti1Image(body[0].T, np.diag([*TURNS[position], 1]) @ body[1])
    lps = image.as_reoriented(
        nibabel.orientations.ornt_transform(
            nibabel.io_orientation(image.affine), nibabel.orientations.axcodes2ornt("LPS")
        )
    )
    save_ct_series(folder / position, lps.get_fdata().T, lps.affine, position)
    return f"data.ct = '{folder / position}'"


@pytest.mark.long
def test_a_ct_in_any_position_gives_the_same_voxels(run, body, tmp_path):
    _, usual = run(ct_of(body, "HFS", tmp_path))
    for position in "HFP", "FFP", "FFS":
        result, values = run(protocol := ct_of(body, position, tmp_path))
        assert_allclose(values, usual, atol=1e-4 * usual.max())
        assert result.record["spec"]["patient"]["position"] == position
        assert "patient.position" not in str(result.record["warnings"])
    result, _ = run(protocol, until="export")
    grid = Grid(**result.artifacts["export"].attrs["grid"])
    assert_allclose(nibabel.load(result.image).affine, np.diag([-1, 1, -1, 1]) @ grid.affine)
    assert "x points to the left" in read_sections(result.artifacts["export"])[1].text

    result, values = run(protocol, "patient.position=hfs")
    assert abs(values - usual).max() > 0.05 * usual.max()
    assert "the files state FFS" in str(result.record["warnings"])


@pytest.mark.long
def test_a_nifti_map_is_in_the_scanners_frame_unless_it_or_the_spec_says_not(run, body, tmp_path):
    _, usual = run("")
    result, values = run("patient.position = 'FFS'")
    assert_array_equal(values, usual)
    assert "data.mu_frame" in str(result.record["warnings"])

    mu, size = (body[0] + 1000) * 0.0096e-3, np.array(body[0].shape[::-1])
    grid = Grid(size, np.diag(body[1])[:3], body[1][:3] @ [*(size - 1) / 2, 1])
    write_nifti(tmp_path / "ours.nii", mu, grid, "1/mm", position="FFS")
    theirs = nibabel.Nifti1Image(mu.T, np.diag([-1, 1, -1, 1]) @ body[1])
    theirs.to_filename(tmp_path / "theirs.nii")
    for name, more in ("ours", []), ("theirs", ["patient.position=FFS", "data.mu_frame=patient"]):
        result, values = run(f"data.mu_map = '{tmp_path / name}.nii'", *more)
        assert_allclose(values, usual, atol=1e-2 * usual.max())
        assert result.record["spec"]["patient"]["position"] == "FFS"
        assert "mu_frame" not in str(result.record["warnings"])


def test_a_siemens_headers_ring_difference_bounds_the_model(tmp_path):
    """Lines that the file cannot address must not count as lines that saw nothing."""
    (tmp_path / "a.l.hdr").write_text(SIEMENS + "isotope gamma halflife (sec):=100\n")
    (tmp_path / "a.l").touch()
    arrays = describe(tmp_path).tables["scanner"]["arrays"]
    for asked, used in (None, 1), (2, 1), (0, 0), ({"ss": 2}, {"SS": 1}):
        data = {"events": tmp_path / "a.l", "max_ring_difference": asked}
        spec = PetScan(data=data, scanner={"arrays": arrays})
        assert pet.resolved(spec).data.max_ring_difference == used
        assert ("the data end at 1" in str(pet.warnings(spec))) == (asked not in (None, 0))
        assert "--set 'data.half_life_s=100.0'" in " ".join(pet.warnings(spec))


def test_a_ct_scans_position_reruns_only_the_export_and_stays_with_its_saved_image(scan):
    usual = flows.run(scan, out="usual")
    prone = flows.run(scan, out="prone", settings=["patient.position=FFP", "output.hu=true"])
    assert [stage["name"] for stage in prone.record["stages"] if not stage["cached"]] == ["export"]
    flows.save("export", "image.zarr", result=prone)
    given = flows.run(scan, out="given", settings=[f"given.export={scan.parents[1]}/image.zarr"])
    expected = np.diag([1, -1, -1, 1]) @ nibabel.load(usual.image).affine
    for path in prone.image, prone.image.with_name("image-hu.nii"), given.image:
        assert_allclose(nibabel.load(path).affine, expected)
    assert flows.compare(usual, prone).arrays["export: image"].largest == 0
