"""Gathers what a PET scan's events and attenuation map state about it."""

from contextlib import suppress
from dataclasses import replace

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.events import facts_of
from sinoflow.pipeline.formats.facts import Fact, Facts
from sinoflow.pipeline.formats.interfile.facts import facts_of as sinogram_facts
from sinoflow.pipeline.formats.interfile.reading import open_sinogram
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.volumes import position_of
from sinoflow.pipeline.pet.foreign.carried import about_unused, carried_by
from sinoflow.pipeline.pet.foreign.choice import about_terms
from sinoflow.pipeline.spec.pet import PetScan

_POSITION = "patient.position"
_CORRECTING = "data.half_life_s", "data.positron_fraction", "data.energy_window_kev"


def stated_by_files(scan: PetScan) -> Facts:
    """Return the facts. A file that cannot be read gives none: the stage that needs it says why."""
    events = _of_sinogram(scan) if scan.data.sinogram else _of_events(scan.data.events)
    facts, warnings = dict(events.by_key), list(events.warnings)
    with suppress(InputError):
        warnings += carried_by(scan).warnings
    facts.pop("patient.nuclide", None)  # like its half-life, it counts once the spec names it
    if not scan.scanner.table:
        facts.pop("scanner.positions", None)
    if scan.normalisation:
        known = _of_events(scan.normalisation.events)
        warnings += [text for text in known.warnings if text not in warnings]
        with suppress(InputError):
            warnings += about_unused(scan.normalisation.events)
        for key in "half_life_s", "positron_fraction":
            if fact := known.by_key.get(f"data.{key}"):
                facts[f"normalisation.{key}"] = fact
    if source := scan.data.ct or scan.data.mu_map:
        with suppress(InputError):
            own, is_dicom = position_of(source)
            if own:
                facts.setdefault(_POSITION, Fact(own, str(source), "default"))
            stated = facts[_POSITION].value if _POSITION in facts else None
            warnings += _about_map(scan, source, own, stated, is_dicom)
    for key, value in scan.scanner.preset_data.items():
        if events.has_tof or key != "tof_fwhm_ps":
            facts.setdefault(
                f"data.{key}", Fact(value, f"the preset {scan.scanner.preset}", "default")
            )
    return replace(events, by_key=facts, warnings=tuple(warnings))


def _of_events(source: Source | None) -> Facts:
    with suppress(InputError):
        return facts_of(source) if source else Facts()
    return Facts(has_tof=None)


def _of_sinogram(scan: PetScan) -> Facts:
    """Return a sinogram's facts, but for those that only the corrections that it replaces need."""
    assert scan.data.sinogram
    with suppress(InputError):
        own = sinogram_facts(open_sinogram(scan.data.sinogram))
        idle = _CORRECTING if scan.data.multiplicative else ()
        by_key = {key: fact for key, fact in own.by_key.items() if key not in idle}
        return Facts(by_key, (*own.warnings, *about_terms(scan)), own.bed_mm)
    return Facts()


def _about_map(
    scan: PetScan, source: Source, own: str | None, stated: str | None, is_dicom: bool
) -> list[str]:
    """Return a warning if a map's position is in doubt. `stated` is the events', or its own."""
    used = scan.patient.position or stated
    if own and own not in (stated, used):
        return [
            f"{source} shows the patient lying {own}, and is turned to {used}. Check the map's "
            "place in the report."
        ]
    if is_dicom and not (used or scan.data.mu_frame):
        return [
            f"patient.position: {source} does not say how the patient lay, so it is HFS. Set it "
            "if not."
        ]
    if used not in (None, "HFS") and not (own or is_dicom or scan.data.mu_frame):
        return [
            f"data.mu_frame: the patient lay {used}, and {source} is taken to be in the "
            'scanner\'s frame. Set it to "patient" if that file was converted from DICOM, '
            'or else to "scanner".'
        ]
    return []
