import shutil

import pytest

from tests.flows import rig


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
