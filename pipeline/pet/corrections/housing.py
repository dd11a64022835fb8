"""The insert's measured attenuation map, as the housing around its traced crystals.

That is the composite of Keesing 2009, §6.4. A line must not be dimmed by the crystals that detect
it, and a CT does not measure LSO well, so only what lies around the crystals is taken from the map.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.spatial.transform import Rotation

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.volumes import read_volume
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.pet.corrections.maps import Map, insert_map, upright_map
from sinoflow.pipeline.pet.geometry.scanner import Scanner

DENSEST_PER_MM = 0.3  # tungsten has 0.26
SOLID = 0.9  # the share of a voxel from which it counts as crystal alone
LEAST_LEVEL = 0.2  # of the crystals' attenuation; a CT that saturates still gives so much
FAINT_PER_MM = 5e-4  # a scan's noise in air would add up over the field


@lru_cache(maxsize=1)
def measured_housing(scanner: Scanner) -> Map | None:
    """Return the insert's map in 1/mm, moved by its pose and without its crystals, or None."""
    insert, source = scanner.insert, scanner.insert_map
    if not (insert and source):
        return None
    volume = read_volume(source)
    low, high = float(volume.values.min()), float(volume.values.max())
    if not (low > -DENSEST_PER_MM and FAINT_PER_MM < high < DENSEST_PER_MM):
        raise InputError(
            f"scanner.insert_map: {source} is empty or in the wrong unit: its values run from "
            f"{low:.3g} to {high:.3g}, and LSO has 0.087/mm. Give 1/mm at 511 keV."
        )
    move = np.eye(4)
    move[:3, :3] = Rotation.from_euler("xyz", scanner.pose.rotation_deg, degrees=True).as_matrix()
    move[:3, 3] = insert.centre_mm - move[:3, :3] @ (insert.centre_mm - scanner.pose.shift_mm)
    values = np.where(volume.values > FAINT_PER_MM, volume.values, 0).astype(np.float32)
    mu = upright_map(replace(volume, values=values, affine=move @ volume.affine))
    solid = replace(insert, column_mu_per_mm=np.ones(len(insert.columns)), plates=insert.plates[:0])
    share = insert_map(solid, mu.grid)
    if not share.any():
        raise InputError(
            f"scanner.insert_map: {source} misses the insert: it lies around "
            f"{np.round(mu.grid.centre_mm, 1).tolist()} mm. Give it in the scanner's frame."
        )
    inside = share >= SOLID * np.percentile(share[share > 0], 90)
    lowest, level = np.percentile(mu.values[inside] / share[inside], [20, 50])
    if lowest < LEAST_LEVEL * insert.mu_per_mm:
        raise InputError(
            f"scanner.insert_map: {source} shows no crystals where [scanner] describes them. Give "
            "a map of the whole insert in the scanner's frame, without the insert's pose."
        )
    housing = np.where(share < SOLID, np.maximum(mu.values - level * share, 0), 0)
    voxel_mm = np.maximum(mu.grid.voxel_mm, min(insert.crystal_mm[:2]) / 2)
    size = np.ceil(np.multiply(mu.grid.size, mu.grid.voxel_mm) / voxel_mm - 1e-6)
    grid = Grid(tuple(size), tuple(voxel_mm), mu.grid.centre_mm)
    return Map(Map(housing.astype(np.float32), mu.grid).on(grid), grid)
