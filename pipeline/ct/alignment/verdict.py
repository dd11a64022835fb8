"""This module decides which of the moves that fit best are real, and says so in words.

Voxels model any scan a little wrongly, and some small move always fits that error. A steady scan
must be left exactly as it is, so a move counts only well above what such errors give.
"""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct, idct

from sinoflow.pipeline.ct.alignment.matching import Matched
from sinoflow.pipeline.ct.alignment.moves import CHANNEL_OFFSET, LEAN, Moves
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.robust import differences
from sinoflow.pipeline.grid import Array

LEAST_PIXELS, LEAST_MERGED = 0.1, 0.03  # for shifts, in the scan's own pixels and in merged ones
LEAST_RATIO = 2.5  # of the shifts to their errors
EDGE_ROWS = 5  # over the number of rows, it is the least shift along them: few rows show it poorly
MOST_SLOW = 2.5  # standard deviations, for a slow term that the data hardly fix
LEAST_GAIN = 0.02  # of the misfit, for a shared move
LEAST_EFFECT = 0.03  # for a shared move, in merged pixels


@dataclass(frozen=True, eq=False)
class Verdict:
    """The moves that count, in the pixels that are reconstructed."""

    moves: Moves
    errors: Array  # of the shifts, rms along the channels and the rows
    framing: Framing

    @classmethod
    def of(
        cls, found: Matched, geometry: Geometry, framing: Framing, margin: float = 1
    ) -> "Verdict":
        """Return those of the moves that stand clear of the noise and of the voxels' errors."""
        least = margin * np.maximum(LEAST_PIXELS, LEAST_MERGED * np.array(found.merged[::-1]))
        of_edges = [0, EDGE_ROWS * found.merged[0] ** 2 / geometry.rows]
        shifts = found.moves.shifts.copy()
        path = geometry.poses.path_order()
        path = path[shifts[path].any(axis=1)]
        for axis in np.flatnonzero(~found.shows_drift) if len(path) > 2 else ():
            shifts[path, axis] = _without_drift(shifts[path, axis])
        sizes = _rms(shifts)
        shakes = (sizes > np.maximum(least, np.multiply(margin, of_edges))) & (
            sizes > LEAST_RATIO * found.errors
        )
        counts = (found.gains > LEAST_GAIN) & (
            found.effects > margin * LEAST_EFFECT * found.merged[1]
        )
        counts[:LEAN] &= abs(found.moves.shared[:LEAN]) > least
        counts[CHANNEL_OFFSET] |= shakes[0]  # the mean of a shake is an offset
        moves = Moves((found.moves.shared * counts).round(6) + 0.0, shifts * shakes)
        return cls(moves, found.errors * shakes, framing)

    @property
    def _per_pixel(self) -> Array:
        """Return the spec's channels and rows in one pixel, negative if they run the other way."""
        return np.asarray(np.where(self.framing.flips, -1, 1) * self.framing.bin)[::-1]

    @property
    def shifts(self) -> Array:
        """Return each view's shift along the channels and the rows, in the spec's pixels."""
        return np.asarray(self.moves.shifts * self._per_pixel)

    @property
    def findings(self) -> dict[str, float]:
        """Return the moves in the spec's pixels and in degrees."""
        per_pixel, shared = self._per_pixel, self.moves.shared
        senses = np.sign([per_pixel.prod(), per_pixel[0]])
        names = ["channel_offset", "row_offset", "lean_deg", "slant_deg"]
        names += "channel_shifts", "row_shifts", "channel_error", "row_error"
        values = *shared[:LEAN] * per_pixel, *np.degrees(shared[LEAN:]) * senses
        values += *_rms(self.shifts), *self.errors * abs(per_pixel)
        return {f"pose_{n}": float(v) + 0.0 for n, v in zip(names, values, strict=True)}

    def in_words(self) -> str:
        """Return a list of the moves that count."""
        forms = {
            "channel_offset": "an offset of {:.2g} channels",
            "row_offset": "an offset of {:.2g} rows",
            "lean_deg": "a lean of {:.2g}°",
            "slant_deg": "a slant of {:.2g}°",
            "channel_shifts": "shifts of {:.2g} channels rms",
            "row_shifts": "shifts of {:.2g} rows rms",
        }
        found = {name: self.findings[f"pose_{name}"] for name in forms}
        if abs(found["channel_offset"]) < LEAST_PIXELS and self.moves.shifts.any():
            found["channel_offset"] = 0
        *others, last = (form.format(found[name]) for name, form in forms.items() if found[name])
        return f"{', '.join(others)} and {last}" if others else last


def _without_drift(shifts: Array) -> Array:
    """Return shifts along a path, whose slow part is no stronger than their shake makes likely."""
    most = MOST_SLOW * np.sqrt(np.mean(np.square(differences(shifts, 2))))
    terms = dct(shifts, norm="ortho")
    terms[: len(terms) // 4] = terms[: len(terms) // 4].clip(-most, most)
    return np.asarray(idct(terms, norm="ortho"))


def _rms(shifts: Array) -> Array:
    """Return the rms along the channels and the rows, of the views that have shifts."""
    return np.asarray(np.sqrt(np.square(shifts).sum(axis=0) / max(shifts.any(axis=1).sum(), 1)))
