import shutil

import pytest

from sinoflow.flows import pet
from sinoflow.pipeline.spec.pet import PetSimulation
from tests.flows import rig, servers
from tests.pipeline.pet.scanners import RING


@pytest.fixture(autouse=True)
def without_prefect(monkeypatch, tmp_path):
    """A test that wants Prefect turns it on, and gets a home folder of its own."""
    monkeypatch.setenv("SINOFLOW_PREFECT", "off")
    monkeypatch.setenv("SINOFLOW_HOME", str(tmp_path / "home"))
    for name in "PREFECT_API_URL", "SINOFLOW_PASSWORD":
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(scope="session")
def helix(tmp_path_factory):
    return rig.simulate(tmp_path_factory.mktemp("simulated")).parent


@pytest.fixture
def scan(helix, tmp_path, monkeypatch):
    """A small scan in the working folder, which is the test's own."""
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(helix, tmp_path / "helix") / "scan.toml"


@pytest.fixture(scope="session")
def users_server(tmp_path_factory):
    with servers.users_server(tmp_path_factory.mktemp("prefect"), servers.free_port()) as api:
        yield api


@pytest.fixture
def api(users_server, without_prefect, monkeypatch):
    """Runs go to a server of the user's, which has CSRF protection on."""
    monkeypatch.delenv("SINOFLOW_PREFECT")
    monkeypatch.setenv("PREFECT_API_URL", users_server.url)
    return users_server


@pytest.fixture(scope="session")
def pet_scan(tmp_path_factory):
    """Its stages are ingest, lut, mumap, attenuation, randoms, reconstruct and export."""
    lump = {"shape": "cylinder", "size_mm": [20, 16, 14], "centre_mm": [7, -9, 2]}
    spec = PetSimulation(
        scanner={"arrays": [RING]},
        shapes=[lump | {"bq_per_ml": 3e4, "mu_per_mm": 0.0096}],
        image={"size": [30, 28, 12], "voxel_mm": [2, 2, 3]},
        simulation={"duration_s": 5},
        recon={"method": "osem", "iterations": 2, "subsets": 4, "randoms": True, "scatter": False},
    )
    return pet.simulate(spec, tmp_path_factory.mktemp("simulated") / "lump")
