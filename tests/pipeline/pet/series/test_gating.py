"""Schedules of frames and gates, and the tables that signals come in."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.signals import Signal, read_signal
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.pet.clock.timeline import on_one_clock
from sinoflow.pipeline.pet.series.gating import gate_schedule
from sinoflow.pipeline.pet.series.schedule import NO_FRAME, Schedule, check_within
from sinoflow.pipeline.spec.pet_series import Gates
from tests.pipeline.pet.scanners import events

TIME_S = np.arange(0, 60.01, 0.04)
BREATH = np.cos(np.pi * TIME_S / 4) ** 4  # it dwells at its low end, as breathing does


def schedule_of(signal, span_s=(0, 60), **keys):
    return gate_schedule(Gates(**keys), signal, span_s)


def curve(time_s=TIME_S, values=BREATH):
    return Signal("amplitude", time_s, values, "belt.csv")


def lengths_s(schedule):
    used = schedule.frame_of != NO_FRAME
    return np.bincount(schedule.frame_of[used], np.diff(schedule.edges_s)[used])


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 4000), min_size=2, max_size=12, unique=True), st.booleans())
def test_each_event_is_in_the_frame_that_holds_its_start_and_times_add_up(cuts_ms, has_gaps):
    cuts_s = np.sort(cuts_ms) / 1000
    frames_s = list(pairwise(cuts_s))[:: 1 + has_gaps]
    time_ms = np.repeat(np.arange(4000.0), 3)  # a clock that ticks in ms
    _, timeline = on_one_clock([events(0 * time_ms, 0 * time_ms, time_ms)], list)
    schedule = Schedule.of_frames(frames_s)
    frame_of, timings = schedule.frames_at(time_ms), schedule.timings(timeline)
    for n, (start_s, stop_s) in enumerate(frames_s):
        assert np.count_nonzero(frame_of == n) == 3 * round(1000 * (stop_s - start_s))
        assert timings[n][:2] == pytest.approx((start_s, stop_s - start_s))


@pytest.mark.parametrize(
    ("frames_s", "span_s", "words"),
    [
        ([(0, 10), (30, 40)], (0, 20), "frame 2, 30 to 40 s, lies outside the data.*0 to 20 s"),
        ([(0, 5000), (5000, 20000)], (0, 20), "look like milliseconds"),
        ([(0, 10), (10, 20)], (3600, 3620), "add 3600 to the frames"),
    ],
)
def test_frames_outside_the_data_are_refused_with_the_cause(frames_s, span_s, words):
    with pytest.raises(InputError, match=words):
        check_within(frames_s, span_s, "e.h5")


def test_amplitude_gates_rise_and_leave_less_motion_than_equally_long_ones():
    motions = {}
    for by in "amplitude", "equal-time":
        schedule, warnings = schedule_of(curve(), count=5, by=by)
        gate = schedule.frames_at(1000 * TIME_S[:-1])
        means = np.bincount(gate, BREATH[:-1]) / np.bincount(gate)
        assert warnings == [] and (np.diff(means) > 0).all() and len(means) == 5
        motions[by] = (BREATH[:-1] - means[gate]).std()
    assert lengths_s(schedule) == pytest.approx([12] * 5, rel=0.02)
    assert motions["amplitude"] < 0.8 * motions["equal-time"]


def test_a_cough_takes_no_gate_for_itself():
    values = BREATH + 30 * (abs(TIME_S - 20) < 0.1)
    assert lengths_s(schedule_of(curve(values=values), count=4)[0]).min() > 6


def test_phases_start_at_the_tops_of_a_noisy_curve():
    noisy = BREATH + np.random.default_rng(0).normal(0, 0.03, len(BREATH))
    schedule, _ = schedule_of(curve(values=noisy), count=4, by="phase")
    assert schedule.frames_at(np.array([8500, 9500, 10500, 11500.0])).tolist() == [0, 1, 2, 3]


def test_a_missed_beat_is_in_no_gate():
    triggers_s = np.delete(np.arange(0, 21.0), [7, 15])
    schedule, warnings = schedule_of(Signal("triggers", triggers_s, [], "ecg"), (0, 20), count=4)
    assert schedule.frames_at(np.array([5100, 5900, 6100, 7900, 8300.0])).tolist() == [
        0,
        3,
        -1,
        -1,
        1,
    ]
    assert "20% of the scan's time is in no gate" in warnings[0]


def test_a_gap_in_a_curve_is_in_no_gate():
    kept = abs(TIME_S - 30) > 5
    schedule, warnings = schedule_of(curve(TIME_S[kept], BREATH[kept]), count=3)
    assert schedule.frames_at(np.array([30000.0])) == NO_FRAME and "17%" in warnings[0]


@pytest.mark.parametrize(
    ("time_s", "words"),
    [
        (TIME_S + 1.8e9, "another clock.*add -1800000000 to data.gates.offset_s"),
        (TIME_S + 20, "another clock.*add -20 to"),
        (TIME_S * 1000, "another clock.*milliseconds"),
        (TIME_S / 60, "another clock.*too short"),
    ],
)
def test_a_signal_on_another_clock_is_refused(time_s, words):
    with pytest.raises(InputError, match=words):
        schedule_of(curve(time_s), count=4)


def test_a_flat_signal_and_a_missing_count_are_refused():
    with pytest.raises(InputError, match="does not change"):
        schedule_of(curve(values=0 * BREATH), count=4)
    with pytest.raises(InputError, match=r"gates\.count"):
        schedule_of(curve())


@pytest.mark.parametrize(
    "text",
    [
        "time_s,belt\n0,5\n0.5,7.5\n1,6\n",
        "0 5\n0.5 7.5\n1 6\n",
        "\ufeffBelt (mm);Time (ms)\r\n5;0\r\n7,5;500\r\n6;1000\r\n",
        ",t,amplitude\n0,0,5\n1,0.5,7.5\n2,1,6\n",
        "# a belt\nTimeMs\tvalue\n0\t5\n500\t7.5\n1000\t6\n",
        "ms,signal\n0,5\n500,7.5\n1000,6\n",
    ],
)
def test_a_signal_is_read_however_it_was_saved(tmp_path, text):
    (tmp_path / "s.csv").write_text(text, "utf-8")
    signal = read_signal(Source("s.csv", tmp_path))
    assert signal.kind == "amplitude"
    assert (signal.time_s.tolist(), signal.values.tolist()) == ([0, 0.5, 1], [5, 7.5, 6])


def test_triggers_are_one_column_or_a_column_of_pulses(tmp_path):
    (tmp_path / "one.csv").write_text("trigger_ms\n100\n900\n")
    pulses = np.column_stack([np.arange(15) / 10, np.isin(np.arange(15), [1, 9, 10])])
    np.savetxt(tmp_path / "two.csv", pulses, delimiter=",")
    for name in "one.csv", "two.csv":
        signal = read_signal(Source(name, tmp_path))
        assert signal.kind == "triggers" and signal.time_s == pytest.approx([0.1, 0.9])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time_s,a\n0,1\n1,2\n1,3\n", "line 4.*not after"),
        ("time_s,a,b\n0,1,2\n1,5,0\n2,3,7\n", "2 columns beside"),
        ("time_h,a\n0,1\n1,2\n", "no known unit"),
        ("time_s,a\n0,1\n,2\n2,3\n", "line 3"),
        ("time_s,a\n0,1\n1,x\n2,y\n", "most rows have no number"),
        ("time_s,a\n0,1\n1,3\n2,7\n", "only rises"),
        ("belt\n3\n4\n2\n", "One column alone"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, words):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_signal(Source("s.csv", tmp_path))


BEATS_S = np.cumsum(np.random.default_rng(1).integers(75, 95, 40)) / 100
TICKS_S = np.arange(3500) / 100
PULSES = np.isin(np.arange(3500), np.round(100 * BEATS_S))


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("beat,time_s", (np.arange(40) + 1, BEATS_S)),
        ("time_s,rr_ms", (BEATS_S, 1000 * np.diff(BEATS_S, prepend=0))),
        ("time_s,mark", (BEATS_S, np.ones(40))),
        ("time_s,volts", (TICKS_S, 5 * PULSES)),
        ("time_s,volts", (TICKS_S, 1 - PULSES)),
        ("time_s,volts", (TICKS_S, 5 * PULSES + np.random.default_rng(2).normal(0, 0.05, 3500))),
    ],
)
def test_triggers_are_not_taken_for_a_curve(tmp_path, header, columns):
    np.savetxt(
        tmp_path / "s.csv", np.column_stack(columns), "%.6g", ",", header=header, comments=""
    )
    signal = read_signal(Source("s.csv", tmp_path))
    assert signal.kind == "triggers" and signal.time_s == pytest.approx(BEATS_S)


@pytest.mark.parametrize("code", [np.nan, -9999])
def test_a_sensors_dropout_is_a_gap(tmp_path, code):
    is_lost = abs(TIME_S - 30) < 3
    np.savetxt(tmp_path / "s.csv", np.column_stack([TIME_S, np.where(is_lost, code, BREATH)]))
    assert read_signal(Source("s.csv", tmp_path)).values == pytest.approx(BREATH[~is_lost])


def test_a_time_window_keeps_the_cycles_at_its_ends():
    schedule, warnings = schedule_of(curve(), (10, 30), count=4, by="phase")
    assert warnings == [] and schedule.frames_at(np.array([10500, 29500.0])).tolist() == [2, 1]


def test_doubled_triggers_are_refused():
    doubled_s = np.sort([*BEATS_S, *BEATS_S + 0.01])
    with pytest.raises(InputError, match="doubled triggers"):
        schedule_of(Signal("triggers", doubled_s, [], "ecg"), (1, 30), count=4)
