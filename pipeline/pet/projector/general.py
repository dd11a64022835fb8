"""The general projector: rays between sub-volumes of any two crystals, traced in three dimensions.

It is Keesing's eq. 5.11 as written. It needs no rings and no table, and with many rays it is the
reference for the factorised projector.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.simd import bare_kernel, inline
from sinoflow.pipeline.pet.geometry.boxes import (
    ACROSS,
    ALONG,
    DEPTH,
    HALF_DEPTH,
    HALF_WIDTH,
    Vector3,
    clip_to_slab,
    component,
    path_in_material,
    point_in,
    relative,
)
from sinoflow.pipeline.pet.geometry.detector import CrystalGeometry
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.solve.model import Patch

_FACTORS, _FORWARD, _BACK = range(3)
FEW_SHIELDS = 8  # so many are quicker to trace than to sort out


def ray_samples(count: int, dimensions: int, depths: tuple[int, ...] = ()) -> Array:
    """Return (ray, dimension) samples in ±½, evenly spaced in each dimension and well mixed.

    Rays come in mirrored pairs that agree in the dimensions `depths`. Depth decides a ray's weight,
    so any other pairing would pull every line to one side.
    """
    half, kept = max(count // 2, 1), list(depths)
    index, bases = np.arange(half)[:, None], np.array([3, 5, 7, 11, 13, 17][:dimensions])[:, None]
    powers = bases ** np.arange(11.0)
    halton = ((index[..., None] + 1) // powers % bases / (powers * bases)).sum(axis=2)
    share = (halton.argsort(axis=0).argsort(axis=0) + 0.5) / half
    # Signs by Walsh functions, which fill the orthants evenly.
    signs = 1 - 2.0 * (np.bitwise_count(index & np.array([0, 1, 4, 2, 3, 5][:dimensions])) % 2)
    samples = signs * share / 2
    if half >= 16:  # a correlation between the two ends would narrow or widen the tube
        variances, axes = np.linalg.eigh(12 * samples.T @ samples / half)
        samples = (samples @ (axes / np.sqrt(variances)) @ axes.T).clip(-0.5, 0.5)
    mirrored = -samples
    samples[:, kept] = mirrored[:, kept] = share[:, kept] - 0.5
    return np.concatenate([samples, mirrored])


@dataclass(frozen=True, eq=False)
class General:
    """The projector of one type that traces `rays` rays for each LOR (Keesing 2009, eq. 5.11).

    `forward` gives the rays' weighted mean line integral, and `factors` turns that into counts.
    """

    lines: Lines
    grid: Grid
    rays: int = 8

    @property
    def padding(self) -> tuple[int, int]:
        """The number of empty slices below the image, which is 0, and of slices in all."""
        return 0, self.grid.size[2]

    @cached_property
    def _samples(self) -> Array:
        return ray_samples(self.rays, 6, depths=(2, 5))

    def crosses(self, pairs: Array) -> Array:
        """Return a mask of the pairs that may meet the image. Without a table, that is all."""
        return np.full(len(pairs), True)

    def factors(self, pairs: Array) -> Array:
        """Return the geometric sensitivity of each LOR in mm², as (pair, ring pair)."""
        data = np.zeros((len(pairs), len(self.lines.rings)), np.float32)
        self._run(
            _FACTORS,
            np.zeros((0, 0, self.grid.size[2]), np.float32),
            data,
            pairs,
            Patch(0, 0, 0, 0),
        )
        return data

    def forward(self, image: Array, pairs: Array, patch: Patch) -> Array:
        """Return the (pair, plane) line integrals of a patch's (y, x, z) image, over mm."""
        data = np.zeros((len(pairs), len(self.lines.rings)), np.float32)
        self._run(_FORWARD, image, data, pairs, patch)
        return self.lines.averaged(data)

    def back(self, values: Array, pairs: Array, patch: Patch, image: Array) -> None:
        """Add the back projection of (pair, plane) values to a patch's (y, x, z) image."""
        members = np.diff(self.lines.plane_starts).astype(np.float32)
        data = values.reshape(len(pairs), self.lines.planes) / members
        self._run(_BACK, image, data.astype(np.float32).take(self.lines.plane_of, 1), pairs, patch)

    def _run(self, job: int, image: Array, data: Array, pairs: Array, patch: Patch) -> None:
        if image.shape != (*patch.shape, self.grid.size[2]):
            raise ValueError(f"columns of {image.shape} do not fit the patch {patch}")
        lines, grid = self.lines, self.grid
        box = np.array([[grid.low_edge_mm(axis) for axis in range(3)], grid.voxel_mm])
        box[0] += box[1] * (patch.x0, patch.y0, 0)
        along_mm = np.stack(
            [d.rings_mm[lines.rings[:, n]] for n, d in enumerate((lines.a, lines.b))], 1
        )
        heights_mm = lines.a.crystal_mm[1], lines.b.crystal_mm[1]
        ends = (
            lines.a.kernel_geometry,
            lines.b.kernel_geometry,
            lines.pairs[pairs],
            along_mm,
            heights_mm,
        )
        most = max(np.diff(d.neighbours[0]).max() for d in (lines.a, lines.b))
        reach, shields = 0.5 if lines.a is lines.b else 1.0, np.empty((2, most), np.int64)
        _project(job, image, box, data, *ends, reach, self._samples, shields)


