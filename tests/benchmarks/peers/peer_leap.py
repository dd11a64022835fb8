"""LEAP's CPU build, by separable footprints. It projects the inscribed circle alone."""

import leapctype
import numpy as np


def pair(case):
    model, (views, rows, channels) = leapctype.tomographicModels(), case.exact.shape
    middle = (rows - 1) / 2, (channels - 1) / 2
    angles_deg = case.angles_deg.astype(np.float32)
    model.set_parallelbeam(views, rows, channels, case.row_mm, case.channel_mm, *middle, angles_deg)
    model.set_volume(*case.image.shape[::-1], case.voxel_mm[0], case.voxel_mm[2])
    image, exact = (np.ascontiguousarray(array, np.float32) for array in (case.image, case.exact))
    return (
        lambda: model.project(np.zeros_like(exact), image),
        lambda: model.backproject(exact, np.zeros_like(image)),
    )
