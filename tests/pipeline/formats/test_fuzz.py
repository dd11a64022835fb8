"""Whatever the bytes, a reader gives a result or an InputError."""

from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.contents import files_of
from sinoflow.pipeline.formats.crystals import read_crystal_table
from sinoflow.pipeline.formats.events import facts_of, read_events
from sinoflow.pipeline.formats.layouts import describe
from sinoflow.pipeline.formats.nifti import write_nifti
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.stacks import open_stack
from sinoflow.pipeline.formats.template import spec_text, summary
from sinoflow.pipeline.formats.text import read_numbers
from sinoflow.pipeline.formats.volumes import position_of, read_volume
from sinoflow.pipeline.grid import Grid

from .test_events import GEOM, SIEMENS
from .test_facts import MHD, PCP, RTK
from .test_layouts import NIKON, SKYSCAN, save_ctpd
from .test_pet_files import INTERFILE, save_gate
from .writing import PCA, save_ct_series, save_txrm

READERS = (
    files_of,
    read_numbers,
    read_crystal_table,
    read_volume,
    position_of,
    facts_of,
    lambda source: open_stack(source).read(0, 2),
    lambda source: list(read_events(source)),
    lambda source: (spec_text(found := describe(source.path), source.base), summary(found)),
)
TEXTS = {
    "angles.txt": "Angle\n0,5\n1,5\n2,5\n",
    "map.txt": "#ring det x y z\n0 0 1.5 2 3\n0 1 4 5 6\n",
    "a.csv": "crystal_a,crystal_b,time_ms\n1,2,3\n4,5,6\n",
    "a.xtekct": NIKON,
    "a.log": SKYSCAN,
    "a.l.hdr": SIEMENS,
    "toy.geom": GEOM,
    "a.cdh": "Data filename: a.l\nNumber of events: 2\nData mode: list-mode\nScanner name: toy\n",
    "a.l": "\0" * 24,
    "a.hs": INTERFILE,
    "a.pca": PCA,
    "a.pcp": PCP,
    "a.ang": "Proj Angle\n" + "".join(f"{n + 1}: {n * n}\n" for n in range(12)),
    "a.xml": RTK,
    "a.mhd": MHD,
    "a.mha": MHD.replace("a.raw", "LOCAL") + "\0" * 1680,
    "a.raw": "\0" * 1680,
    "a.safir": "SAFIR CListModeData".ljust(48, "\0"),
}
BINARIES = "a.npy", "a.tif", "a.png", "a.nii", "a.txrm", "0.dcm", "view.dcm", "p.Coincidences.npy"
# A file that is read through another, or with one.
NAMED = {"a.pcp": "a.pca", "a.ang": "a.xtekct"}
BESIDE = {"a.xml": "a.mha", "a.mha": "a.xml", "a.mhd": "a.raw", **NAMED}
PIECES = [b"9" * 12, b"1e999", b"-", b",", b";", b'"', b"\r", b"\n", b"\0", b"=", b"\xff\xfe", b""]
EDITS = st.tuples(
    st.floats(0, 1), st.integers(0, 9), st.sampled_from(PIECES) | st.binary(max_size=6)
)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder, pixels = tmp_path_factory.mktemp("samples"), np.ones((2, 5, 6), np.uint16)
    np.save(folder / "a.npy", pixels)
    tifffile.imwrite(folder / "a.tif", pixels)
    Image.fromarray(pixels[0]).save(folder / "a.png")
    write_nifti(folder / "a.nii", pixels, Grid((6, 5, 2), (1, 1, 1)), "HU")
    save_txrm(folder / "a.txrm", pixels, [0, 90], pixels[0], Alignment__X_Shifts=np.ones(2, "f4"))
    save_ct_series(folder, pixels[:1], np.eye(4), "FFS")
    save_ctpd(folder / "view.dcm", 1, pixels[0], True, 0, 0, [0, 0, 0])
    save_gate(folder / "p.Coincidences.npy", "tree", False)
    files = {file.name: file.read_bytes() for file in folder.iterdir()}
    return files | {name: text.encode() for name, text in TEXTS.items()}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [*TEXTS, *BINARIES])
@given(edits=st.lists(EDITS, min_size=1, max_size=4), noise=st.none() | st.binary(max_size=60))
def test_damaged_files(samples, name, edits, noise):
    content = bytearray(samples[name] if noise is None or len(noise) % 3 else noise)
    for share, length, piece in edits:
        start = int(share * len(content))
        content[start : start + length] = piece
    with TemporaryDirectory() as folder:
        for other in "a.l", "a.l.hdr", "toy.geom", "map.txt", BESIDE.get(name, name):
            Path(folder, other).write_bytes(samples[other])
        Path(folder, name).write_bytes(content)
        for reader in READERS:
            with suppress(InputError):
                reader(Source(NAMED.get(name, name), Path(folder)))


@given(st.lists(st.floats(-720, 720), min_size=2, max_size=9), st.sampled_from("\n\r;\t "))
def test_any_angles_come_back_exactly(angles_deg, separator):
    with TemporaryDirectory() as folder:
        Path(folder, "a.txt").write_text(separator.join(map(repr, angles_deg)))
        assert read_numbers(Source("a.txt", Path(folder))).tolist() == angles_deg
