"""This module decides which frame belongs to each view, and what the source's level was."""

from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.preprocess import view_faults
from sinoflow.pipeline.ct.preprocess.air import Air, find_air
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.spec.ct import Calibration

NAMED_EXPOSURE = 0.03  # a smaller difference is only listed in the report
MOST_NAMED = 8
_OFF = "If that is wrong, `--set calibrate.bad_views=false` keeps the frames as they are."


@dataclass(frozen=True)
class Sequence:
    """The frames that are used, and what was found about them."""

    frame_of: Array  # the frame of each view, or −1 for a view that has none
    drift: Array  # the source's level at each frame, as the air shows it
    exposure: float  # the views', over the flat's
    findings: dict[str, float]
    warnings: list[str]


def sequence_of(
    thumbnails: Array,
    is_skipped: Array,
    geometry: Geometry | None,
    settings: Calibration,
    has_air_level: bool,
) -> Sequence:
    """Return the sequence of the frames with these thumbnails, as `air.py` describes them.

    `has_air_level` is false where the air is clipped, and so does not show the source's level.
    """
    count, warnings = len(thumbnails), []
    is_sound = ~is_skipped & np.isfinite(thumbnails).any(axis=(1, 2))
    if is_sound.sum() < 2:
        raise InputError(
            "data: the frames have no signal. Check that data.flat is the air scan, that it lies "
            "above data.dark, and that the counts are numbers."
        )
    order, is_bad = _order(geometry, count), np.zeros(count, bool)
    used = order[is_sound[order]]
    if settings.bad_views:
        is_helical = bool(geometry and (geometry.is_helical or geometry.is_free))
        is_bad[used] = view_faults.blocked_views(thumbnails[used], is_helical)
        warnings += _about_left_out(is_bad, "are blocked, unlit or empty")
        used = used[~is_bad[used]]
    air = find_air(thumbnails[used]) if settings.drift and has_air_level else Air()
    drift = np.ones(count)
    drift[used] = 1 if air.drift is None else air.drift
    thumbnails = thumbnails + np.log(drift * air.exposure, dtype=np.float32)[:, None, None]
    is_gradual = not (geometry and geometry.is_free) or geometry.poses.is_gradual
    if settings.bad_views and is_gradual:
        is_odd = np.zeros(count, bool)
        is_odd[used] = view_faults.odd_views(thumbnails[used])
        warnings += _about_left_out(is_odd, "are unlike those on either side")
        is_bad |= is_odd
    is_sound &= ~is_bad
    steps = np.ones(count - 1, int)
    if settings.bad_views and is_gradual and geometry and _has_even_steps(geometry):
        steps = view_faults.steps_taken(thumbnails, is_sound)
    frame_of, views = np.full(count, -1), np.append(0, np.cumsum(steps))
    frames = np.flatnonzero(is_sound & (views < count))[::-1]  # of two alike, the first counts
    frame_of[views[frames]] = frames
    if abs(np.log(air.exposure)) > NAMED_EXPOSURE:
        warnings.append(
            f"data: the flat field had {1 / air.exposure:.3g} times the exposure of the views, to "
            "judge by the air beside the object, and was rescaled. If that is no air, "
            "`--set calibrate.drift=false`."
        )
    findings = {
        "drift": float(drift[used].std()),
        "flat_exposure": 1 / air.exposure,
        "skipped_views": float(is_skipped.sum()),
        "bad_views": float(is_bad.sum()),
        "lost_frames": float((steps - 1).clip(0).sum()),
        "doubled_frames": float((steps == 0).sum()),
    }
    return Sequence(frame_of, drift, air.exposure, findings, warnings + _about_steps(steps))


def _order(geometry: Geometry | None, count: int) -> Array:
    """Return the views in the order of their angles, if they were not taken in that order."""
    if geometry is None or geometry.is_helical or geometry.is_free:
        return np.arange(count)
    steps = np.diff(np.unwrap(geometry.angles_deg, period=360))
    is_gradual = ((steps >= 0).all() or (steps <= 0).all()) and np.median(abs(steps)) < 30
    return np.arange(count) if is_gradual else np.argsort(geometry.angles_deg % 360, kind="stable")


def _has_even_steps(geometry: Geometry) -> bool:
    steps = np.diff(geometry.turned_deg)
    return bool(np.ptp(steps) < 0.2 * abs(steps.mean()))


def _about_left_out(is_bad: Array, cause: str) -> list[str]:
    if not is_bad.any():
        return []
    runs = view_faults.spans(is_bad)
    named = [f"{a} to {b - 1}" if b > a + 1 else str(a) for a, b in runs[:MOST_NAMED]]
    listed = ", ".join(named) + " ..." * (len(runs) > MOST_NAMED)
    return [
        f"data: left out views that {cause}: {listed}, counted from 0, of {len(is_bad)}. {_OFF}"
    ]


def _about_steps(steps: Array) -> list[str]:
    faults = [
        f"frame {n + 1} repeats frame {n}"
        if steps[n] == 0
        else f"{'a frame was' if steps[n] == 2 else f'{steps[n] - 1} frames were'} lost after "
        f"frame {n}"
        for n in np.flatnonzero(steps != 1).tolist()
    ]
    if not faults:
        return []
    listed = ", ".join(faults[:MOST_NAMED]) + " ..." * (len(faults) > MOST_NAMED)
    return [f"data: {listed}, counted from 0. Each frame was put at its true angle. {_OFF}"]
