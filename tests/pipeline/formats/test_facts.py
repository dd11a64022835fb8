"""What a CT file states is used, or else named in a warning."""

import re
from itertools import permutations

import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from sinoflow import flows
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats import axes as reordering
from sinoflow.pipeline.formats.contents import files_of
from sinoflow.pipeline.formats.layouts import describe
from sinoflow.pipeline.formats.raw_layout import RawLayout
from sinoflow.pipeline.formats.stacks import open_stack, open_with_axes
from sinoflow.pipeline.formats.template import spec_text, summary
from sinoflow.pipeline.formats.text import read_numbers

from .test_layouts import NIKON, SKYSCAN
from .writing import PCA, metaimage_text, rtk_text, save_pictures, save_txrm

RTK = rtk_text(
    [{"GantryAngle": 30.5 * n, "ProjectionOffsetX": 1.5} for n in range(12)],
    SourceToIsocenterDistance=150.5,
    SourceToDetectorDistance=300,
)
MHD = metaimage_text((12, 5, 7), 0.5, (-1.5, -1.0), "a.raw")
PCP = "datos|x\nImgNr\tRotPos\tU\n" + "".join(f"{n + 1}\t{n * n / 2}\t90\n" for n in range(60))
SAVED = {
    "plain": str.encode,
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "BOM and CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "blank lines": lambda text: f"\n{text}".replace("\n", " \n\n").encode(),
    "lower case": lambda text: text.lower().replace("doctype", "DOCTYPE").encode(),
    "numbers with a point": lambda text: re.sub(r"(?m)^(\d+)\t", r"\1.0\t", text).encode(),
    "semicolons": lambda text: text.replace("\t", ";").encode(),
    "commas": lambda text: text.replace(".5", ",5").replace("00.000", "00,000").encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_waygate_and_rtk_however_they_were_saved(tmp_path, frames, way):
    for name, text in {"a.pca": PCA, "a.pcp": PCP, "a.xml": RTK, "a.mhd": MHD}.items():
        (tmp_path / name).write_bytes(SAVED[way](text))
    frames.astype("<f4").tofile(tmp_path / "a.raw")
    waygate, rtk = (describe(tmp_path / name).tables["geometry"] for name in ("a.pca", "a.xml"))
    assert_allclose(waygate["angles_deg"], np.arange(60) ** 2 / 2)
    assert (waygate["channel_mm"], waygate["row_offset"]) == (2, 2)
    assert_allclose(rtk["angles_deg"], 180 + 30.5 * np.arange(12))
    assert (rtk["source_to_axis_mm"], rtk["channel_offset"], rtk["row_offset"]) == (150.5, 3, 0)


@pytest.mark.parametrize(
    ("name", "text", "named"),
    [
        ("a.xtekct", NIKON + "CoefX4=1\n", "CoefX4"),
        ("a.xtekct", NIKON + "ObjectTilt=0.4\nDetectorPixelsY=1\n", "sets ObjectTilt"),
        ("a.xtekct", NIKON + "CentreOfRotationTop=0.3\n", "CentreOfRotationTop"),
        ("a.log", SKYSCAN + "Image Rotation=-0.038\n", "Image Rotation.*calibrate.poses"),
        ("a.pca", PCA.replace("Tilt=0.000", "Tilt=0.5\nCalibValue=-1"), "Tilt.*|CalibValue"),
        ("a.xml", RTK.replace("X>1.5<", "X>2.5<", 1), "ProjectionOffsetX varies by 1 mm"),
        ("a.xml", RTK.replace("<Proj", "<OutOfPlaneAngle>1</OutOfPlaneAngle><Proj", 1), "OutOf"),
    ],
)
def test_a_setting_that_is_not_applied_is_named(tmp_path, name, text, named):
    (tmp_path / name).write_text(text)
    assert any(re.search(named, note) for note in describe(tmp_path).notes)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.xtekct", NIKON + "Units=furlong\n", "'furlong' is no known unit of length"),
        ("a.log", SKYSCAN + "Number of connected scans=3\n", "3 connected scans, but"),
        ("a.xml", RTK.replace("<Proj", "<OutOfPlaneAngle>9</OutOfPlaneAngle><Proj", 1), "MetaI"),
        ("a.xml", RTK.replace(">30.5<", ">x<"), "GantryAngle is not a number"),
        ("a.xml", RTK.replace('"3"', '"1"'), "version 2 or 3"),
        ("a.txrm", "text", "does not start as a Zeiss file"),
    ],
)
def test_what_cannot_be_modelled_is_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        describe(tmp_path)


