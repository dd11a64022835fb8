"""The terms that CASToR's and PETSIRD's files carry give the activity, or are named as unused."""

from dataclasses import replace

import numpy as np
import petsird
import pytest
from numpy.testing import assert_allclose
from petsird.helpers import get_detection_efficiency

from sinoflow import flows
from sinoflow.data_specs import pet_arrays
from sinoflow.flows.saving import open_stage
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.crystals import read_crystal_table
from sinoflow.pipeline.formats.listmode import petsird_efficiencies
from sinoflow.pipeline.formats.listmode.petsird_efficiencies import read_efficiencies
from sinoflow.pipeline.formats.nifti import read_nifti, write_nifti
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.corrections.efficiency import Efficiency
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.corrections.scatter import ScatterModel
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.projector.general import General
from sinoflow.pipeline.spec.pet import Energy
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from tests.pipeline.formats.sinograms import chords_mm
from tests.pipeline.pet import scanners
from tests.pipeline.pet.scanners import crystals_of, voxel_centres

MODULES, AROUND, RINGS, RADIUS_MM, SECONDS = 16, 4, 4, 44, 20
BALL, BQ_PER_ML, GRID = ((4, -3, 0), 18), 3e5, Grid((24, 22, 4), (2.5, 2.5, 4))
SOLVING = "recon.method=osem", "recon.iterations=6", "recon.subsets=4"
SOLVING += f"image.size={list(GRID.size)}", f"image.voxel_mm={list(GRID.voxel_mm)}"
TURNS = np.exp(-2j * np.pi * (np.arange(MODULES) + 0.3) / MODULES)  # in another order than ours
ACROSS_MM, Z_MM = (4 * (np.indices((AROUND, RINGS)).reshape(2, -1) - 1.5)).tolist()
PLACES = np.outer(TURNS, RADIUS_MM + 1j * np.array(ACROSS_MM)).ravel()
CENTRES_MM = np.stack([PLACES.real, PLACES.imag, np.tile(Z_MM, MODULES)], axis=1)
A, B = np.tril_indices(len(PLACES), -1)
LENGTHS_MM = chords_mm(CENTRES_MM[A], CENTRES_MM[B], *BALL)
EFFICIENCY = np.random.default_rng(0).uniform(0.6, 1.4, len(PLACES))
CALIBRATION = 3e6


def scatter_rates(a, b):
    """A hump that is wider than the ball."""
    return 0.02 + 2e-5 * chords_mm(CENTRES_MM[a], CENTRES_MM[b], BALL[0], 40) ** 2


#: CASToR's corrections, and its rates.
TERMS = {
    "attenuation": np.exp(0.02 * LENGTHS_MM),
    "scatter": scatter_rates(A, B),
    "randoms": 0.1 * EFFICIENCY[A] * EFFICIENCY[B],
    "normalisation": 1 / (EFFICIENCY[A] * EFFICIENCY[B]),
}
TRUES = BQ_PER_ML * LENGTHS_MM / (CALIBRATION * TERMS["attenuation"] * TERMS["normalisation"])
COUNTS = np.random.default_rng(1).poisson(SECONDS * (TRUES + TERMS["scatter"] + TERMS["randoms"]))
FLAGS = {"randoms": "Random", "normalisation": "Normalization"}


def save_castor(folder, name, mode, columns, more="", ends=(A, B)):
    (folder / "toy.hscan").write_text(
        f"number of elements: {len(PLACES)}\ncrystals size depth: 4\ncrystals size transaxial: 4\n"
        "crystals size axial: 4\n"
    )
    np.c_[CENTRES_MM, 0 * CENTRES_MM].astype("<f4").tofile(folder / "toy.lut")
    formats = ["<u4" if key == "ms" else "<f4" for key in columns] + ["<u4"] * 2
    np.rec.fromarrays([*columns.values(), *ends], formats=formats).tofile(folder / f"{name}.cdf")
    flags = (FLAGS.get(key, key) for key in columns if key in TERMS)
    (folder / f"{name}.cdh").write_text(
        f"Data filename: {name}.cdf\nNumber of events: {len(ends[0])}\nData mode: {mode}\n{more}"
        f"Scanner name: toy\nDuration (s): {SECONDS}\nCalibration factor: {CALIBRATION}\n"
        + "".join(f"{flag} correction flag: 1\n" for flag in flags)
    )


