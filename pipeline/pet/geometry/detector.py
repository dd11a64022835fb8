"""One array of crystals, as columns that repeat in rings."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.geometry.boxes import (
    ALONG,
    CENTRE,
    DEPTH,
    HALF_DEPTH,
    HALF_WIDTH,
    box_vectors,
    make_boxes,
)
from sinoflow.pipeline.spec.pet_scanner import ARRAY_LETTERS, BlockArray, Pose

#: An array for the kernels: columns, block_of, slabs, both arrays of `neighbours`, spans_mm, μ, and
#: the μ of each column and of each slab relative to that.
CrystalGeometry = tuple[Array, Array, Array, Array, Array, Array, float, Array, Array]


class Slabs(NamedTuple):
    """An array's crystal as boxes of one material each: its blocks, or their layers."""

    boxes: Array
    block_of: Array
    mu_per_mm: Array


@dataclass(frozen=True, eq=False)
class Detector:
    """One array of crystals: the scanner's own, the insert, or a further one.

    Crystals that form no rings are each a column of their own, in a single ring.
    """

    name: str
    columns: Array
    """The columns as (column, 14) boxes, centred halfway along the array."""
    blocks: Array
    """The blocks of solid crystal as (block, 14) boxes, centred halfway along the array."""
    block_of: Array
    """The block of each column."""
    rings_mm: Array
    """Each ring's offset along the array, rising."""
    numbers: Array
    """The crystals' numbers in the list-mode file, as (ring, column)."""
    crystal_mm: tuple[float, float, float]
    """A crystal's size across and along the array, and the depth of the deepest layer."""
    centre_mm: Array
    column_mu_per_mm: Array
    """The attenuation of each column's crystals at 511 keV."""
    layer_of: Array
    """The depth-of-interaction layer of each column."""
    plates: Array
    """The housing as (plate, 14) boxes, with the same spans as the blocks."""
    plate_mu_per_mm: float = 0.0
    has_rings: bool = True
    per_block: tuple[int, int] = (1, 1)
    """The number of crystals in a block, around and along the array."""
    merge: tuple[int, int] = (1, 1)
    """The number of real crystals in each of these, around and along the array."""

    @cached_property
    def mu_per_mm(self) -> float:
        """The crystals' attenuation at 511 keV, as the mean over their depth."""
        mu = self.column_mu_per_mm
        return float(np.average(mu, weights=self.columns[:, HALF_DEPTH]) if np.ptp(mu) else mu[0])

    @property
    def has_equal_layers(self) -> bool:
        """Whether all layers have one depth and one material."""
        return not (np.ptp(self.column_mu_per_mm) or np.ptp(self.columns[:, HALF_DEPTH]))

    @cached_property
    def slabs(self) -> Slabs:
        """The blocks, each cut into its layers if those differ in material."""
        if not np.ptp(self.column_mu_per_mm):
            count = len(self.blocks)
            return Slabs(self.blocks, np.arange(count), np.full(count, self.mu_per_mm))
        labels = np.stack([self.block_of, self.layer_of], axis=1)
        firsts = np.unique(labels, axis=0, return_index=True)[1]
        columns, boxes = self.columns[firsts], self.blocks[self.block_of[firsts]]
        inward = box_vectors(boxes, DEPTH)
        boxes[:, :3] += inward * ((columns - boxes)[:, :3] * inward).sum(axis=1, keepdims=True)
        boxes[:, HALF_DEPTH] = columns[:, HALF_DEPTH]
        return Slabs(boxes, self.block_of[firsts], self.column_mu_per_mm[firsts])

    @cached_property
    def spans_mm(self) -> Array:
        """The start and the end of each solid stretch along the array, as (span, 2)."""
        half_mm = self.crystal_mm[1] / 2
        gaps = np.flatnonzero(np.diff(self.rings_mm) > 2.02 * half_mm)
        firsts, lasts = np.append(0, gaps + 1), np.append(gaps, len(self.rings_mm) - 1)
        return np.stack([self.rings_mm[firsts] - half_mm, self.rings_mm[lasts] + half_mm], axis=1)

    @cached_property
    def neighbours(self) -> tuple[Array, Array]:
        """The slabs that can shield each block, its own included, as (starts, slabs).

        Those of block n are slabs[starts[n] : starts[n + 1]].
        """
        reach_mm = 2 * self.blocks[:, HALF_WIDTH].max() + 6 * self.blocks[:, HALF_DEPTH].max()
        centres = box_vectors(self.blocks, CENTRE)
        tree = KDTree(centres[self.slabs.block_of])
        found = tree.query_ball_point(centres, reach_mm, return_sorted=True)
        return np.cumsum([0, *map(len, found)]), np.concatenate(found)

    @property
    def kernel_geometry(self) -> CrystalGeometry:
        """The arrays that a kernel needs to follow a photon into a crystal."""
        slabs, mu = self.slabs, self.mu_per_mm
        shields = slabs.boxes, *self.neighbours, self.spans_mm
        densities = self.column_mu_per_mm / mu, slabs.mu_per_mm / mu
        return self.columns, self.block_of, *shields, mu, *densities

    def steps_along(self, least: int, step_mm: float) -> int:
        """Return into how many parts a smooth correction cuts the array's length.

        Only an array with merged crystals can be so long that it needs more than the `least`.
        """
        is_merged = self.merge != (1, 1)
        return max(least, round(np.ptp(self.rings_mm) / step_mm)) if is_merged else least

    @property
    def middle_z_mm(self) -> float:
        """The z of the array's middle."""
        return float(self.columns[:, 2].mean())

    @property
    def rings_z_mm(self) -> Array:
        """The z of each ring, leaving any tilt aside."""
        return self.middle_z_mm + self.rings_mm

    @property
    def tilt_offset_mm(self) -> float:
        """The distance by which a tilt moves the end rings sideways."""
        sideways = np.linalg.norm(box_vectors(self.columns, ALONG)[:, :2], axis=1).max()
        return float(sideways * abs(self.rings_mm).max())

    @property
    def bore_mm(self) -> float:
        """The distance from the array's axis to the nearest front face."""
        depths = box_vectors(self.columns, DEPTH) * self.columns[:, [HALF_DEPTH]]
        fronts = box_vectors(self.columns, CENTRE) - depths - self.centre_mm
        return float(np.linalg.norm(fronts[:, :2], axis=1).min())

    def centres_mm(self) -> Array:
        """Return the crystals' centres as (ring, column, 3)."""
        along = self.rings_mm[:, None, None] * box_vectors(self.columns, ALONG)
        return box_vectors(self.columns, CENTRE) + along

    def moved(self, pose: Pose) -> "Detector":
        """Return the array rotated about its centre and then shifted, as the pose says."""
        rotation = Rotation.from_euler("xyz", pose.rotation_deg, degrees=True).as_matrix()
        centre_mm = self.centre_mm + pose.shift_mm

        def move(boxes: Array) -> Array:
            vectors = boxes[:, :12].reshape(-1, 4, 3) @ rotation.T
            vectors[:, 0] += centre_mm - rotation @ self.centre_mm
            return np.concatenate([vectors.reshape(-1, 12), boxes[:, 12:]], axis=1)

        columns, blocks, plates = move(self.columns), move(self.blocks), move(self.plates)
        return replace(self, columns=columns, blocks=blocks, plates=plates, centre_mm=centre_mm)


