"""The decorators that compile kernels with numba."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from numba import njit
from numba.core import entrypoints
from numba.core.dispatcher import Dispatcher

# Numba loads other packages' extensions at a kernel's first call, outside its lock. A thread that
# compiles meanwhile finds its operators changed half way, and fails.
entrypoints.init_all()

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp", "afn"},  # inf and NaN keep their meaning
}

#: A piece of a kernel, compiled into its caller. It cannot allocate.
inline: Callable[[Any], Any] = njit(forceinline=True, _nrt=False, **_OPTIONS)


def kernel(function: Any) -> Any:
    """A compiled function that Python calls. It releases the GIL and is cached on disk."""
    return njit(cache=True, **_OPTIONS)(_stamped(function))


def bare_kernel(function: Any) -> Any:
    """The same without reference counting, for hot loops that pass arrays on. It cannot
    allocate.
    """
    return njit(cache=True, _nrt=False, **_OPTIONS)(_stamped(function))


def _stamped(function: Any) -> Any:
    """Put the pieces' sources into the name, which names the cache's files.

    Numba watches a kernel's own file alone. After an upgrade it would run stale pieces.
    """
    names = _reached(function.__module__, {__name__, "pipeline.simd"})
    digest = hashlib.sha256(b"".join(_source(name) for name in sorted(names)))
    function.__qualname__ += f"_{digest.hexdigest()[:8]}"
    return function


def _reached(name: str, found: set[str]) -> set[str]:
    """Our modules that a module takes compiled functions from, or imports whole."""
    for value in list(vars(sys.modules[name]).values()):
        home = value.__name__ if isinstance(value, ModuleType) else ""
        home = value.py_func.__module__ if isinstance(value, Dispatcher) else home
        if home.startswith("pipeline.") and home not in found:
            found.add(home)
            _reached(home, found)
    return found


@cache
def _source(name: str) -> bytes:
    return Path(__file__).parent.parent.joinpath(*name.split(".")).with_suffix(".py").read_bytes()
