import json

import numpy as np
import pytest

from flows.cli import dispatch
from flows.studies import STUDIES

# What must hold even at the tiny size: a claim, and which of its numbers lies below which.
ORDERED = {
    "patchwork": (0, 1, 0),
    "helical-bias-noise": None,
    "resolution-noise": None,
    "incomplete": (0, 1, 2),
    "insert": (0, 1, 0),
    "normalisation": (0, 1, 0),
}


@pytest.mark.parametrize("name", STUDIES)
def test_the_study_writes_its_page(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert dispatch(["study", name, "--tiny", "--out", "out"]) == 0
    claims, page = (
        json.loads((tmp_path / "out/study.json").read_text())["claims"],
        (tmp_path / "out/study.html").read_text(),
    )
    assert page.count("<img") >= 2
    assert all(claim["ours"] in page for claim in claims)
    assert any(np.isfinite(claim["values"]).all() for claim in claims)
    if ORDERED[name]:
        claim, lower, higher = ORDERED[name]
        assert claims[claim]["values"][lower] < claims[claim]["values"][higher]


def test_an_unknown_study_is_named(capsys):
    assert dispatch(["study", "patchwerk"]) == 2
    assert "Did you mean 'patchwork'" in capsys.readouterr().err
