"""The time in which a scan counted, from stamps with every fault that clocks have."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.pet.clock.timeline import Timeline
from sinoflow.pipeline.pet.corrections.data_model import Decay, Timing
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.sorting import sort_events
from tests.pipeline.pet.scanners import events, scanner

SCANNER = scanner(insert=None)
LINES = build_lines(SCANNER, Binning())


def poisson_ms(rate_per_s, duration_s, seed=0, half_life_s=None):
    """The true times of a scan's events, in order."""
    random = np.random.default_rng(seed)
    time_ms = np.sort(random.uniform(0, 1000 * duration_s, random.poisson(rate_per_s * duration_s)))
    if half_life_s:
        time_ms = time_ms[random.random(len(time_ms)) < 0.5 ** (time_ms / 1000 / half_life_s)]
    return time_ms


def chunks_of(*files_ms, delayed=None, size=20_000):
    """Events between crystals that face each other, with these stamps in each file."""
    chunks = []
    for file, time_ms in enumerate(files_ms):
        a = np.random.default_rng(file).integers(48, size=len(time_ms))
        whole = replace(events(a, a + 48, time_ms, delayed), file=file)
        chunks += [whole[start : start + size] for start in range(0, len(whole), size)]
    return chunks


def sort(*files_ms, window_s=None, has_duration=False, **choices):
    chunks = chunks_of(*files_ms, **choices)
    return sort_events(chunks, SCANNER, LINES, "events.h5", window_s, has_duration=has_duration)


def jittered(time_ms, jitter_ms, seed=1):
    """The same stamps in the order in which they arrive, if each is delayed at random."""
    delays_ms = np.random.default_rng(seed).exponential(jitter_ms, len(time_ms))
    return time_ms[np.argsort(time_ms + delays_ms)]


def clean_series(seed):
    """A sound scan of any rate, decay, tick and order, with its duration and a tolerance in s."""
    random = np.random.default_rng(seed)
    duration_s, count = float(round(10 ** random.uniform(0.7, 3.6))), 10 ** random.uniform(1.7, 5)
    half_life_s = random.choice([0, duration_s / 6, duration_s])
    time_ms = poisson_ms(count / duration_s, duration_s, seed, half_life_s)
    time_ms += random.choice([0, 5000, 1.7e12])
    tick_ms = random.choice([0, 1, 100, 1000])
    time_ms = (
        time_ms,
        jittered(time_ms, random.choice([0.1, 5, 100]), seed),
        random.permutation(time_ms),
        time_ms[::-1],
    )[random.integers(4)]
    last_rate = count / duration_s * (0.5 ** (duration_s / half_life_s) if half_life_s else 1)
    stamps_ms = time_ms // tick_ms * tick_ms if tick_ms else time_ms
    return stamps_ms, duration_s, 12 / last_rate + 0.25 * tick_ms / 1000


def test_sound_scans_of_any_rate_keep_their_duration_and_raise_no_warning():
    for seed in range(60):
        stamps_ms, duration_s, tolerance_s = clean_series(seed)
        data = sort(stamps_ms)
        assert data.warnings == [], seed
        assert data.tally["duration_s"] == pytest.approx(duration_s, abs=tolerance_s), seed


@given(
    seed=st.integers(0, 2**16),
    rate_per_s=st.sampled_from([100, 700, 3000]),
    bits=st.sampled_from([None, 10, 13, 16, 32]),
    is_signed=st.booleans(),
    wrap_at_s=st.floats(1, 19),
    pause_s=st.sampled_from([0, 3.3, 15, 4000]),
    strays=st.integers(0, 5),
    jitter_ms=st.sampled_from([0, 3]),
    size=st.sampled_from([500, 9000, 10**6]),
)
def test_the_duration_is_the_time_counted_whatever_the_clock_does(
    seed, rate_per_s, bits, is_signed, wrap_at_s, pause_s, strays, jitter_ms, size
):
    random, time_ms = np.random.default_rng(seed), poisson_ms(rate_per_s, 20, seed)
    if bits and pause_s * 1000 > 2**bits / 2:  # such a clock cannot show so long a pause
        pause_s = 0
    time_ms = np.floor(jittered(time_ms + 1000 * pause_s * (time_ms > 7000), jitter_ms, seed))
    if bits:
        time_ms = (time_ms - round(1000 * wrap_at_s)) % 2**bits - is_signed * 2 ** (bits - 1)
    time_ms[random.integers(len(time_ms), size=strays)] = random.choice([-1, 1], strays) * (
        random.uniform(2**34, 2**40, strays)
    )
    data = sort(time_ms, size=size)
    assert data.tally["duration_s"] == pytest.approx(20, abs=0.01 + 20 / rate_per_s)
    assert data.tally["kept"]["SS"]["prompts"] == len(time_ms)
    assert bool(strays) <= any("stray" in text for text in data.warnings)