@inline
def _sub_volume(columns: Array, column: int, along: float, sample: Array) -> Vector3:
    """Return the point in a column that a sample picks, `along` mm from its middle."""
    across, depth = (
        2 * sample[0] * columns[column, HALF_WIDTH],
        2 * sample[2] * columns[column, HALF_DEPTH],
    )
    return point_in(columns, column, across, along, depth)


@inline
def _extent(boxes: Array, n: int, half_length: float, unit: Vector3) -> float:
    """Return how far a box reaches from its centre along a unit vector, in mm."""
    return (
        abs(component(boxes, n, ACROSS, unit)) * boxes[n, HALF_WIDTH]
        + abs(component(boxes, n, ALONG, unit)) * half_length
        + abs(component(boxes, n, DEPTH, unit)) * boxes[n, HALF_DEPTH]
    )


@inline
def _find_shields(
    geometry: CrystalGeometry,
    column: int,
    centre: Vector3,
    across: tuple[Vector3, Vector3],
    widths: tuple[float, float],
    shields: Array,
) -> int:
    """Fill `shields` with the slabs near a crystal that a line's rays can meet, and count them.

    The rays stay within `widths` mm of the crystal's `centre` along the two unit vectors `across`.
    In a table each crystal is a slab, so this leaves a few of many hundreds.
    """
    _, block_of, slabs, starts, near, spans, _, _, _ = geometry
    half_length, count = max(-spans[0, 0], spans[-1, 1]), 0
    first, last = starts[block_of[column]], starts[block_of[column] + 1]
    for n in range(first, last):
        x, y, z = relative(slabs, near[n], centre)
        for axis in range(2 if last - first > FEW_SHIELDS else 0):
            unit = across[axis]
            apart = abs(x * unit[0] + y * unit[1] + z * unit[2]) - widths[axis]
            if apart > _extent(slabs, near[n], half_length, unit) + 1e-6:
                break
        else:
            shields[count] = near[n]
            count += 1
    return count


@inline
def _survival(
    geometry: CrystalGeometry,
    shields: Array,
    count: int,
    point: Vector3,
    step: Vector3,
    length: float,
    reach: float,
) -> float:
    """Return exp(−μ L) for the length L of the first `count` shields before a sub-volume."""
    _, _, slabs, _, _, spans, mu, _, densities = geometry
    path = 0.0
    for n in range(count):
        slab = shields[n]
        path += densities[slab] * path_in_material(slabs, slab, spans, point, step, reach)
    return math.exp(-mu * length * path)


@inline
def _clipped(
    image: Array, box: Array, point: Vector3, step: Vector3, margin: float
) -> tuple[float, float]:
    """Return the part of 0 < t < 1 in which the ray lies within `margin` mm of the image."""
    enter, leave = 0.0, 1.0
    sizes = image.shape[1], image.shape[0], image.shape[2]
    for axis in range(3):
        low, high = box[0, axis] - margin, box[0, axis] + sizes[axis] * box[1, axis] + margin
        enter, leave = clip_to_slab(point[axis], step[axis], low, high, enter, leave)
    return enter, leave


@inline
def _first_voxel(
    start: float, step: float, t: float, low: float, side: float, size: int
) -> tuple[int, int, float, float]:
    """Return where a ray is at t along one axis, for `_trace`.

    The four are its voxel, its direction as ±1 or 0, the t at which it leaves that voxel, and the
    change of t across a whole voxel.
    """
    voxel = min(max(math.floor((start + t * step - low) / side), 0), size - 1)
    if abs(step) < 1e-12:
        return voxel, 0, np.inf, np.inf
    wall = (low + (voxel + (step > 0)) * side - start) / step
    return voxel, 1 if step > 0 else -1, wall, side / abs(step)


