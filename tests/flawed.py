"""Random sound CT scans, and what calibration makes of a scan."""

import dataclasses

import numpy as np

from sinoflow.pipeline import Geometry, line_integrals
from sinoflow.pipeline.ct.arrays import CalibratedScan
from sinoflow.pipeline.ct.simulate.phantoms import solid

PLAIN = dict.fromkeys(("bad_pixels", "zingers", "bad_views", "drift", "rings", "poses"), False)
PATHS = "half-turn", "parallel", "fan", "cone", "short", "half-fan", "helical"
POSED_PATHS = "tilted", "saddle", "shaken", "tilted parallel", "tilted"
OBJECTS = "ellipsoids", "wires", "tube", "walls", "pores", "plate"


def random_geometry(rng, path):
    """Its field is about 200 mm across."""
    channels, views = int(rng.integers(64, 260)), int(rng.integers(90, 330))
    rows = int(rng.choice([1, 4, 9, 20] if path in ("half-turn", "parallel", "fan") else [8, 24]))
    sense, first = rng.choice([-1, 1]), rng.uniform(0, 360)
    offset, arc = rng.uniform(-2, 2), {"half-turn": 180, "short": 230}.get(path, 360)
    angles_deg = first + sense * np.arange(views) * arc / views
    if path in ("half-turn", "parallel"):
        pitch_mm = 200 / channels
        return Geometry("parallel", angles_deg, rows, channels, pitch_mm, 2, channel_offset=offset)
    far_mm, z_mm = rng.uniform(500, 1100), 0
    pitch_mm = 1.8 * 208 / channels
    if path == "half-fan":
        pitch_mm, offset = pitch_mm / 1.6, 0.3 * channels * sense + offset
    if path == "helical":
        turns = np.arange(2 * views) / (views * 2 // 3)
        angles_deg, z_mm = first + sense * 360 * turns, (turns - 1.5) * rows * rng.uniform(0.9, 2)
    return Geometry(
        "fan" if path == "fan" else "cone",
        *(angles_deg, rows, channels, pitch_mm, 3, far_mm / 1.8, far_mm),
        *(rng.choice(["flat", "curved"]).item(), offset, 0, z_mm),
    )


def random_shapes(rng, kind):
    def place(reach_mm):
        return *rng.uniform(-reach_mm, reach_mm, 2), rng.uniform(-8, 8)

    def rod(width_mm, centre_mm, hu):
        return solid("cylinder", (width_mm, width_mm, 900), centre_mm, hu)

    body = [solid("ellipsoid", (*rng.uniform(110, 160, 2), 500), place(8), 1000, 30)]
    if kind == "ellipsoids":
        sizes = rng.uniform(5, 35, (6, 3))
        return body + [
            solid("ellipsoid", tuple(s), place(28), rng.uniform(-150, 900)) for s in sizes
        ]
    if kind == "wires":
        return [*body, rod(1.5, (0, 0, 0), 6000), *(rod(0.8, place(35), 9000) for _ in range(5))]
    if kind == "tube":
        walls = [
            (width, rng.uniform(0.6, 4)) for width in rng.uniform([20, 70, 130], [50, 110, 170])
        ]
        return [rod(w - 2 * t * n, (0, 0, 0), 2000 * (-1) ** n) for w, t in walls for n in (0, 1)]
    if kind == "walls":
        box, turn_deg = rng.uniform(70, 110, 2), rng.uniform(0, 90)
        inner = [solid("box", (1, box[1], 900), (x, 0, 0), 1500) for x in range(-24, 25, 8)]
        outer = (
            solid("box", (*box - 3 * n, 900), (0, 0, 0), 1500 * (-1) ** n, turn_deg) for n in (0, 1)
        )
        return [*outer, *inner]
    if kind == "pores":
        pores = [solid("ellipsoid", (d, d, d), place(30), -2500) for d in rng.uniform(1, 4, 12)]
        return [rod(120, place(3), 2500), *pores]
    return [solid("box", (160, rng.uniform(3, 10), 60), place(5), 3000, rng.uniform(0, 180))]


def random_scan(seed):
    """Its name, geometry, counts and flat."""
    rng = np.random.default_rng(seed)
    path, kind = PATHS[seed % len(PATHS)], OBJECTS[seed % len(OBJECTS)]
    geometry, flat = random_geometry(rng, path), 10 ** rng.uniform(3.3, 6)
    mean = flat * np.exp(-line_integrals(geometry, random_shapes(rng, kind), 2, transmitted=True))
    if rng.random() < 0.5:
        geometry = dataclasses.replace(geometry, channel_offset="auto")
    name = f"{path}, {kind}, {geometry.shape}, {flat:.0f} photons"
    return name, geometry, rng.poisson(mean).astype(np.float32), flat


def random_posed_scan(seed):
    """As `random_scan`, in laminography, on a saddle, or on a circle whose stated poses shake."""
    rng = np.random.default_rng(seed)
    path, kind = POSED_PATHS[seed % len(POSED_PATHS)], OBJECTS[seed % len(OBJECTS)]
    views, rows, channels = rng.integers([60, 24, 64], [200, 100, 160]).tolist()
    angles_deg = rng.uniform(0, 360) + rng.choice([-1, 1]) * np.arange(views) * 360 / views
    if path == "tilted parallel":
        geometry = Geometry("parallel", angles_deg, rows, channels, 200 / channels, 1.7)
    else:
        geometry = Geometry("cone", angles_deg, rows, channels, 375 / channels, 3, 450, 810)
    vectors = geometry.to_vectors().reshape(-1, 4, 3)
    if path == "saddle":
        vectors[:, :2, 2] += np.cos(np.radians(2 * angles_deg))[:, None] * [60, -48]
    elif path == "shaken":
        vectors[:, :2] += rng.normal(0, 2, (views, 2, 3))
    else:
        vectors = geometry.tilted(rng.uniform(5, 60)).to_vectors()
    geometry, flat = (
        Geometry.from_vectors(geometry.beam, vectors, rows, channels),
        10 ** rng.uniform(3.3, 6),
    )
    mean = flat * np.exp(-line_integrals(geometry, random_shapes(rng, kind), 2, transmitted=True))
    name = f"{path}, {kind}, {geometry.shape}, {flat:.0f} photons"
    return name, geometry, rng.poisson(mean).astype(np.float32), flat


def calibrated(geometry, data, flat=None, **keys):
    grid = dataclasses.replace(geometry, channel_offset=0).field_grid()
    return CalibratedScan.of(geometry, grid, data, flat, **keys)


def arrays_of(scan, name="line_integrals"):
    """As (view, row, channel)."""
    views, rows, _ = scan.sinogram.geometry.shape
    return scan.sinogram.read([name], np.arange(views), slice(0, rows))[0].transpose(0, 2, 1)


def harm_of(geometry, counts, flat, **keys):
    """The warnings, and the rms in HU by which the corrections change the FBP image."""
    scan = calibrated(geometry, counts, flat, **keys)
    plain = calibrated(scan.sinogram.geometry, counts, flat, **PLAIN)
    plain = dataclasses.replace(plain, grid=scan.grid)
    one, other = (own.prepare(method="fbp").solve() for own in (scan, plain))
    return one.warnings, float(np.sqrt(np.mean(np.square(one.image - other.image))) / 2e-5), scan
