"""PET's defaults on scans of few counts."""

import shutil

import numpy as np
import pytest

from sinoflow import flows
from sinoflow.flows.cli.commands import init
from tests.benchmarks.scaling import EXAMPLES
from tests.flows.test_pet import image_of, reconstruct

pytestmark = pytest.mark.long


def test_the_air_round_a_measured_object_has_no_hot_voxels(shared_data, tmp_path):
    """The scan has no map, so its scatter is in the air as lone counts."""
    shutil.copytree(shared_data / "pet-mmr", tmp_path / "scan", copy_function=shutil.copyfile)
    (tmp_path / "scan").chmod(0o755)
    scan = tmp_path / "scan.toml"
    init(tmp_path / "scan", scan)
    settings = "data.span=121", "image.size=[172, 172, 74]", "image.voxel_mm=[3.5, 3.5, 3.5]"
    result = reconstruct(scan, *settings)
    image, radii = image_of(result).values, np.hypot(*np.mgrid[-86:86, -86:86])
    assert image[:, radii > 42].max() < 0.3 * np.percentile(image[:, radii < 30], 99)
    assert result.artifacts["reconstruct"].attrs["iterations"] <= 15


def test_auto_converges_where_lone_voxels_would_swing_for_ever(tmp_path):
    scan = flows.simulate(
        EXAMPLES / "pet-demo.toml", tmp_path, settings=["simulation.duration_s=2"]
    )
    summary = (
        reconstruct(scan, "recon.gamma=2", "recon.compare=false").artifacts["reconstruct"].attrs
    )
    assert summary["settings"]["gamma"] == 2
    assert summary["iterations"] <= 25
