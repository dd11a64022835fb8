"""This module decides whether a scan's poses are refined, only checked, or taken as they are."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from sinoflow.pipeline.ct.alignment.coarse import Reader
from sinoflow.pipeline.ct.alignment.derivatives import shows_lift
from sinoflow.pipeline.ct.alignment.matching import LEVELS, matched, needed_bytes
from sinoflow.pipeline.ct.alignment.moves import CHANNEL_OFFSET, LEAN, ROW_OFFSET, SLANT, Moves
from sinoflow.pipeline.ct.alignment.shaking import shaking_pixels
from sinoflow.pipeline.ct.alignment.verdict import LEAST_EFFECTS, Verdict
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Outline
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.progress import Progress, silent

FEWEST_VIEWS, FEWEST_CHANNELS = 12, 24
SHAKING_PIXELS = 0.25  # rms, from which "auto" refines the poses
QUICK_LEVELS, QUICK_MARGIN = 2, 3  # a mere check is coarser, and its moves must stand out more
WHOLE_TURN_DEG = 330  # an arc from which the mean shadow is nearly symmetric about the axis
_ONLY_OFFSET = np.eye(4)[CHANNEL_OFFSET]


class Refined(NamedTuple):
    """What a refinement found, if one was made, and two kinds of warning."""

    verdict: Verdict | None = None
    remarks: tuple[str, ...] = ()  # on what was done
    doubts: tuple[str, ...] = ()  # about poses that were left as stated
    likelier: Geometry | None = None  # with the shared moves that gave rise to those


@dataclass(frozen=True, eq=False)
class Refiner:
    """This refines a scan's poses from the views whose numbers are in `used`.

    With a `likelier_offset`, in channels, the search starts from that and not from the stated one.
    """

    geometry: Geometry
    read: Reader
    used: Array
    outline: Outline
    framing: Framing
    likelier_offset: float | None = None
    spare_bytes: float = np.inf
    progress: Progress = silent

    def refined(self, poses: bool | Literal["auto"], is_doubted: bool = False) -> Refined:
        """Do as `calibrate.poses` says. Poses that are `is_doubted` get a quick check at least."""
        lacks_offset = self.geometry.is_posed and self.framing.find_offset
        if len(self.used) < FEWEST_VIEWS or self.geometry.channels < FEWEST_CHANNELS:
            too_few = (
                f"{'geometry.channel_offset' if lacks_offset else 'calibrate.poses'}: nothing is "
                f"looked for, as that needs {FEWEST_VIEWS} views of {FEWEST_CHANNELS} channels."
            )
            return Refined(remarks=(too_few,) if poses is True or lacks_offset else ())
        if poses is True or lacks_offset:
            found = self._verdict()
            offset = Moves(found.moves.shared * _ONLY_OFFSET, 0 * found.moves.shifts)
            return Refined(found if poses else replace(found, moves=offset))
        if poses and (pixels := self._shaking_pixels) > SHAKING_PIXELS:
            return self._steadied(pixels)
        return self._checked() if poses and is_doubted else Refined()

    def _checked(self) -> Refined:
        """Look quickly for moves, and only warn of any that are found."""
        found = self._verdict(QUICK_LEVELS)
        if not found.moves:
            return Refined()
        misplaced = (
            f"geometry: the data fit better if the detector has, roughly, {found.in_words()}. As "
            "it is, edges blur or double. If the rest is right, `--set calibrate.poses=true` cures "
            "it."
        )
        shared = Moves(found.moves.shared, 0 * found.moves.shifts)
        return Refined(doubts=(misplaced,), likelier=shared.applied(self.geometry))

    def _verdict(self, levels: int = len(LEVELS)) -> Verdict:
        """Find the moves, from the best guess at the offset, and keep those that are real."""
        geometry, stated = self.geometry, self.geometry.channel_offset
        if self.likelier_offset is not None:
            geometry = geometry.with_offset(self.likelier_offset)
        elif geometry.is_posed and self.framing.find_offset:
            geometry = geometry.with_offset(self._shadows_offset())
        margin = 1 if levels == len(LEVELS) else QUICK_MARGIN
        # On a free path a lift also shifts the views along the rows, and so trades with their own.
        lift = {ROW_OFFSET} if geometry.is_free and shows_lift(geometry) else set()
        held = lift if self._shaking_pixels > SHAKING_PIXELS else set()
        for _ in range(2):
            found = matched(geometry, self.read, self.used, levels, self.progress, held)
            verdict = Verdict.of(found, self.framing, margin)
            # Shifts that were fitted beside a large move that does not count are fitted again.
            is_dropped = (found.effects > LEAST_EFFECTS * found.sample.merged[1]) & (
                verdict.moves.shared == 0
            )
            more = {move for move in (LEAN, SLANT) if is_dropped[move]}
            more |= lift if verdict.moves.shifts[:, 1].any() else set()
            if not verdict.moves.shifts.any() or more <= held:
                break
            held = held | more
        if geometry is not self.geometry:  # a first guess is to be improved, however little
            offset = geometry.channel_offset + found.moves.shared[CHANNEL_OFFSET]
            verdict.moves.shared[CHANNEL_OFFSET] = round(offset - stated, 3)
        return verdict

    def _shadows_offset(self) -> float:
        """Return the offset about which the shadows are symmetric, if they span a whole turn."""
        if np.ptp(np.unwrap(self.geometry.angles_deg[self.used], period=360)) < WHOLE_TURN_DEG:
            return float(self.geometry.channel_offset)
        mean = self.outline.by_channel[self.used].mean(axis=0).clip(0) + 1e-30
        return float((len(mean) - 1) / 2 - np.average(np.arange(len(mean)), weights=mean))

    @cached_property
    def _shaking_pixels(self) -> float:
        """The rms shake that the outline shows, in pixels, or 0 if it cannot tell."""
        geometry = self.geometry
        if geometry.is_helical or geometry.source_shift_mm.any():  # their outlines jump anyway
            return 0.0
        order = geometry.poses.select(self.used).path_order()
        return shaking_pixels(geometry, self.outline, self.used[order])

    def _steadied(self, pixels: float) -> Refined:
        """Refine the poses of views that seem to shake by so many pixels."""
        if needed_bytes(self.geometry) > self.spare_bytes:
            no_room = (
                f"calibrate.poses: the views seem to shake by {pixels:.1g} pixels, which blurs the "
                "image, and the memory is too small to find out more. `--set calibrate.poses=true` "
                "tells how much it takes."
            )
            return Refined(doubts=(no_room,))
        found = self._verdict()
        if not found.moves.shifts.any():
            return Refined()
        steadied = (
            f"calibrate.poses: the views shake, so the detector was given {found.in_words()}. "
            "`--set calibrate.poses=false` leaves it as stated."
        )
        return Refined(found, (steadied,))
