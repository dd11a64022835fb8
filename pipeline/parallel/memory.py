"""How much memory there is, how much a run may use, and the refusal of work that needs more."""

import ctypes
import math
import sys
from contextlib import suppress
from dataclasses import dataclass

import psutil

from sinoflow.pipeline.errors import InputError, TooLarge
from sinoflow.pipeline.parallel.limits import memory_limits
from sinoflow.pipeline.progress import size_text

#: What a run holds before it has read any data: Python, the libraries and the kernels.
BASE_BYTES = 340 << 20
PREFECT_BYTES = 100 << 20  # more, in a flow run
CORE_BYTES = 24 << 20  # the working memory of each core
CORES_SHARE = 0.25  # of what is left for arrays, at the most
COMPILING_BYTES = 200 << 20  # more at the most, once kernels were compiled in this process
FREE_SHARE = 0.85  # of the free memory, which is the default cap
_ALWAYS_FITS_BYTES = 1 << 26
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # of malloc.h


def memory_limit() -> int:
    """Return the least of the machine's, the container's, the job's and this process's limit."""
    limits = [psutil.virtual_memory().total, *(limit for limit, _ in memory_limits())]
    if hasattr(psutil, "RLIMIT_AS"):  # Windows has no such limits, and macOS does not keep to them
        process = psutil.Process()
        limits += [process.rlimit(kind)[0] for kind in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA)]
    return int(min(limit for limit in limits if limit > 0))


def free_memory() -> int:
    """Return the bytes that this process could take without harm to any other."""
    within_limits = (limit - used for limit, used in memory_limits())
    return int(min(psutil.virtual_memory().available, memory_limit(), *within_limits))


@dataclass(frozen=True)
class Cap:
    """The most resident memory that a run may have."""

    size_bytes: int
    is_asked: bool = False  # the user named it

    @classmethod
    def of(cls, memory: int | str | None = None) -> "Cap":
        """Return the cap for bytes or a text such as "4GB". By default it is most of the free."""
        if memory is None:
            own_bytes = min(psutil.Process().memory_info().rss, base_bytes())
            return cls(int(min(FREE_SHARE * free_memory() + own_bytes, memory_limit())))
        asked_bytes, limit_bytes = bytes_in(memory, "--memory"), memory_limit()
        return cls(min(asked_bytes, limit_bytes), asked_bytes <= limit_bytes)

    @property
    def spare_bytes(self) -> int:
        """What is left for arrays."""
        return self.size_bytes - base_bytes()

    def spare_bytes_now(self) -> int:
        """Return `spare_bytes`, less what compiling has added. Call it between two stages."""
        grown_bytes = psutil.Process().memory_info().rss - base_bytes()
        return self.spare_bytes - int(min(max(grown_bytes, 0), COMPILING_BYTES))

    @property
    def most_cores(self) -> int:
        """How many cores can work at once, and leave most of the memory to the arrays."""
        return max(int(CORES_SHARE * self.spare_bytes / CORE_BYTES), 1)

    def check(self, array_bytes: float, who: str, cure: str) -> None:
        """Refuse work whose arrays cannot fit, and name the smallest cap that would do."""
        if array_bytes <= self.spare_bytes:
            return
        least = _rounded_up(array_bytes + base_bytes())
        there = "--memory is" if self.is_asked else "there is"
        raise TooLarge(
            f"{who} needs at least {size_text(least)} of memory, and {there} "
            f"{size_text(self.size_bytes)}. The smallest that would do is "
            f"--memory {least // 10**6}MB. {cure}".rstrip()
        )


def base_bytes() -> int:
    """Return the memory of a run without its arrays."""
    return BASE_BYTES + PREFECT_BYTES * ("prefect" in sys.modules)


def _rounded_up(size_bytes: float) -> int:
    """Return whole megabytes, of which only the first two digits are not 0."""
    step = 10 ** max(int(math.log10(size_bytes)) - 1, 6)
    return int(math.ceil(size_bytes / step) * step)


def bytes_in(size: int | str, flag: str) -> int:
    """Return the bytes of a number or of a text such as "4GB", "500 MB" or "1.5GiB"."""
    from dask.utils import parse_bytes

    with suppress(ValueError, TypeError, AttributeError, OverflowError):
        if any(map(str.isdigit, str(size))) and (count := parse_bytes(size)) >= 10**6:
            return int(count)
    raise InputError(f"{flag}: {size!r} is no size of 1MB or more. Write it as in 800MB or 4GB.")


def check_memory(needed_bytes: int, who: str, cure: str) -> None:
    """Refuse work on arrays that cannot fit, before any of it is allocated."""
    if needed_bytes > _ALWAYS_FITS_BYTES and needed_bytes > (limit := memory_limit()):
        raise TooLarge(
            f"{who} needs about {size_text(needed_bytes)} of memory, and there is "
            f"{size_text(limit)}. {cure}"
        )


def use_one_heap() -> None:
    """Make all threads share glibc's heap. Each would keep tens of megabytes in one of its own."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def keep_small_arrays_memory() -> None:
    """Let glibc reuse the memory of small arrays, as it learns to by itself if it is left alone.

    Dask tells its workers to give all back at once. Each temporary array then takes fresh pages.
    """
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 64 << 20)


def return_freed_memory() -> None:
    """Make the C library give freed memory back, as glibc keeps that of small arrays for itself."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
