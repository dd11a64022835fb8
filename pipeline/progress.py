"""How long work tells its watchers where it is."""

from typing import Protocol


class Progress(Protocol):
    """Call it at least once a second: a run that was told to stop raises from here."""

    def __call__(self, done: float, total: float, note: str = "") -> None: ...


def silent(done: float, total: float, note: str = "") -> None:
    """Progress that nobody watches."""
