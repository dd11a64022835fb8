"""A lopsided object comes back from each CT format with its hand, its way up and its size."""

import zlib

import h5py
import numpy as np
import pint
import pydicom
import pytest
import zarr
from nxtomo import NXtomo
from nxtomo.utils.transformation import DetXFlipTransformation, DetYFlipTransformation
from scipy.io import savemat
from scipy.spatial.transform import Rotation

from sinoflow import flows
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.layouts import describe
from tests.lopsided import (
    CENTRES_MM,
    CHANNELS,
    FLAT,
    ROWS,
    assert_in_place,
    counts_of,
    integrals,
    on_a_bench,
    reconstructed,
)

from .writing import (
    PCA,
    ctpd_file,
    ctpd_tags,
    metaimage_text,
    rtk_text,
    save_pictures,
    save_txrm,
)

TURN_DEG = np.arange(60) * 6.0
UPSIDE_DOWN_MM = CENTRES_MM * (1, -1, -1)


@pytest.fixture
def scan(tmp_path):
    (tmp_path / "scan").mkdir()
    return tmp_path / "scan"


def about_data(run):
    """The warnings that the data gave rise to, and not the reader's own notes."""
    return [text for text in run.record["warnings"] if text not in run.record["assumed"]]


def test_nikon_as_cil_reads_it_with_a_list_that_counts_down(scan, tmp_path):
    """CIL: the object's angle is minus the header's, and the pictures start at the top right."""
    header_deg = TURN_DEG + 2 * np.sin(np.radians(3 * TURN_DEG))
    pictures = on_a_bench(-header_deg, right=-1, up=-1, detector_up_mm=3)
    save_pictures(scan, "part_{:04}.tif", counts_of(pictures))
    (scan / "part.xtekct").write_text(
        "[XTekCT]\nName=part\nSrcToObject=150\nSrcToDetector=300\nDetectorPixelSizeX=2\n"
        f"DetectorPixelSizeY=2\nDetectorOffsetY=3\nWhiteLevel={FLAT}\nProjections=60\n"
        "InitialAngle=180\nAngularStep=6\n"
    )
    listed = (f"{n + 1}: {(40 - angle) % 360:.3f}" for n, angle in enumerate(header_deg))
    (scan / "part.ang").write_text("\n".join(["Proj Angle(deg)", *listed]))
    run, *balls = reconstructed(scan, tmp_path)
    assert_in_place(*balls)
    assert not run.record["warnings"]


def skyscan_log(prefix, rows=ROWS, more=""):
    return (
        f"[Acquisition]\nFilename Prefix={prefix}\nNumber Of Files= 61\nNumber Of Rows= {rows}\n"
        "Object to Source (mm)=150\nCamera to Source (mm)=300\nImage Pixel Size (um)=1000\n"
        f"Reference Intensity={FLAT}\nRotation Step (deg)=6.0\nRotation Direction=CC\n{more}"
    )


def test_skyscan_as_tigre_reads_it(scan, tmp_path):
    """TIGRE turns the source counter-clockwise about the way in which the rows' index grows."""
    pictures = on_a_bench(np.arange(61) * 6, right=-1, up=-1)
    save_pictures(scan, "bone_{:08}.tif", counts_of(pictures), first=0)
    (scan / "bone_.log").write_text(skyscan_log("bone_"))
    run, *balls = reconstructed(scan, tmp_path)
    assert_in_place(*balls)
    assert not about_data(run)


@pytest.mark.parametrize("method", ["fbp", "auto"])
def test_connected_skyscan_scans_give_one_image(scan, tmp_path, method):
    for part, lift_mm in enumerate([-9, 0, 9]):
        pictures = on_a_bench(np.arange(61) * 6, -1, -1, lift_mm=lift_mm, rows=14)
        save_pictures(scan, f"bone~0{part}{{:08}}.tif", counts_of(pictures), first=0)
        more = f"Number of connected scans=3\nScanning position={20 + lift_mm} mm\n"
        (scan / f"bone~0{part}.log").write_text(skyscan_log(f"bone~0{part}", 14, more))
    (scan / "bone.log").write_text(skyscan_log("bone~02", 14, more))
    run, *balls = reconstructed(scan, tmp_path, f"recon.method={method}")
    assert_in_place(*balls)
    assert not about_data(run)
    assert run.artifacts["export"].attrs["grid"]["size"][2] == 18 + 14  # all rows of all parts
    assert describe(scan / "bone.log").tables == describe(scan).tables
    assert "one of 3 connected" in str(describe(scan / "bone~01.log").notes)


