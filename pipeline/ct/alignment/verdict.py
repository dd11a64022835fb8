"""This module decides which of the moves that fit best are real, and says so in words.

Voxels model any scan a little wrongly, and some small move always fits that error. A steady scan
must be left exactly as it is, so a move counts only well above what such errors give.
"""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct, idct

from sinoflow.pipeline.ct.alignment.derivatives import shows_drift
from sinoflow.pipeline.ct.alignment.matching import Matched
from sinoflow.pipeline.ct.alignment.moves import CHANNEL_OFFSET, LEAN, ROW_OFFSET, SLANT, Moves
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.robust import differences
from sinoflow.pipeline.grid import Array

LEAST_PIXELS, LEAST_MERGED = 0.1, 0.03  # for shifts, in the scan's own pixels and in merged ones
LEAST_RATIO = 2.5  # of the shifts to their errors
MOST_SLOW = 2.5  # standard deviations, for a slow term that the data hardly fix
#: The misfit must grow by these factors without a shared move, or without one axis's shifts.
SHARED_GAIN, SHIFTS_GAIN = 1.05, 1.25
#: For each shared move, in merged pixels. A row offset may show only by a faint perspective.
LEAST_EFFECTS = np.array([0.03, 0.02, 0.03, 0.03])
#: Masks that each leave out one kind of move, the most doubtful first, with their gains.
_SHARED = [(Moves(1 - own, np.ones(2)), SHARED_GAIN) for own in np.eye(4)]
_SHIFTS = [(Moves(np.ones(4), 1 - own), SHIFTS_GAIN) for own in np.eye(2)]
_TURNS_AND_ROWS = [_SHARED[SLANT], _SHARED[ROW_OFFSET], _SHARED[LEAN]]
_SHIFTS_AND_CHANNELS = [_SHIFTS[1], _SHIFTS[0], _SHARED[CHANNEL_OFFSET]]


@dataclass(frozen=True, eq=False)
class Verdict:
    """The moves that count, in the pixels that are reconstructed."""

    moves: Moves
    errors: Array  # of the shifts, rms along the channels and the rows
    framing: Framing

    @classmethod
    def of(cls, found: Matched, framing: Framing, margin: float = 1) -> "Verdict":
        """Return those of the moves that are large enough, and without which the fit is worse."""
        moves = _large_enough(found, margin)
        # A turn of the detector can stand in for some of the shifts, so those get their chance.
        moves = _needed(found, moves, _TURNS_AND_ROWS, margin, may_shift=bool(moves.shifts.any()))
        moves = _needed(found, moves, _SHIFTS_AND_CHANNELS, margin, may_shift=False)
        if moves.shifts[:, 0].any():  # the mean of a shake is an offset
            moves.shared[CHANNEL_OFFSET] = round(found.moves.shared[CHANNEL_OFFSET], 6)
        return cls(moves, found.errors * moves.shifts.any(axis=0), framing)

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
        """Return the moves that count as a phrase for a warning. There must be at least one."""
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


def _needed(
    found: Matched,
    moves: Moves,
    omissions: list[tuple[Moves, float]],
    margin: float,
    may_shift: bool,
) -> Moves:
    """Return the moves without those whose omission raises the misfit by less than its gain."""
    misfit = None
    for kept, gain in omissions:
        others = Moves(moves.shared * kept.shared, moves.shifts * kept.shifts)
        if others.equals(moves):
            continue
        misfit = misfit or found.misfit(moves, may_shift)
        if (without := found.misfit(others, may_shift)) < gain**margin * misfit:
            moves, misfit = others, without
    return moves


def _large_enough(found: Matched, margin: float) -> Moves:
    """Return the moves that stand clear of the noise, and are no small part of a merged pixel."""
    merged, geometry = np.array(found.sample.merged[::-1]), found.sample.stated
    least = margin * np.maximum(LEAST_PIXELS, LEAST_MERGED * merged)
    shifts, path = found.moves.shifts.copy(), geometry.poses.path_order()
    path = path[shifts[path].any(axis=1)]
    if len(path) > 2:
        for axis in np.flatnonzero(~shows_drift(found.sample)):
            shifts[path, axis] = _without_drift(shifts[path, axis])
    shakes = _rms(shifts) > np.maximum(least, LEAST_RATIO * found.errors)
    counts = found.effects > LEAST_EFFECTS * merged[0]
    counts[:LEAN] &= abs(found.moves.shared[:LEAN]) > least
    return Moves((found.moves.shared * counts).round(6) + 0.0, shifts * shakes)


def _without_drift(shifts: Array) -> Array:
    """Return shifts along a path, whose slow part is no stronger than their shake makes likely."""
    most = MOST_SLOW * np.sqrt(np.mean(np.square(differences(shifts, 2))))
    terms = dct(shifts, norm="ortho")
    slow = slice(len(terms) // 4)
    terms[slow] = terms[slow].clip(-most, most)
    return np.asarray(idct(terms, norm="ortho"))


def _rms(shifts: Array) -> Array:
    """Return the rms along the channels and the rows, of the views that have shifts."""
    return np.asarray(np.sqrt(np.square(shifts).sum(axis=0) / max(shifts.any(axis=1).sum(), 1)))
