"""Vectors and ASTRA's dictionaries give the scan that they describe, and its fastest projector."""

import numpy as np
import pytest

from sinoflow.pipeline import Geometry, Grid, InputError, Projector, line_integrals, voxelise
from sinoflow.pipeline.ct.projector.choice import projector_for
from sinoflow.pipeline.ct.projector.posed.pair import PosedProjector
from sinoflow.pipeline.ct.projector.views import kernel_name
from sinoflow.pipeline.ct.workloads import WORKLOADS
from tests.pipeline.ct.projector.trajectories import (
    Ellipsoid,
    Scan,
    facing,
    laminography,
    rays_of,
    saddle,
    turned,
)
from tests.scans import rms

GRID = Grid((30, 24, 14), (1.5, 1.6, 1.8), (2, -1.5, 1))
BODY = Ellipsoid((46, 34, 30), (4, -3, 2), 25, 0.02)
ANGLES_DEG = np.arange(36) * 20.0 + 3.3
FLAT = {"rows": 12, "channels": 40, "channel_mm": 2.1, "row_mm": 2.4}
OFFSETS = {"channel_offset": 1.25, "row_offset": -0.75}
CONE = FLAT | OFFSETS | {"source_to_axis_mm": 150, "source_to_detector_mm": 270}
PLAIN = {
    "circle": Geometry("cone", ANGLES_DEG[:18], **CONE, z_mm=2),
    "helix": Geometry("cone", ANGLES_DEG, **CONE, z_mm=ANGLES_DEG / 40 - 8),
    "parallel": Geometry("parallel", ANGLES_DEG[:9], **FLAT, **OFFSETS),
}
ANGLES_RAD = np.array([0, 0.4, 1.3, 2.9, 4.4])
DISTANCES = {"DistanceOriginSource": 150, "DistanceOriginDetector": 120}


