"""This module takes a raw scan to a calibrated one: it corrects, stores and checks the views."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sinoflow.pipeline.ct import advice
from sinoflow.pipeline.ct.checks import axis
from sinoflow.pipeline.ct.checks.diagnosis import diagnosis_of
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Outline
from sinoflow.pipeline.ct.preprocess.calibrate import calibrate
from sinoflow.pipeline.ct.preprocess.corrector import Corrector
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.offset import ConjugateMismatch, mismatches_of
from sinoflow.pipeline.ct.preprocess.raw import RawScan
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.spec.ct import Calibration

#: read(start, stop) gives those views of each sinogram by its name, as (view, row, channel).
Views = Callable[[int, int], dict[str, Array]]
#: It stores all the views, over any from before. It returns their outline, and a function that
#: reads the line integrals of some views as (view, channel, row).
Keeper = Callable[[Views], tuple[Outline, Callable[[Array], Array]]]
LEAST_ARC_DEG = 165  # for lone stripes, which a shorter arc cannot tell from the object


@dataclass(frozen=True)
class Calibrated:
    """What belongs to the stored views of a calibrated scan."""

    geometry: Geometry  # with the offset that was found
    outline: Outline
    blank: Array  # (channel, row), in photons
    output: Array  # the factor on it at each view; 0 for a view that was left out
    noise_variance: float
    log_scale: float
    findings: dict[str, float]
    warnings: list[str]


@dataclass(frozen=True)
class _Stored:
    """The views as they are stored, and where their conjugate rays put the axis."""

    outline: Outline
    mismatch: ConjugateMismatch
    bands: list[tuple[float, ConjugateMismatch]]
    best: float | None

    def lean_deg(self) -> tuple[float, float]:
        if self.best is None:
            return 0.0, 0.0
        return axis.found_lean_deg(self.mismatch.geometry, self.bands, self.best)


def calibrated(
    raw: RawScan,
    geometry: Geometry,
    framing: Framing,
    settings: Calibration,
    keep: Keeper,
    has_scatter: bool,
    listed: Collection[str] = (),
    progress: Progress = silent,
) -> Calibrated:
    """Correct the views and have them kept. `listed` names the keys of [geometry] that are lists.

    A lean, lone stripes and an opaque rod on the axis are known only once the offset is. A scan
    with any of them is kept again.
    """
    stated = None if framing.find_offset else float(framing.axis_channels(geometry, 1)[0])
    surveyed = calibrate(raw, settings, progress, geometry, stated)
    corrector, is_measured = surveyed.corrector, surveyed.corrector.output > 0

    def store(own: Corrector, upright: Framing) -> _Stored:
        outline, read = keep(partial(_upright_views, own, upright, geometry, has_scatter))
        mismatch, bands = mismatches_of(geometry, read, outline.by_channel.sum(axis=1), is_measured)
        return _Stored(outline, mismatch, bands, axis.found_offset(mismatch))

    stored = store(corrector, framing)
    if stored.best is not None:
        on_axis = framing.axis_channels(geometry.with_offset(stored.best), len(corrector.blank))
        channel, channels = float(on_axis.mean()), np.arange(geometry.channels)
        is_news = stated is None or abs(channel - stated) > 0.5
        if is_news and corrector.bad[:, abs(channels - channel) < 1].any():  # it may be a rod
            surveyed = calibrate(raw, settings, progress, geometry, channel)
            stored = store(corrector := surveyed.corrector, framing)
    lean_deg, shift = stored.lean_deg()
    if lean_deg and framing.find_offset and not framing.tilt_deg:
        framing = replace(framing, tilt_deg=lean_deg)
        stored = store(corrector, framing)
        lean_deg, shift = stored.lean_deg()
        if lean_deg:  # a first estimate suffers from the rows that the lean mixes
            framing, lean_deg, shift = replace(framing, tilt_deg=framing.tilt_deg + lean_deg), 0, 0
            stored = store(corrector, framing)
    best = geometry if stored.best is None else geometry.with_offset(stored.best)
    arc_deg = np.ptp(np.unwrap(geometry.angles_deg[is_measured], period=360))
    if arc_deg > LEAST_ARC_DEG and (stored.best is not None or not framing.find_offset):
        leaning = replace(framing, tilt_deg=framing.tilt_deg + lean_deg)
        corrector = surveyed.with_lone_stripes(leaning.axis_channels(best, len(corrector.blank)))
        stored = stored if corrector is surveyed.corrector else store(corrector, framing)
    offset, notes = axis.about_offset(stored.mismatch, stored.best, framing)
    notes += axis.about_lean(lean_deg, shift, framing)
    about_path, unexplained = advice.about_angles(geometry, is_measured), 0.0
    if not advice.are_radians(geometry):
        tested = stored.mismatch.geometry.with_offset(best.channel_offset)
        found = diagnosis_of(replace(stored.mismatch, geometry=tested), geometry, framing, listed)
        unexplained = found.unexplained
        if found.is_of_path:  # what was concluded from the stated path no longer holds
            notes, about_path = [], about_path * found.may_be_stated
        notes += found.warnings if found.is_of_path or not notes else []
    findings = corrector.findings | {
        "channel_offset": framing.spec_offset(offset),
        "detector_tilt_deg": framing.tilt_deg,
        "unexplained": unexplained,
        "doubts": float(len(notes)),
    }
    return Calibrated(
        geometry.with_offset(offset),
        stored.outline,
        np.ascontiguousarray(framing.upright(corrector.blank_photons[None], geometry)[0].T),
        corrector.output,
        corrector.noise_variance,
        corrector.log_scale,
        findings,
        [*corrector.warnings, *about_path, *notes],
    )


def _upright_views(
    corrector: Corrector,
    framing: Framing,
    geometry: Geometry,
    has_scatter: bool,
    start: int,
    stop: int,
) -> dict[str, Array]:
    arrays = corrector.arrays(start, stop, has_scatter)
    return {name: framing.upright(frames, geometry) for name, frames in arrays.items()}
