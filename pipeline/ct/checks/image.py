"""These checks warn of an image that is blank or absurd, or whose grid cannot fit the data."""

from collections.abc import Mapping

import numpy as np

from sinoflow.pipeline.ct.analytic.coverage import is_limited_arc
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.solve.elementwise import weighted_squares
from sinoflow.pipeline.solve.pointwise import partial_sums, totals
from sinoflow.pipeline.solve.problem import Problem
from sinoflow.pipeline.solve.projector_term import ProjectorTerm
from sinoflow.pipeline.solve.result import Result
from sinoflow.pipeline.solve.statistics import LeastSquares
from sinoflow.pipeline.spec.ct import CtRecon

POOR_FIT = 0.03  # the unexplained share of the line integrals' rms
COARSE = 2  # voxels of more channels than this cannot follow the data
BLANK, ABSURD = 0.05, 30  # of the least and of the most that the data call for


def unexplained_share(problem: Problem, recon: CtRecon, result: Result) -> float | None:
    """Return the share of the data that the solver's image leaves unexplained.

    It is the weighted rms of the residual, less what noise explains, over that of the line
    integrals. It is None without least squares, without an FBP start, after few iterations, and
    with a strong prior. Those runs have the calibration's trial, as all do.
    """
    statistics = problem.term.statistics if isinstance(problem.term, ProjectorTerm) else None
    fitted = recon.start in ("auto", "fbp") and result.iterations >= 3 and recon.strength <= 2
    if not isinstance(statistics, LeastSquares) or not fitted or recon.beta:
        return None
    signals, counts = [], []
    for measured, weights in zip(statistics.measured, statistics.weights, strict=True):
        signals.append(partial_sums(weighted_squares, measured, weights))
        counts.append(partial_sums(np.greater, weights, 0))
    signal, rays = sum(totals(signals)), sum(totals(counts))
    return float(np.sqrt(max(2 * result.misfit - 1.5 * rays, 0) / signal)) if signal > 0 else 0.0


def about_fit(
    share: float | None,
    recon: CtRecon,
    geometry: Geometry,
    layout: Layout,
    findings: Mapping[str, float],
) -> list[str]:
    """Name the grid as the cause of a poor fit, if the calibration found none in the data."""
    if share is None or share < POOR_FIT or findings.get("doubts"):
        return []
    poor = f"The image leaves {share:.0%} of the line integrals unexplained"
    if recon.extend == "none":
        return [f"{poor}: the object leaves the grid. `--set recon.extend=coarse` cures it."]
    if geometry.is_free and recon.extend == "coarse" and is_limited_arc(geometry):
        return [
            f"{poor}, so the object is probably thicker than the image, which then reads far too "
            "high. On this path the image's own thickness is trusted. Make it thicker with "
            "image.size, or `--set recon.extend=fine`."
        ]
    pitch_mm = geometry.axis_channel_mm, geometry.axis_channel_mm, geometry.axis_row_mm
    if max(np.divide(layout.grid.voxel_mm, pitch_mm)) > COARSE:
        merged = [max(int(layout.grid.voxel_mm[n] / pitch_mm[n]), 1) for n in (2, 0)]
        return [
            f"{poor}: its voxels are much coarser than the detector's pixels, so edges may ring. "
            f"Use a smaller image.voxel_mm, or merge {merged[0]} times as many rows and "
            f"{merged[1]} times as many channels with data.bin."
        ]
    if named := [f"recon.{key}" for key in ("support", "upper_per_mm") if getattr(recon, key)]:
        return [f"{poor}. Check {' and '.join(named)}, by a run without."]
    if share < 2 * POOR_FIT:
        return []
    return [
        f"{poor}, although the geometry fits the data. They disagree in their fine detail, so look "
        "at them for spots and stripes: `sinoflow store show calibrate --out FOLDER`. If the views "
        "shake, `--set calibrate.poses=true` cures it."
    ]


def about_image(
    extremes: Array, geometry: Geometry, layout: Layout, findings: Mapping[str, float]
) -> list[str]:
    """Warn if an image cannot be that of the data, or shows nothing.

    `extremes` holds its least and its largest value in 1/mm, and may be the whole image.
    """
    low, high, peak = float(extremes.min()), float(extremes.max()), findings.get("peak")
    if not np.isfinite([low, high]).all():
        return ["The image holds values that are no numbers. Try `--set recon.method=auto`."]
    if findings.get("is_empty"):
        return [
            "The image is blank, because the views show no object. Check that data.counts names "
            "the views and not the flats, and that the crop holds the object."
        ]
    # No ray can gather the largest line integral from less than this, or a voxel hold more.
    if high <= 0 or (peak and high < BLANK * peak / (2 * layout.radius_mm)):
        return [
            f"The image is blank: its largest value is {high:.2g}/mm, though the views show an "
            "object. Check that image.centre_mm and image.size hold it, and recon.iterations."
        ]
    finest_mm = min(*layout.grid.voxel_mm[:2], geometry.axis_channel_mm)
    if peak and max(high, -low) > ABSURD * peak / finest_mm:
        return [
            f"The image is absurd: its values run from {low:.3g} to {high:.3g}/mm, which no ray "
            "bears out. Try `--set recon.method=auto`, and a larger recon.strength."
        ]
    return []
