"""Each format's times of flight come out as the arrival at crystal_a less that at crystal_b."""

import h5py
import numpy as np
import petsird
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from petsird.helpers import expand_detection_bin, generator, geometry

from sinoflow.flows.scans import load, write_spec
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.crystals import CrystalTable, read_crystal_table
from sinoflow.pipeline.formats.events import Events, facts_of, read_events, write_events
from sinoflow.pipeline.formats.layouts import describe
from sinoflow.pipeline.formats.listmode import petsird_timing, timing
from sinoflow.pipeline.formats.listmode.timing import BIN, FWHM, WINDOW
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.pet.clock.timeline import LEAST_CHUNK, Timeline
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.spec import pet_scanner, pet_tof

from .test_events import CENTRES_MM, GEOM, SIEMENS, TIME_MS, A, B

MM_PER_PS = 0.299792458
CRYSTALS = CrystalTable(CENTRES_MM)
# Each source lies a fifth of the way from a to b.
LENGTHS_MM = np.linalg.norm(CENTRES_MM[A] - CENTRES_MM[B], axis=1)
TO_A_PS, TO_B_PS = 0.2 * LENGTHS_MM / MM_PER_PS, 0.8 * LENGTHS_MM / MM_PER_PS
TOF_PS = TO_A_PS - TO_B_PS


def events_of(source, crystals=None):
    events = Events.joined(list(read_events(source, 2, crystals)))
    assert (events.tof_ps is not None) == facts_of(source).has_tof
    assert events.tof_ps is None or events.tof_ps.dtype == np.float32
    return events


def defaults_of(source):
    facts = {key: fact for key, fact in facts_of(source).by_key.items() if "tof" in key}
    assert all(fact.kind == "default" for fact in facts.values())
    return {key: fact.value for key, fact in facts.items()}


def save_columns(path, columns, unit=None):
    ends = {"crystal_a": A, "crystal_b": B}
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(ends | columns)
            for name in columns if unit else ():
                file[name].attrs["units"] = unit
    else:
        rows = [ends | columns, *zip(*(ends | columns).values(), strict=True)]
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return Source(str(path))


def test_the_readers_limits_and_letters_are_the_specs():
    assert (timing.FINEST_PS, timing.COARSEST_PS) == (pet_tof.FINEST_PS, pet_tof.COARSEST_PS)
    assert petsird_timing.LETTERS == pet_scanner.ARRAY_LETTERS


@pytest.mark.parametrize("suffix", [".h5", ".csv"])
@pytest.mark.parametrize(("name", "ps_per"), [("tof_ps", 1), ("TOF (ns)", 1e3), ("Tof_S", 1e12)])
def test_a_column_is_read_in_the_unit_of_its_name(tmp_path, suffix, name, ps_per):
    source = save_columns(tmp_path / f"a{suffix}", {"tof_bin": A, name: TOF_PS / ps_per})
    assert_allclose(events_of(source).tof_ps, TOF_PS, rtol=1e-6)
    assert (facts_of(source).warnings, facts_of(source).unread_tof) == ((), "")


@pytest.mark.parametrize("suffix", [".h5", ".csv"])
@pytest.mark.parametrize("name", ["tof", "tof_bin", "tof_mm", "tofs"])
def test_a_column_with_no_unit_of_time_is_named_and_not_guessed(tmp_path, suffix, name):
    facts = facts_of(source := save_columns(tmp_path / f"a{suffix}", {name: TOF_PS}))
    assert events_of(source).tof_ps is None
    assert (facts.warnings, facts.unread_tof) == ((), name)
    assert "as tof_ps" in facts.unread_tof_reason


@pytest.mark.parametrize(
    ("values", "unit", "reason"),
    [
        (TOF_PS, "ns", "has the unit 'ns'"),
        (TOF_PS, "mm", "has the unit 'mm'"),
        (TOF_PS[:3], None, "Give 5 numbers"),
        (400.0, None, "Give 5 numbers"),
        (np.array([b"late"] * 5), None, "Give 5 numbers"),
        (h5py.SoftLink("/nowhere"), None, "cannot be read"),
    ],
)
def test_a_faulty_dataset_leaves_the_events_readable(tmp_path, values, unit, reason):
    facts = facts_of(source := save_columns(tmp_path / "a.h5", {"tof_ps": values}, unit))
    assert_array_equal(events_of(source).crystal_a, A)
    assert (facts.has_tof, facts.warnings, facts.unread_tof) == (False, (), "tof_ps")
    assert reason in facts.unread_tof_reason


