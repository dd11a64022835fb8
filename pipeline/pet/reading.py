"""A file's events, with their crystals checked and numbered as a scanner's sinograms have them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.events import EventFiles, Events
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.pet.geometry.scanner import Scanner


@dataclass(frozen=True, eq=False)
class ScannerEvents:
    """The chunks of a file, read afresh each time that they are gone through."""

    source: Source
    scanner: Scanner
    is_real: bool = False
    """Whether the events keep their real crystals, if the scanner's are merged."""

    def __iter__(self) -> Iterator[Events]:
        real, seen = self.scanner.unmerged, 0
        for chunk in EventFiles(self.source, real.table()):
            check_crystals(chunk, real.crystals, self.source, seen)
            seen += len(chunk)
            yield chunk if self.is_real else with_merged_crystals(chunk, self.scanner)


def with_merged_crystals(chunk: Events, scanner: Scanner) -> Events:
    """Return events of the real crystals as those of a scanner's merged ones, if it has any."""
    if not scanner.real:
        return chunk
    a, b = (scanner.merged_into[own] for own in (chunk.crystal_a, chunk.crystal_b))
    return replace(chunk, crystal_a=a, crystal_b=b)


def check_crystals(chunk: Events, crystals: int, name: object, seen: int) -> None:
    """Raise an InputError if an event names no crystal. `seen` events came before this chunk."""
    for field in "crystal_a", "crystal_b":
        numbers = getattr(chunk, field)
        if not numbers.shape == chunk.time_ms.shape == chunk.delayed.shape:
            raise ValueError("the arrays of a chunk of events differ in length")
        if numbers.min(initial=0) < 0 or numbers.max(initial=0) >= crystals:
            at = int(np.argmax((numbers < 0) | (numbers >= crystals)))
            raise InputError(
                f"{name}: {field} of event {seen + at:,} is {numbers[at]}, out of range: the "
                f"scanner's crystals are 0 to {crystals - 1}. Check [scanner], and count from 0."
            )
