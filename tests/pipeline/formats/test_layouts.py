import tomllib

import h5py
import numpy as np
import pydicom
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.facts import Fact
from sinoflow.pipeline.formats.layouts import Found, describe
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.stacks import open_stack
from sinoflow.pipeline.formats.template import spec_text
from sinoflow.pipeline.formats.text import read_numbers

NIKON = """[XTekCT]
Name=part
SrcToObject=80.5
SrcToDetector=1100
DetectorPixelSizeX=0.2
DetectorPixelSizeY=0.25
WhiteLevel=60000.0
Projections=12
InitialAngle=3.5
AngularStep=30
"""
SKYSCAN = """[System]
Camera Pixel Size (um)=9.0
[Acquisition]
Filename Prefix=bone_
Number Of Files=  12
Number of Rows= 5
Optical Axis (line)= 3
Object to Source (mm)=50.000
Camera to Source (mm)=200.0
Image Pixel Size (um)=4.5
Reference Intensity=58000
Rotation Step (deg)=0.600
Rotation Direction=CC
[Reconstruction]
Rotation Step (deg)=1.2
"""


def written(path, folder):
    """The spec as `init` writes it and `run` reads it back."""
    return tomllib.loads(spec_text(describe(path), folder))


def frames_of(spec, folder, key, role=None):
    stack = open_stack(Source(spec["data"][key], folder), role or key)
    return stack.read(0, stack.shape[0])


def save_pictures(folder, pattern, frames):
    for index, frame in enumerate(frames):
        tifffile.imwrite(folder / pattern.format(index + 1), frame)


def test_data_exchange(tmp_path, frames):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"] = frames, frames[:2] + 5
        file["exchange/theta"] = np.arange(12) * 15
        name = "measurement/instrument/detector/actual_pixel_size_x"
        file.create_dataset(name, data=[0.65]).attrs["units"] = "microns"
    spec = written(tmp_path, tmp_path)
    assert_array_equal(frames_of(spec, tmp_path, "counts"), frames)
    assert_array_equal(frames_of(spec, tmp_path, "flat"), frames[:2] + 5)
    assert "dark" not in spec["data"]
    assert spec["geometry"]["channel_mm"] == spec["geometry"]["row_mm"] == 0.00065
    assert read_numbers(Source(spec["geometry"]["angles_deg"], tmp_path))[-1] == 165


def test_nxtomo(tmp_path, frames):
    with h5py.File(tmp_path / "a.nx", "w") as file:
        detector = file.create_group("entry0/instrument/detector")
        detector["data"], detector["image_key"] = frames, [2, 1] + [0] * 10
        detector["image_key_control"] = [2, 1] + [0] * 9 + [-1]
        detector.create_dataset("x_pixel_size", data=2e-6).attrs["units"] = "m"
        detector.create_dataset("y_pixel_size", data=3e-6).attrs["units"] = "m"
        file["entry0/sample/rotation_angle"] = np.arange(12) * 2.0
        file["entry0/data/data"] = h5py.SoftLink("/entry0/instrument/detector/data")
    spec = written(tmp_path / "a.nx", tmp_path)
    assert_array_equal(frames_of(spec, tmp_path, "counts"), frames[2:11])
    assert_array_equal(frames_of(spec, tmp_path, "dark"), frames[:1])
    assert (spec["geometry"]["channel_mm"], spec["geometry"]["row_mm"]) == (0.002, 0.003)
    assert_array_equal(
        read_numbers(Source(spec["geometry"]["angles_deg"], tmp_path)), range(4, 22, 2)
    )


def test_helsinki_cone_beam(tmp_path, frames):
    parameters = {"angles": np.arange(12.0), "pixelSize": 0.05, "pixelSizePost": 0.2}
    parameters |= {"distanceSourceOrigin": 400, "distanceSourceDetector": 550}
    struct = {"sinogram": frames.transpose(2, 0, 1), "parameters": parameters}
    savemat(tmp_path / "a.mat", {"CtData": struct})
    spec = written(tmp_path, tmp_path)
    assert_array_equal(frames_of(spec, tmp_path, "line_integrals", "counts"), frames)
    assert (spec["geometry"]["beam"], spec["geometry"]["channel_mm"]) == ("cone", 0.2)