def save_list_mode(folder, with_norm=True, more="", share=1.0, **extra):
    rng = np.random.default_rng(2)
    lines = rng.permutation(np.repeat(np.arange(len(A)), rng.binomial(COUNTS, share)))
    columns = {"ms": np.sort(rng.integers(0, 1000 * SECONDS, len(lines)))}
    columns |= {name: values[lines] for name, values in (TERMS | extra).items()}
    save_castor(folder, "a", "list-mode", columns, more, (A[lines], B[lines]))
    if with_norm:
        factors = {name: TERMS[name] for name in ("attenuation", "normalisation")}
        save_castor(folder, "norm", "normalization", factors, ends=(B, A))


def save_histogram(folder, kept=slice(None), more=""):
    """It has two bins of time of flight."""
    columns = {"ms": 0 * A, **{k: TERMS[k] for k in ("attenuation", "randoms", "normalisation")}}
    columns |= {"early": COUNTS // 3, "scatter": TERMS["scatter"] / 4}
    columns |= {"late": COUNTS - COUNTS // 3, "late scatter": TERMS["scatter"] * 3 / 4}
    more += "TOF information flag: 1\nHisto TOF number of bins: 2\n"
    columns = {name: values[kept] for name, values in columns.items()}
    save_castor(folder, "a", "histogram", columns, more, (A[kept], B[kept]))


def run(folder, *settings, until=None):
    scan = next(folder.glob("*.petsird"), folder / "a.cdh")
    return flows.run(scan, store=folder / "store", settings=settings, until=until)


def said(result):
    return " ".join(text for text in result.record["warnings"] if "left and right" not in text)


def level(result):
    """The means of the ball's core and of its shell, over the truth."""
    radii_mm = np.linalg.norm(np.stack(voxel_centres(GRID), axis=-1) - BALL[0], axis=-1)
    image = read_nifti(result.image)[0] / BQ_PER_ML
    return image[radii_mm < 8].mean(), image[(radii_mm > 8) & (radii_mm < 13)].mean()


def on_our_lines(result, stage, array):
    """Return a stored sinogram as (pair, plane), and the file's crystals at both ends."""
    scanner = build_scanner(ScannerSpec(**result.record["spec"]["scanner"]))
    lines = build_lines(scanner, Binning())["SS"]
    distances_mm = np.linalg.norm(scanner.table().positions_mm[:, None] - CENTRES_MM, axis=2)
    stored = result.artifacts[stage].read(array.of("SS"))[lines.has_pair(np.arange(lines.views))]
    return stored, [distances_mm.argmin(axis=1)[end] for end in crystals_of(lines)]


@pytest.mark.long
@pytest.mark.parametrize("case", ["list mode", "list mode with span", "histogram with holes"])
def test_castors_terms_give_the_activity(tmp_path, case):
    if "histogram" in case:
        save_histogram(tmp_path, (A + B) % 7 > 0)
    else:
        save_list_mode(tmp_path)
    result = run(tmp_path, *SOLVING, f"data.span={3 if 'span' in case else 1}")
    assert_allclose(level(result), 1, rtol=0.03)
    assert result.artifacts["reconstruct"].attrs["unit"] == "Bq/mL"
    assert ("times of flight" in said(result)) if "histogram" in case else not said(result)


def test_the_lines_with_no_event_get_a_background_too(tmp_path):
    save_list_mode(tmp_path, share=0.02)
    result = run(tmp_path, "data.time_window_s=[5, 15]", until="scatter")
    stored, (one, other) = on_our_lines(result, "scatter", pet_arrays.GIVEN_SCATTER)
    truth = 10 * scatter_rates(one, other)
    assert stored.sum() == pytest.approx(truth.sum(), rel=0.05)
    assert open_stage("scatter", result=result)["SS/scatter"].sum() == pytest.approx(stored.sum())


def test_what_castors_list_mode_cannot_give_is_named(tmp_path):
    save_list_mode(tmp_path, False, "TOF information flag: 1\n", 0.02, tof=0 * A)
    text = said(run(tmp_path, until="randoms"))
    for term in "attenuation", "normalisation", "scatter":
        assert f"The {term} in a.cdh is not used" in text
    assert "and nor is the calibration" in text


def test_the_specs_map_wins(tmp_path):
    save_list_mode(tmp_path, share=0.02)
    write_nifti(tmp_path / "mu.nii", np.full(GRID.shape, 0.005, np.float32), GRID, "1/mm")
    result = run(tmp_path, f"data.mu_map={tmp_path}/mu.nii", until="attenuation")
    assert "mumap" in result.artifacts
    assert "its own attenuation, but the spec's is used" in said(result)


def test_the_specs_normalisation_wins_and_its_files_terms_are_named(tmp_path):
    save_list_mode(tmp_path, share=0.02)
    source = '[{shape = "cylinder", size_mm = [9, 9, 9], bq_per_ml = 1}]'
    known = f"normalisation.events={tmp_path}/a.cdh", f"normalisation.shapes={source}"
    text = said(run(tmp_path, *known, until="randoms"))
    assert "its own normalisation, but the spec's is used" in text
    assert "which the fit of the normalisation does not use" in text


def test_a_files_efficiency_scales_our_scatter_too():
    scanner = scanners.scanner(insert=None)
    lines, views = build_lines(scanner, Binning(span=3))["SS"], np.array([3])
    projector = General(lines, scanner.field(), 2)
    ones = np.ones((1, lines.radial_bins, lines.planes), np.float32)
    mu = Map(np.full(GRID.shape, 0.01, np.float32), GRID)
    table = ScatterModel(scanner, mu, Energy())(mu, ["SS"])["SS"]
    model = DataModel(scanner, projector, lambda _: ones, Efficiency(np.ones(768)), scatter=table)
    ideal, factors = model.block(views, False), 0 * ones
    factors[lines.has_pair(views)] = 0.4 * ideal.factors
    real = replace(model, multiplicative=lambda _: factors).block(views, False)
    assert ideal.scatter.min() > 0
    assert_allclose([real.factors, real.scatter], [0.4 * ideal.factors, 0.4 * ideal.scatter], 1e-5)


def test_castor_files_that_would_give_a_wrong_image_say_so(tmp_path):
    save_list_mode(tmp_path, share=0.02, attenuation=TERMS["attenuation"][::-1])
    with pytest.raises(InputError, match="has another attenuation"):
        run(tmp_path, until="attenuation")
    save_list_mode(tmp_path, more="Calibration factor: 300\n", share=0.02)
    result = run(tmp_path, until="normalise")
    assert result.artifacts["normalise"].attrs["unit"] == "relative"
    assert "not one to Bq/mL" in said(result)
    save_histogram(tmp_path, COUNTS > 0)
    assert "none with 0 counts" in said(run(tmp_path, until="ingest"))
    save_histogram(tmp_path, np.tile(np.arange(len(A)), 2))
    with pytest.raises(InputError, match="more than once"):
        run(tmp_path, until="ingest")
    with pytest.raises(InputError, match=r"without data\.time_window_s"):
        run(tmp_path, "data.time_window_s=[0, 1]")


def moved(turn, x=0.0, y=0.0, z=0.0):
    rows = [[turn.real, -turn.imag, 0, x], [turn.imag, turn.real, 0, y], [0, 0, 1, z]]
    return petsird.RigidTransformation(matrix=np.float32(rows))


def petsird_scanner(efficiencies, energies):
    corners = [petsird.Coordinate(c=np.float32(4 * np.array(c) - 2)) for c in np.ndindex(2, 2, 2)]
    elements = petsird.ReplicatedBoxSolidVolume(
        object=petsird.BoxSolidVolume(shape=petsird.BoxShape(corners=corners)),
        transforms=[moved(1, RADIUS_MM, y, z) for y, z in zip(ACROSS_MM, Z_MM, strict=True)],
    )
    modules = petsird.ReplicatedDetectorModule(
        object=petsird.DetectorModule(detecting_elements=elements), transforms=[*map(moved, TURNS)]
    )
    return petsird.ScannerInformation(
        scanner_geometry=petsird.ScannerGeometry(replicated_modules=[modules]),
        event_energy_bin_edges=[
            petsird.BinEdges(edges=np.linspace(435, 650, energies + 1, dtype="f4"))
        ],
        detection_efficiencies=efficiencies,
    )


def dead_time(start_s, stop_s, singles, modules=1.0):
    pairs = np.empty(1, object)
    pairs[0] = [[modules] * (n + 1) for n in range(MODULES)]
    fractions = petsird.AliveTimeFractions(
        singles_alive_time_fractions=[np.float32(singles)],
        module_pair_alive_time_fractions=[[pairs]],
    )
    interval = petsird.TimeInterval(start=1000 * start_s, stop=1000 * stop_s)
    block = petsird.DeadTimeTimeBlock(time_interval=interval, alive_time_fractions=fractions)
    return petsird.TimeBlock.DeadTimeTimeBlock(block)


def event_blocks(lines):
    """The events last 4 s."""
    blocks = []
    for n, own in enumerate(np.array_split(lines, 400)):
        events = [petsird.CoincidenceEvent(detection_bins=[int(A[k]), int(B[k])]) for k in own]
        interval = petsird.TimeInterval(start=10 * n, stop=10 * n + 10)
        block = petsird.EventTimeBlock(time_interval=interval, prompt_events=[[events]])
        blocks.append(petsird.TimeBlock.EventTimeBlock(block))
    return blocks


def save_petsird(folder, scanner, blocks):
    with petsird.BinaryPETSIRDWriter(str(folder / "a.petsird")) as writer:
        writer.write_header(petsird.Header(scanner=scanner))
        writer.write_time_blocks(blocks)


def test_petsirds_efficiency_is_its_librarys_times_the_alive_fraction(tmp_path):
    rng, bins = np.random.default_rng(0), 2 * AROUND * RINGS
    groups = [
        [-1 if a - b in (0, 7) else (a - b) % 3 for b in range(a + 1)] for a in range(MODULES)
    ]
    tables = [
        petsird.ModulePairEfficiencies(values=rng.uniform(0.5, 1, (bins, bins)).tolist(), sgid=n)
        for n in range(3)
    ]
    efficiencies = petsird.DetectionEfficiencies(
        calibration_factor=2e-4,
        detection_bin_efficiencies=[rng.uniform(0.5, 1, bins * MODULES).tolist()],
        module_pair_sgidlut=[[groups]],
        module_pair_efficiencies_vectors=[[tables]],
    )
    scanner, ones = petsird_scanner(efficiencies, 2), np.ones(bins * MODULES)
    save_petsird(tmp_path, scanner, [dead_time(0, 10, 0.6 * ones, 0.9), dead_time(10, 40, ones)])
    result = run(tmp_path, "data.time_window_s=[5, 20]", until="normalise")
    stored, ends = on_our_lines(result, "normalise", pet_arrays.MULTIPLICATIVE)
    chosen = rng.choice(stored.size, 300)
    expected = [
        sum(
            get_detection_efficiency(
                scanner, (0, 0), int(2 * max(a, b) + i), int(2 * min(a, b) + j)
            )
            for i, j in np.ndindex(2, 2)
        )
        for a, b in zip(*(end.flat[chosen] for end in ends), strict=True)
    ]
    assert 0 in expected
    assert_allclose(stored.flat[chosen], np.multiply(expected, (0.36 * 0.9 + 2) / 3), rtol=1e-5)


def test_two_types_of_module_have_their_librarys_efficiency(tmp_path):
    rng, count = np.random.default_rng(0), AROUND * RINGS
    efficiencies = petsird.DetectionEfficiencies(
        calibration_factor=3,
        detection_bin_efficiencies=[rng.random(count * n).tolist() for n in (MODULES, 3)],
        module_pair_sgidlut=[
            [[[0] * (n + 1) for n in range(MODULES)]],
            [rng.integers(-1, 2, (3, MODULES)).tolist(), [[1] * (n + 1) for n in range(3)]],
        ],
        module_pair_efficiencies_vectors=[
            [
                [
                    petsird.ModulePairEfficiencies(values=values.tolist(), sgid=n)
                    for n, values in enumerate(rng.random((2, count, count)))
                ]
                for _ in range(types)
            ]
            for types in (1, 2)
        ],
    )
    scanner = petsird_scanner(efficiencies, 1)
    modules = scanner.scanner_geometry.replicated_modules
    beyond = [moved(turn, z=30) for turn in TURNS[:3]]
    modules.append(petsird.ReplicatedDetectorModule(object=modules[0].object, transforms=beyond))
    scanner.event_energy_bin_edges *= 2
    save_petsird(tmp_path, scanner, [])
    source = Source(str(tmp_path / "a.petsird"))
    stated = read_efficiencies(source, read_crystal_table(source), None, None)[0]
    one, other = np.sort(rng.integers(count * (MODULES + 3), size=(2, 400)), axis=0)
    ends = (np.divmod(end, count * MODULES) for end in (other, one))
    expected = [
        get_detection_efficiency(scanner, (int(type_a), int(type_b)), int(a), int(b))
        for type_a, a, type_b, b in zip(*(part for end in ends for part in end), strict=True)
    ]
    assert_allclose(stated.between(one, other), expected, rtol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("calibration", [0, 1e3 / CALIBRATION, 1 / CALIBRATION])
def test_petsirds_terms_give_the_activity(tmp_path, calibration):
    """The last calibration is for decays in a mL, and the one before it for those in a mm³."""
    rng, alive = np.random.default_rng(0), np.where(CENTRES_MM[:, 0] > 0, 0.7, 0.9)
    means = 4 * BQ_PER_ML * LENGTHS_MM / CALIBRATION * (EFFICIENCY * alive)[[A, B]].prod(axis=0)
    lines = rng.permutation(np.repeat(np.arange(len(A)), rng.poisson(means)))
    blocks = [dead_time(0, 4, alive), *event_blocks(lines)]
    efficiencies = petsird.DetectionEfficiencies(
        calibration_factor=calibration, detection_bin_efficiencies=[EFFICIENCY.tolist()]
    )
    save_petsird(tmp_path, petsird_scanner(efficiencies, 1), blocks)
    result = run(tmp_path, *SOLVING)
    assert result.artifacts["reconstruct"].attrs["unit"] == ("Bq/mL" if calibration else "relative")
    if calibration:
        assert_allclose(level(result), 1, rtol=0.03)
    else:
        stored, (one, other) = on_our_lines(result, "normalise", pet_arrays.LINE_WEIGHTS)
        assert_allclose(stored, (EFFICIENCY * alive)[[one, other]].prod(axis=0), rtol=1e-5)


def test_alive_fractions_that_begin_late_are_named_and_can_be_used(tmp_path, monkeypatch):
    monkeypatch.setattr(petsird_efficiencies, "FIRST_EVENTS", 100)
    blocks = event_blocks(np.random.default_rng(0).choice(np.flatnonzero(LENGTHS_MM), 2000))
    scanner = petsird_scanner(petsird.DetectionEfficiencies(), 1)
    late = dead_time(0, 4, np.full(len(PLACES), 0.8))
    for is_warned, ordered in (False, [late, *blocks]), (False, blocks), (True, [*blocks, late]):
        save_petsird(tmp_path, scanner, ordered)
        assert ("data.multiplicative names" in said(run(tmp_path, until="ingest"))) == is_warned
    result = run(tmp_path, f"data.multiplicative={tmp_path}/a.petsird", until="normalise")
    assert_allclose(on_our_lines(result, "normalise", pet_arrays.LINE_WEIGHTS)[0], 0.64, 1e-6)
    (tmp_path / "other").touch()
    with pytest.raises(InputError, match=r"is not those\. Name .*a\.petsird"):
        run(tmp_path, f"data.multiplicative={tmp_path}/other")
