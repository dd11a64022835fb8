"""PET list mode, with the scanner where the files give it."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats import hdf5
from sinoflow.pipeline.formats.crystals import read_crystal_table
from sinoflow.pipeline.formats.decoding import open_text
from sinoflow.pipeline.formats.events import facts_of
from sinoflow.pipeline.formats.facts import Fact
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
from sinoflow.pipeline.formats.listmode.columns import names_crystals
from sinoflow.pipeline.formats.listmode.numbering import pitches_mm
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.tables import table_chunks

_SCANNER = {
    "scanner.table": "a table of crystals with x, y, z; or give a preset or [[scanner.arrays]]"
}
_UNUSED_TIMES = "The events' times of flight are used only if data.tof_fwhm_ps is given."
_OWN_FRAME = "The file's x, y and z are taken as they are. Check left and right in the image."


def _found(layout: str, events: object, scanner: dict[str, Fact], *notes: str) -> Found:
    """Return a scan with all that its events' file states, and what its scanner still lacks."""
    stated, unknown = facts_of(Source(str(events))), {} if scanner else dict(_SCANNER)
    if "scanner.table" in scanner:
        table = read_crystal_table(Source(scanner["scanner.table"].value))
        if table.size_mm is None:
            front = slice(None) if table.layer is None else table.layer == table.layer.min()
            around_mm, along_mm = pitches_mm(table.positions_mm[front])
            unknown["scanner.crystal_mm"] = (
                f"[{around_mm:g}, {along_mm:g}, depth]; the table shows the pitches, not the depth"
            )
    facts = {"data.events": Fact(str(events)), **scanner, **stated.by_key}
    if stated.has_tof and "data.tof_fwhm_ps" not in facts:
        notes = *notes, _UNUSED_TIMES
    return Found(layout, facts, unknown, [*notes, *stated.warnings], "pet")


def _petsird(path: Path) -> Found:
    return _found("PETSIRD", path, {"scanner.table": Fact(str(path))}, _OWN_FRAME)


def _siemens(path: Path) -> Found:
    header = siemens.header_for(path)
    note = f"The header gives no crystal depth, so it is {siemens.DEPTH_MM} mm (scanner.arrays)."
    arrays = Fact([siemens.scanner_array(header)], header.origin("the rings, views and radius"))
    return _found("Siemens list mode", header.path, {"scanner.arrays": arrays}, note)


def _castor(path: Path) -> Found:
    facts_of(Source(str(path)))  # it refuses data of other kinds, which may come with no scanner
    castor.own_crystals(path)
    facts = {"scanner.table": Fact(str(castor.scanner_file(path)), "Scanner name")}
    if factors := castor.normalisation_beside(path):
        facts["data.multiplicative"] = Fact(str(factors), "the one normalisation file beside it")
    return _found("CASToR", path, facts, _OWN_FRAME)


def _safir(path: Path) -> Found:
    maps = safir.companions(path)
    return _found("SAFIR", path, {"scanner.table": Fact(str(maps[0]))} if maps else {})


def _gate(path: Path) -> Found:
    gate.runs_in(Source(str(path)), [path])
    return _found("GATE", path, {}, _OWN_FRAME)


def _native(path: Path) -> Found:
    with hdf5.open_file(path) as file:
        groups = native.groups_in(file)
    notes = [f"The file holds events in {len(groups)} groups; the first is used (data.events)."]
    return _found(
        "HDF5 list mode",
        f"{path}:{groups[0]}" if groups[0] else path,
        {},
        *notes * (len(groups) > 1),
    )


_DESCRIBERS: dict[object, Callable[[Path], Found]] = {
    native: _native,
    petsird_binary: _petsird,
    siemens: _siemens,
    castor: _castor,
    safir: _safir,
    gate: _gate,
    text_table: lambda path: _found("a table of events", path, {}),
}


def _is_list_mode(path: Path, is_named: bool) -> bool:
    module = format_of(path)
    if module is native:
        with hdf5.open_file(path) as file:
            return bool(native.groups_in(file))
    if module is text_table:
        with open_text(path) as stream, suppress(InputError):
            if is_named and path.suffix.lower() in (".csv", ".tsv", ".txt"):  # no CT comes so
                return next(table_chunks(path, 1)).values.shape[1] > 1
            if re.search("(?i)crystal", stream.read(2000)):
                return names_crystals(next(table_chunks(path, 1)).names)
        return False
    if module is castor and not is_named:
        return not castor.is_normalisation(path)
    if module is gate and not is_named:
        return bool(gate.collections_in(path)) and not gate.holds_delayeds(path, among_others=True)
    return module is not None


def describe(path: Path) -> Found | None:
    """Return the scan that a list-mode file describes, or None if the path holds none."""
    # In a folder a header stands for its binary, and a scanner's description is no scan.
    skipped = (".l", ".bf", ".cdf", ".geom", ".hscan", ".tif", ".tiff", ".dcm") * path.is_dir()
    scan = scan_file(
        path, lambda file: file.suffix.lower() not in skipped and _is_list_mode(file, file == path)
    )
    return _DESCRIBERS[format_of(scan)](scan) if scan else None
