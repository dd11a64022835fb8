"""Pictures of a saved stage's arrays, alone or beside those of another run."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
import xarray as xr

from sinoflow.pipeline.report.figures import drawn, new_figure, new_plot
from sinoflow.pipeline.report.section import Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLUMNS, MOST_POINTS = 3, 20_000


def stage_figure(title: str, arrays: Mapping[str, xr.DataArray]) -> "Figure":
    """Return a figure with a panel for each array. An image gets one for each direction."""
    panels = []
    for name, array in arrays.items():
        if not array.size:
            continue
        is_image = array.dims[:1] == ("z",) and array.ndim == 3 and min(array.shape) > 1
        for axis in array.dims if is_image else [_cut_axis(array)]:
            panels.append((name, *_flat(array, axis, array.sizes.get(axis, 0) // 2)))
    rows, columns = max(-(-len(panels) // COLUMNS), 1), max(min(len(panels), COLUMNS), 1)
    figure = new_figure(4.6 * columns, 3.7 * rows + 0.3)
    figure.suptitle(title)
    for n, (name, flat, where) in enumerate(panels, 1):
        _draw(figure.add_subplot(rows, columns, n), f"{name}{where}", flat)
    return figure


def difference_section(title: str, text: str, a: xr.DataArray, b: xr.DataArray) -> Section:
    """Return a section with A, B and their difference, in the slice where that is greatest."""
    axis, at = _cut_axis(a), 0
    if axis and axis != "plane":
        with dask.config.set(scheduler="threads"):
            squares = ((b.astype(float) - a) ** 2).sum([d for d in a.dims if d != axis])
            at = int(squares.to_numpy().argmax())
    (first, where), (second, _) = _flat(a, axis, at), _flat(b, axis, at)
    apart = second.copy(data=second.to_numpy() - first.to_numpy())
    low, high = _levels(first)
    reach = max(map(abs, _levels(apart)))
    panels = [new_plot() for _ in range(3)]
    _draw(panels[0], f"A{where}", first, vmin=low, vmax=high)
    _draw(panels[1], "B", second, vmin=low, vmax=high)
    _draw(panels[2], "B − A", apart, vmin=-reach, vmax=reach, cmap="RdBu_r")
    return Section(title, text, plots=[drawn(axes) for axes in panels])


def _cut_axis(array: xr.DataArray) -> str | None:
    """Return the axis that a picture of a three-dimensional array leaves out."""
    if array.ndim < 3:
        return None
    return next((axis for axis in ("plane", "row") if axis in array.dims), str(array.dims[0]))


def _flat(array: xr.DataArray, axis: Any, at: int) -> tuple[xr.DataArray, str]:
    """Return one or two axes of an array, and words for where they were taken."""
    flat, where = array, ""
    if axis == "plane":
        flat, where = array.mean(axis, keep_attrs=True), ", mean of the planes"
    elif axis:
        flat = array.isel({axis: at})
        where = f", {axis} = {float(flat[axis]):.4g}" if axis in flat.coords else f", {axis} {at}"
    while flat.ndim > 2:
        flat = flat[0]
    if flat.ndim and len(flat) > MOST_POINTS:
        flat = flat[:: -(-len(flat) // MOST_POINTS)]
    flat = flat.astype(float).compute(scheduler="threads")
    return _by_offset(flat) if "offset_mm" in flat.coords else flat, where


def _by_offset(sinogram: xr.DataArray) -> xr.DataArray:
    """Return a (view, radial bin) sinogram on even offsets, as its views have unlike bins."""
    offsets_mm = sinogram["offset_mm"].to_numpy()
    even_mm = np.linspace(-1, 1, 2 * offsets_mm.shape[1] + 1) * np.nanmax(abs(offsets_mm))
    values = np.full((len(offsets_mm), len(even_mm)), np.nan)
    for row, own_mm, own in zip(values, offsets_mm, sinogram.to_numpy(), strict=True):
        if (order := np.argsort(own_mm)[: np.isfinite(own_mm).sum()]).size:
            row[:] = np.interp(even_mm, own_mm[order], own[order], np.nan, np.nan)
    axes = {"angle": sinogram["angle_deg"].to_numpy(), "offset": even_mm}
    even = xr.DataArray(values, axes, list(axes), attrs=sinogram.attrs)
    even["angle"].attrs["units"], even["offset"].attrs["units"] = "degrees", "mm"
    return even


def _levels(flat: xr.DataArray) -> tuple[float, float]:
    values = flat.to_numpy()
    if not (values := values[np.isfinite(values)]).size:
        return 0.0, 1.0
    low, high = np.percentile(values, [0.2, 99.8])
    low, high = (low, high) if low < high else (values.min(), values.max())
    low = low if low < high else min(low, 0)
    return float(low), float(high if high > low else low + 1)


def _draw(axes: "Axes", title: str, flat: xr.DataArray, **style: Any) -> None:
    unit, labels = flat.attrs.get("units", "1"), [_label(flat, axis) for axis in flat.dims]
    unit = f"value ({'no unit' if unit == '1' else unit})"
    if flat.ndim < 2:
        places = flat[flat.dims[0]].to_numpy() if flat.ndim else 0
        axes.plot(places, flat.to_numpy(), ".", ms=2 if flat.size > 100 else 8)
        axes.set(title=title, xlabel="".join(labels), ylabel=unit)
        return
    low, high = _levels(flat)
    up, right = (_edges(flat, axis) for axis in flat.dims)
    is_image = all(label.endswith("(mm)") for label in labels)
    is_long = (up[1] - up[0]) < (right[1] - right[0]) / 12
    style = {"cmap": "gray", "vmin": low, "vmax": high, **style}
    aspect: Any = "equal" if is_image and not is_long else "auto"
    shown = axes.imshow(
        flat.to_numpy(), origin="lower", extent=(*right, *up), aspect=aspect, **style
    )
    axes.set(title=title, xlabel=labels[1], ylabel=labels[0])
    assert axes.figure
    axes.figure.colorbar(shown, label=unit, shrink=0.85)


def _label(flat: xr.DataArray, axis: Any) -> str:
    unit = flat[axis].attrs.get("units", "1")
    return f"{axis} ({'number' if unit == '1' else unit})"


def _edges(flat: xr.DataArray, axis: Any) -> tuple[float, float]:
    centres = flat[axis].to_numpy().astype(float)
    half = (centres[-1] - centres[0]) / (2 * len(centres) - 2) if len(centres) > 1 else 0.5
    return centres[0] - half, centres[-1] + half
