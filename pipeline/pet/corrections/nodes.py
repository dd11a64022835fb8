"""The few crystals of an array between which scatter is simulated."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.geometry.detector import Detector

COLUMN_NODES = (48, 16)  # in the first array, and in each further one
RING_NODES, RING_NODES_APART_MM = 5, 90


@dataclass(frozen=True, eq=False)
class Nodes:
    """The nodes of one array, which are the crystals at some of its columns and rings."""

    detector: Detector
    columns: Array
    rings: Array
    between: Array
    """The two column nodes from which each column is interpolated, as (column, 2)."""
    shares: Array
    """The weights of those two, as (column, 2)."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of ring nodes and of column nodes."""
        return len(self.rings), len(self.columns)

    @property
    def centres_mm(self) -> Array:
        """The nodes' centres as (node, 3), ring after ring."""
        return self.detector.centres_mm()[np.ix_(self.rings, self.columns)].reshape(-1, 3)

    def ring_weights(self, z_mm: Array) -> Array:
        """Return the weights that interpolate linearly at each z, as (z, ring node)."""
        knots_mm = self.detector.rings_z_mm[self.rings]
        return np.stack(
            [np.interp(z_mm, knots_mm, row) for row in np.eye(len(knots_mm))], 1, dtype=np.float32
        )


@lru_cache(maxsize=32)
def choose_nodes(detector: Detector, array: int) -> Nodes:
    """Return nodes spread over each layer. `array` is the array's index in the scanner."""
    count, nodes = len(detector.columns), COLUMN_NODES[array > 0]
    between, shares = np.empty((count, 2), np.int64), np.empty((count, 2), np.float32)
    chosen: list[int] = []
    for layer in np.unique(detector.layer_of):
        columns = np.flatnonzero(detector.layer_of == layer)
        places_mm = detector.columns[columns, :3] - detector.centre_mm
        if detector.has_rings:
            picks, near, share = _along_arcs(places_mm, nodes)
        else:
            picks, near, share = _over_surface(places_mm, nodes * RING_NODES)
        between[columns], shares[columns] = len(chosen) + near, np.stack([1 - share, share], axis=1)
        chosen += columns[picks].tolist()
    along = detector.steps_along(RING_NODES, RING_NODES_APART_MM)
    rings = np.unique(np.linspace(0, len(detector.rings_mm) - 1, along).round().astype(int))
    return Nodes(detector, np.array(chosen), rings, between, shares)


def _along_arcs(places_mm: Array, count: int) -> tuple[Array, Array, Array]:
    """Return the nodes, each column's two nodes, and the weight of the second of those.

    Nodes are picked evenly in order of angle, and at both sides of every wide gap.
    """
    order = np.argsort(np.arctan2(places_mm[:, 1], places_mm[:, 0]))
    steps_mm = np.linalg.norm(np.diff(places_mm[order], axis=0), axis=1)
    gaps = np.flatnonzero(steps_mm > np.median(steps_mm) * max(len(order) / count, 3))
    ranks = np.unique([*np.linspace(0, len(order) - 1, count).round(), *gaps, *gaps + 1]).astype(
        int
    )
    position = np.interp(np.argsort(order), ranks, np.arange(len(ranks)))
    low = np.minimum(position.astype(int), len(ranks) - 2)
    return order[ranks], np.stack([low, low + 1], axis=1), position - low


def _over_surface(places_mm: Array, count: int) -> tuple[Array, Array, Array]:
    """Return the same as `_along_arcs`. Each node is the crystal furthest from those before it."""
    picks, apart_mm = [], np.full(len(places_mm), np.inf)
    for _ in range(min(count, len(places_mm))):
        picks.append(apart_mm.argmax())
        apart_mm = np.minimum(apart_mm, np.linalg.norm(places_mm - places_mm[picks[-1]], axis=1))
    distances_mm, near = KDTree(places_mm[picks]).query(places_mm, 2)
    return np.array(picks), near, distances_mm[:, 0] / distances_mm.sum(axis=1)