def test_waygate_as_tomviz_reads_it(scan, tmp_path):
    """With the pictures as they lie, the source turns as it does for a Skyscan's CC."""
    turns_deg = np.r_[TURN_DEG + 2 * np.sin(np.radians(3 * TURN_DEG)), 360]
    save_pictures(scan, "plug{:05}.tif", counts_of(on_a_bench(-turns_deg, up=-1, detector_up_mm=4)))
    (scan / "plug.pca").write_text(PCA)
    rows = (
        f"{n + 1}\t{turn % 360:.3f}\t250\t2024-03-01 10:15:02" for n, turn in enumerate(turns_deg)
    )
    (scan / "plug.pcp").write_text("\n".join(["datos|x 2", "ImgNr\tRotPos\tU\tTime", *rows]))
    run, *balls = reconstructed(scan, tmp_path)
    assert_in_place(*balls)
    assert not about_data(run)


def test_zeiss_as_cil_reads_it_with_its_shifts(scan, tmp_path):
    """CIL: the object turns counter-clockwise, and each transmission is rolled by its shifts."""
    rng, angles_deg = np.random.default_rng(1), np.linspace(-180, 180, 121)
    shifts, flat = rng.integers(-3, 4, (2, 121)), rng.uniform(0.8, 1, (ROWS, CHANNELS)) * FLAT
    pictures = [
        np.roll(p, -by, (0, 1)) for p, by in zip(on_a_bench(angles_deg), shifts.T, strict=True)
    ]
    moves = {
        "Alignment__Y_Shifts": np.float32(shifts[0]),
        "Alignment__X_Shifts": np.float32(shifts[1]),
    }
    save_txrm(scan / "rock.txrm", counts_of(np.stack(pictures), flat), angles_deg, flat, **moves)
    (scan / "rock_Drift.txrm").touch()
    run, *balls = reconstructed(scan, tmp_path)
    assert_in_place(*balls)
    assert not run.record["warnings"]


@pytest.mark.parametrize(("across", "upward"), [(False, False), (True, False), (False, True)])
def test_nxtomo_by_its_library(scan, tmp_path, across, upward):
    """Unflipped frames have the top row first, and that row becomes the first slice."""
    units, entry = pint.get_application_registry(), NXtomo()
    pictures = on_a_bench(TURN_DEG / 2, -1 if across else 1, 1 if upward else -1, parallel=True)
    detector = entry.instrument.detector
    detector.data = counts_of(np.r_[np.zeros((1, ROWS, CHANNELS)), pictures])
    detector.image_key_control = [1] + [0] * 60
    detector.x_pixel_size = detector.y_pixel_size = 1000 * units.micrometer
    detector.transformations.add_transformation(DetYFlipTransformation(flip=across))
    detector.transformations.add_transformation(DetXFlipTransformation(flip=upward))
    entry.sample.rotation_angle = np.r_[0, TURN_DEG / 2] * units.degree
    entry.save(str(scan / "a.nx"), "entry0000")
    run, *balls = reconstructed(scan, tmp_path)
    assert_in_place(*balls, UPSIDE_DOWN_MM)
    assert not run.record["warnings"]

    entry.sample.rotation_angle = np.r_[0, TURN_DEG] * units.degree
    entry.save(str(scan / "a.nx"), "entry0001")
    for name in "entry0000", "entry0001":
        spec = flows.scans.load(f"{scan / 'a.nx'}:/{name}/data/data").spec
        assert spec.geometry.angles_deg.inner.startswith(f"/{name}/")
        assert (spec.geometry.channel_mm, spec.data.flip_channels) == (pytest.approx(1), across)


