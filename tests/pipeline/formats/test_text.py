import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.crystals import read_crystal_table
from sinoflow.pipeline.formats.text import read_numbers, read_text


@pytest.fixture
def saved(tmp_path, at):
    def save(text, encoding="utf-8"):
        (tmp_path / "a.txt").write_bytes(text.encode(encoding))
        return at("a.txt")

    return save


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1"])
@pytest.mark.parametrize("end", ["\n", "\r", "\r\n"])
def test_encodings_and_line_ends(saved, encoding, end):
    assert read_text(saved(f"size 5 µm{end}b{end}", encoding).path) == "size 5 µm\nb\n"


SPEC = 'format = 1\nmodality = "ct"\n\n[data]\ncounts = "{}/counts.npy"\n'
WESTERN = [
    *("5°\n6°\n", "0°;1°;2°", "-1,5°\n0°\n22,25°\n", "Angle (°)\n0\n1\n", "1\xa0000\n2\n"),
    *("x (µm);y (µm);z (µm)\n1;2;3\n", "Voxel (µm)=5\nTemp (°C)=21\nµA=200\n", "–1.5\n0\n2\n"),
    "Data = Prüfung.raw\nRows = 2\nChannels = 48\nPitch (µm) = 50\nStep = 2\n",
    *map(SPEC.format, ("Größe", "año", "crâne_été", "Køge")),
]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16", "utf-16-le", "utf-16-be"])
def test_short_western_texts_keep_their_signs(saved, encoding):
    assert [read_text(saved(text, encoding).path) for text in WESTERN] == WESTERN


@pytest.mark.parametrize(
    ("word", "encoding"), [("測定データ", "shift_jis"), ("样品数据", "gbk"), ("Образец", "utf-8")]
)
def test_names_in_other_scripts_are_kept(saved, word, encoding):
    assert read_text(saved(SPEC.format(word), encoding).path) == SPEC.format(word)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("padding", ["\x1a", "\0", "\0\0", "\0\0\0", "\0" * 300])
def test_padding_at_the_end_is_dropped(saved, encoding, padding):
    assert read_text(saved("size = 5 µm\n" + padding, encoding).path) == "size = 5 µm\n"


def test_a_sign_after_a_megabyte_of_digits_is_read_as_utf_8(saved):
    assert read_text(saved("1\n" * 2**19 + "2°\n").path).endswith("\n2°\n")


