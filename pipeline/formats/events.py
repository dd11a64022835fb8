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
from sinoflow.pipeline.formats.listmode.timing import BIN, FWHM, WINDOW
from sinoflow.pipeline.formats.source import Source

__all__ = ["EventFiles", "Events", "facts_of", "read_events", "write_events"]

_START = "patient.scanned_at"  # the files of one scan start one after the other
_TIMING = FWHM, BIN, WINDOW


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
    timing = _timing(each)
    by_key = {key: fact for key, fact in first.by_key.items() if key not in _TIMING}
    warnings += (*islice(filter(None, differences), 1), *timing.warnings)
    return replace(
        timing, by_key={**by_key, **timing.by_key}, warnings=warnings, bed_mm=first.bed_mm
    )


def _timing(each: dict[Path, Facts]) -> Facts:
    """Return what holds for the times of flight of all the files.

    They give defaults only if all have times, so that no run starts to use what some events lack.
    """
    first = next(iter(each.values()))
    unread = next((own for own in each.values() if own.unread_tof), first)
    timed = [path for path, own in each.items() if own.has_tof]
    found = replace(unread, by_key={}, warnings=(), has_tof=bool(timed))
    if untimed := [path for path in each if path not in timed]:
        text = f"{untimed[0].name} has no times of flight, so the other files give no {FWHM}."
        return replace(found, warnings=(text,) * any(FWHM in own.by_key for own in each.values()))
    by_key = {key: fact for key, fact in first.by_key.items() if key in (FWHM, BIN)}
    if all(WINDOW in own.by_key for own in each.values()):  # some writers give each file's range
        by_key[WINDOW] = max((own.by_key[WINDOW] for own in each.values()), key=lambda f: f.value)
    return replace(found, by_key=by_key)


def _difference(path: Path, facts: Facts, other_path: Path, other: Facts) -> str | None:
    """Return a warning if two files do not belong to one scan of one bed position."""
    one, two = (
        {key: fact.value for key, fact in own.by_key.items()} | {"the bed's position": own.bed_mm}
        for own in (facts, other)
    )
    free = (_START, WINDOW) if facts.has_tof and other.has_tof else (_START, *_TIMING)
    if not (keys := [key for key in one | two if one.get(key) != two.get(key) and key not in free]):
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
