import os
import subprocess
import sys

PROGRAM = """
from concurrent.futures import ThreadPoolExecutor
from pipeline.compiling import inline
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
