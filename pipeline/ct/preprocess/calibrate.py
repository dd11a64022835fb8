"""Calibration finds a scan's defects and its noise, and gives the corrector for them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.preprocess import defects, plausibility
from sinoflow.pipeline.ct.preprocess.corrector import Corrector, linearised
from sinoflow.pipeline.ct.preprocess.frames_reader import FramesReader
from sinoflow.pipeline.ct.preprocess.interpolation import interpolate_bad_pixels
from sinoflow.pipeline.ct.preprocess.lone_stripes import lone_stripes
from sinoflow.pipeline.ct.preprocess.photons import FEWEST_PHOTONS, STARVED_SHARE, Noise
from sinoflow.pipeline.ct.preprocess.raw import RawScan
from sinoflow.pipeline.ct.preprocess.saturation import about_saturation
from sinoflow.pipeline.ct.preprocess.sequence import sequence_of
from sinoflow.pipeline.ct.preprocess.stripes import dense_stripes
from sinoflow.pipeline.ct.preprocess.survey import SEGMENTS, Survey, survey_of
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.spec.ct import Calibration

DEAD_STRIPE = 0.7  # a pixel that is off by more than a factor of two no longer measures


@dataclass(frozen=True)
class Surveyed:
    """A scan's corrector, with the survey in which more can be found once the axis is known."""

    corrector: Corrector
    survey: Survey

    def with_lone_stripes(self, axis: Array) -> Corrector:
        """Return a corrector that also removes lone stripes, or the same one if there are none.

        `axis` is the channel onto which the axis projects, in each row of the frames.
        """
        corrector, survey = self.corrector, self.survey
        if not corrector.settings.rings or len(survey.means) < SEGMENTS:
            return corrector
        known = 0 if corrector.stripes is None else corrector.stripes
        line_integrals = survey.line_integrals(corrector.bad) - known
        photons = corrector.blank * corrector.photons_per_count * survey.views_in_mean
        found = lone_stripes(line_integrals, np.exp(line_integrals).mean(axis=0) / photons, axis)
        if found is None:
            return corrector
        bad = corrector.bad | (abs(found.offsets) > DEAD_STRIPE)
        counts = {
            "bad_pixels": float(bad.sum()),
            "lone_stripes": float(np.count_nonzero(found.offsets)),
            "nonlinear_pixels": float(np.count_nonzero(found.slopes)),
        }
        return replace(
            corrector,
            bad=bad,
            stripes=known + np.where(bad, 0, found.offsets),
            slopes=found.slopes if found.slopes.any() else None,
            findings=corrector.findings | counts,
        )


def calibrate(
    raw: RawScan,
    settings: Calibration,
    progress: Progress = silent,
    geometry: Geometry | None = None,
    axis: float | None = None,
) -> Surveyed:
    """Find the scan's bad frames and pixels, its source's level, its stripes and its noise.

    `geometry` has the frames' angles, and `axis` is the channel onto which the axis projects.
    """
    if settings.hardening == "auto":  # it is fitted later, to the corrected views
        settings = settings.model_copy(update={"hardening": ()})
    corrector = _for_frames(raw, settings, geometry, progress)
    is_used = corrector.frame_of >= 0
    angles_deg = np.linspace(0, 180, raw.views) if geometry is None else geometry.turned_deg
    survey = survey_of(
        lambda frames: corrector.transmission(frames)[0],
        corrector.frame_of[is_used],
        angles_deg[is_used],
        corrector.bad,
    )
    bad, are_line_integrals = survey.is_bad, raw.flat is None
    plausibility.check_sign(survey.means, are_line_integrals)
    doubts = plausibility.about_kind(survey.means, are_line_integrals)
    if settings.bad_pixels and not doubts:
        bad = bad | defects.bad_pixels(
            corrector.blank, survey, axis, bool(corrector.reader.ceiling)
        )
    borders = defects.borders_of(bad)
    if borders.mean() > 0.9 or bad[~borders].mean() > 0.5:
        raise InputError(
            "data: over half of the pixels have no signal. Check that data.flat is the air scan, "
            "that it lies above data.dark, and that the counts are numbers."
            + " Check too that data.weights is 0 only for the rays to leave out."
            * (raw.weights is not None)
        )
    in_holes = np.maximum(survey.in_holes, plausibility.holes_in(bad))[~borders].mean()
    line_integrals = survey.line_integrals(bad)
    stripes = dense_stripes(line_integrals) if settings.rings else None
    findings = {
        "bad_pixels": float(bad.sum()),
        "unlit_pixels": float(borders.sum()),
        "peak": float(line_integrals.max() / corrector.reader.raw_scale),
        "stripes": 0.0 if stripes is None else float(stripes.std()),
    }
    corrector = replace(
        corrector,
        bad=bad,
        stripes=stripes,
        findings=corrector.findings | findings,
        warnings=(*doubts, *corrector.warnings, *plausibility.about_holes(float(in_holes))),
    )
    corrector = _with_photons(corrector, _noise_of(corrector, survey))
    photons = np.median(corrector.blank) * corrector.photons_per_count * survey.views_in_mean
    shadow = ndimage.median_filter(line_integrals - (0 if stripes is None else stripes), (1, 1, 2))
    is_empty = shadow.max() - np.median(shadow).clip(None, 0) < max(8 / np.sqrt(photons), 1e-6)
    corrector = replace(corrector, findings=corrector.findings | {"is_empty": float(is_empty)})
    return Surveyed(with_hardening(corrector) if settings.hardening else corrector, survey)


