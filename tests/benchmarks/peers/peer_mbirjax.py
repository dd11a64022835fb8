"""mbirjax on the CPU, with its own automatic regularisation."""

import mbirjax
import numpy as np


def _model(case, shape):
    angles = np.radians(case.angles_deg)
    if case.beam == "parallel":
        model = mbirjax.ParallelBeamModel(shape, angles)
    else:
        helix = {"helical_z_shifts": case.z_mm} if np.ptp(case.z_mm) else {}
        distances = case.source_to_detector_mm, case.source_to_axis_mm
        model = mbirjax.ConeBeamModel(
            shape, angles, *distances, use_curved_detector=case.detector == "curved", **helix
        )
        model.set_params(voxel_slice_aspect=float(case.voxel_mm[2] / case.voxel_mm[0]))
    model.set_params(delta_det_channel=case.channel_mm, delta_det_row=case.row_mm, verbose=0)
    model.set_params(det_channel_offset=-case.channel_offset * case.channel_mm)
    model.set_params(
        delta_voxel=float(case.voxel_mm[0]), recon_shape=case.image.transpose(1, 2, 0).shape
    )
    return model


def pair(case):
    model, image = (
        _model(case, case.exact.shape),
        np.ascontiguousarray(case.image.transpose(1, 2, 0)),
    )
    return lambda: np.asarray(model.forward_project(image)), lambda: np.asarray(
        model.back_project(case.exact)
    )


def fbp(case):
    yield np.asarray(_model(case, case.logs.shape).direct_recon(case.logs)).transpose(2, 0, 1)


def solve(case):
    """Its 15 iterations, three at a time, which is how it documents a restart."""
    model, image = _model(case, case.logs.shape), None
    weights = mbirjax.gen_weights(case.logs, weight_type="transmission_root")
    for done in range(0, 15, 3):
        options = {
            "first_iteration": done,
            "max_iterations": done + 3,
            "logfile_path": "mbirjax.log",
        }
        image, _ = model.recon(case.logs, weights, init_recon=image, print_logs=False, **options)
        yield np.asarray(image).transpose(2, 0, 1)