@pytest.mark.parametrize(
    "text",
    [
        "-1.5\n0\n22.25\n",
        "-1,5\n0\n22,25\n",
        "-1,5\n0,0\n22,25",
        "-1.5, 0, 22.25",
        "-1.5,0,22.25,",
        "-1,5 0 22,25",
        "-1,5;0;22,25",
        "[-1.5, 0, 22.25]",
        "Scan 12\n\nAngle (deg)\n−1.5°\n\n0\n2.225E+01\n",
        "# from the log, day 2\n-1.5\n0 # home\n22.25\n",
        '"-1,5"\n"0"\n"22,25"\n',
        "view,angle\n0,-1.5\n1,0\n2,22.25\n",
        "Time;ANGLE;File\n5;-1,5;a.tif\n7;0;b.tif\n;;\n8;22,25;c.tif\n",
        "Proj Angle(deg)\n1: -1.5\n2: 0\n3: 22.25\n",
        "a.tif\t-1.5\nb.tif\t0\nc.tif\t22.25\n",
    ],
)
def test_angle_lists_as_people_save_them(saved, text):
    assert read_numbers(saved(text)).tolist() == [-1.5, 0, 22.25]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,10\n1,20\n2,35\n", "decimal comma, or an index"),
        ("998\n1,000\n1,002\n", "line 2: 1,000 may be 1.000 or 1000"),
        ("5 1\n7 2\n9 4\n", "2 columns"),
        ("1\n2\nthree\n4\n", "line 3"),
        ("1\nnan\n", "line 2"),
        ("nan\n1\n2\n", "line 1"),
        ("1O.5\n20\n30\n", "line 1"),
        ("(1.5)\n20\n30\n", "line 1"),
        ("angle\n#DIV/0!\n20\n30\n", "line 2"),
        ("angle\nabout 10\n20\n30\n", "line 2"),
        ("angles\n", "no numbers"),
        ("view,angle\n0,\n1,\n2,\n", "line 2: column angle"),
        ("view,angle\n0,\n1,30.5\n", "line 2: column angle"),
        ("view\n0\n1\n2\n", "only a column 'view'"),
    ],
)
def test_a_doubtful_list_is_refused_with_the_reason(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_numbers(saved(text))


def test_a_list_marked_as_radians_gives_degrees(saved):
    assert_allclose(read_numbers(saved(f"Angle (rad)\n0\n{np.pi / 6}\n")), [0, 30])


def test_lists_in_arrays(tmp_path, at):
    np.save(tmp_path / "a.npy", np.array([[3], [1], [2]], ">i2"))
    assert read_numbers(at("a.npy")).tolist() == [3, 1, 2]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["angle"], file["image_key"] = np.radians([0, 10, 30, 0]), [1, 0, 0, 2]
        file["angle"].attrs["units"] = "rad"
    assert_allclose(read_numbers(at("a.h5:/angle")), [10, 30])


@pytest.mark.parametrize(
    "text",
    [
        "x,y,z\n10.5,0,-2\n0,11,-2\n10.5,0,3\n0,11,3\n",
        "10.5 0 -2\n0 11 -2\n10.5 0 3\n0 11 3\n",
        "Scanner 2\n\nID;Z (mm);X (mm);Y (mm)\n3;3;0;11\n0;-2;10,5;0\n2;3;10,5;0\n1;-2;0;11\n",
        "#ring\tdet\tx\ty\tz\n1\t1\t0\t11\t3\n0\t0\t10.5\t0\t-2\n1 0 10.5 0 3\n0\t1\t0\t11\t-2\n",
        "x,y,z\ncm,mm,m\n1.05,0,-.002\n0,11,-.002\n1.05,0,.003\n0,11,.003\n",
        "x_cm|y_cm|z_cm\n1.05|0|-.2\n0|1.1|-.2\n1.05|0|.3\n0|1.1|.3\n",
    ],
)
def test_crystal_tables_come_in_the_order_of_the_numbers(saved, text):
    table = read_crystal_table(saved(text))
    assert_allclose(table.positions_mm, [[10.5, 0, -2], [0, 11, -2], [10.5, 0, 3], [0, 11, 3]])


def test_a_crystal_table_keeps_its_other_columns(saved):
    header = "array,layer,ring,det,x,y,z,width,height,depth\n"
    rows = "1,0,0,0,5,0,0,1,2,3\n0,1,0,0,9,0,0,4,5,6\n0,0,1,0,7,0,1,4,5,7\n"
    table = read_crystal_table(saved(header + rows))
    assert_array_equal([table.array, table.layer, table.ring], [[0, 0, 1], [0, 1, 0], [1, 0, 0]])
    assert_array_equal(table.size_mm, [[4, 5, 7], [4, 5, 6], [1, 2, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,x,y,z\n1,0,0,0\n2,1,0,0\n", "from 0"),
        ("ring,det,x,y,z\n0,1,0,0,0\n0,1,1,0,0\n", "line 3.*repeats"),
        ("x,y,depth\n1,2,3\n", "x, y and z"),
        ("x,y,z\n1,2,3\n1,,3\n", "line 3: column y"),
        ("z,y,x,note\n1,2,3,4,5\n1,2,4,4,5\n", "line 2"),
    ],
)
def test_a_faulty_crystal_table_is_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_crystal_table(saved(text))


def test_a_list_without_a_finite_number_names_its_line(tmp_path, at):
    (tmp_path / "a.txt").write_text("1e999\n1e999\n")
    with pytest.raises(InputError, match=r"a\.txt.*line 1"):
        read_numbers(at("a.txt"))
