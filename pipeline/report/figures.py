"""The pictures and plots that the pages share."""

import base64
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.report.section import Section, png_base64

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

_PLANES = ((2, 0, 1), (1, 0, 2), (0, 1, 2))  # the axis cut across, then those to the right and up
SAMPLE_VOXELS = 1_000_003


def new_figure(width_in: float, height_in: float) -> "Figure":
    """Return an empty figure that needs no window and leaves pyplot's state alone."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width_in, height_in), layout="constrained")


def new_plot(title: str = "", xlabel: str = "", ylabel: str = "") -> "Axes":
    """Return the axes of a figure that is small enough to be read on a phone."""
    return new_figure(4.2, 3.3).add_subplot(title=title, xlabel=xlabel, ylabel=ylabel)


def drawn(axes: "Axes") -> str:
    """Return the picture of a `new_plot`, for a section's plots."""
    return png_base64(cast("Figure", axes.figure), dpi=130)


def grid_in_words(grid: Grid) -> str:
    """Return a grid's size and its voxels' sides."""
    sides = " × ".join(f"{side_mm:.4g}" for side_mm in grid.voxel_mm)
    return f"{' × '.join(map(str, grid.size))} voxels of {sides} mm"


def window_top(image: Array) -> float:
    """Return the top of a grey scale that starts at zero: above nearly all the image's values."""
    sample = image.reshape(-1)[:: max(image.size // SAMPLE_VOXELS, 1)]
    bright = sample[sample > 0.05 * np.percentile(sample, 99.99)]
    return float(1.05 * np.percentile(bright, 99)) if bright.size else 1.0


def thumbnail_base64(plane: Array, side: int, pixel_mm: tuple[float, float] = (1, 1)) -> str:
    """Return a (y, x) slice as a small grey PNG. It takes far less time than a figure."""
    from PIL import Image

    grey = np.clip(np.nan_to_num(plane[::-1]) / window_top(plane), 0, 1)
    lengths_mm, buffer = np.multiply(plane.shape[::-1], pixel_mm), io.BytesIO()
    width, height = np.maximum(side * lengths_mm // lengths_mm.max(), 1).astype(int).tolist()
    Image.fromarray((255 * grey).astype(np.uint8)).resize((width, height)).save(buffer, "PNG")
    return base64.b64encode(buffer.getvalue()).decode()


def show_plane(
    axes: "Axes", image: Array, grid: Grid, across: int, at: int, **style: Any
) -> "AxesImage":
    """Draw plane `at` of a (z, y, x) image in mm. `across` is 0, 1 or 2 for x, y or z."""
    _, right, up = next(plane for plane in _PLANES if plane[0] == across)
    lengths_mm = [grid.size[axis] * grid.voxel_mm[axis] for axis in (right, up)]
    left_mm, bottom_mm = grid.low_edge_mm(right), grid.low_edge_mm(up)
    extent = left_mm, left_mm + lengths_mm[0], bottom_mm, bottom_mm + lengths_mm[1]
    axes.set(xlabel=f"{'xyz'[right]} (mm)", ylabel=f"{'xyz'[up]} (mm)")
    aspect = "equal" if lengths_mm[1] > lengths_mm[0] / 12 else lengths_mm[0] / lengths_mm[1] / 12
    style = {"cmap": "gray", "origin": "lower", "extent": extent, "aspect": aspect} | style
    return axes.imshow(image.take(at, axis=2 - across), **style)


def cost_section(
    costs: Sequence[float], changes: Sequence[float] = (), change_unit: str = "", text: str = ""
) -> Section:
    """Return a section that plots the cost before each iteration, and each one's change."""
    series = [("cost (no unit)", costs, 0)]
    series += [(f"change ({change_unit})", changes, 1)] * bool(changes)
    plots = []
    for name, values, first in series:
        axes = new_plot("", "iteration (number)", name)
        axes.plot(np.arange(len(values)) + first, values, ".-")
        if 0 < 10 * min(values) < max(values):
            axes.set(yscale="log")
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.locator_params(axis="x", integer=True)
        plots.append(drawn(axes))
    return Section("Cost by iteration", text, plots=plots)
