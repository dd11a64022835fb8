"""What a simulated photon can meet: the phantom's shapes, and the scanner's boxes."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.geometry.boxes import HALF_DEPTH
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.spec.pet import Simulation
from sinoflow.pipeline.spec.pet_scanner import BlockArray, Pose, ScannerSpec
from sinoflow.pipeline.spec.shapes import Shape

#: A shape's row: kind, centre, half sizes, cosine and sine of its turn, attenuation, activity.
ELLIPSOID, CYLINDER, BOX = range(3)
SHAPE_MU, SHAPE_BQ = 9, 10
#: A box's row: centre, three unit vectors (around, along, outward), half sizes, attenuation.
BOX_HALF, BOX_MU = 12, 15


class Hardware(NamedTuple):
    """The scanner as boxes of crystal or housing, with a lattice of cells to find them by."""

    boxes: Array
    numbering: Array
    """For each box: its first crystal (−1 for housing), then counts and strides along its axes."""
    frame: Array
    """The low corner of a lattice of cells over all boxes, and a cell's side."""
    cell_starts: Array
    """Each cell's range in `cell_boxes`, as (x, y, z, 2)."""
    cell_boxes: Array


def shape_rows(shapes: Sequence[Shape]) -> Array:
    """Return the shapes as (shape, 11) rows for the kernels, in mm, 1/mm and Bq/mL."""
    rows = []
    for shape in shapes:
        turn = np.radians(shape.rotation_deg)
        kind = ("ellipsoid", "cylinder", "box").index(shape.shape)
        place = *shape.centre_mm, *np.array(shape.size_mm) / 2, np.cos(turn), np.sin(turn)
        rows.append([kind, *place, shape.mu_per_mm, shape.bq_per_ml])
    return np.array(rows, float)


def source_activities_bq(rows: Array) -> Array:
    """Return each shape's activity, as if no shape of negative activity took any away."""
    fill = np.array([np.pi / 6, np.pi / 4, 1])[rows[:, 0].astype(int)]
    return np.maximum(rows[:, SHAPE_BQ], 0) * fill * 8 * rows[:, 4:7].prod(axis=1) / 1000


def build_hardware(spec: ScannerSpec) -> tuple[Hardware, list[tuple[int, int, int]]]:
    """Return the scanner's boxes, and each box's (array, block around, block along z)."""
    rows: list[tuple[Array, list[int], tuple[int, int, int]]] = []
    if spec.insert_map:
        raise InputError(
            "scanner.insert_map: photons are traced through boxes, and not through a map. "
            "Describe the housing by housing_mm."
        )
    first = 0
    for index, array in enumerate(spec.block_arrays):
        rows += _blocks(array, spec.pose if index == 1 else Pose(), first, index)
        first += int(np.prod([*array.blocks, *array.crystals, len(array.depths_mm)]))
    if spec.table:  # only here do the positions come from the scanner's description
        for index, d in enumerate(build_scanner(spec).unmerged.detectors):
            for (ring, column), centre_mm in zip(
                np.ndindex(d.numbers.shape), d.centres_mm().reshape(-1, 3), strict=True
            ):
                half_mm = d.crystal_mm[0] / 2, d.crystal_mm[1] / 2, d.columns[column, HALF_DEPTH]
                box = np.r_[centre_mm, d.columns[column, 3:12], half_mm, d.column_mu_per_mm[column]]
                rows.append(
                    (box, [int(d.numbers[ring, column]), 1, 1, 1, 0, 0, 0], (index, column, ring))
                )
    boxes, numbering, labels = zip(*rows, strict=True)
    return Hardware(np.array(boxes), np.array(numbering), *_lattice(np.array(boxes))), list(labels)


