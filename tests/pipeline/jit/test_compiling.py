import os
import subprocess
import sys

import numpy as np
import pytest
from numba.core.errors import NumbaError

from sinoflow.pipeline.jit.compiling import inline

PROGRAM = """
from concurrent.futures import ThreadPoolExecutor
from sinoflow.pipeline.jit.compiling import inline
ThreadPoolExecutor().submit(inline(lambda x: -x), 1.0).result()
"""


def test_numba_extensions_load_before_any_thread_compiles(tmp_path):
    (tmp_path / "extension.py").write_text(
        "import threading\ndef init(): print(threading.current_thread().name)"
    )
    (record := tmp_path / "extension-1.dist-info").mkdir()
    (record / "METADATA").write_text("Name: extension\nVersion: 1\n")
    (record / "entry_points.txt").write_text("[numba_extensions]\ninit = extension:init\n")
    printed = subprocess.check_output(
        [sys.executable, "-c", PROGRAM], env=os.environ | {"PYTHONPATH": str(tmp_path)}, text=True
    )
    assert printed.split() == ["MainThread"]


KERNEL = """
from sinoflow.pipeline.jit.compiling import kernel
from sinoflow.pipeline.derived import FACTOR
@kernel
def scaled(x): return FACTOR * x
"""
CALL = """
import sys
from sinoflow import pipeline
pipeline.__path__.append(sys.argv[1])
from sinoflow.pipeline.made import scaled
print(scaled(1), len(scaled.stats.cache_hits))
"""


def call_kernel(folder, base, **environment):
    """The result of a kernel whose constant comes through two modules, and its cache's hits."""
    (folder / "base.py").write_text(f"BASE = {base}")
    (folder / "derived.py").write_text(
        "from sinoflow.pipeline.base import BASE\nFACTOR = 10 * BASE"
    )
    if not (folder / "made.py").exists():
        (folder / "made.py").write_text(KERNEL)
    inherited = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-B", "-c", CALL, folder]
    return subprocess.check_output(command, env=inherited | environment, text=True).split()


def test_the_cache_follows_an_imported_constant(tmp_path):
    assert call_kernel(tmp_path, 1) == ["10", "0"]
    assert call_kernel(tmp_path, 2) == ["20", "0"]


def test_kernels_are_cached_though_neither_the_install_nor_the_home_can_be_written(tmp_path):
    (blocked := tmp_path / "__pycache__").touch()  # unlike a mode, a file stops root too
    places = {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "TMPDIR": str(tmp_path)}
    assert call_kernel(tmp_path, 1, **places) == ["10", "0"]
    assert call_kernel(tmp_path, 1, **places) == ["10", "1"]
    next(tmp_path.glob("sinoflow-*")).chmod(0o777)  # others could have put code there
    assert call_kernel(tmp_path, 1, **places) == ["10", "0"]


LANES = """
import numpy as np
from sinoflow.pipeline.jit.shuffles import pick
from sinoflow.pipeline.jit.simd import LANES, iota, kernel, store, truncate
@kernel
def reverse(x): store(x, 0, pick(x, 0, truncate(LANES - 1 - iota()), 0, LANES))
reverse(values := np.arange(LANES, dtype=np.float32))
print(values[0])
"""


def test_vectors_work_without_avx_and_the_cache_follows_their_width(tmp_path):
    (tmp_path / "lanes.py").write_text(LANES)
    inherited = {k: v for k, v in os.environ.items() if k != "SINOFLOW_LANES"}
    inherited |= {"NUMBA_ENABLE_AVX": "0"}
    for width, last in ({}, 7), ({"SINOFLOW_LANES": "16"}, 15):
        command = [sys.executable, tmp_path / "lanes.py"]
        assert float(subprocess.check_output(command, env=inherited | width)) == last


def test_numba_still_heeds_its_private_option_against_reference_counting():
    """Without reference counting a function cannot allocate, which is how the option shows."""
    assert inline(lambda values: values[0])(np.ones(3)) == 1
    with pytest.raises((NumbaError, RuntimeError), match="NRT"):
        inline(lambda count: np.ones(count)[0])(3)
