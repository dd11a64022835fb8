"""STIR: its ray-tracing matrix with all its symmetries, on a cylinder like our workload's.

It is timed on ring differences up to 1 and scaled by the number of lines.
"""

import stir


def pair(case):
    scanner = stir.Scanner(stir.Scanner.E1080)
    scanner.set_num_rings(41)
    scanner.set_num_detectors_per_ring(624)
    info = stir.ProjDataInfo.construct_proj_data_info(scanner, 1, 1, 312, 336, False)
    data = stir.ProjDataInMemory(stir.ExamInfo(), info)
    voxel = stir.FloatCartesianCoordinate3D(scanner.get_ring_spacing() / 2, 2, 2)
    extent = stir.IndexRange3D(
        stir.Int3BasicCoordinate((0, -150, -150)), stir.Int3BasicCoordinate((80, 149, 149))
    )
    image = stir.FloatVoxelsOnCartesianGrid(extent, stir.FloatCartesianCoordinate3D(0, 0, 0), voxel)
    image.fill(1)
    matrix = stir.ProjMatrixByBinUsingRayTracing()
    matrix.set_up(info, image)
    forward, back = (
        stir.ForwardProjectorByBinUsingProjMatrixByBin(matrix),
        stir.BackProjectorByBinUsingProjMatrixByBin(matrix),
    )
    forward.set_up(info, image)
    back.set_up(info, image)
    case.peer_share = len(case.starts) / (312 * 336 * (41 + 2 * 40))
    result = image.get_empty_copy()
    return lambda: forward.forward_project(data, image), lambda: back.back_project(result, data)
