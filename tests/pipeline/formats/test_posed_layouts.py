"""Poses off a circle that a scanner's files state are used, and settings can replace them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from sinoflow import flows
from sinoflow.flows.scans import load, write_spec
from sinoflow.pipeline.ct.preprocess.stated_geometry import geometry_of
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.layouts import describe
from sinoflow.pipeline.store.keys import source_digest
from tests.lopsided import (
    CENTRES_MM,
    CHANNELS,
    FLAT,
    ROWS,
    assert_in_place,
    counts_of,
    integrals,
    pixels_mm,
    reconstructed,
)

from .test_handedness import IEC_MM, TURN_DEG
from .writing import PCA, metaimage_text, rtk_text, save_pictures

WAVE = np.sin(np.radians(2 * TURN_DEG))
CIRCLE = {"GantryAngle": TURN_DEG + 17, "SourceToIsocenterDistance": 150}
CIRCLE |= {"SourceToDetectorDistance": 300, "ProjectionOffsetX": 3, "ProjectionOffsetY": -2}
CIRCLE |= dict.fromkeys(("OutOfPlaneAngle", "InPlaneAngle", "SourceOffsetX", "SourceOffsetY"), 0)
C_ARM = {"OutOfPlaneAngle": 1.5 * WAVE, "InPlaneAngle": 1 - WAVE, "SourceOffsetX": WAVE}
C_ARM |= {"ProjectionOffsetX": 3 + 4 * WAVE, "SourceToDetectorDistance": 300 + 9 * WAVE}
PATHS = {
    "C-arm": C_ARM,
    "laminography": {"OutOfPlaneAngle": 20, "InPlaneAngle": 325, "SourceOffsetY": 4},
    "parallel": C_ARM | {"SourceToDetectorDistance": 0},
    "upright detector": {"InPlaneAngle": 90},
    "seen from behind": {"SourceToIsocenterDistance": -150, "SourceToDetectorDistance": -300},
}
FIRST_MM, SHAPE = np.array([-48.0, -30.0]), (60, ROWS, CHANNELS)


def views_of(path):
    own = {name: np.broadcast_to(value, 60) for name, value in (CIRCLE | path).items()}
    return [{name: values[n] for name, values in own.items()} for n in range(60)]


def turned(view):
    """The balls' centres in the detector's frame, by the rotations of RTK's geometry document."""
    angles_deg = [-view[f"{name}Angle"] for name in ("Gantry", "OutOfPlane", "InPlane")]
    return Rotation.from_euler("yxz", angles_deg, degrees=True).apply(IEC_MM)


def rtk_scan(folder, path, **shared):
    """Save the balls' projections in a cone beam. Return the scan's folder."""
    (scan := folder / "scan").mkdir(exist_ok=True)
    v, u = 2 * np.indices(SHAPE[1:]) + FIRST_MM[::-1, None, None]
    pictures = []
    for view in views_of(path):
        near_mm, far_mm = view["SourceToIsocenterDistance"], view["SourceToDetectorDistance"]
        x, y = u + view["ProjectionOffsetX"], v + view["ProjectionOffsetY"]
        source_mm = np.array([view["SourceOffsetX"], view["SourceOffsetY"], near_mm])
        ends_mm = np.stack([x, y, 0 * x + near_mm - (far_mm or 300)], axis=-1)
        pictures.append(integrals(source_mm, ends_mm, turned(view)))
    (scan / "g.xml").write_text(rtk_text(views_of(path), **shared))
    header = metaimage_text(SHAPE, 2, tuple(FIRST_MM.tolist()))
    (scan / "a.mha").write_bytes(header.encode() + np.stack(pictures).tobytes())
    return scan