def test_init_says_what_it_took_from_where(tmp_path):
    (tmp_path / "a.pca").write_text(PCA)
    found = describe(tmp_path)
    assert summary(found)[0] == "This is a CT scan in the layout: Waygate."
    assert "  geometry.source_to_axis_mm = 150.0, from FOD in a.pca" in summary(found)
    assert "source_to_axis_mm = 150.0    # from FOD in a.pca" in spec_text(found, tmp_path)


def test_a_metaimages_numbers_are_part_of_its_key(tmp_path, at, frames):
    (tmp_path / "a.mhd").write_text(
        MHD.replace("MET_FLOAT", "MET_USHORT\nElementByteOrderMSB=True")
    )
    frames.astype(">u2").tofile(tmp_path / "a.raw")
    assert_array_equal(open_stack(at("a.mhd")).read(2, 9), frames[2:9])
    assert [file.name for file in files_of(at("a.mhd"))] == ["a.mhd", "a.raw"]


def test_a_zeiss_scan_that_was_stopped_or_cut_short(tmp_path, at, frames):
    path = tmp_path / "a.txrm"
    save_txrm(path, frames, np.arange(12), frames[0], ImageInfo__ImagesTaken=np.uint32(9))
    assert len(describe(path).tables["geometry"]["angles_deg"]) == 9
    assert_array_equal(open_stack(at(path)).read(0, 99), frames[:9])
    save_txrm(path, frames, np.arange(20), frames[0], ImageInfo__NoOfImages=np.uint32(20))
    with pytest.raises(InputError, match="lacks ImageData1/Image20"):
        describe(path)


def save_older_nxtomo(path, frames):
    """As releases 1 and 2 of nxtomo write it: z is up, and the frames are linked under data/."""
    with h5py.File(path, "w") as file:
        entry = file.create_group("entry0000")
        entry.attrs["version"] = 1.4
        detector = entry.create_group("instrument/detector")
        detector["data"], detector["image_key"] = frames, [1] + [0] * 11
        detector.create_dataset("x_pixel_size", data=6.5e-6).attrs["unit"] = "m"
        turn = detector.create_dataset("transformations/ry", data=180)
        turn.attrs.update({"transformation_type": "rotation", "vector": [0, 1, 0], "units": "deg"})
        entry.create_dataset("sample/rotation_angle", data=np.arange(12) * 250).attrs["unit"] = (
            "mrad"
        )
        entry["sample/z_translation"] = np.arange(12) / 100
        for name in "data", "image_key":
            entry[f"data/{name}"] = h5py.SoftLink(f"/entry0000/instrument/detector/{name}")


def test_an_older_nxtomo_has_its_own_axes_and_unit(tmp_path, at, frames):
    save_older_nxtomo(tmp_path / "a.nx", frames)
    found = describe(tmp_path)
    data, geometry = found.tables["data"], found.tables["geometry"]
    assert (data.get("flip_rows"), data.get("flip_channels")) == (True, None)
    assert geometry["channel_mm"] == pytest.approx(0.0065)
    assert_allclose(read_numbers(at(geometry["angles_deg"])), np.degrees(np.arange(1, 12) / 4))
    assert "z_translation changes" in str(found.notes)


