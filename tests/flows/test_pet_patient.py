"""The patient: SUV, DICOM that lies over the CT, the blurs of a nuclide, and the CT as a guide."""

import re
from datetime import datetime

import nibabel
import numpy as np
import pydicom
import pytest
from scipy import ndimage

from sinoflow import flows
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.writers import write_image
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.quality.phantom import voxelise
from sinoflow.pipeline.spec.shapes import Shape
from tests.flows.test_pet import image_of, reconstruct, simulate
from tests.flows.test_pet_quantitative import RING
from tests.pipeline.pet import scanners
from tests.pipeline.pet.scanners import voxel_centres

BODY = {"shape": "cylinder", "size_mm": [80, 60, 60], "centre_mm": [6, -4, 2], "mu_per_mm": 0.0096}
BQ_PER_ML, WEIGHT_KG = 6000, np.pi * 40 * 30 * 60 / 1e6
# Gallium-68 has lost 45 minutes by the time of the scan, and the day has changed.
DOSE_MBQ = BQ_PER_ML * WEIGHT_KG / 1000 * 2 ** (45 / 67.71)
PATIENT = (
    f"patient.weight_kg={WEIGHT_KG}",
    f"patient.injected_mbq={DOSE_MBQ}",
    "patient.injected_at=2026-03-02T23:30:00",
)
SCANNED = "patient.scanned_at=2026-03-03T00:15:00"
CT_CENTRE_MM = np.array([10, -20, -700])


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    """With a CT series of its own study, whose table's frame is far from the scanner's."""
    folder = tmp_path_factory.mktemp("patient")
    scan = simulate(
        folder,
        {"arrays": [RING]},
        [BODY | {"bq_per_ml": BQ_PER_ML}],
        {"size": [26, 24, 18], "voxel_mm": [4, 4, 4]},
        simulation={"duration_s": 2, "nuclide": "68Ga", "acolinearity": True},
        normalisation={
            "shapes": [BODY | {"size_mm": [110, 110, 90], "bq_per_ml": 3000}],
            "duration_s": 2,
        },
    )
    grid = Grid((50, 44, 40), (2, 2, 2))
    hu = voxelise([Shape(**BODY)], grid, "mu_per_mm") / 0.0096 * 1000 - 1000
    write_image("dicom", folder, hu, Grid(grid.size, grid.voxel_mm, CT_CENTRE_MM), "HU", "ct")
    for path in (folder / "image-dicom").iterdir():
        item = pydicom.dcmread(path)
        item.SpecificCharacterSet, item.PatientName, item.PatientID = (
            "ISO_IR 100",
            "Phantom^Körper",
            "P-7",
        )
        item.KVP, item.PatientWeight = 120, f"{WEIGHT_KG:.6f}"
        item.AcquisitionDate, item.AcquisitionTime = "20260303", "001400"
        item.save_as(path)
    placed = f'ct = "image-dicom"\nmu_shift_mm = {(-CT_CENTRE_MM).tolist()}'
    scan.write_text(scan.read_text().replace('mu_map = "mu.nii"', placed))
    return scan


def series_in(folder):
    """The slices, their values, and each voxel's place in the patient's LPS mm."""
    slices = [pydicom.dcmread(path) for path in sorted(folder.iterdir())]
    values = np.array([s.pixel_array * s.RescaleSlope + s.RescaleIntercept for s in slices], float)
    across, down = np.reshape(slices[0].ImageOrientationPatient, (2, 3)).astype(float)
    rows, columns = np.indices(values.shape[1:])[..., None] * np.reshape(
        slices[0].PixelSpacing, (2, 1, 1, 1)
    )
    corners = np.array([s.ImagePositionPatient for s in slices], float)[:, None, None]
    return slices, values, corners + rows * down + columns * across


def qiba_suv_factor(item):
    """QIBA's vendor-neutral pseudo-code, on its path for images that are corrected to the start."""
    assert {"ATTN", "DECY"} <= set(item.CorrectedImage)
    assert (item.DecayCorrection, item.Units) == ("START", "BQML")
    tracer = item.RadiopharmaceuticalInformationSequence[0]
    series, acquired = (
        datetime.strptime(date + time[:6], "%Y%m%d%H%M%S")
        for date, time in (
            (item.SeriesDate, item.SeriesTime),
            (item.AcquisitionDate, item.AcquisitionTime),
        )
    )
    assert series <= acquired
    injected = datetime.strptime(tracer.RadiopharmaceuticalStartDateTime, "%Y%m%d%H%M%S")
    assert tracer.RadiopharmaceuticalStartTime == f"{injected:%H%M%S}"
    left = 2 ** (-(series - injected).total_seconds() / tracer.RadionuclideHalfLife)
    return item.PatientWeight * 1000 / (tracer.RadionuclideTotalDose * left)


