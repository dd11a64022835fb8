"""Detectors from a table of crystal positions."""

from contextlib import suppress

import numpy as np
from scipy.spatial import KDTree

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.crystals import CrystalTable, read_crystal_table
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.geometry.boxes import make_boxes
from sinoflow.pipeline.pet.geometry.detector import Detector, array_name
from sinoflow.pipeline.spec.pet_scanner import ARRAY_LETTERS, ScannerSpec

SAME_MM = 0.02  # tables round their positions


def detectors_from_table(spec: ScannerSpec, table: CrystalTable | None = None) -> list[Detector]:
    """Return the arrays of the spec's table, in the order of their labels.

    A `table` in memory takes the place of the file's.
    """
    assert spec.table is not None
    table = read_crystal_table(spec.table) if table is None else table
    array_of = np.zeros(len(table), int) if table.array is None else table.array
    if spec.split:
        array_of = _split(table.positions_mm, array_of)
    if len(labels := np.unique(array_of)) > len(ARRAY_LETTERS):
        cure = "Remove scanner.split" if spec.split else "Give modules that are alike one label"
        raise InputError(
            f"{spec.table} has {len(labels)} arrays, and the limit is {len(ARRAY_LETTERS)}. {cure}."
        )
    return [
        _detector(spec, table, np.flatnonzero(array_of == label), index, len(labels))
        for index, label in enumerate(labels)
    ]


def can_split(spec: ScannerSpec) -> bool:
    """Return whether `split` would turn a table without rings into a few arrays with rings."""
    if not spec.table or spec.split or all(d.has_rings for d in detectors_from_table(spec)):
        return False
    with suppress(InputError):
        arrays = detectors_from_table(spec.model_copy(update={"split": True}))
        return all(detector.has_rings for detector in arrays)
    return False


def _split(positions_mm: Array, array_of: Array) -> Array:
    """Return a label for each crystal, shared by an array's columns that have the same rings.

    The labels rise with the array, and then with the first crystal that has them.
    """
    x, y, z = (_levels(values) for values in positions_mm.T)
    column_of = np.unique(np.stack([array_of, x, y], 1), axis=0, return_inverse=True)[1].ravel()
    order = np.lexsort((z, column_of))
    columns = np.split(order, np.flatnonzero(np.diff(column_of[order])) + 1)
    labels: dict[tuple[int, bytes], int] = {}
    label_of = np.empty(len(z), int)
    for own in sorted(columns, key=lambda own: (array_of[own[0]], own.min())):
        label_of[own] = labels.setdefault((array_of[own[0]], z[own].tobytes()), len(labels))
    return label_of


def _levels(values_mm: Array) -> Array:
    """Return the rank of each value, which those share that differ by rounding alone."""
    known_mm = np.unique(values_mm)
    return np.searchsorted(known_mm[1:][np.diff(known_mm) > SAME_MM], values_mm, "right")


def _detector(
    spec: ScannerSpec, table: CrystalTable, numbers: Array, index: int, arrays: int
) -> Detector:
    """Return one of so many arrays from its crystals, with their orientations inferred."""
    name = array_name(index)
    layers = np.zeros(len(numbers), int) if table.layer is None else table.layer[numbers]
    width_mm, height_mm, depths_mm = _sizes_mm(spec, table, numbers, layers)
    positions_mm = table.positions_mm[numbers].astype(float)
    if len(numbers) < 3:
        raise InputError(f"{spec.table}: the {name} has {len(numbers)} crystals. List them all.")
    apart_mm, nearest = KDTree(positions_mm).query(positions_mm, [2])
    if apart_mm.min() < 0.9 * min(width_mm, height_mm, depths_mm.min()):
        one = apart_mm.argmin()
        raise InputError(
            f"{spec.table}: crystals {numbers[one]} and {numbers[nearest[one, 0]]} overlap, "
            f"{apart_mm.min():.3g} mm apart. Give positions in mm, and check scanner.crystal_mm."
        )
    order = _rings(positions_mm)
    has_rings = order is not None
    order = np.arange(len(numbers))[None] if order is None else order
    centres_mm = positions_mm[order].mean(axis=0)
    layer_of, depths_mm = layers[order[0]], depths_mm[order[0], None]
    middle_mm = (positions_mm.min(axis=0) + positions_mm.max(axis=0)) / 2
    # An arc's own middle is not its centre of curvature, nor is a panel's the scanner's axis.
    front_mm = centres_mm[layer_of == layer_of.min(), :2]
    if arrays > 1 and _circle_centre(front_mm, middle_mm[:2]) is None:
        middle_mm[:2] = 0
    elif index or arrays > 2:
        centre_mm = _circle_centre(centres_mm[:, :2], middle_mm[:2])
        middle_mm[:2] = 0 if centre_mm is None else centre_mm
    depth = np.empty_like(centres_mm)
    for layer in np.unique(layer_of):
        depth[layer_of == layer] = _normals(centres_mm[layer_of == layer], middle_mm)
    across = np.cross([0.0, 0.0, 1.0], depth)
    across[np.linalg.norm(across, axis=1) < 1e-6] = 1, 0, 0
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    if spec.positions == "front":
        centres_mm = centres_mm + depth * depths_mm / 2
    columns = make_boxes(centres_mm, across, np.cross(depth, across), depth, width_mm, depths_mm)
    rings_mm = positions_mm[order, 2].mean(axis=1)
    return Detector(
        name=name,
        columns=columns,
        blocks=columns,
        block_of=np.arange(len(columns)),
        rings_mm=rings_mm - rings_mm.mean(),
        numbers=numbers[order],
        crystal_mm=(width_mm, height_mm, float(depths_mm.max())),
        centre_mm=middle_mm,
        column_mu_per_mm=_mu_per_mm(spec, table, layer_of),
        layer_of=layer_of,
        plates=np.zeros((0, 14)),
        has_rings=has_rings,
    )


