"""Checks a file's calibration against the counts that ideal crystals would give."""

from collections.abc import Callable

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.projector.general import General

PLAUSIBLE = 0.02, 3  # energy windows, light sharing and losses leave most scanners 0.2 to 1
SAMPLE_PAIRS, RAYS = 16, 8


def relative_efficiency(
    scanner: Scanner, lines: Lines, of_views: Callable[[Lines, Array], Array]
) -> float:
    """Return multiplicative factors over ours, on some of the lines that count.

    They must turn the integral of decays per mm³, along a line in mm, into counts.
    """
    view = np.array([np.diff(lines.view_starts).argmax()])
    pairs = lines.pairs_in(view)
    places = np.unique(np.linspace(0, len(pairs) - 1, SAMPLE_PAIRS).astype(int))
    real = of_views(lines, view)[places]
    ideal = lines.summed(General(lines, scanner.field(), RAYS).factors(pairs[places]))
    return float(real.sum(dtype=float) / max(ideal[real > 0].sum(dtype=float), 1e-300))


def is_plausible(efficiency: float) -> bool:
    """Return whether real crystals could count that share of what ideal ones do."""
    return PLAUSIBLE[0] < efficiency < PLAUSIBLE[1]


def about_calibration(name: object, efficiency: float) -> str:
    """Return the warning for a calibration that is not plausible."""
    return (
        f"By the calibration in {name}, the scanner counts {efficiency:.2g} times as much as ideal "
        "crystals would. So it is not one to Bq/mL, and the image's unit is relative. Check that "
        "factor, or give a [normalisation]."
    )
