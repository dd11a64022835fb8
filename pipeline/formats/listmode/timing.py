"""Times of flight in the readers' type, and what files state about them in the terms of a spec."""

import math
from collections.abc import Mapping

import numpy as np

from sinoflow.pipeline.formats.facts import Fact, Facts
from sinoflow.pipeline.formats.headers import Header
from sinoflow.pipeline.formats.limits import COARSEST_PS, FINEST_PS
from sinoflow.pipeline.formats.tables import to_number
from sinoflow.pipeline.grid import Array

FWHM, BIN, WINDOW = "data.tof_fwhm_ps", "data.tof_bin_ps", "data.tof_window_ps"


def as_tof_ps(values: Array, ps_per: float = 1.0) -> Array:
    """Return times in ps as float32, with NaN for each that is no finite number."""
    with np.errstate(over="ignore", invalid="ignore"):
        tof_ps = (np.asarray(values, np.float64) * ps_per).astype(np.float32)
    tof_ps[~np.isfinite(tof_ps)] = np.nan
    return tof_ps


def stated_ps(header: Header, key: str, ps_per: float = 1.0) -> Fact | None:
    """Return a header's time above 0 as a default, or else None. No entry is an error."""
    value = to_number(header.text(key, "").partition(" ")[0].replace(",", ";")) * ps_per
    return default_ps(value, header.origin(key)) if 0 < value < math.inf else None


def default_ps(value_ps: float | Mapping[str, float], origin: str) -> Fact:
    """Return a key's default, without the digits that only a change of unit has made."""
    if isinstance(value_ps, Mapping):
        return Fact(
            {kind: float(f"{own:.6g}") for kind, own in value_ps.items()}, origin, "default"
        )
    return Fact(float(f"{value_ps:.6g}"), origin, "default")


def timing_facts(
    fwhm_ps: Fact | None, bin_ps: Fact | None, window_ps: Fact | None, *warnings: str
) -> Facts:
    """Return the facts of a file with times of flight.

    A resolution that no spec would take becomes a warning.
    """
    if fwhm_ps:
        stated = fwhm_ps.value.values() if isinstance(fwhm_ps.value, dict) else [fwhm_ps.value]
        if wrong := [own for own in stated if not FINEST_PS <= own <= COARSEST_PS]:
            text = (
                f"A resolution in time of {wrong[0]:g} ps ({fwhm_ps.origin}) lies outside "
                f"{FINEST_PS} to {COARSEST_PS} ps, and is not used. Give {FWHM}."
            )
            fwhm_ps, warnings = None, (*warnings, text)
    facts = {FWHM: fwhm_ps, BIN: bin_ps, WINDOW: window_ps}
    return Facts({key: fact for key, fact in facts.items() if fact}, warnings, has_tof=True)
