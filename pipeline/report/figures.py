"""The pictures that every report has."""

import base64
import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sinoflow.pipeline.formats.volume import Voxels, blocks_of
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.report.section import Section, png_base64

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

_PLANES = ((2, 0, 1), (1, 0, 2), (0, 1, 2))  # the axis cut across, then those to the right and up
SAMPLE_VOXELS = 1_000_003


@dataclass(frozen=True)
class Glimpse:
    """All that a report shows of an image, which takes one pass over it and little memory."""

    planes: list[Array]  # across x, y and z, each as (z, y, x) and one voxel thick
    sample: Array  # of all values, for the grey scale
    extremes: Array  # the least and the largest value

    @classmethod
    def of(cls, image: Voxels, through: Sequence[int] | None = None) -> "Glimpse":
        """Return the planes through a voxel (x, y, z), by default the middle one."""
        x, y, z = through or [size // 2 for size in image.shape[::-1]]
        step, parts = max(math.prod(image.shape) // SAMPLE_VOXELS, 1), []
        for start, block in blocks_of(image):
            sample = block.reshape(-1)[-start * block[0].size % step :: step].copy()
            parts.append((block[:, :, [x]], block[:, [y]], sample, [block.min(), block.max()]))
        across_x, across_y, sample, extremes = map(np.concatenate, zip(*parts, strict=True))
        return cls([across_x, across_y, image[z : z + 1]], sample, extremes)


def new_figure(width_in: float, height_in: float) -> "Figure":
    """Return an empty figure that needs no window and leaves pyplot's state alone."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width_in, height_in), layout="constrained")


def window(image: Array) -> tuple[float, float]:
    """Return a grey scale's range, from zero to above nearly all of the image's values."""
    sample = image.reshape(-1)[:: max(image.size // SAMPLE_VOXELS, 1)]
    bright = sample[sample > 0.05 * np.percentile(sample, 99.99)]
    return 0.0, float(1.05 * np.percentile(bright, 99)) if bright.size else 1.0


def thumbnail_base64(plane: Array, side: int, pixel_mm: tuple[float, float] = (1, 1)) -> str:
    """Return a (y, x) slice as a small grey PNG. It takes far less time than a figure."""
    from PIL import Image

    grey = np.clip(np.nan_to_num(plane[::-1]) / window(plane)[1], 0, 1)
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


def slices_section(
    title: str,
    images: Mapping[str, Array | Glimpse],
    grid: Grid,
    unit: str,
    text: str = "",
    through: Sequence[int] | None = None,
    marks: Sequence[Array] = (),
) -> Section:
    """Return a section with three orthogonal slices of each image, in the first one's window.

    They pass through the voxel `through` (x, y, z), by default the middle one. `marks` has a mask
    of each plane, across x, y and z, whose voxels are tinted red.
    """
    through = through or [size // 2 for size in grid.size]
    figure = new_figure(13, 4.2 * len(images))
    rows = figure.subplots(len(images), 3, squeeze=False)
    glimpses = [v if isinstance(v, Glimpse) else Glimpse.of(v, through) for v in images.values()]
    low, high = window(glimpses[0].sample)
    for row, name, glimpse in zip(rows, images, glimpses, strict=True):
        for axes, (across, _, _) in zip(row, _PLANES, strict=True):
            shown = show_plane(axes, glimpse.planes[across], grid, across, 0, vmin=low, vmax=high)
            if marks and marks[across].any():
                tint = np.ma.masked_equal(marks[across].astype(float), 0)
                show_plane(axes, tint, grid, across, 0, cmap="autumn", alpha=0.25, vmin=1, vmax=2)
            place = f"{'xyz'[across]} = {grid.axis_mm(across)[through[across]]:.4g} mm"
            axes.set_title(f"{name}, {place}")
    figure.colorbar(shown, ax=rows, label=unit, shrink=0.7)
    return Section(title, text, png_base64(figure))


def cost_section(costs: Sequence[float], changes: Sequence[float] = (), text: str = "") -> Section:
    """Return a section that plots the cost before each iteration, and each one's change."""
    figure = new_figure(9 if changes else 5, 3)
    series = [("cost", costs, 0)] + [("change of the image", changes, 1)] * bool(changes)
    for axes, (name, values, first) in zip(
        figure.subplots(1, len(series), squeeze=False)[0], series, strict=True
    ):
        axes.plot(np.arange(len(values)) + first, values, ".-")
        axes.set(
            xlabel="iteration",
            ylabel=name,
            yscale="log" if min(values, default=0) > 0 else "linear",
        )
        axes.xaxis.get_major_locator().set_params(integer=True)
    return Section("Cost by iteration", text, png_base64(figure))
