"""Turns a pile of records into what the solver reads: sorted rows, each with its background."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.cores import cores, spread
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.listmode.backgrounds import Backgrounds
from sinoflow.pipeline.pet.listmode.motion import Motion
from sinoflow.pipeline.pet.listmode.projector import EventProjector
from sinoflow.pipeline.pet.listmode.records import Pile, SortKeys
from sinoflow.pipeline.pet.listmode.rows import Tubes, widest_mm
from sinoflow.pipeline.pet.listmode.stored import EventBlock
from sinoflow.pipeline.pet.listmode.times import Times
from sinoflow.pipeline.progress import Progress


@dataclass(frozen=True, eq=False)
class MovingBody:
    """The maps of a body at rest, and as the sinograms see it. Each comes with its projector."""

    still: tuple[EventProjector, Array]
    seen: tuple[EventProjector, Array]

    @classmethod
    def of(cls, still: Map, seen: Map, unit_mm: float) -> "MovingBody":
        """Return the two maps, ready for rows in this unit."""
        projectors = (EventProjector((own.grid,), unit_mm, 0.0) for own in (still, seen))
        one, other = (
            (projector, projector.tiled(own.values))
            for projector, own in zip(projectors, (still, seen), strict=True)
        )
        return cls(one, other)

    def excess(self, records: Array, tubes: Tubes, motion: Motion) -> Array:
        """Return the sinograms' survival of each event's line, over that in its own pose."""
        crystals = records["a"], records["b"]
        moved = tubes.rows(*crystals, pose=records["pose"], undoing=motion.undoing)
        own = self.still[0].forward(self.still[1], moved)
        return np.asarray(np.exp(own - self.seen[0].forward(self.seen[1], tubes.rows(*crystals))))


class Converter:
    """Converts the piles of one scan, and notes the widest tube among them."""

    def __init__(
        self, scanner: Scanner, times: Times | None, motion: Motion | None, body: MovingBody | None
    ) -> None:
        self.times, self.motion, self.body = times, motion, body
        self.widest_mm, self._keys = 0.0, SortKeys(scanner)

    def blocks(
        self, pile: Pile, tubes: Tubes, backgrounds: Backgrounds, progress: Progress
    ) -> Iterator[EventBlock]:
        """Yield a pile's events in order, but for those on masked lines. The pile is used up."""
        count, done = len(pile), 0
        progress(0, count, f"sorting the {tubes.kind} events")
        for piece in pile.sorted(self.keys_of):
            progress(done := done + len(piece), count, f"storing the {tubes.kind} events")
            parts = np.array_split(piece, cores())
            for block in spread(self.converted, [(own, tubes, backgrounds) for own in parts]):
                self.widest_mm = max(self.widest_mm, widest_mm(block[0], tubes.unit_mm))
                yield block

    def keys_of(self, records: Array) -> Array:
        """Return the keys by which records are sorted."""
        return self._keys(records, self.times.toward_b_mm(records) if self.times else None)

    def converted(self, records: Array, tubes: Tubes, backgrounds: Backgrounds) -> EventBlock:
        """Return the rows and the backgrounds of records, but for those on masked lines."""
        ratios = backgrounds.of_lines(records["a"], records["b"])
        if (is_masked := np.isnan(ratios[:, 0])).any():
            records, ratios = records[~is_masked], ratios[~is_masked]
        crystals, (randoms, scatter) = (records["a"], records["b"]), ratios.T
        moving = (records["pose"], self.motion.undoing) if self.motion else ()
        if self.times:
            toward_b_mm = self.times.toward_b_mm(records)
            rows = tubes.rows(*crystals, toward_b_mm, self.times.sigmas_mm[tubes.kind], *moving)
            background = randoms / np.float32(self.times.window_mm)
            background += scatter * backgrounds.scatter_density(*crystals, toward_b_mm)
        else:
            rows, background = tubes.rows(*crystals, 0.0, 0.0, *moving), randoms + scatter
        if self.motion and self.body and background.any():
            background *= self.body.excess(records, tubes, self.motion)
        return rows, background
