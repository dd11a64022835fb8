"""Tests of how attenuation maps are converted, checked and placed in the scanner."""

import nibabel
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.volumes import read_volume
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.pet.corrections.maps import BodyFile, hu_to_mu, insert_map, read_body
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.spec.pet import Acquisition
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from tests.pipeline.pet.scanners import scanner, voxel_centres

SCANNER = scanner()


def read(path, made=SCANNER, key="mu_map", **keys):
    return read_body(BodyFile.of(Acquisition(events="none", **{key: str(path)}, **keys)), made)


def write(path, inside=0.0096, outside=0.0, steps=np.eye(3)):  # noqa: B008
    """A 12 × 8 × 6 voxel lump centred on (9, -6, 3) mm."""
    values = np.full((30, 26, 22), outside, np.float32)
    values[4:16, 10:18, 12:18] = inside
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = steps, (9, -6, 3) - steps @ (9.5, 13.5, 14.5)
    nibabel.save(nibabel.Nifti1Image(values, affine), path)
    return path


def centre_mm(mu):
    return [np.average(axis, weights=mu.values) for axis in voxel_centres(mu.grid)]


def test_the_bilinear_rule_knows_air_water_and_bone_at_each_voltage():
    assert hu_to_mu(np.array([-3024, -1000, -500, 0, 1000]), 120) == pytest.approx(
        [0, 0, 0.0048, 0.0096, 0.01491]
    )
    bone = [hu_to_mu(np.array(1000), kvp) for kvp in (80, 90, 120, 140)]
    assert bone == sorted(bone)
    assert bone[0] == pytest.approx(0.01354)


@pytest.mark.parametrize(
    "steps",
    [
        np.diag([0.7, 1.3, 2.5]),
        np.array([[0, -1.5, 0], [0, 0, 1], [-1.2, 0, 0]]),
        Rotation.from_euler("xyz", [20, 5, 50], degrees=True).as_matrix(),
    ],
    ids=["another grid", "swapped and flipped", "oblique"],
)
def test_a_map_is_placed_by_its_affine_and_the_shift(tmp_path, steps):
    mu, warnings = read(write(tmp_path / "mu.nii", steps=steps), mu_shift_mm=(1, 2, -3))
    assert centre_mm(mu) == pytest.approx([10, -4, 0], abs=0.1)
    assert mu.values.sum() * mu.grid.voxel_mm3 == pytest.approx(
        0.0096 * 576 * abs(np.linalg.det(steps)), rel=0.01
    )
    assert not warnings


def test_a_rotation_is_about_the_maps_own_middle(tmp_path):
    mu, _ = read(write(tmp_path / "mu.nii"), mu_rotation_deg=(0, 0, 90))
    assert centre_mm(mu) == pytest.approx([14 - 1, -7 - 5, 3], abs=0.1)


@pytest.mark.parametrize(
    ("key", "inside", "outside", "message"),
    [
        ("mu_map", 0.096, 0, "wrong unit.*1/cm"),
        ("mu_map", 0, -1000, "wrong unit.*HU"),
        ("mu_map", 9.6, 0, "wrong unit.*Convert"),
        ("ct", 0.0096, 0, "wrong unit.*use mu_map"),
    ],
)
def test_a_wrong_unit_is_named(tmp_path, key, inside, outside, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path / "mu.nii", inside, outside), key=key)


def test_a_map_at_ct_energy_or_outside_the_scanner_is_reported(tmp_path):
    assert "CT energy" in read(write(tmp_path / "mu.nii", 0.019))[1][0]
    with pytest.raises(InputError, match=r"misses the activity.*mu_shift_mm = \[-14.0, 7.0, 1.0\]"):
        read(write(tmp_path / "mu.nii"), mu_shift_mm=(0, 0, 700))


def test_the_inserts_picture_holds_its_crystals_and_housing():
    grid = Grid((40, 40, 14), (2, 2, 2))
    image = insert_map(scanner(insert={"housing_mm": [1, 2]}).insert, grid)
    assert image.sum() * 8 == pytest.approx(12 * 14 * 10 * (5 * 0.087 + 3 * 0.0226), rel=1e-4)
    assert not image[:, 21:].any()


def test_the_measured_ct_series_has_plastic_rods_and_faces_up(shared_data):
    series = shared_data / "dicom-head-phantom" / "series"
    volume = read_volume(Acquisition(events=str(series)).events)
    middle_z_mm = (volume.affine @ [*np.array(volume.values.shape[::-1]) / 2, 1])[2]
    made = build_scanner(ScannerSpec(preset="biograph40"))
    mu, warnings = read(series, made, "ct", mu_shift_mm=(0, 0, -middle_z_mm))
    even = ndimage.maximum_filter(mu.values, 3) - ndimage.minimum_filter(mu.values, 3) < 0.0004
    rods = mu.values[even & (mu.values > 0.008) & (mu.values < 0.0115)]
    assert not warnings
    assert len(rods) > 500
    assert 0.0100 < np.percentile(rods, 10) < np.percentile(rods, 90) < 0.0105
    _, y, z = voxel_centres(mu.grid)
    low = z < -30  # here the only thick bone is that of the cheeks
    cheeks, plastic = low & (mu.values > 0.012), low & even & (abs(mu.values - 0.0103) < 0.0003)
    assert np.median(y[cheeks]) > np.median(y[plastic]) + 30
