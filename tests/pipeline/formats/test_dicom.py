"""DICOM in and out, in each position, against other libraries' files and readers."""

from dataclasses import replace

import gdcm
import highdicom
import ngff_zarr
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from pydicom.sr.codedict import codes

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats import writers
from sinoflow.pipeline.formats.dicom.codes import GANTRY, POSTURE
from sinoflow.pipeline.formats.nifti import read_our_nifti, write_nifti
from sinoflow.pipeline.formats.volumes import read_volume
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.position import to_patient

from .writing import save_ct_series

GRID = Grid((7, 6, 5), (2, 3, 4), (10, -20, 30))
SPOT = 1, 4, 3  # its indices along x, y, z
SPOT_MM = 6, -15.5, 34
# The spot in RAS. DICOM PS3.3 figure C.7.3.1.1.2-1: on the left side, the right one is up.
IN_PATIENT_MM = {
    "HFS": (6, -15.5, 34),
    "FFS": (-6, -15.5, -34),
    "HFP": (-6, 15.5, 34),
    "FFP": (6, 15.5, -34),
    "HFDL": (-15.5, -6, 34),
    "FFDR": (15.5, -6, -34),
    "LFS": (-34, -15.5, 6),
}
HU = np.random.default_rng(0).integers(-1024, 3000, (5, 12, 10)).astype(np.int16)
AFFINE = np.array([[-2, 0, 0, 9], [0, -3, 0, 12], [0, 0, 4, -8], [0, 0, 0, 1]])


def brightest(values_zyx):
    return np.array(np.unravel_index(np.argmax(values_zyx), np.shape(values_zyx))[::-1])


@pytest.mark.parametrize("modality", ["ct", "pet"])
@pytest.mark.parametrize("position", IN_PATIENT_MM)
def test_every_format_has_the_patients_left_and_head(tmp_path, at, position, modality):
    image, true_mm = np.zeros(GRID.shape, np.float32), IN_PATIENT_MM[position]
    image[SPOT[::-1]] = 1
    write_nifti(tmp_path / "a.nii", image, GRID, "HU", position=position)
    tiff, ome, dicom = (
        writers.write_image(name, tmp_path, image, GRID, "HU", modality, position=position)
        for name in ("tiff", "ome-zarr", "dicom")
    )
    nifti = nibabel.load(tmp_path / "a.nii")
    assert_array_equal(nifti.get_fdata().T, image)
    for affine in nifti.get_sform(), nifti.get_qform():
        assert_allclose(affine[:3] @ [*SPOT, 1], true_mm, atol=1e-4)
    assert read_our_nifti(tmp_path / "a.nii")[1] == GRID

    with tifffile.TiffFile(tiff) as file:
        about, spot = file.imagej_metadata, brightest(file.asarray())
        voxel_mm = *(1 / per_mm for per_mm in file.pages[0].get_resolution()), about["spacing"]
    assert_allclose((spot - [about[f"{x}origin"] for x in "xyz"]) * voxel_mm, true_mm, atol=1e-4)

    level = ngff_zarr.from_ngff_zarr(str(ome)).images[0]
    spot = dict(zip("xyz", brightest(level.data.compute()), strict=True))
    assert_allclose([level.translation[x] + level.scale[x] * spot[x] for x in "xyz"], true_mm)

    volume = highdicom.get_volume_from_series(list(map(pydicom.dcmread, dicom.iterdir())))
    lps_mm = volume.map_indices_to_reference(brightest(volume.array)[None, ::-1])[0]
    assert_allclose(lps_mm * (-1, -1, 1), true_mm, atol=1e-4)
    for source in at(dicom), at("a.nii"):
        again = read_volume(source)
        if position != "LFS" or modality == "ct":  # PET's codes have no left first
            placed = replace(again, affine=to_patient(again.position or "HFS").T @ again.affine)
            assert_allclose(placed.affine[:3] @ [*brightest(placed.values), 1], SPOT_MM, atol=1e-4)


