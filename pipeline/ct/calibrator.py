"""This module takes a raw scan to a calibrated one: it corrects and checks the views."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sinoflow.pipeline.ct import advice
from sinoflow.pipeline.ct.alignment.refining import Refined, Refiner
from sinoflow.pipeline.ct.calibrated import Calibrated
from sinoflow.pipeline.ct.checks import axis
from sinoflow.pipeline.ct.checks.diagnosis import Diagnosis, diagnosis_of
from sinoflow.pipeline.ct.checks.poses import (
    POOR_FIT,
    SUSPECT,
    PosesTrial,
    about_misfit,
    about_order,
    about_strays,
)
from sinoflow.pipeline.ct.examining import Examined, outline_of, whole_views
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.hardening import fitted_hardening
from sinoflow.pipeline.ct.layout import Outline
from sinoflow.pipeline.ct.preprocess.calibrate import calibrate, with_hardening
from sinoflow.pipeline.ct.preprocess.corrected import CorrectedViews
from sinoflow.pipeline.ct.preprocess.corrector import Corrector
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.raw import RawScan
from sinoflow.pipeline.ct.preprocess.starvation import Starvation
from sinoflow.pipeline.ct.straightening import straight
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.spec.ct import Calibration

LEAST_ARC_DEG = 165  # for lone stripes, which a shorter arc cannot tell from the object
_AS_USUAL = "geometry.vectors describes a circle or a helix. In the usual keys' terms: "


@dataclass(frozen=True)
class Calibrator:
    """How a scan is calibrated.

    `listed` names the keys of [geometry] that are lists, and `vectors` or `axis_tilt_deg` if one of
    those is given. In a scan that `is_polychromatic`, hardening is no fault, and the starved rays
    give the electronic noise.
    """

    settings: Calibration
    listed: Collection[str] = ()
    is_polychromatic: bool = False
    detector: tuple[int, int] | None = None  # its rows and channels, before any crop
    spare_bytes: float = np.inf
    progress: Progress = silent

    def calibrated(self, raw: RawScan, geometry: Geometry, framing: Framing) -> Calibrated:
        """Find the views' corrections, and test the geometry against them."""
        correct = self._posed if geometry.is_posed else self._regular
        scan = correct(raw, geometry, framing)
        if scan.views.corrector.findings["is_empty"]:
            return scan
        if geometry.is_posed or "vectors" in self.listed:
            return self._with_tested_poses(_in_usual_terms(scan))
        return scan if scan.diagnosis.is_of_path else self._refined(scan, self._refinement(scan))

    def _regular(self, raw: RawScan, geometry: Geometry, framing: Framing) -> Calibrated:
        """Calibrate a circle or a helix.

        A lean, lone stripes and an opaque rod on the axis are known only once the offset is. A scan
        with any of them is read again.
        """
        stated = None if framing.find_offset else float(framing.axis_channels(geometry, 1)[0])
        surveyed = calibrate(raw, self.settings, self.progress, geometry, stated)
        corrector, is_measured = surveyed.corrector, surveyed.corrector.output > 0

        def examine(own: Corrector, upright: Framing) -> Examined:
            read = CorrectedViews(own, upright, geometry).read
            return Examined.of(geometry, read, is_measured, self.progress)

        seen = examine(corrector, framing)
        if seen.best is not None:
            on_axis = framing.axis_channels(geometry.with_offset(seen.best), len(corrector.blank))
            channel, channels = float(on_axis.mean()), np.arange(geometry.channels)
            is_news = stated is None or abs(channel - stated) > 0.5
            if is_news and corrector.bad[:, abs(channels - channel) < 1].any():  # it may be a rod
                surveyed = calibrate(raw, self.settings, self.progress, geometry, channel)
                corrector = surveyed.corrector
                seen = examine(corrector, framing)
        framing, seen, lean_deg, shift = _set_upright(framing, seen, partial(examine, corrector))
        best = geometry if seen.best is None else geometry.with_offset(seen.best)
        if _has_arc(geometry, is_measured) and (seen.best is not None or not framing.find_offset):
            leaning = replace(framing, tilt_deg=framing.tilt_deg + lean_deg)
            on_axis = leaning.axis_channels(best, len(corrector.blank))
            corrector = surveyed.with_lone_stripes(on_axis)
            seen = seen if corrector is surveyed.corrector else examine(corrector, framing)
        views = self._with_beam_model(
            CorrectedViews(corrector, framing, geometry), seen.outline, best
        )
        if views.corrector.settings.hardening != corrector.settings.hardening:
            seen = examine(views.corrector, framing)
        offset, notes = axis.about_offset(seen.mismatch, seen.best, framing)
        notes += axis.about_lean(lean_deg, shift, framing)
        found = self._diagnosis(seen, geometry, framing, best.channel_offset)
        geometry = geometry.with_offset(offset)
        return Calibrated(views, geometry, seen.outline, found, seen.best, tuple(notes))

    def _diagnosis(
        self, seen: Examined, geometry: Geometry, framing: Framing, offset: float
    ) -> Diagnosis:
        """Return how well the conjugate rays agree at this channel offset, and why if poorly."""
        if advice.are_radians(geometry):
            return Diagnosis(0.0, [])
        tested = replace(seen.mismatch, geometry=seen.mismatch.geometry.with_offset(offset))
        return diagnosis_of(tested, geometry, framing, self.listed, self.is_polychromatic)

    def _posed(self, raw: RawScan, geometry: Geometry, framing: Framing) -> Calibrated:
        """Calibrate a scan whose views have poses of their own."""
        knows_axis = not (framing.find_offset or framing.tilt_deg)
        on_axis = axis.steady_channels(geometry) if knows_axis else None
        middle = None if on_axis is None else float(on_axis.mean())
        surveyed = calibrate(raw, self.settings, self.progress, geometry, middle)
        corrector = surveyed.corrector
        if on_axis is not None and _has_arc(geometry, corrector.output > 0):
            corrector = surveyed.with_lone_stripes(on_axis)
        views = CorrectedViews(corrector, framing, geometry)
        if framing.find_offset and not geometry.is_free:  # its conjugate rays give a first guess
            seen = Examined.of(straight(geometry), views.read, corrector.output > 0, self.progress)
            outline, best = seen.outline, seen.best
        else:
            outline, best = outline_of(geometry, views.read, self.progress), None
        likeliest = geometry if best is None else geometry.with_offset(best)
        views = self._with_beam_model(views, outline, likeliest)
        if views.corrector.settings.hardening != corrector.settings.hardening:
            outline = outline_of(geometry, views.read, self.progress)
        geometry = geometry.with_offset(geometry.channel_offset)  # "auto" becomes a number
        return Calibrated(views, geometry, outline, best_offset=best)

    def _with_beam_model(
        self, views: CorrectedViews, outline: Outline, geometry: Geometry
    ) -> CorrectedViews:
        """Return the views, corrected for what the data show of the beam.

        That is the hardening polynomial of "auto", or a polychromatic scan's electronic noise.
        """
        corrector = views.corrector
        if self.is_polychromatic:
            starved = Starvation.of(views, outline.by_channel.max(axis=1))
            variance = corrector.noise_variance or starved.electronic_variance
            corrector = replace(
                corrector,
                noise_variance=variance,
                findings=corrector.findings
                | {"electronic_photons": variance**0.5, "is_opaque": float(starved.is_opaque)},
                warnings=(*corrector.warnings, *starved.warnings),
            )
        elif self.settings.hardening == "auto":
            fit = fitted_hardening(geometry, views.read, outline)
            found = {f"hardening_c{n}": value for n, value in enumerate(fit.coefficients, 1)}
            corrector = replace(
                corrector,
                settings=self.settings.model_copy(update={"hardening": fit.coefficients}),
                findings=corrector.findings | found | {"hardening_degree": float(len(found))},
                warnings=(*corrector.warnings, *fit.warnings),
            )
            corrector = with_hardening(corrector) if found else corrector
        return replace(views, corrector=corrector)

    def _refinement(self, scan: Calibrated, is_doubted: bool = False) -> Refined:
        """Do what `calibrate.poses` says. Poses that are `is_doubted` get a quick check."""
        geometry, best = scan.geometry, scan.best_offset
        refiner = Refiner(
            geometry,
            partial(whole_views, geometry, scan.views.read),
            np.flatnonzero(scan.is_measured),
            scan.outline,
            scan.views.framing,
            best if best is not None and abs(best - geometry.channel_offset) > 1 else None,
            self.spare_bytes,
            self.progress,
        )
        return refiner.refined(self.settings.poses, is_doubted)

    def _refined(self, scan: Calibrated, found: Refined) -> Calibrated:
        """Return the scan with the poses and the warnings of a refinement."""
        about_axis = found.doubts or scan.about_axis
        scan = replace(scan, verdict=found.verdict, remarks=found.remarks, about_axis=about_axis)
        if not (found.verdict and found.verdict.moves):
            return scan
        scan = replace(scan, geometry=found.verdict.moves.applied(scan.geometry), about_axis=())
        if not scan.diagnosis.warnings:
            return scan
        steadied = scan.sinogram().straightened()  # the moves may be all that did not fit
        own = steadied.geometry
        seen = Examined.of(own, steadied.read, scan.is_measured, self.progress)
        diagnosis = self._diagnosis(seen, own, scan.views.framing, own.channel_offset)
        return replace(scan, diagnosis=diagnosis)

    def _with_tested_poses(self, scan: Calibrated) -> Calibrated:
        """Test the vectors, or the tilt, for mistakes. If there is none, they may be refined."""
        stated, framing = scan.geometry, scan.views.framing
        key = "axis_tilt_deg" if "axis_tilt_deg" in self.listed else "vectors"
        read, used = partial(whole_views, stated, scan.views.read), np.flatnonzero(scan.is_measured)
        if not (trial := PosesTrial.of(stated, read, used, scan.outline)):
            return self._refined(scan, self._refinement(scan))
        if key == "vectors" and (strays := about_strays(trial)):
            return replace(scan, diagnosis=Diagnosis(trial.unexplained, strays, True))
        found = Refined()
        is_doubted = stated.is_posed or bool(scan.doubts) or trial.unexplained > SUSPECT
        if not scan.diagnosis.is_of_path:
            found = self._refinement(scan, is_doubted)
        refined = self._refined(scan, found)
        if refined.geometry is not stated:
            trial = trial.under(refined.geometry)
        least = (trial.under(found.likelier) if found.likelier else trial).unexplained
        tried = refined.geometry if framing.find_offset else stated
        mistakes = about_order(trial, tried, least, framing, self.detector or stated.shape[1:], key)
        if mistakes:
            scan = refined if framing.find_offset else scan
            return replace(scan, diagnosis=Diagnosis(trial.unexplained, mistakes, True))
        if not stated.is_posed:
            return refined
        misfit = about_misfit(trial, key)
        if misfit and least > POOR_FIT:  # so poor a fit has a cause that small moves only mimic
            refined = replace(refined, about_axis=())
        return replace(refined, diagnosis=Diagnosis(trial.unexplained, misfit))


