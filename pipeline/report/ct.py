"""This module makes the sections of a CT reconstruction's report."""

from collections.abc import Callable, Mapping

import numpy as np

from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.report.figures import Glimpse, cost_section, slices_section
from sinoflow.pipeline.report.section import Section

#: Each finding of the calibration: its name, its format, and the value that is not worth a row.
_FINDINGS = {
    "detector_tilt_deg": ("Lean of the axis, undone", "{:.3g}°", 0),
    "bad_pixels": ("Bad pixels", "{:,.0f}", 0),
    "unlit_pixels": ("Of those, unlit at the border", "{:,.0f}", 0),
    "zingers": ("Zingers in the views", "{:,.0f}", 0),
    "field_zingers": ("Zingers in flats and darks", "{:,.0f}", 0),
    "bad_field_frames": ("Flats and darks left out", "{:.0f}", 0),
    "skipped_views": ("Views skipped", "{:,.0f}", 0),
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
    "unexplained": ("Line integrals that no image explains", "{:.1%}", 0),
}
_ALWAYS = "bad_pixels", "drift", "stripes"
_MARKED = " The scan did not see the red voxels from every direction, so do not trust their values."


def ct_sections(
    image: Glimpse,
    beside: Mapping[str, Glimpse],
    layout: Layout,
    marked: Callable[[Grid], Array],
    settings: Mapping[str, str | float | None],
    costs: list[float],
    changes: list[float],
    findings: dict[str, float],
) -> list[Section]:
    """Return the sections that show the slices, the costs, and what was found and chosen.

    `image` and those `beside` it are in 1/mm, on the layout's output grid. `settings`,
    `costs` and `changes` are the solver's, and `findings` are the calibration's. `marked` gives the
    mask of the voxels of a grid that were not fully seen.
    """
    images = {str(settings["method"]): image, **beside}
    grid = layout.output
    planes = (grid.part(axis, grid.size[axis] // 2, grid.size[axis] // 2 + 1) for axis in range(3))
    marks = [np.broadcast_to(marked(plane), plane.shape) for plane in planes]
    text = f"{_grid(grid)}." + _MARKED * any(mask.any() for mask in marks)
    sections = [slices_section("Image", images, grid, "attenuation (1/mm)", text, marks=marks)]
    if costs:
        note = "With subsets, each one's share is taken as it is visited." * (
            settings["subsets"] != 1
        )
        sections.append(cost_section(costs, changes, note))
    rows = [
        ("Channel offset", f"{findings['channel_offset']:.2f}"),
        *(
            (name, form.format(findings[key]) if findings.get(key, usual) != usual else "none")
            for key, (name, form, usual) in _FINDINGS.items()
            if findings.get(key, usual) != usual or key in _ALWAYS
        ),
        ("Photons for each count", f"{findings['photons_per_count']:.3g}"),
        ("Working grid", _grid(layout.grid)),
        ("Coarse grid around it", _grid(layout.outer) if layout.outer else "none"),
        *(
            (name, f"{v:.4g}" if isinstance(v, float) else str(v))
            for name, v in settings.items()
            if v is not None
        ),
    ]
    return [*sections, Section("Found and chosen", table=[("What", "Value"), *rows])]


def _grid(grid: Grid) -> str:
    return (
        " × ".join(map(str, grid.size))
        + " voxels of "
        + " × ".join(f"{v:.4g}" for v in grid.voxel_mm)
        + " mm"
    )
