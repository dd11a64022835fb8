from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
# pytest --hypothesis-profile=deep, after a change to a kernel or a parser
settings.register_profile("deep", deadline=None, max_examples=1500, database=None)
settings.load_profile("quick")


def pytest_runtest_setup(item):
    if item.get_closest_marker("torch") and not find_spec("torch"):
        pytest.skip("needs PyTorch: pip install -e '.[torch]'")


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the measured scans in ../shared/data")
    return folder


@pytest.fixture(scope="module")
def browser():
    from tests.flows.service.browser import chromium

    with chromium() as opened:
        yield opened