@pytest.mark.long
def test_a_uniform_body_has_an_suv_of_one_and_lies_over_its_ct(scan, tmp_path):
    result = reconstruct(
        scan, *PATIENT, SCANNED, "output.formats=['dicom']", until=None, out=tmp_path
    )
    assert result.record["warnings"] == []
    slices, values, places = series_in(tmp_path / "image-dicom")
    ct_slices, hu, ct_places = series_in(scan.parent / "image-dicom")
    centre = np.average(ct_places.reshape(-1, 3), 0, hu.ravel() + 1000)
    assert np.average(places.reshape(-1, 3), 0, values.ravel()) == pytest.approx(centre, abs=0.6)
    inside = (abs(places - centre) < [24, 16, 20]).all(axis=-1)
    suv = values[inside].mean() * qiba_suv_factor(slices[0])
    assert suv == pytest.approx(1, abs=0.03)
    ours = nibabel.load(tmp_path / "image-suv.nii").get_fdata().T[:, ::-1, ::-1]
    assert ours[inside].mean() == pytest.approx(suv, rel=1e-4)
    for tag in "PatientName", "PatientID", "StudyInstanceUID", "FrameOfReferenceUID", "StudyDate":
        assert slices[0].get(tag) == ct_slices[0].get(tag)
    assert slices[0].SeriesInstanceUID != ct_slices[0].SeriesInstanceUID
    assert (
        slices[0].RadiopharmaceuticalInformationSequence[0].RadionuclideCodeSequence[0].CodeValue
        == "35337001"
    )


@pytest.mark.long
def test_a_map_that_was_turned_turns_the_series_back(scan, tmp_path):
    settings = (
        "data.mu_rotation_deg=[0, 0, 90]",
        "output.formats=['dicom']",
        "recon.attenuation=false",
    )
    reconstruct(scan, *settings, until=None, out=tmp_path)
    _, values, places = series_in(tmp_path / "image-dicom")
    x, y, z = np.add(CT_CENTRE_MM, [-4, -6, 2])  # the place in the CT that the turn takes there
    assert np.average(places.reshape(-1, 3), 0, values.ravel()) == pytest.approx(
        [-x, -y, z], abs=0.6
    )


@pytest.mark.long
@pytest.mark.parametrize(("unit", "words"), [(37, "image holds.*mCi"), (1e-3, "mean SUV.*kBq")])
def test_a_dose_in_the_wrong_unit_is_named(scan, unit, words):
    dose = f"patient.injected_mbq={DOSE_MBQ / unit}"
    (warning,) = reconstruct(scan, *PATIENT, SCANNED, dose, until=None).record["warnings"]
    assert warning.startswith("patient.injected_mbq") and re.search(words, warning)


def test_the_weight_and_the_time_may_come_from_the_ct(scan):
    (warning,) = flows.plan(scan, store=scan.parent / "store", settings=PATIENT[1:]).warnings
    assert "patient.scanned_at" in warning and "with the CT, at 2026-03-03 00:14:00" in warning
    (warning,) = flows.plan(scan, store=scan.parent / "store", settings=PATIENT[:2]).warnings
    assert "no SUV without injected_at" in warning


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("patient.injected_mbq=250e6", "unit is wrong. If it is in Bq, give 250"),
        ("patient.injected_mbq=250000", "in kBq, give 250"),
        ("patient.weight_kg=70000", "in grams, give 70"),
        ("patient.nuclide=Tc-99m", "not known. Give one of C-11"),
        ("patient.injected_at=2026-03-02", "no time of day"),
    ],
)
def test_a_patient_that_cannot_be_is_refused(scan, setting, words):
    with pytest.raises(InputError, match=words):
        flows.plan(scan, store=scan.parent / "store", settings=[*PATIENT, SCANNED, setting])


@pytest.mark.parametrize(
    ("injected_at", "words"),
    [
        ("2026-02-03T23:30:00", "half-lives before the scan.*no SUV"),
        ("2026-03-03T09:30:00", "long after the scan.*no SUV"),
        ("2026-03-02T23:30:00+01:00", "only one has a time zone"),
    ],
)
def test_times_that_do_not_go_together_are_named(scan, injected_at, words):
    settings = *PATIENT, SCANNED, f"patient.injected_at={injected_at}"
    (warning,) = flows.plan(scan, store=scan.parent / "store", settings=settings).warnings
    assert re.search(words, warning)


@pytest.mark.long
def test_a_given_image_gets_its_suv(scan, tmp_path):
    saved = flows.save("reconstruct", tmp_path / "image.zarr", result=reconstruct(scan))
    given = reconstruct(
        scan, *PATIENT, SCANNED, f"given.reconstruct={saved}", until=None, out=tmp_path
    )
    assert given.record["warnings"] == []
    suv, bq_per_ml = (
        nibabel.load(tmp_path / name).get_fdata() for name in ("image-suv.nii", "image.nii")
    )
    assert suv == pytest.approx(bq_per_ml / BQ_PER_ML, rel=1e-3)


