"""Simulated scans of any size for each beam: a cylinder with flat ends, and two lumps in it."""

import math
import subprocess
import sys

import numpy as np
import tifffile
import tomlkit

from sinoflow import flows

BEAMS = "parallel", "fan", "cone", "cone-10", "helical"
HALF_CONES_DEG = {"cone": 5, "cone-10": 10}


def geometry_of(beam, across, slices, views):
    """The keys of [geometry], and the views and rows. Voxels and pixels at the axis are 1 mm."""
    if beam == "parallel":
        return {"beam": beam, "channel_mm": 1, "angle_step_deg": 180 / views}, views, slices
    radius_mm = 3 * across
    if beam in HALF_CONES_DEG:
        radius_mm = slices / 2 / math.tan(math.radians(HALF_CONES_DEG[beam]))
    keys = {"beam": "fan" if beam == "fan" else "cone", "angle_step_deg": 360 / views}
    keys |= {"channel_mm": 2, "row_mm": 1 if beam == "fan" else 2}
    keys |= {"source_to_axis_mm": radius_mm, "source_to_detector_mm": 2 * radius_mm}
    if beam != "helical":
        return keys, views, slices
    rows = across // 6  # at a pitch of 1
    keys |= {"feed_mm_per_turn": rows, "first_z_mm": -(slices + rows) / 2}
    return keys, round(views * (slices / rows + 1)), rows


def simulated(folder, beam, across, slices=None, views=None, wide_mm=1):
    """The path of the scan's spec, which is made only once.

    `views` are those of one turn, and `wide_mm` widens the voxels and the channels.
    """
    slices, views = slices or across, views or across
    out, unit = folder / f"{beam}-{across}-{slices}", across * wide_mm / 100
    water = min(0.05 / unit, 0.02)
    if (out / "scan.toml").exists():
        return out / "scan.toml"
    geometry, views, rows = geometry_of(beam, across, slices, views)
    geometry["channel_mm"] *= wide_mm
    shapes = [
        ("cylinder", (80 * unit, 66 * unit, 0.8 * slices), (2 * unit, -unit, 0), 1),
        (
            "ellipsoid",
            (20 * unit, 26 * unit, 0.3 * slices),
            (-15 * unit, 8 * unit, slices / 9),
            0.02,
        ),
        ("ellipsoid", (10 * unit,) * 3, (18 * unit, -9 * unit, -slices / 5), 0.3),
    ]
    spec = {
        "format": 1,
        "modality": "ct",
        "shapes": [
            {"shape": kind, "size_mm": size, "centre_mm": centre, "mu_per_mm": water * share}
            for kind, size, centre, share in shapes
        ],
        "simulation": {"views": views, "rows": rows, "channels": across, "flat": 5e4, "rays": 1},
        "geometry": geometry,
        "image": {"size": [across, across, slices], "voxel_mm": [wide_mm, wide_mm, 1]},
    }
    folder.mkdir(parents=True, exist_ok=True)
    out.with_suffix(".toml").write_text(tomlkit.dumps(spec))
    if across * across * slices < 1 << 26:
        return flows.simulate(out.with_suffix(".toml"), out)
    command = ["simulate", out.with_suffix(".toml"), "--out", out, "--memory", "3GB"]
    subprocess.run([sys.executable, "-m", "sinoflow", *command], check=True)
    return out / "scan.toml"


def as_tiff_files(scan):
    """Turn a simulated scan into one 16-bit TIFF file for each view."""
    if (counts := scan.with_name("counts.npy")).exists():
        scan.with_name("views").mkdir(exist_ok=True)
        for n, view in enumerate(np.load(counts, mmap_mode="r")):
            tifffile.imwrite(scan.with_name("views") / f"view{n:04}.tif", view.astype(np.uint16))
        scan.write_text(scan.read_text().replace("counts.npy", "views"))
        counts.unlink()
    return scan
