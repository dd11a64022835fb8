"""`reconstruct_pet` on arrays finds the known activity of simulated photons."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from sinoflow import flows
from sinoflow.pipeline import (
    Grid,
    InputError,
    PetScanner,
    Shape,
    SinogramProjector,
    reconstruct_pet,
    sphere,
    voxelise,
)
from sinoflow.pipeline.formats.events import write_events
from sinoflow.pipeline.formats.nifti import write_nifti
from sinoflow.pipeline.pet.arrays import scan as scan_module
from sinoflow.pipeline.spec.load import write_tables
from tests.pipeline.pet import scanners
from tests.pipeline.pet.scanners import INSERT, simulated

RING = scanners.RING | {"block_pitch_z_mm": 16}
GRID = Grid((24, 20, 12), (3, 3, 3), (3, -1.5, 0))
LEVEL = 2e4
SHAPES = [
    Shape(
        shape="cylinder",
        size_mm=(56, 42, 24),
        centre_mm=(4, -2, 0),
        mu_per_mm=0.0096,
        bq_per_ml=LEVEL,
    ),
    Shape(shape="ellipsoid", size_mm=(14, 14, 14), centre_mm=(19, 3, 2), bq_per_ml=3 * LEVEL),
]
TRUTH, MU = (voxelise(SHAPES, GRID, name) for name in ("bq_per_ml", "mu_per_mm"))
# The two halves of the body, with their blurred edges, and its plain core.
LEFT, RIGHT = (np.broadcast_to(side * (GRID.axis_mm(0) - 6) > 0, GRID.shape) for side in (-1, 1))
CORE = sphere(GRID, (-6, -3, 0), 22) > 0.5
QUICK = {"method": "osem", "iterations": 3, "subsets": 6}
KNOWN = {"mu_map": MU, "duration_s": 2, **QUICK}


def assert_true_activity(result, tolerance=0.04):
    for region in LEFT, RIGHT, CORE:
        assert result.image[region].mean() == pytest.approx(TRUTH[region].mean(), rel=tolerance)
    assert not result.warnings


@pytest.fixture(scope="module")
def clean():
    events, tof_ps, _ = simulated(SHAPES, [RING], duration_s=2, tof_fwhm_ps=150)
    scanner = PetScanner(arrays=[RING], tof_fwhm_ps=150)
    projector = SinogramProjector(scanner, GRID)
    counts = projector.histogram(events)
    return SimpleNamespace(**locals())


def test_events_and_their_sinogram_give_the_true_activity(clean):
    result = reconstruct_pet(clean.scanner, GRID, clean.events, **KNOWN)
    assert_true_activity(result)
    assert result.findings == {"prompts": clean.counts.sum()} and len(result.costs) == 3
    same = reconstruct_pet(clean.scanner, GRID, {"SS": clean.counts}, **KNOWN)
    np.testing.assert_array_equal(same.image, result.image)


@pytest.mark.parametrize(
    "keys",
    [
        {"method": "auto", "iterations": None, "subsets": None},
        {"method": "fbp", "iterations": None, "subsets": None},
        {"list_mode": True, "post_filter_mm": 2},
        {"prior": "bowsher", "guide": TRUTH - 1000, "method": "auto"},
    ],
)
def test_the_keys_of_recon_work(clean, keys):
    assert_true_activity(reconstruct_pet(clean.scanner, GRID, clean.events, **KNOWN | keys))


def test_a_nuclide_corrects_for_its_decay_and_branching():
    events, _, _ = simulated(SHAPES, [RING], duration_s=3, nuclide="Ga-68", half_life_s=3)
    keys = KNOWN | {"duration_s": 3, "half_life_s": 3, "nuclide": "Ga-68"}
    assert_true_activity(reconstruct_pet(PetScanner(arrays=[RING]), GRID, events, **keys), 0.05)


def test_a_small_grid_is_not_spoilt_by_the_activity_around_it(clean):
    small = GRID.part(0, 2, 12).part(2, 3, 9)
    keys = KNOWN | {"mu_grid": GRID}
    image = reconstruct_pet(clean.scanner, small, clean.counts, **keys).image
    assert image.sum() == pytest.approx(TRUTH[3:9, :, 2:12].sum(), rel=0.03)


def test_the_model_is_that_of_the_projector_and_masked_bins_are_left_out(clean):
    projector, random = clean.projector, np.random.default_rng(0)
    factors = 50 * random.uniform(0.2, 1, projector.data_shape)
    additive = 1e7 * random.uniform(size=(48, 1, 1))
    mean = 4 * factors * projector.forward(TRUTH) + additive
    mean[:, 3:9, ::2] = np.nan
    keys = {"multiplicative": factors, "additive": additive, "duration_s": 4, "extend": "none"}
    result = reconstruct_pet(clean.scanner, GRID, mean, **keys, **QUICK | {"iterations": 12})
    assert_true_activity(result, 0.005)


def test_times_sharpen_the_first_updates_and_a_reversed_sign_is_turned_back(clean):
    def run(**keys):
        keys = KNOWN | keys
        return reconstruct_pet(clean.scanner, GRID, clean.events, **keys)

    assert_true_activity(timed := run(tof_ps=clean.tof_ps))
    early = {"tof_ps": clean.tof_ps, "iterations": 1, "subsets": 2}
    strays = [run(**early, tof=tof).image[TRUTH == 0].sum() for tof in (True, False)]
    assert strays[0] < 0.7 * strays[1]
    turned = run(tof_ps=-clean.tof_ps)
    assert "sign of its times of flight is reversed" in turned.warnings[0]
    np.testing.assert_allclose(turned.image, timed.image, atol=1e-3 * LEVEL)


@pytest.mark.parametrize("form", ["sinogram", "events", "events with times", "sinogram with times"])
def test_randoms_may_be_a_sinogram_or_a_value_for_each_event(clean, form):
    """They are even over all lines and 2 ns, and as many as the trues."""
    random, lines = np.random.default_rng(1), clean.projector.lines().reshape(-1, 2)
    lines, count = lines[lines[:, 0] >= 0], len(clean.events)
    events = np.concatenate([clean.events, random.choice(lines, count)])
    tof_ps = (
        np.append(clean.tof_ps, random.uniform(-1000, 1000, count)) if "times" in form else None
    )
    additive = count / len(lines)
    if "events" in form:
        additive = np.full(len(events), additive / (2000 if "times" in form else 1))
    result = reconstruct_pet(clean.scanner, GRID, events, tof_ps=tof_ps, additive=additive, **KNOWN)
    assert_true_activity(result)
    assert result.image.sum() == pytest.approx(TRUTH.sum(), rel=0.03)


def test_a_large_scanner_gets_merged_crystals_for_list_mode(clean, monkeypatch):
    def run():
        keys = KNOWN | {"tof_ps": clean.tof_ps}
        return reconstruct_pet(clean.scanner, GRID, clean.events, **keys)

    whole = run()
    monkeypatch.setattr(scan_module, "MOST_MERGED_LINES", 1000)
    monkeypatch.setattr(scan_module, "narrowest_merge", lambda *_: (2, 1))
    assert_true_activity(merged := run())
    assert not np.array_equal(merged.image, whole.image)


def test_the_times_of_two_panels_are_not_judged_by_their_smeared_image():
    panels = RING | {"panels": 2, "blocks": [6, 2], "radius_mm": 50}
    events, tof_ps, _ = simulated(SHAPES, [panels], duration_s=2, tof_fwhm_ps=60)
    scanner = PetScanner(arrays=[panels], tof_fwhm_ps=60)
    result = reconstruct_pet(scanner, GRID, events, tof_ps=-tof_ps, **KNOWN)
    about_times = [text for text in result.warnings if "times" in text]
    assert len(about_times) == 1 and "were turned back" in about_times[0]
    assert result.image[CORE].mean() == pytest.approx(LEVEL, rel=0.1)


def test_each_type_of_a_scanner_with_an_insert_gives_the_activity():
    rod = Shape(shape="cylinder", size_mm=(30, 24, 16), centre_mm=(3, -4, 0), bq_per_ml=2e5)
    events, _, _ = simulated([rod], [RING, INSERT], duration_s=1)
    scanner, core = PetScanner(arrays=[RING, INSERT]), sphere(GRID, (3, -4, 0), 13) > 0.5
    sinogram = SinogramProjector(scanner, GRID, "SS").histogram(events)
    for data in events, {"SS": sinogram}:
        image = reconstruct_pet(scanner, GRID, data, **QUICK).image
        assert image[core].mean() == pytest.approx(2e5, rel=0.04)
    with pytest.raises(InputError, match="give a dict with a sinogram for each"):
        reconstruct_pet(scanner, GRID, sinogram)
    with pytest.raises(InputError, match="the data hold no IS"):
        reconstruct_pet(scanner, GRID, {"SS": sinogram}, types=["IS"])


@pytest.mark.long
@pytest.mark.parametrize("has_times", [False, True])
def test_the_image_is_that_of_the_flow_with_its_scatter(tmp_path, monkeypatch, has_times):
    monkeypatch.setenv("SINOFLOW_PREFECT", "off")
    monkeypatch.chdir(tmp_path)
    events, tof_ps, _ = simulated(SHAPES, [RING], duration_s=2, tof_fwhm_ps=150, scatter=True)
    write_events(tmp_path / "events.h5", [replace(scanners.events(*events.T), tof_ps=tof_ps)])
    write_nifti(tmp_path / "mu.nii", MU, GRID, "1/mm")
    data = {"events": "events.h5", "mu_map": "mu.nii", "duration_s": 2, "tof_fwhm_ps": 150}
    tables = {"modality": "pet", "data": data, "scanner": {"arrays": [RING]}, "image": vars(GRID)}
    write_tables(tables | {"recon": QUICK | {"tof": has_times}}, tmp_path / "scan.toml")
    run = flows.run("scan.toml")
    scanner = PetScanner(arrays=[RING], tof_fwhm_ps=150)
    result = reconstruct_pet(
        scanner, GRID, events, tof_ps=tof_ps, tof=has_times, scatter=True, **KNOWN
    )
    image = run.artifacts["reconstruct"].read("image")
    np.testing.assert_allclose(result.image, image, atol=1e-3 * image.max())
    assert result.findings["scatter"] > 0.02 * result.findings["prompts"]
    prompts = flows.open_stage("ingest", result=run)["SS/prompts"]
    np.testing.assert_array_equal(SinogramProjector(scanner, GRID).histogram(events), prompts)


@pytest.mark.parametrize("keys", [{}, {"list_mode": True, "resolution_fwhm_mm": 3, "sieve": True}])
def test_the_callback_sees_the_images_of_shorter_runs_and_can_stop(clean, keys):
    def run(**more):
        own = KNOWN | {"post_filter_mm": 3, "mu_grid": GRID} | keys | more
        return reconstruct_pet(clean.scanner, GRID.part(0, 4, 15), clean.events, **own)

    seen, short = [], run(iterations=2)
    result = run(iterations=9, callback=lambda now: seen.append(now) or now.number == 2)
    assert [(now.number, now.cost) for now in seen] == list(enumerate(short.costs, 1))
    for image in seen[1].image, result.image:
        np.testing.assert_array_equal(image, short.image)
    assert (result.passes, result.warnings) == (short.passes, short.warnings)


def test_a_map_beside_the_activity_and_events_on_no_line_are_warned_of(clean):
    moved = Grid(GRID.size, GRID.voxel_mm, (3, 16, 0))
    keys = KNOWN | {"mu_grid": moved}
    events = np.concatenate([clean.events, np.full((2 * len(clean.events), 2), 7)])
    lost, *_, shifted = reconstruct_pet(clean.scanner, GRID, events, **keys).warnings
    assert "67% of the events lie on none" in lost and "map misses the activity" in shifted


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (lambda c: {"data": c.counts[1:]}, "data has shape"),
        (lambda c: {"data": c.counts[:1]}, "data has shape"),
        (lambda c: {"data": c.events.T}, r"Give events as \(event, 2\)"),
        (lambda c: {"data": 5}, r"Give events as \(event, 2\)"),
        (lambda c: {"data": {"XX": c.counts}}, "data has the types"),
        (lambda c: {"data": c.counts - 1}, "Subtract nothing"),
        (lambda c: {"data": 0 * c.counts}, "no prompts"),
        (lambda c: {"data": c.events[:0]}, "no prompts"),
        (lambda c: {"data": c.events + 1}, "count from 0"),
        (lambda c: {"data": c.counts, "tof_ps": c.tof_ps}, "data is a sinogram"),
        (lambda c: {"data": c.counts, "list_mode": True}, "data is a sinogram"),
        (lambda c: {"tof": True}, "no times"),
        (lambda c: {"tof_ps": c.tof_ps / 1000}, "wrong unit"),
        (lambda c: {"tof_ps": c.tof_ps * 1000}, "picoseconds"),
        (lambda c: {"tof_ps": c.tof_ps, "tof": True, "method": "fbp"}, "works on sinograms"),
        (lambda c: {"multiplicative": np.ones(len(c.events))}, "multiplicative has shape"),
        (lambda c: {"multiplicative": np.inf}, "multiplicative holds inf"),
        (lambda c: {"multiplicative": 0}, "multiplicative is 0"),
        (lambda c: {"additive": np.ones(5)}, "additive has shape"),
        (lambda c: {"additive": -np.ones(len(c.events))}, "additive holds -1"),
        (lambda c: {"additive": np.ones(len(c.events)), "method": "fbp"}, "needs list mode"),
        (lambda c: {"additive": c.tof_ps**2, "mu_map": MU, "scatter": True}, "as sinograms"),
        (lambda c: {"mu_map": MU.T}, "mu_map has shape"),
        (lambda c: {"mu_map": MU * 1e5 - 1000}, "look like HU: convert"),
        (lambda c: {"scatter": True}, "Give mu_map"),
        (lambda c: {"prior": "bowsher"}, "guide"),
        (lambda c: {"itertions": 3}, "Did you mean 'iterations'"),
        (lambda c: {"span": 3}, "Give it to PetScanner"),
        (lambda c: {"randoms": "singles"}, "as additive"),
        (lambda c: {"subsets": 49}, "48 views"),
        (lambda c: {"nuclide": "X-1"}, "not known"),
        (lambda c: {"duration_s": 0}, "duration_s"),
        (lambda c: {"callback": 3}, "callback must be a function"),
        (lambda c: {"grid": Grid((3000,) * 3, (0.1, 0.1, 0.1))}, "memory"),
    ],
)
def test_a_bad_argument_is_named(clean, keys, words):
    with pytest.raises(InputError, match=words):
        reconstruct_pet(
            **{"scanner": clean.scanner, "grid": GRID, "data": clean.events} | keys(clean)
        )
