"""PETSIRD files, through the format's own library. Each type of module is an array."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.dicom.codes import position_coded
from sinoflow.pipeline.formats.exam import injection_facts
from sinoflow.pipeline.formats.facts import Fact, Facts
from sinoflow.pipeline.formats.folders import Stamp, head_of, stamp_of
from sinoflow.pipeline.formats.listmode.chunk import Events, checked_events
from sinoflow.pipeline.formats.listmode.numbering import (
    CrystalTable,
    looked_up,
    renumbering,
)
from sinoflow.pipeline.formats.listmode.petsird_efficiencies import DEAD_TIME, about_late_dead_time
from sinoflow.pipeline.formats.listmode.petsird_header import crystals_in, reader_of
from sinoflow.pipeline.formats.listmode.petsird_timing import edges_ps_in, times_ps, timing_of
from sinoflow.pipeline.formats.nuclides import decay_of
from sinoflow.pipeline.formats.signals import Signal
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array

if TYPE_CHECKING:
    import petsird

_SIGNALS = {"RESP_TRACE": "respiratory", "RESP_TRIGGER": "respiratory", "ECG_TRIGGER": "cardiac"}


def matches(path: Path) -> bool:
    """Return whether a file is in PETSIRD's binary form."""
    return head_of(path, 5) == b"yardl"


def _header(path: Path) -> "petsird.Header":
    with path.open("rb") as stream:
        return reader_of(path, stream).read_header()


def facts_of(source: Source) -> Facts:
    """Return the energy window, the timing, the patient and the injection, and what is not used."""
    return _facts(stamp_of(source.path))


@lru_cache(maxsize=256)  # a run asks several times, and a header with efficiencies takes seconds
def _facts(stamp: Stamp) -> Facts:
    header, name = _header(stamp[0]), stamp[0].name
    scanner, facts = header.scanner, {}
    if edges := [bins.edges for bins in scanner.event_energy_bin_edges]:
        window_kev = [float(edges[0][0]), float(edges[0][-1])]
        facts["data.energy_window_kev"] = Fact(window_kev, f"the energy bins in {name}")
    if scanner.energy_resolution_at_511 and scanner.energy_resolution_at_511[0] > 0:
        resolution = round(float(scanner.energy_resolution_at_511[0]), 6)
        facts["data.energy_resolution"] = Fact(resolution, f"the scanner in {name}")
    if lying := getattr(header.exam, "patient_orientation", None):  # from version 0.10
        gantry = lying.patient_gantry_relationship_code_sequence.code_value
        posture = lying.patient_orientation_modifier_code_sequence.code_value
        if position := position_coded(gantry, posture):
            facts["patient.position"] = Fact(position, f"the exam in {name}", "default")
    tracers = getattr(header.exam, "radiopharmaceuticals", [])
    nuclide = tracers[0].radionuclide_code_sequence.code_meaning if tracers else ""
    decay = decay_of(nuclide, f"the exam in {name}")
    facts |= injection_facts(
        name,
        nuclide,
        getattr(getattr(header.exam, "patient", None), "patients_weight", 0),
        tracers[0].radionuclide_total_dose if tracers else 0,
        _moment(tracers[0].radiopharmaceutical_start_date_time) if tracers else None,
        _moment(getattr(header.exam, "start_of_acquisition", None)),
    )
    alignment = scanner.gantry_alignment
    is_aligned = bool(alignment and not np.allclose(alignment.matrix, np.eye(3, 4)))
    unused = (f"{name} has a gantry alignment, which sinoflow does not use.",) * is_aligned
    timing = timing_of(name, scanner)
    warnings = decay.warnings + timing.warnings + unused
    return Facts({**facts, **timing.by_key, **decay.by_key}, warnings, has_tof=timing.has_tof)


def _moment(stamp: "petsird.DateTime | None") -> datetime | None:
    """Return a time of the file, which is in UTC."""
    return stamp.to_datetime().replace(tzinfo=UTC) if stamp else None


def own_crystals(path: Path) -> tuple[CrystalTable, Array]:
    """Return the crystals in a file's header, and the number of each of its elements."""
    return crystals_in(path, _header(path).scanner)