@pytest.mark.parametrize(
    ("places", "stamps_ms"),
    [
        ([0], [0]),
        ([-1], [9e6]),
        ([20_000], [161_000]),
        ([19_999, 20_000, 20_001], [4e9, 4e9, 4e9]),
        (range(7000, 7060), [0] * 60),
        (range(50, 40_000, 100), np.linspace(121e3, 140e3, 400)),
    ],
    ids=["first", "last", "near", "across chunks", "a burst", "one in a hundred"],
)
def test_stray_stamps_move_neither_the_duration_nor_the_start(places, stamps_ms):
    time_ms = 100_000 + poisson_ms(2500, 20)
    time_ms[list(places)] = stamps_ms
    data = sort(time_ms)
    np.testing.assert_allclose(data.tally["intervals_s"], [[0, 20]], atol=0.01)
    (warning,) = data.warnings
    assert f"stray time stamps, {len(stamps_ms)} in all" in warning
    assert sort(time_ms, window_s=(105, 999)).tally["start_s"] == pytest.approx(5, abs=0.01)
    assert sort(time_ms, has_duration=True).warnings == []


@pytest.mark.parametrize(
    ("stamped", "words"),
    [
        (lambda t: t % 2**13, "13 bits wraps every 8.192 s, 2 times"),
        (lambda t: t % 2**7, "7 bits wraps every 0.128 s, 156 times"),
        (lambda t: (t + 2**31 - 6000).astype(np.int64).astype(np.int32), "32 bits"),
        (lambda t: t % 6000, "wraps, restarts or is set back 3 times"),
    ],
    ids=["13 bits", "7 bits", "signed overflow", "decimal"],
)
def test_a_time_window_is_taken_on_the_unwrapped_clock(stamped, words):
    true_ms = np.floor(jittered(poisson_ms(5000, 20), 1))
    stamps_ms = stamped(true_ms)
    start_s = (stamps_ms[0] - true_ms[0]) / 1000
    data = sort(stamps_ms, window_s=(start_s + 5, start_s + 17))
    assert data.tally["kept"]["SS"]["prompts"] == ((true_ms >= 5000) & (true_ms < 17_000)).sum()
    np.testing.assert_allclose(data.tally["intervals_s"], [[5, 17]], atol=1e-6)
    (warning,) = data.warnings
    assert words in warning


@pytest.mark.parametrize("order", [np.sort, np.random.default_rng(0).permutation])
def test_the_decay_is_integrated_over_the_intervals_between_pauses(order):
    time_ms = poisson_ms(4000, 60, half_life_s=20)
    time_ms = time_ms[(time_ms < 9000) | ((time_ms > 24_000) & (abs(time_ms - 41_000) > 1000))]
    data = sort(order(time_ms))
    np.testing.assert_allclose(data.tally["intervals_s"], [[0, 9], [24, 40], [42, 60]], atol=0.02)
    (warning,) = data.warnings
    assert "2 pauses with no event, of 17 s in all" in warning and "15 s from 8.99" in warning
    exposure_s = 1000 * Decay(half_life_s=20).exposure(Timing.of(data.tally))
    assert len(time_ms) / exposure_s == pytest.approx(4000, rel=0.01)
    assert sort(time_ms, window_s=(25, 39)).warnings == []
    assert sort(time_ms, window_s=(5, 30)).tally["duration_s"] == pytest.approx(10, abs=0.01)
    with pytest.raises(InputError, match="outside its pauses"):
        sort(time_ms, window_s=(10, 20))