@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace(".", ",").replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("(um)", "(µm)").replace("=", " = ").encode("latin-1"),
    ],
)
def test_scanner_logs_however_they_were_saved(tmp_path, frames, save):
    (tmp_path / "part.xtekct").write_bytes(save(NIKON))
    (tmp_path / "bone_.log").write_bytes(save(SKYSCAN))
    save_pictures(tmp_path, "part_{:04}.tif", frames)
    save_pictures(tmp_path, "bone_{:04}.tif", frames + 1)
    save_pictures(tmp_path, "bone_rec{:04}.tif", frames[:3])
    nikon, skyscan = (written(tmp_path / name, tmp_path) for name in ("part.xtekct", "bone_.log"))
    assert_array_equal(frames_of(nikon, tmp_path, "counts"), frames)
    assert_array_equal(frames_of(skyscan, tmp_path, "counts"), frames + 1)
    assert (nikon["data"]["flat"], skyscan["data"]["flat"]) == (60000, 58000)
    keys = "source_to_axis_mm", "source_to_detector_mm", "channel_mm", "row_mm", "angle_step_deg"
    assert [nikon["geometry"][key] for key in keys] == [80.5, 1100, 0.2, 0.25, 30]
    assert [skyscan["geometry"][key] for key in keys] == [50, 200, 0.018, 0.018, -0.6]
    assert skyscan["geometry"]["row_offset"] == -1


def test_nikon_takes_uneven_angles_from_their_list(tmp_path):
    (tmp_path / "part.xtekct").write_text(NIKON)
    golden_deg = np.arange(12) * 137.5 % 360
    lines = [f"{k + 1}: {angle}" for k, angle in enumerate(golden_deg)]
    (tmp_path / "part.ang").write_text("\n".join(["Proj Angle(deg)", *lines]))
    assert_allclose(written(tmp_path, tmp_path)["geometry"]["angles_deg"], golden_deg - 176.5)


def test_a_scan_with_pictures_missing_is_refused(tmp_path, frames):
    (tmp_path / "part.xtekct").write_text(NIKON)
    assert list(describe(tmp_path).unknown) == ["data.counts"]
    save_pictures(tmp_path, "part_{:04}.tif", frames[:9])
    with pytest.raises(InputError, match=r"lists 12 projections, but .* has 9"):
        describe(tmp_path)


def save_ctpd(path, number, pixels, implicit, phi_rad, z_mm, shift):
    item = pydicom.Dataset()
    item.SOPClassUID, item.SeriesInstanceUID = pydicom.uid.RawDataStorage, "1.2"
    item.set_pixel_data(np.ascontiguousarray(pixels.T), "MONOCHROME2", 16)
    item.InstanceNumber, item.RescaleSlope, item.RescaleIntercept = number, 0.5, -1
    reals = {0x70291002: 1.25, 0x70291006: 1.5, 0x70311003: 595, 0x70311031: 1085}
    reals |= {0x70311001: phi_rad, 0x70311002: z_mm, 0x70311033: [4.25, 2.0]}
    reals |= dict(zip((0x7033100B, 0x7033100C, 0x7033100D), shift, strict=True))
    for tag, value in reals.items():
        item.add_new(tag, "FL", value)
    item.add_new(0x70291010, "US", pixels.shape[0])
    item.add_new(0x70291011, "US", pixels.shape[1])
    item.add_new(0x70411001, "DS", "0.0192")
    if implicit:
        item.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    item.save_as(path, enforce_file_format=True)