@pytest.mark.parametrize("name", PATHS)
def test_points_fall_where_rtks_matrices_cast_them(tmp_path, name):
    cast_mm = []
    for view in views_of(PATHS[name]):
        at_mm, source_mm = turned(view), [view["SourceOffsetX"], view["SourceOffsetY"]]
        far_mm, depth_mm = view["SourceToDetectorDistance"], view["SourceToIsocenterDistance"]
        scale = far_mm / (depth_mm - at_mm[:, 2:]) if far_mm else 1
        offset_mm = [view["ProjectionOffsetX"], view["ProjectionOffsetY"]]
        cast_mm.append((at_mm[:, :2] - source_mm) * scale + source_mm - offset_mm)
    scan = load(rtk_scan(tmp_path, PATHS[name]))
    pixels = geometry_of(scan.spec.geometry, *SHAPE, "a").poses.pixels_of(CENTRES_MM)
    assert_allclose(pixels, (cast_mm - FIRST_MM) / 2 + 0.5, atol=1e-6)
    assert not scan.notes


def test_a_c_arm_comes_back_from_the_spec_that_init_writes(tmp_path):
    scan = rtk_scan(tmp_path, C_ARM)
    assert 'vectors = "g.xml:/a.mha"' in write_spec(scan, scan)[0].read_text()
    run, *balls = reconstructed(scan, tmp_path)
    assert_in_place(*balls)
    assert ["only approximate" in text for text in run.record["warnings"]] == [True]  # of FBP


def test_a_circle_and_a_cylinder_keep_the_usual_keys(tmp_path):
    slight = {"ProjectionOffsetX": 3 + 0.09 * WAVE, "OutOfPlaneAngle": 1e-13}
    found = describe(rtk_scan(tmp_path, slight))
    assert found.tables["geometry"]["channel_offset"] == 1 and not found.notes
    found = describe(rtk_scan(tmp_path, C_ARM, RadiusCylindricalDetector=300))
    assert found.tables["geometry"]["detector"] == "curved"
    assert "ProjectionOffsetX varies by 7.96 mm" in str(found.notes)


@pytest.mark.parametrize("way", ["folder", "init", "loaded", "protocol"])
def test_a_circles_key_brings_back_the_mean_circle(tmp_path, way):
    scan, settings = rtk_scan(tmp_path, C_ARM), ["geometry.channel_offset=auto"]
    (tmp_path / "p.toml").write_text('[geometry]\nchannel_offset = "auto"')
    scan = write_spec(scan, scan)[0] if way == "init" else load(scan) if way == "loaded" else scan
    found = load(scan, [], tmp_path / "p.toml") if way == "protocol" else load(scan, settings)
    table = found.spec.geometry
    assert (table.vectors, table.channel_offset, table.channel_mm) == (None, "auto", 2)
    assert "ProjectionOffsetX varies by 7.96 mm" in str(found.notes)
    assert "Leave out geometry.channel_offset" in found.notes[-1]


def test_only_what_needs_a_circle_gives_up_the_poses(tmp_path):
    scan = rtk_scan(tmp_path, {"ProjectionOffsetX": 0.3 * WAVE})
    assert load(scan, ["geometry.beam=cone", "recon.method=ifbp"]).spec.geometry.vectors
    assert not load(scan, ["geometry.beam=fan"]).spec.geometry.vectors
    scan = rtk_scan(tmp_path, {"SourceToIsocenterDistance": 150 + 30 * WAVE})
    assert not load(scan, ["recon.method=ifbp"]).spec.geometry.vectors
    with pytest.raises(InputError, match=r"near a circle.*Leave out geometry\.row_offset"):
        load(rtk_scan(tmp_path, PATHS["laminography"]), ["geometry.row_offset=1"])


