"""What a run is told from outside: to stop, or to pause. Prefect cannot reach into a stage."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from sinoflow.pipeline.errors import SinoflowError

POLL_S = 0.05
STOP_S = 0.7  # how long those who stop a run wait for it to clear up
_current: "ContextVar[Signals | None]" = ContextVar("signals", default=None)


class Stopped(SinoflowError):
    """The run was told to stop."""


class Signals:
    """One run's signals. It also obeys those of the run around it, as a scan those of its sweep."""

    def __init__(self) -> None:
        outer = _current.get()
        self._chain: tuple[Signals, ...] = (self, *(outer._chain if outer else ()))
        self._reason: BaseException | None = None
        self._suspension: BaseException | None = None
        self.is_paused = False  # the run waits where it is, for as long as this is set

    @contextmanager
    def applied(self) -> Iterator["Signals"]:
        """Make the runs that begin inside the `with` block obey these signals."""
        token = _current.set(self)
        try:
            yield self
        finally:
            _current.reset(token)

    def stop(self, reason: BaseException) -> None:
        """Make each stage raise at its next report of progress. The first reason is kept."""
        self._reason = self.reason or reason

    def suspend(self, reason: BaseException) -> None:
        """Stop at the next stage or iteration, where no work is lost."""
        self._suspension = reason

    @property
    def reason(self) -> BaseException | None:
        """Why the run must stop now, if it must."""
        return next((signals._reason for signals in self._chain if signals._reason), None)

    @property
    def wants_pause(self) -> bool:
        """Whether `pause_here` would wait or stop."""
        return any(signals.is_paused or signals._suspension for signals in self._chain)

    def check(self) -> None:
        """Raise Stopped if the run must stop."""
        if reason := self.reason:
            is_pause = any(reason is signals._suspension for signals in self._chain)
            raise Stopped(f"The run was {'paused' if is_pause else 'stopped'}.")

    def pause_here(self) -> None:
        """Mark a place where no work would be lost: wait while paused, and stop if suspended."""
        while self.wants_pause and not self.reason:
            for signals in self._chain:
                if signals._suspension:
                    self.stop(signals._suspension)
            time.sleep(POLL_S)
        self.check()
