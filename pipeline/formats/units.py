"""The units of length, angle and time that files name, as NeXus and people spell them."""

import math
import re

_PREFIXES = {"": 1.0, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9}
_SPELT = {"centi": "c", "milli": "m", "micro": "u", "nano": "n", "µ": "u", "μ": "u"}
_SPELT |= {"meter": "m", "metre": "m", "radian": "rad", "degree": "deg", "°": "deg"}
_MM_PER = {prefix + "m": 1e3 * scale for prefix, scale in _PREFIXES.items()}
_MM_PER |= {"angstrom": 1e-7, "inch": 25.4}
_DEGREES_PER = {prefix + "rad": math.degrees(scale) for prefix, scale in _PREFIXES.items()}
_DEGREES_PER |= {"deg": 1.0, "mdeg": 1e-3, "arcmin": 1 / 60, "arcsec": 1 / 3600}
_PS_PER = {"": 1e12, "m": 1e9, "u": 1e6, "n": 1e3, "p": 1.0, "f": 1e-3}
_PS_PER |= {"milli": 1e9, "micro": 1e6, "µ": 1e6, "μ": 1e6, "nano": 1e3, "pico": 1.0, "femto": 1e-3}


def mm_per(unit: str) -> float | None:
    """Return the millimetres in a unit of length such as "um", or None if it is none."""
    return _MM_PER.get(_symbol(unit))


def degrees_per(unit: str) -> float | None:
    """Return the degrees in a unit of angle such as "mrad", or None if it is none."""
    return _DEGREES_PER.get(_symbol(unit))


def ps_per(unit: str) -> float | None:
    """Return the picoseconds in a unit of time such as "ns" or "picoseconds", or None."""
    found = re.fullmatch(r"(.*?)(s|sec(ond)?s?)", unit.strip().lower())
    return _PS_PER.get(found[1]) if found else None


def _symbol(unit: str) -> str:
    unit = unit.strip().lower()
    unit = (unit.removesuffix("s") if len(unit) > 2 else unit).replace("micron", "um")
    for word, symbol in _SPELT.items():
        unit = unit.replace(word, symbol)
    return unit
