"""Each PET format is read as its makers mean it, and none is taken for CT."""

from datetime import UTC, datetime
from importlib.metadata import version

import h5py
import numpy as np
import petsird
import pytest
import uproot
from numpy.testing import assert_allclose
from petsird.helpers import generator
from pydicom.sr.codedict import codes

from sinoflow.flows.scans import load, write_spec
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.contents import files_of
from sinoflow.pipeline.formats.crystals import CrystalTable, read_crystal_table
from sinoflow.pipeline.formats.events import facts_of, read_events
from sinoflow.pipeline.formats.layouts import describe
from sinoflow.pipeline.formats.listmode import petsird_header
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec

from .test_events import CENTRES_MM, DELAYED, GEOM, ROWS, SIEMENS, TIME_MS, A, B, rows

CRYSTALS = CrystalTable(CENTRES_MM)
GATE_9, GATE_10 = ("time1", 1e-3, "globalPos{0}{1}"), ("GlobalTime1", 1e6, "PostPosition{1}_{0}")


def save_gate(path, tree, delayed, columns=GATE_9):
    """One collection, with the columns of GateToTree.cc or of GateCoincidenceSorterActor.cpp."""
    own, (time, per_ms, position) = delayed == DELAYED, columns
    values = {time: TIME_MS[own] * per_ms}
    for end, crystals in ("1", A), ("2", B):
        values |= {
            position.format(x, end): CENTRES_MM[crystals[own], k] for k, x in enumerate("XYZ")
        }
    if path.suffix == ".npy":
        np.save(path, np.rec.fromarrays(list(values.values()), names=list(values)))
        return
    with uproot.recreate(path) as file:
        file.mktree(tree, dict.fromkeys(values, "f8")).extend(values)


@pytest.mark.parametrize("suffix", [".root", ".npy"])
def test_gates_tree_output_has_a_file_for_each_collection(tmp_path, at, suffix):
    save_gate(tmp_path / f"p.Coincidences{suffix}", "tree", False)
    save_gate(tmp_path / f"p.delay{suffix}", "tree", True)
    with uproot.recreate(tmp_path / "p.Singles.root") as file:
        file.mktree("tree", {"globalPosX": "f4"})
    found = describe(tmp_path)
    assert (found.modality, list(found.unknown)) == ("pet", ["scanner.table"])
    for source in at(found.tables["data"]["events"]), at("p.*"):
        assert_allclose(sorted(rows(source, crystals=CRYSTALS)), sorted(ROWS))
        assert {chunk.file for chunk in read_events(source, crystals=CRYSTALS)} == {0}
        assert f"p.delay{suffix}" in [file.name for file in files_of(source)]
    with pytest.raises(InputError, match="only delayed"):
        rows(at(f"p.delay{suffix}"), crystals=CRYSTALS)


def test_gate_10_and_a_file_of_delayeds_among_the_prompts(tmp_path, at):
    save_gate(tmp_path / "run_prompts.root", "Sorter", False, GATE_10)
    save_gate(tmp_path / "run_delayed.root", "Coincidences", True, GATE_10)
    assert_allclose(sorted(rows(at("run_*"), crystals=CRYSTALS)), sorted(ROWS))
    assert not facts_of(at("run_*")).warnings
    assert "read as prompts" in facts_of(at("run_delayed.root")).warnings[0]
    assert "run_delayed.root seems to hold delayeds" in str(describe(tmp_path).notes)


def save_castor(folder, header="", scanner=GEOM):
    """As iDataFilePET::GetEventSpecific lays it out: time, attenuation, kind, and the crystals."""
    (folder / "toy.hscan").write_text(scanner)
    np.c_[CENTRES_MM, np.zeros((24, 3))].astype("<f4").tofile(folder / "toy.lut")
    (folder / "a.cdh").write_text(
        "Data filename: a.cdf\nNumber of events: 5\nData mode: LIST\nData type: 0\n"
        f"Scanner name: toy\nCoincidence kind flag: 1\nAttenuation correction flag: 1\n{header}"
    )
    columns = TIME_MS, np.ones(5), [1, 2, 4, 0, 4], A, B
    np.rec.fromarrays(columns, formats="<u4,<f4,u1,<u4,<u4").tofile(folder / "a.cdf")


def test_castor_with_kinds_and_its_other_spellings(tmp_path, at):
    save_castor(tmp_path, "Isotope: Ga68\nMaximum axial difference mm: 3.5\n")
    assert rows(at("a.cdh")) == [(a, b, t, 0) for a, b, t, _ in ROWS]
    found = describe(tmp_path)
    data = found.tables["data"]
    assert data["half_life_s"] == pytest.approx(67.71 * 60, rel=1e-3)
    assert (data["positron_fraction"], data["max_ring_difference"]) == (0.889, 1)


