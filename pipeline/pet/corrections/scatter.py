"""Single-scatter simulation (Keesing eq. 6.13 to 6.16), in the body and in further arrays.

Scatter is smooth, so it is worked out between a few crystals of each array, the nodes, and
interpolated. The result is in counts for ideal crystals, so its scale should come out a
little above 1, for the photons that scatter more than once.
"""

import math

import numpy as np
from scipy.special import ndtr

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import bare_kernel, inline
from sinoflow.pipeline.parallel.cores import spread, spread_range
from sinoflow.pipeline.pet.corrections.housing import measured_housing
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.corrections.nodes import Nodes, choose_nodes
from sinoflow.pipeline.pet.geometry.boxes import (
    ACROSS,
    ALONG,
    CENTRE,
    DEPTH,
    HALF_DEPTH,
    HALF_WIDTH,
    box_vectors,
    clip_to_slab,
    path_in_material,
)
from sinoflow.pipeline.pet.geometry.detector import Detector
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner, arrays_of
from sinoflow.pipeline.pet.projector.general import ray_samples
from sinoflow.pipeline.spec.pet import Energy

BODY_POINTS, INSERT_POINTS = 1024, 512
POINT_MM = 0.4  # of a long scanner's length, for each point in the body
COSINES = 2048
LSO_COMPTON, LSO_PHOTO, LSO_RAYLEIGH = 0.614, 0.332, 0.054  # shares of its attenuation at 511 keV
RAYLEIGH_RAD = 0.09  # the half width of the forward lobe
#: The fields of a path from a scatter point to a node, after the three of its direction: the node's
#: attenuated solid angle, ∫μ dl in light matter and in LSO, the relative growth of the crystal's
#: efficiency with its μ, and the emission integral ∫λ dl (eq. 6.14).
_RESPONSE, _LIGHT_DEPTH, _LSO_DEPTH, _EFFICIENCY_GAIN, _EMISSION = range(3, 8)


