"""This module makes the sections of a CT reconstruction's report."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.report.figures import cost_section, grid_in_words
from sinoflow.pipeline.report.section import CORRECTED, Section
from sinoflow.pipeline.report.viewer.section import Viewer

#: Each finding of the calibration: its name, its format, and the value that is not worth a row.
_FINDINGS = {
    "detector_tilt_deg": ("Lean of the axis, undone", "{:.3g}°", 0),
    "bad_pixels": ("Bad pixels", "{:,.0f}", 0),
    "unlit_pixels": ("Of those, unlit at the border", "{:,.0f}", 0),
    "zingers": ("Zingers in the views", "{:,.0f}", 0),
    "field_zingers": ("Zingers in flats and darks", "{:,.0f}", 0),
    "bad_field_frames": ("Flats and darks left out", "{:.0f}", 0),
    "skipped_views": ("Views skipped", "{:,.0f}", 0),
    "unweighted_rays": ("Rays left out by data.weights", "{:.2%}", 0),
    "mean_weight": ("Mean of the other weights", "{:.3g}", 1),
    "bad_views": ("Blocked or spoilt views left out", "{:,.0f}", 0),
    "lost_frames": ("Lost frames", "{:.0f}", 0),
    "doubled_frames": ("Doubled frames", "{:.0f}", 0),
    "saturated": ("Saturated rays", "{:.1%}", 0),
    "flat_exposure": ("The flat's exposure over the views', undone", "{:.4g}", 1),
    "drift": ("Drift of the source", "{:.2%} rms", 0),
    "output": ("Change of the source, in the weights", "{:.1%} rms", 0),
    "stripes": ("Stripes removed", "{:.2%} rms", 0),
    "lone_stripes": ("Pixels in lone stripes", "{:,.0f}", 0),
    "nonlinear_pixels": ("Of those, nonlinear", "{:,.0f}", 0),
    "noise_blur": ("Variance that the detector's blur hides", "{:.3g} times", 1),
    "electronic_photons": ("Electronic noise", "{:.2g} photons", 0),
    "unexplained": ("Line integrals that no image explains", "{:.1%}", 0),
}
_ALWAYS = "bad_pixels", "drift", "stripes"
_MARKED = " The scan did not see the red voxels from every direction, so do not trust their values."


def image_section(viewer: Viewer) -> Section:
    """Return the section with the viewer, which says what its marks mean if it has any."""
    section = viewer.section("Image", f"{grid_in_words(viewer.grid)}.")
    assert section.viewer
    return replace(section, text=section.text + _MARKED * ("marks" in section.viewer))


def corrected_section(findings: Mapping[str, float]) -> Section:
    """Return a section that lists what the calibration found and repaired."""
    rows = [
        ("Channel offset", f"{findings['channel_offset']:.2f} channels"),
        *(
            (name, form.format(findings[key]) if findings.get(key, usual) != usual else "none")
            for key, (name, form, usual) in _FINDINGS.items()
            if findings.get(key, usual) != usual or key in _ALWAYS
        ),
        ("Photons for each count", f"{findings['photons_per_count']:.3g}"),
    ]
    if fitted := [
        f"{value:.5g}" for key, value in sorted(findings.items()) if "hardening_c" in key
    ]:
        rows.append(("Hardening, as fitted", f"[{', '.join(fitted)}]"))
    return Section(CORRECTED, table=[("What", "Value"), *rows])


def solver_sections(layout: Layout, solved: Mapping[str, Any], change_unit: str) -> list[Section]:
    """Return the sections on the solver's costs and its grids. `solved` is its summary."""
    rows = [
        ("Working grid", grid_in_words(layout.grid)),
        ("Coarse grid around it", grid_in_words(layout.outer) if layout.outer else "none"),
    ]
    grids = Section("Grids", table=[("Grid", "Voxels"), *rows])
    if not solved.get("costs"):
        return [grids]
    note = "With subsets, each one's share is taken as it is visited."
    note *= solved["settings"]["subsets"] != 1
    return [cost_section(solved["costs"], solved["changes"], change_unit, note), grids]
