"""Decides which of the terms that a CASToR or PETSIRD file carries a run uses.

The spec's own normalisation, maps and given files win over them.
"""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Literal

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.interfile.reading import header_at, is_sinogram
from sinoflow.pipeline.formats.limits import reading
from sinoflow.pipeline.formats.listmode import castor, petsird_binary, readers_of
from sinoflow.pipeline.formats.listmode.castor_records import DataFile, data_file
from sinoflow.pipeline.formats.listmode.petsird_efficiencies import terms_in
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.pet.foreign.choice import has_normalisation
from sinoflow.pipeline.spec.pet import PetScan


@dataclass(frozen=True)
class Carried:
    """What a run takes from its events' files besides the events."""

    format: Literal["CASToR", "PETSIRD"] | None = None
    used: tuple[str, ...] = ()
    """Those of counts (a histogram's), normalisation, attenuation, randoms and scatter."""
    factors: Source | None = None
    """CASToR's file that lists all lines with their corrections."""
    warnings: tuple[str, ...] = ()


def carried_by(scan: PetScan) -> Carried:
    """Return the terms that are used, and a warning for each that cannot be."""
    data = scan.data
    if data.sinogram:
        return Carried()
    events = None if scan.given.ingest else data.events
    readers = _readers(events) if events else set()
    if events and readers == {castor}:
        with reading(events, "list mode"):
            return _of_castor(scan, events)
    if events and readers == {petsird_binary}:
        return _of_petsird(scan, events)
    if data.multiplicative:
        raise InputError(
            "data.multiplicative belongs to data.sinogram, or to CASToR's or PETSIRD's list mode. "
            "For these events, use [normalisation] or [given]."
        )
    return Carried()


def about_unused(events: Source) -> list[str]:
    """Return a warning if the scan of a known source carries terms, as it is fitted without."""
    first, readers = events.at(events.named_files()[0]), _readers(events)
    terms = terms_in(first) if readers == {petsird_binary} else ()
    if readers == {castor}:
        terms = data_file(first.path).terms
    text = f"normalisation.events: {first.path.name} has its own {', '.join(terms)}"
    return [f"{text}, which the fit of the normalisation does not use."] * bool(terms)


def _readers(events: Source) -> set[ModuleType]:
    """Return the files' formats. A file that cannot be read has none: `ingest` says why."""
    header, readers = None, set()
    with suppress(InputError), reading(events, "list mode"):
        header = header_at(events.named_files()[0])
        readers = set(readers_of(events).values())
    if header and is_sinogram(header):
        raise InputError(f"data.events: {events} is a sinogram. Name it as data.sinogram.")
    return readers


def _of_petsird(scan: PetScan, events: Source) -> Carried:
    first = events.at(events.named_files()[0])
    terms, name = terms_in(first), first.path.name
    if named := scan.data.multiplicative:
        if _places(named) != _places(events):
            raise InputError(
                f"data.multiplicative: PETSIRD's terms come from the events' own files, and "
                f"{named} is not those. Name {events}, or remove the key."
            )
        terms = terms or ("dead time",)
    if not (terms and scan.recon.normalisation):
        return Carried("PETSIRD")
    if has_normalisation(scan):
        text = f"{name} has {' and '.join(terms)}, but the spec's normalisation is used instead."
        return Carried("PETSIRD", warnings=(text,))
    return Carried("PETSIRD", ("normalisation",))


def _places(source: Source) -> list[Path]:
    return [path.resolve() for path in source.named_files()]


def _of_castor(scan: PetScan, events: Source) -> Carried:
    data, recon, given = scan.data, scan.recon, scan.given
    file, *others = map(data_file, events.named_files())
    factors, name = _factors_of(scan, events, file, len(others)), file.header.path.name
    listed = data_file(factors.path).terms if factors else ()
    has = dict.fromkeys(file.terms) | dict.fromkeys(listed)
    if file.calibration != 1 or data.multiplicative:
        has["normalisation"] = None
    for other in others:
        if (other.terms, other.calibration) != (file.terms, file.calibration):
            raise InputError(
                f"{name} and {other.header.path.name} differ in their corrections or calibration. "
                "Reconstruct each by itself."
            )
    rivals = {
        "normalisation": has_normalisation(scan),
        "attenuation": data.mu_map or data.ct or given.mumap or given.attenuation,
        "randoms": given.randoms,
        "scatter": given.scatter or isinstance(recon.scatter, str),
    }
    used, warnings = ["counts"] * (file.mode == "histogram"), []
    for term in (term for term in has if getattr(recon, term)):
        if rivals[term]:
            warnings.append(f"{name} has its own {term}, but the spec's is used instead.")
        elif obstacle := _obstacle(term, file, listed):
            warnings.append(f"The {term} in {name} is not used, as {obstacle}.")
        else:
            used.append(term)
    return Carried("CASToR", tuple(used), factors, tuple(warnings))


def _factors_of(scan: PetScan, events: Source, file: DataFile, others: int) -> Source | None:
    """Return the file that lists all lines: a histogram itself, or the normalisation file."""
    data, path = scan.data, file.header.path
    if file.mode == "histogram":
        rivals = {
            "other files": others,
            "data.time_window_s": data.time_window_s,
            "data.multiplicative": data.multiplicative,
        }
        if names := [name for name, is_there in rivals.items() if is_there]:
            raise InputError(
                f"{path} is a histogram, which is a whole scan with its terms and no times. Give "
                f"it without {names[0]}."
            )
        return events.at(events.named_files()[0])
    if not (source := data.multiplicative):
        return None
    first, *more = source.named_files()
    if more or not castor.matches(first) or data_file(first).mode != "normalisation":
        raise InputError(
            f"data.multiplicative: {source} is no CASToR header with 'Data mode: normalization'. "
            "Name one such file."
        )
    return source.at(first)


def _obstacle(term: str, file: DataFile, listed: tuple[str, ...]) -> str:
    """Return words for why a term cannot be used rightly, and for the cure, if it cannot."""
    if term == "scatter" and file.has_tof and file.mode == "list":
        return (
            "it holds for each event's time of flight alone. Give data.mu_map or data.ct for ours"
        )
    if term in ("attenuation", "normalisation") and term in file.terms and term not in listed:
        own = "data.mu_map or data.ct" if term == "attenuation" else "a [normalisation]"
        lost = ", and nor is the calibration" * (term != "attenuation" and file.calibration != 1)
        return (
            f"the lines with no event need it too{lost}. Name a CASToR normalisation file that "
            f"holds it as data.multiplicative, or give {own}"
        )
    return ""