def test_data_exchange_with_the_stages_start_and_step(scan, tmp_path):
    """dxchange's read_aps_tomoscan_hdf5 takes the angles from there if theta is missing."""
    with h5py.File(scan / "a.h5", "w") as file:
        file["exchange/data"] = counts_of(on_a_bench(20 + TURN_DEG, up=-1, parallel=True))
        file["exchange/data_white"] = np.full((2, ROWS, CHANNELS), FLAT)
        rotation = file.create_group("process/acquisition/rotation")
        rotation.update({"rotation_start": [20.0], "rotation_step": [6.0], "num_angles": [60]})
        name = "measurement/instrument/objective/resolution"
        file.create_dataset(name, data=[1000.0]).attrs["units"] = "microns"
    run, *balls = reconstructed(scan, tmp_path)
    assert_in_place(*balls, UPSIDE_DOWN_MM)
    assert not run.record["warnings"]


RTK_PATHS = {
    "cone": ({"ProjectionOffsetX": 5, "ProjectionOffsetY": -3, "InPlaneAngle": 358}, 0),
    "helix": ({"RadiusCylindricalDetector": 300, "ProjectionOffsetX": 3}, 14),
    "parallel": ({"SourceToDetectorDistance": 0, "ProjectionOffsetX": -2}, 0),
    "shifted source": ({"SourceOffsetX": 4, "ProjectionOffsetX": 4}, 0),
}
IEC_MM = CENTRES_MM[:, [0, 2, 1]] * (-1, 1, 1)  # of a patient head first and supine


def rtk_path(name):
    """The shared parameters, each view's, the pitch, and the first pixel's place."""
    shared, feed_mm = RTK_PATHS[name]
    shared = {"SourceToIsocenterDistance": 150, "SourceToDetectorDistance": 300} | shared
    turns = np.arange(240) / 60 if feed_mm else TURN_DEG / 360
    views = [{"GantryAngle": (100 - 360 * turn) % 360} for turn in turns]
    for view, turn in zip(views, turns, strict=True) if feed_mm else ():
        view["SourceOffsetY"] = view["ProjectionOffsetY"] = feed_mm * (turn - 2)
    pitch_mm = 1 if name == "parallel" else 2
    return shared, views, pitch_mm, (-24 * pitch_mm, -15 * pitch_mm)


@pytest.mark.parametrize("name", RTK_PATHS)
def test_rtk_by_its_geometry_document(scan, tmp_path, name):
    shared, views, pitch_mm, first_mm = rtk_path(name)
    v, u = np.indices((ROWS, CHANNELS)) * pitch_mm + np.array(first_mm[::-1])[:, None, None]
    pictures = []
    for view in views:
        own = {"SourceOffsetY": 0, "ProjectionOffsetY": 0, "InPlaneAngle": 0} | shared | view
        x, y = u + own["ProjectionOffsetX"], v + own["ProjectionOffsetY"]
        ends, starts = np.stack([x, y, 0 * x - 150], -1), np.array([0, own["SourceOffsetY"], 150])
        starts[0] = own.get("SourceOffsetX", 0)
        if name == "helix":
            ends = np.stack([300 * np.sin(x / 300), y, 150 - 300 * np.cos(x / 300)], -1)
        turn = Rotation.from_euler("yz", [-own["GantryAngle"], -own["InPlaneAngle"]], degrees=True)
        starts = ends * (1, 1, -1) if name == "parallel" else starts
        pictures.append(integrals(starts, ends, turn.apply(IEC_MM)))
    pictures = np.stack(pictures)
    (scan / "geometry.xml").write_text(rtk_text(views, **shared))
    header = metaimage_text(pictures.shape, pitch_mm, first_mm)
    if name == "cone":
        header = header.replace("LOCAL", "a.zraw").replace(
            "Offset", "CompressedData = True\nOffset"
        )
        (scan / "a.mhd").write_text(header)
        (scan / "a.zraw").write_bytes(zlib.compress(pictures.tobytes()))
    else:
        pictures = np.exp(-pictures) if name == "parallel" else pictures  # before the logarithm
        (scan / "a.mha").write_bytes(header.encode() + pictures.tobytes())
    run, *balls = reconstructed(scan, tmp_path)
    assert_in_place(*balls)
    assert not about_data(run)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", RTK_PATHS)