def test_an_hscan_need_not_give_its_crystals_sizes(tmp_path, at):
    start = "number of elements: 24\nnumber of layers: 1\n"
    save_castor(tmp_path, scanner=start + "crystals size depth: 10\n")
    sides_mm = [100 * np.sin(np.pi / 8), 4, 10]
    assert_allclose(read_crystal_table(at("toy.hscan")).size_mm[0], sides_mm, atol=1e-3)
    save_castor(tmp_path, scanner=start)
    assert describe(tmp_path).unknown["scanner.crystal_mm"].startswith("[38.268, 4, depth]")


def save_petsird(path, blocks=(), **exam):
    with pytest.MonkeyPatch.context() as patch:  # the example's efficiencies take half a minute
        patch.setattr(generator, "fill_detection_efficiencies", lambda *_: None)
        header = generator.get_header()
    vars(header.exam).update(exam)
    gantry = header.exam.patient_orientation.patient_gantry_relationship_code_sequence
    gantry.code_value = codes.SCT.FeetFirst.value
    with petsird.BinaryPETSIRDWriter(str(path)) as writer:
        writer.write_header(header)
        writer.write_time_blocks(blocks)


def test_petsirds_exam_and_a_moving_bed(tmp_path, at):
    moves = [
        petsird.BedMovementTimeBlock(transform=petsird.RigidTransformation(matrix=matrix))
        for matrix in np.float32([np.eye(3, 4), np.eye(3, 4) + 40 * np.eye(3, 4, 1) * [0, 0, 0, 1]])
    ]
    save_petsird(tmp_path / "a.petsird", map(petsird.TimeBlock.BedMovementTimeBlock, moves))
    found = describe(tmp_path)
    assert found.tables["patient"] == {"position": "FFS", "weight_kg": 65}
    assert "no times of flight for its IS coincidences" in str(found.notes)
    with pytest.raises(InputError, match="the bed moves"):
        rows(at("a.petsird"))


def test_a_petsird_file_of_another_version_names_the_release_that_reads_it(
    tmp_path, at, monkeypatch
):
    with petsird.BinaryPETSIRDWriter(str(tmp_path / "a.petsird")) as writer:
        writer.write_header(petsird.Header())
        writer.write_time_blocks([])
    monkeypatch.setattr(petsird.PETSIRDReaderBase, "schema", "that of a later release")
    monkeypatch.setattr(petsird_header, "version", lambda _: "9.0")
    own = version("petsird")
    cure = f"petsird=={own}" if own in petsird_header._RELEASES.values() else "upgrade petsird"
    with pytest.raises(InputError, match=rf"petsird, 9.0, reads only its own.*{cure}"):
        rows(at("a.petsird"))


def test_the_safir_map_gives_front_faces(shared_data):
    """STIR's safir_20.hs has an inner diameter of 12.6 cm, which is that of the map's points."""
    found = describe(shared_data / "pet-safir")
    assert found.unknown["scanner.crystal_mm"].startswith("[2.199, 2.2, depth]")
    spec = ScannerSpec(**found.tables["scanner"], crystal_mm=(2.2, 2.2, 10))
    assert build_scanner(spec).detectors[0].bore_mm == pytest.approx(63, abs=0.1)


def test_the_mmrs_header_gives_its_nuclide_limits_and_position(shared_data):
    tables = describe(shared_data / "pet-mmr").tables
    keys = "half_life_s", "positron_fraction", "field_radius_mm", "max_ring_difference"
    assert [tables["data"][key] for key in keys] == [6586.2, 0.97, 298, 60]
    assert tables["patient"] == {
        "position": "HFS",
        "nuclide": "F-18",
        "injected_mbq": 46.5,
        "injected_at": datetime(2017, 3, 27, 16, 7),
        "scanned_at": datetime(2017, 3, 27, 17, 0, 35),
    }


def test_petsirds_injection_reaches_the_spec_that_init_writes(tmp_path):
    tracer = petsird.DICOMRadiopharmaceuticalInformation(
        radionuclide_total_dose=250.5,
        radiopharmaceutical_start_date_time=petsird.DateTime.parse("2026-03-02T09:30:00"),
        radionuclide_code_sequence=petsird.DICOMBasicCodeSequence(code_meaning="^68^Gallium"),
    )
    start = petsird.DateTime.parse("2026-03-02T10:31:05")
    save_petsird(tmp_path / "a.petsird", radiopharmaceuticals=[tracer], start_of_acquisition=start)
    patient = load(write_spec(tmp_path / "a.petsird", tmp_path)[0]).spec.patient
    assert (patient.nuclide, patient.injected_mbq) == ("Ga-68", 250.5)
    assert patient.injected_at == datetime(2026, 3, 2, 9, 30, tzinfo=UTC)
    assert patient.scanned_at == datetime(2026, 3, 2, 10, 31, 5, tzinfo=UTC)


