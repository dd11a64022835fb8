"""svmbir: a stored system matrix, made by the first call and read back by each later one."""

import os

import numpy as np
import svmbir


def pair(case):
    """On every eighth view, since the matrix takes many minutes to make."""
    case.peer_share = len(case.exact) / len(case.exact[::8])
    case.angles_deg, case.exact = case.angles_deg[::8], np.ascontiguousarray(case.exact[::8])
    options = {
        "num_threads": len(os.sched_getaffinity(0)),
        "verbose": 0,
        "svmbir_lib_path": "svmbir",
    }
    options |= {
        "delta_channel": case.channel_mm,
        "delta_pixel": 1.0,
        "center_offset": -case.channel_offset,
    }
    if case.beam == "fan":
        options |= {"geometry": "fan-curved", "dist_source_detector": case.source_to_detector_mm}
        options |= {"magnification": case.source_to_detector_mm / case.source_to_axis_mm}
    angles, side = np.radians(case.angles_deg), case.image.shape[1]
    return (
        lambda: svmbir.project(case.image, angles, case.exact.shape[2], **options),
        lambda: svmbir.backproject(case.exact, angles, num_rows=side, num_cols=side, **options),
    )
