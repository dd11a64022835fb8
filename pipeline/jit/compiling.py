"""The decorators that compile kernels with numba, and what their cache on disk depends on."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numba import config, njit
from numba.core import entrypoints

from sinoflow.pipeline.homeless import private_folder

# Numba loads other packages' extensions at a kernel's first call, outside its lock. A thread that
# compiles meanwhile finds its operators changed half way, and fails.
entrypoints.init_all()

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp", "afn"},  # inf and NaN keep their meaning
}
_PACKAGE = __name__.partition(".")[0] + "."

# Numba counts the references to every array that is passed on, with an atomic operation that
# would take most of an inner loop's time. Only this private option turns that off. The tests fail
# if numba drops it.
_UNCOUNTED = {"_nrt": False}
#: The `jit_options` of an overload that is to be compiled into its caller.
INLINED = {"forceinline": True, **_UNCOUNTED}

#: It marks a piece of a kernel, which is compiled into its caller and cannot allocate.
inline: Callable[[Any], Any] = njit(**INLINED, **_OPTIONS)


def kernel(function: Any) -> Any:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    return _cached(function, **_OPTIONS)


def bare_kernel(function: Any) -> Any:
    """Compile a kernel without reference counting, for hot loops. It cannot allocate."""
    return _cached(function, **_UNCOUNTED, **_OPTIONS)


def _cached(function: Any, **options: object) -> Any:
    """Compile with a cache in one of numba's own places, or among the temporary files, or none.

    Numba watches a kernel's own file alone, and names the cache's files after the function. So a
    digest of all else that is compiled into it goes into that name.
    """
    function.__qualname__ += f"_{_digest(function.__module__)}"
    with suppress(RuntimeError):  # numba can write neither beside the source nor in the home
        return njit(cache=True, **options)(function)
    with suppress(RuntimeError, OSError):
        config.CACHE_DIR = str(private_folder("kernels"))
        return njit(cache=True, **options)(function)
    return njit(**options)(function)


def _digest(module: str) -> str:
    """Return a digest of the sources and constants that a module's kernels may depend on.

    Constants count by value, so it does not matter through how many modules one was derived, or
    whether it came from the processor, as the vector width does.
    """
    digest = hashlib.sha256(f"bounds checks: {bool(config.BOUNDSCHECK)}".encode())
    for name in sorted(_dependencies(module, {module})):
        digest.update(_source(name) if name.startswith(_PACKAGE) else b"")
        for label, value in list(vars(sys.modules[name]).items()):
            varies = isinstance(value, (list, dict)) and not label.isupper()
            if not (label.startswith("__") or varies) and (text := _constant(value)):
                digest.update(f"{label}={text};".encode())
    return digest.hexdigest()[:8]


def _dependencies(module: str, found: set[str]) -> set[str]:
    """Return our modules that a module imports from, and so on through those with kernels."""
    for name in _origins(module):
        if name.startswith(_PACKAGE) and name not in found:
            found.add(name)
            if any(_is_compiler(origin) for origin in _origins(name)):
                _dependencies(name, found)
    return found


def _origins(module: str) -> set[str]:
    """Return the modules in which a module's functions, classes and objects were defined."""
    return {
        value.__name__ if isinstance(value, ModuleType) else str(getattr(value, "__module__", ""))
        for value in list(vars(sys.modules[module]).values())
    }


def _is_compiler(module: str) -> bool:
    return module.partition(".")[0] == "numba" or module == __name__ or module.endswith(".simd")


def _constant(value: object) -> str:
    """Return plain data as a text that is the same in every process, and else no text."""
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, (tuple, list)):
        return f"({','.join(map(_constant, value))})"
    if isinstance(value, dict):
        return _constant(list(value.items()))
    plain = int, float, complex, str, bytes, range, slice, Enum, np.generic, np.dtype
    return ascii(value) if isinstance(value, plain) else ""


@cache
def _source(module: str) -> bytes:
    return Path(str(sys.modules[module].__file__)).read_bytes()
