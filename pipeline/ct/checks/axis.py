"""This module finds where the axis projects onto the detector: its offset, and its lean."""

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.offset import PAIRS, ConjugateMismatch
from sinoflow.pipeline.grid import Array

NO_MATCH = 0.3  # a mismatch that shows no offset
FEWEST_BANDS = 4
STEEPEST_DEG = 6
LEAST_SHIFT = 0.25  # channels by which a lean must move the end rows, to be corrected
NAMED_SHIFT = 0.75  # the same, to draw a warning where the offset is given


def found_offset(mismatch: ConjugateMismatch) -> float | None:
    """Return the offset that the conjugate rays show, in kept channels, or None."""
    best = mismatch.best()
    return best if best is not None and mismatch(best, PAIRS // 4) <= NO_MATCH else None


def about_offset(
    mismatch: ConjugateMismatch, best: float | None, framing: Framing
) -> tuple[float, list[str]]:
    """Return the offset to use, in kept and binned channels, and any warnings about it.

    It is the `best` one if the spec says "auto", and otherwise the one given. The warnings state
    offsets as a spec does, for the whole detector.
    """
    given = mismatch.geometry.channel_offset
    if best is None:
        unfound = (
            "geometry.channel_offset: no offset within the search makes the scan measure a line "
            f"twice alike, so {framing.spec_offset(given):g} is used. Give the offset, or try some "
            "with `sinoflow look --offsets`."
        )
        return given, [unfound] * framing.find_offset
    if framing.find_offset:
        return framing.kept_offset(round(framing.spec_offset(best), 3)), []
    if abs(best - given) > 1 and not mismatch(given) <= 2 * mismatch(best):
        found = f"{framing.spec_offset(best):.2f}"
        return given, [
            f"geometry.channel_offset: the data fit {found} better than "
            f"{framing.spec_offset(given):g}. A wrong offset doubles edges. "
            f"`--set geometry.channel_offset={found}` cures it."
        ]
    return given, []


def found_lean_deg(
    geometry: Geometry, bands: list[tuple[float, ConjugateMismatch]], offset: float
) -> tuple[float, float]:
    """Return the tilt that would set the axis upright, and the channels by which it moves an end.

    Each band of rows gives an offset of its own. Both values are 0 unless these lie on a sloping
    line, well beyond their scatter.
    """
    per_row = geometry.row_mm / geometry.channel_mm
    steepest = np.tan(np.radians(STEEPEST_DEG)) * per_row
    if steepest * geometry.rows / 2 < 2 * LEAST_SHIFT:
        return 0.0, 0.0
    reach, found = steepest * geometry.rows + 1, []
    for row, band in bands:
        trials = offset + np.linspace(-reach, reach, 9)
        near = trials[np.argmin(np.nan_to_num([band(t, PAIRS // 60) for t in trials], nan=9))]
        own = band.best_within(near - reach / 4, near + reach / 4, PAIRS // 12)
        least, aside = band(own, PAIRS // 12), band(own + 1, PAIRS // 12)
        if least < NO_MATCH / 3 and aside > least and abs(own - offset) < reach:
            found.append((row, own, np.sqrt((aside - least) / (least + 1e-5))))
    if len(found) < FEWEST_BANDS:
        return 0.0, 0.0
    rows, offsets, sharpness = np.array(found).T
    weights = np.minimum(sharpness, np.median(sharpness))
    (slope, _), covariance = np.polyfit(rows, offsets, 1, w=weights, cov=True)
    shift = abs(slope) * geometry.rows / 2
    if shift < LEAST_SHIFT or abs(slope) < 6 * np.sqrt(covariance[0, 0]):
        return 0.0, 0.0
    return round(float(np.degrees(np.arctan(-slope / per_row))), 3), float(shift)


def about_lean(lean_deg: float, shift: float, framing: Framing) -> list[str]:
    """Warn of a lean that was not corrected."""
    if shift < NAMED_SHIFT:
        return []
    return [
        f"geometry.detector_tilt_deg: the axis leans by {abs(lean_deg):.2g}° on the detector, so "
        f"edges double toward the top and the bottom, by {2 * shift:.2g} channels. "
        f"`--set geometry.detector_tilt_deg={framing.tilt_deg + lean_deg:.3g}` cures it."
    ]


def steady_channels(geometry: Geometry) -> Array | None:
    """Return the channel of the axis in each row of a nearly regular scan, if it stays on that."""
    if geometry.is_free:
        return None
    ends_mm = np.zeros((geometry.views, 2, 3))
    ends_mm[:, :, 2] = geometry.z_mm[:, None] + np.array([0, geometry.axis_row_mm])
    low, high = np.moveaxis(geometry.poses.pixels_of(ends_mm) - 0.5, 1, 0)
    slopes = (high - low)[:, :1] / (high - low)[:, 1:]
    channels = low[:, :1] + slopes * (np.array([0, geometry.rows - 1]) - low[:, 1:])
    first, last = channels.mean(axis=0).tolist()
    return np.linspace(first, last, geometry.rows) if channels.std(0).max() < 1 else None