@pytest.mark.parametrize("name", ["tof", "tof_ns"])
def test_an_attribute_may_state_the_unit(tmp_path, name):
    source = save_columns(tmp_path / "a.h5", {name: TOF_PS / 1e3}, "Nanoseconds")
    assert_allclose(events_of(source).tof_ps, TOF_PS, rtol=1e-6)


def test_a_damaged_chunk_of_times_is_nan(tmp_path):
    source = save_columns(tmp_path / "a.h5", {})
    with h5py.File(source.path, "a") as file:
        item = file.create_dataset("tof_ps", data=TOF_PS, chunks=(2,), compression="gzip")
        item.id.write_direct_chunk((4,), b"spoilt")
    assert_allclose(events_of(source).tof_ps, [*TOF_PS[:4], np.nan], rtol=1e-6)


def test_times_as_a_spreadsheet_saves_them(tmp_path, at):
    text = "Crystal A;Crystal B;TOF [ns]\r\n3;17;\r\n22;1;-0,25\r\n9;12;#N/A\r\n0;23;1,5E-1\r\n"
    (tmp_path / "a.csv").write_text(text, encoding="utf-8-sig", newline="")
    assert_array_equal(events_of(at("a.csv")).tof_ps, [np.nan, -250, np.nan, 150])


@given(
    values=st.lists(st.floats(), min_size=5, max_size=5),
    suffix=st.sampled_from([".h5", ".csv"]),
    unit=st.sampled_from([("ps", 1), ("ns", 1e3), ("s", 1e12)]),
)
def test_any_number_is_a_time_or_nan(tmp_path_factory, values, suffix, unit):
    path = tmp_path_factory.getbasetemp() / f"numbers{suffix}"
    events = events_of(save_columns(path, {f"tof_{unit[0]}": values}))
    with np.errstate(over="ignore", invalid="ignore"):
        expected = np.float32(np.array(values) * unit[1])
    assert_array_equal(events.tof_ps, np.where(np.isfinite(expected), expected, np.nan))


@given(cells=st.lists(st.text("0123456789.-+eEnaif?x", max_size=6), min_size=5, max_size=5))
def test_no_text_among_the_times_spoils_the_events(tmp_path_factory, cells):
    events = events_of(save_columns(tmp_path_factory.getbasetemp() / "a.csv", {"tof_ps": cells}))
    assert_array_equal([events.crystal_a, events.crystal_b], [A, B])
    assert not np.isinf(events.tof_ps).any()


def test_written_events_keep_their_times_and_their_lack(tmp_path, at):
    plain = Events(A, B, TIME_MS, A < 0)
    write_events(tmp_path / "a.h5", [plain, Events(*plain.arrays, tof_ps=TOF_PS), plain])
    assert_allclose(events_of(at("a.h5")).tof_ps, np.r_[A * np.nan, TOF_PS, A * np.nan], rtol=1e-6)


def test_a_pattern_has_times_if_any_file_has(tmp_path, at):
    save_columns(tmp_path / "1.h5", {})
    save_columns(tmp_path / "2.h5", {"tof_ps": TOF_PS})
    save_columns(tmp_path / "3.h5", {"tof": TOF_PS})
    facts = facts_of(at("*.h5"))
    assert (facts.has_tof, facts.unread_tof, facts.warnings) == (True, "tof", ())


def test_times_stay_with_their_events_on_the_timeline():
    numbers = np.arange(3 * LEAST_CHUNK + 5)
    events = Events(numbers, numbers, numbers / 8, numbers < 0, tof_ps=np.float32(-numbers))
    step = LEAST_CHUNK // 3
    chunks = (events[start : start + step] for start in range(0, len(events), step))
    followed = Events.joined(list(Timeline().follow(chunks)))
    assert_array_equal([followed.crystal_a, followed.tof_ps], [numbers, -numbers])


