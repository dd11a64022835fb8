"""Named locks between processes. The system frees those of a process that dies."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

GATE, SUFFIX = ".gate", ".lock"
POLL_S = 0.1


@dataclass(frozen=True)
class Locks:
    """A lock's file is made and removed only behind the gate, so two never hold one name."""

    folder: Path

    def gate(self) -> FileLock:
        """For a moment's work that nobody may see half done. It may be entered again."""
        return FileLock(self.folder / GATE, is_singleton=True)

    @contextmanager
    def attempt(self, name: str) -> Iterator[bool]:
        """Hold the lock if it is free. Gives whether it was."""
        path = self.folder / (name + SUFFIX)
        lock = FileLock(path, thread_local=False)
        with self.gate(), suppress(Timeout):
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
        """Asking also clears the file of a lock whose holder died."""
        with self.gate(), self.attempt(name) as mine:
            return not mine

    def held(self) -> set[str]:
        names = [file.name.removesuffix(SUFFIX) for file in self.folder.glob(f"*{SUFFIX}")]
        return {name for name in names if self.is_held(name)}
