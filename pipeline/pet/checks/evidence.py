"""A finished image in the form that the checks read: over the whole field, with its counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.geometry.scanner import Scanner

MOST_VOXELS = 128  # along each axis
FEWEST_COUNTS = 100  # a part of the image that explains fewer may be noise


@dataclass(frozen=True, eq=False)
class Evidence:
    """The activity, and the trues that each voxel explains, both as (z, y, x) on one grid.

    Counts tell where the activity is better than its values do. They are hardly changed by a wrong
    attenuation map, and they are small in the noisy voxels that the scanner barely sees.
    """

    activity: Array
    counts: Array
    grid: Grid
    pitch_mm: float
    """That of the scanner's crystals, which is about the image's resolution."""

    @classmethod
    def of(
        cls,
        images: Sequence[Map],
        sensitivities: Sequence[Array],
        scanner: Scanner,
        radius_mm: float,
    ) -> "Evidence":
        """Return the evidence of an image that lies on several grids, each with its sensitivity."""
        pitch_mm, pitch_z_mm, _ = scanner.detectors[0].crystal_mm
        voxel_mm = max(pitch_mm / 2, 2 * radius_mm / MOST_VOXELS)
        slice_mm = max(pitch_z_mm / 2, float(np.ptp(scanner.z_range_mm)) / MOST_VOXELS)
        grid = scanner.covering_grid(radius_mm, voxel_mm, slice_mm)
        activity, counts = np.zeros((2, *grid.shape), np.float32)
        for image, sensitivity in zip(images, sensitivities, strict=True):
            activity += image.on(grid)
            counts += Map(image.values * sensitivity / image.grid.voxel_mm3, image.grid).on(grid)
        return cls(activity.clip(0), counts.clip(0) * np.float32(grid.voxel_mm3), grid, pitch_mm)

    @property
    def total(self) -> float:
        """The trues of the whole image."""
        return float(self.counts.sum(dtype=float))

    def counts_in(self, mask: Array) -> float:
        """Return the trues from the voxels of a mask that broadcasts to (z, y, x)."""
        return float(self.counts.sum(where=mask, dtype=float))

    def centre_mm(self, mask: Array | bool = True) -> list[float]:
        """Return the x, y and z of the centre of a mask's counts, to the nearest millimetre."""
        counts = self.counts * mask
        profiles = (counts.sum(tuple({0, 1, 2} - {2 - axis}), float) for axis in range(3))
        return [round(p @ self.grid.axis_mm(n) / p.sum()) for n, p in enumerate(profiles)]
