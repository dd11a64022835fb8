"""Gathers what a PET scan's events and attenuation map state about it."""

from contextlib import suppress

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.events import facts_of
from sinoflow.pipeline.formats.facts import Fact, Facts
from sinoflow.pipeline.formats.volumes import position_of
from sinoflow.pipeline.spec.pet import PetScan

_POSITION = "patient.position"


def stated_by_files(scan: PetScan) -> Facts:
    """Return the facts. A file that cannot be read gives none: the stage that needs it says why."""
    events = Facts()
    with suppress(InputError):
        events = facts_of(scan.data.events) if scan.data.events else events
    facts, warnings = dict(events.by_key), list(events.warnings)
    if not scan.scanner.table:
        facts.pop("scanner.positions", None)
    with suppress(InputError):
        if source := scan.data.ct or scan.data.mu_map:
            own, is_dicom = position_of(source)
            if own:
                facts.setdefault(_POSITION, Fact(own, str(source), "default"))
            stated = facts[_POSITION].value if _POSITION in facts else "HFS"
            used = scan.patient.position or stated
            if own and own != stated and own != used:
                warnings.append(
                    f"{source} shows the patient lying {own}, and is turned to {used}. Check the "
                    "map's place in the report."
                )
            if used != "HFS" and not (own or is_dicom or scan.data.mu_frame):
                warnings.append(
                    f"data.mu_frame: the patient lay {used}, and {source} is taken to be in the "
                    'scanner\'s frame. Set it to "patient" if that file was converted from DICOM, '
                    'or else to "scanner".'
                )
    return Facts(facts, tuple(warnings))
