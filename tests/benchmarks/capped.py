"""Run a command alone, on chosen cores, under a cap on memory and time."""

import os
import subprocess
import tempfile
import time
from dataclasses import dataclass

import psutil

THREADS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"


@dataclass(frozen=True)
class Finished:
    output: str
    began: float
    seconds: float
    peak_bytes: int
    fault: str  # empty if it ended well


def capped(command, cores, folder, most_bytes=12 << 30, most_s=600):
    allowed = sorted(os.sched_getaffinity(0))[-cores:]
    environment = os.environ | dict.fromkeys(THREADS, str(cores))
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        began, peak, fault = time.time(), 0, ""
        process = psutil.Popen(
            [str(word) for word in command],
            stdout=output,
            stderr=errors,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        )
        while process.poll() is None:
            peak = max(peak, _high_water(process.pid))
            if peak > most_bytes or time.time() - began > most_s:
                fault = "over the memory cap" if peak > most_bytes else "over the time cap"
                process.kill()
            time.sleep(0.05)
        seconds = time.time() - began
        output.seek(0), errors.seek(0)
        if process.returncode and not fault:
            fault = "failed: " + "".join(errors.readlines()[-1:]).strip()[:300]
        return Finished(output.read(), began, seconds, peak, fault)


def _high_water(pid):
    with open(f"/proc/{pid}/status") as status:
        return next((int(line.split()[1]) << 10 for line in status if line.startswith("VmHWM")), 0)
