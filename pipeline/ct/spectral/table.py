"""Reads a spectrum from a table of energies and photons."""

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.tables import read_table
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.spec.spectrum import LEAST_KEV, MOST_KEV

MOST_BINS = 240  # a longer table is merged
MOST_LINES = 10  # a table of more rows is taken to sample a continuous spectrum
UNEVEN = 1.5  # the ratio of its widest step to its narrowest
_WEIGHTS = {"photons", "fluence", "weight", "weights", "counts", "intensity"}
_FORM = "Give two columns and a row for each energy, with its keV and its photons."


def read_spectrum(source: Source) -> tuple[Array, Array]:
    """Return the energies in keV that have photons, and those photons in any unit."""
    try:
        energies_kev, photons = _columns(source)
    except InputError as error:
        raise InputError(f"spectrum.table: {error}") from error
    is_used = (photons > 0) & (energies_kev >= LEAST_KEV)
    energies_kev, photons = energies_kev[is_used], photons[is_used]
    bins = np.unique(np.floor(energies_kev / energies_kev.max() * MOST_BINS), return_inverse=True)[
        1
    ]
    merged = np.bincount(bins, photons)
    return np.bincount(bins, photons * energies_kev) / merged, merged


def _columns(source: Source) -> tuple[Array, Array]:
    """Return every row's keV and photons. A header may name them, or give the weights' unit."""
    table = read_table(source.named_files()[0])
    words = [set(name.split("_")) for name in table.names] or [set()] * table.values.shape[1]
    named = [n for n, own in enumerate(words) if own & _WEIGHTS]
    energies = [n for n, own in enumerate(words) if own & {"kev", "energy"} and n not in named]
    if len(named) == len(energies) == 1:
        first, second = energies[0], named[0]
    elif len(words) == 2:
        first, second = (1, 0) if energies == [1] else (0, 1)
    else:
        raise InputError(f"{source} has {len(words)} columns. {_FORM}")
    energies_kev, weights, unit = table.column(first), table.column(second), words[second]
    steps_kev = np.diff(energies_kev)
    if not ((steps_kev >= 0).all() or (steps_kev <= 0).all()):
        raise InputError(f"{source} has energies that neither rise nor fall. {_FORM}")
    if weights.min() < 0 or not weights.max() > 0:
        raise InputError(f"{source} has negative weights, or none above 0. {_FORM}")
    if not 5 <= (top_kev := energies_kev[weights > 0].max()) <= MOST_KEV:
        raise InputError(f"{source} ends at {top_kev:g}. Give energies of 5 to {MOST_KEV} keV.")
    if {"energy", "fluence"} <= unit:
        weights = weights / energies_kev.clip(LEAST_KEV)
    steps_kev = abs(steps_kev[steps_kev != 0])
    if len(steps_kev) < MOST_LINES or steps_kev.max() < UNEVEN * steps_kev.min():
        return energies_kev, weights
    if "kev" in unit:
        return energies_kev, weights * abs(np.gradient(energies_kev))
    if "bin" in unit:
        return energies_kev, weights
    raise InputError(
        f"{source} has uneven steps of energy, so it matters what its weights count. Head their "
        "column `photons per keV`, or `photons per bin`."
    )
