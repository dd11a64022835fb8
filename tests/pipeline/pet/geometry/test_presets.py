"""Tests of the scanners that come with sinoflow."""

import numpy as np
import pytest

from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.spec.pet import PetData
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from tests.pipeline.pet.scanners import spec


@pytest.mark.parametrize(
    ("preset", "shape", "length_mm", "bore_mm"),
    [
        ("vision", (80, 760), 263.3, 410),
        ("quadra", (320, 760), 1063, 410),
        ("uexplorer", (672, 840), 1940, 393),
    ],
)
def test_a_preset_has_the_published_size_and_valid_data(preset, shape, length_mm, bore_mm):
    described = ScannerSpec(preset=preset)
    scanner = build_scanner(described)
    assert scanner.detectors[0].numbers.shape == shape
    assert np.ptp(scanner.z_range_mm) == pytest.approx(length_mm, abs=0.1)
    assert scanner.detectors[0].bore_mm == pytest.approx(bore_mm, abs=0.01)
    assert PetData(**described.preset_data).tof_fwhm_ps


def test_other_scanners_state_no_data():
    assert ScannerSpec(preset="biograph40").preset_data == spec().preset_data == {}
