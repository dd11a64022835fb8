"""List mode's sensitivity: the sum over all lines that could count, by the sinograms' kernel.

With merged crystals or with motion that sum is taken on a grid of its own, and then interpolated.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.interpolate import make_interp_spline

from sinoflow.pipeline.grid import Array, Grid, from_columns
from sinoflow.pipeline.jit.simd import aligned_zeros
from sinoflow.pipeline.parallel.cores import cores, spread
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.corrections.maps import Map, insert_map
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.listmode.motion import Motion, grown
from sinoflow.pipeline.pet.projector.choice import field_support
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.solve.model import Patch

SOLID, IN_CRYSTALS = 0.3, 2  # the share of a voxel that is crystal, and the factor in such a voxel
TAIL_SLICES = 3
TAIL_SHARE = 0.25  # from slice to slice the sensitivity falls no faster, as a ramp's end does not
SUB_SLICES = 4  # samples in a slice, as the sensitivity has a kink at the scanner's end


def summed_lines(data_model: DataModel, progress: Progress = silent) -> list[Array]:
    """Return Σᵢ pᵢⱼ (Keesing 2009, eq. 6.3) as (z, y, x), on each of a data model's grids."""
    lines, projectors = data_model.lines, data_model.projectors
    bare, blocks = replace(data_model, randoms=None, scatter=None), lines.view_blocks(parts=cores())

    def add(some: list[Array]) -> list[Array]:
        images = [aligned_zeros((*p.grid.columns_shape[:2], p.padding[1])) for p in projectors]
        for views in some:
            progress(views[0], lines.views, f"the sensitivity of {lines.kind}")
            block = bare.block(views)
            for projector, image in zip(projectors, images, strict=True):
                whole = Patch(0, image.shape[0], 0, image.shape[1])
                projector.back(block.factors, block.pairs, whole, image)
        return images

    parts = zip(*spread(add, [(blocks[n :: cores()],) for n in range(cores())]), strict=True)
    sums = (
        from_columns(sum(own[1:], own[0])[..., p.padding[0] : p.padding[0] + p.grid.size[2]])
        for p, own in zip(projectors, parts, strict=True)
    )
    return [
        _emptying(own, p.grid, data_model.scanner) for p, own in zip(projectors, sums, strict=True)
    ]


def _emptying(sensitivity: Array, grid: Grid, scanner: Scanner) -> Array:
    """Raise the sensitivity within further arrays' crystals, which keeps the image empty there.

    Lines end in them, where the two kernels differ, and too low a sensitivity would grow hot spots.
    """
    for detector in scanner.detectors[1:]:
        sensitivity[insert_map(detector, grid) > SOLID * detector.mu_per_mm] *= IN_CRYSTALS
    return sensitivity


def with_tails(sensitivity: Array) -> Array:
    """Return a sensitivity that goes on for a few slices where it ends, as the events' tubes do."""
    for _ in range(TAIL_SLICES):
        tails = np.float32(TAIL_SHARE) * sensitivity
        sensitivity = sensitivity.copy()
        np.maximum(sensitivity[1:], tails[:-1], out=sensitivity[1:])
        np.maximum(sensitivity[:-1], tails[1:], out=sensitivity[:-1])
    return sensitivity


@dataclass(frozen=True, eq=False)
class Resampling:
    """Takes a sensitivity from the sinograms' grid to the image's."""

    grids: list[Grid]
    radius_mm: float
    survival: Map | None = None
    """The `mean_survival` of thin lines through the body at rest."""
    seen_survival: Array | None = None
    """That which the sinograms hold, on their grid."""
    motion: Motion | None = None

    def __call__(self, data_model: DataModel, summed: Array, shares: Array | None) -> list[Array]:
        """Return it on each grid. `shares` are those of the motion's poses."""
        grid, scanner = data_model.projector.grid, data_model.scanner
        density = summed / np.float32(grid.voxel_mm3)
        if self.seen_survival is not None:
            density /= self.seen_survival
        field = _filled(Map(density, grid), data_model, self.radius_mm)
        ends_mm = None if self.motion else scanner.z_range_mm
        if self.motion:
            assert shares is not None
            wider = grown(
                grid, self.motion.farthest_mm(grid) * (0, 0, 1) + (0, 0, grid.voxel_mm[2])
            )
            field = _continued(field, self.motion.farthest_mm(wider))
            field = Map(self.motion.on_object(field, shares, wider), wider)
        found = []
        for own in self.grids:
            values = _interpolated(field, own, ends_mm) * np.float32(own.voxel_mm3)
            found.append(values * _interpolated(self.survival, own) if self.survival else values)
        return found


def _filled(image: Map, data_model: DataModel, radius_mm: float) -> Map:
    """Return an image whose pixels outside the field have the value of the nearest one inside."""
    outside = ~field_support(data_model.scanner, image.grid, radius_mm)
    y, x = ndimage.distance_transform_edt(outside, return_distances=False, return_indices=True)
    return Map(image.values[:, y, x], image.grid)


def _continued(field: Map, reach_mm: Array) -> Map:
    """Return the scanner's sensitivity as it goes on beside its grid, and beyond its ends.

    A pose can carry a voxel there, where events' tubes still cross it.
    """
    grid = grown(field.grid, np.array([*reach_mm[:2], TAIL_SLICES * field.grid.voxel_mm[2]]))
    x, y, z = np.subtract(grid.size, field.grid.size) // 2
    values = np.pad(field.values, ((0, 0), (y, y), (x, x)), "edge")
    return Map(with_tails(np.pad(values, ((z, z), (0, 0), (0, 0)))), grid)


def _interpolated(image: Map, grid: Grid, ends_mm: tuple[float, float] | None = None) -> Array:
    """Return a smooth image on another grid. With `ends_mm` it falls to 0 at those two z.

    It takes cubic splines, as the solver would sharpen the kinks of straight lines into stripes.
    """
    values = image.values
    for axis in range(3):
        knots_mm, wanted_mm = image.grid.axis_mm(axis), grid.axis_mm(axis)[:, None]
        units, step_mm = np.eye(len(knots_mm)), image.grid.voxel_mm[axis]
        if axis == 2 and ends_mm:
            kept = (knots_mm > ends_mm[0] + step_mm / 4) & (knots_mm < ends_mm[1] - step_mm / 4)
            knots_mm, units = np.r_[ends_mm[0], knots_mm[kept], ends_mm[1]], units[kept]
            units, within = (
                np.pad(units, ((1, 1), (0, 0))),
                (np.arange(SUB_SLICES) + 0.5) / SUB_SLICES,
            )
            wanted_mm = wanted_mm + grid.voxel_mm[2] * (within - 0.5)
        spline = make_interp_spline(knots_mm, units, min(3, len(knots_mm) - 1))
        matrix = spline(wanted_mm.clip(knots_mm[0], knots_mm[-1])).mean(axis=1, dtype=np.float32)
        matrix[abs(matrix) < 1e-6] = 0  # or they would be denormal numbers, which are slow
        values = np.moveaxis(np.tensordot(matrix, values, (1, 2 - axis)), 0, 2 - axis)
    return np.ascontiguousarray(values.clip(0), np.float32)