def array_name(index: int) -> str:
    """Return the name of an array for which the spec gives none."""
    return ("scanner", "insert")[index] if index < 2 else f"array {ARRAY_LETTERS[index]}"


def place_blocks(array: BlockArray, name: str, first_number: int) -> Detector:
    """Return the detector that an array of blocks forms. Its crystals count from `first_number`."""
    (around, axial), (per_block, per_stack) = array.blocks, array.crystals
    pitch_mm, pitch_z_mm, depth_mm = array.crystal_mm
    side, place = np.divmod(np.arange(around), around // array.sides)
    angles = np.radians(array.first_angle_deg + array.step_deg * side)
    outward = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)[:, None]
    along = np.array([0.0, 0.0, 1.0])
    across = np.cross(along, outward)
    beside_mm = _centred(around // array.sides)[place, None, None] * array.step_mm

    def boxes(sideways_mm: Array, front_mm: Array, width_mm: float, thick_mm: Array) -> Array:
        thick_mm = thick_mm[:, None, None, None]
        radius_mm = array.radius_mm + front_mm[:, None, None, None] + thick_mm / 2
        sideways_mm = sideways_mm[:, None] + beside_mm
        centres = array.centre_mm + radius_mm * outward + sideways_mm * across
        return make_boxes(centres, across, along, outward, width_mm, thick_mm)

    layers_mm, block_mm, zero = np.array(array.depths_mm), per_block * pitch_mm, np.zeros(1)
    fronts_mm = np.array([math.fsum(layers_mm[:layer]) for layer in range(len(layers_mm))])
    columns = boxes(_centred(per_block) * pitch_mm, fronts_mm, pitch_mm, layers_mm)
    layer_of = np.arange(len(columns)) // (per_block * around)
    rings_mm = _centred(axial)[:, None] * array.step_z_mm + _centred(per_stack) * pitch_z_mm
    numbers = np.arange(len(columns) * rings_mm.size).reshape(len(layers_mm), rings_mm.size, -1)
    plates = [
        boxes(zero, zero + front_mm, block_mm, zero + thick_mm)
        for front_mm, thick_mm in zip(
            (-array.housing_mm[0], depth_mm), array.housing_mm, strict=True
        )
        if thick_mm
    ]
    return Detector(
        name=array.name or name,
        columns=columns,
        blocks=boxes(zero, zero, block_mm, zero + depth_mm),
        block_of=np.arange(len(columns)) // per_block % around,
        rings_mm=rings_mm.ravel(),
        numbers=first_number + numbers.swapaxes(0, 1).reshape(rings_mm.size, -1),
        crystal_mm=(pitch_mm, pitch_z_mm, max(array.depths_mm)),
        centre_mm=np.array(array.centre_mm, float),
        column_mu_per_mm=np.array(array.layer_mu_per_mm, float)[layer_of],
        layer_of=layer_of,
        plates=np.concatenate([np.zeros((0, 14)), *plates]),
        plate_mu_per_mm=array.housing_mu_per_mm,
        per_block=array.crystals,
    )


def _centred(count: int) -> Array:
    """Return `count` positions, one apart and centred on 0."""
    return np.arange(count) - (count - 1) / 2
