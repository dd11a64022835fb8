"""Named locks between processes. The system frees those of a process that dies."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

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

    def gate(self) -> FileLock:
        """Return the gate, for brief work that nobody may see half done. It is re-entrant."""
        if not (path := self.folder / GATE).exists():
            self._make(path)
        return FileLock(path, is_singleton=True)

    def _make(self, path: Path) -> None:
        """Make a lock's file for all who may write to the folder, since locking takes writing."""
        with suppress(FileExistsError):
            path.touch(exist_ok=False)
            share(path, self.folder)

    @contextmanager
    def attempt(self, name: str) -> Iterator[bool]:
        """Hold the lock if it is free, and yield whether it was."""
        path = self.folder / (name + SUFFIX)
        lock = FileLock(path, thread_local=False)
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
        """Return the held locks of such names. A link or a file with content is no lock."""
        names = []
        for file in self.folder.glob(f"*{SUFFIX}"):
            with suppress(FileNotFoundError):
                if pattern.fullmatch(file.stem) and file.is_file() and not file.lstat().st_size:
                    names.append(file.stem)
        return {name for name in names if self.is_held(name)}
