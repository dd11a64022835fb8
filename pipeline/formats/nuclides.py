"""The positron emitters that specs and list-mode files name."""

import re
from typing import NamedTuple

from sinoflow.pipeline.formats.facts import Fact, Facts


class Nuclide(NamedTuple):
    """How a positron emitter decays."""

    name: str
    element: str
    half_life_s: float
    positron_fraction: float
    """The share of its decays that give a positron."""
    endpoints_mev: tuple[tuple[float, float], ...]
    """The highest energy of each branch's positrons, with that branch's share of them."""
    daughter_charge: int

    @property
    def meaning(self) -> str:
        """Its name as DICOM writes it, such as ^18^Fluorine."""
        return f"^{self.name.partition('-')[2]}^{self.element.capitalize()}"


NUCLIDES = {
    nuclide.name: nuclide
    for nuclide in (
        Nuclide("C-11", "carbon", 1221.8, 0.998, ((0.960, 1),), 5),
        Nuclide("N-13", "nitrogen", 597.9, 0.998, ((1.199, 1),), 6),
        Nuclide("O-15", "oxygen", 122.24, 0.999, ((1.732, 1),), 7),
        Nuclide("F-18", "fluorine", 6586.2, 0.967, ((0.634, 1),), 8),
        Nuclide("Na-22", "sodium", 8.211e7, 0.903, ((0.546, 1),), 10),
        Nuclide("Cu-64", "copper", 45724.0, 0.175, ((0.653, 1),), 28),
        Nuclide("Ga-68", "gallium", 4063.0, 0.889, ((1.899, 1),), 30),
        # Its positrons are those of its daughter, gallium-68.
        Nuclide("Ge-68", "germanium", 2.341e7, 0.889, ((1.899, 1),), 30),
        Nuclide("Rb-82", "rubidium", 75.45, 0.954, ((3.378, 0.86), (2.601, 0.14)), 36),
        Nuclide("Zr-89", "zirconium", 282280.0, 0.227, ((0.902, 1),), 39),
        Nuclide("I-124", "iodine", 360810.0, 0.227, ((1.535, 0.52), (2.138, 0.48)), 52),
    )
}


def nuclide_named(name: str) -> Nuclide | None:
    """Return the nuclide of a name such as "F-18", "18F" or "^18^Fluorine", if it is known."""
    letters, digits = (re.sub(pattern, "", name.lower()) for pattern in ("[^a-z]", "[^0-9]"))
    for nuclide in NUCLIDES.values():
        symbol, _, mass = nuclide.name.lower().partition("-")
        if letters in (symbol, nuclide.element) and digits == mass:
            return nuclide
    return None


def decay_of(name: str, origin: str) -> Facts:
    """Return the half-life and branching of a nuclide that a file names."""
    if re.sub("[^a-z0-9]", "", name.lower()) in ("", "unknown", "none"):
        return Facts()
    if nuclide := nuclide_named(name):
        values = {
            "data.half_life_s": nuclide.half_life_s,
            "data.positron_fraction": nuclide.positron_fraction,
        }
        return Facts({key: Fact(value, f"{name}, {origin}") for key, value in values.items()})
    return Facts(
        warnings=(f"The nuclide {name[:40]!r} ({origin}) is not known. Set data.half_life_s.",)
    )
