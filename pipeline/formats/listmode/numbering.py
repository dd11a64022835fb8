"""Crystals in the order of their numbers, and how other tools' crystals are matched to them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array

#: The default field over the bore's radius, as far as the Biograph's 336 radial bins reach.
FIELD_SHARE = 0.75
_REACH_MM = 20.0  # half the diagonal of the longest crystals in use, with a margin


@dataclass(frozen=True, eq=False)
class CrystalTable:
    """Every array is in the order of the crystals' numbers; None where the table has no column."""

    positions_mm: Array
    """(crystal, 3): x, y, z."""
    array: Array | None = None
    layer: Array | None = None
    ring: Array | None = None
    around: Array | None = None
    """The place in the ring."""
    size_mm: Array | None = None
    """(crystal, 3): around, along z, depth."""

    def __len__(self) -> int:
        return len(self.positions_mm)


def numbered(
    positions_mm: Array, size_mm: Array | None, array: Array, layer: Array
) -> tuple[CrystalTable, Array]:
    """Return crystals sorted by array, layer, ring and angle, and the number that each gets."""
    ring, angle_rad = np.zeros(len(array), np.int32), np.zeros(len(array))
    for index in np.unique(array):
        own = array == index
        x_mm, y_mm, z_mm = positions_mm[own].T
        levels_mm = np.unique(z_mm)
        ring[own] = np.searchsorted(levels_mm[1:][np.diff(levels_mm) > 0.01], z_mm, "right")
        turned_rad = (np.arctan2(y_mm, x_mm) + 1e-6) % (2 * np.pi)
        known_rad = np.unique(turned_rad)
        gaps_rad = np.diff(known_rad, prepend=known_rad[-1] - 2 * np.pi)
        start_rad = known_rad[gaps_rad.argmax()] if gaps_rad.max() > np.pi / 3 else 0  # an arc
        angle_rad[own] = (turned_rad - start_rad) % (2 * np.pi)
    order = np.lexsort((angle_rad, ring, layer, array))
    size_mm = None if size_mm is None else size_mm[order]
    table = CrystalTable(
        positions_mm[order], array[order], layer[order], ring[order], None, size_mm
    )
    return table, np.argsort(order).astype(np.int32)


def pitches_mm(positions_mm: Array) -> tuple[float, float]:
    """Return the spacing of one layer's crystals around the ring, and along z.

    A single ring's crystals are taken as square.
    """
    from scipy.spatial import KDTree

    steps_mm = np.diff(np.unique(positions_mm[:, 2]))
    lowest = positions_mm[positions_mm[:, 2] < positions_mm[:, 2].min() + 0.01]
    around_mm = float(np.median(KDTree(lowest).query(lowest, [2])[0]))
    along_mm = steps_mm[steps_mm > 0.01].min() if (steps_mm > 0.01).any() else around_mm
    return round(around_mm, 3), round(float(along_mm), 3)


def nearest_crystal(name: object, crystals: CrystalTable) -> Callable[[Array], Array]:
    """Return a function from (point, 3) positions in mm to the crystals that they lie in."""
    from scipy.spatial import KDTree

    tree = KDTree(crystals.positions_mm)
    reach_mm = _REACH_MM
    if crystals.size_mm is not None:
        reach_mm = float(np.linalg.norm(crystals.size_mm, axis=1).max()) * 0.6

    def find(points_mm: Array) -> Array:
        distances_mm, numbers = tree.query(points_mm)
        if len(numbers) and distances_mm.max() > reach_mm:
            point = np.round(points_mm[distances_mm.argmax()].astype(float), 1).tolist()
            raise InputError(
                f"{name} has a detection at {point} mm, {distances_mm.max():.0f} mm from the "
                "nearest crystal. Make [scanner] match the scanner of the file."
            )
        return np.asarray(numbers, np.int32)

    return find


def renumbering(
    name: object, own: tuple[CrystalTable, Array], crystals: CrystalTable | None
) -> Array:
    """Return the number of each of a file's crystals in `crystals`, or else in its own table."""
    table, numbers = own
    if crystals is None:
        return numbers
    matched = nearest_crystal(name, crystals)(table.positions_mm)
    if len(np.unique(matched)) < len(matched):
        raise InputError(
            f"{name} describes {len(table):,} crystals, which do not match the {len(crystals):,} "
            "of [scanner] one to one. Take the scanner from the file with `sinoflow init`."
        )
    return np.asarray(matched[numbers])


def looked_up(name: object, numbers: Array, indices: Array) -> Array:
    """Return our numbers for a file's crystal indices, or refuse one that is out of range."""
    if len(indices) and indices.max() >= len(numbers):
        raise InputError(
            f"{name} has an event in crystal {indices.max():,}, but its scanner has only "
            f"{len(numbers):,}. The file is damaged or belongs to another scanner."
        )
    return np.asarray(numbers[indices])