class ScatterModel:
    """A single-scatter simulation, with all that does not depend on the activity worked out."""

    def __init__(self, scanner: Scanner, mu: Map, energy: Energy) -> None:
        self.scanner, self.cross_sections = scanner, _cross_sections(energy)
        self.nodes = [
            choose_nodes(detector, index) for index, detector in enumerate(scanner.detectors)
        ]
        points, weights, spacing_mm = _body_points(
            mu, scanner.detectors[0].steps_along(BODY_POINTS, POINT_MM)
        )
        self.body_points = len(points)
        homes = np.full((len(points), 2), -1)  # each point's array and block
        for array, detector in enumerate(scanner.detectors[1:], 1):
            inside, blocks, shares = _insert_points(detector)
            points, weights = np.concatenate([points, inside]), np.append(weights, shares)
            homes = np.concatenate([homes, np.stack([np.full_like(blocks, array), blocks], 1)])
        self.points, self.weights = points, weights.astype(np.float32)
        maps = [mu, *filter(None, [measured_housing(scanner)])]
        self.paths = [
            self._paths(array, maps, homes, 0.6 * spacing_mm) for array in range(len(self.nodes))
        ]

    def __call__(self, activity: Map, kinds: list[str]) -> dict[str, Array]:
        """Return each type's scatter between nodes in counts, from a map of decays per mm³.

        The axes are (column node of a, column node of b, ring node of a, ring node of b).
        """
        self.take_activity(activity)
        tables = {}
        for kind in kinds:
            one, other = arrays_of(kind)
            table = np.zeros((len(self.paths[one]), len(self.paths[other])), np.float32)
            ends = self.paths[one], self.paths[other], one == other
            shared = *ends, self.weights, self.body_points, self.cross_sections, table
            spread(_scatter, [(first, 8, *shared) for first in range(8)])
            table = table + table.T if one == other else table
            shape = *self.nodes[one].shape, *self.nodes[other].shape
            tables[kind] = np.ascontiguousarray(table.reshape(shape).transpose(1, 3, 0, 2))
        return tables

    def take_activity(self, activity: Map) -> None:
        """Put the activity's integrals into the paths."""
        for nodes, paths in zip(self.nodes, self.paths, strict=True):
            paths[..., _EMISSION] = self._integrals(nodes, activity)

    def _integrals(self, nodes: Nodes, image: Map) -> Array:
        """Return the image's integral from each scatter point to each node, as (node, point)."""
        out, grid = np.empty((len(nodes.centres_mm), len(self.points))), image.grid
        box = np.array([[grid.low_edge_mm(axis) for axis in range(3)], grid.voxel_mm])
        values = np.ascontiguousarray(image.values, np.float32)
        spread_range(_integrate, len(out), nodes.centres_mm, self.points, values, box, out)
        return out

    def _depths(self, nodes: Nodes, boxes: Array, spans: Array, mu: Array, skip: Array) -> Array:
        """Return the mean μ of boxes on the way from each point to each node, as (node, point).

        `skip` is a (node, box) mask of those that are left out.
        """
        out = np.zeros((len(skip), len(self.points)))
        for value in np.unique(mu):
            share, left_out = np.empty_like(out), skip | (mu != value)
            spread_range(
                _shares, len(out), nodes.centres_mm, self.points, boxes, spans, left_out, share
            )
            out += value * share
        return out

    def _paths(self, array: int, maps: list[Map], homes: Array, nearest_mm: float) -> Array:
        """Return the path from each scatter point to each node of an array: (node, point, field).

        `maps` hold the light matter, and `homes` each point's array and block.
        """
        nodes, detector = self.nodes[array], self.scanner.detectors[array]
        direction = nodes.centres_mm[:, None] - self.points
        distance_mm = np.maximum(np.linalg.norm(direction, axis=2), 1e-6)
        direction /= distance_mm[..., None]
        columns = np.tile(nodes.columns, len(nodes.rings))
        cosine = np.einsum("npk,nk->np", direction, box_vectors(detector.columns[columns], DEPTH))
        _, firsts, ranks = np.unique(detector.layer_of, return_index=True, return_inverse=True)
        layers = (detector.column_mu_per_mm * 2 * detector.columns[:, HALF_DEPTH])[firsts]
        layer, through = ranks[columns, None], np.append(0, np.cumsum(layers))
        before = np.where(cosine > 0, through[layer], through[-1] - through[layer + 1])
        cosine = np.maximum(abs(cosine), 0.1)
        thickness = layers[layer] / cosine
        area_mm2 = detector.crystal_mm[0] * detector.crystal_mm[1] * cosine * -np.expm1(-thickness)
        light_depth, lso_depth = sum(self._integrals(nodes, mu) for mu in maps), before / cosine
        own = detector.block_of[columns, None]
        for other in self.scanner.detectors[1:]:
            (boxes, block_of, mu), plates = other.slabs, other.plates
            skip = (own == block_of) & (other is detector)
            lso_depth += distance_mm * self._depths(nodes, boxes, other.spans_mm, mu, skip)
            mu = np.full(len(plates), other.plate_mu_per_mm)
            skip = np.zeros((len(own), len(plates)), bool)
            light_depth += distance_mm * self._depths(nodes, plates, other.spans_mm, mu, skip)
        area_mm2[(homes[:, 0] == array) & (homes[:, 1] == own)] = 0  # one detection, and not two
        response = (
            area_mm2 * np.exp(-light_depth - lso_depth) / np.maximum(distance_mm, nearest_mm) ** 2
        )
        fields = response, light_depth, lso_depth, thickness / np.expm1(thickness), 0 * light_depth
        return np.concatenate([direction, np.stack(fields, axis=2)], axis=2, dtype=np.float32)


def scatter_on_lines(
    scanner: Scanner, lines: Lines, table: Array, pairs: Array, rings_z_mm: Array | None = None
) -> Array:
    """Return the scatter as (pair, ring pair), interpolated from a table between nodes.

    `rings_z_mm` gives other pairs of z to interpolate at, in place of those of the rings.
    """
    one, other = (choose_nodes(scanner.detectors[index], index) for index in arrays_of(lines.kind))
    z_a, z_b = (lines.rings_z_mm if rings_z_mm is None else rings_z_mm).T
    axial = one.ring_weights(z_a)[:, :, None] * other.ring_weights(z_b)[:, None, :]
    column_a, column_b = lines.pairs[pairs].T
    values = np.zeros((len(pairs), axial[0].size), np.float32)
    for i, j in np.ndindex(2, 2):
        weight = one.shares[column_a, i] * other.shares[column_b, j]
        corner = table[one.between[column_a, i], other.between[column_b, j]]
        values += weight[:, None] * corner.reshape(values.shape)
    return values @ axial.reshape(len(axial), -1).T


