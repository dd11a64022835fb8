"""What a batch costs beyond its stages, and whether it goes on after a kill.

python -m tests.benchmarks.batch FOLDER [SCANS]
"""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from tests.flows import rig


def command(scans, name):
    return "run", *scans, "--out", f"{name}-out", "--store", f"{name}-store", "--json"


def timed(folder, scans, name, prefect):
    """The command's seconds, and the sum of its stages'."""
    began = time.perf_counter()
    done = rig.sinoflow(*command(scans, name), cwd=folder, env={"SINOFLOW_PREFECT": prefect})
    assert done.returncode == 0, done.stderr
    stages = [stage for item in json.loads(done.stdout) for stage in item["run"]["stages"]]
    return time.perf_counter() - began, stages


def main(folder, count=100):
    scans = [f"scans/{seed:03}" for seed in range(count)]
    for seed, scan in enumerate(scans):
        if not (folder / scan).exists():
            shutil.move(
                rig.simulate(folder / "new", f"simulation.seed={seed}").parent, folder / scan
            )
    for old in *folder.glob("*-out"), *folder.glob("*-store"):
        shutil.rmtree(old)
    timed(folder, scans[:2], "warm", "on")  # the kernels, and the server's database
    for prefect in "off", "on":
        seconds, stages = timed(folder, scans, prefect, prefect)
        own = sum(stage["seconds"] for stage in stages)
        print(
            f"Prefect {prefect}: {seconds:.1f} s, of which stages {own:.1f} s: {seconds / own:.3f}"
        )
    quiet = {"stderr": subprocess.DEVNULL, "env": {"SINOFLOW_PREFECT": "off"}}
    with rig.started(*command(scans, "killed"), cwd=folder, **quiet) as child:
        rig.until((folder / f"killed-out/{count // 2:03}/run.json").exists, "half of the scans")
        time.sleep(0.3)
        child.kill()
    seconds, stages = timed(folder, scans, "killed", "off")
    images = (
        [rig.image_in(folder / f"{n}-out" / s[-3:]) for s in scans] for n in ("off", "killed")
    )
    print(
        f"After a kill: {seconds:.1f} s, {sum(stage['cached'] for stage in stages)} of "
        f"{len(stages)} stages cached, the same images: {np.array_equal(*images)}"
    )


if __name__ == "__main__":
    top = Path(sys.argv[1]).absolute()
    (top / "scans").mkdir(parents=True, exist_ok=True)
    main(top, *map(int, sys.argv[2:]))
