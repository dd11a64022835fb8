"""The units of length and angle that files name, in NeXus's spellings and as people type them."""

import math

_PREFIXES = {"": 1.0, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9}
_SPELT = {"centi": "c", "milli": "m", "micro": "u", "nano": "n", "µ": "u", "μ": "u"}
_SPELT |= {"meter": "m", "metre": "m", "radian": "rad", "degree": "deg", "°": "deg"}
_MM_PER = {prefix + "m": 1e3 * scale for prefix, scale in _PREFIXES.items()}
_MM_PER |= {"angstrom": 1e-7, "inch": 25.4}
_DEGREES_PER = {prefix + "rad": math.degrees(scale) for prefix, scale in _PREFIXES.items()}
_DEGREES_PER |= {"deg": 1.0, "mdeg": 1e-3, "arcmin": 1 / 60, "arcsec": 1 / 3600}


def mm_per(unit: str) -> float | None:
    """Return the millimetres in a unit of length such as "um", or None if it is none."""
    return _MM_PER.get(_symbol(unit))


def degrees_per(unit: str) -> float | None:
    """Return the degrees in a unit of angle such as "mrad", or None if it is none."""
    return _DEGREES_PER.get(_symbol(unit))


def _symbol(unit: str) -> str:
    unit = unit.strip().lower()
    unit = (unit.removesuffix("s") if len(unit) > 2 else unit).replace("micron", "um")
    for word, symbol in _SPELT.items():
        unit = unit.replace(word, symbol)
    return unit
