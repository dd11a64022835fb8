"""These checks warn of common mistakes in a CT scan's angles, offset, grid and fit."""

import numpy as np

from sinoflow.pipeline.ct.analytic.coverage import Coverage
from sinoflow.pipeline.ct.analytic.end_slices import sampled_slices
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.offset import ConjugateMismatch
from sinoflow.pipeline.ct.projector.views import SAME_ANGLE_DEG
from sinoflow.pipeline.solve.elementwise import weighted_squares
from sinoflow.pipeline.solve.linear_term import LinearTerm
from sinoflow.pipeline.solve.pointwise import total
from sinoflow.pipeline.solve.problem import Problem
from sinoflow.pipeline.solve.result import Result
from sinoflow.pipeline.solve.statistics import LeastSquares
from sinoflow.pipeline.spec.recon import Recon

POOR_FIT = 0.03  # the unexplained share of the line integrals' rms that draws a warning


def about_angles(geometry: Geometry) -> list[str]:
    """Return warnings for angles that look like radians, are rounded, or cover too short an arc."""
    span_deg = np.ptp(np.unwrap(geometry.angles_deg, period=360))
    if span_deg < 4.1 * np.pi or (geometry.is_helical and span_deg < 180):
        return [
            f"geometry: the angles span only {span_deg:.3g}°, so they look like radians. "
            "Give them in degrees (multiply by 57.2958)."
        ]
    if geometry.is_helical:
        return _about_rounding(geometry, span_deg / (geometry.views - 1))
    coverage = Coverage(geometry)
    if coverage.arc_rad < 0.995 * coverage.needed_rad:
        return [
            f"The views cover {np.degrees(coverage.arc_rad):.0f}°, "
            f"and a complete {geometry.beam}-beam "
            f"scan needs {np.degrees(coverage.needed_rad):.0f}°. "
            "Edges along the missing directions "
            "will be blurred or shaded."
        ]
    return []


def _about_rounding(geometry: Geometry, step_deg: float) -> list[str]:
    """Warn if a helix's angle step looks like 360° / n rounded.

    The error adds up over the turns. The step is used as given all the same.
    """
    per_turn = max(round(360 / step_deg), 1)
    rounded = any(abs(round(360 / per_turn, digits) - step_deg) < 1e-9 for digits in range(2, 9))
    slip_deg = abs(per_turn * step_deg - 360) * (geometry.views - 1) / per_turn
    if not rounded or geometry.views < 2 * per_turn or slip_deg < SAME_ANGLE_DEG:
        return []
    return [
        f"geometry.angle_step_deg: {step_deg:.8g} looks like 360 / {per_turn} rounded, which "
        f"leaves the last view {slip_deg:.2g}° off. If a turn has {per_turn} views, write "
        f"{360 / per_turn:.12g}. The turns then share their work, which is several times as fast."
    ]


def about_offset(mismatch: ConjugateMismatch, framing: Framing) -> tuple[float, list[str]]:
    """Return the offset to use, in kept and binned channels, and any warnings about it.

    It is the one that fits best if the spec says "auto", and otherwise the one given. The warnings
    state offsets as a spec does, for the whole detector.
    """
    given, best = mismatch.geometry.channel_offset, mismatch.best()
    if best is None or mismatch(best) > 0.3:
        unfound = (
            "geometry.channel_offset: the scan measures no line twice alike, so the offset cannot "
            f"be estimated and {framing.spec_offset(given):g} is used. Give it if you know it."
        )
        return given, [unfound] * framing.find_offset
    if framing.find_offset:
        return framing.kept_offset(round(framing.spec_offset(best), 3)), []
    if abs(best - given) > 1 and mismatch(given) > 2 * mismatch(best):
        return given, [
            f"geometry.channel_offset: the data fit {framing.spec_offset(best):.2f} better than "
            f'{framing.spec_offset(given):g}. A wrong geometry doubles edges. Try "auto".'
        ]
    return given, []


def about_layout(geometry: Geometry, layout: Layout) -> list[str]:
    """Return warnings for a truncated object, and for slices that were not fully sampled."""
    notes = []
    if layout.truncated:
        notes.append(
            "The object is truncated: it leaves the field, "
            f"{2 * geometry.field_radius_mm:.4g} mm across. "
            "What lies outside is estimated, so values may be off by "
            "a few percent, most near the rim. "
            "If air should be there, check data.flat."
        )
    lacking = int((~sampled_slices(geometry, layout.output)).sum())
    if lacking:
        notes.append(
            f"{lacking} of the image's {layout.output.size[2]} slices "
            "lie at or beyond the scan's ends "
            "and were not seen from every direction. Do not trust their values."
        )
    return notes


def about_fit(problem: Problem, recon: Recon, result: Result) -> tuple[float | None, list[str]]:
    """Return the share of the data that the image leaves unexplained, and a warning if it is large.

    The share is the weighted rms of the residual, less what noise explains, over that of the line
    integrals. The weights are inverse variances. The share is None where it would say nothing of
    the geometry: without least squares, without an FBP start, after few iterations, or with a
    strong prior.
    """
    statistics = problem.term.statistics if isinstance(problem.term, LinearTerm) else None
    fitted = recon.start in ("auto", "fbp") and result.iterations >= 3 and recon.strength <= 2
    if not isinstance(statistics, LeastSquares) or not fitted or recon.beta:
        return None, []
    pairs = list(zip(statistics.measured, statistics.weights, strict=True))
    signal = sum(total(weighted_squares, *pair) for pair in pairs)
    rays = sum(total(np.greater, weights, 0) for _, weights in pairs)
    share = float(np.sqrt(max(2 * result.misfit - 1.5 * rays, 0) / signal)) if signal > 0 else 0.0
    if share < POOR_FIT:
        return share, []
    return share, [
        f"The image fits the data poorly: {share:.0%} of the line integrals is left unexplained. "
        "That suggests a wrong geometry. Check the offset (`sinoflow look`), the sign and the size "
        "of the angle step, the feed, the distances, and data.flat. Voxels much coarser than the "
        "detector's pitch do the same."
    ]
