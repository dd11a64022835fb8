import h5py
import numpy as np
import petsird
import pytest
import uproot
from numpy.testing import assert_allclose, assert_array_equal
from petsird.helpers import expand_detection_bin, generator, geometry

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.contents import files_of
from sinoflow.pipeline.formats.crystals import CrystalTable, read_crystal_table
from sinoflow.pipeline.formats.events import Events, read_events, write_events
from sinoflow.pipeline.formats.layouts import describe
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec

ROWS = [(3, 17, 5, 0), (22, 1, 5, 1), (9, 12, 40, 0), (0, 23, 41, 0), (15, 4, 900, 1)]
A, B, TIME_MS, DELAYED = np.array(ROWS).T
RING, AROUND = np.divmod(np.arange(24), 8)
ANGLE_RAD = AROUND * np.pi / 4
CENTRES_MM = np.c_[50 * np.cos(ANGLE_RAD), 50 * np.sin(ANGLE_RAD), 4.0 * RING - 4]


def rows(source, **options):
    chunks = read_events(source, **{"chunk_events": 2, **options})
    columns = ((e.crystal_a, e.crystal_b, e.time_ms, e.delayed) for e in chunks)
    return [row for chunk in columns for row in zip(*(c.tolist() for c in chunk), strict=True)]


def test_hdf5_round_trip_past_65536_crystals(tmp_path, at):
    chunk = Events(A + 70000, B, TIME_MS + 0.25, DELAYED)
    write_events(tmp_path / "a.h5", iter([chunk, chunk]))
    assert rows(at("a.h5")) == [(a + 70000, b, t + 0.25, d) for a, b, t, d in ROWS] * 2
    assert max(map(len, read_events(at("a.h5"), 4))) == 4
    assert describe(tmp_path).modality == "pet"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"crystal_a": A - 1}, "crystal_a holds -1"),
        ({"crystal_b": B + 2**32}, "crystal_b holds"),
        ({"crystal_b": B / 2}, "crystal_b holds 8.5"),
        ({"time_ms": TIME_MS[:3]}, "time_ms is"),
        ({"time_ms": TIME_MS * np.nan}, "not numbers"),
        ({"delayed": DELAYED * 2}, "delayed holds 2"),
    ],
)
def test_values_that_a_cast_would_change_are_refused(tmp_path, at, change, message):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"crystal_a": A, "crystal_b": B, "time_ms": TIME_MS} | change)
    with pytest.raises(InputError, match=message):
        rows(at("a.h5"))


def test_csv_in_any_order_of_columns(tmp_path, at):
    lines = [f"{bool(d)};{t / 1000};{b};{a}".replace(".", ",") for a, b, t, d in ROWS]
    text = "\r\n".join(["Run 4", "Delayed;Time (s);Crystal B;Crystal A", *lines])
    (tmp_path / "a.csv").write_bytes(text.encode("utf-16"))
    assert_allclose(rows(at("a.csv")), ROWS)
    assert describe(tmp_path).modality == "pet"


def test_times_may_be_left_out_and_each_file_is_told_apart(tmp_path, at):
    with h5py.File(tmp_path / "a1.h5", "w") as file:
        file.update({"crystal_a": A, "crystal_b": B, "delayed": DELAYED})
    with uproot.recreate(tmp_path / "a2.root") as file:
        ends = {"1": CENTRES_MM[A], "2": CENTRES_MM[B]}
        tree = {f"globalPos{x}{n}": ends[n][:, k] for n in ends for k, x in enumerate("XYZ")}
        file.mktree("Coincidences", dict.fromkeys(tree, "f8")).extend(tree)
    lines = [f"{a},{b}" for a, b, _, _ in ROWS]
    (tmp_path / "a3.csv").write_text("\n".join(["crystal_a,crystal_b", *lines]))
    flagged, plain = [(a, b, 0, d) for a, b, _, d in ROWS], [(a, b, 0, 0) for a, b, _, _ in ROWS]
    crystals = CrystalTable(CENTRES_MM)
    assert rows(at("a?.*"), crystals=crystals) == flagged + plain + plain
    assert [chunk.file for chunk in read_events(at("a?.*"), crystals=crystals)] == [0, 1, 2]
    assert describe(tmp_path / "a3.csv").modality == "pet"


