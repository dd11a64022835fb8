"""Progress on stderr: a bar with the time left on a terminal, and sparse lines elsewhere."""

import sys
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from sinoflow.pipeline.progress import time_text

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

LINE_GAP_S = 10.0


def tell(text: str) -> None:
    """Print a line on stderr, without any escape codes that a file's name may hold."""
    print("".join(c if c.isprintable() or c == "\n" else "?" for c in text), file=sys.stderr)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Print rows of cells on stdout, in columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


class Display:
    """Named pieces of work, several at a time."""

    def __init__(self, shown: bool = True) -> None:
        self._shown = shown
        self._first: dict[str, tuple[float, float]] = {}  # the time and the share done
        self._last: dict[str, tuple[float, float]] = {}  # what was done, and its share
        self._told: dict[str, float] = {}
        self._rows: dict[str, TaskID] = {}
        self._bars: Progress | None = None

    def __enter__(self) -> "Display":
        if self._shown and sys.stderr.isatty():
            from rich import progress
            from rich.console import Console

            self._bars = progress.Progress(
                progress.TextColumn("{task.description:<12}"),
                progress.BarColumn(24),
                progress.TextColumn("{task.fields[text]}", markup=False),
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=False,
                refresh_per_second=5,
            )
            self._bars.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bars:
            self._bars.stop()

    def update(self, name: str, done: float, total: float, note: str = "") -> None:
        """Show that `done` of `total` of a named piece of work is finished, and the time left."""
        now, share = time.monotonic(), min(done / total, 1) if total else 0.0
        last_done, last_share = self._last.get(name, (0, 0))
        self._last[name] = done, share
        # The share alone also falls if a solver expects more iterations than it did.
        is_next_part = done < last_done and share < last_share
        # The first step holds the compiling, and a resumed run starts part of the way.
        if is_next_part or not 0 < self._first.get(name, (now, 0))[1] <= share:
            self._first[name] = now, share
        since, first = self._first[name]
        words = [f"{share:.0%}" * bool(total), note]
        if share > first and now - since > 0.5:
            words.append(f"{time_text((now - since) * (1 - share) / (share - first))} left")
        text = ", ".join(word for word in words if word) or "working"
        if self._bars:
            if name not in self._rows:
                self._rows[name] = self._bars.add_task(name, text=text, total=None)
            self._bars.update(self._rows[name], completed=share, total=1, text=text)
        elif self._shown and now - self._told.setdefault(name, now) > LINE_GAP_S:
            self._told[name] = now
            tell(f"{name:<12} {text}")

    def finish(self, name: str, text: str) -> None:
        """Replace a piece of work's progress by one line of text."""
        if self._bars and name in self._rows:
            self._bars.remove_task(self._rows.pop(name))
        if self._shown:
            tell(f"{name:<12} {text}")
