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

    def run(step):
        return lambda: step(
            *(x.ctypes for x in arrays), ctypes.c_longlong(sinogram.size), size.ctypes
        )

    return run(library.joseph3d_fwd), run(library.joseph3d_back)
