"""Detectors from a table of crystal positions."""

import numpy as np
from scipy.spatial import KDTree

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.crystals import CrystalTable, read_crystal_table
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.geometry.boxes import make_boxes
from sinoflow.pipeline.pet.geometry.detector import Detector
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec

SAME_MM = 0.02  # tables round their positions


def detectors_from_table(spec: ScannerSpec) -> list[Detector]:
    """Return the scanner's array, and the insert's if there is one, from the spec's table."""
    assert spec.table is not None
    table = read_crystal_table(spec.table)
    array_of = np.zeros(len(table), int) if table.array is None else table.array
    if len(labels := np.unique(array_of)) > 2:
        raise InputError(f"{spec.table} has {len(labels)} arrays. Give a scanner and one insert.")
    return [
        _detector(spec, table, np.flatnonzero(array_of == label), name)
        for label, name in zip(labels, ("scanner", "insert"), strict=False)
    ]


def _detector(spec: ScannerSpec, table: CrystalTable, numbers: Array, name: str) -> Detector:
    """Return the array that the given crystals form, with their orientations inferred."""
    size_mm = _size_mm(spec, table, numbers)
    positions_mm = table.positions_mm[numbers].astype(float)
    if len(numbers) < 3:
        raise InputError(f"{spec.table}: the {name} has {len(numbers)} crystals. List them all.")
    apart_mm, nearest = KDTree(positions_mm).query(positions_mm, [2])
    if apart_mm.min() < 0.9 * min(size_mm):
        one = apart_mm.argmin()
        raise InputError(
            f"{spec.table}: crystals {numbers[one]} and {numbers[nearest[one, 0]]} overlap, "
            f"{apart_mm.min():.3g} mm apart. Give positions in mm, and check scanner.crystal_mm."
        )
    order = _rings(positions_mm)
    has_rings = order is not None
    order = np.arange(len(numbers))[None] if order is None else order
    centres_mm = positions_mm[order].mean(axis=0)
    layer_of = (
        np.zeros(len(centres_mm), int) if table.layer is None else table.layer[numbers][order[0]]
    )
    middle_mm = (positions_mm.min(axis=0) + positions_mm.max(axis=0)) / 2
    if name == "insert":  # an arc's own middle is not its centre of curvature
        middle_mm[:2] = _circle_centre(centres_mm[:, :2], middle_mm[:2])
    depth = np.empty_like(centres_mm)
    for layer in np.unique(layer_of):
        depth[layer_of == layer] = _normals(centres_mm[layer_of == layer], middle_mm)
    across = np.cross([0.0, 0.0, 1.0], depth)
    across[np.linalg.norm(across, axis=1) < 1e-6] = 1, 0, 0
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    if spec.positions == "front":
        centres_mm = centres_mm + depth * size_mm[2] / 2
    columns = make_boxes(centres_mm, across, np.cross(depth, across), depth, *size_mm[::2])
    rings_mm = positions_mm[order, 2].mean(axis=1)
    return Detector(
        name=name,
        columns=columns,
        blocks=columns,
        block_of=np.arange(len(columns)),
        rings_mm=rings_mm - rings_mm.mean(),
        numbers=numbers[order],
        crystal_mm=size_mm,
        centre_mm=middle_mm,
        mu_per_mm=spec.mu_per_mm,
        layer_of=layer_of,
        plates=np.zeros((0, 14)),
        has_rings=has_rings,
    )


def _size_mm(spec: ScannerSpec, table: CrystalTable, numbers: Array) -> tuple[float, float, float]:
    """Return the crystals' one size, from the table or else from the spec."""
    if table.size_mm is not None:
        sizes_mm = table.size_mm[numbers]
        if np.ptp(sizes_mm, axis=0).max() > SAME_MM:
            raise InputError(
                f"{spec.table}: crystals differ in size. Give one size for each array."
            )
        return float(sizes_mm[0, 0]), float(sizes_mm[0, 1]), float(sizes_mm[0, 2])
    if spec.crystal_mm is None:
        raise InputError(
            f"{spec.table} gives no crystal size. Set scanner.crystal_mm = [around, z, depth]."
        )
    return spec.crystal_mm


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


def _circle_centre(points_mm: Array, middle_mm: Array) -> Array:
    """Return the least-squares centre of an arc, or the scanner's axis for a flat panel."""
    system = np.column_stack([2 * (points_mm - middle_mm), np.ones(len(points_mm))])
    fit, _, rank, _ = np.linalg.lstsq(system, ((points_mm - middle_mm) ** 2).sum(axis=1), 1e-4)
    return middle_mm + fit[:2] if rank == 3 else np.zeros(2)
