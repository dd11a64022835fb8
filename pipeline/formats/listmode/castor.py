"""CASToR's data: a .cdh header, and records that each end in two crystals."""

from collections.abc import Iterator
from pathlib import Path, PureWindowsPath

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.facts import Fact, Facts
from sinoflow.pipeline.formats.headers import Header, header_of, headers_with, read_header
from sinoflow.pipeline.formats.listmode.castor_records import (
    DATA,
    OWN_RESOLUTIONS,
    DataFile,
    data_file,
    mode_of,
)
from sinoflow.pipeline.formats.listmode.castor_scanner import SUFFIXES, read_scanner
from sinoflow.pipeline.formats.listmode.chunk import Events, checked_events, records
from sinoflow.pipeline.formats.listmode.numbering import (
    FIELD_SHARE,
    CrystalTable,
    looked_up,
    pitches_mm,
    renumbering,
)
from sinoflow.pipeline.formats.listmode.timing import FWHM, as_tof_ps, stated_ps, timing_facts
from sinoflow.pipeline.formats.nuclides import decay_of
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array

_RINGS, _AXIAL = "Maximum ring difference", "Maximum axial difference mm"
_ANGLE = "min angle difference"
_FWHM = "TOF resolution (ps)"


def matches(path: Path) -> bool:
    """Return whether a file is CASToR list mode, or its scanner."""
    return path.suffix.lower() in (".cdh", ".cdf", *SUFFIXES)


def scanner_file(path: Path) -> Path | None:
    """Return the scanner's description, if it lies beside the header under the scanner's name."""
    if path.suffix.lower() in SUFFIXES:
        return path
    name = PureWindowsPath(header_of(path, ".cdh", DATA).text("Scanner name", "")).name
    files = (path.parent / (name + suffix) for suffix in SUFFIXES)
    return next((file for file in files if file.is_file()), None)


def companions(path: Path) -> list[Path]:
    """Return the header, the records and the scanner's files that belong together."""
    files = []
    if path.suffix.lower() not in SUFFIXES:
        header = header_of(path, ".cdh", DATA)
        files = [header.path, header.file(DATA)]
    if scanner := scanner_file(path):
        files += [file for file in (scanner, scanner.with_suffix(".lut")) if file.is_file()]
    return files


def is_normalisation(path: Path) -> bool:
    """Return whether a header is that of a normalisation file."""
    return mode_of(read_header(path)) == "normalisation"


def normalisation_beside(path: Path) -> Path | None:
    """Return the normalisation file beside list mode, if there is just one for its scanner."""
    header = header_of(path, ".cdh", DATA)
    found = [
        other.path
        for other in headers_with(path.parent, ".cdh", DATA)
        if mode_of(other) == "normalisation"
        and other.text("Scanner name", "") == header.text("Scanner name", "")
    ]
    return found[0] if len(found) == 1 and mode_of(header) == "list" else None


def own_crystals(path: Path) -> tuple[CrystalTable, Array]:
    """Return the crystals of the scanner beside a file, and the number of each identifier."""
    if not (scanner := scanner_file(path)):
        raise InputError(f"{path} has no .geom or .hscan file beside it. Copy the scanner's there.")
    return read_scanner(scanner)


def read(source: Source, chunk_events: int, crystals: CrystalTable | None) -> Iterator[Events]:
    """Yield the file's events, about `chunk_events` at a time."""
    file = data_file(source.path)
    if file.mode != "list":
        raise InputError(f"{file.header.path} holds PET {file.mode} data. Give PET list mode.")
    return (events for events, _ in with_records(file, chunk_events, crystals))


def with_records(
    file: DataFile, chunk_events: int, crystals: CrystalTable | None, scanner: Path | None = None
) -> Iterator[tuple[Events, Array]]:
    """Yield the records of a file of any mode, each chunk after its lines as prompts.

    `scanner` is the file beside which the scanner's description lies, if not this one.
    """
    path, header = file.header.file(DATA), file.header
    numbers = renumbering(header.path, own_crystals(scanner or header.path), crystals)
    for part in records(path, file.dtype, chunk_events):
        a, b = (looked_up(path, numbers, part[end]) for end in "ab")
        time_ms = np.zeros(len(part)) if file.mode == "normalisation" else part["ms"]
        tof_ps = as_tof_ps(part["tof_ps"]) if file.mode == "list" and file.has_tof else None
        yield checked_events(path, a, b, time_ms, np.zeros(len(part), bool), tof_ps), part