def test_a_flip_that_a_users_spec_leaves_out_is_named_until_answered(tmp_path, frames):
    save_older_nxtomo(tmp_path / "a.nx", frames)
    (tmp_path / "scan.toml").write_text(
        'format = 1\nmodality = "ct"\ndata = {counts = "a.nx", flat = "a.nx"}\n'
        'geometry = {beam = "parallel", channel_mm = 1, angle_step_deg = 15}'
    )
    for settings, is_named in ([], True), (["data.flip_rows=false"], False):
        warnings = flows.plan(tmp_path, settings=settings, store=tmp_path / "store").warnings
        assert ("--set 'data.flip_rows=true'" in " ".join(warnings)) == is_named


@pytest.mark.parametrize(
    ("text", "quantity", "expected"),
    [
        ("angle (mrad)\n0\n1000\n", "angle", [0, 57.29578]),
        ("view;Angle\n;mrad\n0;0\n1;500\n", "angle", [0, 28.64789]),
        ("Theta [Radians]\n0\n1\n", "angle", [0, 57.29578]),
        ("view,z (µm)\n0,10\n1,30\n", "length", [0.01, 0.03]),
        ("angle_deg,z_cm,mA\n0,1,90\n5,2,80\n", "length", [10, 20]),
        ("angle_deg,z_cm,mA\n0,1,90\n5,2,80\n", None, [90, 80]),
    ],
)
def test_a_lists_unit_is_used(tmp_path, at, text, quantity, expected):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    assert_allclose(read_numbers(at("a.csv"), quantity), expected)


def test_a_datasets_unit_is_used_or_refused(tmp_path, at):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("z", data=[1, 2]).attrs["units"] = np.bytes_("metres")
    assert_array_equal(read_numbers(at("a.h5:/z"), "length"), [1000, 2000])
    with pytest.raises(InputError, match="'metres' is no known unit of angle"):
        read_numbers(at("a.h5:/z"))


@pytest.mark.parametrize("row", ["{},", "{}", "{};", '{},""', "{}, ", "{}\t"])
def test_the_views_numbers_are_not_taken_for_missing_angles(tmp_path, at, row):
    mark = next((mark for mark in ";\t" if mark in row), ",")
    (tmp_path / "a.csv").write_text("\n".join([f"view{mark}angle", *map(row.format, range(9))]))
    with pytest.raises(InputError, match=r"column angle of .* is not|only a column 'view'"):
        read_numbers(at("a.csv"))


@pytest.mark.parametrize("more", [{"zarr_format": 2}, {}, {"shards": (6, 5, 7)}])
def test_a_missing_chunk_is_refused_in_counts_and_named_in_line_integrals(
    tmp_path, at, frames, more
):
    array = zarr.create_array(tmp_path / "a.zarr", name="a", data=frames, chunks=(3, 5, 7), **more)
    assert not open_stack(at("a.zarr")).facts.warnings
    key = array.metadata.encode_chunk_key((1, 0, 0))
    (tmp_path / "a.zarr/a" / key).unlink()
    with pytest.raises(InputError, match=f"lacks some of its . chunks, such as {key}"):
        open_stack(at("a.zarr"))
    assert key in open_stack(at("a.zarr"), name="line_integrals").facts.warnings[0]


def test_a_dark_field_of_zeros_needs_no_chunks(tmp_path, at):
    zarr.save_array(tmp_path / "a.zarr", np.zeros((5, 7)))
    assert not open_stack(at("a.zarr"), "dark").facts.warnings


