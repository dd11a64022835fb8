"""CASToR list mode: a .cdh header, and records with the time first and two crystals last."""

from collections.abc import Iterator
from pathlib import Path, PureWindowsPath

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.facts import Fact, Facts
from sinoflow.pipeline.formats.headers import Header, header_of, read_header
from sinoflow.pipeline.formats.listmode.castor_scanner import SUFFIXES, read_scanner
from sinoflow.pipeline.formats.listmode.chunk import Events, checked_events, records
from sinoflow.pipeline.formats.listmode.numbering import (
    FIELD_SHARE,
    CrystalTable,
    looked_up,
    pitches_mm,
    renumbering,
)
from sinoflow.pipeline.formats.nuclides import decay_of
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array

_DATA = "Data filename"
_RINGS, _AXIAL = "Maximum ring difference", "Maximum axial difference mm"
_ANGLE = "min angle difference"
# Each adds one real number to a record.
_FLAGS = (
    "Attenuation correction flag",
    "Scatter correction flag",
    "Random correction flag",
    "Normalization correction flag",
    "TOF information flag",
    "Per event TOF resolution flag",
)


def matches(path: Path) -> bool:
    """Return whether a file is CASToR list mode, or its scanner."""
    return path.suffix.lower() in (".cdh", ".cdf", *SUFFIXES)


def scanner_file(path: Path) -> Path | None:
    """Return the scanner's description, if it lies beside the header under the scanner's name."""
    if path.suffix.lower() in SUFFIXES:
        return path
    name = PureWindowsPath(header_of(path, ".cdh", _DATA).text("Scanner name", "")).name
    files = (path.parent / (name + suffix) for suffix in SUFFIXES)
    return next((file for file in files if file.is_file()), None)


def companions(path: Path) -> list[Path]:
    """Return the header, the records and the scanner's files that belong together."""
    files = []
    if path.suffix.lower() not in SUFFIXES:
        header = header_of(path, ".cdh", _DATA)
        files = [header.path, header.file(_DATA)]
    if scanner := scanner_file(path):
        files += [file for file in (scanner, scanner.with_suffix(".lut")) if file.is_file()]
    return files


def own_crystals(path: Path) -> tuple[CrystalTable, Array]:
    """Return the crystals of the scanner beside a file, and the number of each identifier."""
    if not (scanner := scanner_file(path)):
        raise InputError(f"{path} has no .geom or .hscan file beside it. Copy the scanner's there.")
    return read_scanner(scanner)


def read(source: Source, chunk_events: int, crystals: CrystalTable | None) -> Iterator[Events]:
    """Yield the file's events, about `chunk_events` at a time."""
    header = header_of(source.path, ".cdh", _DATA)
    path, size = header.file(_DATA), _record_bytes(header)
    numbers = renumbering(source, own_crystals(header.path), crystals)
    offsets = [0, size - 8, size - 4]
    layout = np.dtype({"names": ["ms", "a", "b"], "formats": ["<u4"] * 3, "offsets": offsets})
    for part in records(path, layout, chunk_events):
        a, b = (looked_up(path, numbers, part[end]) for end in "ab")
        yield checked_events(path, a, b, part["ms"], np.zeros(len(part), bool))


def _record_bytes(header: Header) -> int:
    kind = header.text("Data type", "PET").upper(), header.text("Data mode").lower()
    if kind[0] not in ("PET", "0") or kind[1] not in ("list", "list-mode", "listmode", "0"):
        raise InputError(f"{header.path} holds {' '.join(kind)} data. Give PET list mode.")
    if header.count("Maximum number of lines per event", 1) > 1:
        raise InputError(f"{header.path} has several lines an event. Export it uncompressed.")
    events = header.count("Number of events")
    reals = sum(header.count(flag, 0, least=0, most=1) for flag in _FLAGS)
    reals += 2 * header.text("POI capability", "").count("1")  # each end's, along each axis
    # The kind (true, scattered or random) takes a byte. All kinds are prompts.
    fixed = 12 + header.count("Coincidence kind flag", 0, least=0, most=1)
    size = header.file(_DATA).stat().st_size
    for real_bytes in 4, 8:  # as CASToR was compiled
        if size == events * (fixed + reals * real_bytes):
            return fixed + reals * real_bytes
    raise InputError(
        f"{header.file(_DATA)} has {size:,} bytes, but {events:,} events with the flags of "
        f"{header.path.name} need {events * (fixed + 4 * reals):,}. Copy both files again."
    )


def facts_of(source: Source) -> Facts:
    """Return the nuclide, the limits on the lines that were kept, and what is not used."""
    header = header_of(source.path, ".cdh", _DATA)
    record_bytes = _record_bytes(header)
    decay = decay_of(header.text("Isotope", ""), header.origin("Isotope"))
    unused = [flag.removesuffix(" flag") for flag in header.nonzero(*_FLAGS)]
    unused += ["Calibration factor"] * (header.number("Calibration factor", 1) != 1)
    warning = f"{header.path.name} has {', '.join(unused)}, which sinoflow does not use."
    about_duration = _about_duration(header, record_bytes)
    warnings = (*decay.warnings, *([warning] if unused else []), *about_duration)
    bed_mm = header.number("Horizontal bed relative position (mm)", 0)
    return Facts({**decay.by_key, **_limits(header)}, warnings, bed_mm)


def _about_duration(header: Header, record_bytes: int) -> list[str]:
    """Return a warning if the first and the last event do not span the header's duration."""
    stated_s, events = header.number("Duration (s)", 0), header.count("Number of events")
    first_ms, last_ms = (
        int(np.fromfile(header.file(_DATA), "<u4", 1, offset=n * record_bytes)[0])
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