def test_the_metaimage_that_places_the_detector_is_named_and_keyed(tmp_path, at):
    scan = rtk_scan(tmp_path, C_ARM)
    before, moved = source_digest(at("scan/g.xml")), (scan / "a.mha").read_bytes()
    (scan / "b.mha").write_bytes(moved.replace(b"-48", b"-46", 1))
    assert source_digest(load(scan / "a.mha").spec.geometry.vectors) == before
    assert source_digest(load(scan / "b.mha").spec.geometry.vectors) != before
    with pytest.raises(InputError, match=r'2 of a\.mha, b\.mha .* "g\.xml:/a\.mha"'):
        source_digest(at("scan/g.xml"))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("geometry.beam=parallel", 'Set geometry.beam = "cone"'),
        ("data.transpose=true", "is for the 32 rows and 48 channels of a.mha"),
        ("geometry.vectors=scan/g.xml:/b.mha", "b.mha cannot be"),
        ("geometry.vectors=g.xml", "has no MetaImage beside it"),
    ],
)
def test_rtks_poses_are_refused_for_other_frames(tmp_path, setting, message):
    scan = rtk_scan(tmp_path, C_ARM)
    (tmp_path / "g.xml").write_text((scan / "g.xml").read_text())
    with pytest.raises(InputError, match=message):
        flows.run(scan, out=tmp_path / "out", store=tmp_path / "store", settings=[setting])


def nikon_scan(folder, tilt_deg, stated_deg):
    """CIL turns the axis about x by minus the tilt, with the beam along y and z up."""
    (scan := folder / "scan").mkdir()
    v, u = pixels_mm(2)
    ends_mm = np.stack([3 - u, np.full_like(u, 150), -v], axis=-1)
    turns = Rotation.from_euler("zx", [(-a, -tilt_deg) for a in TURN_DEG], degrees=True)
    pictures = [integrals(np.array([0, -150.0, 0]), ends_mm, t.apply(CENTRES_MM)) for t in turns]
    save_pictures(scan, "part_{:04}.tif", counts_of(np.stack(pictures)))
    (scan / "part.xtekct").write_text(
        "[XTekCT]\nName=part\nSrcToObject=150\nSrcToDetector=300\nDetectorPixelSizeX=2\n"
        f"DetectorPixelSizeY=2\nWhiteLevel={FLAT}\nProjections=60\nInitialAngle=180\n"
        f"AngularStep=6\nObjectTilt={stated_deg}\n"
    )
    return scan


@pytest.mark.long
def test_nikons_tilt_as_cil_reads_it(tmp_path):
    assert_in_place(*reconstructed(nikon_scan(tmp_path, 12, 12), tmp_path)[1:])


def test_settings_give_a_layout_a_tilt_or_vectors(tmp_path):
    scan = nikon_scan(tmp_path, 0, 0.4)
    assert load(scan).spec.geometry.axis_tilt_deg == 0.4
    assert load(scan, ["geometry.axis_tilt_deg=30"]).spec.geometry.axis_tilt_deg == 30
    spec = load(scan, ["geometry.vectors=v.txt"]).spec
    assert spec.geometry.model_fields_set == {"beam", "vectors"} and spec.data.flip_rows
    with pytest.raises(InputError, match="Remove row_offset"):
        load(scan, ["geometry.vectors=v.txt", "geometry.row_offset=1"])


def test_vectors_answer_what_plain_projections_leave_open(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((3, 4, 5), np.uint16))
    scan = load(tmp_path / "a.npy", ["geometry.vectors=v.txt", "geometry.beam=cone"])
    assert scan.spec.geometry.vectors and "pixel size" not in str(scan.notes)


def test_a_steep_waygate_scan_asks_for_its_tilt(tmp_path):
    (tmp_path / "a.pca").write_text(PCA.replace("Tilt=0.000", "Tilt=45"))
    with pytest.raises(InputError, match=r"geometry\.axis_tilt_deg: .*Tilt' is 45°"):
        load(tmp_path, ["data.counts=a.npy"])
    scan = load(tmp_path, ["data.counts=a.npy", "geometry.axis_tilt_deg=-45"])
    assert scan.spec.geometry.axis_tilt_deg == -45 and "Tilt" not in str(scan.notes)