@pytest.mark.parametrize("order", list(permutations(range(3))))
@pytest.mark.parametrize("kind", ["npy", "h5", "tif", "raw"])
def test_axes_in_every_order(tmp_path, at, frames, monkeypatch, kind, order):
    monkeypatch.setattr(reordering, "RUN_BYTES", 5 * frames[0].nbytes)
    stored, raw = np.ascontiguousarray(frames.transpose(order)), None
    if kind == "npy":
        np.save(tmp_path / "a0.npy", stored)
    elif kind == "h5":
        with h5py.File(tmp_path / "a0.h5", "w") as file:
            file["a"] = stored
    elif kind == "tif":
        save_pictures(tmp_path, "a{}.tif", stored)
    else:
        stored.tofile(tmp_path / "a0.raw")
        raw = RawLayout(shape=stored.shape)
    source = at("a*.tif" if kind == "tif" else f"a0.{kind}")
    stack = open_with_axes(source, [reordering.AXES[n] for n in order], raw=raw)
    for start, stop in (0, 2), (2, 4), (4, 12), (1, 3):
        assert_array_equal(stack.read(start, stop), frames[start:stop])


@pytest.mark.parametrize("shape", [(7,), (7, 1), (1, 7), (7, 3)])
def test_a_matlab_sinogram_and_its_flats(tmp_path, at, frames, shape):
    flat = np.broadcast_to(
        frames[0, 0].reshape(-1, *[1] * (shape[0] == 7 and len(shape) - 1)), shape
    )
    savemat(tmp_path / "a.mat", {"sinogram": frames[:, 0].T, "air": flat})
    views = open_with_axes(at("a.mat:/sinogram"), ["channel", "view"])
    flats = open_with_axes(at("a.mat:/air"), ["channel", "view"], "flat", frame=(1, 7))
    assert_array_equal(views.read(0, 12), frames[:, :1])
    assert_array_equal(flats.read(0, 3).mean(axis=0), frames[0, :1])
    with pytest.raises(InputError, match=r"data\.axes names 3 axes"):
        open_with_axes(at("a.mat:/sinogram"), reordering.AXES)


def test_init_finds_the_views_of_a_matrix_by_its_angles(tmp_path, frames):
    savemat(tmp_path / "a.mat", {"sinogram": frames[:, 0].T})
    assert "data.axes" in str(describe(tmp_path / "a.mat").notes)
    np.savetxt(tmp_path / "angles.txt", np.arange(12))
    assert describe(tmp_path / "a.mat").tables["data"]["axes"] == ["channel", "view"]


def test_a_metaimage_alone_gives_its_pitch_and_flips(tmp_path, frames):
    flipped = MHD.replace("Offset", "TransformMatrix = -1 0 0 0 1 0 0 0 1\nOffset")
    (tmp_path / "a.mhd").write_text(flipped)
    frames.astype("<f4").tofile(tmp_path / "a.raw")
    found = describe(tmp_path / "a.mhd")
    assert found.tables["geometry"]["channel_mm"] == 0.5 and found.tables["data"]["flip_channels"]
    assert "pixel size" not in str(found.notes)


@pytest.mark.parametrize("name", ["a.mhd", "a.xml"])
def test_a_metaimage_without_a_spacing_says_that_1_mm_is_taken(tmp_path, frames, name):
    (tmp_path / "a.mhd").write_text(re.sub("ElementSpacing.*\n", "", MHD))
    frames.astype("<f4").tofile(tmp_path / "a.raw")
    if name == "a.xml":
        (tmp_path / name).write_text(RTK)
    found = describe(tmp_path / name)
    assert found.tables["geometry"]["channel_mm"] == 1 and "pixel size" in str(found.notes)


@pytest.mark.parametrize(("step_um", "is_named"), [(0.1, False), (900, True)])
def test_a_zeiss_stage_that_rises_is_named(tmp_path, frames, step_um, is_named):
    heights_um = np.arange(12, dtype="f4") * step_um
    save_txrm(
        tmp_path / "a.txrm", frames, np.arange(12), frames[0], ImageInfo__YPosition=heights_um
    )
    assert ("YPosition changes by 9.9 mm" in str(describe(tmp_path).notes)) == is_named