def test_marks_of_a_second_stand_for_the_second_that_follows():
    time_ms = poisson_ms(5000, 12.4)
    stamps_ms = time_ms // 1000 * 1000
    assert sort(stamps_ms).tally["duration_s"] == pytest.approx(12.4, abs=0.05)
    assert sort(stamps_ms, window_s=(2.5, 7.2)).tally["intervals_s"] == [[3, 8]]
    paused = sort(stamps_ms[stamps_ms != 4000])
    assert paused.tally["duration_s"] == pytest.approx(11.4, abs=0.05)
    assert "pause with no event, of 1 s from 4 s on" in paused.warnings[0]


@pytest.mark.parametrize("size", [9000, 10**6])
def test_marks_of_a_second_may_wrap_too(size):
    data = sort(poisson_ms(12_000, 20) // 1000 * 1000 % 2**13, size=size)
    assert data.tally["intervals_s"] == [[0, 20]]


def test_files_whose_clocks_restart_follow_one_another():
    true_ms = np.floor(poisson_ms(3000, 20))
    parts = np.split(true_ms, np.searchsorted(true_ms, [8000, 11_000]))
    restarted = parts[0], parts[1] - 8000, parts[2] - 11_000
    data = sort(*restarted, window_s=(6, 15))
    assert data.tally["kept"]["SS"]["prompts"] == ((true_ms >= 6000) & (true_ms < 15_000)).sum()
    assert data.tally["duration_s"] == pytest.approx(9)
    assert "restarts in 2 of its 3 files" in data.warnings[0]
    assert sort(*restarted).tally["duration_s"] == pytest.approx(20)
    for sound in parts, parts[::-1]:
        data = sort(*sound)
        assert (data.tally["duration_s"], data.warnings) == (pytest.approx(20), [])


def test_delayeds_that_are_stored_after_the_prompts_add_no_time():
    prompts_ms, delayeds_ms = poisson_ms(2000, 20), poisson_ms(300, 20, 1)
    flags = np.repeat([0, 1], [len(prompts_ms), len(delayeds_ms)])
    in_one_file = chunks_of(np.append(prompts_ms, delayeds_ms), delayed=flags)
    late = chunks_of(delayeds_ms, delayed=np.ones(len(delayeds_ms)))
    for chunks in in_one_file, chunks_of(prompts_ms) + [replace(c, file=1) for c in late]:
        data = sort_events(chunks, SCANNER, LINES, "events.h5")
        assert (data.tally["duration_s"], data.warnings) == (pytest.approx(20, abs=0.01), [])


def test_read_out_buffers_that_take_turns_are_no_restarts():
    time_ms = poisson_ms(5000, 20)
    board = np.random.default_rng(0).integers(3, size=len(time_ms))
    data = sort(time_ms[np.lexsort((board, time_ms // 500))], window_s=(4, 99))
    assert (data.tally["duration_s"], data.warnings) == (pytest.approx(16, abs=0.01), [])
    assert data.tally["kept"]["SS"]["prompts"] == (time_ms >= 4000).sum()


@pytest.mark.parametrize("tick_ms", [1e-6, 1, 100])
@pytest.mark.parametrize(
    "stamped",
    [
        lambda t: np.minimum(t, 16_400),
        lambda t: np.maximum(t, 3000),
        lambda t: np.where((t > 5000) & (t < 9000), 5000, t),
        lambda t: np.where(t > 5000, np.maximum(t - 4000, 5000), t),
    ],
    ids=["saturates", "starts late", "freezes and catches up", "freezes and goes on"],
)
def test_a_clock_that_stands_still_loses_no_time(stamped, tick_ms):
    data = sort(stamped(poisson_ms(5000, 20)) // tick_ms * tick_ms)
    assert data.tally["duration_s"] == pytest.approx(20, rel=0.02)
    (warning,) = data.warnings
    assert "stands still once" in warning


@pytest.mark.parametrize("garbage", [lambda n: 0, lambda n: np.arange(n) * 2654435761 % 2**32])
def test_thousands_of_stray_stamps_move_nothing(garbage):
    time_ms = 60_000 + poisson_ms(15_000, 20)
    is_stray = np.random.default_rng(1).random(len(time_ms)) < 0.02
    time_ms[is_stray] = garbage(is_stray.sum())
    data = sort(time_ms)
    np.testing.assert_allclose(data.tally["intervals_s"], [[0, 20]], atol=0.02)
    assert f"stray time stamps, {is_stray.sum():,} in all" in str(data.warnings)


def test_a_pause_through_which_a_few_events_trickle_is_named_with_its_length():
    time_ms = poisson_ms(5000, 20)
    time_ms = time_ms[(abs(time_ms - 8000) > 3000) | (np.arange(len(time_ms)) % 100 == 0)]
    (warning,) = sort(time_ms).warnings
    assert float(warning.rpartition(" = ")[2][:-1]) == pytest.approx(14.06, abs=0.2)
    assert sort(time_ms, window_s=(12, 20)).warnings == []


def test_seconds_that_are_taken_for_milliseconds_are_named():
    assert "name them time_s" in sort(poisson_ms(5000, 20) / 1000).warnings[0]


def test_a_bolus_after_a_quiet_start_is_no_pause():
    data = sort(np.append(poisson_ms(20, 10), 10_000 + poisson_ms(10_000, 5)))
    assert (data.tally["duration_s"], data.warnings) == (pytest.approx(15, abs=0.2), [])


def test_shuffled_stamps_that_fill_a_counter_may_have_wrapped():
    stamps_ms = np.random.default_rng(0).permutation(np.floor(poisson_ms(5000, 20)) % 2**13)
    assert "may have wrapped unseen" in sort(stamps_ms).warnings[0]


def test_events_without_times_have_no_duration_and_take_no_window():
    for files in [np.zeros(500)], [poisson_ms(100, 5), np.zeros(500)]:
        assert sort(*files).tally["duration_s"] == 0
        with pytest.raises(InputError, match=r"no times, so data\.time_window_s cannot"):
            sort(*files, window_s=(0, 1))


def test_a_wrapping_clock_takes_no_more_memory_for_ten_times_the_events():
    (first,), peaks = chunks_of(np.arange(50_000) / 10, size=50_000), []
    for count in 4, 40:
        tracemalloc.start()
        timeline = Timeline()
        stream = (replace(first, time_ms=(first.time_ms + 5000 * n) % 2**12) for n in range(count))
        assert sum(map(len, timeline.follow(stream))) == 50_000 * count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert timeline.counted.duration_ms == pytest.approx(5000 * count, abs=1)
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.parametrize("randoms", [0, 3000])
def test_swapped_flags_are_swapped_back(randoms):
    random = np.random.default_rng(0)
    a = random.integers(48, size=5000)
    pairs = np.hstack([[a, a + 48], random.integers(SCANNER.crystals, size=(2, 2 * randoms))])
    flags = np.arange(pairs.shape[1]) >= 5000 + randoms
    right, wrong = (
        sort_events([events(*pairs, None, f)], SCANNER, LINES, "e.h5") for f in (flags, ~flags)
    )
    assert right.warnings == [] and "prompts and delayeds are swapped" in wrong.warnings[0]
    assert wrong.tally["is_swapped"]
    assert wrong.tally | {"corrected": [], "is_swapped": False} == right.tally
    np.testing.assert_array_equal(wrong.prompts["SS"], right.prompts["SS"])
    np.testing.assert_array_equal(wrong.fan_sums, right.fan_sums)
    assert wrong.delayeds.keys() == right.delayeds.keys()


def test_more_delayeds_than_prompts_that_are_not_swapped_are_refused():
    random = np.random.default_rng(0)
    a = random.integers(48, size=2000)
    pairs = np.hstack([[a, a + 48], random.integers(SCANNER.crystals, size=(2, 20_000))])
    with pytest.raises(InputError, match=r"e\.h5 has .* delayeds and only 2,000 prompts"):
        sort_events([events(*pairs, None, np.arange(22_000) >= 2000)], SCANNER, LINES, "e.h5")
