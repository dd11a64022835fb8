"""How far two arrays of a saved stage differ."""

from dataclasses import dataclass

import dask
import numpy as np
import xarray as xr

from sinoflow.pipeline.formats.volume import resampled
from sinoflow.pipeline.grid import Grid, are_alike


@dataclass(frozen=True)
class Difference:
    """B minus A, in the arrays' unit. Arrays that cannot be compared have only a note."""

    unit: str = ""
    rms: float | None = None
    largest: float | None = None
    mean: float | None = None
    relative_rms: float | None = None
    """The rms as a share of A's own."""
    note: str = ""


def laid_over(
    a: xr.DataArray, b: xr.DataArray, grids: tuple[Grid | None, Grid | None]
) -> tuple[xr.DataArray | None, str]:
    """Return B with A's axes and coordinates, or None if it does not fit, and a note on that.

    An image on another grid is resampled, and is NaN where it does not cover A's voxels.
    """
    notes = [] if a.attrs["units"] == b.attrs["units"] else [f"B is in {b.attrs['units']}"]
    own, other = grids
    if a.dims == ("z", "y", "x") and own and other:
        if are_alike(own, other):
            return a.copy(data=b.data), "; ".join(notes)
        values = resampled(b.to_numpy(), other, own)[:]
        if np.isnan(values).all():
            return None, "the grids do not overlap"
        return a.copy(data=values), "; ".join([*notes, "B is resampled onto A's grid"])
    if a.shape != b.shape:
        return None, f"the sizes differ: {_sizes(a)} and {_sizes(b)}"
    moved = [name for name in a.coords if not a[name].variable.equals(b[name].variable)]
    notes += [f"the coordinates {', '.join(map(str, moved))} differ"] if moved else []
    return a.copy(data=b.data), "; ".join(notes)


def difference_of(a: xr.DataArray, b: xr.DataArray, note: str = "") -> Difference:
    """Return the difference of two arrays with the same axes, reading a block at a time."""
    if not a.size:
        return Difference(a.attrs["units"], note="both are empty")
    own = a.astype(float)
    apart = b.astype(float) - own
    own, apart = own.where(np.isfinite(apart)), apart.where(np.isfinite(apart))
    lazy = (apart**2).mean(), abs(apart).max(), apart.mean(), (own**2).mean()
    square, largest, mean, level = map(float, dask.compute(*lazy, scheduler="threads"))
    relative = (square / level) ** 0.5 if level else None
    return Difference(a.attrs["units"], square**0.5, largest, mean, relative, note)


def _sizes(array: xr.DataArray) -> str:
    return " × ".join(map(str, array.shape))
