"""The schedule of a gated scan, from a curve, from triggers or from the events' own gates."""

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.listmode.tags import signals_in
from sinoflow.pipeline.formats.signals import Signal, read_signal
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.series.schedule import NO_FRAME, Schedule
from sinoflow.pipeline.spec.pet_series import Gates, Window

STEP_S = 0.005  # at which a curve is sampled
LEAST_COVERED = 0.9  # of the scan's time; a signal that covers less is on another clock
LONGEST_GAP = 10  # usual steps of a curve, across which it is still interpolated
LONGEST_CYCLE_S = 15
IRREGULAR = 1.5  # the factor by which a cycle's length may differ from the usual one
OUTLYING_PERCENT = 0.5  # of a curve's values at each end, such as a cough's, which shape no gate
NOTABLE_LOSS = 0.05  # of the scan's time, in no gate
_KEY = "data.gates"


def signal_for(gates: Gates, events: Source) -> Signal:
    """Return the signal that `gates` names, on the events' clock."""
    if gates.signal:
        signal = read_signal(gates.signal)
    else:
        found = signals_in(events)
        name = gates.tags or (min(found) if len(found) == 1 else "")
        if name not in found:
            cure = f"Set tags to one of: {', '.join(found)}." if found else "Give a signal."
            fault = f"has no {name} tags" if name else "has no gating tags"
            fault = "has several kinds of tags" if found and not name else fault
            raise InputError(f"{_KEY}: {events} {fault}. {cure}")
        signal = found[name]
    return Signal(signal.kind, signal.time_s + gates.offset_s, signal.values, signal.origin)


def gate_schedule(gates: Gates, signal: Signal, span_s: Window) -> tuple[Schedule, list[str]]:
    """Return the schedule of a scan whose events span this time, and warnings about it."""
    if signal.kind == "gates":
        schedule = _as_named(gates, signal, span_s)
    elif not gates.count:
        raise InputError(f"{_KEY}.count: this key is missing. Give the number of gates.")
    elif signal.kind == "triggers" and gates.by not in (None, "phase"):
        raise InputError(f"{_KEY}.by: {signal.origin} has only triggers. Use 'phase'.")
    else:
        _check_clock(signal, span_s)
        if signal.kind == "triggers":
            schedule = _by_phase(signal.time_s, gates.count, signal.origin)
        elif gates.by == "phase":  # the cycles at the two ends have a top outside the span
            wider_s = span_s[0] - LONGEST_CYCLE_S, span_s[1] + LONGEST_CYCLE_S
            edges_s, curve = _sampled(signal, wider_s)
            schedule = _by_phase(edges_s[_peaks(curve)], gates.count, signal.origin)
        else:
            edges_s, curve = _sampled(signal, span_s)
            schedule = _by_amplitude(edges_s, curve, gates.count, gates.by == "equal-time")
    lengths_s = np.diff(schedule.edges_s.clip(*span_s))
    lost = 1 - lengths_s[schedule.frame_of != NO_FRAME].sum() / (span_s[1] - span_s[0])
    warning = (
        f"{_KEY}: {lost:.0%} of the scan's time is in no gate, and its events are left out. "
        f"There {signal.origin} has ended, has a gap, or has a cycle of unusual length."
    )
    return schedule, [warning] * bool(lost > NOTABLE_LOSS)


def _check_clock(signal: Signal, span_s: Window) -> None:
    """Raise an InputError unless the signal covers the scan, with samples to spare."""
    (first_s, last_s), time_s = span_s, signal.time_s
    step_s, length_s = float(np.median(np.diff(time_s))), last_s - first_s
    covered_s = min(time_s[-1] + step_s, last_s) - max(time_s[0] - step_s, first_s)
    ratio = (time_s[-1] - time_s[0]) / length_s
    is_sparse = np.count_nonzero((time_s >= first_s) & (time_s <= last_s)) < 2
    is_in_ms = 700 < ratio < 1500 and step_s > 1
    if covered_s >= LEAST_COVERED * length_s and not (is_sparse or is_in_ms):
        return
    if is_in_ms:
        cure = "Its times look like milliseconds: name their column time_ms."
    elif ratio < LEAST_COVERED:
        cure = "It is too short. Check its unit of time, or set data.time_window_s to its span."
    else:
        offset_s = first_s - time_s[0]
        cure = f"If both began together, add {offset_s:.13g} to {_KEY}.offset_s."
    raise InputError(
        f"{_KEY}: {signal.origin} is on another clock than the events: it runs from "
        f"{time_s[0]:.13g} to {time_s[-1]:.13g} s, and they from {first_s:.13g} to {last_s:.13g} "
        f"s. {cure}"
    )