def _sizes_mm(
    spec: ScannerSpec, table: CrystalTable, numbers: Array, layers: Array
) -> tuple[float, float, Array]:
    """Return the crystals' one width and height and the depth of each, by the table or the spec."""
    if table.size_mm is None:
        if spec.crystal_mm is None:
            raise InputError(
                f"{spec.table} gives no crystal size. Set scanner.crystal_mm = [around, z, depth]."
            )
        return *spec.crystal_mm[:2], np.full(len(numbers), float(spec.crystal_mm[2]))
    sizes_mm = table.size_mm[numbers].astype(float)
    _, firsts, ranks = np.unique(layers, return_index=True, return_inverse=True)
    depths_mm = sizes_mm[firsts[ranks], 2]
    if max(*np.ptp(sizes_mm[:, :2], axis=0), *abs(sizes_mm[:, 2] - depths_mm)) > SAME_MM:
        raise InputError(
            f"{spec.table}: crystals differ in size. Give one width and one height for each "
            "array, and one depth for each layer, in the columns 'array' and 'layer'."
        )
    if np.ptp(depths_mm) <= SAME_MM:
        depths_mm[:] = sizes_mm[0, 2]
    return float(sizes_mm[0, 0]), float(sizes_mm[0, 1]), depths_mm


def _mu_per_mm(spec: ScannerSpec, table: CrystalTable, layer_of: Array) -> Array:
    """Return the attenuation of each column, given its layer's label in the table."""
    if not isinstance(spec.mu_per_mm, tuple):
        return np.full(len(layer_of), float(spec.mu_per_mm))
    labels = np.unique(0 if table.layer is None else table.layer)
    if len(spec.mu_per_mm) != len(labels):
        raise InputError(
            f"scanner.mu_per_mm has {len(spec.mu_per_mm)} values, and {spec.table} has "
            f"{len(labels)} layers. Give one number, or one for each label in the column 'layer'."
        )
    return np.array(spec.mu_per_mm, float)[np.searchsorted(labels, layer_of)]


def _rings(positions_mm: Array) -> Array | None:
    """Return the crystals' indices as (ring, column), or None if the rings differ in x and y."""
    by_z = np.argsort(positions_mm[:, 2], kind="stable")
    rings = np.split(by_z, np.flatnonzero(np.diff(positions_mm[by_z, 2]) > SAME_MM) + 1)
    if any(len(ring) != len(rings[0]) for ring in rings):
        return None
    first = positions_mm[np.sort(rings[0]), :2]
    found = [KDTree(positions_mm[ring, :2]).query(first) for ring in rings]
    if max(apart_mm.max() for apart_mm, _ in found) > SAME_MM:
        return None
    return np.stack([ring[index] for ring, (_, index) in zip(rings, found, strict=True)])


def _normals(centres_mm: Array, middle_mm: Array) -> Array:
    """Return outward unit normals of the line or surface that each crystal's neighbours form."""
    axes = 2 if np.ptp(centres_mm[:, 2]) < 2 * SAME_MM else 3
    points = centres_mm[:, :axes]
    apart_mm, near = KDTree(points).query(points, min(3 if axes == 2 else 9, len(points)))
    # Along a line, a neighbour beyond a gap is in the next block, which faces another way.
    within = apart_mm < (1.05 if axes == 2 else np.inf) * apart_mm[:, [1]]
    steps = (points[near] - points[:, None]) * within[..., None]
    normals = np.zeros_like(centres_mm)
    normals[:, :axes] = np.linalg.eigh(steps.swapaxes(1, 2) @ steps)[1][:, :, 0]
    return normals * np.where((normals * (centres_mm - middle_mm)).sum(axis=1) < 0, -1, 1)[:, None]


def _circle_centre(points_mm: Array, middle_mm: Array) -> Array | None:
    """Return the least-squares centre of an arc, or None for a flat panel."""
    system = np.column_stack([2 * (points_mm - middle_mm), np.ones(len(points_mm))])
    fit, _, rank, _ = np.linalg.lstsq(system, ((points_mm - middle_mm) ** 2).sum(axis=1), 1e-4)
    return middle_mm + fit[:2] if rank == 3 else None