def facts_of(source: Source) -> Facts:
    """Return the nuclide, the timing, the limits on the lines, and what is not used."""
    file = data_file(source.path)
    header = file.header
    if file.mode == "normalisation":
        raise InputError(
            f"{header.path} is a normalisation file, with no counts. Name it as "
            "data.multiplicative, beside the scan's data.events."
        )
    decay = decay_of(header.text("Isotope", ""), header.origin("Isotope"))
    timing = _timing(file)
    about_duration = _about_duration(header, file.dtype.itemsize) if file.mode == "list" else []
    warnings = (*decay.warnings, *timing.warnings, *about_duration)
    bed_mm = header.number("Horizontal bed relative position (mm)", 0)
    facts = {**decay.by_key, **_limits(header), **timing.by_key}
    return Facts(facts, warnings, bed_mm, timing.has_tof)


def _timing(file: DataFile) -> Facts:
    """Return what the header states about the times of flight. A histogram's are not used."""
    header, name = file.header, file.header.path.name
    if not file.has_tof:
        return Facts()
    if file.mode != "list":
        return Facts(warnings=(f"{name} has times of flight, which sinoflow does not use.",))
    fwhm_ps, warnings = stated_ps(header, _FWHM), []
    if _FWHM in header and not fwhm_ps:
        warnings.append(
            f"{name}: '{_FWHM}' is {header.text(_FWHM)[:60]!r}, which is not one number above 0, "
            f"and is not used. Give {FWHM}."
        )
    if header.nonzero(OWN_RESOLUTIONS):
        warnings.append(
            f"{name} gives each event its own resolution in time, which is not used. All take "
            f"{FWHM}, whose default is the header's '{_FWHM}'."
        )
    bin_ps = stated_ps(header, "List TOF quantization bin size (ps)")
    window_ps = stated_ps(header, "List TOF measurement range (ps)")
    return timing_facts(fwhm_ps, bin_ps, window_ps, *warnings)


def _about_duration(header: Header, record_bytes: int) -> list[str]:
    """Return a warning if the first and the last event do not span the header's duration."""
    stated_s, events = header.number("Duration (s)", 0), header.count("Number of events")
    first_ms, last_ms = (
        int(np.fromfile(header.file(DATA), "<u4", 1, offset=n * record_bytes)[0])
        for n in (0, events - 1)
    )
    span_s = (last_ms - first_ms) / 1000
    if not stated_s or abs(span_s - stated_s) <= stated_s * (0.02 + 10 / events):
        return []
    return [
        f"{header.path.name} states a duration of {stated_s:g} s, but its events span "
        f"{span_s:g} s. Their times are used, unless you set data.duration_s."
    ]


def _limits(header: Header) -> dict[str, Fact]:
    """Return the limits on the ring difference and on the field. A negative one means none."""
    facts = {}
    if (rings := header.number(_RINGS, -1)) >= 0:
        facts["data.max_ring_difference"] = Fact(int(rings), header.origin(_RINGS), "limit")
    if not (scanner := scanner_file(header.path)):
        return facts
    table, own = read_scanner(scanner)[0], read_header(scanner)
    if (most_mm := header.number(_AXIAL, -1)) >= 0:
        front_mm = table.positions_mm[table.layer == 0]
        pitch_mm = pitches_mm(front_mm)[1] if table.size_mm is None else table.size_mm[0, 1]
        rings = int(most_mm / pitch_mm + 1e-3)
        facts["data.max_ring_difference"] = Fact(rings, header.origin(_AXIAL), "limit")
    if 0 < (angle_deg := own.number(_ANGLE, 0)) < 180:
        bore_mm = np.hypot(*table.positions_mm.T[:2]).min()
        radius_mm = round(float(bore_mm * np.cos(np.radians(angle_deg) / 2)), 1)
        if radius_mm < FIELD_SHARE * bore_mm:
            facts["data.field_radius_mm"] = Fact(radius_mm, own.origin(_ANGLE), "limit")
    return facts