def test_the_codes_of_positions_are_those_of_pydicoms_dictionary():
    names = (
        "Headfirst",
        "FeetFirst",
        "Supine",
        "Prone",
        "RightLateralDecubitus",
        "LeftLateralDecubitus",
    )
    ours = [concept[0] for concept in (GANTRY | POSTURE).values()]
    assert ours == [getattr(codes.SCT, name).value for name in names]


@pytest.mark.parametrize("is_signed", [True, False])
@pytest.mark.parametrize(
    "syntax",
    ["JPEGLosslessProcess14_1", "JPEGLSLossless", "JPEG2000Lossless", "RLELossless",
     "DeflatedExplicitVRLittleEndian"],
)  # fmt: skip
def test_a_series_that_gdcm_compressed(tmp_path, at, syntax, is_signed):
    wanted = gdcm.TransferSyntax(getattr(gdcm.TransferSyntax, syntax))
    for path in save_ct_series(tmp_path, HU, AFFINE, "FFP", is_signed):
        reader, change, writer = (
            gdcm.ImageReader(),
            gdcm.ImageChangeTransferSyntax(),
            gdcm.ImageWriter(),
        )
        reader.SetFileName(str(path))
        assert reader.Read()
        change.SetTransferSyntax(wanted)
        change.SetInput(reader.GetImage())
        assert change.Change()
        writer.SetFile(reader.GetFile())
        writer.SetImage(change.GetOutput())
        writer.SetFileName(str(path))
        assert writer.Write()
        assert pydicom.dcmread(path).file_meta.TransferSyntaxUID == wanted.GetString()
    volume = read_volume(at("."))
    assert_array_equal(volume.values, HU)
    assert_allclose(volume.affine, AFFINE)
    assert (volume.position, volume.kvp) == ("FFP", 120)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("syntax", [pydicom.uid.ExplicitVRLittleEndian, pydicom.uid.JPEGLSLossless])
def test_a_series_that_highdicom_made_one_enhanced_image(tmp_path, at, syntax):
    slices = [pydicom.dcmread(path) for path in save_ct_series(tmp_path, HU, AFFINE, "HFP", False)]
    whole = highdicom.legacy.LegacyConvertedEnhancedCTImage(
        slices[::-1], "1.2.5", 2, "1.2.6", 1, transfer_syntax_uid=syntax
    )
    whole.save_as(tmp_path / "whole")
    volume = read_volume(at("whole"))
    assert_array_equal(volume.values, HU)
    assert_allclose(volume.affine, AFFINE)
    assert (volume.position, volume.kvp) == ("HFP", 120)
    del whole.PerFrameFunctionalGroupsSequence
    whole.save_as(tmp_path / "whole")
    with pytest.raises(InputError, match="5 frames, and says where 0"):
        read_volume(at("whole"))


def test_a_large_tiff_lists_every_slice(tmp_path, monkeypatch):
    monkeypatch.setattr(writers, "CLASSIC_TIFF_BYTES", 100)
    image = np.random.default_rng(0).random(GRID.shape, np.float32)
    path = writers.write_image("tiff", tmp_path, image, GRID, "1/mm", "ct")
    with Image.open(path) as pages:
        assert pages.n_frames == 5
        pages.seek(4)
        assert_array_equal(pages, image[4])
    with tifffile.TiffFile(path) as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        assert file.is_bigtiff
    assert [pixels[f"PhysicalSize{x}"] for x in "XYZ"] == [2, 3, 4]
    assert [pixels["Plane"][3][f"Position{x}"] for x in "XYZ"] == [4, -27.5, 34]


def test_a_dose_beside_a_series_is_passed_over(tmp_path, at):
    dose = pydicom.dcmread(save_ct_series(tmp_path, HU, AFFINE, "HFS")[0])
    dose.Modality, dose.NumberOfFrames, dose.SeriesInstanceUID = "RTDOSE", 2, "1.2.9"
    dose.save_as(tmp_path / "0-dose.dcm")
    assert_array_equal(read_volume(at(".")).values, HU)
