"""Kill a run at random moments, and compare its image with that of an unbroken one.

python -m tests.benchmarks.ops_kills FOLDER [KILLS] [ITERATIONS]
"""

import json
import os
import random
import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from tests.flows import rig


def saved(store):
    """The iterations in the checkpoint."""
    for file in (store / "checkpoints").glob("*/zarr.json"):
        with suppress(FileNotFoundError):
            return json.loads(file.read_text())["attributes"]["record"]["iterations"]
    return 0


def main(folder, kills=20, iterations=200):
    scan = rig.simulate(folder)
    home, store = folder / "home", folder / "store"
    os.environ |= {"SINOFLOW_HOME": str(home), "SINOFLOW_PREFECT": "on"}
    # A checkpoint each 0.2 s in place of 10 s, so that some kills fall into their writing.
    code = "import sinoflow.flows.cli.main as c, sinoflow.pipeline.solve.driver as d;"
    code += "d.CHECKPOINT_GAP_S, d.CHECKPOINT_SHARE = 0.2, 1; c.main()"
    common = "-c", code, "run", scan, "--set", f"recon.iterations={iterations}"
    broken = *common, "--store", store, "--out", folder / "broken"
    with rig.process(*common, "--store", folder / "other", "--out", folder / "unbroken") as child:
        assert child.wait() == 0
    chance = random.Random(1)
    for n in range(kills):
        before = saved(store)
        with rig.process(*broken, stderr=subprocess.DEVNULL) as child:
            rig.until(partial(_is_working, child), "the work to begin")
            if n >= kills // 4:  # the others fall into the stages before
                rig.until(lambda done=before: saved(store) > done or child.poll() == 0, "a gain")
            time.sleep(chance.uniform(0, 0.5))
            alive = child.poll() is None
            child.kill()
        assert saved(store) >= before
        drafts = len(list(store.glob("drafts/*")))
        print(f"kill {n + 1}: alive {alive}, {saved(store)} iterations saved, {drafts} drafts")
    with rig.process(*broken) as child:
        assert child.wait() == 0
    print(
        "same image:", np.array_equal(*(rig.image_in(folder / n) for n in ("broken", "unbroken")))
    )
    print("drafts and locks left:", rig.leftovers(store))
    with rig.process(*broken, "--set", "recon.iterations=1000000") as child:
        rig.until(lambda: saved(store) > iterations, "more iterations")
        began = time.monotonic()
        child.send_signal(signal.SIGINT)
        child.wait()
        print(f"Ctrl-C took {time.monotonic() - began:.2f} s")
    print("servers left:", rig.servers_on(home))


def _is_working(child):
    """Whether it holds a lock of the store, which it takes when its imports are over."""
    if child.poll() is not None:
        return True
    return any("locks/run." in file.path for file in psutil.Process(child.pid).open_files())


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute(), *map(int, sys.argv[2:]))
