"""The positron emitters that list-mode files name."""

import re

from sinoflow.pipeline.formats.facts import Fact, Facts

#: By symbol and mass number: the element, the half-life in s, and the share of decays that give a
#: positron.
NUCLIDES = {
    ("c", 11): ("carbon", 1221.8, 0.998),
    ("n", 13): ("nitrogen", 597.9, 0.998),
    ("o", 15): ("oxygen", 122.24, 0.999),
    ("f", 18): ("fluorine", 6586.2, 0.967),
    ("na", 22): ("sodium", 8.211e7, 0.903),
    ("cu", 64): ("copper", 45724.0, 0.175),
    ("ga", 68): ("gallium", 4063.0, 0.889),
    ("ge", 68): ("germanium", 2.341e7, 0.889),  # by its daughter, gallium-68
    ("rb", 82): ("rubidium", 75.45, 0.954),
    ("zr", 89): ("zirconium", 282280.0, 0.227),
    ("i", 124): ("iodine", 360810.0, 0.227),
}


def decay_of(name: str, origin: str) -> Facts:
    """Return the half-life and branching of a nuclide such as "F18" or "^18^Fluorine"."""
    letters, digits = (re.sub(pattern, "", name.lower()) for pattern in ("[^a-z]", "[^0-9]"))
    if letters in ("", "unknown", "none") and not digits:
        return Facts()
    for (symbol, mass), (element, half_life_s, fraction) in NUCLIDES.items():
        if letters in (symbol, element) and digits == str(mass):
            values = {"data.half_life_s": half_life_s, "data.positron_fraction": fraction}
            return Facts({key: Fact(value, f"{name}, {origin}") for key, value in values.items()})
    return Facts(
        warnings=(f"The nuclide {name[:40]!r} ({origin}) is not known. Set data.half_life_s.",)
    )
