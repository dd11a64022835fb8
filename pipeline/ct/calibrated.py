"""This module takes a raw scan to a calibrated one: it corrects and checks the views."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from sinoflow.pipeline.ct import advice
from sinoflow.pipeline.ct.batches import in_batches
from sinoflow.pipeline.ct.checks import axis
from sinoflow.pipeline.ct.checks.diagnosis import diagnosis_of
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.hardening import fitted_hardening
from sinoflow.pipeline.ct.layout import Outline
from sinoflow.pipeline.ct.preprocess.calibrate import calibrate, with_hardening
from sinoflow.pipeline.ct.preprocess.corrected import CorrectedViews
from sinoflow.pipeline.ct.preprocess.corrector import Corrector
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.offset import (
    ConjugateMismatch,
    mismatch_of,
    mismatches_of,
    row_bands,
)
from sinoflow.pipeline.ct.preprocess.raw import RawScan
from sinoflow.pipeline.ct.preprocess.starvation import Starvation
from sinoflow.pipeline.ct.sinogram import Sinogram
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.spec.ct import Calibration

LEAST_ARC_DEG = 165  # for lone stripes, which a shorter arc cannot tell from the object


@dataclass(frozen=True)
class Calibrated:
    """A calibrated scan: its views, and what belongs to them."""

    views: CorrectedViews
    geometry: Geometry  # with the offset that was found
    outline: Outline
    blank: Array  # (channel, row), in photons
    output: Array  # the factor on it at each view; 0 for a view that was left out
    noise_variance: float
    log_scale: float
    findings: dict[str, float]
    warnings: list[str]

    def sinogram(self) -> Sinogram:
        """Return the scan as a sinogram, whose rays are corrected whenever they are read."""
        has_scatter = bool(
            callable(scatter := self.views.corrector.reader.raw.scatter) or np.any(scatter)
        )
        photons = self.findings["typical_photons"]
        is_opaque = bool(self.findings.get("is_opaque"))
        noise = has_scatter, self.noise_variance, photons, self.log_scale, self.output
        return Sinogram(self.geometry, self.views.read, self.blank, *noise, is_opaque)


@dataclass(frozen=True)
class _Examined:
    """Corrected views, with their outline and where their conjugate rays put the axis."""

    views: CorrectedViews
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
    listed: Collection[str] = (),
    progress: Progress = silent,
    is_polychromatic: bool = False,
) -> Calibrated:
    """Find the views' corrections. `listed` names the keys of [geometry] that are lists.

    A lean, lone stripes and an opaque rod on the axis are known only once the offset is. A scan
    with any of them is read again. In a scan that `is_polychromatic`, hardening is no fault, and
    the starved rays give the electronic noise.
    """
    stated = None if framing.find_offset else float(framing.axis_channels(geometry, 1)[0])
    surveyed = calibrate(raw, settings, progress, geometry, stated)
    corrector, is_measured = surveyed.corrector, surveyed.corrector.output > 0

    def examine(own: Corrector, upright: Framing) -> _Examined:
        return _examined(CorrectedViews(own, upright, geometry), is_measured, progress)

    seen = examine(corrector, framing)
    if seen.best is not None:
        on_axis = framing.axis_channels(geometry.with_offset(seen.best), len(corrector.blank))
        channel, channels = float(on_axis.mean()), np.arange(geometry.channels)
        is_news = stated is None or abs(channel - stated) > 0.5
        if is_news and corrector.bad[:, abs(channels - channel) < 1].any():  # it may be a rod
            surveyed = calibrate(raw, settings, progress, geometry, channel)
            seen = examine(corrector := surveyed.corrector, framing)
    lean_deg, shift = seen.lean_deg()
    if lean_deg and framing.find_offset and not framing.tilt_deg:
        framing = replace(framing, tilt_deg=lean_deg)
        seen = examine(corrector, framing)
        lean_deg, shift = seen.lean_deg()
        if lean_deg:  # a first estimate suffers from the rows that the lean mixes
            framing, lean_deg, shift = replace(framing, tilt_deg=framing.tilt_deg + lean_deg), 0, 0
            seen = examine(corrector, framing)
    best = geometry if seen.best is None else geometry.with_offset(seen.best)
    arc_deg = np.ptp(np.unwrap(geometry.angles_deg[is_measured], period=360))
    if arc_deg > LEAST_ARC_DEG and (seen.best is not None or not framing.find_offset):
        leaning = replace(framing, tilt_deg=framing.tilt_deg + lean_deg)
        corrector = surveyed.with_lone_stripes(leaning.axis_channels(best, len(corrector.blank)))
        seen = seen if corrector is surveyed.corrector else examine(corrector, framing)
    corrector = _with_beam(corrector, seen, best, settings, is_polychromatic)
    if corrector.settings.hardening != seen.views.corrector.settings.hardening:
        seen = examine(corrector, framing)
    offset, notes = axis.about_offset(seen.mismatch, seen.best, framing)
    notes += axis.about_lean(lean_deg, shift, framing)
    about_path, unexplained = advice.about_angles(geometry, is_measured), 0.0
    if not advice.are_radians(geometry):
        tested = seen.mismatch.geometry.with_offset(best.channel_offset)
        found = diagnosis_of(
            replace(seen.mismatch, geometry=tested), geometry, framing, listed, is_polychromatic
        )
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
        seen.views,
        geometry.with_offset(offset),
        seen.outline,
        np.ascontiguousarray(framing.upright(corrector.blank_photons[None], geometry)[0].T),
        corrector.output,
        corrector.noise_variance,
        corrector.log_scale,
        findings,
        [*corrector.warnings, *about_path, *notes],
    )


def _with_beam(
    corrector: Corrector,
    seen: _Examined,
    geometry: Geometry,
    settings: Calibration,
    is_polychromatic: bool,
) -> Corrector:
    """Return the corrector with the polynomial of "auto", or with what the starved rays show."""
    if is_polychromatic:
        starved = Starvation.of(seen.views, seen.outline.by_channel.max(axis=1))
        variance = corrector.noise_variance or starved.electronic_variance
        return replace(
            corrector,
            noise_variance=variance,
            findings=corrector.findings
            | {"electronic_photons": variance**0.5, "is_opaque": float(starved.is_opaque)},
            warnings=(*corrector.warnings, *starved.warnings),
        )
    if settings.hardening != "auto":
        return corrector
    fit = fitted_hardening(geometry, seen.views.read, seen.outline)
    found = {f"hardening_c{n}": value for n, value in enumerate(fit.coefficients, 1)}
    corrector = replace(
        corrector,
        settings=settings.model_copy(update={"hardening": fit.coefficients}),
        findings=corrector.findings | found | {"hardening_degree": float(len(found))},
        warnings=(*corrector.warnings, *fit.warnings),
    )
    return with_hardening(corrector) if found else corrector


def _examined(views: CorrectedViews, is_measured: Array, progress: Progress) -> _Examined:
    """Read every view once."""
    geometry, (count, rows, channels) = views.geometry, views.geometry.shape
    weights = row_bands(geometry)[:, : 0 if geometry.is_helical else None]
    outline = Outline(np.empty((count, channels), np.float32), np.empty((count, rows), np.float32))
    means, done = np.empty((count, channels, weights.shape[1]), np.float32), [0]

    def read(some: Array) -> Array:
        return views.read(["line_integrals"], some, slice(0, rows))[0]

    def summarise(some: slice) -> None:
        progress(count / 2 + done[0], 1.5 * count)
        line_integrals = read(np.arange(count)[some])
        own = Outline.of(line_integrals.transpose(0, 2, 1))
        outline.by_channel[some], outline.by_row[some] = own.by_channel, own.by_row
        means[some] = line_integrals @ weights
        done[0] += len(line_integrals)

    in_batches(summarise, count, rows * channels)
    bands: list[tuple[float, ConjugateMismatch]] = []
    if geometry.is_helical:
        mismatch = mismatch_of(geometry, read, outline.by_channel.sum(axis=1), is_measured)
    else:
        means = means if is_measured.all() else means[is_measured]
        mismatch, bands = mismatches_of(geometry.select(np.flatnonzero(is_measured)), means)
    return _Examined(views, outline, mismatch, bands, axis.found_offset(mismatch))
