"""One peer on one task, in the peer's own environment: runner.py PEER pair|fbp|solve CASE.npz.

The case holds the scan's numbers, a voxelised phantom (z, y, x) and its exact line integrals
(view, row, channel). The phantom is symmetric in x, y and z, so no peer's handedness matters.
Each peer's module has `pair(case)`, giving its forward and its back projectors as functions, and
may have `fbp(case)` and `solve(case)`, which yield their image, the second after each iteration.
"""

import importlib
import json
import sys
import time
from types import SimpleNamespace

import numpy as np


def seconds(call):
    """Warm, and the best of a few where they are short."""
    call()
    times = []
    while len(times) < 3 and sum(times) < 3:
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return min(times)


def error(values, truth):
    return float(np.linalg.norm(np.asarray(values) - truth) / np.linalg.norm(truth))


def main(name, task, path):
    stored = np.load(path)
    case = SimpleNamespace(**{k: v.item() if v.ndim == 0 else v for k, v in stored.items()})
    peer = importlib.import_module(f"peer_{name}")
    if task == "pair":
        forward, *backs = peer.pair(case)
        result = {"error": error(forward(), case.exact) if "exact" in stored else None}
        share = case.share * getattr(case, "peer_share", 1)
        result |= {"forward_s": seconds(forward) * share, "share": share}
        print(json.dumps(result | {"back_s": min(map(seconds, backs)) * share}))
        return
    for image in getattr(peer, task)(case):  # line by line, as a time limit may end it
        print(
            json.dumps(
                {"at": time.time(), "error": error(image[case.judged], case.image[case.judged])}
            ),
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
