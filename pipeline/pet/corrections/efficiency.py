"""The normalisation's components (Keesing eq. 6.6), and crystals that count nothing."""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.corrections.randoms import SURELY_DEAD
from sinoflow.pipeline.pet.geometry.boxes import DEPTH, box_vectors
from sinoflow.pipeline.pet.geometry.detector import Detector
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner, arrays_of

ANGLE_KNOTS = 37  # every 5°, from square on the front face to square on the back


@dataclass(frozen=True, eq=False)
class Efficiency:
    """The counts of real crystals, relative to those of the geometric model's ideal ones."""

    crystals: Array
    """The efficiency ε of each crystal, which is 0 for a dead one."""
    planes: dict[str, Array] = field(default_factory=dict)
    """Each type's plane factors η times its scale, as (ring of a, ring of b). They default to 1."""
    angles: Array | None = None
    """The geometric factor against the angle of incidence, as (array, angle)."""

    def of_lines(self, lines: Lines, pairs: Array, direct: Array | None = None) -> Array:
        """Return ε ε η as (pair, ring pair). It applies to trues and to scatter alike.

        `direct` multiplies it. That has the same pairs, and the ring pairs as without `span`.
        """
        values = lines.product(self.crystals, pairs)
        if lines.kind in self.planes:
            values *= self.planes[lines.kind][tuple(lines.rings.T)].astype(np.float32)
        if direct is not None:
            values *= direct.take(np.lexsort(lines.rings.T[::-1]).argsort(), axis=1)
        return values

    def of_pairs(self, lines: Lines, pairs: Array) -> Array:
        """Return each pair's factor for its angles of incidence. It applies to trues only."""
        if self.angles is None:
            return np.ones(len(pairs), np.float32)
        weights = angle_weights(lines, pairs, len(self.angles))
        return np.exp(weights @ np.log(self.angles).ravel()).astype(np.float32)


def angle_rows(arrays: int) -> int:
    """Return the rows of the factor for the angle of incidence. A lone array leaves one unused."""
    return max(arrays, 2)


def angle_weights(lines: Lines, pairs: Array, rows: int) -> csr_array:
    """Return the weights that interpolate each pair's two angles, as (pair, array × angle)."""
    one, other = lines.a.columns[lines.pairs[pairs, 0]], lines.b.columns[lines.pairs[pairs, 1]]
    direction = one[:, :3] - other[:, :3]
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    knots, weights = [], []
    for array, cosines in zip(
        arrays_of(lines.kind),
        (direction * box_vectors(one, DEPTH), -direction * box_vectors(other, DEPTH)),
        strict=True,
    ):
        knot = np.arccos(cosines.sum(axis=1).clip(-1, 1)) / np.pi * (ANGLE_KNOTS - 1)
        low = np.minimum(knot.astype(np.int32), ANGLE_KNOTS - 2)
        knots += [array * ANGLE_KNOTS + low, array * ANGLE_KNOTS + low + 1]
        weights += [low + 1 - knot, knot - low]
    starts = np.arange(0, 4 * len(pairs) + 1, 4, dtype=np.int32)
    entries = np.stack(weights, 1).ravel(), np.stack(knots, 1).ravel(), starts
    return csr_array(entries, (len(pairs), rows * ANGLE_KNOTS))


def find_dead_crystals(scanner: Scanner, fan_sums: Array) -> Array:
    """Return a (crystal,) mask of those that seem dead, from the prompts' fan sums.

    A crystal or a block is dead if it counted nothing while most of its ring counted plenty.
    """
    dead = np.zeros(scanner.crystals, bool)
    for detector in scanner.detectors:
        for layer in np.unique(detector.layer_of):
            numbers = detector.numbers[:, detector.layer_of == layer]
            for around, along in (1, 1), detector.per_block:
                groups = numbers.reshape(-1, along, numbers.shape[1] // around, around).swapaxes(
                    1, 2
                )
                counts = fan_sums[groups].sum(axis=(2, 3))
                usual = np.percentile(counts, 30, axis=1, keepdims=True, method="higher")
                dead[groups[(counts == 0) & (usual >= SURELY_DEAD)]] = True
    return dead


def intrinsic_efficiencies(scanner: Scanner, crystals: Array) -> Array:
    """Return each crystal's efficiency relative to its array, its layer and its place in a block.

    Photons escape from a block's edge, which makes every block show the same profile.
    """
    own = crystals.astype(float)
    for detector in scanner.detectors:
        values = own[detector.numbers]
        for group in _alike(detector):
            group = np.broadcast_to(group, values.shape)
            sums, alive = (np.bincount(group.ravel(), v.ravel()) for v in (values, values > 0))
            values = values / np.where(sums > 0, sums / np.maximum(alive, 1), 1)[group]
        own[detector.numbers] = values
    return own


def _alike(detector: Detector) -> list[Array]:
    """Return labels that group crystals by layer, and by each distance from their block's edge."""
    along, around = (
        np.minimum(np.arange(count) % size, size - 1 - np.arange(count) % size)
        for count, size in zip(detector.numbers.shape, detector.per_block[::-1], strict=True)
    )
    return [detector.layer_of, around, along[:, None]]