def _cross_sections(energy: Energy) -> Array:
    """Return a (cosine of the scatter angle, 4) table, from the Klein–Nishina formula.

    The first two fields are the probability per steradian of scattering into the energy window, in
    the body and in LSO. The others are the shares by which the scattered photon's attenuation in
    each of these exceeds that at 511 keV.
    """
    cosine = (np.arange(COSINES) + 0.5) * 2 / COSINES - 1
    energy_ratio = 1 / (2 - cosine)  # eq. 6.16

    def klein_nishina(k: Array | float, c: Array) -> Array:
        ratio = 1 / (1 + k * (1 - c))
        return np.asarray(ratio**2 * (ratio + 1 / ratio - 1 + c**2))

    def accepted(k: Array | float) -> Array:
        sigma = max(energy.energy_resolution, 1e-6) / 2.3548 * np.sqrt(k)
        low, high = (ndtr((edge / 511 - k) / sigma) for edge in energy.energy_window_kev)
        return np.asarray(high - low)

    total = klein_nishina(1, cosine).mean()
    compton = (
        klein_nishina(1, cosine) / (4 * np.pi * total) * accepted(energy_ratio) / accepted(1.0)
    )
    water = (
        klein_nishina(energy_ratio[:, None], cosine[4::8]).mean(axis=1)
        / klein_nishina(1, cosine[4::8]).mean()
    )
    lso = LSO_COMPTON * water + LSO_PHOTO * energy_ratio**-2.6 + LSO_RAYLEIGH * energy_ratio**-1.9
    angles2 = np.arccos(np.linspace(-1, 1, COSINES + 1)) ** 2
    rayleigh = -np.diff(angles2 / (angles2 + RAYLEIGH_RAD**2)) * COSINES / (4 * np.pi)
    in_lso = (LSO_COMPTON * compton + LSO_RAYLEIGH * rayleigh) * (compton > 1e-3 * compton.max())
    return np.stack([compton * (in_lso > 0), in_lso, water - 1, lso - 1], axis=1).astype(np.float32)


