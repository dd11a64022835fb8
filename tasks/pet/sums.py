"""The sums that `ingest` stores beside sinograms that were not sorted from events."""

import numpy as np

from sinoflow.data_specs import pet_arrays
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.corrections.efficiency import find_dead_crystals
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.store.artifact import Draft


class Sums:
    """Adds up (pair, plane) counts, which come a few views at a time."""

    def __init__(self, scanner: Scanner, lines: dict[str, Lines]) -> None:
        self.scanner, self.has_delayeds = scanner, False
        self.fans = np.zeros((2, scanner.crystals))
        self._overviews = {k: np.zeros((own.views, own.radial_bins)) for k, own in lines.items()}
        self._planes = {kind: np.zeros(own.planes) for kind, own in lines.items()}

    def add_prompts(self, lines: Lines, views: Array, counts: Array) -> None:
        """Add the prompts of consecutive views."""
        overview = self._overviews[lines.kind][views[0] : views[-1] + 1]
        overview[lines.has_pair(views)] = counts.sum(1, float)
        add_fans(self.fans[0], lines, views, counts)

    def add_delayeds(self, lines: Lines, views: Array, counts: Array) -> None:
        """Add their delayeds."""
        self.has_delayeds = True
        self._planes[lines.kind] += counts.sum(0, float)
        add_fans(self.fans[1], lines, views, counts)

    def alive(self) -> Array:
        """Return a (crystal,) mask of those that do not seem dead."""
        return ~find_dead_crystals(self.scanner, self.fans[0])

    def write(self, out: Draft, alive: Array, dropped: dict[str, int]) -> None:
        """Store the sums, and the tally of the counts that were kept and dropped."""
        out.write(pet_arrays.FANS, self.fans.round().astype(np.int64))
        out.write(pet_arrays.ALIVE, alive)
        kept = {}
        for kind, overview in self._overviews.items():
            planes = self._planes[kind]
            out.write(pet_arrays.OVERVIEW.of(kind), overview.round().astype(np.uint32))
            if self.has_delayeds:
                out.write(pet_arrays.DELAYED_PLANES.of(kind), planes.round().astype(np.int64))
            kept[kind] = {"prompts": round(overview.sum()), "delayeds": round(planes.sum())}
        out.attrs |= {
            "events": sum(sum(tally.values()) for tally in (dropped, *kept.values())),
            "kept": kept,
            "dropped": dropped,
            "has_delayeds": self.has_delayeds,
            "silent": int((~alive).sum()),
        }


def add_fans(fans: Array, lines: Lines, views: Array, counts: Array) -> None:
    """Add (pair, plane) counts to the sums of their crystals. A plane's ring pairs share evenly."""
    pairs, planes = lines.pairs[lines.pairs_in(views)], lines.plane_of
    for end, detector in enumerate((lines.a, lines.b)):
        shares = np.zeros((lines.planes, len(detector.rings_mm)))
        np.add.at(shares, (planes, lines.rings[:, end]), 1 / np.diff(lines.plane_starts)[planes])
        np.add.at(fans, detector.numbers.T[pairs[:, end]], counts @ shares)
