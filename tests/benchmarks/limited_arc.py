"""The acrylic disc of the Helsinki Tomography Challenge 2022, from arcs of 60°.

    python -m tests.benchmarks.limited_arc FOLDER [OUT]

FOLDER holds the challenge's files. Each image is made by `sinoflow run`, and thresholded by Otsu's
rule. The mask is a circle of the disc's stated size, placed by the shadows of the arc's own views.
OUT keeps the last run's spec, mask and image, which are those of the limited file with all keys.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel
import numpy as np
from PIL import Image
from scipy.io import loadmat

from sinoflow.pipeline.spec.load import write_tables

LIMITED, FULL = "htc2022_ta_sparse_example.mat", "htc2022_ta_full.mat"
DIAMETER_MM, VOXEL_MM, SIDE = 70, 0.148322, 512
GEOMETRY = {"source_to_axis_mm": 410.66, "source_to_detector_mm": 553.74, "channel_mm": 0.2}
KNOWN = {"support": "disc.npy", "upper_per_mm": 0.035, "strength": 0.3}


def centre_mm(sinogram, angles_deg):
    """The point nearest to the rays that halve each view's shadow."""
    across_mm = (np.arange(sinogram.shape[1]) - (sinogram.shape[1] - 1) / 2) * GEOMETRY[
        "channel_mm"
    ]
    fans = np.arctan(across_mm / GEOMETRY["source_to_detector_mm"])
    middles = np.array([fans[view > 0.15][[0, -1]].mean() for view in sinogram])
    turned = np.radians(angles_deg) - middles
    normals = np.c_[np.cos(turned), np.sin(turned)]
    return np.linalg.lstsq(normals, GEOMETRY["source_to_axis_mm"] * np.sin(middles))[0]


def write_spec(file, folder, views=slice(None), recon=KNOWN, diameter_mm=DIAMETER_MM):
    """Write the spec of some of a file's views, with its mask."""
    (scan,) = (v for k, v in loadmat(file, simplify_cells=True).items() if k.startswith("CtData"))
    sinogram, angles_deg = scan["sinogram"][views], scan["parameters"]["angles"][views]
    np.save(folder / "sinogram.npy", sinogram)
    axis_mm, (x_mm, y_mm) = (
        (np.arange(SIDE) - (SIDE - 1) / 2) * VOXEL_MM,
        centre_mm(sinogram, angles_deg),
    )
    np.save(
        folder / "disc.npy", np.hypot(axis_mm - x_mm, axis_mm[:, None] - y_mm) < diameter_mm / 2
    )
    tables = {
        "data": {"line_integrals": "sinogram.npy"},
        "geometry": GEOMETRY
        | {"beam": "fan", "row_mm": VOXEL_MM, "angles_deg": angles_deg.tolist()},
        "image": {"size": [SIDE, SIDE, 1], "voxel_mm": [VOXEL_MM] * 3},
        "recon": recon,
    }
    write_tables({"format": 1, "modality": "ct", **tables}, folder / "scan.toml")
    return folder / "scan.toml"


def thresholded(image):
    """Otsu's rule: the threshold with the most variance between the two classes."""
    counts, edges = np.histogram(image.clip(0), 256)
    below, moments = counts.cumsum()[:-1], (counts * edges[1:]).cumsum()
    between = (moments[-1] * below / image.size - moments[:-1]) ** 2 / (
        below * (image.size - below)
    )
    return image >= edges[1 + between.argmax()]


def published(folder):
    """The challenge's own segmentation of the full scan, as (y, x)."""
    picture = Image.open(folder / "htc2022_ta_full_recon_fbp_seg.png").convert("L")
    return np.asarray(picture)[::-1] > 127


def correlation(image, truth):
    """Matthews' correlation, which is Pearson's of two binary images."""
    return np.corrcoef(thresholded(image).ravel(), truth.ravel())[0, 1]


def reconstructed(file, work, *choices):
    spec, out = write_spec(file, work, *choices), work / "out"
    command = ["sinoflow", "run", spec, "--out", out, "--store", work / "store"]
    subprocess.run(command, check=True, capture_output=True)
    return nibabel.load(out / "image.nii").get_fdata()[:, :, 0].T


def errors(folder, work, truth):
    """What a wrong mask or bound costs, on the limited file."""
    for diameter_mm, upper in (69, 0.035), (71, 0.035), (70, 0.032), (70, 0.038), (70, 0.04):
        recon = {"support": "disc.npy", "upper_per_mm": upper}
        image = reconstructed(folder / LIMITED, work, slice(None), recon, diameter_mm)
        print(f"{diameter_mm} mm, {upper}/mm: {correlation(image, truth):.3f}", flush=True)
    print(f"the mask itself: {correlation(np.load(work / 'disc.npy') * 1.0, truth):.3f}")


def arcs(folder, work, truth):
    """What each key adds, on the limited file and on other arcs of the full one."""
    tables = [{key: KNOWN[key] for key in list(KNOWN)[:count]} for count in range(len(KNOWN) + 1)]
    print("arc", *(", ".join(table) or "default" for table in tables), sep=" | ")
    chosen = {f"from {n}°": (FULL, slice(2 * n, 2 * n + 121)) for n in (30, 60, 90, 120, 150, 240)}
    for name, (file, views) in (chosen | {"the limited file": (LIMITED, slice(None))}).items():
        images = (reconstructed(folder / file, work, views, table) for table in tables)
        print(name, *(f"{correlation(own, truth):.3f}" for own in images), sep=" | ", flush=True)


def main(folder, work):
    truth = thresholded(reconstructed(folder / FULL, work, slice(None), {}))
    print(f"full scan against the published one: {correlation(truth * 1.0, published(folder)):.3f}")
    errors(folder, work, truth)
    arcs(folder, work, truth)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(sys.argv[2] if sys.argv[2:] else scratch)
        work.mkdir(exist_ok=True)
        main(Path(sys.argv[1]), work)
