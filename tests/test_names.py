"""Our packages beside a user's own `flows`, `tasks` and `pipeline`. CI tries a wheel too."""

import os
import subprocess
import sys

import pytest

NAMES = "flows", "tasks", "pipeline", "data_specs"
OURS = """
from sinoflow.flows import plan
from sinoflow.pipeline import Grid
import sinoflow.tasks.stage
assert callable(plan) and Grid((1, 2, 3), (1, 1, 1)).shape == (3, 2, 1)
"""


def python(folder, *arguments):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True)


@pytest.mark.parametrize("ours_first", [True, False])
@pytest.mark.parametrize("file", ["{}.py", "{}/__init__.py", "{}/etl.py"])
def test_the_users_modules_and_ours_both_import(tmp_path, file, ours_first):
    theirs = ""
    for name in NAMES:
        (path := tmp_path / file.format(name)).parent.mkdir(exist_ok=True)
        path.write_text(f"mine = '{name}'")
        module = f"{name}.etl" if "etl" in file else name
        theirs += f"from {module} import mine; assert mine == '{name}'\n"
    python(tmp_path, "-c", OURS + theirs if ours_first else theirs + OURS)
    assert python(tmp_path, "-m", "sinoflow", "--version").startswith("sinoflow ")


def test_the_released_names_give_the_same_objects(tmp_path):
    program = """
import flows, pipeline, sinoflow.flows, sinoflow.pipeline
from pipeline import *
for short, full in (flows, sinoflow.flows), (pipeline, sinoflow.pipeline):
    assert short is not full and short.__all__ == full.__all__
    assert all(getattr(short, name) is getattr(full, name) for name in full.__all__)
assert Geometry is sinoflow.pipeline.Geometry
"""
    python(tmp_path, "-c", program)
    assert python(tmp_path, "-m", "flows", "--version").startswith("sinoflow ")


def test_importing_us_changes_nothing_in_the_environment_and_needs_no_torch(tmp_path):
    program = """
import os, pkgutil, signal, sys, warnings, logging, importlib
import numba, zarr, scipy.special, scipy.ndimage, scipy.spatial, matplotlib.figure, distributed
import pydicom, nibabel, h5py, hdf5plugin, tifffile, uproot, petsird

def state():
    handlers = signal.getsignal(signal.SIGINT), list(logging.root.handlers)
    numbas = {name: value for name, value in vars(numba.config).items() if name.isupper()}
    plotting = {key: matplotlib.rcParams[key] for key in matplotlib.rcParams if key != "backend"}
    return dict(os.environ), list(sys.path), handlers, numbas, plotting

before = state()
import flows, pipeline, sinoflow.pipeline, sinoflow.tasks
[getattr(package, name) for package in (flows, pipeline) for name in package.__all__]
for package in sinoflow.pipeline, sinoflow.tasks:
    for module in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        if not module.name.endswith(".torch_module"):  # `torch()` alone imports that one
            importlib.import_module(module.name)
assert state() == before
assert "torch" not in sys.modules
"""
    python(tmp_path, "-c", program)
