"""The error against the true image by wall time: python -m tests.benchmarks.quality PEERS PLOT

Each tool is timed as a whole process, from its start. Ours is `sinoflow run` on an empty store,
once for each number of iterations. FBP is set beside FBP, and iterations beside iterations. A case
such as cone:2:rtk is the workload, how many pixels, views and voxels to merge along each axis, and
the peers.
"""

import argparse
import dataclasses
import json
import shutil
import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np

from sinoflow.pipeline import Grid, line_integrals, voxelise
from sinoflow.pipeline.ct.simulate.phantoms import solid
from sinoflow.pipeline.ct.workloads import WORKLOADS
from sinoflow.pipeline.formats.nifti import read_nifti
from sinoflow.pipeline.report.figures import new_figure
from sinoflow.pipeline.spec.load import write_tables
from tests.benchmarks.capped import capped
from tests.benchmarks.pairs import numbers_of, peer_command

FLAT = 1e5
CASES = "helical:4:rtk", "cone:2:rtk:mbirjax", "cone:1:rtk"
RUNS = "recon.method=fbp", "recon.iterations=1", "recon.iterations=3", "recon.method=auto"


def shapes_for(grid):
    """Symmetric under every turn and mirror of the grid, so that no tool's frame matters."""
    side, _, tall = np.multiply(grid.size, grid.voxel_mm)
    width = min(0.8 * side, 300)
    shapes = [solid("cylinder", (width, width, 0.7 * tall), (0, 0, 0), 1000)]
    for turn in 1, 1j, -1, -1j:
        for share, size, hu in (0.3, 0.14, 900), (0.22 + 0.22j, 0.12, -700), (0.13, 0.06, 100):
            place = share * turn * width
            for z in -0.2 * tall, 0, 0.2 * tall:
                shapes.append(
                    solid("ellipsoid", (size * width,) * 3, (place.real, place.imag, z), hu)
                )
    return shapes


def write_case(workload, coarser, folder):
    geometry, grid = WORKLOADS[workload]
    geometry = geometry.binned(coarser, coarser).select(slice(None, None, coarser))
    geometry = dataclasses.replace(geometry, z_mm=geometry.z_mm - geometry.z_mm.mean())
    grid = Grid(np.floor_divide(grid.size, coarser), np.multiply(grid.voxel_mm, coarser))
    shapes = shapes_for(grid)
    counts = np.random.default_rng(0).poisson(
        FLAT * np.exp(-line_integrals(geometry, shapes, 2, True))
    )
    np.save(folder / "counts.npy", counts.astype(np.uint32))
    truth = voxelise(shapes, grid, "mu_per_mm")
    logs = np.log(FLAT / counts.clip(0.5)).astype(np.float32)
    np.savez(
        folder / "case.npz", **numbers_of(geometry, grid), image=truth, logs=logs, judged=truth > 0
    )
    table = geometry.to_plain()
    table = {k: v for k, v in table.items() if k not in ("rows", "channels", "source_shift_mm")}
    image = {"size": grid.size, "voxel_mm": grid.voxel_mm}
    data = {"counts": "counts.npy", "flat": FLAT}
    write_tables(
        {"format": 1, "modality": "ct", "data": data, "geometry": table, "image": image},
        folder / "scan.toml",
    )
    return truth


def ours(folder, truth, cores):
    """The first run only warms up."""
    for setting in RUNS[1], *RUNS:
        shutil.rmtree(folder / "sinoflow-store", ignore_errors=True)
        done = capped(
            [
                sys.executable,
                "-m",
                "sinoflow",
                "run",
                "scan.toml",
                "--out",
                "out",
                "--set",
                setting,
            ],
            cores,
            folder,
        )
        assert not done.fault, done.fault
        wrong = (read_nifti(folder / "out" / "image.nii")[0] - truth)[truth > 0]
        yield done.seconds, float(np.linalg.norm(wrong) / np.linalg.norm(truth[truth > 0]))


def theirs(peer, task, folder, options):
    command = peer_command(options.peers.absolute(), peer, task, "case.npz")
    done = capped(command, options.cores, folder, most_s=options.most_s)
    if done.fault:
        print(peer, task, done.fault)
    points = (json.loads(line) for line in done.output.splitlines() if line.startswith('{"at"'))
    return [(point["at"] - done.began, point["error"]) for point in points]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peers", type=Path)
    parser.add_argument("plot", type=Path)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--most-s", type=float, default=360, help="for each peer")
    options = parser.parse_args()
    figure = new_figure(4 * len(options.cases), 4.2)
    panels = figure.subplots(1, len(options.cases), squeeze=False)[0]
    for axes, case in zip(panels, options.cases, strict=True):
        workload, factor, *peers = case.split(":")
        coarser = int(factor)
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            _, fbp, *iterated = ours(folder, write_case(workload, coarser, folder), options.cores)
            curves = {("sinoflow", "fbp"): [fbp], ("sinoflow", "solve"): iterated}
            # No peer has an FBP for a helix on the CPU.
            for peer, task in product(peers, ["fbp", "solve"][workload == "helical" :]):
                curves[peer, task] = theirs(peer, task, folder, options)
        for (tool, task), points in curves.items():
            listed = ", ".join(f"{s:.1f} s: {e:.2%}" for s, e in points)
            print(case, tool, task, listed, flush=True)
            style = f"C{['sinoflow', *peers].index(tool)}" + ("s" if task == "fbp" else ".-")
            axes.loglog(
                *np.reshape(points, (-1, 2)).T, style, label=tool + " FBP" * (task == "fbp")
            )
        title = workload + f", {coarser} times as coarse" * (coarser > 1)
        axes.set(title=title, xlabel="wall time (s)", ylabel="relative rms error in the object")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)
    figure.savefig(options.plot, dpi=90)


if __name__ == "__main__":
    main()