def test_gate_hits_go_to_the_crystals_that_they_lie_in(tmp_path, at):
    with uproot.recreate(tmp_path / "a.root") as file:
        for name, own in ("Coincidences", DELAYED == 0), ("delay", DELAYED == 1):
            tree = {"time1": TIME_MS[own] / 1000}
            for end, crystals in ("1", A), ("2", B):
                hits_mm = CENTRES_MM[crystals[own]] * (1.1, 1.1, 1) + (0.5, -1, 1.5)
                tree |= {f"globalPos{axis}{end}": hits_mm[:, k] for k, axis in enumerate("XYZ")}
            file.mktree(name, {key: value.dtype for key, value in tree.items()}).extend(tree)
    found = rows(at("a.root"), crystals=CrystalTable(CENTRES_MM))
    assert_allclose(sorted(found), sorted(ROWS))
    with pytest.raises(InputError, match="from the nearest crystal"):
        rows(at("a.root"), crystals=CrystalTable(CENTRES_MM * 2))


def test_safir(tmp_path, at):
    words = []
    for a, b, time_ms, delayed in ROWS:
        crystals = a // 8 | b // 8 << 8 | a % 8 << 16 | b % 8 << 32
        words += [1 << 63 | time_ms, crystals | delayed << 62]
    head = b"SAFIR CListModeData".ljust(32, b"\0")
    (tmp_path / "a.safir").write_bytes(head + np.array(words, "<u8").tobytes())
    assert rows(at("a.safir"), crystals=CrystalTable(CENTRES_MM, ring=RING), chunk_events=3) == ROWS
    np.savetxt(tmp_path / "map.txt", np.c_[RING, AROUND, CENTRES_MM][::-1])
    assert rows(at("a.safir")) == ROWS
    assert files_of(at("a.safir"))[1].name == "map.txt"
    with pytest.raises(InputError, match="ring 2, det 1"):
        rows(at("a.safir"), crystals=CrystalTable(CENTRES_MM[:16], ring=RING[:16]))
    (tmp_path / "a.safir").write_bytes(head + b"cut")
    with pytest.raises(InputError, match="ends within a record"):
        rows(at("a.safir"))


GEOM = """number of elements : 24
number of layers : 1
scanner radius : 45 # to the front
number of rsectors : 8
number of crystals transaxial : 1
number of crystals axial : 1
number of modules axial : 3
module gap axial : 1
crystals size depth : 10
crystals size trans : 3
crystals size axial : 3
"""


@pytest.mark.parametrize("scanner", ["geom", "hscan"])
def test_castor_numbers_clockwise_from_the_top(tmp_path, at, scanner):
    theirs = RING * 8 + (2 - AROUND) % 8
    (tmp_path / f"toy.{scanner}").write_text(GEOM)
    if scanner == "hscan":
        np.c_[CENTRES_MM[theirs], np.zeros((24, 3))].astype("<f4").tofile(tmp_path / "toy.lut")
    header = "Data filename: C:\\data\\a.Cdf\nNumber of events: 5\nData mode: list-mode\n"
    header += "Scanner name: toy\nTOF information flag: 1\nRandom correction flag: 1\n"
    (tmp_path / "a.Cdh").write_text(header)
    np.c_[TIME_MS, A, B, theirs[A], theirs[B]].astype("<u4").tofile(tmp_path / "a.Cdf")
    table = read_crystal_table(Source(describe(tmp_path).tables["scanner"]["table"]))
    assert_allclose(table.positions_mm, CENTRES_MM, atol=1e-5)
    assert rows(at("a.Cdh")) == rows(at("a.Cdf")) == [(a, b, t, 0) for a, b, t, _ in ROWS]
    backward = rows(at("a.Cdh"), crystals=CrystalTable(CENTRES_MM[::-1]))
    assert [row[0] for row in backward] == list(23 - A)
    assert {"a.Cdf", f"toy.{scanner}"} < {file.name for file in files_of(at("a.Cdh"))}
    (tmp_path / "a.Cdh").write_text(header.replace("events: 5", "events: 6"))
    with pytest.raises(InputError, match="6 events"):
        rows(at("a.Cdh"))


