import numpy as np
import pytest

from sinoflow.pipeline.formats.source import Source


@pytest.fixture
def at(tmp_path):
    """A source in the test's folder."""
    return lambda text: Source(str(text), tmp_path)


@pytest.fixture
def frames():
    """Every pixel differs, and so does every side."""
    return (np.arange(12 * 5 * 7).reshape(12, 5, 7) * 3 + 11).astype(np.uint16)