def _blocks(
    array: BlockArray, pose: Pose, first: int, index: int
) -> list[tuple[Array, list[int], tuple[int, int, int]]]:
    """Return the row, the numbering and the label of each block and housing plate of one array.

    Layers that differ in depth or material are each a box of their own.
    """
    width, length = np.multiply(array.crystals, array.crystal_mm[:2])
    per_ring, rings = np.multiply(array.blocks, array.crystals)
    depth, (front, back) = array.crystal_mm[2], array.housing_mm if index else (0, 0)
    layers = list(zip(array.depths_mm, array.layer_mu_per_mm, strict=True))
    together = len(layers) if len(set(layers)) == 1 else 1
    slabs = [
        (sum(array.depths_mm[:n]), depth if together > 1 else thick, mu, n)
        for n, (thick, mu) in list(enumerate(layers))[::together]
    ]
    slabs += [
        (-front, front, array.housing_mu_per_mm, -1),
        (depth, back, array.housing_mu_per_mm, -1),
    ]
    tilt, own_tilt = (Rotation.from_euler("xyz", p.rotation_deg, True) for p in (pose, array.pose))
    if array.pose != Pose():
        tilt = tilt * own_tilt
    per_side, rows = array.blocks[0] // array.sides, []
    for around, along in product(*map(range, array.blocks)):
        angle_deg = array.first_angle_deg + around // per_side * array.step_deg
        turn = tilt * Rotation.from_euler("z", angle_deg, degrees=True)
        axes = turn.apply([[0, 1, 0], [0, 0, 1], [1, 0, 0]]).ravel()
        y = (around % per_side - (per_side - 1) / 2) * array.step_mm
        z = (along - (array.blocks[1] - 1) / 2) * array.step_z_mm
        number = first + along * array.crystals[1] * per_ring + around * array.crystals[0]
        for start, thick, mu, layer in slabs:
            if thick:
                centre = turn.apply([array.radius_mm + start + thick / 2, y, z]) + array.centre_mm
                centre = centre + pose.shift_mm + array.pose.shift_mm
                crystal = -1 if layer < 0 else number + layer * per_ring * rings
                numbering = [crystal, *array.crystals, together, 1, per_ring, per_ring * rings]
                box = np.r_[centre, axes, width / 2, length / 2, thick / 2, mu]
                rows.append((box, numbering, (index, around, along)))
    return rows


def _lattice(boxes: Array) -> tuple[Array, Array, Array]:
    """Return the `frame`, `cell_starts` and `cell_boxes` of a lattice over the boxes."""
    reach = (abs(boxes[:, 3:12].reshape(-1, 3, 3)) * boxes[:, 12:15, None]).sum(axis=1) + 1e-6
    lows, highs = boxes[:, :3] - reach, boxes[:, :3] + reach
    corner, extent = lows.min(axis=0), highs.max(axis=0) - lows.min(axis=0)
    side = max(extent.max() / 64, 1.5 * np.median(reach.max(axis=1)))
    shape = (extent // side).astype(int) + 1
    cells, owners = [], []
    ranges = ((ends - corner) // side for ends in (lows, highs))
    for box, (low, high) in enumerate(zip(*ranges, strict=True)):
        for x, y, z in product(
            *(range(int(a), int(b) + 1) for a, b in zip(low, high, strict=True))
        ):
            cells.append((x * shape[1] + y) * shape[2] + z)
            owners.append(box)
    order = np.argsort(cells, kind="stable")
    starts = np.searchsorted(np.array(cells)[order], np.arange(shape.prod() + 1))
    spans = np.stack([starts[:-1], starts[1:]], axis=1).reshape(*shape, 2)
    return np.append(corner, side), spans, np.array(owners)[order]


def draw_efficiencies(
    hardware: Hardware, labels: list[tuple[int, int, int]], settings: Simulation
) -> Array:
    """Return each crystal's probability of reporting a photon that it stopped."""
    numbering = hardware.numbering
    count = int(numbering[numbering[:, 0] >= 0, 1:4].prod(axis=1).sum())
    deviates = np.random.default_rng(settings.seed).standard_normal(count).clip(-3, 3)
    efficiencies = (1 + settings.efficiency_spread * deviates) / (
        1 + 3 * settings.efficiency_spread
    )
    if max(settings.dead_crystals, default=0) >= count:
        raise InputError(f"simulation.dead_crystals: the scanner's crystals are 0 to {count - 1}.")
    efficiencies[list(settings.dead_crystals)] = 0
    for block in settings.dead_blocks:
        if block not in labels:
            raise InputError(
                f"simulation.dead_blocks: there is no block {list(block)}. Count from 0."
            )
        for first, *layout in numbering[[label == block for label in labels]]:
            if first >= 0:
                efficiencies[first + np.indices(layout[:3]).reshape(3, -1).T @ layout[3:]] = 0
    return efficiencies
