"""Dead time, against blocks that go blind photon by photon."""

import numpy as np
import pytest

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.events import write_events
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.pet.corrections.dead_time import BlindBlocks, Losses
from sinoflow.pipeline.pet.corrections.randoms import fit_singles
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.sorting import sort_events
from sinoflow.pipeline.spec.pet_series import DeadTime
from tests.pipeline.pet.scanners import events, scanner

SCANNER = scanner(insert=None)
LINES = build_lines(SCANNER, Binning())
TAU_S, WINDOW_S, LENGTH_S = 3e-5, 1e-6, 8


def counted(time_s, paralysable):
    """Which photons of one block are counted, in order of time."""
    if paralysable:
        return np.diff(time_s, prepend=-1) > TAU_S
    kept, free_s = np.zeros(len(time_s), bool), -1.0
    for n, at_s in enumerate(time_s.tolist()):
        if at_s > free_s:
            kept[n], free_s = True, at_s + TAU_S
    return kept


def scan(paralysable):
    """A source that decays over two half-lives, on blocks of which some are twice as busy.

    Return its events, the share of its trues that were counted, and the counted singles.
    """
    random, rate = np.random.default_rng(0), np.log(2) / 4

    def times_s(count):
        return -np.log1p(np.expm1(-rate * LENGTH_S) * random.random(count)) / rate

    one = random.integers(SCANNER.crystals, size=100_000)
    other = (one + random.integers(24, 72, len(one))) % 96 + 96 * random.integers(8, size=len(one))
    weights = 1.0 + (np.arange(SCANNER.crystals) % 96 < 32)
    lone = random.choice(SCANNER.crystals, 700_000, p=weights / weights.sum())
    crystals, decays_s = np.concatenate([one, other, lone]), times_s(len(one))
    time_s = np.concatenate([decays_s, decays_s, times_s(len(lone))])
    block = crystals // (4 * 96) * 12 + crystals % 96 // 8
    order, kept = np.argsort(time_s), np.zeros(len(time_s), bool)
    for number in range(24):
        own = order[block[order] == number]
        kept[own] = counted(time_s[own], paralysable)
    trues = kept[: len(one)] & kept[len(one) : 2 * len(one)]
    parts, singles = (
        [(one[trues], other[trues], decays_s[trues], np.zeros(trues.sum()))],
        order[kept[order]],
    )
    for delay_s, flag in (1e-3, 0), (2e-3, 1):  # chance pairs, as two delayed windows see them
        first, stop = (
            np.searchsorted(time_s[singles], time_s[singles] + delay_s + w)
            for w in (0, WINDOW_S / 2)
        )
        early = np.repeat(singles, stop - first)
        late = singles[
            np.concatenate([np.arange(first[n], stop[n]) for n in np.flatnonzero(stop - first)])
        ]
        parts.append((crystals[early], crystals[late], time_s[early], np.full(len(early), flag)))
    a, b, at_s, delayed = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(at_s)
    found = events(a[order], b[order], 1000 * at_s[order], delayed[order])
    return found, (one, other, trues.mean()), (time_s[singles], block[singles])


@pytest.mark.parametrize(
    ("paralysable", "source", "tick_ms"),
    [
        (True, "delayeds", 0),
        (True, "delayeds", 250),
        (True, "delayeds", 1000),
        (True, "sum", 0),
        (False, "blocks", 0),
    ],
)
def test_the_live_shares_give_the_trues_that_were_counted(tmp_path, paralysable, source, tick_ms):
    found, (one, other, share), singles = scan(paralysable)
    if tick_ms:
        found.time_ms[:] -= found.time_ms % tick_ms
    write_events(tmp_path / "e.h5", found)
    data = sort_events([found], SCANNER, LINES, "e.h5")
    randoms = fit_singles(LINES, data.fan_sums[1], {"SS": data.delayeds["SS"].sum(axis=(0, 1))})
    rates = np.histogram2d(*singles, [np.arange(17) / 2, np.arange(25)])[0] * 2
    rates = rates if source == "blocks" else rates.sum(axis=1)
    np.savetxt(
        tmp_path / "s.csv", np.column_stack([np.arange(16) / 2 + 0.25, rates]), delimiter=","
    )
    settings = DeadTime(
        tau_ns=1e9 * TAU_S, paralysable=paralysable, coincidence_window_ns=1e9 * WINDOW_S
    )
    files = Source("e.h5", tmp_path), None if source == "delayeds" else Source("s.csv", tmp_path)
    losses = Losses.of(settings, SCANNER, LINES, *files, data.tally, None)
    live = losses.live_shares(losses.whole, randoms)
    assert share < 0.8
    assert np.mean(live[one] * live[other]) == pytest.approx(share, rel=0.01)
    slow = Losses.of(
        settings.model_copy(update={"tau_ns": 1e12 * TAU_S}),
        SCANNER,
        LINES,
        *files,
        data.tally,
        None,
    )
    with pytest.raises(InputError, match=r"tau_ns.*cannot count"):
        slow.live_shares(slow.whole, randoms)
    for factor in (1e-3, 0.3) if source != "delayeds" else ():
        np.savetxt(tmp_path / "s.csv", np.column_stack([np.arange(16) / 2 + 0.25, factor * rates]))
        with pytest.raises(InputError, match="not thousands"):
            Losses.of(settings, SCANNER, LINES, *files, data.tally, None).live_shares(
                losses.whole, randoms
            )


def test_blocks_count_array_by_array_and_their_layers_go_blind_together():
    blocks = BlindBlocks.of(DeadTime(tau_ns=[300, 100]), scanner(ring={"layers": 2}))
    assert blocks.tau_s == pytest.approx([3e-7] * 24 + [1e-7] * 12)
    assert blocks.block_of[[0, 8, 4 * 96, 768, 1536]].tolist() == [0, 1, 12, 0, 24]
    with pytest.raises(InputError, match="one for each of 2 arrays"):
        BlindBlocks.of(DeadTime(tau_ns=[1, 2, 3]), scanner())
