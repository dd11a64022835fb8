"""The limits that a container or a SLURM job sets on this process's memory and cores."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

ROOT = Path("/")
#: By the version of control groups: the files of the limit and of the use, and the line of
#: memory.stat for the file cache that the system would give up first.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def memory_limits(root: Path = ROOT) -> Iterator[tuple[int, int]]:
    """Yield each limit on the memory, with how much of it is in use. Both are in bytes."""
    for folder in _control_groups(root, "memory"):
        for limit, use, cache in _MEMORY_FILES:
            with suppress(OSError, ValueError):  # it is of the other version, or says "max"
                yield int((folder / limit).read_text()), _used_bytes(folder, use, cache)
    for_each_core = _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE")
    if mebibytes := _slurm("MEM_PER_NODE") or for_each_core:
        yield mebibytes << 20, 0


def core_limits(root: Path = ROOT) -> Iterator[int]:
    """Yield each limit on the number of cores. A part of a core counts as one."""
    for folder in _control_groups(root, "cpu"):
        for names in ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"):
            with suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in names)
                quota_us, period_us = map(int, text.split())
                if quota_us > 0:
                    yield math.ceil(quota_us / period_us)
    if count := _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE"):
        yield count


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folder of this process's control group and those above it, which limit it too.

    A container may have its own group mounted as the top one. The others are then missing.
    """
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                top = root / "sys/fs/cgroup" / (controller if controllers else "")
                own = Path(group.lstrip("/"))
                yield from (top / path for path in (own, *own.parents))


def _used_bytes(folder: Path, use: str, cache: str) -> int:
    with suppress(OSError, ValueError, KeyError):
        counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
        return int((folder / use).read_text()) - int(counts[cache])
    return 0


def _slurm(name: str) -> int:
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0
