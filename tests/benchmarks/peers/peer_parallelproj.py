"""parallelproj: Joseph, one ray a line, on the very lines and grid of our workload."""

import ctypes
import sys

import numpy as np


def pair(case):
    library = ctypes.CDLL(f"{sys.prefix}/lib/libparallelproj_c.so")
    size, voxel = case.size.astype(np.int32), case.voxel_mm.astype(np.float32)
    image, sinogram = np.ones(size, np.float32), np.ones(len(case.starts), np.float32)
    arrays = (
        case.starts,
        case.ends,
        image,
        ((1 - size) * voxel / 2).astype(np.float32),
        voxel,
        sinogram,
    )

    steps, timing = (library.joseph3d_fwd, library.joseph3d_back), ()
    if hasattr(case, "bins"):  # list mode with times of flight, cut at three σ
        steps = library.joseph3d_fwd_tof_lm, library.joseph3d_back_tof_lm
        sigma, shift = np.float32([case.sigma_mm]), np.float32([0])
        timing = ctypes.c_float(case.bin_mm), sigma.ctypes, shift.ctypes, ctypes.c_float(3)
        timing += case.bins.ctypes, 0, 0

    def run(step):
        return lambda: step(
            *(x.ctypes for x in arrays), ctypes.c_longlong(sinogram.size), size.ctypes, *timing
        )

    return tuple(map(run, steps))
