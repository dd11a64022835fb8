import itertools

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.nifti import write_nifti
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.volumes import read_volume
from sinoflow.pipeline.formats.writers import write_image
from sinoflow.pipeline.grid import Grid

GRID = Grid((6, 4, 5), (0.7, 1.3, 2.5), (10, -20, 33))


def ramp(affine, shape):
    """A value that tells the position, so that any misplaced voxel shows."""
    x, y, z = np.tensordot(affine[:3, :3], np.indices(shape)[::-1], 1) + affine[:3, 3:, None, None]
    return (x + 3 * y + 7 * z).astype(np.float32)


IMAGE = ramp(GRID.affine, GRID.shape)


def check(volume, atol=1e-3):
    assert volume.values.dtype == np.float32
    assert volume.values.size == IMAGE.size
    assert_allclose(volume.values, ramp(volume.affine, volume.values.shape), atol=atol)


def test_nifti_opens_in_nibabel_in_place(tmp_path):
    write_nifti(tmp_path / "a.nii", IMAGE, GRID, "1/mm")
    image = nibabel.load(tmp_path / "a.nii")
    assert_array_equal(image.get_fdata(), IMAGE.T)
    assert_allclose([image.get_sform(), image.get_qform()], [GRID.affine] * 2, rtol=1e-6)
    assert (image.header.get_xyzt_units()[0], image.header["descrip"]) == ("mm", b"1/mm")


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
def test_nifti_in_any_orientation_byte_order_and_unit(tmp_path, at, axes):
    turned = nibabel.Nifti1Image(IMAGE.T, GRID.affine).as_reoriented(np.c_[axes, (-1, 1, -1)])
    header = nibabel.Nifti1Header(endianness=">")
    header.set_data_dtype("i2")
    header.set_xyzt_units("meter")
    affine_m = np.diag([1e-3, 1e-3, 1e-3, 1]) @ turned.affine
    nibabel.Nifti1Image(turned.get_fdata()[..., None], affine_m, header).to_filename(
        tmp_path / "a.nii.gz"
    )
    check(read_volume(at("a.nii.gz")), atol=0.01)


def test_a_cut_or_unplaced_nifti_is_refused(tmp_path, at):
    path = tmp_path / "a.nii"
    write_nifti(path, IMAGE, GRID, "HU")
    path.write_bytes(path.read_bytes()[:400])
    with pytest.raises(InputError, match="too short"):
        read_volume(at("a.nii"))
    nibabel.Nifti1Image(IMAGE, None).to_filename(path)
    with pytest.raises(InputError, match="position"):
        read_volume(at("a.nii"))


@pytest.mark.parametrize(
    ("modality", "unit", "scale"), [("ct", "HU", 1), ("ct", "1/mm", 1), ("pet", "Bq/mL", 1e5)]
)
def test_dicom_opens_in_pydicom_in_place(tmp_path, modality, unit, scale):
    image = (IMAGE / 1000 + 1) * 0.019 if unit == "1/mm" else IMAGE * scale
    files = sorted(write_image("dicom", tmp_path, image, GRID, unit, modality, 0.019).iterdir())
    assert len(files) == 5
    for item in map(pydicom.dcmread, files):
        assert item.Modality == {"ct": "CT", "pet": "PT"}[modality]
        assert item.ImageOrientationPatient == [1, 0, 0, 0, 1, 0]
        left, back, head = item.ImagePositionPatient
        row, column = np.indices((item.Rows, item.Columns))
        x, y = -left - column * item.PixelSpacing[1], -back - row * item.PixelSpacing[0]
        values = pydicom.pixels.apply_rescale(item.pixel_array, item) / scale
        assert_allclose(values, x + 3 * y + 7 * head, atol=0.005)


def test_a_shorter_series_replaces_a_longer_one(tmp_path):
    write_image("dicom", tmp_path, IMAGE, GRID, "HU", "ct")
    folder = write_image("dicom", tmp_path, IMAGE[:2], GRID.part(2, 0, 2), "HU", "ct")
    assert len(list(folder.iterdir())) == 2


@pytest.fixture
def series(tmp_path):
    return sorted(write_image("dicom", tmp_path, IMAGE, GRID, "HU", "ct").iterdir())


def test_a_tilted_series_with_shuffled_names_is_placed_by_position(tmp_path, at, series):
    down = np.array([0, np.cos(0.3), np.sin(0.3)])
    for file, name in zip(series, "caebd", strict=True):
        item = pydicom.dcmread(file)
        item.ImageOrientationPatient = [1, 0, 0, *np.round(down, 8)]
        row, column = np.indices((4, 6))[..., None]
        lps = np.array(item.ImagePositionPatient) + column * [0.7, 0, 0] + row * 1.3 * down
        item.RescaleSlope, item.RescaleIntercept, item.KVP = 0.01, 100, 80
        item.PixelData = np.rint((lps @ [-1, -3, 7] - 100) * 100).astype("<i2").tobytes()
        item.InstanceNumber = ord(name)
        item.save_as(file.with_name(name))
        file.unlink()
    volume = read_volume(at("."))
    check(volume, atol=0.006)
    assert (volume.kvp, volume.is_dicom) == (80, True)


def test_a_missing_slice_is_noticed(at, series):
    series[2].unlink()
    with pytest.raises(InputError, match=r"00002\.dcm and slice-00004\.dcm lie 5 mm apart"):
        read_volume(at("image-dicom"))


def test_two_series_in_a_folder_are_refused(at, series):
    item = pydicom.dcmread(series[0])
    item.SeriesInstanceUID = "1.2.3"
    item.save_as(series[0])
    with pytest.raises(InputError, match="2 series"):
        read_volume(at("image-dicom"))


def test_tiff_opens_in_tifffile_in_place(tmp_path):
    with tifffile.TiffFile(write_image("tiff", tmp_path, IMAGE, GRID, "1/mm", "ct")) as tiff:
        notes, per_mm = tiff.imagej_metadata, tiff.pages.first.resolution
        affine = np.diag([1 / per_mm[0], 1 / per_mm[1], notes["spacing"], 1])
        affine[:3, 3] = -affine[:3, :3] @ [notes[f"{axis}origin"] for axis in "xyz"]
        assert_allclose(affine, GRID.affine, rtol=1e-7)
        assert_array_equal(tiff.asarray(), IMAGE)
        assert notes["unit"] == "mm"


def test_every_level_of_ome_zarr_opens_in_place(tmp_path):
    ngff_zarr = pytest.importorskip("ngff_zarr")
    grid = Grid((531, 7, 3), GRID.voxel_mm, GRID.centre_mm)
    image = ramp(grid.affine, grid.shape)
    path = write_image("ome-zarr", tmp_path, image, grid, "1/mm", "ct")
    levels = ngff_zarr.from_ngff_zarr(str(path), validate=True).images
    assert_array_equal(levels[0].data, image)
    assert [level.data.shape for level in levels[1:]] == [(1, 3, 265), (1, 1, 132)]
    for level in levels:
        affine = np.diag([*(level.scale[axis] for axis in "xyz"), 1])
        affine[:3, 3] = [level.translation[axis] for axis in "xyz"]
        assert_allclose(level.data, ramp(affine, level.data.shape), atol=1e-3)
        assert level.axes_units["x"] == "millimeter"


def test_the_measured_series_is_in_hu(shared_data):
    volume = read_volume(Source("dicom-head-phantom", shared_data))
    assert (volume.values.shape, volume.kvp) == ((20, 512, 512), 120)
    assert np.median(volume.values) == pytest.approx(-1000, abs=15)
    assert nibabel.aff2axcodes(volume.affine) == ("L", "P", "S")
