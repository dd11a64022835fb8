"""Which frame each moment of a scan belongs to, and the time in which each frame counted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.clock.timeline import Timeline
from sinoflow.pipeline.pet.corrections.data_model import Timing
from sinoflow.pipeline.spec.pet_series import Window

NO_FRAME = -1
CUT_SHORT = 0.02  # of a frame's length: so little may be missing without a warning


@dataclass(frozen=True, eq=False)
class Schedule:
    """Stretches of time on the events' clock. Each holds its start, and not its stop."""

    edges_s: Array
    """The start of each stretch, and then the stop of the last."""
    frame_of: Array
    """The frame of each stretch, or NO_FRAME."""
    names: list[str]
    """Words for each frame, such as "10 to 40 s"."""

    @classmethod
    def of_frames(cls, frames_s: Sequence[Window]) -> "Schedule":
        """Return the schedule of frames that are in order and do not overlap."""
        frame_of = np.full(2 * len(frames_s) - 1, NO_FRAME)
        frame_of[::2] = np.arange(len(frames_s))
        names = [f"{start_s:g} to {stop_s:g} s" for start_s, stop_s in frames_s]
        return cls(np.ravel(frames_s).astype(float), frame_of, names)

    @classmethod
    def of_window(cls, window_s: Window | None) -> "Schedule":
        """Return the schedule of one frame, which by default is the whole scan."""
        return cls.of_frames([window_s or (-np.inf, np.inf)])

    @property
    def edges_ms(self) -> Array:
        """The edges, rounded so that an event at 0.3 s lies on the edge at 0.3 s."""
        return np.round(1000 * self.edges_s, 6)

    def frames_at(self, time_ms: Array) -> Array:
        """Return the frame of each time, or NO_FRAME."""
        padded = np.concatenate([[NO_FRAME], self.frame_of, [NO_FRAME]]).astype(np.int16)
        return padded[np.searchsorted(self.edges_ms, time_ms, "right")]

    def timings(self, timeline: Timeline, window_s: Window | None = None) -> list[Timing]:
        """Return when each frame counted, after the scan's first event."""
        edges_ms = self.edges_ms.clip(*1000 * np.array(window_s or (-np.inf, np.inf)))
        windows_ms, timings = np.stack([edges_ms[:-1], edges_ms[1:]], axis=1), []
        for frame in range(len(self.names)):
            own = windows_ms[self.frame_of == frame]
            parts = [np.empty((0, 2)), *map(timeline.counted.within, own)]
            intervals_s = (np.concatenate(parts) - timeline.counted.span_ms[0]) / 1000
            stuck_ms = sum(s.length_ms for each in own for s in timeline.standstills_in(each))
            duration_s = float(np.diff(intervals_s).sum()) + stuck_ms / 1000
            planned_s = (own[0, 0] - timeline.counted.span_ms[0]) / 1000 if len(own) else 0
            start_s = float(intervals_s[0, 0] if len(intervals_s) else max(planned_s, 0))
            timings.append(Timing(start_s, duration_s, intervals_s.tolist()))
        return timings


def check_within(frames_s: Sequence[Window], span_s: Window, name: object) -> None:
    """Raise an InputError if a frame lies wholly outside the time that a file's events span."""
    first_s, last_s = span_s
    outside = [n for n, (a, b) in enumerate(frames_s) if b <= first_s or a >= last_s]
    if not outside:
        return
    (start_s, stop_s), more = frames_s[outside[0]], len(outside) - 1
    cure = "Give the frames in seconds, on that clock."
    if 300 < (frames_s[-1][1] - frames_s[0][0]) / (last_s - first_s) < 1100:
        cure = "They look like milliseconds: give seconds."
    elif frames_s[0][1] <= first_s and frames_s[-1][1] <= 1.1 * (last_s - first_s):
        cure = f"That clock does not start at 0: add {first_s:.10g} to the frames' times."
    raise InputError(
        f"data.frames_s: frame {outside[0] + 1}, {start_s:g} to {stop_s:g} s, lies outside the "
        f"data{f', as do {more} more' * bool(more)}. The events of {name} run from {first_s:.10g} "
        f"to {last_s:.10g} s. {cure}"
    )


def about_short_frames(frames_s: Sequence[Window], timings: Sequence[Timing]) -> list[str]:
    """Return a warning of the frames in which the scan counted for only a part of the time."""
    short = [
        f"frame {n} ({start_s:g} to {stop_s:g} s) has {timing.duration_s:.4g} s"
        for n, ((start_s, stop_s), timing) in enumerate(zip(frames_s, timings, strict=True), 1)
        if 0 < timing.duration_s < (1 - CUT_SHORT) * (stop_s - start_s)
    ]
    if not short:
        return []
    return [
        f"data.frames_s reaches outside the data or into a pause: {', '.join(short[:6])}"
        f"{', and so on' * (len(short) > 6)}. Each image is the activity in the time that is left."
    ]