@pytest.mark.long
def test_the_model_takes_back_the_positrons_range(tmp_path):
    lump = {"shape": "ellipsoid", "size_mm": [6, 6, 6], "centre_mm": [3, -9, 1], "bq_per_ml": 1e6}
    image = {"size": [20, 22, 16], "voxel_mm": [1.5, 1.5, 1.5], "centre_mm": [3, -9, 1]}
    settings = {"duration_s": 8, "nuclide": "Ga-68", "acolinearity": True}
    recon = {"method": "osem", "iterations": 8, "subsets": 8, "compare": False}
    scanner = {"arrays": [scanners.RING, scanners.INSERT]}
    scan, shares = simulate(tmp_path, scanner, [lump], image, simulation=settings, recon=recon), []
    for settings in [], ["recon.positron_range=false"]:
        found = image_of(reconstruct(scan, *settings))
        x, y, z = voxel_centres(found.grid)
        near = np.sqrt((x - 3) ** 2 + (y + 9) ** 2 + (z - 1) ** 2) < 4.5
        shares.append(found.values[near].sum() * found.grid.voxel_mm3 / (1e6 * np.pi * 36))
    assert shares[0] == pytest.approx(1, abs=0.08) and shares[1] < 0.85


@pytest.mark.long
def test_the_positrons_of_the_known_source_are_not_taken_for_scatter(tmp_path):
    ring = {"blocks": [14, 2], "crystals": [6, 5], "crystal_mm": [7, 7, 20], "radius_mm": 94}
    water = {"shape": "cylinder", "mu_per_mm": 0.0096, "bq_per_ml": 1e4}
    scan = simulate(
        tmp_path,
        {"arrays": [ring]},
        [water | {"size_mm": [80, 70, 60]}],
        {"size": [26, 24, 16], "voxel_mm": [4, 4, 4]},
        simulation={"duration_s": 4, "nuclide": "Rb-82", "scatter": True},
        normalisation={"duration_s": 4, "shapes": [water | {"size_mm": [98, 98, 80]}]},
    )
    total = image_of(reconstruct(scan)).values.sum() * 4**3
    assert total == pytest.approx(1e4 * np.pi * 40 * 35 * 60, rel=0.03)


@pytest.mark.long
def test_the_post_filter_is_a_gaussian_and_costs_no_iteration(scan):
    plain, smooth = reconstruct(scan), reconstruct(scan, "recon.post_filter_mm=9")
    expected = ndimage.gaussian_filter(image_of(plain).values, 9 / 2.3548 / 4)
    np.testing.assert_allclose(
        image_of(smooth).values[3:-3, 4:-4, 4:-4], expected[3:-3, 4:-4, 4:-4], atol=2
    )
    assert smooth.record["settings"]["resumed_after"] == 3


@pytest.mark.long
def test_a_guide_sharpens_the_edges_that_it_shares_and_invents_none(tmp_path):
    cold = {
        "shape": "cylinder",
        "size_mm": [20, 20, 40],
        "centre_mm": [-12, 0, 0],
        "bq_per_ml": -3000,
    }
    shapes, image = (
        [BODY | {"bq_per_ml": 3000}, cold],
        {"size": [34, 28, 24], "voxel_mm": [3, 3, 3]},
    )
    scan = simulate(
        tmp_path, {"arrays": [RING]}, shapes, image, simulation={"duration_s": 1}, recon={}
    )
    grid = Grid((100, 90, 80), (1, 1, 1), (1, 2, 0))
    seen = [
        *shapes,
        cold | {"centre_mm": [24, -4, 0], "bq_per_ml": 2000},
    ]  # that one only in the MR
    mr = voxelise([Shape(**own) for own in seen], grid, "bq_per_ml")
    mr += np.random.default_rng(0).normal(0, 100, mr.shape)
    nibabel.save(nibabel.Nifti1Image(mr.T, grid.affine), tmp_path / "mr.nii")
    truth = nibabel.load(tmp_path / "truth.nii").get_fdata().T
    plain, guided = (
        image_of(reconstruct(scan, *own))
        for own in ([], ["recon.prior=bowsher", "recon.guide=mr.nii"])
    )
    errors = [np.sqrt(np.mean((own.values - truth) ** 2)) for own in (plain, guided)]
    assert errors[1] < 0.8 * errors[0]
    x, y, z = voxel_centres(guided.grid)
    assert guided.values[(np.hypot(x - 24, y + 4) < 8) & (abs(z) < 18)].mean() == pytest.approx(
        3000, rel=0.08
    )
