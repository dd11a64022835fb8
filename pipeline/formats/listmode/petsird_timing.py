"""PETSIRD's bins of time of flight, which each pair of module types has for itself.

Edges and resolutions are lengths: the first bin's arrival less the second's, times c / 2.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from sinoflow.pipeline.formats.facts import Fact, Facts
from sinoflow.pipeline.formats.listmode.timing import FWHM, as_tof_ps, default_ps, timing_facts
from sinoflow.pipeline.grid import Array

if TYPE_CHECKING:
    import petsird

Pair = tuple[int, int]  # of module types, the later one first
PS_PER_MM = 2 / 0.299792458
LETTERS = "SIJKLMNOPQRTUVWXYZABCDEFGH"  # of the arrays, in the names of the types of coincidence
_FWHM_PER_BIN = math.sqrt(8 * math.log(2) / 12)  # of a Gaussian with the variance of a bin


def edges_ps_in(scanner: "petsird.ScannerInformation") -> dict[Pair, Array]:
    """Return the edges of the pairs that have times of flight. A single bin is only a window."""
    return {
        (first, second): as_tof_ps(bins.edges, PS_PER_MM).astype(float)
        for first, row in enumerate(scanner.tof_bin_edges)
        for second, bins in enumerate(row[: first + 1])
        if len(bins.edges) > 2
    }


def times_ps(edges_ps: dict[Pair, Array], types: Pair, indices: Array) -> Array:
    """Return the middles of some events' bins, and NaN for those in no bin."""
    own_ps = edges_ps.get((max(types), min(types)), np.zeros(1))
    middles_ps = np.append((own_ps[:-1] + own_ps[1:]) / 2, np.nan)
    return as_tof_ps(middles_ps.take(indices, mode="clip"))


def timing_of(name: str, scanner: "petsird.ScannerInformation") -> Facts:
    """Return the resolution, and the bin and the window where all pairs of types share them."""
    if not (edges_ps := edges_ps_in(scanner)):
        return Facts()
    types = min(len(scanner.scanner_geometry.replicated_modules), len(LETTERS))
    kinds = {(a, b): LETTERS[a] + LETTERS[b] for a in range(types) for b in range(a + 1)}
    origin = f"the bins of time of flight in {name}"
    bin_ps = _shared(abs(np.concatenate([np.diff(own) for own in edges_ps.values()])), origin)
    ends_ps = np.concatenate([own[[0, -1]] * [-2, 2] for own in edges_ps.values()])
    window_ps = _shared(ends_ps, origin)
    if untimed := [kind for pair, kind in kinds.items() if pair not in edges_ps]:
        text = (
            f"{name} has no times of flight for its {', '.join(untimed)} coincidences, so it "
            f"gives no default for {FWHM}."
        )
        return timing_facts(None, bin_ps, window_ps, text)
    stated_ps = {
        (first, second): float(fwhm_mm) * PS_PER_MM
        for first, row in enumerate(scanner.tof_resolution)
        for second, fwhm_mm in enumerate(row)
    }
    if not kinds or not all(stated_ps.get(pair) for pair in kinds):
        return timing_facts(None, bin_ps, window_ps)
    fwhm_ps = {kind: stated_ps[pair] for pair, kind in kinds.items()}
    origin = f"tof_resolution in {name}"
    if not bin_ps:  # no key takes bins of several widths, so they count as blur
        origin += ", widened by its unequal bins"
        for pair, kind in kinds.items():
            width_ps = math.sqrt(np.mean(np.diff(edges_ps[pair]) ** 2))
            fwhm_ps[kind] = math.hypot(fwhm_ps[kind], _FWHM_PER_BIN * width_ps)
    resolution = _shared(np.array(list(fwhm_ps.values())), origin) or default_ps(fwhm_ps, origin)
    return timing_facts(resolution, bin_ps, window_ps)


def _shared(values_ps: Array, origin: str) -> Fact | None:
    """Return the one value above 0 that some times have, if they have but one."""
    is_one = values_ps.min() > 0 and np.ptp(values_ps) < 1e-3 * values_ps.min()
    return default_ps(float(values_ps.mean()), origin) if is_one else None