def test_petsird_crystals_lie_where_its_library_puts_them(tmp_path, at):
    types = generator.mtype0_def, generator.mtype1_def
    scanner = petsird.ScannerInformation(scanner_geometry=generator.get_scanner_geometry(types))
    scanner.event_energy_bin_edges = [
        petsird.BinEdges(edges=np.linspace(450, 650, bins + 1, dtype="f4")) for bins in (3, 1)
    ]
    ring, mixed = [5000, 77], [1234, 6001]
    blocks = [
        petsird.EventTimeBlock(
            time_interval=petsird.TimeInterval(start=start, stop=start + 1),
            **{kind: [[[petsird.CoincidenceEvent(detection_bins=ring)]],
                      [[petsird.CoincidenceEvent(detection_bins=mixed)], []]]},
        )
        for start, kind in ((7, "prompt_events"), (8, "delayed_events"))
    ]  # fmt: skip
    with petsird.BinaryPETSIRDWriter(str(tmp_path / "a.petsird")) as writer:
        writer.write_header(petsird.Header(scanner=scanner))
        writer.write_time_blocks(map(petsird.TimeBlock.EventTimeBlock, blocks))
    found, table = np.array(rows(at("a.petsird")), int), read_crystal_table(at("a.petsird"))
    assert found[:, 2:].tolist() == [[7, 0], [7, 0], [8, 1], [8, 1]]
    for number, kind, code in zip(found[:2, :2].ravel(), (0, 0, 1, 0), ring + mixed, strict=True):
        box = geometry.get_detecting_box(scanner, kind, expand_detection_bin(scanner, kind, code))
        centre_mm = np.mean([corner.c for corner in box.corners], axis=0)
        assert_allclose(table.positions_mm[number], centre_mm, atol=1e-3)
    assert_array_equal(table.size_mm[[0, -1]], [[4, 4, 20], [2, 2, 10]])
    assert np.bincount(table.layer).tolist() == [1120 + 1350, 1120]
    assert describe(tmp_path).tables["data"]["energy_window_kev"] == [450, 650]
    whole = (tmp_path / "a.petsird").read_bytes()
    (tmp_path / "a.petsird").write_bytes(whole[:-9])
    with pytest.raises(InputError, match="whole"):
        rows(at("a.petsird"))


SIEMENS = """!INTERFILE:=
name of data file := a.l
number of rings:=3
distance between rings (cm):=0.4
gantry crystal radius (cm):=5
%LM event and tag words format (bits):=32
%maximum ring difference:=1
%number of projections:=4
%number of views:=4
"""


def test_siemens_bins_become_crystals(tmp_path, at):
    (tmp_path / "a.l.hdr").write_text(SIEMENS, newline="\r")
    # Plane 1 is direct; plane 3 joins Siemens' rings 1 and 0, plane 6 their rings 1 and 2.
    prompt, mark = 1 << 30, 1 << 31
    words = [prompt | 1 * 16 + 2, mark | 9, 3 * 16 + 4 + 3, 0xF0000000, prompt | 6 * 16 + 12]
    np.array(words, "<u4").tofile(tmp_path / "a.l")
    expected = [(8, 8 + 4, 0, 0), (8 + 1, 16 + 4, 9, 1), (8 + 2, 0, 9, 0)]
    assert rows(at("a.l")) == rows(at("a.l.hdr")) == expected
    assert describe(tmp_path).tables["scanner"]["arrays"][0]["blocks"] == [8, 3]
    np.array([7 * 16], "<u4").tofile(tmp_path / "a.l")
    with pytest.raises(InputError, match="outside the crystals"):
        rows(at("a.l"))


def test_measured_safir_lines_meet_in_a_point(shared_data):
    tables = describe(shared_data / "pet-safir").tables
    centres_mm = read_crystal_table(Source(tables["scanner"]["table"])).positions_mm
    (events,) = read_events(Source(tables["data"]["events"]))
    start, along = centres_mm[events.crystal_a], centres_mm[events.crystal_b]
    along = (along - start) / np.linalg.norm(along - start, axis=1, keepdims=True)
    across = np.eye(3) - along[:, :, None] * along[:, None]
    point = np.linalg.solve(across.sum(axis=0), np.einsum("nij,nj->i", across, start))
    assert np.median(np.linalg.norm(np.cross(point - start, along), axis=1)) < 2


def test_measured_mmr_lines_pass_through_the_object(shared_data):
    """With the ring differences reversed, the height at the object would depend on the slope."""
    (events,) = read_events(Source("pet-mmr/small_listmode_file.l", shared_data))
    assert (len(events), events.delayed.sum(), events.time_ms.max()) == (254201, 35320, 612)
    ring, place = np.divmod(np.stack([events.crystal_a, events.crystal_b])[:, ~events.delayed], 448)
    a, b = 328 * np.exp(2j * np.pi * (place + place // 8 + 1) / 504)
    along = (b - a) / abs(b - a)
    normal = 1j * along
    centre = np.linalg.lstsq(np.c_[normal.real, normal.imag], (a * normal.conj()).real)[0] @ [1, 1j]
    rise = (ring[1] - ring[0]) / abs(b - a) * ((centre - (a + b) / 2) * along.conj()).real
    assert np.polyfit(rise, ring.mean(axis=0), 1)[0] < -0.3


def test_the_mmrs_blocks_lie_on_the_detectors_of_its_sinogram(shared_data):
    spec = ScannerSpec(**describe(shared_data / "pet-mmr").tables["scanner"])
    (ring,) = build_scanner(spec).detectors
    x, y, _ = np.moveaxis(ring.centres_mm(), -1, 0)
    place = ring.numbers % 448
    turn = np.exp(2j * np.pi * (0.25 + (place + place // 8 + 1) / 504))
    assert abs(np.angle((x + 1j * y) / turn)).max() * 328 < 0.5
