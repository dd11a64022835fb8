"""The `frames` stage of PET: it sorts the events into frames or gates, and fits their randoms."""

from collections.abc import Iterator

import numpy as np

from sinoflow.data_specs import pet_series_arrays as arrays
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.events import Events
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.cores import spread
from sinoflow.pipeline.pet.clock.timeline import on_one_clock
from sinoflow.pipeline.pet.corrections.randoms import Singles, fit_singles
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.reading import ScannerEvents
from sinoflow.pipeline.pet.series.gating import gate_schedule, signal_for
from sinoflow.pipeline.pet.series.lag import Track
from sinoflow.pipeline.pet.series.schedule import (
    NO_FRAME,
    Schedule,
    about_short_frames,
    check_within,
)
from sinoflow.pipeline.pet.series.splitting import Splitter
from sinoflow.pipeline.pet.series.stored import FrameTally, write_counts
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.spec.pet_series import Gates, Window
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.pet.align import posed
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@task(name="frames", version=2)
def frames(
    job: Job,
    events: Source,
    series: tuple[Window, ...] | Gates,
    window_s: Window | None,
    ingest: Artifact,
    spec: ScannerSpec,
    binning: Binning,
    aligned: Artifact | None = None,
) -> None:
    """Store each frame's prompts, delayeds, time and randoms. `ingest` holds the whole scan."""
    scanner, whole = build_scanner(posed(spec, aligned)), ingest.attrs
    lines, is_gated = build_lines(scanner, binning), isinstance(series, Gates)
    if not whole["duration_s"]:
        raise InputError(
            f"data.{'gates' if is_gated else 'frames_s'}: the events of {events} have no times. "
            "Give the file a time_ms for each event."
        )
    span_s = tuple(whole["first_s"] + np.ravel(whole["intervals_s"])[[0, -1]])
    if isinstance(series, Gates):
        signal = signal_for(series, events)
        schedule, job.warnings[:] = gate_schedule(series, signal, span_s)
    else:
        check_within(series, span_s, events)
        schedule = Schedule.of_frames(series)
    splitter = Splitter(scanner, lines, schedule, job.scratch(), window_s, whole["is_swapped"])

    def deal(chunks: Iterator[Events]) -> tuple[Array, Track]:
        track = Track(scanner.table().positions_mm, span_s)
        followed = track.following(chunks) if is_gated else chunks
        return splitter.deal(followed, events, job.progress), track

    (fan_sums, track), timeline = on_one_clock(ScannerEvents(events, scanner), deal)
    timings = schedule.timings(timeline, window_s)
    if isinstance(series, Gates):
        if timeline.has_moved_times and not series.signal:
            raise InputError(
                f"data.gates: the clock of {events} wraps or goes back, so the times of "
                f"{signal.origin} are ambiguous. Store the events in order of time, with times "
                "that keep rising."
            )
        job.warnings += track.about_lag(signal, series)
    else:
        job.warnings += about_short_frames(series, timings)

    def store(frame: int) -> tuple[FrameTally, Singles]:
        job.progress(frame, len(timings), "storing the frames")
        prompts, delayeds = (splitter.counts(frame, delayed) for delayed in (False, True))
        write_counts(job.out, frame, prompts, False)
        write_counts(job.out, frame, delayeds, True)
        tally = FrameTally(
            name=schedule.names[frame],
            start_s=timings[frame].start_s,
            duration_s=timings[frame].duration_s,
            prompts={kind: prompts.total(kind) for kind in lines},
            delayeds={kind: delayeds.total(kind) for kind in lines},
        )
        return tally, fit_singles(lines, fan_sums[frame], {k: delayeds.by_plane(k) for k in lines})

    tallies, fits = zip(*spread(store, [(n,) for n in range(len(timings))]), strict=True)
    rows = [(n, *interval) for n, own in enumerate(timings) for interval in own.intervals_s]
    job.out.write(arrays.INTERVALS, np.array(rows, float).reshape(-1, 3))
    edges_s = schedule.edges_s.clip(*window_s or (-np.inf, np.inf))
    job.out.write(arrays.SCHEDULE, np.column_stack([edges_s, [*schedule.frame_of, NO_FRAME]]))
    if whole["has_delayeds"]:
        job.out.write(arrays.SINGLES_RATES, np.stack([fit.rates for fit in fits]))
        for kind in lines:
            job.out.write(arrays.WINDOWS.of(kind), np.stack([fit.windows[kind] for fit in fits]))
    job.out.attrs |= {"frames": tallies, "is_gated": is_gated}
