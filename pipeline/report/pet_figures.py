"""The pictures of a PET report, each as base64 PNG."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.pet.corrections.maps import WATER_PER_MM, Map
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
from sinoflow.pipeline.report.figures import new_figure
from sinoflow.pipeline.report.section import png_base64

if TYPE_CHECKING:  # Matplotlib is slow to import, so that waits until a figure is drawn.
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

_VIEWS = (2, 0, 1), (1, 0, 2), (0, 1, 2)  # the axis looked along, then those across and up


def _panels(rows: int, columns: int, height: float) -> tuple["Figure", Array]:
    figure = new_figure(11, height)
    return figure, figure.subplots(rows, columns, squeeze=False)


def _extent(grid: Grid, across: int, up: int) -> list[float]:
    return [
        end
        for n in (across, up)
        for end in (grid.low_edge_mm(n), 2 * grid.centre_mm[n] - grid.low_edge_mm(n))
    ]


def _show(
    axes: "Axes", plane: Array, grid: Grid, view: tuple[int, int, int], top: float
) -> "AxesImage":
    axes.set(xlabel=f"{'xyz'[view[1]]} (mm)", ylabel=f"{'xyz'[view[2]]} (mm)")
    left, right, low, high = _extent(grid, *view[1:])
    return axes.imshow(
        plane,
        "magma",
        vmin=0,
        vmax=top or 1,
        origin="lower",
        extent=(left, right, low, high),
        aspect="equal" if min(plane.shape) > 4 else "auto",
    )


def _middle(image: Map) -> list[int]:
    """Return the indices along x, y and z of the voxel at the activity's centre of mass."""
    values = image.values.clip(0)
    return [round(n) for n in (ndimage.center_of_mass(values) if values.any() else (0, 0, 0))[::-1]]


def side_by_side(images: dict[str, Map], unit: str) -> str:
    """Return a picture of three slices through each image, one row an image, on one colour scale.

    Slices would miss a few small sources, so such images are shown as maximum projections.
    """
    last = list(images.values())[-1]
    middle, sparse = _middle(last), np.mean(last.values > 0.05 * last.values.max()) < 0.002

    def plane(image: Map, axis: int) -> Array:
        return (
            image.values.max(axis=2 - axis)
            if sparse
            else image.values.take(middle[axis], axis=2 - axis)
        )

    shown = plane(last, 2)
    top = 0.6 * shown.max() if sparse else np.percentile(shown, 99.8)
    figure, panels = _panels(len(images), 3, 3.5 * len(images))
    for row, (name, image) in zip(panels, images.items(), strict=True):
        for axes, view in zip(row, _VIEWS, strict=True):
            picture = _show(axes, plane(image, view[0]), image.grid, view, top)
        row[0].set_title(name + ", maximum projection" * int(sparse))
    figure.colorbar(picture, ax=panels, label=unit, shrink=0.8)
    return png_base64(figure)


def overlay(image: Map, maps: list[Map], marked: Array) -> str:
    """Return a picture of the image under the outlines of the body's map and the insert's.

    The voxels of the (z, y, x) mask `marked` are hatched, and the slices pass through most of them.
    """
    figure, panels = _panels(1, 3, 3.8)
    middle = _middle(image)
    for axis in range(3) if marked.any() else ():
        counts = marked.sum(axis=tuple({0, 1, 2} - {2 - axis}))
        if counts[middle[axis]] < counts.max() / 2:
            middle[axis] = int(counts.argmax())
    for axes, view in zip(panels[0], _VIEWS, strict=True):
        axis, across, up = view
        plane = image.values.take(middle[axis], axis=2 - axis)
        _show(axes, plane, image.grid, view, np.percentile(plane, 97))
        axes.set_facecolor("0.15")
        if min(plane.shape) > 1 and (mask := marked.take(middle[axis], axis=2 - axis)).any():
            places_mm = image.grid.axis_mm(across), image.grid.axis_mm(up)
            hatching = axes.contourf(*places_mm, mask, [0.5, 1.5], colors="none", hatches=["//"])
            hatching.set_edgecolor("white")
        for mu, colour, levels in zip(maps, ("cyan", "lime"), ([0.5, 1.3], [3.0]), strict=False):
            at = abs(mu.grid.axis_mm(axis) - image.grid.axis_mm(axis)[middle[axis]]).argmin()
            cut = mu.values.take(at, axis=2 - axis) / WATER_PER_MM
            if min(cut.shape) > 1 and cut.min() < levels[0] < cut.max():
                axes.contour(
                    mu.grid.axis_mm(across),
                    mu.grid.axis_mm(up),
                    cut,
                    levels,
                    colors=colour,
                    linewidths=0.8,
                )
        if up == 2:
            axes.set_ylim(_extent(image.grid, across, up)[2:])
    return png_base64(figure)