@bare_kernel
def _trace(
    image: Array, box: Array, point: Vector3, step: Vector3, amount: float, back: bool
) -> float:
    """Return the image's integral over t, voxel by voxel (Amanatides and Woo 1987).

    With `back`, add `amount` along the ray instead.
    """
    t, leave = _clipped(image, box, point, step, 0.0)
    ny, nx, nz = image.shape
    total = 0.0
    if t >= leave:
        return total
    x, dx, wall_x, gap_x = _first_voxel(point[0], step[0], t, box[0, 0], box[1, 0], nx)
    y, dy, wall_y, gap_y = _first_voxel(point[1], step[1], t, box[0, 1], box[1, 1], ny)
    z, dz, wall_z, gap_z = _first_voxel(point[2], step[2], t, box[0, 2], box[1, 2], nz)
    while t < leave and 0 <= x < nx and 0 <= y < ny and 0 <= z < nz:
        wall = min(wall_x, wall_y, wall_z, leave)
        if back:
            image[y, x, z] += amount * max(wall - t, 0.0)
        else:
            total += image[y, x, z] * max(wall - t, 0.0)
        t = wall
        if wall == wall_x:
            x, wall_x = x + dx, wall_x + gap_x
        elif wall == wall_y:
            y, wall_y = y + dy, wall_y + gap_y
        else:
            z, wall_z = z + dz, wall_z + gap_z
    return total


@bare_kernel
def _project(
    job: int,
    image: Array,
    box: Array,
    data: Array,
    a: CrystalGeometry,
    b: CrystalGeometry,
    pairs: Array,
    along: Array,
    heights: tuple[float, float],
    reach: float,
    samples: Array,
    shields: Array,
) -> None:
    """Compute the factors, the forward projection or the back projection, as `job` says.

    `data` is (pair, ring pair), and `image` is (y, x, z). `box` holds the image's low corner and
    its voxel's size in mm. A crystal is shielded over the share `reach` of the ray. `shields` is
    room for the neighbours of each end.
    """
    for pair in range(len(pairs)):
        one, other = pairs[pair, 0], pairs[pair, 1]
        volume_a = 4 * a[0][one, HALF_WIDTH] * a[0][one, HALF_DEPTH] * heights[0]
        volume_b = 4 * b[0][other, HALF_WIDTH] * b[0][other, HALF_DEPTH] * heights[1]
        margin = max(
            a[0][one, HALF_WIDTH] + a[0][one, HALF_DEPTH],
            b[0][other, HALF_WIDTH] + b[0][other, HALF_DEPTH],
        )
        for n in range(len(along)):
            p, q = (
                point_in(a[0], one, 0.0, along[n, 0], 0.0),
                point_in(b[0], other, 0.0, along[n, 1], 0.0),
            )
            enter, leave = _clipped(
                image, box, p, (q[0] - p[0], q[1] - p[1], q[2] - p[2]), margin + max(heights)
            )
            if (job != _FACTORS and enter >= leave) or (job == _BACK and data[pair, n] == 0):
                continue
            x, y, z = q[0] - p[0], q[1] - p[1], q[2] - p[2]
            flat, whole = math.hypot(x, y), math.sqrt(x * x + y * y + z * z)
            left = -y / flat, x / flat, 0.0
            up = -z / whole * left[1], z / whole * left[0], flat / whole
            widths = (
                max(
                    _extent(a[0], one, heights[0] / 2, up), _extent(b[0], other, heights[1] / 2, up)
                ),
                max(
                    _extent(a[0], one, heights[0] / 2, left),
                    _extent(b[0], other, heights[1] / 2, left),
                ),
            )
            at_a = _find_shields(a, one, p, (up, left), widths, shields[0])
            at_b = _find_shields(b, other, q, (up, left), widths, shields[1])
            sum_a = sum_b = sum_ab = weights = total = 0.0
            for sweep in range(2 if job == _BACK else 1):  # the first finds the sum of the weights
                for ray in range(len(samples)):
                    p = _sub_volume(
                        a[0], one, along[n, 0] + samples[ray, 1] * heights[0], samples[ray, :3]
                    )
                    q = _sub_volume(
                        b[0], other, along[n, 1] + samples[ray, 4] * heights[1], samples[ray, 3:]
                    )
                    step = q[0] - p[0], q[1] - p[1], q[2] - p[2]
                    length = math.sqrt(step[0] ** 2 + step[1] ** 2 + step[2] ** 2)
                    near = _survival(a, shields[0], at_a, p, step, length, reach)
                    back = -step[0], -step[1], -step[2]
                    far = _survival(b, shields[1], at_b, q, back, length, reach)
                    weight = near * far / length**2
                    if sweep == 0:
                        sum_a, sum_b, sum_ab = sum_a + near, sum_b + far, sum_ab + near * far
                        weights += weight
                    if job == _FORWARD or sweep == 1:
                        amount = data[pair, n] * weight * length / weights
                        total += weight * length * _trace(image, box, p, step, amount, sweep == 1)
            if job == _FORWARD:
                data[pair, n] = total / weights
            elif job == _FACTORS:
                # The two depths are independent, and a product of means needs fewer rays.
                mean = sum_a * sum_b / len(samples) ** 2 * weights / sum_ab
                mu_a, mu_b = a[6] * a[7][one], b[6] * b[7][other]
                data[pair, n] = mu_a * volume_a * mu_b * volume_b * mean / (2 * math.pi)
