"""The declaration of an array in the store. Writers, readers and the manual all use it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class StoredArray:
    """An array's name, axes, type, unit and meaning. Users' stores hold the first four."""

    name: str
    """`{T}` stands for a type of PET coincidence, such as SS, IS or II."""
    axes: tuple[str, ...]
    dtypes: str | tuple[str, ...] | None
    """NumPy's name for the type, or several of which the data decide. None is any type."""
    units: str | tuple[str, ...]
    """The unit, or several of which the writer chooses one with `in_unit`. It is "" for none."""
    meaning: str

    def of(self, kind: str) -> "StoredArray":
        """Return the array of one type of coincidence.

        The axes of all but SS begin with the type, as xarray allows an axis only one length in a
        group. That is not needed where each type has a group of its own.
        """
        prefix = f"{kind}_" if kind not in ("SS", "T") and "/" not in self.name else ""
        axes = tuple(prefix + axis for axis in self.axes)
        return replace(self, name=self.name.format(T=kind), axes=axes)

    def in_unit(self, unit: str) -> "StoredArray":
        """Return the array with one of its units chosen."""
        if unit not in self.unit_choices:
            raise ValueError(f"{self.name} is declared in {self.units}, not in {unit!r}")
        return replace(self, units=unit)

    @property
    def unit_choices(self) -> tuple[str, ...]:
        """The units that the array may have."""
        return _choices(self.units)

    @property
    def unit(self) -> str:
        """The one unit that the array has."""
        if not isinstance(self.units, str):
            raise ValueError(f"{self.name} needs one of the units {self.units}")
        return self.units

    def check(self, shape: Sequence[int], dtype: str) -> None:
        """Raise ValueError unless values of this shape and type are what is declared."""
        if len(shape) != len(self.axes) or (self.dtypes and dtype not in _choices(self.dtypes)):
            raise ValueError(
                f"{self.name} is declared as {self.dtypes} with the axes {self.axes}, "
                f"not as {dtype} of shape {tuple(shape)}"
            )


def markdown_table(stages: Mapping[str, Sequence[StoredArray]]) -> str:
    """Return the manual's table of the arrays that each stage stores."""
    rows = ["| Stage | Array | Axes | Type | Unit | Meaning |", "|---|---|---|---|---|---|"]
    for stage, arrays in stages.items():
        for n, array in enumerate(arrays):
            cells = (
                "" if n else f"`{stage}`",
                f"`{array.of('T').name}`",
                ", ".join(array.axes),
                " or ".join(_choices(array.dtypes or "the data's")),
                " or ".join(array.unit_choices),
                array.meaning,
            )
            rows.append(f"| {' | '.join(cells)} |")
    return "\n".join(rows) + "\n"


def _choices(value: str | tuple[str, ...]) -> tuple[str, ...]:
    return (value,) if isinstance(value, str) else value