def layout(scanner: Scanner, grid: Grid) -> str:
    """Return a picture of the scanner from the front and from the side, with the grid's outline."""
    from matplotlib.collections import PolyCollection

    figure, ((front, side),) = _panels(1, 2, 4.6)
    signs = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    for detector, colour in zip(scanner.detectors, ("C0", "C2"), strict=False):
        blocks = detector.blocks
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
        side.plot(centres[:, 2], centres[:, 1], ",", color=colour)
    for axes, across in (front, 0), (side, 2):
        left, right, low, high = _extent(grid, across, 1)
        axes.plot([left, right, right, left, left], [low, low, high, high, low], "k--", lw=0.8)
        axes.set(aspect="equal", xlabel=f"{'xyz'[across]} (mm)", ylabel="y (mm)")
    # The names go in afterwards, because a legend drops those that start with an underscore.
    legend = front.legend(front.collections, ["name"] * len(front.collections), loc="upper right")
    for text, detector in zip(legend.get_texts(), scanner.detectors, strict=True):
        text.set_text(detector.name)
    return png_base64(figure)


def sinograms(overviews: list[tuple[Lines, Array]]) -> str:
    """Return a picture of each type's (view, radial bin) counts."""
    figure, panels = _panels(1, len(overviews), 3.6)
    for axes, (lines, counts) in zip(panels[0], overviews, strict=True):
        if lines.kind == "IS":  # These lines form fans, which no parallel-beam sinogram holds.
            picture = np.zeros((len(lines.a.columns), len(lines.b.columns)))
            picture[tuple(lines.pairs.T)] = counts[lines.has_pair(np.arange(lines.views))]
            axes.set(xlabel="scanner crystal", ylabel="insert crystal")
        else:
            spare = lines.radial_bins - np.diff(lines.view_starts)
            picture = np.stack([np.roll(row, n // 2) for row, n in zip(counts, spare, strict=True)])
            axes.set(xlabel="line in the view", ylabel="view")
        figure.colorbar(axes.imshow(picture, "magma", aspect="auto", origin="lower"))
        axes.set_title(lines.kind)
    return png_base64(figure)


def profiles(by_type: dict[str, Array], radius_mm: float) -> str:
    """Return a plot of each type's prompts and model across the field, from (4, bin) counts."""
    figure, panels = _panels(1, len(by_type), 3.4)
    for axes, (kind, (prompts, trues, randoms, scatter)) in zip(
        panels[0], by_type.items(), strict=True
    ):
        offset_mm = (2 * (np.arange(len(prompts)) + 0.5) / len(prompts) - 1) * radius_mm
        axes.plot(offset_mm, prompts, "k.", ms=4, label="prompts")
        axes.plot(offset_mm, trues + randoms + scatter, label="model")
        if scatter.any():
            axes.plot(offset_mm, randoms + scatter, label="randoms + scatter")
        if randoms.any():
            axes.plot(offset_mm, randoms, label="randoms")
        axes.set(title=kind, xlabel="distance from the axis (mm)")
    axes.legend(fontsize="small")
    return png_base64(figure)


def efficiencies(scanner: Scanner, values: Array) -> str:
    """Return a picture of (crystal,) efficiencies on each unrolled array, with dead ones in red."""
    from matplotlib import colormaps

    colours = colormaps["viridis"].with_extremes(bad="red")
    figure, panels = _panels(len(scanner.detectors), 1, 2.2 * len(scanner.detectors))
    for (axes,), detector in zip(panels, scanner.detectors, strict=True):
        shown = np.ma.masked_equal(values[detector.numbers], 0)
        figure.colorbar(
            axes.imshow(
                shown,
                colours,
                vmin=0.6,
                vmax=1.4,
                aspect="auto",
                origin="lower",
                interpolation="nearest",
            )
        )
        axes.set(title=detector.name, xlabel="crystal around", ylabel="ring")
    return png_base64(figure)
