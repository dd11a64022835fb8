"""A forward and a back projection, beside each peer: python -m tests.benchmarks.pairs PEERS [...]

Ours is timed on the whole workload. A slow peer gets a share of the views, and its time is scaled.
Errors are against the closed form, on the same share for all.
"""

import argparse
import dataclasses
import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from sinoflow.pipeline import Projector, line_integrals, voxelise
from sinoflow.pipeline.ct.workloads import WORKLOADS, phantom
from sinoflow.pipeline.pet import workload as pet
from tests.benchmarks.capped import capped

PEERS = {
    "helical": ("rtk", "mbirjax"),
    "cone": ("rtk", "mbirjax"),
    "tilted": ("rtk",),
    "fan2d": ("astra", "svmbir"),
    "parallel": ("leap", "astra", "svmbir", "mbirjax"),
    "pet": ("parallelproj", "stir"),
}
SHARES = {
    "helical": slice(8700, 9860, 20),
    "cone": slice(None, None, 12),
    "tilted": slice(None, None, 12),
}
RUNNER = Path(__file__).parent / "peers" / "runner.py"


def peer_command(peers, name, task, case):
    kind = "conda" if name in PEERS["pet"] else "pypi"
    return [peers / kind / "bin" / "python", RUNNER, name, task, case]


def numbers_of(geometry, grid):
    numbers = dataclasses.asdict(geometry) | {"voxel_mm": np.array(grid.voxel_mm)}
    del numbers["deviations"]
    return numbers | ({"vectors": geometry.to_vectors()} if geometry.is_posed else {})


def ct_case(workload):
    """The helix's share is one turn, over just the slices that it crosses."""
    whole, grid = WORKLOADS[workload]
    geometry = whole.select(SHARES.get(workload, slice(None)))
    if workload == "helical":
        geometry = dataclasses.replace(geometry, z_mm=geometry.z_mm - geometry.z_mm.mean())
    solid = phantom(grid)[0]
    side_mm, _, tall_mm = solid.size_mm
    shapes = [
        solid.model_copy(update={"centre_mm": (0, 0, 0), "size_mm": (side_mm, side_mm, tall_mm)})
    ]
    grid = grid.part(2, 96, 128) if workload == "helical" else grid
    image, exact = (
        voxelise(shapes, grid, "mu_per_mm") + np.float32(1e-12),
        line_integrals(geometry, shapes, 4),
    )
    case = numbers_of(geometry, grid) | {
        "image": image,
        "exact": exact,
        "share": whole.views / geometry.views,
    }
    if workload == "fan2d":
        case["exact_flat"] = line_integrals(
            dataclasses.replace(geometry, detector="flat", channel_offset=0), shapes, 4
        )
    return case, float(
        np.linalg.norm(Projector(geometry, grid).forward(image) - exact) / np.linalg.norm(exact)
    )


def pet_case():
    """Six views' lines, between the crystals' centres."""
    scanner, lines = pet.workload()
    pairs = lines.pairs[lines.pairs_in(np.arange(3, lines.views, 52))]
    centres_mm = scanner.table().positions_mm
    ends = [centres_mm[lines.a.numbers[lines.rings[:, end], pairs[:, end, None]]] for end in (0, 1)]
    starts, ends = (np.ascontiguousarray(end.reshape(-1, 3), np.float32) for end in ends)
    grid = {"size": np.array(pet.GRID.size), "voxel_mm": np.array(pet.GRID.voxel_mm)}
    return grid | {"starts": starts, "ends": ends, "share": lines.size / len(starts)}, None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peers", type=Path, help="the folder of install_peers")
    parser.add_argument("workloads", nargs="*", default=list(PEERS))
    parser.add_argument("--cores", type=int, default=1)
    parser.add_argument("--most-s", type=float, default=1800, help="for each tool")
    options = parser.parse_args()
    print("| Workload | Tool | Forward (s) | Back (s) | Over ours | Error | Peak (GB) | Timed on |")
    for workload in options.workloads:
        with tempfile.TemporaryDirectory() as folder:
            case, our_error = pet_case() if workload == "pet" else ct_case(workload)
            np.savez(path := Path(folder) / "case.npz", **case)
            commands = {
                "sinoflow": [
                    sys.executable,
                    "-m",
                    "sinoflow",
                    "bench",
                    workload,
                    "--json",
                    "--workers",
                    options.cores,
                ]
            }
            commands |= {
                name: peer_command(options.peers.absolute(), name, "pair", path)
                for name in PEERS[workload]
            }
            for name, command in commands.items():
                done = capped(command, options.cores, folder, most_s=options.most_s)
                if done.fault:
                    print(f"| {workload} | {name} | {done.fault} |", flush=True)
                    continue
                found = json.loads(done.output[done.output.rindex("{") :])
                pair_s = found["forward_s"] + found["back_s"]
                if name == "sinoflow":
                    ours_s, found["error"] = pair_s, our_error
                error = "" if found["error"] is None else f"{found['error']:.2%}"
                share = f"1/{found['share']:.0f}" if found.get("share", 1) > 1 else "all"
                times = f"{found['forward_s']:.3g} | {found['back_s']:.3g} | {pair_s / ours_s:.1f}"
                print(
                    f"| {workload} | {name} | {times} | {error} | "
                    f"{done.peak_bytes / 1e9:.1f} | {share} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
