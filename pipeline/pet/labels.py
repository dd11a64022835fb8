"""The coordinates of PET's saved sinograms and efficiencies."""

import numpy as np
import xarray as xr

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.corrections.efficiency import ANGLE_KNOTS, angle_rows
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.portable.labels import Coordinates, coordinate, numbered

AXES: Coordinates = {"axis": xr.Variable("axis", np.array(["x", "y", "z"], object))}


def sinogram_coordinates(scanner: Scanner, lines: Lines) -> Coordinates:
    """Return where each bin's line runs, and between which columns and rings of crystals.

    A radial bin that holds no line has the offset NaN and the columns -1.
    """
    has_pair, centre_mm = lines.has_pair(np.arange(lines.views)), scanner.detectors[0].centre_mm
    start, stop = (
        (d.columns[lines.pairs[:, end], :2] - centre_mm[:2]) @ np.array([1, 1j])
        for end, d in enumerate((lines.a, lines.b))
    )
    angles_deg = np.arange(lines.views) * 180 / lines.views
    heading = np.exp(1j * np.radians(angles_deg))[np.nonzero(has_pair)[0]]
    direction = (stop - start) / abs(stop - start)
    offset_mm = (start * np.conj(direction)).imag * np.sign((direction / heading).real)

    def by_bin(values: Array, empty: float, unit: str) -> xr.Variable:
        table = np.full(has_pair.shape, empty, values.dtype)
        table[has_pair] = values
        return coordinate(("view", "radial_bin"), table, unit)

    z_a_mm, z_b_mm = lines.averaged(lines.rings_z_mm.T)
    return numbered(view=lines.views, radial_bin=lines.radial_bins, plane=lines.planes) | {
        "angle_deg": coordinate("view", angles_deg, "degrees"),
        "offset_mm": by_bin(offset_mm, np.nan, "mm"),
        "column_a": by_bin(lines.pairs[:, 0], -1, "1"),
        "column_b": by_bin(lines.pairs[:, 1], -1, "1"),
        "z_a_mm": coordinate("plane", z_a_mm, "mm"),
        "z_b_mm": coordinate("plane", z_b_mm, "mm"),
    }


def ring_coordinates(lines: Lines) -> Coordinates:
    """Return the numbers of the rings at each end of a type's lines."""
    return numbered(ring_a=len(lines.a.rings_mm), ring_b=len(lines.b.rings_mm))


def crystal_coordinates(nominal: Scanner) -> Coordinates:
    """Return each crystal's place, and the axes of the factor for the angle of incidence."""
    places = zip(("array", "ring", "column"), nominal.places.T, strict=True)
    positions_mm = zip("xyz", nominal.table().positions_mm.T, strict=True)
    return numbered(crystal=nominal.crystals, detector=angle_rows(len(nominal.detectors))) | {
        **{name: coordinate("crystal", values) for name, values in places},
        **{f"{axis}_mm": coordinate("crystal", values, "mm") for axis, values in positions_mm},
        "incidence": coordinate("incidence", np.linspace(0, 180, ANGLE_KNOTS), "degrees"),
    }
