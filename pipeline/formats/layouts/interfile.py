"""A PET sinogram in Interfile, with the scanner of its header."""

from pathlib import Path

from sinoflow.pipeline.formats.facts import Fact
from sinoflow.pipeline.formats.folders import IMAGE_SUFFIXES
from sinoflow.pipeline.formats.interfile.facts import OWN_CONTENT, facts_of
from sinoflow.pipeline.formats.interfile.reading import header_at, is_sinogram, open_sinogram
from sinoflow.pipeline.formats.interfile.scanners import OWN_ARRAY, array_of
from sinoflow.pipeline.formats.layouts.containers import scan_file
from sinoflow.pipeline.formats.layouts.found import Found
from sinoflow.pipeline.formats.source import Source

_TERMS = "multiplicative", "additive"


def _is_scan(file: Path, is_named: bool) -> bool:
    """Return whether a file is a sinogram. In a folder, a header of prompts stands for the rest."""
    if file.suffix.lower() in IMAGE_SUFFIXES or not (
        is_named or file.suffix.lower() in (".hs", ".hdr")
    ):
        return False
    header = header_at(file)
    if not (header and is_sinogram(header)):
        return False
    return is_named or header.text(OWN_CONTENT, "prompts") == "prompts"


def describe(path: Path) -> Found | None:
    """Return the scan that a sinogram describes, or None if the path holds none."""
    if not (scan := scan_file(path, lambda file: _is_scan(file, file == path))):
        return None
    file = open_sinogram(Source(str(scan)))
    header, stated = file.header, facts_of(file)
    facts = {"data.sinogram": Fact(str(header.path))}
    for term in _TERMS:
        if (key := f"sinoflow {term}") in header:
            facts[f"data.{term}"] = Fact(str(header.file(key)), header.origin(term))
    notes = [
        "The sinogram comes with no corrections. If you have its terms, set data.multiplicative "
        "and data.additive."
    ] * (len(facts) == 1)
    origin = header.origin("the array" if OWN_ARRAY in header else "the rings and detectors")
    facts |= {"scanner.arrays": Fact([array_of(header)], origin), **stated.by_key}
    return Found("Interfile sinogram", facts, {}, [*notes, *stated.warnings], "pet")
