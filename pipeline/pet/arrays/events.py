"""Checks the events that a user gives as arrays, and finds their bins."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sinoflow.pipeline.arguments import numbers, shaped
from sinoflow.pipeline.errors import InvalidValue
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.arrays.scanner import Setup
from sinoflow.pipeline.pet.listmode.records import records_of

MOST_EVENTS = 2**31 - 1  # their sorting packs an index and a key into one number


@dataclass(frozen=True, eq=False)
class EventList:
    """Events in the user's order. The arrays are copies, which nothing changes."""

    setup: Setup
    crystals: Array
    """(event, 2) numbers of real crystals."""
    tof_ps: Array | None

    @classmethod
    def checked(cls, setup: Setup, events: object, tof_ps: object, name: str) -> "EventList":
        """Return the events, if each names two of the scanner's crystals and any time is finite."""
        given, count = numbers(events, name), setup.scanner.unmerged.crystals
        if given.ndim != 2 or given.shape[1] != 2 or len(given) > MOST_EVENTS:
            raise InvalidValue(
                f"{name} has shape {given.shape}. Give the two crystals of each event as (event, "
                f"2), for up to {MOST_EVENTS:,} events."
            )
        is_whole = given.dtype.kind != "f" or (given == np.rint(given)).all()
        if not (is_whole and given.min(initial=0) >= 0 and given.max(initial=0) < count):
            is_bad = (given != np.rint(given)) | (given < 0) | (given >= count)
            at = int(is_bad.any(axis=1).argmax())
            raise InvalidValue(
                f"{name}: event {at:,} has the crystals {given[at].tolist()}, and the scanner's "
                f"are 0 to {count - 1:,}. Give whole numbers, and count from 0."
            )
        if tof_ps is None:
            return cls(setup, given.astype(np.int32), None)
        with np.errstate(over="ignore"):
            times = shaped(tof_ps, "tof_ps", (len(given),), name).astype(np.float32)
        if not (is_finite := np.isfinite(times)).all():
            raise InvalidValue(
                f"tof_ps: that of event {is_finite.argmin():,} is {times[is_finite.argmin()]}. "
                "Give each event its time in ps, or leave those without one out."
            )
        return cls(setup, given.astype(np.int32), times)

    def __len__(self) -> int:
        return len(self.crystals)

    @cached_property
    def _bins(self) -> Array:
        into = self.setup.scanner.merged_into
        return self.setup.finder.between(into[self.crystals[:, 0]], into[self.crystals[:, 1]])

    @property
    def dropped(self) -> int:
        """The number of events that lie on none of the scanner's lines."""
        return int(np.count_nonzero(self._bins < 0))

    def of_type(self, kind: str) -> tuple[Array, Array]:
        """Return the events that lie on a type's lines, and their bins in its flat sinogram."""
        first = list(self.setup.lines).index(kind)
        start, stop = self.setup.finder.starts[first : first + 2]
        chosen = np.flatnonzero((self._bins >= start) & (self._bins < stop))
        return chosen, self._bins[chosen] - start

    def histogram(self, kind: str) -> Array:
        """Return a type's (view, radial bin, plane) counts, as float32."""
        counts = np.zeros(self.setup.shape(kind), np.float32)
        bins, own = np.unique(self.of_type(kind)[1], return_counts=True)
        counts.reshape(-1)[bins] = own
        return counts

    def records(self, chosen: Array) -> Array:
        """Return the records of some events."""
        tof_ps = np.zeros(len(chosen), np.float32) if self.tof_ps is None else self.tof_ps[chosen]
        crystal_a, crystal_b = self.crystals[chosen].T
        return records_of(self.setup.scanner, crystal_a, crystal_b, tof_ps)

    def select(self, chosen: Array) -> "EventList":
        """Return some of the events."""
        tof_ps = None if self.tof_ps is None else self.tof_ps[chosen]
        return EventList(self.setup, self.crystals[chosen], tof_ps)
