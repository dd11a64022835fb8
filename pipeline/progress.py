"""How long work tells its watchers where it is."""

from typing import Protocol


class Progress(Protocol):
    """A function that long work calls at least once a second. It raises to stop the work."""

    def __call__(self, done: float, total: float, note: str = "") -> None:
        """Report that `done` of `total` is finished, in any unit."""


def silent(done: float, total: float, note: str = "") -> None:
    """Report progress to nobody."""


def size_text(count: float) -> str:
    """Return a number of bytes as people write it, such as "1.5 GB"."""
    for unit in "B", "kB", "MB", "GB":
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def time_text(seconds: float) -> str:
    """Return a duration as people write it, such as "12 min"."""
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
