"""What a PET file's header states about the tracer and the patient."""

from contextlib import suppress
from datetime import datetime

from sinoflow.pipeline.formats.facts import Fact, Facts
from sinoflow.pipeline.formats.headers import Header, plain_name
from sinoflow.pipeline.formats.nuclides import decay_of, nuclide_named
from sinoflow.pipeline.position import position_named

_NUCLIDE = "radionuclide name [1]", "isotope name"
_DECAY = {
    "data.half_life_s": ("isotope gamma halflife (sec)", "radionuclide halflife (sec) [1]"),
    "data.positron_fraction": ("isotope branching factor", "radionuclide branching factor [1]"),
}
_DOSE, _WEIGHT = "tracer activity at time of injection (Bq)", "patient weight (kg)"
_FIRST = {"headin": "HF", "feetin": "FF"}
_LYING = {"supine": "S", "prone": "P", "left": "DL", "right": "DR"}


def exam_of(header: Header) -> Facts:
    """Return the nuclide, the energy window, the patient, the injection and the bed's position."""
    key = next((key for key in _NUCLIDE if key in header), _NUCLIDE[0])
    decay = decay_of(header.text(key, ""), header.origin(key))
    facts = dict(decay.by_key)
    for dotted, names in _DECAY.items():
        if name := next((name for name in names if header.number(name, 0) > 0), None):
            facts[dotted] = header.fact(name)
    lying = header.text("patient orientation", "")
    if first := _FIRST.get(plain_name(lying)):
        lying = first + _LYING.get(plain_name(header.text("patient rotation", "supine")), "?")
    if position := position_named(lying):
        facts["patient.position"] = Fact(position, header.origin("patient orientation"), "default")
    for unit in " (keV)", "":
        levels = [f"energy window {end} level{unit} [1]" for end in ("lower", "upper")]
        if all(header.number(level, 0) > 0 for level in levels):
            window_kev = [header.number(level) for level in levels]
            facts["data.energy_window_kev"] = Fact(window_kev, header.origin("the energy window"))
    facts |= injection_facts(
        header.path.name,
        header.text(key, ""),
        header.number(_WEIGHT, 0),
        header.number(_DOSE, 0) / 1e6,
        _moment(header, "tracer injection"),
        _moment(header, "study"),
    )
    warnings = () if "data.half_life_s" in facts else decay.warnings
    return Facts(facts, warnings, header.number("start horizontal bed position (mm)", 0))


def injection_facts(
    name: str,
    nuclide: str,
    weight_kg: float,
    injected_mbq: float,
    injected_at: datetime | None,
    scanned_at: datetime | None,
) -> dict[str, Fact]:
    """Return the defaults of [patient] from the file `name`. 0 and the year 1970 mean unknown."""
    known = nuclide_named(nuclide)
    values = {
        "nuclide": known and known.name,
        "weight_kg": weight_kg > 0 and float(f"{weight_kg:.7g}"),
        "injected_mbq": injected_mbq > 0 and float(f"{injected_mbq:.7g}"),
        "injected_at": injected_at and injected_at.year > 1970 and injected_at,
        "scanned_at": scanned_at and scanned_at.year > 1970 and scanned_at,
    }
    origin = f"the exam in {name}"
    return {f"patient.{k}": Fact(value, origin, "default") for k, value in values.items() if value}


def _moment(header: Header, what: str) -> datetime | None:
    """Return a date and its time of day as they are written, whichever zone the key names."""
    day, time = (
        next((v for k, v in header.entries.items() if k.startswith(plain_name(what + part))), "")
        for part in ("date", "time")
    )
    with suppress(ValueError):
        return datetime.strptime(f"{day} {time[:8]}", "%Y:%m:%d %H:%M:%S")
    return None
