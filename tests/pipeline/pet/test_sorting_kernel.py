"""Tests of the sorting of list-mode events into sinograms."""

import tracemalloc
from collections import Counter

import numpy as np
import pytest

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.sorting import sort_events
from tests.pipeline.pet.scanners import crystals_of, events, scanner

SCANNER = scanner()
LINES = build_lines(SCANNER, Binning())
ACROSS = 3, 96 + 51  # two crystals that face each other


def sort(chunks, window_s=None, lines=LINES):
    return sort_events(chunks, SCANNER, lines, "events.h5", window_s)


def random_events(count, crystals=SCANNER.crystals):
    random = np.random.default_rng(0)
    return events(*random.integers(crystals, size=(2, count)), None, random.random(count) < 0.3)


@pytest.mark.parametrize("binning", [Binning(), Binning(30, (2, 3, 4)), Binning(span=3)])
def test_every_event_is_in_its_bin_or_dropped_with_a_reason(binning):
    lines, chunk = build_lines(SCANNER, binning), random_events(60_000)
    data = sort([chunk], (1, 59), lines)
    timely = (chunk.time_ms >= 1000) & (chunk.time_ms < 59_000)
    kept = 0
    for late, sinograms in enumerate((data.prompts, data.delayeds)):
        used = timely & (chunk.delayed == late)
        tally = Counter(
            zip(chunk.crystal_a[used].tolist(), chunk.crystal_b[used].tolist(), strict=True)
        )
        for kind, each in lines.items():
            a, b = crystals_of(each)
            found = [
                tally[i, j] + tally[j, i]
                for i, j in zip(a.ravel().tolist(), b.ravel().tolist(), strict=True)
            ]
            expected = each.summed(np.reshape(found, a.shape))
            assert np.array_equal(sinograms[kind][each.has_pair(np.arange(each.views))], expected)
            assert data.tally["kept"][kind][("prompts", "delayeds")[late]] == expected.sum() > 0
            kept += expected.sum()
    assert data.tally["dropped"]["outside the time window"] == 2000
    assert kept + sum(data.tally["dropped"].values()) == 60_000
    assert data.fan_sums.sum() == 2 * kept


def test_the_ring_difference_counts_gaps_and_compression_merges_neighbours():
    limited = build_lines(SCANNER, Binning(max_ring_difference=(None, None, 2)))["SS"]
    assert set(np.diff(limited.rings_z_mm).ravel()) == {-8, -4, 0, 4, 8}
    assert [2, 4] not in limited.rings.tolist()  # three pitches apart, across the gap
    merged = build_lines(SCANNER, Binning(span=3))["SS"]
    places = 0, 1, 2, 3, 5, 6, 7, 8
    assert merged.planes == len({(a + b, round((b - a) / 3)) for a in places for b in places})
    for members in np.split(merged.rings_z_mm, merged.plane_starts[1:-1]):
        assert np.ptp(members.sum(axis=1)) == 0
        assert np.ptp(np.diff(members)) <= 8


def test_adjoining_time_windows_count_each_event_once_and_know_their_true_length():
    chunk = events([ACROSS[0]] * 101, [ACROSS[1]] * 101, 2000 + 100 * np.arange(101))
    first, second, whole = (sort([chunk], w).tally for w in ((0, 4.1), (4.1, 99), None))
    assert [t["kept"]["SS"]["prompts"] for t in (first, second, whole)] == [21, 80, 101]
    assert [t["duration_s"] for t in (first, second, whole)] == pytest.approx([2.1, 7.9, 10])
    assert second["start_s"] == pytest.approx(2.1)


def test_a_bin_holds_more_than_65535_counts():
    chunk = events([ACROSS[0]] * 70_000, [ACROSS[1]] * 70_000)
    assert sort([chunk, chunk]).prompts["SS"].max() == 140_000


def test_more_than_65536_crystals_do_not_wrap_around():
    large = scanner(
        {"blocks": [12, 9], "crystals": [10, 64], "crystal_mm": [3, 1, 10], "block_pitch_z_mm": 64},
        None,
    )
    assert large.crystals == 69_120
    lines = build_lines(large, Binning(5, (None, None, 1)))
    counts = sort_events([events([69_000], [68_940])], large, lines, "").prompts["SS"]
    hit = counts[lines["SS"].has_pair(np.arange(lines["SS"].views))] == 1
    assert sorted(end[hit].item() for end in crystals_of(lines["SS"])) == [68_940, 69_000]


def test_ten_times_the_events_take_no_more_memory():
    chunk, peaks = random_events(100_000), []
    for count in 1, 2, 20:
        tracemalloc.start()
        sort(chunk for _ in range(count))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.02 * peaks[1]


@pytest.mark.parametrize(
    ("chunks", "window_s", "message"),
    [
        (
            [events([3, 3], [147, 1188])],
            None,
            "crystal_b of event 1 is 1188, out of range.*0 to 1187",
        ),
        ([events([3], [147])], (5, 6), r"time_window_s = \[5, 6\] holds no events"),
        ([], None, "holds no events"),
        ([events([3], [4])], None, "none of its 1 events"),
    ],
)
def test_bad_events_get_a_clear_error(chunks, window_s, message):
    with pytest.raises(InputError, match=f"events.h5.*{message}"):
        sort(chunks, window_s)