def test_siemens_limits_cap_a_spec(tmp_path, at):
    (tmp_path / "a.l.hdr").write_text(SIEMENS.replace("projections:=4", "projections:=1"))
    (tmp_path / "a.l").touch()
    limits = {k: f.value for k, f in facts_of(at("a.l")).by_key.items() if f.kind == "limit"}
    assert limits == {"data.max_ring_difference": 1, "data.field_radius_mm": 23.0}


@pytest.mark.parametrize("suffix", [".txt", ".h5"])
@pytest.mark.parametrize(
    ("name", "flags"), [("isDelayed", DELAYED), ("Is_Prompt", 1 - DELAYED), ("kind", None)]
)
def test_a_tables_flag_is_used_or_named(tmp_path, at, suffix, name, flags):
    columns = {"crystalID1": A, "crystalID2": B, "Time_s": TIME_MS / 1000, "tof_ps": A}
    columns[name] = DELAYED if flags is None else flags
    if suffix == ".h5":
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.create_group("run").update(columns)
    else:
        np.savetxt(
            tmp_path / "a.txt", np.stack(list(columns.values()), 1), header=" ".join(columns)
        )
    found = describe(tmp_path)
    expected = [(a, b, t, d * (flags is not None)) for a, b, t, d in ROWS]
    assert_allclose(rows(at(found.tables["data"]["events"])), expected)
    about_times, *others = found.notes
    assert "only if data.tof_fwhm_ps is given" in about_times
    assert ["not read: kind." in note for note in others] == [True] * (flags is None)


INTERFILE = "!INTERFILE :=\nname of data file := a.s\n!PET data type := Image\n"


@pytest.mark.parametrize(
    ("files", "named", "message"),
    [
        ({"a.hs": INTERFILE, "a.s": "\0" * 64}, "a.hs", "an image in Interfile"),
        ({"a.hs": INTERFILE, "a.s": "\0" * 64}, "a.s", "an image in Interfile"),
        ({"a.s.hdr": INTERFILE, "a.s": "\0" * 64}, ".", "an image in Interfile"),
        ({"runCoincidences.dat": "0 1 2\n"}, ".", "GATE's text"),
        ({"a.S": "MATRIX72v\0\0"}, "a.S", "ECAT 7"),
        ({"a.ptd": "\0\1"}, ".", "Siemens PET raw data"),
        ({"a.cdh": "Data filename: a.cdh\nData mode: 0\nData type: CT\n"}, ".", "CT 0 data"),
    ],
)
def test_pet_files_that_cannot_be_read_get_no_ct_spec(tmp_path, files, named, message):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        describe(tmp_path / named)


def test_events_in_a_numpy_file_get_no_ct_spec(tmp_path):
    np.savez(tmp_path / "a.npz", crystal_a=A, crystal_b=B)
    with pytest.raises(InputError, match="PET events"):
        describe(tmp_path)


def test_a_table_with_no_header_or_other_names_gets_no_ct_spec(tmp_path):
    (table := tmp_path / "a.csv").write_text("1,12,5\n2,13,6\n")
    assert describe(table).modality == "pet"
    table.write_text("det1,det2,time_ms\n1,12,5\n")
    with pytest.raises(InputError, match="needs columns crystal_a"):
        describe(table)


def test_times_whose_attribute_belies_their_name_are_refused(tmp_path, at):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"crystal_a": A, "crystal_b": B, "time_ms": TIME_MS})
        file["time_ms"].attrs["units"] = "milliseconds"
    assert len(rows(at("a.h5"))) == len(A)
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["time_ms"].attrs["units"] = "Seconds"
    with pytest.raises(InputError, match="Name it time_s"):
        rows(at("a.h5"))


def test_files_of_two_beds_are_not_added_in_silence(tmp_path, at):
    save_castor(tmp_path, "")
    header = (tmp_path / "a.cdh").read_text()
    (tmp_path / "b.cdh").write_text(header)
    assert "differ" not in str(facts_of(at("*.cdh")).warnings)
    (tmp_path / "b.cdh").write_text(header + "Horizontal bed relative position (mm): 30\n")
    assert "a.cdh and b.cdh differ in the bed's position" in str(facts_of(at("*.cdh")).warnings)
