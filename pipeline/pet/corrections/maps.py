"""Attenuation and activity maps, placed in the scanner's frame (Keesing §6.2.2)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product, repeat

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.volumes import Volume, read_volume
from sinoflow.pipeline.grid import Array, Grid, resample
from sinoflow.pipeline.pet.geometry.boxes import (
    ACROSS,
    ALONG,
    CENTRE,
    DEPTH,
    HALF_DEPTH,
    HALF_WIDTH,
    box_vectors,
)
from sinoflow.pipeline.pet.geometry.detector import Detector
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.position import Position, to_patient
from sinoflow.pipeline.spec.pet import Acquisition
from sinoflow.pipeline.spec.shapes import Shape
from sinoflow.pipeline.table import Triple

WATER_PER_MM = 0.0096
AIR_BELOW_HU = -950  # a CT's noise in air would add up over the field
#: kVp, and the slope and intercept in 1/mm of bone's line against HU + 1000 (Carney et al. 2006).
BONE = np.array([
    (80, 3.64e-6, 6.26e-3), (100, 4.43e-6, 5.44e-3), (110, 4.92e-6, 4.88e-3),
    (120, 5.10e-6, 4.71e-3), (130, 5.51e-6, 4.24e-3), (140, 5.64e-6, 4.08e-3),
])  # fmt: skip
MARGIN = 0.5  # of the scanner's length: how far past each end matter still scatters into it


@dataclass(frozen=True, eq=False)
class Map:
    """A (z, y, x) image with its grid."""

    values: Array
    grid: Grid

    @property
    def outline(self) -> Array:
        """A (y, x) mask of the pixels that hold anything in some slice."""
        return np.asarray(self.values.any(axis=0))

    def on(self, grid: Grid) -> Array:
        """Return the values resampled onto another grid."""
        return resample(self.values, self.grid, grid)

    def within(self, scanner: Scanner) -> "Map":
        """Return the slices that lines of response can reach."""
        ends = (np.array(scanner.z_range_mm) - self.grid.low_edge_mm(2)) / self.grid.voxel_mm[2]
        grid = self.grid.part(2, int(np.floor(ends[0] + 1e-6)), int(np.ceil(ends[1] - 1e-6)))
        return Map(self.on(grid), grid)


@dataclass(frozen=True)
class BodyFile:
    """The file from which the body's attenuation map is made, and how to convert and move it."""

    source: Source
    in_hu: bool
    kvp: float | None
    shift_mm: Triple
    rotation_deg: Triple
    position: Position | None = None  # in this scan; without one, that which the file states
    frame: str | None = None
    bed_mm: float = 0  # the z of the shifted map that lies at the scanner's z = 0

    @classmethod
    def of(
        cls, scan: Acquisition, position: Position | None = None, bed_mm: float = 0
    ) -> "BodyFile | None":
        """Return what a scan says about its attenuation map, or None if it names none."""
        if source := scan.ct or scan.mu_map:
            move = scan.mu_shift_mm, scan.mu_rotation_deg
            return cls(source, bool(scan.ct), scan.kvp, *move, position, scan.mu_frame, bed_mm)
        return None

    def placement(self, volume: Volume, about: Volume | None = None) -> Array:
        """Return the 4 × 4 matrix from the frame of a volume's own affine to the scanner's.

        The rotation is about the middle of `about`, or else of the volume itself.
        """
        middle_mm, move = self.middle_mm(about or volume), np.eye(4)
        move[:3, :3] = Rotation.from_euler("xyz", self.rotation_deg, degrees=True).as_matrix()
        move[:3, 3] = middle_mm - move[:3, :3] @ middle_mm + self.shift_mm - (0, 0, self.bed_mm)
        return np.asarray(move @ _to_scanner(volume, self.position, self.frame))

    def middle_mm(self, volume: Volume) -> Array:
        """Return where a volume's middle lies in the scanner, before it is moved."""
        affine = _to_scanner(volume, self.position, self.frame) @ volume.affine
        return np.asarray(affine[:3] @ [*(np.array(volume.values.shape[::-1]) - 1) / 2, 1])


def read_placed(
    source: Source, position: Position | None = None, frame: str | None = None
) -> Volume:
    """Return an image with an affine to the scanner's frame. The arguments are as in BodyFile."""
    volume = read_volume(source)
    return replace(volume, affine=_to_scanner(volume, position, frame) @ volume.affine)