def test_rtk_by_its_library(scan, tmp_path, name):
    itk = pytest.importorskip("itk", reason="RTK takes 2 GB. `pip install -e '.[rtk]'` adds it.")
    from tests.lopsided import MU, RADII_MM

    shared, views, pitch_mm, first_mm = rtk_path(name)
    geometry = itk.ThreeDCircularProjectionGeometry.New()
    geometry.SetRadiusCylindricalDetector(shared.get("RadiusCylindricalDetector", 0))
    order = "SourceToIsocenterDistance", "SourceToDetectorDistance", "GantryAngle"
    order += "ProjectionOffsetX", "ProjectionOffsetY", "OutOfPlaneAngle", "InPlaneAngle"
    for view in views:
        values = ((shared | view).get(key, 0) for key in (*order, "SourceOffsetX", "SourceOffsetY"))
        geometry.AddProjection(*map(float, values))
    writer = itk.ThreeDCircularProjectionGeometryXMLFileWriter.New()
    writer.SetFilename(str(scan / "geometry.xml"))
    writer.SetObject(geometry)
    writer.WriteFile()
    image = itk.image_from_array(np.zeros((len(views), ROWS, CHANNELS), np.float32))
    image.SetOrigin([*first_mm, 0])
    image.SetSpacing([pitch_mm, pitch_mm, 1])
    for centre_mm, radius_mm in zip(IEC_MM.tolist(), RADII_MM.tolist(), strict=True):
        image = itk.ray_ellipsoid_intersection_image_filter(
            image, geometry=geometry, center=centre_mm, axis=[radius_mm] * 3, density=MU
        )
    itk.imwrite(image, str(scan / "a.mha"), compression=name == "helix")
    assert_in_place(*reconstructed(scan, tmp_path)[1:])


# Where the patient's right, front and head point, for one who faces the gantry from the table:
# to that viewer's right, up, and away.
FACING = {
    "HFS": [(-1, 0, 0), (0, 1, 0), (0, 0, 1)],
    "FFS": [(1, 0, 0), (0, 1, 0), (0, 0, -1)],
    "HFP": [(1, 0, 0), (0, -1, 0), (0, 0, 1)],
    "FFP": [(-1, 0, 0), (0, -1, 0), (0, 0, -1)],
}


def save_ctpd_scan(folder, position, maker="SIEMENS", frames_a_file=1):
    """A helix in the manual's left-handed frame, whose x, y and z are those of FACING."""
    centres_mm = CENTRES_MM @ np.array(FACING[position])
    central = np.array([22.25, 6.5])
    if maker == "GE MEDICAL SYSTEMS":  # PyTomography: z is the patient's
        centres_mm[:, 2] = CENTRES_MM[:, 2]
    rows, channels = np.indices((12, CHANNELS)) + 1 - central[::-1, None, None]
    views, stored = [], []
    for n in range(240):
        phi, z_mm = np.radians(30 - 6 * n) % (2 * np.pi), 20 - n / 6
        source = np.array([-150 * np.sin(phi), 150 * np.cos(phi), z_mm])
        fan = phi + channels * 2 / 300
        ends = source + np.stack([300 * np.sin(fan), -300 * np.cos(fan), -2 * rows], -1)
        stored.append(np.rint((integrals(source, ends, centres_mm) + 1) * 1e4).astype(np.uint16))
        photons = 1e5 * (1.5 + np.cos(phi)) * np.linspace(0.5, 1, CHANNELS)
        views.append({0x70311001: phi, 0x70311002: z_mm, 0x70331065: photons})
    central[0] = CHANNELS - central[0] if maker == "GE MEDICAL SYSTEMS" else central[0]
    fixed = {0x70291002: 2, 0x70291006: 2, 0x70311003: 150, 0x70311031: 300, 0x70311033: central}
    for n in range(0, 240, frames_a_file):
        about = {"PatientPosition": position, "Manufacturer": maker, "InstanceNumber": n + 1}
        if frames_a_file == 1:
            item = ctpd_file(stored[n], 1e-4, fixed | views[n], **about)
        else:
            item = ctpd_file(np.stack(stored[n : n + frames_a_file]), 1e-4, fixed, **about)
            groups = [ctpd_tags(pydicom.Dataset(), view) for view in views[n : n + frames_a_file]]
            for number, group in enumerate(groups, n + 1):
                group.InstanceNumber = number
            item.PerFrameFunctionalGroupsSequence = groups
            item.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        item.save_as(folder / f"{n * 7 % 241}.dcm", enforce_file_format=True)


