"""The gating tags that a list-mode file holds beside its events."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import ModuleType

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.limits import reading
from sinoflow.pipeline.formats.listmode import readers_of
from sinoflow.pipeline.formats.signals import Signal
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array

MISPLACED = 0.05  # of the events: so many may share a tick with the start of another gate


def signals_in(source: Source) -> dict[str, Signal]:
    """Return the files' signals by name: "respiratory", "cardiac" or "gate"."""
    readers = readers_of(source)
    parts: dict[str, list[Signal]] = {}
    for path, module in readers.items():
        with reading(path, "list mode"):
            own = module.signals(source.at(path)) if hasattr(module, "signals") else {}
        for name, signal in own.items():
            parts.setdefault(name, []).append(signal)
    found = {name: _joined(signals, len(readers)) for name, signals in parts.items()}
    with reading(source, "list mode"):
        gated = [hasattr(m, "has_gates") and m.has_gates(source.at(p)) for p, m in readers.items()]
        if any(gated) and not all(gated):
            raise InputError(f"{source}: only some files have the column gate. Give it to all.")
        if all(gated):
            found["gate"] = _gates(source, partial(_gate_chunks, source, readers))
    return found


def _joined(signals: list[Signal], files: int) -> Signal:
    """Return one signal from those of a scan's files, which must follow each other in time."""
    first, signals = signals[0], sorted(signals, key=lambda signal: signal.time_s[0])
    if len(signals) < files or any(signal.kind != first.kind for signal in signals):
        raise InputError(
            f"Some of the scan's files lack the like of {first.origin}. Gate each file by itself."
        )
    time_s = np.concatenate([signal.time_s for signal in signals])
    values = np.concatenate([signal.values for signal in signals])
    if (back := np.flatnonzero(np.diff(time_s) < 0)).size:
        raise InputError(
            f"The clock of {first.origin} goes back at {time_s[back[0]]:g} s, so their times are "
            "ambiguous. Gate each stretch by itself, or give the signal as a table."
        )
    if not np.isfinite(values).all():
        raise InputError(f"Some of {first.origin} are no numbers. Give the signal as a table.")
    is_new = np.diff(time_s, append=np.inf) > 0  # of the samples of one tick, the last counts
    return Signal(first.kind, time_s[is_new], values[is_new[: len(values)]], first.origin)


def _gate_chunks(source: Source, readers: dict[Path, ModuleType]) -> Iterator[tuple[Array, Array]]:
    for path, module in readers.items():
        yield from module.gates(source.at(path))


def _gates(source: Source, chunks: Callable[[], Iterator[tuple[Array, Array]]]) -> Signal:
    """Return the times at which the events' gate changes. Each chunk is times in ms, and gates."""
    changes, last_ms = [(np.zeros(0), np.zeros(0, np.int32))], -np.inf
    for time_ms, gates in chunks():
        if (np.diff(time_ms, prepend=last_ms) < 0).any():
            time_ms, gates = map(np.concatenate, zip(*chunks(), strict=True))
            order = np.argsort(time_ms, kind="stable")
            changes = [_changes(time_ms[order], gates[order])]
            break
        changes.append(_changes(time_ms, gates))
        last_ms = time_ms.max(initial=last_ms)
    starts_ms, values = _changes(*map(np.concatenate, zip(*changes, strict=True)))
    misplaced = events = 0
    for time_ms, gates in chunks():
        placed = values[np.searchsorted(starts_ms, time_ms, "right") - 1]
        misplaced, events = misplaced + int((placed != gates).sum()), events + len(gates)
    if misplaced > MISPLACED * events:
        raise InputError(
            f"{source}: {misplaced / events:.0%} of the events share their time with another gate, "
            "so the gates' durations are unknown. Give the events finer times, as time_ms."
        )
    return Signal("gates", starts_ms / 1000, values, f"the column gate in {source.path.name}")


def _changes(time_ms: Array, gates: Array) -> tuple[Array, Array]:
    """Return the ticks that end in another gate than the tick before them, and those gates."""
    is_last = np.diff(time_ms, append=np.inf) > 0
    time_ms, gates = time_ms[is_last], gates[is_last]
    is_new = np.diff(gates, prepend=gates[:1] - 1) != 0
    return time_ms[is_new], gates[is_new]