@pytest.mark.parametrize(
    ("suffix", "time", "ps_per", "position"),
    [
        (".root", "time", 1e12, "globalPos{0}{1}"),
        (".npy", "time", 1e12, "globalPos{0}{1}"),
        (".root", "GlobalTime", 1e3, "PostPosition{1}_{0}"),
    ],
)
def test_gates_arrivals_are_subtracted_late_in_a_scan(tmp_path, at, suffix, time, ps_per, position):
    for name, delay_ps in ("Coincidences", 0), ("delay", 5e5):
        values = {}
        for end, crystals, flight_ps in ("1", A, TO_A_PS), ("2", B, TO_B_PS + delay_ps):
            values[time + end] = (600e12 + TIME_MS * 1e9 + flight_ps) / ps_per
            values |= {
                position.format(x, end): CENTRES_MM[crystals, k] for k, x in enumerate("XYZ")
            }
        path = tmp_path / f"p.{name}{suffix}"
        if suffix == ".npy":
            np.save(path, np.rec.fromarrays(list(values.values()), names=list(values)))
        else:
            with uproot.recreate(path) as file:
                file.mktree("tree", dict.fromkeys(values, "f8")).extend(values)
    events = events_of(source := at(f"p.Coincidences{suffix}"), CRYSTALS)
    assert_array_equal(events.crystal_a, [*A, *A])
    assert_allclose(events.tof_ps, [*TOF_PS, *0 * A], atol=0.3)
    assert (defaults_of(source), facts_of(source).warnings) == ({}, ())


def save_castor(folder, header, name="a", real="<f4", more=()):
    """The fields are the time, the randoms, the time of flight, any others, and the crystals."""
    (folder / "toy.hscan").write_text(GEOM)
    np.c_[CENTRES_MM, np.zeros((24, 3))].astype("<f4").tofile(folder / "toy.lut")
    (folder / f"{name}.cdh").write_text(
        f"Data filename: {name}.cdf\nNumber of events: 5\nData mode: list-mode\n"
        f"Scanner name: toy\nRandom correction flag: 1\n{header}"
    )
    reals = [np.ones(5), *[TOF_PS] * ("TOF information flag: 1" in header), *more]
    formats = ["<u4", *[real] * len(reals), "<u4", "<u4"]
    np.rec.fromarrays([TIME_MS, *reals, A, B], formats=formats).tofile(folder / f"{name}.cdf")
    return Source(f"{name}.cdh", folder)


def castor_timing(fwhm_ps=380, window_ps=4900):
    return (
        f"TOF information flag: 1\nTOF resolution (ps): {fwhm_ps}\nList TOF measurement range "
        f"(ps): {window_ps}\nList TOF quantization bin size (ps): 13.02\n"
    )


@pytest.mark.parametrize("real", ["<f4", "<f8"])
def test_castors_times_and_header_reach_the_spec(tmp_path, real):
    source = save_castor(tmp_path, castor_timing(), real=real)
    events = events_of(source)
    assert_array_equal(events.crystal_a, A)
    assert_allclose(events.tof_ps, TOF_PS, rtol=1e-6)
    assert not facts_of(source).warnings
    data = load(write_spec(source.path, tmp_path)[0]).spec.data
    assert (data.tof_fwhm_ps, data.tof_bin_ps, data.tof_window_ps) == (380, 13.02, 4900)


@pytest.mark.parametrize("stated", ["0.38", "6000", "-1", "200,400", "good"])
def test_an_impossible_resolution_is_a_warning(tmp_path, stated):
    source = save_castor(tmp_path, castor_timing(stated))
    assert FWHM not in defaults_of(source)
    (warning,) = facts_of(source).warnings
    assert stated in warning
    assert FWHM in warning


def test_castors_resolution_for_each_event_is_named(tmp_path):
    source = save_castor(tmp_path, castor_timing() + "Per event TOF resolution flag: 1\n", more=[B])
    assert_allclose(events_of(source).tof_ps, TOF_PS, rtol=1e-6)
    assert defaults_of(source)[FWHM] == 380
    assert "its own resolution" in facts_of(source).warnings[0]


