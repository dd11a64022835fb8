"""RTK: Joseph's forward projector, and the faster of its matched and its voxel-driven back one."""

import itk
import numpy as np
from itk import RTK

KIND = itk.Image[itk.F, 3]


def _image(array, spacing, shift=(0, 0, 0)):
    image = itk.image_from_array(np.ascontiguousarray(array, np.float32))
    image.SetSpacing([float(s) for s in spacing])
    sides = zip(array.shape[::-1], spacing, shift, strict=True)
    image.SetOrigin([float((o - (n - 1) / 2) * s) for n, s, o in sides])
    return image


def _posed(vectors):
    """Our (x, y, z) is RTK's (x, -z, y)."""
    geometry, point, step = (
        RTK.ThreeDCircularProjectionGeometry.New(),
        itk.Point[itk.D, 3],
        itk.Vector[itk.D, 3],
    )
    for source, centre, *steps in vectors.reshape(-1, 4, 3)[:, :, [0, 2, 1]] * [1, 1, -1]:
        units = (step((own / np.linalg.norm(own)).tolist()) for own in steps)
        if not geometry.AddProjection(point(source.tolist()), point(centre.tolist()), *units):
            raise ValueError("RTK refused a pose")
    return geometry


def _regular(case):
    geometry = RTK.ThreeDCircularProjectionGeometry.New()
    for angle, z in zip(case.angles_deg.tolist(), case.z_mm.tolist(), strict=True):
        geometry.AddProjection(
            case.source_to_axis_mm, case.source_to_detector_mm, angle, 0, z, 0, 0, 0, z
        )
    if case.detector == "curved":
        geometry.SetRadiusCylindricalDetector(case.source_to_detector_mm)
    return geometry


def _setting(case):
    """RTK's axis of rotation is y."""
    geometry = _posed(case.vectors) if hasattr(case, "vectors") else _regular(case)

    def volume(image):
        return _image(image.transpose(1, 0, 2), case.voxel_mm[[0, 2, 1]])

    def views(data):
        return _image(data, (case.channel_mm, case.row_mm, 1), (case.channel_offset, 0, 0))

    return geometry, volume, views


def _run(step, geometry, *inputs):
    for n, image in enumerate(inputs):
        step.SetInput(n, image)
    step.SetGeometry(geometry)
    step.Update()
    return itk.array_from_image(step.GetOutput())


def pair(case):
    geometry, volume, views = _setting(case)

    def back(kind):
        return lambda: _run(
            kind[KIND, KIND].New(), geometry, volume(0 * case.image), views(case.exact)
        )

    def forward():
        step = RTK.JosephForwardProjectionImageFilter[KIND, KIND].New()
        return _run(step, geometry, views(0 * case.exact), volume(case.image))

    return forward, back(RTK.JosephBackProjectionImageFilter), back(RTK.BackProjectionImageFilter)


def fbp(case):
    geometry, volume, views = _setting(case)
    step = RTK.FDKConeBeamReconstructionFilter[KIND].New()
    yield _run(step, geometry, volume(0 * case.image), views(case.logs)).transpose(1, 0, 2)


def solve(case):
    """OS-SART with ten subsets, kept positive."""
    geometry, volume, views = _setting(case)
    image = 0 * case.image
    for _ in range(30):
        step = RTK.SARTConeBeamReconstructionFilter[KIND, KIND].New()
        step.SetNumberOfIterations(1)
        step.SetNumberOfProjectionsPerSubset(len(case.angles_deg) // 10)
        step.SetLambda(1.0)
        step.SetEnforcePositivity(True)
        step.SetDisableDisplacedDetectorFilter(True)
        image = _run(step, geometry, volume(image), views(case.logs)).transpose(1, 0, 2)
        yield image