@pytest.mark.parametrize(
    ("position", "maker", "frames_a_file"),
    [
        ("HFS", "SIEMENS", 1),
        ("FFS", "SIEMENS", 80),
        ("HFP", "GE MEDICAL SYSTEMS", 80),
        ("FFP", "GENERIC", 240),
        ("FFS", "GE MEDICAL SYSTEMS", 80),
    ],
)
def test_dicom_ct_pd_in_each_position(scan, tmp_path, position, maker, frames_a_file):
    save_ctpd_scan(scan, position, maker, frames_a_file)
    run, *balls = reconstructed(scan, tmp_path)
    assert_in_place(*balls)
    assert not run.record["warnings"]
    spec = run.record["spec"]
    assert spec["patient"]["position"] == position
    assert np.ptp(spec["data"]["tube_ma"]) == pytest.approx(1.5e5, rel=1e-3)
    assert spec["data"]["bowtie"][0] / spec["data"]["bowtie"][-1] == pytest.approx(0.5)


def test_a_users_own_spec_gets_the_position_and_the_photons_too(scan, tmp_path):
    save_ctpd_scan(scan, "FFS")
    (scan / f"{100 * 7 % 241}.dcm").unlink()
    flows.scans.write_spec(scan, tmp_path / "scan.toml")
    text = (tmp_path / "scan.toml").read_text()
    spec = flows.scans.load(tmp_path / "scan.toml").spec
    bare = spec.model_copy(
        update={
            "data": spec.data.model_copy(update={"tube_ma": None, "bowtie": None}),
            "patient": type(spec.patient)(),
        }
    )
    assert flows.ct.resolved(bare) == flows.ct.resolved(spec)
    assert 'position = "FFS"' in text
    assert "gap between 100 and 102" in str(flows.plan(bare, store=tmp_path / "store").warnings)


@pytest.mark.parametrize("kind", ["mat", "tiff", "zarr"])
def test_axes_in_another_order(scan, tmp_path, kind):
    counts = counts_of(on_a_bench(-TURN_DEG / 2, parallel=True))
    flats = np.full((3, ROWS, CHANNELS), FLAT, np.uint16)
    if kind == "mat":
        savemat(scan / "a.mat", {"p": counts.transpose(2, 0, 1), "air": flats[0].T})
        data = 'counts = "a.mat:/p"\nflat = "a.mat:/air"\naxes = ["channel", "view", "row"]'
    elif kind == "tiff":
        save_pictures(scan, "sino_{}.tif", counts.transpose(1, 0, 2))
        save_pictures(scan, "flat_{}.tif", flats)
        data = 'counts = "sino_*"\nflat = "flat_*"\naxes = ["Row", "View", "Channel"]'
    else:
        zarr.save_group(scan / "a.zarr", counts=counts.T, flat=flats.T)
        data = 'counts = "a.zarr"\nflat = "a.zarr"\naxes = ["channel", "row", "view"]'
    geometry = 'beam = "parallel"\nchannel_mm = 1\nangle_step_deg = 3'
    text = f'format = 1\nmodality = "ct"\n[data]\n{data}\n[geometry]\n{geometry}'
    (scan / "scan.toml").write_text(text)
    assert_in_place(*reconstructed(scan, tmp_path)[1:])


def test_counts_of_a_small_object_are_not_taken_for_line_integrals(scan, tmp_path):
    np.save(scan / "a.npy", FLAT * np.exp(-on_a_bench(-TURN_DEG / 2, parallel=True)))
    geometry = 'beam = "parallel"\nchannel_mm = 1\nangle_step_deg = 3'
    text = f'format = 1\nmodality = "ct"\n[data]\nline_integrals = "a.npy"\n[geometry]\n{geometry}'
    (scan / "scan.toml").write_text(text)
    with pytest.raises(InputError, match="look like counts"):
        reconstructed(scan, tmp_path)
