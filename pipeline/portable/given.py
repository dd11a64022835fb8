"""Reads a file of `[given]` by the names of its arrays and axes, and refuses one that is unfit."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from pydantic import ConfigDict, TypeAdapter, ValidationError

from sinoflow.data_specs.saved_arrays import FORMAT
from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.folders import is_zarr
from sinoflow.pipeline.formats.limits import MAX_VOLUME_VOXELS, check_size, reading
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.portable.labels import (
    Arrays,
    Coordinates,
    along,
    arrays_of,
    blocks_of,
    grid_coordinates,
)

#: What a file was made for, such as its scanner's sizes: numbers, words and lists by their names.
Facts = Mapping[str, Any]
_MILLIMETRES = "mm", "millimeter", "millimeters", "millimetre", "millimetres"


@dataclass(frozen=True)
class GivenFile:
    """A file that stands in for a stage. Attributes that it lacks cannot refute it."""

    source: Source
    stage: str
    attrs: Mapping[str, Any]
    arrays: Arrays
    prefix: str  # of its messages: the spec's key

    @classmethod
    def open(
        cls, source: Source, modality: str, stage: str, prefix: str | None = None
    ) -> "GivenFile":
        """Open a file's headers, and check that it is of this stage and has lost no array."""
        prefix = f"given.{stage}: " if prefix is None else prefix
        named = f"{prefix}{source}"
        if not is_zarr(source.path):
            fault = "is no zarr folder" if source.path.exists() else "does not exist"
            raise InputError(f"{named} {fault}. Name a file that `sinoflow store save` wrote.")
        with reading(named, "a zarr with named axes"):
            plain: Any = {"decode_times": False, "decode_timedelta": False, "cache": False}
            tree = xr.open_datatree(
                source.path, engine="zarr", group=source.inner, consolidated=False, **plain
            )
        file = cls(
            source, stage, {str(k): v for k, v in tree.attrs.items()}, arrays_of(tree), prefix
        )
        if file.attr("format", int, FORMAT) > FORMAT:
            raise file.refusal("has a format that is newer than this sinoflow. Upgrade it.")
        if "manifest" in file.attrs:
            raise file.refusal("is in the store's own form. Write it with `sinoflow store save`.")
        own = file.attr("modality", str, modality), file.attr("stage", str, stage)
        if own != (modality, stage):
            raise file.refusal(
                f"holds another stage: {own[1]} of {own[0].upper()}, not {stage} of "
                f"{modality.upper()}. Give it under its own name, or save the right stage."
            )
        for name in file.attr("arrays", list[str], []):
            if name not in file.arrays:
                raise file.refusal(
                    f"is missing the array '{name}', with which it was saved. Put it back. To go "
                    "without an optional one, also remove it from the attribute 'arrays'."
                )
        return file

    def refusal(self, cause: str) -> InputError:
        """Return the error for this file. `cause` follows the file's name."""
        return InputError(f"{self.prefix}{self.source} {cause}")

    def attr(self, name: str, kind: Any, default: object = ...) -> Any:
        """Return an attribute as a value of a type. Without a default it must be there."""
        if self.attrs.get(name) is None:
            if default is ...:
                raise self.refusal(f"is missing the attribute '{name}'. Keep it when you edit.")
            return default
        try:
            adapter = TypeAdapter(tuple[kind], config=ConfigDict(allow_inf_nan=False))
            return adapter.validate_python([self.attrs[name]])[0]
        except ValidationError as error:
            fault = error.errors()[0]["msg"]
            raise self.refusal(f"has a bad attribute '{name}': {fault}. Mend it.") from error

    def check_same(self, name: str, facts: Facts, recorded: Facts | None = None) -> None:
        """Refuse a file that was made for another thing of this name, such as "scanner".

        Its own facts are `recorded`, or else its attribute of that name.
        """
        cure = "Give a file that was made for this one"
        if recorded is None:
            recorded = self.attr(name, dict[str, Any], {})
            cure += f", or if you mean it, remove the attribute '{name}'"
        for key in (key for key in facts if key in recorded):
            if not _are_alike(recorded[key], facts[key]):
                raise self.refusal(
                    f"was made for another {name}: its {key} is {_short(recorded[key])}, and this "
                    f"scan's is {_short(facts[key])}. {cure}."
                )

    def __contains__(self, declared: StoredArray) -> bool:
        return declared.name in self.arrays

    def with_root_as(self, group: str) -> "GivenFile":
        """Return the file with the arrays at its root also in a group, unless it has that group."""
        if any(name.startswith(f"{group}/") for name in self.arrays):
            return self
        return replace(
            self, arrays=self.arrays | {f"{group}/{n}": a for n, a in self.arrays.items()}
        )

    def unchecked(self, declared: StoredArray) -> "GivenArray":
        """Return an array in the declared order of axes, whatever its size and coordinates."""
        name = declared.name
        if declared not in self:
            held = ", ".join(list(self.arrays)[:8]) or "none"
            raise self.refusal(f"is missing the array '{name}'. Add it. The file holds: {held}.")
        array, units = self.arrays[name], declared.unit_choices
        if sorted(map(str, array.dims)) != sorted(declared.axes):
            raise self.refusal(
                f"has '{name}' with the axes ({', '.join(map(str, array.dims))}). Name them "
                f"{', '.join(declared.axes)}, in any order."
            )
        if array.dtype.kind not in "buif":
            raise self.refusal(f"has '{name}' as {array.dtype}. Save it as real numbers.")
        if (unit := array.attrs.get("units", units[0] if len(units) == 1 else None)) not in units:
            raise self.refusal(
                f"has '{name}' in {unit or 'no unit'}. Give it in {' or '.join(units)}, and say so "
                "in its attribute 'units'."
            )
        for axis, index in array.indexes.items():
            if not index.is_monotonic_increasing:
                array = array.isel({axis: np.argsort(index.to_numpy(), kind="stable")})
        return GivenArray(self, declared.in_unit(unit), array.transpose(*declared.axes))

    def array(self, declared: StoredArray, coordinates: Coordinates, what: str) -> "GivenArray":
        """Return an array that has the sizes of the coordinates, and no other values for them.

        `what` names the thing that would be another if they differ, such as "grid".
        """
        found, name = self.unchecked(declared), declared.name
        cure = "Give a file that was made for this one."
        for axis, size in zip(declared.axes, found.shape, strict=True):
            if size != (wanted := coordinates[axis].size):
                raise self.refusal(
                    f"is for another {what}: '{name}' has {size} along {axis}, and this scan has "
                    f"{wanted}. {cure}"
                )
        for label, ours in along(declared.axes, coordinates).items():
            if label in found.labelled.coords:
                with reading(self.source, "a zarr"):
                    theirs = found.labelled.coords[label].variable.set_dims(ours.sizes).to_numpy()
                if (places := np.flatnonzero(~_agree(theirs, ours.to_numpy()))).size:
                    one, other = (_short(v.flat[places[0]]) for v in (theirs, ours.to_numpy()))
                    raise self.refusal(
                        f"is for another {what}: the coordinate {label} of '{name}' has {one} "
                        f"where this scan has {other}. {cure}"
                    )
        return found

    def optional(
        self, declared: StoredArray, coordinates: Coordinates, what: str
    ) -> "GivenArray | None":
        """Do as `array` does, or return None if the file has no such array."""
        return self.array(declared, coordinates, what) if declared in self else None

    def grid_of(self, declared: StoredArray) -> Grid:
        """Return an image's own grid, from its coordinates in mm or else the attribute 'grid'."""
        image, recorded = self.unchecked(declared), self.attr("grid", Grid, None)
        check_size(self.source, image.shape, MAX_VOLUME_VOXELS, "voxels")
        voxel_mm, centre_mm = [], []
        for n, axis in enumerate("xyz"):
            size, centres_mm = image.shape[2 - n], image.labelled.indexes.get(axis)
            if (unit := image.labelled[axis].attrs.get("units", "mm")) not in _MILLIMETRES:
                raise self.refusal(f"has its coordinate {axis} in {unit}. Give it in mm.")
            if (
                recorded
                and recorded.size[n] == size
                and (centres_mm is None or _agree(centres_mm.to_numpy(), recorded.axis_mm(n)).all())
            ):
                voxel_mm.append(recorded.voxel_mm[n])
                centre_mm.append(recorded.centre_mm[n])
                continue
            first, last = np.nan, np.nan
            if centres_mm is not None and centres_mm.dtype.kind in "uif":
                first, last = float(centres_mm[0]), float(centres_mm[-1])
            if not (
                first < last and _agree(np.array(centres_mm), np.linspace(first, last, size)).all()
            ):
                raise self.refusal(
                    f"does not place '{declared.name}' on a grid. Give it a coordinate {axis} with "
                    "the voxels' centres in mm, evenly spaced."
                )
            voxel_mm.append((last - first) / (size - 1))
            centre_mm.append((first + last) / 2)
        return Grid(image.shape[::-1], tuple(voxel_mm), tuple(centre_mm))  # type: ignore[arg-type]

    def image(self, declared: StoredArray, grid: Grid) -> "GivenArray":
        """Return an image that lies on this grid."""
        return self.array(declared, grid_coordinates(grid, declared.axes), "grid")


