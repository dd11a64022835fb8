"""How much memory there is, and the refusal of a call that needs more."""

from contextlib import suppress
from pathlib import Path

import psutil

from sinoflow.pipeline.errors import TooLarge
from sinoflow.pipeline.progress import size_text

_CGROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_ALWAYS_FITS_BYTES = 1 << 26


def memory_limit() -> int:
    """Return the least of the machine's, the container's and this process's limit, in bytes."""
    limits = [psutil.virtual_memory().total]
    if hasattr(psutil, "RLIMIT_AS"):  # Windows has no such limits, and macOS does not keep to them
        process = psutil.Process()
        limits += [process.rlimit(kind)[0] for kind in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA)]
    for file in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return int(min(limit for limit in limits if limit > 0))


def check_memory(needed_bytes: int, who: str, cure: str) -> None:
    """Refuse work that cannot fit, before any of it is allocated."""
    if needed_bytes > _ALWAYS_FITS_BYTES and needed_bytes > (limit := memory_limit()):
        raise TooLarge(
            f"{who} needs about {size_text(needed_bytes)} of memory, and there is "
            f"{size_text(limit)}. {cure}"
        )