def test_the_files_of_a_pattern_share_their_timing(tmp_path, at):
    save_castor(tmp_path, castor_timing())
    save_castor(tmp_path, castor_timing(window_ps=4950), "b")
    assert (defaults_of(at("*.cdh"))[WINDOW], facts_of(at("*.cdh")).warnings) == (4950, ())
    save_castor(tmp_path, castor_timing(500), "b")
    assert f"differ in {FWHM}" in facts_of(at("*.cdh")).warnings[0]
    save_castor(tmp_path, "", "b")
    assert defaults_of(at("*.cdh")) == {}
    (warning,) = facts_of(at("*.cdh")).warnings
    assert "b.cdh has no times of flight" in warning


def save_petsird(path, bins, fwhm_mm, tof_idx=None):
    """Return the true times of an SS and an IS event, whose sources are nearer the first end.

    `bins` and `fwhm_mm` are those of SS, IS and II. The bins reach 600 mm to either side.
    """
    types = generator.mtype0_def, generator.mtype1_def
    scanner = petsird.ScannerInformation(scanner_geometry=generator.get_scanner_geometry(types))
    scanner.event_energy_bin_edges = [petsird.BinEdges(edges=np.float32([450, 650]))] * 2
    edges = [petsird.BinEdges(edges=np.linspace(-600, 600, n + 1, dtype="f4")) for n in bins]
    scanner.tof_bin_edges = [edges[:1], edges[1:]]
    scanner.tof_resolution = [fwhm_mm[:1], fwhm_mm[1:]]
    events, true_ps = [], []
    for kinds, codes, own in ((0, 0), [1300, 77], edges[0]), ((1, 0), [1234, 2001], edges[1]):
        boxes = (
            geometry.get_detecting_box(scanner, kind, expand_detection_bin(scanner, kind, code))
            for kind, code in zip(kinds, codes, strict=True)
        )
        first, second = (np.mean([corner.c for corner in box.corners], axis=0) for box in boxes)
        t1_ps, t2_ps = np.array([0.2, 0.8]) * np.linalg.norm(first - second) / MM_PER_PS
        index = tof_idx or int(np.digitize((t1_ps - t2_ps) * MM_PER_PS / 2, own.edges)) - 1
        events.append(petsird.CoincidenceEvent(detection_bins=codes, tof_idx=index))
        true_ps.append(t1_ps - t2_ps)
    block = petsird.EventTimeBlock(prompt_events=[[events[:1]], [events[1:], []]])
    with petsird.BinaryPETSIRDWriter(str(path)) as writer:
        writer.write_header(petsird.Header(scanner=scanner))
        writer.write_time_blocks([petsird.TimeBlock.EventTimeBlock(block)])
    return np.array(true_ps)


def test_petsirds_bins_become_picoseconds(tmp_path, at):
    true_ps = save_petsird(tmp_path / "a.petsird", [400] * 3, [30, 45, 60])
    events = events_of(source := at("a.petsird"))
    assert read_crystal_table(source).array[events.crystal_a].tolist() == [0, 1]
    assert true_ps.max() < -300
    assert_allclose(events.tof_ps, true_ps, atol=10.1)
    assert not facts_of(source).warnings
    data = load(write_spec(source.path, tmp_path)[0]).spec.data
    assert data.tof_fwhm_ps == pytest.approx({"SS": 200.14, "IS": 300.21, "II": 400.28}, abs=0.01)
    assert (data.tof_bin_ps, data.tof_window_ps) == pytest.approx((20.014, 8005.5), rel=1e-4)


def test_petsirds_unequal_bins_widen_the_resolution(tmp_path, at):
    true_ps = save_petsird(tmp_path / "a.petsird", [400, 40, 400], [30] * 3)
    assert_allclose(events_of(at("a.petsird")).tof_ps, true_ps, atol=101)
    defaults = defaults_of(at("a.petsird"))
    assert BIN not in defaults
    assert defaults[FWHM] == pytest.approx({"SS": 200.6, "IS": 242.0, "II": 200.6}, abs=0.1)