def _as_named(gates: Gates, signal: Signal, span_s: Window) -> Schedule:
    """Return the gates that the events name. They may be counted from 0 or from 1."""
    named = np.unique(signal.values[signal.values >= 0]).astype(int)
    if gates.by or gates.count not in (None, len(named)) or not 2 <= len(named) <= 64:
        raise InputError(
            f"{_KEY}: {signal.origin} names {len(named)} gates. Give from 2 to 64 there, and "
            "remove count and by."
        )
    frame_of = np.where(signal.values < 0, NO_FRAME, np.searchsorted(named, signal.values))
    edges_s = np.append(signal.time_s, max(span_s[1], signal.time_s[-1]) + 1)
    return Schedule(edges_s, frame_of, [f"gate {number} of the file" for number in named])


def _sampled(signal: Signal, span_s: Window) -> tuple[Array, Array]:
    """Return the edges of even steps over the scan, and the curve in each: NaN where unknown."""
    edges_s = span_s[0] + STEP_S * np.arange((span_s[1] - span_s[0]) // STEP_S + 2)
    middles_s, time_s = edges_s[:-1] + STEP_S / 2, signal.time_s
    step_s, after = np.median(np.diff(time_s)), np.searchsorted(time_s, middles_s)
    gaps_s = np.diff(time_s, prepend=time_s[0], append=time_s[-1])[after]
    is_known = (gaps_s <= LONGEST_GAP * step_s) & (middles_s > time_s[0] - step_s)
    is_known &= middles_s < time_s[-1] + step_s
    curve = np.where(is_known, np.interp(middles_s, time_s, signal.values), np.nan)
    if not is_known.any() or not np.ptp(np.nanpercentile(curve, [1, 99])):
        raise InputError(f"{_KEY}: {signal.origin} does not change during the scan. Check it.")
    return edges_s, curve


def _by_amplitude(edges_s: Array, curve: Array, count: int, equal_time: bool) -> Schedule:
    """Return gates from the curve's lowest values to its highest.

    Unless they are to be equally long, their levels leave the least motion within the gates. They
    are those of the quantiser of Lloyd (1982), each halfway between the means on its two sides.
    """
    known = np.sort(curve[~np.isnan(curve)])
    known = known.clip(*np.percentile(known, [OUTLYING_PERCENT, 100 - OUTLYING_PERCENT]))
    levels, sums = np.quantile(known, np.arange(1, count) / count), np.append(0, np.cumsum(known))
    if not equal_time:
        levels = np.linspace(known[0], known[-1], count + 1)[1:-1]
        for _ in range(200):
            cuts = np.concatenate([[0], np.searchsorted(known, levels), [len(known)]])
            if not np.diff(cuts).all():
                break
            means = np.diff(sums[cuts]) / np.diff(cuts)
            levels = (means[:-1] + means[1:]) / 2
    gate = np.where(np.isnan(curve), NO_FRAME, np.searchsorted(levels, curve, "right"))
    starts = np.flatnonzero(np.diff(gate, prepend=gate[0] - 1))
    bounds = [np.nanmin(curve), *levels, np.nanmax(curve)]
    names = [f"signal {bounds[n]:.4g} to {bounds[n + 1]:.4g}" for n in range(count)]
    return Schedule(np.append(edges_s[starts], edges_s[-1]), gate[starts], names)


def _peaks(curve: Array) -> Array:
    """Return the samples at which the curve's cycles have their tops."""
    from scipy.signal import find_peaks

    is_known = ~np.isnan(curve)
    filled = np.interp(np.arange(len(curve)), np.flatnonzero(is_known), curve[is_known])
    smooth = ndimage.gaussian_filter1d(filled, 0.04 / STEP_S, mode="nearest")
    return np.asarray(find_peaks(smooth, prominence=smooth[is_known].std())[0])


def _by_phase(triggers_s: Array, count: int, origin: str) -> Schedule:
    """Return gates that are equal parts of each cycle. A cycle of unusual length is in none."""
    if len(triggers_s) < 2:
        raise InputError(f"{_KEY}: {origin} has no whole cycle during the scan. Check it.")
    lengths_s = np.diff(triggers_s)
    is_usual = abs(np.log(lengths_s / np.median(lengths_s))) <= np.log(IRREGULAR)
    if lengths_s[is_usual].sum() < lengths_s.sum() / 4:
        raise InputError(
            f"{_KEY}: half of the cycles of {origin} are under {np.median(lengths_s):.3g} s, and "
            "those of that length fill little of its time. Remove doubled triggers."
        )
    starts_s = triggers_s[:-1, None] + lengths_s[:, None] * np.arange(count) / count
    frame_of = np.where(is_usual[:, None], np.arange(count), NO_FRAME).ravel()
    names = [
        f"{100 * n / count:.3g} to {100 * (n + 1) / count:.3g}% of a cycle" for n in range(count)
    ]
    return Schedule(np.append(starts_s, triggers_s[-1]), frame_of, names)
