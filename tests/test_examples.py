"""Each script in docs/examples runs, passes the assertions that it ends with, and draws."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

FOLDER = Path(__file__).parents[1] / "docs/examples"
SCRIPTS = [
    pytest.param(path, id=path.name, marks=[pytest.mark.torch] * ("import torch" in text))
    for path in sorted(FOLDER.glob("*.py"))
    for text in [path.read_text(encoding="utf-8")]
]


@pytest.mark.long
@pytest.mark.parametrize("script", SCRIPTS)
def test_an_example_reaches_its_result_and_draws_the_manuals_picture(script, tmp_path):
    assert isinstance(ast.parse(script.read_text(encoding="utf-8")).body[-1], ast.Assert)
    environment = os.environ | {"MPLBACKEND": "agg", "PYTHONOPTIMIZE": ""}
    subprocess.run([sys.executable, script], cwd=tmp_path, env=environment, check=True)
    name = f"{script.stem}.png"
    drawn, shown = (
        np.asarray(Image.open(folder / name).convert("L").resize((24, 8)), float)
        for folder in (tmp_path, FOLDER)
    )
    assert np.corrcoef(drawn.ravel(), shown.ravel())[0, 1] > 0.8
    assert f"(examples/{name})" in (FOLDER.parent / "examples.md").read_text(encoding="utf-8")
