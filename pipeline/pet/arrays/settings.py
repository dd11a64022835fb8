"""The keywords of `reconstruct_pet` as a spec, and what they decide about the way to the image."""

from sinoflow.pipeline.errors import InvalidValue, suggestion
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.pet.arrays.events import EventList
from sinoflow.pipeline.pet.arrays.measured import Additive
from sinoflow.pipeline.pet.arrays.scanner import DATA_KEYS, Setup
from sinoflow.pipeline.pet.checks.settings import check_grid, check_settings
from sinoflow.pipeline.pet.geometry.lines import Binning, rough_line_count, view_count
from sinoflow.pipeline.pet.listmode.choice import MOST_SINOGRAM_LINES, why_sinograms
from sinoflow.pipeline.pet.tracer import with_nuclides
from sinoflow.pipeline.solve.methods import filled, subset_count
from sinoflow.pipeline.spec.image import Image
from sinoflow.pipeline.spec.patient import PetPatient
from sinoflow.pipeline.spec.pet import PetData, PetRecon, PetScan
from sinoflow.pipeline.validation import checked_arguments

CALLER = "reconstruct_pet"
SCAN_KEYS = {"duration_s", "half_life_s", "positron_fraction", "tof_reversed"}
#: The keys of [recon] for stages that need files, each with what takes its place.
_STAGE_KEYS = {
    "normalisation": "Give the efficiencies as multiplicative",
    "randoms": "Give their mean as additive",
    "compare": "Call it again with types=['SS']",
}
_KNOWN = SCAN_KEYS | {"nuclide"} | set(PetRecon.model_fields) - set(_STAGE_KEYS)


def scan_of(setup: Setup, grid: Grid, keys: dict[str, object], has_map: bool) -> PetScan:
    """Return the spec that the flow would get, with the method's defaults filled in."""
    keys = {name.lower(): value for name, value in keys.items()}
    for name in keys:
        if cure := _STAGE_KEYS.get(name):
            raise InvalidValue(f"{CALLER}: '{name}' is for the stages of a flow. {cure}.")
        if name not in _KNOWN:
            cure = "Give it to PetScanner." if name in DATA_KEYS else suggestion(name, _KNOWN)
            raise InvalidValue(f"{CALLER}: unknown key '{name}'. {cure}")
    stated = {name: keys[name] for name in SCAN_KEYS & keys.keys()}
    own = checked_arguments(PetData, stated, CALLER).model_dump(exclude_unset=True)
    patient = checked_arguments(PetPatient, {"nuclide": keys.get("nuclide")}, CALLER)
    rest = {name: keys[name] for name in keys.keys() - SCAN_KEYS - {"nuclide"}}
    rest = {"scatter": False, "compare": False} | rest  # so the model has only what was given
    recon = filled(checked_arguments(PetRecon, rest, "recon"), "pet")
    if recon.scatter and not has_map:
        raise InvalidValue("scatter: its simulation needs an attenuation map. Give mu_map.")
    real = setup.scanner.unmerged
    check_grid(grid, real, setup.radius_mm, "grid")
    data = setup.scan.data.model_copy(
        update=own | {"mu_map": Source("mu_map") if has_map else None}
    )
    tables = {"data": data, "recon": recon, "patient": patient, "image": Image.of(grid)}
    scan = with_nuclides(setup.scan.model_copy(update=tables))
    check_settings(scan, real)
    return scan


def takes_list_mode(
    setup: Setup, recon: PetRecon, events: EventList | None, additive: Additive
) -> tuple[bool, list[str]]:
    """Return whether each event is projected by itself, and a warning if times go unused."""
    has_times = events is not None and events.tof_ps is not None
    if recon.tof and not has_times:
        raise InvalidValue("tof: the data have no times of flight. Give events, and their tof_ps.")
    asking = {
        "An additive term for each event": additive.of_events is not None,
        "recon.tof": recon.tof,
        "recon.list_mode": recon.list_mode,
    }
    asked = [words for words, is_set in asking.items() if is_set]
    obstacle = "data is a sinogram" if events is None else why_sinograms(recon)
    if obstacle := "recon.list_mode is false" if recon.list_mode is False else obstacle:
        if asked:
            raise InvalidValue(f"{asked[0]} needs list mode, and {obstacle}. Remove one of them.")
        is_lost = has_times and False not in (recon.tof, recon.list_mode)
        return False, [
            f"tof_ps: the times of flight are not used, as they need list mode, and {obstacle}. To "
            "say so, give tof=False."
        ] * is_lost
    if has_times and recon.tof is False and additive.of_events is not None:
        raise InvalidValue(
            "additive: with tof_ps each event's value is for one ps, and tof=False ignores the "
            "times. Leave tof_ps out, and give the counts on the whole line."
        )
    lines = rough_line_count(setup.scanner.unmerged, Binning.of(setup.scan.data))
    is_large = lines > MOST_SINOGRAM_LINES and not setup.scanner.real
    return bool(asked or (has_times and recon.tof is not False) or is_large), []


def with_defaults(setup: Setup, recon: PetRecon, given: list[str], is_listed: bool) -> PetRecon:
    """Return the settings with their types and subsets. The data hold the types `given`."""
    types = recon.types or tuple(given)
    named = {*types, *(kind for lead in recon.first for kind in lead.types)}
    if missing := sorted(named - set(given)):
        raise InvalidValue(f"recon.types: the data hold no {missing[0]}. Choose from {given}.")
    views = view_count(setup.scanner.unmerged if is_listed else setup.scanner)
    defaults = {"types": types, "subsets": subset_count(recon, "pet", views)}
    return recon.model_copy(update=defaults)