def read(source: Source, chunk_events: int, crystals: CrystalTable | None) -> Iterator[Events]:
    """Yield the file's events, about `chunk_events` at a time."""
    with source.path.open("rb") as stream:
        reader = reader_of(source.path, stream)
        scanner = reader.read_header().scanner
        own = crystals_in(source.path, scanner)
        starts = np.flatnonzero(np.diff(np.asarray(own[0].array))) + 1
        numbers = np.split(renumbering(source, own, crystals), starts)
        energies = [edges.number_of_bins() for edges in scanner.event_energy_bin_edges]
        edges_ps = edges_ps_in(scanner)
        waiting: list[tuple[Array, ...]] = []
        count, tags = 0, set[str]()
        for time_ms, delayed, types, bins in _lists(source.path, reader.read_time_blocks(), tags):
            if count >= chunk_events:
                yield _joined(source, waiting)
                waiting, count = [], 0
            a, b = (
                looked_up(source, numbers[kind], end // energies[kind])
                for kind, end in zip(types, bins.T[:2], strict=True)
            )
            tof_ps = [times_ps(edges_ps, types, bins[:, 2])] if edges_ps else []
            waiting.append((a, b, np.full(len(a), time_ms), np.full(len(a), delayed), *tof_ps))
            count += len(a)
    if waiting:
        warning = about_late_dead_time(source) if DEAD_TIME in tags else ""
        yield replace(_joined(source, waiting), warning=warning)


def _joined(source: Source, lists: list[tuple[Array, ...]]) -> Events:
    return checked_events(source, *map(np.concatenate, zip(*lists, strict=True)))


def signals(source: Source) -> dict[str, Signal]:
    """Return the breathing and the heart's beats. A curve of the breathing wins over triggers."""
    with source.path.open("rb") as stream:
        reader = reader_of(source.path, stream)
        listed = getattr(reader.read_header().exam, "external_signals", None) or []
        blocks: dict[int, list[petsird.ExternalSignalTimeBlock]] = {own.id: [] for own in listed}
        for case in reader.read_time_blocks() if listed else ():
            if case.tag == "ExternalSignalTimeBlock" and case.value.signal_id in blocks:
                blocks[case.value.signal_id].append(case.value)
    found = {}
    for kind, name in _SIGNALS.items():
        origin = f"the {name} signal's blocks in {source.path.name}"
        for own in (own for own in listed if own.type.name == kind and name not in found):
            if kind == "RESP_TRACE":
                signal = _trace(blocks[own.id], origin)
            else:
                time_ms = np.array([block.time_interval.start for block in blocks[own.id]])
                signal = Signal("triggers", time_ms / 1000, np.zeros(0), origin)
            if len(signal.time_s):
                found[name] = signal
    return found


def _trace(blocks: "list[petsird.ExternalSignalTimeBlock]", origin: str) -> Signal:
    """Return a curve. A block's samples share its interval evenly, each at its part's middle."""
    times_ms, values = [np.zeros(0)], [np.zeros(0)]
    for block in blocks:
        interval, count = block.time_interval, len(block.signal_values)
        times_ms.append(np.linspace(interval.start, interval.stop, 2 * count + 1)[1::2])
        values.append(np.array(block.signal_values, float))
    return Signal("amplitude", np.concatenate(times_ms) / 1000, np.concatenate(values), origin)


def _lists(
    path: Path, cases: "Iterable[petsird.TimeBlock]", tags: set[str]
) -> Iterator[tuple[int, bool, tuple[int, int], Array]]:
    """Yield each time block's two detection bins and bin of time, for each pair of module types.

    The kinds of block that were met are added to `tags`.
    """
    bed = None
    for case in cases:
        tags.add(case.tag)
        if case.tag == "BedMovementTimeBlock":
            bed = case.value.transform.matrix if bed is None else bed
            if not np.allclose(bed, case.value.transform.matrix, atol=0.1):
                raise InputError(
                    f"{path}: the bed moves at {case.value.time_interval.start / 1000:g} s, which "
                    "is not modelled. Give a file of one bed position."
                )
        elif case.tag == "EventTimeBlock":
            block = case.value
            for delayed, matrix in (False, block.prompt_events), (True, block.delayed_events):
                for first, row in enumerate(matrix or ()):
                    for second, events in enumerate(row):
                        if events:
                            bins = np.array(
                                [(*e.detection_bins, e.tof_idx) for e in events], np.int64
                            )
                            yield block.time_interval.start, delayed, (first, second), bins
