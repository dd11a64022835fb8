"""python -m tests.benchmarks.time_of_flight speed PEERS | gain FOLDER | motion FOLDER

`speed` times `bench pet-tof` beside parallelproj, on the same events. `gain` compares the variance
with and without times, at equal contrast. `motion` measures a source that swings by 10 mm.
"""

import argparse
import json
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np

from sinoflow import flows
from sinoflow.pipeline import fwhm_mm
from sinoflow.pipeline.pet.listmode import workload
from sinoflow.pipeline.pet.listmode.rows import MM_PER_PS
from sinoflow.pipeline.pet.stored import read_map
from tests.benchmarks.capped import capped
from tests.benchmarks.pairs import peer_command
from tests.flows.test_pet import simulate
from tests.pipeline.pet.scanners import voxel_centres

EXAMPLES = Path(__file__).parents[2] / "data_specs/examples"
PEER_SHARE, BIN_MM = 20, 2.0


def speed(peers):
    """The peer gets a twentieth of the events, sorted by direction and height as it advises."""
    scanner, records = workload.workload(workload.EVENTS // PEER_SHARE)
    a, b = (scanner.table().positions_mm[records[end]].astype(np.float32) for end in "ab")
    order = np.lexsort((a[:, 2], np.round(100 * np.arctan2(*(b - a).T[1::-1]))))
    bins = np.rint(MM_PER_PS * records["tof_ps"] / BIN_MM).astype(np.int16)
    grid = {"size": np.array(workload.GRID.size), "voxel_mm": np.array(workload.GRID.voxel_mm)}
    times = {"bins": bins[order], "bin_mm": BIN_MM, "sigma_mm": workload.SIGMA_MM}
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder) / "case.npz"
        np.savez(case, starts=a[order], ends=b[order], share=PEER_SHARE, **grid, **times)
        ours = [sys.executable, "-m", "sinoflow", "bench", "pet-tof", "--json", "--workers"]
        one, two = (json.loads(capped([*ours, n], n, folder).output)["pass_s"] for n in (1, 2))
        peer = json.loads(
            capped(peer_command(peers, "parallelproj", "pair", case), 1, folder).output
        )
    theirs = peer["forward_s"] + peer["back_s"]
    print(f"One core {one:.2f} s, two {two:.2f} s ({one / two:.2f} times)")
    print(f"parallelproj on one core {theirs:.1f} s ({theirs / one:.1f} times)")


def image_of(scan, *settings):
    result = flows.run(
        scan, store=scan.parent / "store", settings=settings, until="reconstruct", prefect=False
    )
    return read_map(result.artifacts["reconstruct"], "image"), result


def gain(folder):
    """OSEM stops early or late, to give each contrast. The variance is that among the voxels."""
    if not (scan := folder / "scan.toml").exists():
        flows.simulate(EXAMPLES / "pet-tof.toml", folder)
    water, *spheres = tomllib.loads((EXAMPLES / "pet-tof.toml").read_text())["shapes"]
    curves = {}
    for tof, counts in ("true", range(1, 9)), ("false", (2, 4, 6, 8, 11, 14, 18, 24, 32, 44)):
        curves[tof] = []
        for count in counts:
            method = "recon.method=osem", "recon.subsets=4", f"recon.iterations={count}"
            image, result = image_of(scan, f"recon.tof={tof}", "recon.list_mode=true", *method)
            places = np.stack(voxel_centres(image.grid), axis=-1)
            out_mm = [
                np.linalg.norm(places - own["centre_mm"], axis=-1) - own["size_mm"][0] / 2
                for own in spheres
            ]
            radius_mm, z_mm = np.linalg.norm(places[..., :2], axis=-1), places[..., 2]
            plain = image.values[(np.min(out_mm, 0) > 12) & (radius_mm < 130) & (abs(z_mm) < 18)]
            hot = np.mean([image.values[own < 0].mean() for own in out_mm])
            curves[tof].append(((hot / plain.mean() - 1) / 3, (plain.std() / plain.mean()) ** 2))
            level = plain.mean() / water["bq_per_ml"]
            print(f"tof {tof}, {count} iterations:", np.round([*curves[tof][-1], level], 4))
        if tof == "true":
            print("The report's gain:", result.artifacts["listmode"].attrs["times"]["SS"]["gain"])
    timed, plain = (np.array(curves[key]).T for key in ("true", "false"))
    for contrast, variance in timed.T:
        if plain[0, 0] <= contrast <= plain[0].max():
            without = np.exp(np.interp(contrast, plain[0], np.log(plain[1])))
            print(
                f"At a contrast of {contrast:.3f} the variance is {without / variance:.1f} times "
                "lower"
            )


def motion(folder):
    """The default method, on the small scanner with its insert, at 200 ps."""
    scanner = tomllib.loads((EXAMPLES / "pet-water.toml").read_text())["scanner"]
    point = {
        "shape": "ellipsoid",
        "size_mm": [3, 3, 3],
        "centre_mm": [12, -30, 4],
        "bq_per_ml": 1e8,
    }
    grid = {"size": [40, 40, 40], "voxel_mm": [1, 1, 1], "centre_mm": point["centre_mm"]}
    scans = {
        name: simulate(
            folder / name, scanner, [point], grid, recon={"compare": False},
            simulation={"duration_s": 8, "tof_fwhm_ps": 200, "swing_mm": swing_mm},
        )
        for name, swing_mm in (("still", [0, 0, 0]), ("moving", [6, 0, 8]))
    }  # fmt: skip
    for name, scan, *settings in (
        ("still", scans["still"]),
        ("moving", scans["moving"]),
        ("corrected", scans["moving"], f"data.motion={folder / 'moving' / 'poses.csv'}"),
    ):
        image = image_of(scan, *settings)[0]
        widths = np.round(fwhm_mm(image.values, image.grid, point["centre_mm"]), 2)
        print(f"{name}: FWHM {widths} mm, activity {image.values.sum():.4g}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["speed", "gain", "motion"])
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    {"speed": speed, "gain": gain, "motion": motion}[options.what](options.folder.absolute())
