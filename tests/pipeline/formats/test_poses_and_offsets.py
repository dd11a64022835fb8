"""Tables of an object's poses, and of the crystals' offsets in time."""

import io

import h5py
import numpy as np
import pytest

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.offsets import read_crystal_offsets
from sinoflow.pipeline.formats.poses import read_poses
from sinoflow.pipeline.formats.source import Source

POSES = np.array([[0.5, 1, -2, 3.5, 4, -5, 6.25], [2, 7, 8, -9, 10, 11.5, -12]])
HEADER = "time_s,x_mm,y_mm,z_mm,rx_deg,ry_deg,rz_deg"
RAD = np.pi / 180


def saved(tmp_path, content):
    if isinstance(content, str):
        (path := tmp_path / "table.csv").write_text(content, encoding="utf-8")
    else:
        np.save(path := tmp_path / "table.npy", content)
    return Source(str(path))


def text_of(header, rows):
    np.savetxt(stream := io.StringIO(), rows, "%.12g", ",", header=header, comments="")
    return stream.getvalue()


def rows_of(poses):
    return np.column_stack([poses.time_s, poses.shifts_mm, poses.turns_deg])


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("", POSES),
        (HEADER, POSES),
        ("a,b,c,d,e,f,g", POSES),
        ("t,X (mm),Y (mm),Z (mm),X (°),Y (°),Z (°)", POSES),
        ("rot_x,rot_y,rot_z,tx,ty,tz,time_ms", POSES[:, [4, 5, 6, 1, 2, 3, 0]] * [*[1] * 6, 1e3]),
        ("Time,ShiftZ,ShiftY,ShiftX,turn_z,turn_y,turn_x", POSES[:, [0, 3, 2, 1, 6, 5, 4]]),
        ("time,x_cm,y_m,z,x_rad,ry [rad],rz", POSES * [1, 0.1, 1e-3, 1, RAD, RAD, 1]),
        ("when_ms,a_cm,b,c,alpha_rad,beta,gamma", POSES * [1e3, 0.1, 1, 1, RAD, 1, 1]),
        (f"frame,{HEADER},quality", np.column_stack([[0, 1], POSES, [9, 8]])),
        (f",{HEADER}", np.column_stack([[0, 1], POSES])),
    ],
)
def test_poses_are_found_by_name_or_by_place_in_any_unit(tmp_path, header, rows):
    poses = read_poses(saved(tmp_path, text_of(header, rows)))
    np.testing.assert_allclose(rows_of(poses), POSES, rtol=1e-9)


@pytest.mark.parametrize("header", ["", HEADER])
@pytest.mark.parametrize("count", [1, 2])
def test_poses_may_be_one_row_and_come_from_a_spreadsheet(tmp_path, header, count):
    text = text_of(header, POSES[:count])
    for form in text, "\ufeff" + text.replace(",", ";").replace(".", ","), text.replace(",", " "):
        np.testing.assert_array_equal(rows_of(read_poses(saved(tmp_path, form))), POSES[:count])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no numbers"),
        (HEADER, "holds no numbers"),
        (text_of("", POSES[:, 1:]), "has 6 columns. A pose needs seven"),
        (text_of("x,y,z,rx,ry,rz", POSES[:, 1:]), r"6 columns \(x, y, z, rx, ry, rz\)"),
        (text_of("frame,x,y,z,rx,ry,rz", POSES), "needs seven: a time"),
        ("t,x,y,z,qw,qx,qy,qz\n0,0,0,0,1,0,0,0", "has 8 columns"),
        (f"{HEADER}\n0,1,2,3,4,5,6\n1,1,,3,4,5,6", "line 3: column y_mm"),
        ("0,1,2,3,4,5,6\n1,1,2,3,4,5", "line 2: column 7"),
        (text_of(HEADER, POSES[::-1]), "line 3: the time .* is not after"),
        (text_of("time_s,a,b,c,x_mm,y_mm,z_mm", POSES), "x_mm is taken for the turn"),
        (text_of("time_s,x,y,z,rx_mm,ry,rz", POSES), "rx_mm .* does not fit"),
        (text_of("time_ticks,x,y,z,rx,ry,rz", POSES), "no known unit of time"),
    ],
)
def test_a_wrong_table_of_poses_is_refused_by_name(tmp_path, text, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read_poses(saved(tmp_path, text))


@pytest.mark.parametrize(
    "content",
    [
        "12.5\n0\n-40\n0\n",
        "12.5, 0, -40, 0\n",
        "12,5\n0\n-40\n0\n",
        "offset_ns\n0.0125\n0\n-0.04\n0\n",
        "2,-40\n0,12.5\n",
        "crystal,offset_ps\n2,-40\n0,12.5\n",
        "\ufeffOffset (ns);Crystal\n-0,04;2\n0,0125;0\n",
        "crystal,ring,offset_ps\n2,1,-40\n0,0,12.5\n",
        np.array([12.5, 0, -40, 0], "f4"),
        np.array([[2, -40], [0, 12.5]]),
    ],
)
def test_offsets_are_a_list_or_pairs(tmp_path, content):
    np.testing.assert_allclose(read_crystal_offsets(saved(tmp_path, content), 4), [12.5, 0, -40, 0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,10\n1,25\n2,30\n3,45", [10, 25, 30, 45]),
        ("3,45\n1,25\n0,10\n2,30", [10, 25, 30, 45]),
        ("3,45\n1,25", [0, 25, 0, 45]),
        ("3,45", [0, 0, 0, 45]),
        ("3,5\n11,25\n0,5\n2,75", [3.5, 11.25, 0.5, 2.75]),
    ],
)
def test_a_comma_among_offsets_is_told_by_the_crystals(tmp_path, text, expected):
    assert read_crystal_offsets(saved(tmp_path, text), 4).tolist() == expected


def test_offsets_follow_the_unit_of_an_attribute(tmp_path):
    with h5py.File(tmp_path / "late.h5", "w") as file:
        file.create_dataset("late", data=[0.5, 0, -1]).attrs["units"] = "nanoseconds"
    assert read_crystal_offsets(Source("late.h5", tmp_path), 3).tolist() == [500, 0, -1000]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1\n2\n3\n", "has 3 values, but the scanner has 4"),
        (np.zeros(5), "has 5 values, but the scanner has 4"),
        (np.zeros((4, 3)), r"has shape \(4, 3\)"),
        (np.array([0, 1, np.nan, 3]), r"entry \[2\] is not a number"),
        ("1\n2\nlate\n4\n", "line 3"),
        ("crystal,offset_ps\n1,5\n2,\n", "line 3: column offset_ps"),
        ("crystal,offset_ps\n1,5\n4,6\n", "line 3: there is no crystal 4"),
        ("crystal,offset_ps\n1.5,5\n", "line 2: there is no crystal 1.5"),
        ("crystal,offset_ps\n1,5\n2,5\n1,6\n", "line 4: crystal 1 is listed again"),
        ("crystal\n0\n1\n2\n3\n", "has the columns crystal"),
        ("0 1 2\n1 2 3\n", "has 3 columns"),
    ],
)
def test_wrong_offsets_are_refused_by_name(tmp_path, content, message):
    with pytest.raises(InputError, match=f"table.*{message}"):
        read_crystal_offsets(saved(tmp_path, content), 4)
