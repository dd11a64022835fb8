"""How single scatter spreads along the time of flight (Watson 2007).

A decay on the way from a scatter point S to the node a, at the distance d from S, reaches a by
2d − |Sa| + |Sb| of path earlier than b. So it seems to lie that much, halved, toward a.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import bare_kernel, kernel
from sinoflow.pipeline.parallel.cores import spread, spread_range
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.corrections.nodes import Nodes
from sinoflow.pipeline.pet.corrections.scatter import ScatterModel, scatter_by_leg
from sinoflow.pipeline.pet.geometry.boxes import clip_to_slab
from sinoflow.pipeline.pet.geometry.scanner import Scanner, arrays_of

BINS = 49
DECAYS = 4  # places that stand for all the activity between a scatter point and a node
#: Photons that scatter again are a fifth of all, and seem to come from this much further around.
AGAIN_SHARE, AGAIN_MM = 0.2, 20.0


@dataclass(frozen=True, eq=False)
class ScatterTimes:
    """One type's density of scatter in 1/mm, by how far it seems to lie from a line's middle."""

    table: Array
    """It is (ring node of a, column node of a, ring node of b, column node of b, bin)."""
    bin_mm: float
    corners: tuple[Array, Array]
    """For each crystal, the four nodes of its array around it, and their weights."""

    def __call__(self, crystal_a: Array, crystal_b: Array, toward_b_mm: Array | float) -> Array:
        """Return the density for events whose crystal a is in the type's first array."""
        places = np.broadcast_to(np.float32(toward_b_mm / self.bin_mm + BINS // 2), len(crystal_a))
        table = self.table.reshape(math.prod(self.table.shape[:2]), -1, BINS)
        out = np.empty(len(places), np.float32)
        events = np.ascontiguousarray(crystal_a), np.ascontiguousarray(crystal_b), places.copy()
        spread_range(_interpolate, len(out), events, self.corners, table, out)
        return out


def scatter_times(
    model: ScatterModel, activity: Map, sigmas_mm: dict[str, float]
) -> dict[str, ScatterTimes]:
    """Return the spread of each type's scatter, for times of flight with these σ."""
    scanner, found = model.scanner, {}
    bore_mm = scanner.detectors[0].bore_mm
    bin_mm = math.hypot(bore_mm, min(np.ptp(scanner.z_range_mm) / 2, 1.5 * bore_mm)) / (BINS // 2)
    model.take_activity(activity)
    legs, corners = [_legs(model, own, activity) / bin_mm for own in model.nodes], _corners(model)
    for kind, sigma_mm in sigmas_mm.items():
        one, other = arrays_of(kind)
        table = np.zeros((len(legs[one]), len(legs[other]), BINS), np.float32)
        ends = (model.paths[one], legs[one]), (model.paths[other], legs[other]), one == other
        shared = *ends, model.weights, model.body_points, model.cross_sections, table
        spread(_deposit, [(first, 8, *shared) for first in range(8)])
        if one == other:
            table += table.swapaxes(0, 1)[..., ::-1].copy()
        table += np.float32(1e-4) * table.mean(axis=(0, 1)) + np.float32(
            1e-30
        )  # for nodes with none
        table /= table.sum(axis=2, keepdims=True) * np.float32(bin_mm)
        table = table @ _blurring(sigma_mm / bin_mm, AGAIN_MM / bin_mm)
        shape = *model.nodes[one].shape, *model.nodes[other].shape, BINS
        found[kind] = ScatterTimes(table.reshape(shape), bin_mm, corners)
    return found


def _blurring(sigma: float, again: float) -> Array:
    """Return the matrix that blurs the bins. Sharing between two, twice, has done a part."""
    left = max(sigma**2 - 1 / 3, 1e-6)
    once, twice = (
        ndimage.gaussian_filter1d(np.eye(BINS), math.sqrt(variance), mode="constant")
        for variance in (left, left + again**2)
    )
    return np.asarray((1 - AGAIN_SHARE) * once + AGAIN_SHARE * twice, np.float32)


def _corners(model: ScatterModel) -> tuple[Array, Array]:
    scanner: Scanner = model.scanner
    nodes, weights = (
        np.empty((scanner.crystals, 4), np.int32),
        np.empty((scanner.crystals, 4), "f4"),
    )
    for own in model.nodes:
        along = own.ring_weights(own.detector.rings_z_mm)
        rings = np.argsort(-along, axis=1)[:, [0, min(1, along.shape[1] - 1)]]
        shares = np.take_along_axis(along, rings, axis=1) / (1 + (along.shape[1] == 1))
        shape = *own.detector.numbers.shape, 4
        numbers = rings[:, None, :, None] * own.shape[1] + own.between[:, None]
        nodes[own.detector.numbers] = numbers.reshape(shape)
        weights[own.detector.numbers] = (shares[:, None, :, None] * own.shares[:, None]).reshape(
            shape
        )
    return nodes, weights


def _legs(model: ScatterModel, nodes: Nodes, activity: Map) -> Array:
    """Return half of each path's length, and then its decays' distances from the scatter point."""
    out, grid = (
        np.empty((len(nodes.centres_mm), len(model.points), 1 + DECAYS), "f4"),
        activity.grid,
    )
    box = np.array([[grid.low_edge_mm(axis) for axis in range(3)], grid.voxel_mm])
    values = np.ascontiguousarray(activity.values, np.float32)
    spread_range(_place_decays, len(out), nodes.centres_mm, model.points, values, box, out)
    return out


@kernel
def _place_decays(
    start: int, stop: int, nodes: Array, points: Array, image: Array, box: Array, out: Array
) -> None:
    """Fill `out` as `_legs` says, with quantiles of the activity that differ from path to path."""
    sizes, sums, ray = image.shape[::-1], np.empty(max(image.shape) + 1), np.empty((2, 3))
    for node in range(start, stop):
        for n in range(len(points)):
            enter, leave, length2, most = 0.0, 1.0, 0.0, 0.0
            for axis in range(3):
                step = nodes[node, axis] - points[n, axis]
                ray[0, axis] = (points[n, axis] - box[0, axis]) / box[1, axis]
                ray[1, axis], length2 = step / box[1, axis], length2 + step * step
                enter, leave = clip_to_slab(
                    ray[0, axis], ray[1, axis], 0, sizes[axis], enter, leave
                )
                most = max(most, abs(ray[1, axis]))
            steps, total = min(math.ceil(max(leave - enter, 0.0) * most), len(sums)), 0.0
            step, length = (leave - enter) / max(steps, 1), math.sqrt(length2)
            for k in range(steps):
                t = enter + (k + 0.5) * step
                total += image[
                    min(int(ray[0, 2] + t * ray[1, 2]), sizes[2] - 1),
                    min(int(ray[0, 1] + t * ray[1, 1]), sizes[1] - 1),
                    min(int(ray[0, 0] + t * ray[1, 0]), sizes[0] - 1),
                ]
                sums[k] = total
            out[node, n, 0], k = length / 2, 0
            for decay in range(DECAYS):
                wanted = total * (decay + (0.618034 * n + 0.754878 * node) % 1) / DECAYS
                while k < steps - 1 and sums[k] <= wanted:
                    k += 1
                before = sums[k - 1] if k else 0.0
                within = (wanted - before) / max(sums[k] - before, 1e-300) if total > 0 else 0.0
                out[node, n, 1 + decay] = (enter + (k + min(within, 1.0)) * step) * length


@bare_kernel
def _deposit(
    first: int,
    stride: int,
    one: tuple[Array, Array],
    other: tuple[Array, Array],
    same: bool,
    weights: Array,
    body_points: int,
    cross_sections: Array,
    out: Array,
) -> None:
    """Do as `scatter._scatter`, but share each contribution among the bins of its times."""
    for i in range(first, len(one[0]), stride):
        for j in range(i if same else len(other[0])):
            for n in range(len(weights)):
                amounts = scatter_by_leg(
                    one[0][i, n], other[0][j, n], n < body_points, cross_sections
                )
                if amounts[0] + amounts[1] <= 0:
                    continue
                legs = one[1][i, n], other[1][j, n]
                middle = BINS // 2 + legs[0][0] - legs[1][0]
                for leg in range(2):
                    for decay in range(1, 1 + DECAYS):
                        place = middle + (2 * leg - 1) * legs[leg][decay]
                        place = min(max(place, 0.0), BINS - 1.001)
                        at, amount = np.uint32(place), weights[n] * amounts[leg]
                        out[i, j, at] += amount * (at + 1 - place)
                        out[i, j, at + 1] += amount * (place - at)


@bare_kernel
def _interpolate(
    start: int, stop: int, events: tuple, corners: tuple[Array, Array], table: Array, out: Array
) -> None:
    (crystal_a, crystal_b, places), (nodes, weights) = events, corners
    for event in range(start, stop):
        a, b, place, total = crystal_a[event], crystal_b[event], places[event], np.float32(0)
        if 0 <= place < BINS - 1:
            at = np.uint32(place)
            up = place - np.float32(at)
            for i in range(4):
                for j in range(4):
                    own = table[np.uint32(nodes[a, i]), np.uint32(nodes[b, j])]
                    total += (
                        weights[a, i] * weights[b, j] * (own[at] + up * (own[at + 1] - own[at]))
                    )
        out[event] = total