@pytest.mark.parametrize("implicit", [False, True])
def test_dicom_ct_pd_puts_each_focal_spot_where_its_tags_say(tmp_path, frames, implicit):
    phi_rad, z_mm = (1 - 0.7 * np.arange(12)) % (2 * np.pi), 40 - 0.5 * np.arange(12)
    shifts = np.resize([[0.002, 0.3, 2.5], [-0.001, -0.4, -1.0]], (12, 3))
    for k in range(12):
        path = tmp_path / f"{k * 5 % 12}.dcm"
        save_ctpd(path, k + 1, frames[k], implicit, phi_rad[k], z_mm[k], shifts[k].tolist())
    spec = written(tmp_path, tmp_path)
    assert_array_equal(frames_of(spec, tmp_path, "line_integrals", "counts"), frames / 2 - 1)
    geometry = spec["geometry"]
    assert len(geometry["source_shift_mm"]) == 2
    across, inward, up = np.resize(geometry["source_shift_mm"], (12, 3)).T
    cos, sin = (
        np.cos(np.radians(geometry["angles_deg"])),
        np.sin(np.radians(geometry["angles_deg"])),
    )
    ours = (595 - inward) * sin + across * cos, (inward - 595) * cos + across * sin
    radius_mm, turned_rad = 595 + shifts[:, 2], phi_rad + shifts[:, 0]
    assert_allclose(ours, radius_mm * [np.sin(turned_rad), np.cos(turned_rad)], atol=1e-3)
    assert_allclose(geometry["z_mm"] + up, z_mm + shifts[:, 1], atol=1e-5)
    # The central element is channel 3.25 from 0, and row 3 once the five rows are flipped.
    assert (3.25 - 3 + geometry["channel_offset"], 3 - 2 + geometry["row_offset"]) == (0, 0)
    assert spec["data"]["flip_rows"]
    assert spec["output"] == {"water_per_mm": 0.0192}


def test_a_plain_folder_marks_what_only_the_user_knows(tmp_path, frames):
    save_pictures(tmp_path, "view{}.tif", frames)
    save_pictures(tmp_path, "dark{}.tif", frames[:1])
    text = spec_text(describe(tmp_path), tmp_path)
    assert "# angle_step_deg =   # FILL IN" in text
    spec = tomllib.loads(text.replace("# beam =", 'beam = "fan"'))
    assert spec["geometry"]["beam"] == "fan"
    assert spec["data"] == {"counts": ".", "dark": ".", "flat": "auto"}
    np.savetxt(tmp_path / "angles.txt", np.arange(12))
    assert written(tmp_path, tmp_path)["geometry"]["angles_deg"] == "angles.txt"


def test_logged_values_are_told_from_transmissions(tmp_path):
    integrals = np.tile([0, 0, 0.8, 1.5, 0.4, 0], (9, 1))
    for values, key in (integrals, "line_integrals"), (np.exp(-integrals), "counts"):
        np.save(tmp_path / "a.npy", values)
        assert written(tmp_path / "a.npy", tmp_path)["data"][key] == "a.npy"


def test_names_stay_text_in_the_spec(tmp_path):
    name = 'a"\\\n[recon]\nmethod = "x'
    found = Found("x", {"data.counts": Fact(str(tmp_path / name), name)}, notes=[name])
    spec = tomllib.loads(spec_text(found, tmp_path))
    assert spec == {"format": 1, "modality": "ct", "data": {"counts": name}}


@pytest.mark.parametrize(
    ("name", "shape", "span_deg"),
    [
        ("tooth", (181, 2, 640), 179),
        ("nexus-k11", (3001, 22, 26), 180),
        ("fan-htc2022/htc2022_ta_full.mat", (721, 1, 560), 360),
        ("fan-htc2022/htc2022_ta_sparse_example.mat", (121, 1, 560), 60),
    ],
)
def test_measured_scans_need_no_spec(shared_data, name, shape, span_deg):
    found = describe(shared_data / name)
    data = found.tables["data"]
    assert not found.unknown
    assert open_stack(Source(data.get("counts") or data["line_integrals"])).shape == shape
    angles_deg = read_numbers(Source(found.tables["geometry"]["angles_deg"]))
    assert (len(angles_deg), round(np.ptp(angles_deg))) == (shape[0], span_deg)


def test_the_measured_nikon_header_gives_its_own_voxel_size(shared_data):
    geometry = describe(shared_data / "nikon-header").tables["geometry"]
    scale = geometry["source_to_axis_mm"] / geometry["source_to_detector_mm"]
    assert geometry["channel_mm"] * scale == pytest.approx(0.013614837863123)