def _for_frames(
    raw: RawScan, settings: Calibration, geometry: Geometry | None, progress: Progress
) -> Corrector:
    """Return a corrector for the faults of single frames, but not yet for those of pixels."""
    reader = FramesReader.of(raw, settings.bad_pixels)
    overview = reader.overview(settings.zingers, progress)
    is_skipped = raw.beam.is_skipped(raw.views) | (overview.output <= 0)
    found = sequence_of(overview.thumbnails, is_skipped, geometry, settings, not reader.ceiling)
    output = overview.output * found.drift
    findings = found.findings | {
        "zingers": float(len(overview.zingers.places)),
        "saturated": reader.clipped_share,
        "output": float(output[found.frame_of[found.frame_of >= 0]].std()),
    }
    warnings = found.warnings
    if reader.ceiling is not None:
        warnings += [about_saturation(reader.ceiling, reader.clipped_share, reader.is_flat_clipped)]
    return Corrector(
        reader,
        settings,
        overview.zingers,
        found.frame_of,
        found.drift * found.exposure,
        output,
        reader.blank * np.float32(1 if raw.flat is None else found.exposure),
        reader.unlit,
        log_scale=reader.raw_scale,
        findings=findings,
        warnings=tuple(warnings),
    )


def _noise_of(corrector: Corrector, survey: Survey) -> Noise:
    rows = survey.sample_rows
    gains = 1 if corrector.stripes is None else np.exp(corrector.stripes[rows])
    is_unlit = defects.borders_of(corrector.bad[rows])
    samples = interpolate_bad_pixels(survey.samples.copy(), corrector.bad[rows]) * gains
    runs = np.where(corrector.bad[survey.run_rows], np.nan, survey.runs)
    blank = corrector.blank
    return Noise(np.where(is_unlit, np.nan, samples), blank[rows], runs, blank[survey.run_rows])


def _with_photons(corrector: Corrector, noise: Noise) -> Corrector:
    """Return the corrector with its gain, in photons per count, and its electronic noise.

    The spec gives both for one pixel of the detector, before binning.
    """
    raw, settings, warnings = corrector.reader.raw, corrector.settings, list(corrector.warnings)
    raw_scale = corrector.reader.raw_scale
    per_stated = raw.binned / raw_scale**2
    electronic = settings.electronic_noise * raw_scale / raw.binned**0.5
    is_photons = noise.contradicts_electronic(electronic)
    gain = noise.gain
    if raw.flat is not None and 0.75 < gain / per_stated < 1.33:
        gain = per_stated  # counts that are about as noisy as photons are taken to be photons
    if stated := settings.photons_per_count:
        if noise.contradicts(stated * per_stated, 0 if is_photons else electronic):
            warnings.append(
                f"calibrate.photons_per_count: {stated:g} means {stated * noise.air_counts:.3g} "
                "photons in air, but the noise is that of "
                f"{gain / per_stated * noise.air_counts:.3g}. So "
                f"{gain / per_stated:.3g} is used. Leave the key out if the data were scaled or "
                "divided by their flat field."
            )
        else:
            gain = stated * per_stated
    variance = (electronic * gain) ** 2
    if is_photons:
        variance = settings.electronic_noise**2 * per_stated
        warnings.append(
            f"calibrate.electronic_noise: {settings.electronic_noise:g} is far more noise than the "
            f"data have, whose level in air is {noise.air_counts:.3g}. It is taken to be in "
            "photons. Give it in the data's own unit."
        )
    fewest = noise.fewest_photons(gain)
    if fewest == FEWEST_PHOTONS and (starved := noise.share_below(fewest, gain)) > STARVED_SHARE:
        warnings.append(
            f"{starved:.0%} of the rays counted no photon. Their logarithm stops at half a photon, "
            "so FBP and least squares read too low behind the thickest parts. Merge pixels with "
            'data.bin, or set recon.statistics = "poisson". If the rays were not that dark, check '
            "data.dark and calibrate.photons_per_count."
        )
    found = {"photons_per_count": gain / per_stated, "typical_photons": gain * noise.typical_counts}
    found["noise_blur"] = noise.blur
    return replace(
        corrector,
        photons_per_count=gain,
        fewest_photons=fewest,
        noise_variance=variance,
        findings=corrector.findings | found,
        warnings=tuple(warnings),
    )


def with_hardening(corrector: Corrector) -> Corrector:
    """Check the hardening polynomial, and keep the counts' level if it also changes the unit."""
    peak = corrector.findings["peak"]
    if peak <= 0:
        return corrector
    curve = linearised(corrector.settings, np.linspace(0, peak, 50))
    if (np.diff(curve) <= 0).any():
        warning = (
            "calibrate.hardening: the polynomial does not keep rising up to the data's line "
            f"integrals of {peak:.3g}, so thicker parts read as thinner. Give [c1, c2, ...] for "
            "c1 p + c2 p² + ..., with c1 near 1."
        )
        return replace(corrector, warnings=(*corrector.warnings, warning))
    growth = float(curve[-1] / peak)
    return (
        corrector
        if 0.5 < growth < 2
        else replace(corrector, log_scale=corrector.reader.raw_scale / growth)
    )