def _to_scanner(volume: Volume, position: Position | None, frame: str | None) -> Array:
    is_patients = frame == "patient" if frame else volume.is_dicom or volume.position
    return to_patient(position or volume.position or "HFS").T if is_patients else np.eye(4)


def hu_to_mu(hu: Array, kvp: float) -> Array:
    """Return μ at 511 keV in 1/mm, by the bilinear scaling of Carney et al. 2006.

    Low values are taken as mixtures of air and water, and high ones as water and bone.
    """
    slope, intercept = (np.float32(np.interp(kvp, BONE[:, 0], BONE[:, n])) for n in (1, 2))
    density = np.where(hu > AIR_BELOW_HU, hu + np.float32(1000), np.float32(0))
    return np.minimum(np.float32(WATER_PER_MM / 1000) * density, slope * density + intercept)


def read_body(body: BodyFile, scanner: Scanner, is_fine: bool = False) -> tuple[Map, list[str]]:
    """Return the attenuation map in 1/mm, placed as by `place_map`, and warnings about it."""
    volume, warnings = read_volume(body.source), []
    if body.in_hu:
        if volume.values.min() > -100:
            raise InputError(
                f"ct: {body.source} is in the wrong unit: its lowest value is "
                f"{volume.values.min():g}, and air is -1000 HU. Give HU, or use mu_map for 1/mm."
            )
        if not (body.kvp or volume.kvp):
            warnings.append(f"{body.source} does not record its kVp; 120 is assumed. Set data.kvp.")
        mu = hu_to_mu(volume.values, body.kvp or volume.kvp or 120)
    else:
        warnings += check_unit(body.source, volume.values)
        mu = np.maximum(volume.values, 0)
    moved = replace(volume, values=mu, affine=body.placement(volume) @ volume.affine)
    placed = place_map(upright_map(moved), scanner, is_fine)
    if mu.any() and not placed.within(scanner).values.any():
        middle_mm, z_mm = body.middle_mm(volume), np.mean(scanner.z_range_mm) + body.bed_mm
        cure_mm = (np.array([0, 0, z_mm]) - middle_mm).round(1).tolist()
        at = f" at the bed of {body.bed_mm:g} mm" * bool(body.bed_mm)
        raise InputError(
            f"The attenuation map {body.source} misses the activity: it lies outside the "
            f"scanner{at}, around {(middle_mm + body.shift_mm).round(1).tolist()} mm. mu_shift_mm "
            f"= {cure_mm} would centre it."
        )
    return placed, warnings


def check_unit(source: Source | None, mu: Array) -> list[str]:
    """Raise an InputError if the values cannot be in 1/mm, and return warnings if in doubt.

    They come from the file `source`, or else from an array.
    """
    name = f"attenuation map {source}" if source else "attenuation map"
    matter = mu[mu > np.clip(1e-4 * mu.max(), 0, 1e-6)]  # a blur leaves traces all over the air
    if len(matter):
        matter = matter[matter > 0.1 * np.percentile(matter, 90)]
    typical = float(np.median(matter)) if len(matter) else WATER_PER_MM
    if mu.min() < -5 or typical > 30:
        way = "name the file as ct instead" if source else "convert them to 1/mm at 511 keV"
        cure = f"These look like HU: {way}."
    elif 0.04 < typical < 0.4:
        cure = "These look like 1/cm: divide them by 10."
    elif not 0.0003 < typical <= 0.04:
        cure = "Convert them to 1/mm."
    elif typical > 0.017:
        return [
            f"The {name} is typically {typical:.3g}/mm, and water is "
            f"{WATER_PER_MM}/mm at 511 keV. Check its unit, and that it is not at CT energy."
        ]
    else:
        return []
    raise InputError(
        f"mu_map: the {name} is in the wrong unit: its values run from "
        f"{mu.min():.3g} to {mu.max():.3g}, and water is {WATER_PER_MM}/mm. {cure}"
    )


def place_map(upright: Map, scanner: Scanner, is_fine: bool = False) -> Map:
    """Return an image resampled onto a grid about the scanner's axis. Totals are kept.

    With `is_fine` the voxels are no wider than the real crystals, where those are merged.
    """
    x_mm, y_mm = (upright.grid.axis_mm(n) - scanner.detectors[0].centre_mm[n] for n in (0, 1))
    radius_mm = np.hypot(x_mm, y_mm[:, None])[upright.outline].max(initial=0)
    grid = _grid_about_axis(scanner, radius_mm + max(upright.grid.voxel_mm[:2]), is_fine)
    return Map(upright.on(grid), grid)


