"""Fits the polynomial that makes a part of one material flat (Kachelrieß and others 2006).

FBP is linear, so the image of c1 p + c2 p² + ... is that sum of images. One coarse slice of
each is made. The sum is fitted to be level within the part, and 0 in the air about it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.ct.analytic.coverage import is_limited_arc
from sinoflow.pipeline.ct.analytic.fbp import fbp
from sinoflow.pipeline.ct.analytic.filtering import Filtering
from sinoflow.pipeline.ct.checks.cupping import part_in
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Outline, object_radius_mm, radii_mm
from sinoflow.pipeline.ct.sinogram import Reader
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.cores import cores
from sinoflow.pipeline.solve.model import Space

DEGREE = 4
AIR_WEIGHT = 0.1  # scatter lifts the air, and no polynomial should bend the part to undo that
MOST_VOXELS = 320  # across the slice
SMOOTHING, MARGIN = 1.0, 4  # voxels: against noise, and kept from every edge
FEWEST_VOXELS = 200
MOST_UNEVEN = 0.02  # of the level, that the fit may leave besides noise
STEEPEST_CONE_RAD = np.radians(3)


@dataclass(frozen=True)
class Hardening:
    """The fitted polynomial, or else why there is none."""

    coefficients: tuple[float, ...] = ()
    fault: str = ""

    @property
    def warnings(self) -> list[str]:
        """A warning if there is no polynomial."""
        return [
            f'calibrate.hardening: "auto" corrected nothing, as {self.fault}. Give [spectrum], or '
            "the polynomial that a scan of a plain piece of the material finds."
        ] * bool(self.fault)


def fitted_hardening(geometry: Geometry, read: Reader, outline: Outline) -> Hardening:
    """Return the polynomial for a scan's line integrals. It keeps the part's mean attenuation."""
    if geometry.is_free:
        return Hardening(fault="it needs a circle or a helix, and geometry gives another path")
    radius_mm, is_truncated = object_radius_mm(geometry, *outline.smoothed())
    if is_truncated:
        return Hardening(fault="the part leaves the field of view, which shades it too")
    if is_limited_arc(geometry):
        return Hardening(fault="the views span less than 180°")
    grid, peak = _slice_for(geometry, outline, radius_mm), float(outline.by_channel.max())
    space, darkest = Space(Cluster(cores()), grid), [0.0]  # FBP alone knows the slice's rays

    def image_of(power: int) -> Array:
        def powers(views: Array, rows: slice) -> Array:
            values: Array = read(["line_integrals"], views, rows)[0] / peak
            darkest.append(float(values.max()))
            return values**power

        plane = space.join(fbp(geometry, powers, space, Filtering("shepp-logan")))[0]
        return np.asarray(ndimage.gaussian_filter(plane.astype(float), SMOOTHING))

    images = np.stack([image_of(power) for power in range(1, DEGREE + 1)], axis=-1)
    in_field = radii_mm(grid) < geometry.field_radius_mm - MARGIN * grid.voxel_mm[0]
    part = part_in(images[..., 0] * in_field)
    inside = ndimage.binary_erosion(part, iterations=MARGIN)
    air = in_field & ~ndimage.binary_dilation(part, iterations=MARGIN)
    if inside.sum() < FEWEST_VOXELS:
        return Hardening(fault="the part's walls are too thin to show their level")
    # What is no air, such as a holder of foam, and what is not the part's material are left out.
    air &= abs(images[..., 0]) < 0.25 * np.median(images[inside, 0])
    # A high degree would run wild on the rays of other slices that are darker than this one's.
    for degree in range(DEGREE if max(darkest) > 0.85 else 2, 1, -1):
        weights, uneven = _flattening(images[..., :degree], inside, air)
        slopes = np.polyval(np.polyder([*weights[::-1], 0]), np.linspace(0, 1.2, 25))
        if uneven <= MOST_UNEVEN and slopes.min() > 0.3 * slopes[0] > 0:
            return Hardening(tuple((weights / peak ** np.arange(degree)).tolist()))
    return Hardening(fault="the part is not of one material: no polynomial makes it flat")


def _slice_for(geometry: Geometry, outline: Outline, radius_mm: float) -> Grid:
    """Return one coarse slice round the object, where that is thickest and FBP is sound."""
    thickness, heights_mm = outline.by_row, geometry.height_mm(np.arange(geometry.rows))
    if geometry.is_helical:
        inset_mm = np.minimum(
            geometry.z_mm - geometry.z_mm.min(), geometry.z_mm.max() - geometry.z_mm
        )
        is_sound = inset_mm >= min(geometry.end_inset_mm + geometry.axis_row_mm, inset_mm.max())
        z_mm = geometry.z_mm[_middle_of_best(thickness[:, geometry.rows // 2] * is_sound)]
    else:
        steepest_mm = max(STEEPEST_CONE_RAD * geometry.source_to_detector_mm, abs(heights_mm).min())
        is_sound = (abs(heights_mm) <= steepest_mm) | (geometry.beam != "cone")
        row = _middle_of_best(thickness.mean(axis=0) * is_sound)
        z_mm = geometry.z_mm.mean() + heights_mm[row] * geometry.axis_row_mm / geometry.row_mm
    voxel_mm = max(2.2 * radius_mm / MOST_VOXELS, geometry.axis_channel_mm)
    side = max(round(2.2 * radius_mm / voxel_mm), 8)
    return Grid((side, side, 1), (voxel_mm, voxel_mm, geometry.axis_row_mm), (0, 0, float(z_mm)))


def _middle_of_best(values: Array) -> int:
    """Return the index of a value near the greatest, away from where those end."""
    best = np.flatnonzero(values >= values.max() - 0.1 * abs(values.max()))
    return int(best[len(best) // 2])


def _flattening(images: Array, inside: Array, air: Array) -> tuple[Array, float]:
    """Return the weights of (y, x, power) images, and how uneven their sum leaves the part."""
    is_used, scales = inside | air, np.where(inside, 1, AIR_WEIGHT)
    for _ in range(4):
        weights = np.linalg.lstsq((images * scales[..., None])[is_used], inside[is_used])[0]
        residuals = images @ weights - inside
        is_used = (inside | air) & (abs(residuals) < 5 * np.median(abs(residuals[inside])) + 0.005)
    # Noise is unlike from one voxel to another nearby, so it drops out of their product.
    pairs = inside[:, MARGIN:] & inside[:, :-MARGIN]
    products = (residuals[:, MARGIN:] * residuals[:, :-MARGIN])[pairs]
    uneven = (
        np.sqrt(max(np.mean(products.clip(None, np.percentile(products, 95))), 0))
        if pairs.any()
        else 0
    )
    kept = images[inside & is_used]
    return weights * kept[:, 0].mean() / (kept @ weights).mean(), float(uneven)
