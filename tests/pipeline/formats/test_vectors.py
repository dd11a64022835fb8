"""A table of vectors is read alike, however it was saved."""

from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np
import pytest
from hypothesis import given, seed
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.text import read_numbers
from sinoflow.pipeline.formats.vectors import read_vectors, write_vectors

VECTORS = np.random.default_rng(0).normal(0, 90, (5, 12)).round(4)
COUNTED = np.c_[np.arange(5), VECTORS]
NAMES = [f"{part}{axis}" for part in ("src", "d", "u", "v") for axis in "XYZ"]


def lines(values, between=" ", end="\n", names=()):
    rows = [names] * bool(names) + [map(repr, row) for row in values.tolist()]
    return "".join(between.join(row) + end for row in rows)


TEXTS = {
    "semicolons": lines(COUNTED, ";", names=["View", *NAMES]).replace(".", ","),
    "an index without a name": lines(COUNTED),
    "another order": lines(COUNTED[:, ::-1], ",", names=["view", *NAMES][::-1]),
    "more columns": lines(np.c_[VECTORS[:, :2], VECTORS], ",", names=["angle", "kV", *NAMES]),
    "unknown names": lines(COUNTED, ",", names=["frame", *"abcdefghijkl"]),
    "centimetres": lines(VECTORS / 10, "\t", names=[f"{name} (cm)" for name in NAMES]),
    "file names": lines(VECTORS, ",", end=",a.tif\n"),
    "pandas": lines(COUNTED, ",", names=["", *map(str, range(12))]),
    "pandas without an index": lines(VECTORS, ",", names=list(map(str, range(12)))),
    "MATLAB": "% poses\nV = [\n" + lines(VECTORS, end=";\n") + "];\n",
    "MATLAB, closely": "V = [" + lines(COUNTED, ", ", end=";\n")[:-2] + "];",
    "Python": str(VECTORS.tolist()).replace("], ", "],\n "),
}


@pytest.mark.parametrize("way", TEXTS)
def test_a_table_as_programs_write_it(tmp_path, at, way):
    (tmp_path / "a.txt").write_text(TEXTS[way])
    assert_allclose(read_vectors(at("a.txt")), VECTORS, rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lines(COUNTED[:, :-1], ",", names=["view", *NAMES[:-1]]), "0 columns for row_z"),
        (lines(VECTORS, ",", names=[*NAMES[:-1], "vY"]), "2 columns for row_y"),
        (lines(COUNTED, ",", end=" mm\n"), "line 1: column 13 of"),
        (lines(COUNTED[:, :-1], ",", ",\n", ["view", *NAMES]), "line 2: column vz of"),
    ],
    ids=["missing", "twice", "a unit in its cells", "empty"],
)
def test_the_index_never_stands_in_for_a_lost_column(tmp_path, at, text, message):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_vectors(at("a.txt"))


def test_a_source_that_moves_by_1_mm_a_view_is_no_index(tmp_path, at):
    (tmp_path / "a.txt").write_text(lines(COUNTED[:, :12]))
    assert_array_equal(read_vectors(at("a.txt")), COUNTED[:, :12])


def test_a_decimal_comma_before_a_semicolon_is_no_row_of_a_matrix(tmp_path, at):
    (tmp_path / "a.txt").write_text("0,5;\n7,25;\n9,5;\n")
    assert read_numbers(at("a.txt")).tolist() == [0.5, 7.25, 9.5]


@pytest.mark.parametrize("name", ["a.npy", "a.npz:/v", "a.h5", "a.mat", "new.mat:/v"])
def test_a_table_in_an_array_file(tmp_path, at, name):
    np.save(tmp_path / "a.npy", COUNTED)
    np.savez(tmp_path / "a.npz", v=VECTORS, other=COUNTED)
    savemat(tmp_path / "a.mat", {"v": VECTORS})
    with h5py.File(tmp_path / "a.h5", "w") as file, h5py.File(tmp_path / "new.mat", "w") as new:
        file.create_dataset("v", data=VECTORS / 1000).attrs["units"] = "m"
        new["v"] = VECTORS.T
    assert_allclose(read_vectors(at(name)), VECTORS, rtol=1e-14)


TABLES = arrays(float, st.tuples(st.integers(2, 6), st.just(12)), elements=st.floats(-2e4, 2e4))


@seed(0)
@given(
    TABLES,
    st.permutations(range(13)),
    st.sampled_from([",.", ";,", ";.", "\t,", " .", "|."]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_any_named_table_comes_back_exactly(vectors, order, marks, encoding, end):
    table = np.c_[np.arange(len(vectors)), vectors][:, order]
    text = lines(table, marks[0], end, [["view", *NAMES][k] for k in order])
    with TemporaryDirectory() as folder:
        Path(folder, "a.csv").write_bytes(text.replace(".", marks[1]).encode(encoding))
        assert_array_equal(read_vectors(Source("a.csv", Path(folder))), vectors)


@seed(0)
@given(TABLES, st.booleans())
def test_written_vectors_come_back_to_ten_digits(vectors, is_cone):
    with TemporaryDirectory() as folder:
        write_vectors(Path(folder, "a.txt"), vectors, is_cone)
        assert_allclose(read_vectors(Source("a.txt", Path(folder))), vectors, 1e-9, 1e-12)