def _body_points(mu: Map, count: int) -> tuple[Array, Array, float]:
    """Return evenly spread scatter points in mm, the equal μ × volume of each, and the spacing."""
    voxels = np.argwhere(mu.values > 0)
    if not len(voxels):
        return np.zeros((0, 3)), np.zeros(0), 10.0
    mass, places_mm = mu.values[tuple(voxels.T)].astype(float), voxels[:, ::-1] * mu.grid.voxel_mm
    spacing_mm = (mass.sum() ** 2 / (mass**2).sum() * mu.grid.voxel_mm3 / count) ** (1 / 3)
    random = np.random.default_rng(0)
    cells = (places_mm // spacing_mm) @ [1, 4096, 4096**2]
    order = np.argsort(cells + random.random(len(mass)))
    picks = np.searchsorted(np.cumsum(mass[order]), (np.arange(count) + 0.5) / count * mass.sum())
    jitter_mm = random.uniform(-0.5, 0.5, (count, 3)) * mu.grid.voxel_mm
    points = mu.grid.affine[:3, 3] + places_mm[order[picks]] + jitter_mm
    return points, np.full(count, mass.sum() * mu.grid.voxel_mm3 / count), spacing_mm


def _insert_points(insert: Detector) -> tuple[Array, Array, Array]:
    """Return scatter points in an array's crystals, their blocks, and the μ × volume of each."""
    u, v, w = (ray_samples(INSERT_POINTS, 3) + 0.5).T
    slabs = insert.slabs
    slab, u = np.divmod(u * len(slabs.boxes), 1)
    ring, v = np.divmod(v * len(insert.rings_mm), 1)
    boxes, height_mm = slabs.boxes[slab.astype(int)], insert.crystal_mm[1]
    offsets_mm = {
        ACROSS: (2 * u - 1) * boxes[:, HALF_WIDTH],
        ALONG: insert.rings_mm[ring.astype(int)] + (v - 0.5) * height_mm,
        DEPTH: (2 * w - 1) * boxes[:, HALF_DEPTH],
    }
    points = box_vectors(boxes, CENTRE) + sum(
        box_vectors(boxes, n) * mm[:, None] for n, mm in offsets_mm.items()
    )
    volumes_mm3 = 4 * boxes[:, HALF_WIDTH] * boxes[:, HALF_DEPTH] * height_mm * len(insert.rings_mm)
    weights = slabs.mu_per_mm[slab.astype(int)] * volumes_mm3 * len(slabs.boxes) / INSERT_POINTS
    return points, slabs.block_of[slab.astype(int)], weights


@bare_kernel
def _integrate(
    start: int, stop: int, nodes: Array, points: Array, image: Array, box: Array, out: Array
) -> None:
    """Fill `out` with the image's integral from each point to each node, from nearest voxels."""
    nz, ny, nx = image.shape
    for node in range(start, stop):
        for n in range(len(points)):
            p, q = points[n], nodes[node]
            length = math.sqrt((q[0] - p[0]) ** 2 + (q[1] - p[1]) ** 2 + (q[2] - p[2]) ** 2)
            x, y, z = (
                (p[0] - box[0, 0]) / box[1, 0],
                (p[1] - box[0, 1]) / box[1, 1],
                (p[2] - box[0, 2]) / box[1, 2],
            )
            dx, dy, dz = (
                (q[0] - p[0]) / box[1, 0],
                (q[1] - p[1]) / box[1, 1],
                (q[2] - p[2]) / box[1, 2],
            )
            enter, leave = clip_to_slab(x, dx, 0, nx, 0.0, 1.0)
            enter, leave = clip_to_slab(y, dy, 0, ny, enter, leave)
            enter, leave = clip_to_slab(z, dz, 0, nz, enter, leave)
            steps = math.ceil(max(leave - enter, 0.0) * max(abs(dx), abs(dy), abs(dz)))
            total, step = 0.0, (leave - enter) / max(steps, 1)
            for k in range(steps):
                t = enter + (k + 0.5) * step
                total += image[
                    min(int(z + t * dz), nz - 1),
                    min(int(y + t * dy), ny - 1),
                    min(int(x + t * dx), nx - 1),
                ]
            out[node, n] = total * step * length if steps else 0.0


@bare_kernel
def _shares(
    start: int,
    stop: int,
    nodes: Array,
    points: Array,
    boxes: Array,
    spans: Array,
    skipped: Array,
    out: Array,
) -> None:
    """Fill `out` with the share of the way from each point to each node that lies in the boxes."""
    for node in range(start, stop):
        for n in range(len(points)):
            p, q, share = (points[n, 0], points[n, 1], points[n, 2]), nodes[node], 0.0
            for box in range(len(boxes)):
                if not skipped[node, box]:
                    share += path_in_material(
                        boxes, box, spans, p, (q[0] - p[0], q[1] - p[1], q[2] - p[2]), 1.0
                    )
            out[node, n] = share


@inline
def _after_scatter(path: Array, water: float, lso: float) -> float:
    """Return the factor by which a path's response changes for a scattered photon.

    Having less energy, it is absorbed more on its way, and is stopped better by a thin crystal.
    """
    x = path[_LIGHT_DEPTH] * water + path[_LSO_DEPTH] * lso
    return (1 + path[_EFFICIENCY_GAIN] * lso) / (1 + x * (1 + x * (0.5 + x / 6)))


@inline
def scatter_by_leg(a: Array, b: Array, in_body: bool, cross_sections: Array) -> tuple[float, float]:
    """Return a point's term of eq. 6.13 for the decays on the path to a, and on that to b."""
    cosine = -(a[0] * b[0] + a[1] * b[1] + a[2] * b[2])
    at = min(max(int((cosine + 1) * (COSINES / 2)), 0), COSINES - 1)
    probability = cross_sections[at, 0 if in_body else 1]
    if probability <= 0:
        return 0.0, 0.0
    water, lso = cross_sections[at, 2], cross_sections[at, 3]
    both = probability * a[_RESPONSE] * b[_RESPONSE]
    return (
        both * a[_EMISSION] * _after_scatter(b, water, lso),
        both * b[_EMISSION] * _after_scatter(a, water, lso),
    )


@bare_kernel
def _scatter(
    first: int,
    stride: int,
    one: Array,
    other: Array,
    same: bool,
    weights: Array,
    body_points: int,
    cross_sections: Array,
    out: Array,
) -> None:
    """Fill every `stride`-th row of the (node, node) table with eq. 6.13, summed over the points.

    Within one array, only the triangle below the diagonal is filled.
    """
    for i in range(first, len(one), stride):
        for j in range(i if same else len(other)):
            total = 0.0
            for n in range(len(weights)):
                legs = scatter_by_leg(one[i, n], other[j, n], n < body_points, cross_sections)
                total += weights[n] * (legs[0] + legs[1])
            out[i, j] = total / (2 * math.pi)