@dataclass(frozen=True)
class GivenArray:
    """An array of a given file. Its values are checked as they are read."""

    file: GivenFile
    declared: StoredArray
    labelled: xr.DataArray
    least: float = -np.inf
    most: float = np.inf
    is_raw: bool = False  # infinite values are then left to the calibration

    def within(self, least: float, most: float = np.inf) -> "GivenArray":
        """Return the same array, of which values outside this range are refused."""
        return replace(self, least=least, most=most)

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis, in the declared order."""
        return self.labelled.shape

    @cached_property
    def dtype(self) -> np.dtype:
        """The declared type. Without one, counters keep theirs and all else is float32."""
        if isinstance(self.declared.dtypes, str):
            return np.dtype(self.declared.dtypes)
        name = self.labelled.dtype.name
        return np.dtype(name if name in ("uint16", "uint32") else "float32")

    def read(self, start: int = 0, stop: int | None = None) -> Array:
        """Return the positions from start to stop along the first axis, or all of them."""
        with reading(f"{self.file.prefix}{self.file.source}", "a zarr"):
            found = self.labelled.variable[start:stop].to_numpy()
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.array(found, self.dtype, order="C")
        self._refuse_any(np.isnan(found), found, start, "Replace each NaN by a number")
        if not self.is_raw:
            self._refuse_any(np.isinf(values), found, start, "Give finite values")
        outside = (values < self.least) | (values > self.most)
        limit = f"from {self.least:g} to {self.most:g}" if self.most < np.inf else None
        self._refuse_any(
            outside, found, start, f"Give values {limit or f'of {self.least:g} or more'}"
        )
        return values

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield each block's place along the first axis, and its values."""
        for start, stop in blocks_of(self.shape):
            yield slice(start, stop), self.read(start, stop)

    def _refuse_any(self, is_bad: Array, values: Array, start: int, cure: str) -> None:
        if is_bad.any():
            index = np.unravel_index(is_bad.argmax(), is_bad.shape)
            value = "a NaN" if np.isnan(values[index]) else f"{values[index]:g}"
            places = zip(self.declared.axes, (index[0] + start, *index[1:]), strict=True)
            where = ", ".join(f"{axis} {n}" for axis, n in places)
            raise self.file.refusal(f"has {value} in '{self.declared.name}', at {where}. {cure}.")


def _agree(theirs: Array, ours: Array) -> Array:
    """Return where coordinates agree, but for rounding to float32 or to five digits of the span."""
    if theirs.dtype.kind not in "buif" or ours.dtype.kind != "f":
        return np.asarray(theirs.astype(object) == ours.astype(object))
    known = ours[np.isfinite(ours)]
    margin = 2e-5 * np.ptp(known) + 2e-7 * abs(known).max() + 1e-9
    return np.isclose(theirs, ours, rtol=0, atol=margin, equal_nan=True)


def _are_alike(theirs: Any, ours: Any) -> bool:
    if isinstance(theirs, (list, tuple)) and isinstance(ours, (list, tuple)):
        return len(theirs) == len(ours) and all(map(_are_alike, theirs, ours))
    if isinstance(theirs, (int, float)) and isinstance(ours, (int, float)):
        return bool(np.isclose(theirs, ours, rtol=1e-6, atol=1e-6))
    return bool(theirs == ours)


def _short(value: object) -> str:
    if isinstance(value, (list, tuple)):
        return f"[{', '.join(map(_short, value))}]"
    return f"{value:.7g}" if isinstance(value, (float, np.floating)) else str(value)