def shapes_grid(shapes: Sequence[Shape], scanner: Scanner) -> Grid:
    """Return a grid about the scanner's axis that holds the shapes."""
    reaches_mm = [
        np.hypot(*(np.array(shape.centre_mm) - scanner.detectors[0].centre_mm)[:2])
        + (np.hypot if shape.shape == "box" else max)(*shape.size_mm[:2]) / 2
        for shape in shapes
    ]
    return _grid_about_axis(scanner, max(reaches_mm))


def _grid_about_axis(scanner: Scanner, radius_mm: float, is_fine: bool = False) -> Grid:
    voxel_mm, _, slice_mm = scanner.field().voxel_mm
    if is_fine and scanner.real:
        width_mm, height_mm, _ = scanner.real.detectors[0].crystal_mm
        voxel_mm, slice_mm = min(voxel_mm, width_mm), min(slice_mm, height_mm)
    radius_mm = min(radius_mm + voxel_mm, scanner.detectors[0].bore_mm)
    grid = scanner.covering_grid(voxel_mm * np.ceil(radius_mm / voxel_mm), voxel_mm, slice_mm)
    extra = int(np.ceil(MARGIN * grid.size[2]))
    return grid.part(2, -extra, grid.size[2] + extra)


def upright_map(volume: Volume) -> Map:
    """Return the volume with its axes along x, y and z, at its own resolution."""
    steps, shape = volume.affine[:3, :3], np.array(volume.values.shape[::-1])
    axis_of = abs(steps / np.linalg.norm(steps, axis=0)).argmax(axis=1)  # the file's, for x, y, z
    corners = (
        np.array(list(product(*((-0.5, n - 0.5) for n in shape)))) @ steps.T + volume.affine[:3, 3]
    )
    centre_mm, voxel_mm = corners.mean(axis=0), np.linalg.norm(steps, axis=0)[axis_of]
    along = steps[np.arange(3), axis_of]
    if np.allclose(abs(along), voxel_mm, rtol=1e-8, atol=0):
        values = volume.values.transpose(2 - axis_of[::-1])
        values = np.flip(values, tuple(2 - np.flatnonzero(along < 0)))
        return Map(values, Grid(tuple(shape[axis_of]), tuple(voxel_mm), centre_mm))
    grid = Grid(np.ceil(np.ptp(corners, axis=0) / voxel_mm) + 2, tuple(voxel_mm), centre_mm)
    to_file = (np.linalg.inv(volume.affine) @ grid.affine)[np.ix_([2, 1, 0, 3], [2, 1, 0, 3])]
    values = ndimage.affine_transform(
        volume.values, to_file, 0, grid.shape, order=1, mode="grid-constant"
    )
    return Map(values, grid)


def insert_map(insert: Detector, grid: Grid) -> Array:
    """Return an array's crystals and housing as a (z, y, x) image in 1/mm (§6.4).

    The model does not project this image, but traces the boxes themselves.
    """
    image = np.zeros(grid.shape, np.float32)
    plates = zip(insert.plates, repeat(insert.plate_mu_per_mm))
    for box, mu in *zip(insert.slabs.boxes, insert.slabs.mu_per_mm, strict=True), *plates:
        for low_mm, high_mm in insert.spans_mm:
            axes = np.stack([box_vectors(box, axis) for axis in (ACROSS, ALONG, DEPTH)])
            half_mm = np.array([box[HALF_WIDTH], (high_mm - low_mm) / 2, box[HALF_DEPTH]])
            counts = np.ceil(6 * half_mm / min(grid.voxel_mm)).astype(int)
            local_mm = ((np.indices(counts).reshape(3, -1).T + 0.5) * 2 / counts - 1) * half_mm
            points_mm = (
                box_vectors(box, CENTRE) + (low_mm + high_mm) / 2 * axes[1] + local_mm @ axes
            )
            index = np.rint((points_mm - grid.affine[:3, 3]) / grid.voxel_mm).astype(int)
            index = index[((index >= 0) & (index < grid.size)).all(axis=1)]
            share = 8 * half_mm.prod() / counts.prod() / grid.voxel_mm3
            np.add.at(image, tuple(index.T[::-1]), np.float32(mu * share))
    return image
