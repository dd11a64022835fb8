"""PET's stages are saved, edited and given back."""

import shutil
from pathlib import Path
from typing import get_args

import h5py
import numpy as np
import pytest
import xarray as xr

from sinoflow import flows
from sinoflow.flows import pet
from sinoflow.flows.cli.main import dispatch
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.spec.pet import PetSimulation
from tests.flows import rig
from tests.flows.editing import assert_labelled, bare, image_of, loaded, turned, with_given
from tests.pipeline.pet import scanners

STAGES = [
    name
    for name in get_args(pet.StageName)
    if name not in ("align", "frames", "dead_time", "frame_scatter", "timing", "listmode")
]
KINDS = "II", "IS", "SS"


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    return rig.simulate_pet(tmp_path_factory.mktemp("simulated") / "water").parent


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("store")


@pytest.fixture
def scan(simulated, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(simulated, tmp_path / "water") / "scan.toml"


@pytest.fixture
def first(scan, store):
    return flows.run(scan, store=store)


def stored_image(run):
    return run.artifacts["reconstruct"].read("image")


def assert_same(image, first, stage):
    """The scatter is interpolated in other blocks when it is saved, which rounds differently."""
    np.testing.assert_allclose(image, first, rtol=0, atol=1e-6 * first.max() * (stage == "scatter"))


@pytest.mark.parametrize("stage", STAGES)
def test_each_stage_opens_in_xarray_and_is_drawn(first, store, stage):
    assert_labelled(flows.save(stage, "stage.zarr", result=first), stage)
    if stage != "export":
        assert xr.open_zarr(first.artifacts[stage].path, consolidated=False).data_vars
    if stage in ("mumap", "normalise", "scatter"):
        key = first.artifacts[stage].key
        assert dispatch(["store", "show", key, "--store", str(store), "--out", "shown"]) == 0
        assert Path(f"shown/{stage}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_that_is_given_back_gives_the_same_image(scan, first, stage):
    tree = turned(loaded(first, stage))
    unneeded = {"ingest": ["events.h5"], "normalise": ["norm.h5"], "mumap": ["mu.nii"]}
    unneeded |= dict.fromkeys(STAGES[-2:], ("events.h5", "norm.h5", "mu.nii"))
    for name in unneeded.get(stage, ()):
        (scan.parent / name).unlink()
    again = with_given(scan, stage, tree)
    assert_same(image_of(again), image_of(first), stage)
    assert again.record["warnings"] == first.record["warnings"]
    back = loaded(again, stage)  # a given stage can be saved in turn
    assert all(
        turned(back)[node.path].equals(node) for node in tree.leaves if stage != "reconstruct"
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("stage", "settings"),
    [
        *((stage, ["data.span=3"]) for stage in ("ingest", "randoms", "scatter")),
        ("randoms", ["recon.randoms=delayeds"]),
        *((s, ["normalisation.method=direct", "data.span=3"]) for s in ("normalise", "scatter")),
        ("scatter", ["recon.normalisation=false"]),
    ],
)
def test_so_it_does_with_other_settings(scan, store, stage, settings):
    choices = {"store": store, "until": "reconstruct"}
    first = flows.run(scan, settings=settings, **choices)
    again = with_given(scan, stage, loaded(first, stage), *settings, **choices)
    assert_same(stored_image(again), stored_image(first), stage)


@pytest.mark.long
def test_a_pose_is_given_without_its_scan_and_a_normalisation_serves_any_pose(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    points = [
        {"shape": "cylinder", "size_mm": [1, 1, 1], "centre_mm": at, "bq_per_ml": 4e7}
        for at in ([-12, -12, -4], [13, -9, 5], [0, 12, 0])
    ]
    spec = PetSimulation(
        scanner=scanners.spec(pose={"shift_mm": [1.5, -1, 1]}),
        shapes=points,
        simulation={"duration_s": 5},
        normalisation={"shapes": [points[0] | {"size_mm": [40, 40, 30], "bq_per_ml": 400}]},
        recon={"method": "osem", "iterations": 3, "subsets": 4, "compare": False},
    )
    scan, nominal = pet.simulate(spec, tmp_path / "points"), "scanner.pose={}"
    first = flows.run(scan, settings=[nominal, "alignment.events=events.h5"], out="first")
    pose = loaded(first, "align")
    assert float(pose["shift"].sel(axis="x")) == pytest.approx(1.5, abs=0.2)
    again = with_given(scan, "align", turned(pose), nominal, store="empty", until="reconstruct")
    np.testing.assert_array_equal(stored_image(again), stored_image(first))
    for repeat in "first/run.json", shutil.copy("first/scan.toml", "first/mine.toml"):
        assert flows.run(repeat).record["run"] == first.record["run"]
    assert with_given(scan, "normalise", loaded(first, "normalise"), nominal, until="normalise")
    with pytest.raises(InputError, match="another scanner, pose"):
        with_given(scan, "ingest", loaded(first, "ingest"), nominal)


def test_the_saved_prompts_lie_where_their_events_crystals_do(scan, first):
    tree = loaded(first, "ingest")
    with h5py.File(scan.parent / "events.h5") as file:
        a, b, delayed = (file[name][:] for name in ("crystal_a", "crystal_b", "delayed"))
    x, y, z = (tree[f"{axis}_mm"].values for axis in "xyz")
    in_ring = (tree["array"].values[a] == 0) & (tree["array"].values[b] == 0) & (delayed == 0)
    start, stop = (x[end[in_ring]] + 1j * y[end[in_ring]] for end in (a, b))
    direction = np.exp(1j * (np.angle(stop - start) % np.pi))
    offset_mm = (start / direction).imag
    is_upright = (abs(np.angle(direction, deg=True) - 90) < 31.25) & (abs(offset_mm) < 36)
    prompts = tree["SS/prompts"].where(abs(tree["SS"]["angle_deg"] - 90) < 31, 0)
    mean_mm = (prompts * prompts.offset_mm).sum() / prompts.sum()
    assert mean_mm == pytest.approx(offset_mm[is_upright].mean(), abs=0.15) and mean_mm < -1
    spread = (prompts * (prompts.z_a_mm - prompts.z_b_mm) ** 2).sum() / prompts.sum()
    assert spread == pytest.approx(((z[a] - z[b]) ** 2)[in_ring][is_upright].mean(), rel=0.03)


def test_the_saved_randoms_and_scatter_add_up_to_their_totals(first):
    counts, randoms, scatter = (loaded(first, name) for name in ("ingest", "randoms", "scatter"))
    for kind in "IS", "SS":
        xr.align(counts[kind]["prompts"], scatter[kind]["scatter"], join="exact")
        delayeds = float(counts[kind]["delayeds"].sum())
        assert float(randoms[kind]["randoms"].sum()) == pytest.approx(delayeds, rel=1e-3)
        fitted = first.artifacts["scatter"].attrs["fits"][kind]["scatter"]
        assert float(scatter[kind]["scatter"].sum()) == pytest.approx(fitted, rel=0.02)


@pytest.mark.long
def test_half_the_scatter_reruns_only_the_later_stages_and_lies_half_way(scan, first, store):
    tree = loaded(first, "scatter")
    half = with_given(scan, "scatter", 0.5 * tree, store=store, out="half")
    assert rig.computed(half.record) == ["scatter", "reconstruct", "export"]
    assert '"Scatter scale">given</td>' in Path("half/report.html").read_text()
    none = flows.run(scan, settings=["recon.scatter=false"], store=store, until="reconstruct")
    totals = [stored_image(run).sum() for run in (first, half, none)]
    assert (totals[1] - totals[0]) / (totals[2] - totals[0]) == pytest.approx(0.5, abs=0.1)
    back = flows.run(scan, store=store)
    assert not rig.computed(back.record) and back.record["run"] == first.record["run"]


@pytest.mark.long
@pytest.mark.parametrize("stage", ["ingest", "attenuation", "normalise", "randoms", "scatter"])
def test_a_file_needs_no_attributes_or_coordinates(scan, first, store, stage):
    tree = bare(loaded(first, stage))
    duration = f"data.duration_s={first.artifacts['ingest'].attrs['duration_s']}"
    again = with_given(scan, stage, tree, duration, store=store)
    np.testing.assert_allclose(image_of(again), image_of(first), atol=1e-5 * image_of(first).max())


def test_efficiencies_that_are_twice_as_high_give_a_quarter_of_the_activity(scan, first, store):
    tree, plain = loaded(first, "normalise"), "recon.scatter=false"
    tree["efficiency"] = 2 * tree["efficiency"]
    scan.write_text(scan.read_text().replace("norm.h5", "gone.h5"))
    choices = {"store": store, "until": "reconstruct"}
    usual = with_given(scan, "normalise", loaded(first, "normalise"), plain, **choices)
    doubled = with_given(scan, "normalise", tree, plain, **choices)
    assert stored_image(doubled).sum() == pytest.approx(stored_image(usual).sum() / 4, rel=1e-3)


def test_a_map_may_lie_on_any_grid_but_must_be_in_the_right_unit(scan, store):
    z, y, x = np.arange(-6.0, 7, 3), np.arange(30, -31, -1.5), np.arange(-30, 31, 2.0)
    mu = xr.DataArray(np.zeros((31, 41, 5)), {"x": x, "y": y, "z": z})
    mu = mu.where((abs(mu.x - 4) > 10.1) | (abs(mu.y) > 7), 0.01)
    run = with_given(scan, "mumap", mu.to_dataset(name="mu"), store=store, until="attenuation")
    along_x = loaded(run, "attenuation")["SS/survival"].isel(view=0, plane=4)
    middle = along_x[int(abs(along_x.offset_mm).argmin("radial_bin"))]
    assert float(middle) == pytest.approx(np.exp(-0.01 * 22), rel=0.01)
    with pytest.raises(InputError, match="1/cm"):
        with_given(scan, "mumap", 10 * mu.to_dataset(name="mu"), until="mumap")


def test_with_its_corrections_given_a_scan_needs_no_map_and_unused_files_are_told_of(scan, first):
    names = "attenuation", "scatter", "randoms"
    files = [f"given.{n}={flows.save(n, f'{n}.zarr', result=first).absolute()}" for n in names]
    (scan.parent / "mu.nii").unlink()
    found = flows.plan(scan, settings=[*files, "recon.randoms=false"])
    assert {"mumap", "randoms"}.isdisjoint(stage["name"] for stage in found.stages)
    assert [text.split(",")[0] for text in found.warnings] == ["given.randoms: no effect"]


def test_a_background_that_cannot_be_this_scans_is_told_of(scan, first, store):
    tree, choices = loaded(first, "scatter"), {"store": store, "until": "reconstruct"}
    shorter = with_given(scan, "scatter", tree, "data.time_window_s=[0, 1]", **choices)
    assert "given.scatter was estimated for a scan of" in " ".join(shorter.record["warnings"])
    too_much = with_given(scan, "scatter", 100 * tree, **choices)
    assert "the image is far too low" in " ".join(too_much.record["warnings"])


def poked(name, value):
    def edit(tree):
        tree[name].values.flat[7] = value

    return edit


def dropped(name):
    return lambda tree: tree["SS"].__delitem__(name)


@pytest.mark.parametrize(
    ("stage", "edit", "setting", "cause"),
    [
        ("scatter", poked("IS/scatter", np.nan), "", "NaN in 'IS/scatter', at view 0"),
        ("randoms", poked("SS/randoms", -0.1), "", "-0.1 in 'SS/randoms'"),
        ("attenuation", poked("SS/survival", 3), "", "3 in 'SS/survival'.*from 0 to 1"),
        ("normalise", poked("efficiency", np.nan), "", "NaN in 'efficiency', at crystal 7"),
        ("mumap", poked("mu", np.nan), "", "NaN in 'mu'"),
        ("lut", poked("SS/tubes_tube_of", 10**9), "", "edited 'SS/tubes_tube_of'"),
        ("ingest", dropped("delayeds"), "", "missing the array 'SS/delayeds'"),
        ("normalise", dropped("plane_factor"), "", "missing the array 'SS/plane_factor'"),
        ("normalise", None, "scanner.arrays.0.radius_mm=49", "another scanner: its bore_mm"),
        ("normalise", None, "scanner.arrays.0.first_angle_deg=15", "another scanner"),
        ("reconstruct", None, "scanner.arrays.0.crystals=[6, 4]", "another scanner"),
        ("normalise", None, "data.energy_window_kev=[350, 650]", "data.energy_window_kev"),
        ("normalise", None, "recon.kernel=general", "recon.kernel is .factorised"),
        ("scatter", None, "data.span=3", "span: 'II/scatter' has 9 along plane"),
        ("ingest", None, "data.time_window_s=[0, 1]", "data.time_window_s"),
        ("lut", None, "image.size=[14, 14, 3]", "another grid"),
        ("lut", None, "recon.model=sub-face", "another model"),
        ("export", None, "image.centre_mm=[0, 1, 0]", "another grid"),
    ],
)
def test_an_unfit_file_is_refused_before_any_other_stage(scan, first, stage, edit, setting, cause):
    tree = loaded(first, stage)
    if edit:
        edit(tree)
    with pytest.raises(InputError, match=rf"given\.{stage}: .*given\.zarr .*{cause}"):
        with_given(scan, stage, tree, *filter(None, [setting]))
    assert not list(Path().glob("sinoflow-store/artifacts/*"))


def test_a_scanner_from_a_table_is_saved_also_after_its_project_has_moved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a").mkdir()
    scanners.write_table(Path("a/crystals.csv"), scanners.box_of_panels())
    spec = PetSimulation(
        scanner={"table": "a/crystals.csv", "crystal_mm": [4, 4, 10]},
        shapes=[{"shape": "cylinder", "size_mm": [20, 16, 14], "bq_per_ml": 3e3}],
        simulation={"duration_s": 1},
    )
    scan = pet.simulate(spec, tmp_path / "a/box")
    first = flows.run(scan, out="a/out", store="a/store", until="ingest")
    tree = flows.open_stage("ingest", store="a/store").load()
    own = tree["SS"].to_dataset()  # without an insert, the type needs no group
    again = with_given(scan, "ingest", own, until="ingest")
    for name in "SS_prompts", "fans", "SS_overview":
        np.testing.assert_array_equal(*(r.artifacts["ingest"].read(name) for r in (first, again)))
    Path("a").rename("b")
    with pytest.raises(InputError, match="--from"):
        flows.open_stage("ingest", store="b/store")
    assert flows.open_stage("ingest", result="b/out").equals(tree)
