"""PET coincidences from any list-mode file."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from sinoflow.pipeline.formats.facts import Facts
from sinoflow.pipeline.formats.limits import reading
from sinoflow.pipeline.formats.listmode import gate, readers_of
from sinoflow.pipeline.formats.listmode.chunk import Events
from sinoflow.pipeline.formats.listmode.native import write_events
from sinoflow.pipeline.formats.listmode.numbering import CrystalTable
from sinoflow.pipeline.formats.source import Source

__all__ = ["EventFiles", "Events", "facts_of", "read_events", "write_events"]

_START = "patient.scanned_at"  # the files of one scan start one after the other


def read_events(
    source: Source, chunk_events: int = 2**21, crystals: CrystalTable | None = None
) -> Iterator[Events]:
    """Yield the events in the order of the files, about `chunk_events` at a time.

    `crystals` is the scanner of the spec. Formats that locate their crystals are matched to it, so
    it should always be given; without it they are numbered as `read_crystal_table` numbers them.
    """
    modules = readers_of(source)
    if all(module is gate for module in modules.values()):
        # A run's prompts and delayeds may lie in two files, and share one clock.
        runs = gate.runs_in(source, list(modules))
        parts = [(source, gate.read_run(source, run, chunk_events, crystals)) for run in runs]
    else:
        parts = [
            (own := source.at(path), module.read(own, chunk_events, crystals))
            for path, module in modules.items()
        ]
    for number, (name, chunks) in enumerate(parts):
        with reading(name, "list mode"):
            for chunk in chunks:
                yield replace(chunk, file=number)


def facts_of(source: Source) -> Facts:
    """Return what a scan's files state besides their events, and a warning if they differ."""
    modules = readers_of(source)
    if all(module is gate for module in modules.values()):
        with reading(source, "list mode"):
            return gate.facts_of(source)
    each: dict[Path, Facts] = {}
    for path, module in modules.items():
        with reading(path, "list mode"):
            each[path] = module.facts_of(source.at(path))
    (path, first), *others = each.items()
    differences = (_difference(path, first, *other) for other in others)
    warnings = next((facts.warnings for facts in each.values() if facts.warnings), ())
    return replace(first, warnings=(*warnings, *islice(filter(None, differences), 1)))


def _difference(path: Path, facts: Facts, other_path: Path, other: Facts) -> str | None:
    """Return a warning if two files do not belong to one scan of one bed position."""
    one, two = (
        {key: fact.value for key, fact in own.by_key.items()} | {"the bed's position": own.bed_mm}
        for own in (facts, other)
    )
    if not (keys := [key for key in one | two if one.get(key) != two.get(key) and key != _START]):
        return None
    return (
        f"{path.name} and {other_path.name} differ in {', '.join(keys)}, yet their events are "
        "added as one scan like the first. Reconstruct each by itself."
    )


@dataclass(frozen=True, eq=False)
class EventFiles:
    """The chunks that `read_events` yields, read afresh each time that they are gone through."""

    source: Source
    crystals: CrystalTable | None = None

    def __iter__(self) -> Iterator[Events]:
        return read_events(self.source, crystals=self.crystals)
