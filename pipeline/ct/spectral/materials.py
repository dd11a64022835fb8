"""Materials by name or formula, and their attenuation (Elam, Ravel and Sieber 2002, in xraydb)."""

import math
import re
import threading
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array

HEAVIEST_ELEMENT = 98
DENSEST_G_PER_CM3 = 25
#: What xraydb lacks, as g/cm³ and each element's percentage of the mass. Tissues are ICRU 44's.
_MIXTURES = {
    "bone": (1.92, "H 3.4 C 15.5 N 4.2 O 43.5 Na 0.1 Mg 0.2 P 10.3 S 0.3 Ca 22.5"),
    "fat": (0.95, "H 11.4 C 59.8 N 0.7 O 27.8 Na 0.1 S 0.1 Cl 0.1"),
    "muscle": (1.05, "H 10.2 C 14.3 N 3.4 O 71 Na 0.1 P 0.2 S 0.3 Cl 0.1 K 0.4"),
    "polyethylene": (0.93, "H 14.37 C 85.63"),
    "hydroxyapatite": (3.16, "H 0.2 O 41.41 P 18.5 Ca 39.89"),
    "steel": (7.85, "C 0.2 Mn 0.8 Fe 99"),
    "stainless steel": (8.0, "Cr 17 Mn 2 Fe 66.5 Ni 12 Mo 2.5"),
    "ti6al4v": (4.43, "Al 6 Ti 90 V 4"),
    "cobalt chrome": (8.3, "Cr 28 Co 66 Mo 6"),
    "brass": (8.5, "Cu 65 Zn 35"),
    "csi": (4.51, "I 48.85 Cs 51.15"),
    "gos": (7.32, "O 8.45 S 8.47 Gd 83.08"),
    "cdte": (5.85, "Cd 46.84 Te 53.16"),
}
_ALIASES = {"aluminium": "aluminum", "acrylic": "pmma", "adipose": "fat", "h2o": "water"}
_WITH_DENSITY = re.compile(r"(.+?)\s*[\s:@]\s*([\d.]+)\s*(?:g/cm[3³])?")
_database = threading.RLock()  # xraydb has one session for all threads


@dataclass(frozen=True)
class Material:
    """A uniform material."""

    name: str
    elements: tuple[tuple[str, float], ...]  # each one's symbol and its share of the mass
    g_per_cm3: float

    def mu_per_mm(self, energies_kev: Array | float) -> Array:
        """Return the attenuation at each energy, with coherent scattering."""
        import xraydb

        energies_ev = 1000 * np.array(energies_kev, float, ndmin=1)
        with _database:
            parts = [share * xraydb.mu_elam(symbol, energies_ev) for symbol, share in self.elements]
        return np.reshape(sum(parts) * self.g_per_cm3 / 10, np.shape(energies_kev))


@cache
def material_named(text: str, key: str = "material") -> Material:
    """Return the material of a name, or of one or a formula with its g/cm³. `key` is for errors."""
    name, g_per_cm3 = " ".join(text.split()), None
    if found := _WITH_DENSITY.fullmatch(name):
        with suppress(ValueError):
            name, g_per_cm3 = found[1], float(found[2])
    with _database:
        elements, usual = _composition(name)
        if not elements:
            near = get_close_matches(name.lower(), _names(), n=1)
            raise InputError(
                f"{key}: there is no material '{text}'. "
                + (f"Did you mean '{near[0]}'? Otherwise give" if near else "Give")
                + " a name such as water, bone or titanium, or a formula with its g/cm³, as in "
                '"CaCO3 2.71".'
            )
    g_per_cm3 = usual if g_per_cm3 is None else g_per_cm3
    if g_per_cm3 is None:
        raise InputError(f'{key}: the formula {name} needs its g/cm³, as in "{name} 1.5".')
    if not 0 < g_per_cm3 < DENSEST_G_PER_CM3:
        raise InputError(f"{key}: no material has a density of {g_per_cm3:g}. Give it in g/cm³.")
    whole = sum(elements.values())
    return Material(name, tuple((e, mass / whole) for e, mass in elements.items()), g_per_cm3)


def _names() -> list[str]:
    import xraydb

    return [*_MIXTURES, *_ALIASES, *xraydb.get_materials()]


def _composition(name: str) -> tuple[dict[str, float], float | None]:
    """Return each element's mass in any unit, and the usual g/cm³. An unknown name has neither."""
    import xraydb

    word = re.sub("[-_]", " ", name.lower())
    word = _ALIASES.get(word, word)
    if word in _MIXTURES:
        g_per_cm3, listed = _MIXTURES[word]
        words = listed.split()
        return dict(zip(words[::2], map(float, words[1::2]), strict=True)), g_per_cm3
    if known := xraydb.get_materials().get(word) or xraydb.get_materials().get(name.lower()):
        return _masses(known.formula), known.density
    if masses := _masses(name):
        return masses, xraydb.atomic_density(*masses) if len(masses) == 1 else None
    for number in range(1, HEAVIEST_ELEMENT + 1):
        symbol = xraydb.atomic_symbol(number)
        if word in (symbol.lower(), xraydb.atomic_name(number)):
            return {symbol: 1.0}, xraydb.atomic_density(number)
    return {}, None


def _masses(formula: str) -> dict[str, float]:
    import xraydb

    try:
        atoms = xraydb.chemparse(formula)
    except (ValueError, RecursionError):
        return {}
    if any(xraydb.atomic_number(symbol) > HEAVIEST_ELEMENT for symbol in atoms):
        return {}
    masses = {symbol: count * xraydb.atomic_mass(symbol) for symbol, count in atoms.items()}
    return masses if 0 < sum(masses.values()) < math.inf else {}
