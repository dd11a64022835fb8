"""This module tests each cause of a poor fit against the data, and names the one that fits.

Rays that were measured twice show the small mistakes. A trial reconstruction shows the large ones
in any scan, and also what no geometry explains.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from sinoflow.pipeline.ct.checks.causes import causes_of, least_of, offset_cause, ranked
from sinoflow.pipeline.ct.checks.conjugates import Conjugates
from sinoflow.pipeline.ct.checks.moments import step_by_moments
from sinoflow.pipeline.ct.checks.trial import Trial
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.offset import ConjugateMismatch

CLEARLY_BETTER = 0.5  # of the unexplained share, that a cure may leave
SUSPECT, POOR_FIT = 0.012, 0.02  # unexplained shares: to look for a cause, and to warn without one
POOR_CONE_FIT = 0.05  # a cone's few middle rows are not quite one slice
DENSE = 4.0  # a line integral
_HARDENING = (
    "The data show strong beam hardening or scatter, which shades the image. For a part of one "
    "material, `--set calibrate.hardening=auto` lessens it. For others, give [spectrum]."
)
_ROUGH = "The number is rough, as it rests on no ray that was measured twice."


@dataclass(frozen=True)
class Diagnosis:
    """The share of the line integrals that no image explains, and a warning that says why."""

    unexplained: float
    warnings: list[str]
    is_of_path: bool = False  # whether the cause lies in [geometry]
    may_be_stated: bool = False  # whether the stated path fits too, as a limited arc does


def diagnosis_of(
    mismatch: ConjugateMismatch,
    whole: Geometry,
    framing: Framing,
    listed: Collection[str],
    is_polychromatic: bool = False,
) -> Diagnosis:
    """Test the mismatch's geometry, which has the offset that fits best if any does.

    `whole` has all the views, and `listed` is as for `causes_of`. Hardening draws no warning in a
    scan that `is_polychromatic`, as its model expects it.
    """
    geometry, trial = mismatch.geometry, Trial.of(mismatch)
    if trial is None:
        return Diagnosis(0.0, [])
    share, conjugates = trial.unexplained(geometry), Conjugates.of(mismatch)
    fit = conjugates.best_cause(whole, listed)
    # The rays that were measured twice may be a small part, and agree by chance.
    slack = 0 if conjugates.ends_disagree else 0.001
    if fit and trial.unexplained(fit[0].applied(fit[1])) < 0.8 * share + slack:
        return Diagnosis(share, [fit[0].message(fit[1])], True, bool(np.isnan(conjugates.stated)))
    if conjugates.ends_disagree and (factor := step_by_moments(conjugates.data, geometry)):
        steps = [cause for cause in causes_of(geometry, whole, listed) if cause.name == "step"]
        if steps and not trial.is_truncated:
            return Diagnosis(share, [f"{steps[0].message(factor)} {_ROUGH}"], True)
    is_poor = share > (POOR_CONE_FIT if geometry.beam == "cone" else POOR_FIT)
    if not (is_poor or (conjugates.are_few and share > SUSPECT)):
        return Diagnosis(share, [])
    causes = [*causes_of(geometry, whole, listed), offset_cause(geometry, framing)]
    # Any data fit an arc that is short enough, so a trial cannot tell the step.
    tried = [
        cause
        for cause in causes
        if cause.name == "sense" or (cause.name != "step" and conjugates.are_few)
    ]
    fits = ranked(tried, trial.unexplained, CLEARLY_BETTER * share)
    of_path = [(cost, f"{cause.message(value)} {_ROUGH}") for cost, cause, value in fits[:1]]
    best = min([*of_path, *_about_data(trial, geometry)], default=(share, ""))
    if best[0] < CLEARLY_BETTER * share:
        is_of_path = best in of_path
        is_poor &= not (is_polychromatic and best[1] == _HARDENING)
        return Diagnosis(share, [best[1]] * (is_of_path or is_poor), is_of_path)
    tested = ", ".join(cause.name for cause in causes)
    left = (
        "the views span less than is stated"
        if conjugates.are_few
        else "the beam is of another kind"
    )
    unexplained = (
        f"The views contradict each other: no image explains {share:.1%} of the line integrals. No "
        f"other {tested}, flat field or hardening fits much better. So the object probably moved, "
        f"or else {left}. If the stage or the spot wandered, `--set calibrate.poses=true` cures it."
    )
    # A trial has no room for a long object, and no model of dense edges, nor of a helix's details
    # that are thinner than its slices. Conjugates need none of these.
    is_simple = not trial.is_truncated and float(conjugates.data.max()) < DENSE
    is_simple &= conjugates.are_few or not geometry.is_helical
    is_confirmed = not (conjugates.agree or conjugates.are_few)
    return Diagnosis(share, [unexplained] * (is_poor and (is_simple or is_confirmed)))


def _about_data(trial: Trial, geometry: Geometry) -> list[tuple[float, str]]:
    """Return what is left unexplained with another flat field, and with hardening undone."""
    data, peak, found = trial.data, float(trial.data.max()), []
    cost, bend = least_of(
        lambda c2: trial.unexplained(geometry, data + c2 * data**2),
        np.array([-0.2, 0, 0.2, 0.5, 1, 2, 4, 8]) / peak,
    )
    if bend > 0:
        found.append((cost, _HARDENING))
    if trial.is_truncated:
        untruncated = replace(trial, is_truncated=False)
        level = float(np.percentile(data[:, [0, -1]], 25))
        text = (
            f"data.flat: the air beside the object has line integrals of {level:.2g}, not 0. "
            f"Multiply the flat by {np.exp(-level):.3g}, or `--set data.flat=auto`."
        )
        found.append((untruncated.unexplained(geometry, data - level), text))
    return found