def test_petsirds_events_in_no_bin_of_time_have_none(tmp_path, at):
    save_petsird(tmp_path / "a.petsird", [400, 1, 400], [30, 1000, 30])
    assert np.isnan(events_of(at("a.petsird")).tof_ps).tolist() == [False, True]
    assert FWHM not in defaults_of(at("a.petsird"))
    assert "no times of flight for its IS" in facts_of(at("a.petsird")).warnings[0]
    save_petsird(tmp_path / "b.petsird", [400] * 3, [30] * 3, tof_idx=400)
    assert np.isnan(events_of(at("b.petsird")).tof_ps).all()
    assert defaults_of(at("b.petsird"))[FWHM] == pytest.approx(200.14, abs=0.01)
    save_petsird(tmp_path / "c.petsird", [1] * 3, [30] * 3)
    assert events_of(at("c.petsird")).tof_ps is None


def save_siemens(folder, header, stored=(0,), bins_apart=7 * 16):
    (folder / "a.l.hdr").write_text(header)
    np.array([1 << 30 | n * bins_apart + 18 for n in stored], "<u4").tofile(folder / "a.l")
    return Source("a.l", folder)


@pytest.mark.parametrize(
    ("entries", "bins", "defaults"),
    [
        ("%coincidence window width (ns):=1.5", 5, {BIN: 300, WINDOW: 1500}),
        ("!originating system:=1208", 33, {FWHM: 214, BIN: 143.231, WINDOW: 4726.62}),
        (
            "!originating system:=1104\n%coincidence window width (ns):=4.0625",
            13,
            {FWHM: 555, BIN: 312.5, WINDOW: 4062.5},
        ),
    ],
)
def test_siemens_first_bin_after_the_middle_is_nearer_to_a(tmp_path, entries, bins, defaults):
    """STIR takes the stored bins as 0, +1, −1, where + is nearer to the first detector."""
    header = f"{SIEMENS}%number of TOF time bins:={bins}\n{entries}\n"
    events = events_of(source := save_siemens(tmp_path, header, range(5)))
    assert_array_equal([events.crystal_a, events.crystal_b], [[8] * 5, [12] * 5])
    assert_allclose(events.tof_ps, np.array([0, -1, 1, -2, 2]) * defaults[BIN], rtol=1e-6)
    assert (defaults_of(source), facts_of(source).warnings) == (defaults, ())


@pytest.mark.parametrize("entries", ["5", "4\n%coincidence window width (ns):=1.5"])
def test_siemens_bins_of_unknown_width_or_order_are_named(tmp_path, entries):
    source = save_siemens(tmp_path, f"{SIEMENS}%number of TOF time bins:={entries}\n", [3])
    assert events_of(source).tof_ps is None
    assert "times of flight, which sinoflow does not use" in facts_of(source).warnings[0]


def vision_header(system=1208, rings=80, views=399, compression=1):
    return (
        f"!INTERFILE:=\nname of data file:=a.l\n!originating system:={system}\n"
        f"number of rings:={rings}\ndistance between rings (cm):=0.329114\n"
        "gantry crystal radius (cm):=41\n%LM event and tag words format (bits):=32\n"
        f"%axial compression:={compression}\n%maximum ring difference:=0\n"
        f"%number of projections:=520\n%number of views:={views}\n%number of TOF time bins:=33\n"
    )


@pytest.mark.parametrize(("system", "rings", "length_mm"), [(1208, 80, 263), (1232, 323, 1063)])
def test_a_vision_and_a_quadra_have_their_size(tmp_path, system, rings, length_mm):
    source = save_siemens(tmp_path, vision_header(system, rings), [1], 520 * 399 * rings)
    scanner = build_scanner(pet_scanner.ScannerSpec(**describe(tmp_path).tables["scanner"]))
    assert scanner.detectors[0].numbers.size == 798 * rings
    assert np.ptp(scanner.z_range_mm) == pytest.approx(length_mm, abs=1)
    assert_allclose(events_of(source).tof_ps, [-143.231])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"views": 50}, "50 views .* are mashed"), ({"compression": 19}, "axial compression")],
)
def test_siemens_compressed_addresses_are_refused_by_name(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        events_of(save_siemens(tmp_path, vision_header(**options)))
