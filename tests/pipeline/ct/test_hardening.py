import numpy as np
import pytest
from scipy import ndimage

from sinoflow import flows
from sinoflow.pipeline import Geometry, Grid, Shape, line_integrals, reconstruct_ct, voxelise
from sinoflow.pipeline.formats.nifti import read_nifti

ANGLES = np.arange(180) * 2.0
SCANS = {
    "parallel": Geometry("parallel", ANGLES / 2, 1, 150, 0.5, 0.5),
    "cone": Geometry("cone", ANGLES, 6, 150, 1, 1, 200, 400),
    "helical": Geometry(
        "cone", np.arange(540) * 2.0, 6, 150, 1, 1, 200, 400, z_mm=np.linspace(-4, 4, 540)
    ),
}
GRID = Grid((140, 120, 1), (0.5, 0.5, 0.5))


def solid(kind, size_mm, centre_mm, mu_per_mm):
    return Shape(shape=kind, size_mm=(*size_mm, 99), centre_mm=(*centre_mm, 0), mu_per_mm=mu_per_mm)


PART = [solid("cylinder", (58, 46), (3, -2), 0.05), solid("box", (12, 7), (-8, 4), -0.05)]


def counts_of(geometry, shapes, factors=(2, 1, 0.6)):
    paths = line_integrals(geometry, shapes, 3)
    return np.random.default_rng(0).poisson(
        2e5 * np.mean([np.exp(-f * paths) for f in factors], axis=0)
    )


def unevenness(image, inside):
    squares = ndimage.uniform_filter(image, 8)[ndimage.uniform_filter(1.0 * inside, 8) > 0.999]
    return abs(squares / squares.mean() - 1).max()


def about_hardening(result):
    return [text for text in result.warnings if "hardening" in text]


@pytest.mark.parametrize("scan", SCANS)
def test_auto_makes_a_part_flat_and_without_it_the_cupping_names_the_cure(scan):
    counts, inside = counts_of(SCANS[scan], PART), voxelise(PART, GRID, "mu_per_mm")[0] > 0.0499
    inside = ndimage.binary_erosion(inside, iterations=3)
    plain, cured = (
        reconstruct_ct(SCANS[scan], GRID, counts, 2e5, method="fbp", hardening=own)
        for own in ((), "auto")
    )
    assert unevenness(plain.image[0], inside) > 0.08 and unevenness(cured.image[0], inside) < 0.01
    assert cured.image[0][inside].mean() == pytest.approx(plain.image[0][inside].mean(), rel=0.01)
    assert any("calibrate.hardening=auto" in text for text in plain.warnings) and not cured.warnings


def test_a_scan_of_one_energy_is_left_as_it_is():
    counts = counts_of(SCANS["cone"], PART, [1])
    plain, cured = (
        reconstruct_ct(SCANS["cone"], GRID, counts, 2e5, method="fbp", hardening=own)
        for own in ((), "auto")
    )
    assert (
        not plain.warnings
        and abs(ndimage.uniform_filter(cured.image - plain.image, 8)).max() < 2e-4
    )


def test_a_dense_skin_is_no_cupping():
    shapes = [
        solid("cylinder", (58, 46), (3, -2), 0.055),
        solid("cylinder", (46, 34), (3, -2), -0.005),
    ]
    counts = counts_of(SCANS["parallel"], shapes, [1])
    assert not reconstruct_ct(SCANS["parallel"], GRID, counts, 2e5, method="fbp").warnings


@pytest.mark.parametrize(
    ("shapes", "cause"),
    [
        ([*PART, solid("cylinder", (24, 26), (16, -4), 0.02)], "not of one material"),
        ([solid("cylinder", (90, 46), (3, -2), 0.04)], "leaves the field"),
        (
            [solid("cylinder", (50, 50), (0, 0), 0.1), solid("cylinder", (46, 46), (0, 0), -0.1)],
            "too thin",
        ),
    ],
)
def test_auto_says_why_it_corrects_nothing(shapes, cause):
    counts = counts_of(SCANS["parallel"], shapes)
    result = reconstruct_ct(SCANS["parallel"], GRID, counts, 2e5, method="fbp", hardening="auto")
    assert [
        text for text in about_hardening(result) if "corrected nothing" in text and cause in text
    ]
    assert not any("hardening=auto" in text for text in result.warnings)
    assert "hardening_c1" not in result.findings


def test_the_measured_disc_comes_out_flat(shared_data, tmp_path, monkeypatch):
    monkeypatch.setenv("SINOFLOW_PREFECT", "off")
    scan = shared_data / "fan-htc2022/htc2022_ta_full.mat"
    plain, cured = (
        flows.run(scan, store=tmp_path, settings=own) for own in ([], ["calibrate.hardening=auto"])
    )
    assert any("cupping" in text and "hardening=auto" in text for text in plain.record["warnings"])
    assert not any("hardening" in text for text in cured.record["warnings"])
    image = read_nifti(cured.image)[0][0]
    disc = ndimage.gaussian_filter(image, 1) > 0.016
    inside, depths = (
        ndimage.binary_erosion(disc, iterations=6),
        ndimage.distance_transform_edt(ndimage.binary_fill_holes(disc)),
    )
    rings = ndimage.mean(image, np.where(inside, depths // 34, -1), np.arange(7))  # each 5 mm wide
    assert abs(rings / image[inside].mean() - 1).max() < 0.01
