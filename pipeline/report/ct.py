"""This module makes the sections of a CT reconstruction's report."""

from collections.abc import Mapping

from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.report.figures import cost_section, slices_section
from sinoflow.pipeline.report.section import Section


def ct_sections(
    image: Array,
    beside: Mapping[str, Array],
    layout: Layout,
    settings: Mapping[str, str | float | None],
    costs: list[float],
    changes: list[float],
    findings: dict[str, float],
) -> list[Section]:
    """Return the sections that show the slices, the costs, and what was found and chosen.

    `image` and those `beside` it are (z, y, x) in 1/mm, on the layout's output grid. `settings`,
    `costs` and `changes` are the solver's, and `findings` are the calibration's.
    """
    images = {str(settings["method"]): image, **beside}
    sections = [
        slices_section("Image", images, layout.output, "attenuation (1/mm)", _grid(layout.output))
    ]
    if costs:
        note = "With subsets, each one's share is taken as it is visited." * (
            settings["subsets"] != 1
        )
        sections.append(cost_section(costs, changes, note))
    rows = [
        ("Channel offset", f"{findings['channel_offset']:.2f}"),
        ("Bad pixels", f"{findings['bad_pixels']:.0f}"),
        (
            "Drift of the source",
            f"{findings['drift']:.2%} rms" if findings.get("drift") else "none",
        ),
        ("Stripes removed", f"{findings['stripes']:.2%} rms" if findings["stripes"] else "none"),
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
