"""How late each crystal is, by least squares on the times of flight from a known source.

An event's time less that of the source's mean place on its line is the difference of its two
crystals' offsets, with a known variance. Times far from that are taken for randoms or scatter.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.listmode import tracing
from sinoflow.pipeline.pet.listmode.projector import EventProjector
from sinoflow.pipeline.pet.listmode.records import PIECE
from sinoflow.pipeline.pet.listmode.rows import MM_PER_PS, Tubes
from sinoflow.pipeline.progress import Progress, silent

#: An event's crystals and time, and the mean and the variance of what the source gives on its line.
RESIDUAL = np.dtype([("a", "i4"), ("b", "i4"), ("tof", "f4"), ("mean", "f4"), ("variance", "f4")])
GRAZING = 0.1  # of the median line integral of the source; fainter lines hold mostly scatter
ROUNDS, DAMPING = 16, 0.7  # opposite crystals would overshoot together without it
FIRST_GATE_PS, GATE_SIGMAS = 1500, 3.5  # the first gate narrows to the second, by half each round


@dataclass(frozen=True)
class Offsets:
    """The fit for one sign of the times."""

    late_ps: Array
    """For each crystal, drawn toward 0 as far as its own error makes that likelier."""
    error_ps: float
    """The median standard error of a crystal."""
    spread_ps: float
    """The standard deviation of the true offsets."""


def residuals(
    records: Iterable[Array], tubes: Tubes, source: Map, sigma_mm: float
) -> Iterator[Array]:
    """Yield the RESIDUAL of each event whose line passes through the source."""
    grid = source.grid
    projector = EventProjector((grid,), tubes.unit_mm, grid.voxel_mm[0])
    places = [grid.axis_mm(axis).reshape(-1, *[1] * axis).astype("f4") for axis in range(3)]
    factors = 1, *places, sum(own**2 for own in places)
    moments = [projector.tiled(source.values * own) for own in factors]
    for piece in records:
        rows = tubes.rows(piece["a"], piece["b"])
        whole = projector.forward(moments[0], rows)
        kept = whole > GRAZING * np.median(whole[whole > 0]) if whole.any() else whole > 0
        piece, rows, whole = piece[kept], rows[kept], whole[kept]
        *means, square = (projector.forward(own, rows) / whole for own in moments[1:])
        centres_mm = rows[:, tracing.CENTRE : tracing.DIRECTION] * np.float32(tubes.unit_mm)
        ways = rows[:, tracing.DIRECTION : tracing.REACH] / np.float32(tracing.WHOLE)
        found = np.empty(len(piece), RESIDUAL)
        found["a"], found["b"], found["tof"] = piece["a"], piece["b"], piece["tof_ps"]
        found["mean"] = ((np.transpose(means) - centres_mm) * ways).sum(axis=1) / MM_PER_PS
        variance = np.maximum(square - np.square(means).sum(axis=0), 0) + sigma_mm**2
        found["variance"] = variance / MM_PER_PS**2
        yield found


def read_residuals(path: Path) -> Iterator[Array]:
    """Yield the residuals in a file, a piece at a time."""
    with path.open("rb") as stream:
        while len(piece := np.fromfile(stream, RESIDUAL, PIECE)):
            yield piece


def fit_offsets(
    pieces: Callable[[], Iterable[Array]], crystals: int, sign: int, progress: Progress = silent
) -> Offsets:
    """Return the offsets that explain the residuals best, if the times are multiplied by `sign`."""
    late_ps: Array = np.zeros(crystals, np.float32)
    for done in range(ROUNDS):
        progress(done, ROUNDS, "fitting the crystals' offsets")
        sums, precision = np.zeros((2, crystals))
        for piece in pieces():
            a, b, variance = (
                piece["a"].astype(np.intp),
                piece["b"].astype(np.intp),
                piece["variance"],
            )
            excess = sign * piece["tof"] - piece["mean"] - late_ps[a] + late_ps[b]
            gate2 = GATE_SIGMAS**2 * variance + (FIRST_GATE_PS * 0.5 ** (done / 2)) ** 2
            weights = (excess**2 < gate2) / variance.astype(float)
            for end, side in (a, 1), (b, -1):
                sums += side * np.bincount(end, weights * excess, crystals)
                precision += np.bincount(end, weights, crystals)
        late_ps += DAMPING * sums / np.maximum(precision, 1e-30)
    seen = precision > 0
    if not seen.any():
        return Offsets(np.zeros(crystals), np.inf, 0.0)
    late_ps -= np.average(late_ps, weights=precision) * seen
    excess2 = float(np.average(late_ps**2, weights=precision) - seen.sum() / precision.sum())
    spread2 = max(excess2, 0.0)
    trust = spread2 * precision / (spread2 * precision + 1)
    return Offsets(late_ps * trust, float(np.median(precision[seen]) ** -0.5), spread2**0.5)
