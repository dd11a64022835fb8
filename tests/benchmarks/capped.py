"""Run a command alone, on chosen cores, under a cap on memory and time."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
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


@dataclass(frozen=True)
class Used:
    output: str
    seconds: float
    peak_bytes: int
    disk_bytes: int  # the most at once
    read_bytes: int  # asked of the system, whether its cache or the disk had them
    written_bytes: int


def watched(words, folder, counted, errors=subprocess.DEVNULL):
    """Run sinoflow in a folder, and measure it. `counted` names the folders whose size counts."""
    with tempfile.TemporaryFile("w+") as output:
        began, peak, disk, due = time.time(), 0, 0, 0
        command = [sys.executable, "-m", "sinoflow", *map(str, words)]
        process = psutil.Popen(command, stdout=output, stderr=errors, cwd=folder)
        while process.poll() is None:
            with suppress(psutil.Error, OSError):
                peak, traffic = max(peak, _high_water(process.pid)), process.io_counters()
            if (now := time.time()) > due:  # counting must take little of the machine
                disk = max(disk, _size_of(folder, counted))
                due = now + 50 * (time.time() - now)
            time.sleep(0.05)
        assert not process.returncode, f"{command} ended with status {process.returncode}"
        seconds, disk = time.time() - began, max(disk, _size_of(folder, counted))
        output.seek(0)
        return Used(output.read(), seconds, peak, disk, traffic.read_chars, traffic.write_chars)


def _size_of(folder, names):
    """A file with two links counts once."""
    listed = subprocess.run(["du", "-scb", *names], cwd=folder, capture_output=True, text=True)
    return int(listed.stdout.split()[-2])