def _set_upright(
    framing: Framing, seen: Examined, examine: Callable[[Framing], Examined]
) -> tuple[Framing, Examined, float, float]:
    """Take the detector's lean out of the framing, if its offset is "auto" and it has no tilt.

    Return the framing, what its views show, and any lean that is left: in degrees, and as the
    channels by which it moves an end of the axis.
    """
    lean_deg, shift = seen.lean_deg()
    if not (lean_deg and framing.find_offset and not framing.tilt_deg):
        return framing, seen, lean_deg, shift
    framing = replace(framing, tilt_deg=lean_deg)
    seen = examine(framing)
    lean_deg, shift = seen.lean_deg()
    if not lean_deg:
        return framing, seen, lean_deg, shift
    # A first estimate suffers from the rows that the lean mixes.
    framing = replace(framing, tilt_deg=framing.tilt_deg + lean_deg)
    return framing, examine(framing), 0, 0


def _in_usual_terms(scan: Calibrated) -> Calibrated:
    """Return a scan whose warnings explain that they name the usual keys, and not vectors."""
    diagnosis = scan.diagnosis
    if diagnosis.is_of_path:
        diagnosis = replace(diagnosis, warnings=[_AS_USUAL + text for text in diagnosis.warnings])
    return replace(
        scan, diagnosis=diagnosis, about_axis=tuple(_AS_USUAL + text for text in scan.about_axis)
    )


def _has_arc(geometry: Geometry, is_measured: Array) -> bool:
    """Return whether the measured views span an arc in which lone stripes can be found."""
    return bool(np.ptp(np.unwrap(geometry.angles_deg[is_measured], period=360)) > LEAST_ARC_DEG)
