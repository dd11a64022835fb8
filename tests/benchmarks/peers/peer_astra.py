"""ASTRA on the CPU: 2D only, and flat detectors only. Its fastest kernels, slice by slice."""

import astra
import numpy as np


def pair(case):
    grid, angles = astra.create_vol_geom(*case.image.shape[1:]), np.radians(case.angles_deg)
    channels, exact = case.exact.shape[2], case.exact
    scan, kernel = astra.create_proj_geom("parallel", case.channel_mm, channels, angles), "linear"
    if case.beam == "fan":
        beyond_mm = case.source_to_detector_mm - case.source_to_axis_mm
        scan = astra.create_proj_geom(
            "fanflat", case.channel_mm, channels, angles, case.source_to_axis_mm, beyond_mm
        )
        kernel, case.exact = "line_fanflat", case.exact_flat
    operator = astra.OpTomo(astra.create_projector(kernel, scan, grid))
    return (
        lambda: np.stack([operator.FP(plane) for plane in case.image], axis=1),
        lambda: [operator.BP(np.ascontiguousarray(exact[:, row])) for row in range(exact.shape[1])],
    )
