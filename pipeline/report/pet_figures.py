"""The plots of a PET report. Each function returns a list of pictures in base64."""

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.geometry.boxes import (
    ACROSS,
    CENTRE,
    DEPTH,
    HALF_DEPTH,
    HALF_WIDTH,
    box_vectors,
)
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.report.figures import drawn, new_plot, show_plane


def sensitivity(image: Map) -> list[str]:
    """Return the middle plane across z, and that across x if the image has slices."""
    plots, grid = [], image.grid
    for across in (2, 0) if grid.size[2] > 1 else (2,):
        at = grid.size[across] // 2
        axes = new_plot(f"{'xyz'[across]} = {grid.axis_mm(across)[at]:.4g} mm")
        shown = show_plane(axes, image.values, grid, across, at, cmap="magma", vmin=0)
        axes.figure.colorbar(shown, label="sensitivity (counts)")
        plots.append(drawn(axes))
    return plots


def layout(scanner: Scanner, grid: Grid) -> list[str]:
    """Return the scanner from the front and from the side, with the grid's outline."""
    from matplotlib.collections import PolyCollection

    front, side = new_plot("From the front"), new_plot("From the side")
    signs = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    for index, detector in enumerate(scanner.detectors):
        blocks, colour = detector.blocks, f"C{index + bool(index)}"
        halves = np.stack(
            [
                box_vectors(blocks, ACROSS) * blocks[:, [HALF_WIDTH]],
                box_vectors(blocks, DEPTH) * blocks[:, [HALF_DEPTH]],
            ],
            1,
        )
        corners = box_vectors(blocks, CENTRE)[:, None] + signs @ halves
        front.add_collection(
            PolyCollection(list(corners[..., :2]), color=colour, edgecolor="k", lw=0.3)
        )
        centres = detector.centres_mm().reshape(-1, 3)[:: detector.numbers.size // 30000 + 1]
        side.plot(centres[:, 2], centres[:, 1], ".", ms=0.5, color=colour)
    for axes, across in (front, 0), (side, 2):
        left, low = grid.low_edge_mm(across), grid.low_edge_mm(1)
        right, high = 2 * grid.centre_mm[across] - left, 2 * grid.centre_mm[1] - low
        axes.plot([left, right, right, left, left], [low, low, high, high, low], "k--", lw=0.8)
        axes.set(
            aspect="equal", adjustable="datalim", xlabel=f"{'xyz'[across]} (mm)", ylabel="y (mm)"
        )
    # The names go in afterwards, because a legend drops those that start with an underscore.
    legend = front.legend(front.collections, ["name"] * len(front.collections), loc="upper right")
    for text, detector in zip(legend.get_texts(), scanner.detectors, strict=True):
        text.set_text(detector.name)
    return [drawn(front), drawn(side)]


def sinograms(overviews: list[tuple[Lines, Array]]) -> list[str]:
    """Return each type's (view, radial bin) counts."""
    plots = []
    for lines, counts in overviews:
        if lines.a is not lines.b:  # These lines form fans, which no parallel-beam sinogram holds.
            picture = np.zeros((len(lines.a.columns), len(lines.b.columns)))
            picture[tuple(lines.pairs.T)] = counts[lines.has_pair(np.arange(lines.views))]
            labels = (f"{end.name} crystal (number)" for end in (lines.b, lines.a))
            axes = new_plot(lines.kind, *labels)
        else:
            spare = lines.radial_bins - np.diff(lines.view_starts)
            picture = np.stack([np.roll(row, n // 2) for row, n in zip(counts, spare, strict=True)])
            axes = new_plot(lines.kind, "line in the view (number)", "view (number)")
        shown = axes.imshow(picture, "magma", aspect="auto", origin="lower")
        axes.figure.colorbar(shown, label="prompts (counts)")
        plots.append(drawn(axes))
    return plots


def profiles(by_type: dict[str, Array], radius_mm: float) -> list[str]:
    """Return each type's prompts and model across the field, from (4, bin) counts."""
    return [
        model_plot(kind, "distance from the axis (mm)", offset_mm, own)
        for kind, own in by_type.items()
        for offset_mm in [np.linspace(-radius_mm, radius_mm, 2 * own.shape[1] + 1)[1::2]]
    ]


def model_plot(title: str, label: str, places: Array, counts: Array) -> str:
    """Return the plot of (4, bin) prompts, trues, randoms and scatter."""
    axes, (prompts, trues, randoms, scatter) = (
        new_plot(title, label, "coincidences (counts)"),
        counts,
    )
    axes.plot(places, prompts, "k.", ms=4, label="prompts")
    axes.plot(places, trues + randoms + scatter, label="model")
    if scatter.any():
        axes.plot(places, randoms + scatter, label="randoms + scatter")
    if randoms.any():
        axes.plot(places, randoms, label="randoms")
    axes.legend()
    return drawn(axes)


def efficiencies(scanner: Scanner, values: Array) -> list[str]:
    """Return (crystal,) efficiencies on each unrolled array, with dead ones in red."""
    from matplotlib import colormaps

    plots, colours = [], colormaps["viridis"].with_extremes(bad="red")
    for detector in scanner.detectors:
        axes = new_plot(detector.name, "crystal around (number)", "ring (number)")
        alive = np.ma.masked_equal(values[detector.numbers], 0)
        shown = axes.imshow(
            alive, colours, aspect="auto", origin="lower", interpolation="nearest", clim=(0.6, 1.4)
        )
        axes.figure.colorbar(shown, label="efficiency (share of the mean)")
        plots.append(drawn(axes))
    return plots
