"""PET list mode, with the scanner where the files give it."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from sinoflow.pipeline.formats import hdf5
from sinoflow.pipeline.formats.crystals import read_crystal_table
from sinoflow.pipeline.formats.decoding import open_text
from sinoflow.pipeline.formats.layouts.containers import scan_file
from sinoflow.pipeline.formats.layouts.found import Found
from sinoflow.pipeline.formats.listmode import (
    castor,
    format_of,
    gate,
    native,
    petsird_binary,
    safir,
    siemens,
    text_table,
)
from sinoflow.pipeline.formats.source import Source

_SCANNER = {
    "scanner.table": "a table of crystals with x, y, z; or give a preset or [[scanner.arrays]]"
}
_OWN_FRAME = "The file's x, y and z are taken as they are. Check left and right in the image."


def _found(
    layout: str, path: Path, scanner: Mapping[str, object], *notes: str, **data: object
) -> Found:
    tables = {"data": {"events": str(path), **data}, "scanner": scanner}
    return Found(layout, tables, {} if scanner else dict(_SCANNER), list(notes), "pet")


def _petsird(path: Path) -> Found:
    scanner = petsird_binary.scanner_of(path)
    data: dict[str, object] = {}
    if edges := [bins.edges for bins in scanner.event_energy_bin_edges]:
        data["energy_window_kev"] = [float(edges[0][0]), float(edges[0][-1])]
    if scanner.energy_resolution_at_511 and scanner.energy_resolution_at_511[0] > 0:
        data["energy_resolution"] = round(float(scanner.energy_resolution_at_511[0]), 6)
    unused = "The file's efficiencies and times of flight are not used."
    return _found("PETSIRD", path, {"table": str(path)}, _OWN_FRAME, unused, **data)


def _siemens(path: Path) -> Found:
    header = siemens.header_for(path)
    notes = ["The header gives no depth for the crystals, so 20 mm is assumed (scanner.arrays)."]
    words = siemens.companions(path)[1].stat().st_size // 4
    if words < (claimed := header.count("total listmode word counts", 0, least=0)):
        notes.append(f"The file has {words:,} of the {claimed:,} words that its header lists.")
    data = {}
    levels = [f"energy window {end} level (keV) [1]" for end in ("lower", "upper")]
    if all(level in header for level in levels):
        data["energy_window_kev"] = [header.positive(level) for level in levels]
    scanner = {"arrays": [siemens.scanner_array(header)]}
    return _found("Siemens list mode", header.path, scanner, *notes, **data)


def _castor(path: Path) -> Found:
    castor.own_crystals(path)
    unused = "Corrections and times of flight in the file are not used."
    return _found("CASToR", path, {"table": str(castor.scanner_file(path))}, _OWN_FRAME, unused)


def _safir(path: Path) -> Found:
    maps = safir.companions(path)
    found = _found("SAFIR", path, {"table": str(maps[0])} if maps else {})
    if maps and read_crystal_table(Source(str(maps[0]))).size_mm is None:
        hint = "[pitch around, pitch along z, depth], which the table does not give"
        return replace(found, unknown={"scanner.crystal_mm": hint})
    return found


_DESCRIBERS: dict[object, Callable[[Path], Found]] = {
    petsird_binary: _petsird,
    siemens: _siemens,
    castor: _castor,
    safir: _safir,
    gate: lambda path: _found("GATE ROOT", path, {}),
}


def _names_crystals(head: str) -> bool:
    """Return whether the start of a table has the columns of events, which need no times."""
    pair = re.search(r"crystal[ _]?[a1]\b", head) and re.search(r"crystal[ _]?[b2]\b", head)
    return bool(pair) or ("crystal" in head and "time" in head)


def _is_list_mode(path: Path) -> bool:
    module = format_of(path)
    if module is native:
        with hdf5.open_file(path) as file:
            return "crystal_a" in file
    if module is text_table:
        with open_text(path) as stream:
            head = stream.read(2000).lower()
        return path.suffix.lower() in (".csv", ".tsv") and _names_crystals(head)
    return module is not None


def describe(path: Path) -> Found | None:
    """Return the scan that a list-mode file describes, or None if the path holds none."""
    # In a folder a header stands for its binary, and a scanner's description is no scan.
    skipped = (".l", ".bf", ".cdf", ".geom", ".hscan", ".tif", ".tiff", ".dcm") * path.is_dir()
    scan = scan_file(path, lambda file: file.suffix.lower() not in skipped and _is_list_mode(file))
    if not scan:
        return None
    return _DESCRIBERS.get(format_of(scan), lambda file: _found("list mode", file, {}))(scan)
