"""The normalisation's components (Keesing eq. 6.6), and crystals that count nothing."""

from dataclasses import dataclass, field

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.corrections.randoms import SURELY_DEAD
from sinoflow.pipeline.pet.geometry.boxes import DEPTH, part
from sinoflow.pipeline.pet.geometry.detector import Detector
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import TYPES, Scanner

ANGLE_KNOTS = 37  # every 5°, from square on the front face to square on the back


@dataclass(frozen=True, eq=False)
class Efficiency:
    """What real crystals count, over what the geometric model's ideal ones would."""

    crystals: Array
    """0 for a dead one."""
    planes: dict[str, Array] = field(default_factory=dict)
    """For each type, (ring of a, ring of b), with the type's overall scale. 1 if left out."""
    angles: Array | None = None
    """(array, knot): the geometric factor against the angle of incidence."""

    def of_lines(self, lines: Lines, pairs: Array) -> Array:
        """(pair, ring pair): the part that scattered photons share."""
        values = lines.product(self.crystals, pairs)
        if lines.kind in self.planes:
            values *= self.planes[lines.kind][tuple(lines.rings.T)].astype(np.float32)
        return values

    def of_pairs(self, lines: Lines, pairs: Array) -> Array:
        """(pair): the part that only holds for photons that come along the line."""
        if self.angles is None:
            return np.ones(len(pairs), np.float32)
        return np.exp(angle_weights(lines, pairs) @ np.log(self.angles).ravel()).astype(np.float32)


def angle_weights(lines: Lines, pairs: Array) -> Array:
    """(pair, array × knot): the share of each knot in a pair's two angles of incidence."""
    one, other = lines.a.columns[lines.pairs[pairs, 0]], lines.b.columns[lines.pairs[pairs, 1]]
    way = one[:, :3] - other[:, :3]
    way /= np.linalg.norm(way, axis=1, keepdims=True)
    weights = np.zeros((len(pairs), 2, ANGLE_KNOTS))
    for array, cosines in zip(
        TYPES[lines.kind], (way * part(one, DEPTH), -way * part(other, DEPTH)), strict=True
    ):
        knot = np.arccos(cosines.sum(axis=1).clip(-1, 1)) / np.pi * (ANGLE_KNOTS - 1)
        weights[:, array] += np.maximum(1 - abs(knot[:, None] - np.arange(ANGLE_KNOTS)), 0)
    return weights.reshape(len(pairs), 2 * ANGLE_KNOTS)


def silent_crystals(scanner: Scanner, fans: Array) -> Array:
    """Which crystals and blocks counted nothing while most of their ring counted plenty."""
    silent = np.zeros(scanner.crystals, bool)
    for detector in scanner.detectors:
        for layer in np.unique(detector.layer_of):
            numbers = detector.numbers[:, detector.layer_of == layer]
            for around, along in (1, 1), detector.per_block:
                groups = numbers.reshape(-1, along, numbers.shape[1] // around, around).swapaxes(
                    1, 2
                )
                counts = fans[groups].sum(axis=(2, 3))
                usual = np.percentile(counts, 30, axis=1, keepdims=True, method="higher")
                silent[groups[(counts == 0) & (usual >= SURELY_DEAD)]] = True
    return silent


def own_efficiencies(scanner: Scanner, crystals: Array) -> Array:
    """Each crystal's efficiency over that of its array and layer, and of its place in a block.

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
    along, around = (
        np.minimum(np.arange(count) % size, size - 1 - np.arange(count) % size)
        for count, size in zip(detector.numbers.shape, detector.per_block[::-1], strict=True)
    )
    return [detector.layer_of, around, along[:, None]]
