"""Named locks between processes. The system frees those of a process that dies.

On a file system without flock, a lock is a file that names its process. filelock breaks it when
that process is known to be dead, which is only on the same machine.
"""

import errno
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from sinoflow.pipeline.store.sharing import share

GATE, SUFFIX = ".gate", ".lock"
POLL_S = 0.1


@dataclass(frozen=True)
class Locks:
    """The locks in one folder.

    A lock's file is made and removed only while a further lock, the gate, is held. So two processes
    never hold one name.
    """

    folder: Path

    def gate(self) -> BaseFileLock:
        """Return the gate, for brief work that nobody may see half done. It is re-entrant."""
        if not (path := self.folder / GATE).exists():
            self._make(path)
        return self._kind(path, is_singleton=True)

    @property
    def _kind(self) -> type[BaseFileLock]:
        return FileLock if _has_flock(self.folder) else SoftFileLock

    def _make(self, path: Path) -> None:
        """Make a lock's file for all who may write to the folder, since locking takes writing."""
        if not _has_flock(self.folder):  # the file itself would be the lock
            return
        with suppress(FileExistsError):
            path.touch(exist_ok=False)
            share(path, self.folder)

    @contextmanager
    def attempt(self, name: str) -> Iterator[bool]:
        """Hold the lock if it is free, and yield whether it was."""
        path = self.folder / (name + SUFFIX)
        lock = self._kind(path, thread_local=False)
        with self.gate(), suppress(Timeout):
            self._make(path)
            lock.acquire(blocking=False)
        try:
            yield lock.is_locked
        finally:
            if lock.is_locked:
                with self.gate():
                    lock.release()
                    path.unlink(missing_ok=True)

    @contextmanager
    def hold(self, name: str, waiting: Callable[[], None] | None = None) -> Iterator[None]:
        """Wait for the lock. `waiting` is called meanwhile, and may raise to give up."""
        while True:
            with self.attempt(name) as mine:
                if mine:
                    yield
                    return
            if waiting:
                waiting()
            time.sleep(POLL_S)

    def is_held(self, name: str) -> bool:
        """Return whether a live process holds the lock. A dead one's file is removed."""
        with self.gate(), self.attempt(name) as mine:
            return not mine

    def held(self, pattern: re.Pattern[str]) -> set[str]:
        """Return the held locks of such names. A link is none, nor a user's file with content."""
        names = []
        for file in self.folder.glob(f"*{SUFFIX}"):
            with suppress(FileNotFoundError):
                is_lock = file.is_file() and not (file.lstat().st_size and _has_flock(self.folder))
                if pattern.fullmatch(file.stem) and is_lock:
                    names.append(file.stem)
        return {name for name in names if self.is_held(name)}


def _has_flock(folder: Path) -> bool:
    """Return whether the system locks files here. Lustre does so only if it is mounted for it."""
    return _tried_flock(folder.absolute())  # a process may move to another file system


@cache
def _tried_flock(folder: Path) -> bool:
    try:
        import fcntl

        descriptor = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
        finally:
            os.close(descriptor)
    except ImportError:  # Windows has locks of its own
        return True
    except OSError as error:
        return error.errno != errno.ENOSYS
    return True