def noise(shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


def vectors_of(geometry):
    """The frame of docs/geometry.md, written out."""
    near_mm = geometry.source_to_axis_mm
    pose = facing(geometry.beam, 2.1, 2.4, near_mm, geometry.source_to_detector_mm - near_mm)
    pose[1] += 1.25 * pose[2] - 0.75 * pose[3]
    vectors = turned(pose, "z", geometry.angles_deg)
    vectors[:, int(geometry.beam == "parallel") : 2, 2] += geometry.z_mm[:, None]
    return vectors


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize("flips", [(), (1,), (2,), (1, 2)], ids=str)
@pytest.mark.parametrize("plain", PLAIN.values(), ids=PLAIN)
def test_a_plain_scans_vectors_get_its_kernels_and_its_numbers(plain, flips, as_text):
    vectors = vectors_of(plain)
    vectors[:, [4 - axis for axis in flips]] *= -1
    if as_text:
        vectors = np.char.mod("%.6g", vectors).astype(float)
    geometry = Scan(plain.beam, vectors, 12, 40).geometry
    assert not isinstance(projector_for(geometry, GRID), PosedProjector)
    if not flips:
        assert kernel_name(geometry, 14, "auto") == kernel_name(plain, 14, "auto")
    got, expected = Projector(geometry, GRID), Projector(plain, GRID)
    x, y = noise(GRID.shape), noise(plain.shape, 1)
    assert rms(np.flip(got.forward(x), flips) - expected.forward(x)) < 1e-5 * rms(got.forward(x))
    assert rms(got.back(np.flip(y, flips)) - expected.back(y)) < 1e-5 * rms(expected.back(y))


def test_one_view_that_strays_by_a_fifth_of_a_pixel_is_not_taken_as_plain():
    vectors = vectors_of(PLAIN["circle"])
    vectors[5, 1] += 0.2 * vectors[5, 2]
    geometry = Scan("cone", vectors, 12, 40).geometry
    assert isinstance(projector_for(geometry, GRID), PosedProjector)
    np.testing.assert_allclose(geometry.to_vectors(), vectors.reshape(-1, 12), atol=1e-9)


@pytest.mark.parametrize("beam", ["cone", "parallel"])
def test_a_tilted_axis_is_laminography(beam):
    scan, distances = laminography(beam), (150, 270) if beam == "cone" else ()
    pixel_mm = np.linalg.norm(scan.vectors[0, 2:], axis=1)
    geometry = Geometry(beam, np.arange(9) * 40 + 5, 44, 54, *pixel_mm, *distances).tilted(30)
    got = line_integrals(geometry, [BODY.shape], rays=1)
    np.testing.assert_allclose(got, BODY.integrals(*rays_of(scan, 1)), atol=1e-5)


def test_the_tilted_workload_is_the_cone_with_a_beam_that_rises_by_30_degrees():
    (cone, cube), (tilted, grid) = WORKLOADS["cone"], WORKLOADS["tilted"]
    expected = turned(facing("cone", 2, 2, 700, 700), "xz", 30, cone.angles_deg)
    assert (tilted.shape, grid) == (cone.shape, cube)
    np.testing.assert_allclose(tilted.to_vectors(), expected.reshape(-1, 12), atol=1e-9)


def test_the_subsets_of_a_posed_scan_make_up_the_whole():
    whole = Projector(saddle(10).geometry, GRID)
    x, y, parts = noise(GRID.shape), noise(whole.data_shape, 1), whole.subsets(3)
    assert sorted(np.concatenate([part.indices for part in parts])) == list(range(10))
    for part in parts:
        np.testing.assert_allclose(part.forward(x), whole.forward(x)[part.indices], atol=1e-4)
    back = sum(part.back(y[part.indices]) for part in parts)
    np.testing.assert_allclose(back, whole.back(y), atol=1e-4)


@pytest.mark.torch
def test_a_posed_module_has_the_back_projection_as_its_gradient():
    import torch

    projector = Projector(saddle(4).geometry, GRID)
    x, y = noise((2, *GRID.shape)), noise((2, *projector.data_shape), 1)
    images = torch.tensor(x, requires_grad=True)
    data = projector.torch()(images)
    (data * torch.tensor(y)).sum().backward()
    np.testing.assert_allclose(data.detach(), [projector.forward(own) for own in x], atol=1e-5)
    np.testing.assert_allclose(images.grad, [projector.back(own) for own in y], atol=1e-5)


@pytest.mark.parametrize(("kind", "beam"), [("cone", "cone"), ("parallel3d", "parallel")])
def test_astras_circle_starts_along_y_and_turns_from_x_to_y(kind, beam):
    spacing = {"DetectorSpacingX": 2.1, "DetectorSpacingY": 2.4}
    given = {"type": kind, "DetectorRowCount": 12, "DetectorColCount": 40}
    geometry = Geometry.from_astra(given | spacing | DISTANCES | {"ProjectionAngles": ANGLES_RAD})
    scan = Scan(beam, turned(facing(beam, 2.1, 2.4), "z", np.degrees(ANGLES_RAD)), 12, 40)
    assert not geometry.is_posed
    got = line_integrals(geometry, [BODY.shape], rays=1)
    np.testing.assert_allclose(got, BODY.integrals(*rays_of(scan, 1)), atol=1e-5)


@pytest.mark.parametrize("scan", [saddle(), laminography("parallel")], ids=["cone", "parallel"])
def test_astras_vectors_keep_their_rays_on_the_way_in_and_out(scan):
    kind = "cone_vec" if scan.beam == "cone" else "parallel3d_vec"
    given = {"type": kind, "DetectorRowCount": scan.rows, "DetectorColCount": scan.channels}
    out = Geometry.from_astra(given | {"Vectors": scan.vectors.reshape(-1, 12)}).to_astra()
    returned = scan._replace(vectors=out.pop("Vectors").reshape(-1, 4, 3))
    assert out == given
    got, expected = (BODY.integrals(*rays_of(own, 1)) for own in (returned, scan))
    np.testing.assert_allclose(got, expected, atol=1e-6)


@pytest.mark.parametrize("path", ["angles", "vectors", "strayed"])
@pytest.mark.parametrize(("kind", "beam"), [("fanflat", "cone"), ("parallel", "parallel")])
def test_astras_2d_scan_projects_one_slice(kind, beam, path):
    vectors = turned(facing(beam, 1.3, 1), "z", np.degrees(ANGLES_RAD))
    given = {"type": kind, "DetectorWidth": 1.3, "ProjectionAngles": ANGLES_RAD} | DISTANCES
    if path != "angles":
        vectors[:, 1, :2] += (path == "strayed") * 8 * noise((5, 2))
        given = {"type": f"{kind}_vec", "Vectors": vectors[:, :3, :2].reshape(-1, 6)}
    window = {"WindowMinX": -23, "WindowMaxX": 31, "WindowMinY": -25, "WindowMaxY": 17}
    grid = Grid.from_astra({"GridRowCount": 84, "GridColCount": 108, "option": window})
    disc = BODY._replace(size_mm=(46, 34, 1e4))
    projector = Projector(Geometry.from_astra(given | {"DetectorCount": 80}), grid)
    exact = disc.integrals(*rays_of(Scan(beam, vectors, 1, 80), 4))
    got = projector.forward(voxelise([disc.shape], grid, "mu_per_mm"))
    assert rms(got - exact) < 0.01 * rms(exact)


@pytest.mark.parametrize("key", ["option", "options"])
def test_astras_volume_has_its_rows_along_y_and_its_window_in_mm(key):
    counts = {"GridRowCount": 3, "GridColCount": 4, "GridSliceCount": 5}
    ends = {"MinX": -1, "MaxX": 7, "MinY": 2, "MaxY": 5, "MinZ": -15, "MaxZ": 0}
    window = {f"Window{name}": end for name, end in ends.items()}
    grid = Grid((4, 3, 5), (2, 1, 3), (3, 3.5, -7.5))
    assert Grid.from_astra(counts | {key: window}) == grid
    assert grid.to_astra() == counts | {"option": window}
    assert Grid.from_astra(counts) == Grid((4, 3, 5), (1, 1, 1))


CIRCLE = {"ProjectionAngles": ANGLES_RAD} | DISTANCES
FAN = CIRCLE | {"type": "fanflat", "DetectorWidth": 1, "DetectorCount": 8}
CONE = CIRCLE | {
    "type": "cone",
    "DetectorSpacingX": 1,
    "DetectorSpacingY": 1,
    "DetectorColCount": 8,
}


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"type": "sparse_matrix"}, "sparse_matrix"),
        ({"type": ["cone"]}, "create_proj_geom"),
        ({"type": "cone_vec"}, "needs the key 'Vectors'"),
        ({"type": "fanflat_vec", "Vectors": np.ones((3, 12))}, "6 numbers"),
        ({"type": "parallel", "ProjectionAngles": [0], "DetectorWidth": [1, 2]}, "DetectorWidth"),
        ({"type": "parallel", "ProjectionAngles": [0], "DetectorWidth": "wide"}, "DetectorWidth"),
        ({"type": np.array(["cone", "cone"])}, "create_proj_geom"),
        (FAN | {"DistanceOriginSource": 0}, "DistanceOriginSource is 0"),
        (CONE | {"DetectorRowCount": 0}, "rows"),
        (CONE | {"DetectorRowCount": None}, "needs the key 'DetectorRowCount'"),
    ],
)
def test_a_dictionary_that_is_not_astras_is_refused_by_name(given, words):
    with pytest.raises(InputError, match=words):
        Geometry.from_astra(given)
