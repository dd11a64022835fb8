"""CT's stages are saved, edited and given back."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from sinoflow import flows
from sinoflow.flows.cli.main import dispatch
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.stacks import open_stack
from tests.flows import rig
from tests.flows.editing import (
    assert_labelled,
    bare,
    image_of,
    loaded,
    turned,
    with_given,
    written,
)

#: A crop, a tilt, a found offset and a coarse grid make the stored arrays unlike the spec's.
FRAMED = (
    *("data.crop_channels=[2, 46]", "data.crop_rows=[1, 5]", "data.bin=[2, 1]", "data.scatter=20"),
    *("geometry.detector_tilt_deg=0.5", "geometry.channel_offset=auto"),
    *("image.size=[8, 10, 4]", "image.voxel_mm=[1, 1, 4]"),
)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("store")


@pytest.fixture
def first(scan, store):
    return flows.run(scan, store=store)


@pytest.mark.parametrize("stage", rig.STAGES)
def test_a_stage_that_is_given_back_gives_the_same_image(scan, first, stage):
    assert_labelled(file := flows.save(stage, "stage.zarr", result=first).absolute(), stage)
    needs_raw = stage in ("lut", "start")
    if not needs_raw:
        (scan.parent / "counts.npy").unlink()
    again = with_given(scan, stage, file, out="out")
    np.testing.assert_array_equal(image_of(again), image_of(first))
    assert list(again.artifacts) == rig.STAGES[0 if needs_raw else rig.STAGES.index(stage) :]
    assert f"<td>{stage}</td><td>{file}</td><td>scan helix" in Path("out/report.html").read_text()


@pytest.mark.long
@pytest.mark.parametrize("stage", rig.STAGES[:-1])
def test_so_does_a_framed_scan_with_lost_rays_in_any_order_of_axes(scan, store, stage):
    counts = np.load(scan.parent / "counts.npy").astype(np.float32)
    counts[17, :, 20:23] = np.nan
    np.save(scan.parent / "counts.npy", counts)
    first = flows.run(scan, store=store, settings=FRAMED)
    assert "outer" in first.artifacts["start"]
    with pytest.warns(RuntimeWarning, match="consolidated"):
        assert xr.open_zarr(first.artifacts[stage].path).data_vars
    tree = loaded(first, stage)
    assert "measured" not in tree or not tree["measured"].all()
    if stage in ("ingest", "calibrate"):
        (scan.parent / "counts.npy").unlink()
    again = with_given(scan, stage, turned(tree), *FRAMED)
    np.testing.assert_array_equal(image_of(again), image_of(first))
    back = loaded(again, stage)  # a given stage can be saved in turn
    assert all(back[name].equals(array) for name, array in tree.data_vars.items())


def test_the_saved_line_integrals_are_the_logarithm_of_the_raw_counts(scan, first):
    tree, counts = loaded(first, "calibrate"), np.load(scan.parent / "counts.npy")
    assert tree["line_integrals"].dims == ("view", "row", "channel")
    np.testing.assert_allclose(tree["line_integrals"], np.log(1e5 / counts), atol=0.01)
    np.testing.assert_allclose(tree["angle_deg"], 6 * np.arange(180))
    np.testing.assert_allclose(tree["across_mm"], 4 * (np.arange(48) - 23.5))


@pytest.mark.parametrize("how", ["saved", "named", "in the store", "transposed as before"])
def test_line_integrals_serve_as_data_as_they_are(scan, first, how):
    flows.save("calibrate", "helix/p.zarr", result=first)
    stored = f"{first.artifacts['calibrate'].path}:/line_integrals"
    source = {"saved": "p.zarr", "named": "p.zarr:/line_integrals"}.get(how, stored)
    data = f"line_integrals = '{source}', transpose = {str('before' in how).lower()}"
    again = flows.run(scan, settings=[f"data={{{data}}}"], until="ingest")
    np.testing.assert_array_equal(
        again.artifacts["ingest"].read("views"), loaded(first, "calibrate")["line_integrals"]
    )


@settings(max_examples=12)
@given(st.permutations(["view", "row", "channel"]), st.sampled_from([2, 3]), st.integers(0, 4))
def test_frames_with_named_axes_are_read_in_any_order(tmp_path_factory, axes, version, start):
    frames = xr.DataArray(np.arange(60.0).reshape(5, 3, 4), dims=["view", "row", "channel"])
    path = tmp_path_factory.mktemp("frames") / "a.zarr"
    frames.transpose(*axes).rename("a").to_zarr(path, zarr_format=version, consolidated=False)
    np.testing.assert_array_equal(open_stack(Source(str(path))).read(start, 5), frames[start:])


@pytest.mark.parametrize("method", ["fbp", "auto", "mltr"])
def test_edited_line_integrals_reach_every_kind_of_method(scan, first, store, method):
    tree, chosen = loaded(first, "calibrate"), f"recon.method={method}"
    tree["line_integrals"] = 0.5 * tree["line_integrals"]
    image = image_of(with_given(scan, "calibrate", tree, chosen, store=store))
    assert image[6:10, 14:20, 14:20].mean() == pytest.approx(0.01, rel=0.02)


@pytest.mark.parametrize(
    ("factors", "told"),
    [
        ({"counts": 0.5}, "the counts give line integrals"),
        ({"counts": 0.5, "blank": 0.5, "line_integrals": 1.01}, "are 1.0% off"),
        ({"scatter": 0.5}, "only the scatter was edited"),
        ({"counts": 0.5, "blank": 0.5}, None),
        ({"blank": 2}, None),
    ],
)
def test_an_edit_that_only_some_methods_would_see_is_told_of(scan, store, factors, told):
    choices = {"store": store, "until": "calibrate"}
    tree = loaded(flows.run(scan, settings=["data.scatter=20"], **choices), "calibrate")
    for name, factor in factors.items():
        tree[name] = factor * tree[name]
    run = with_given(scan, "calibrate", tree, **choices)
    assert [told in text for text in run.record["warnings"]] == ([True] if told else [])
    if not told:
        back = loaded(run, "calibrate")
        np.testing.assert_allclose(
            -np.log(back.counts / back.blank), back.line_integrals, atol=1e-5
        )


@pytest.mark.parametrize("way", ["ingest", "calibrate", "data"])
def test_the_value_of_a_ray_that_is_marked_as_not_measured_is_never_used(scan, store, way):
    fbp = "recon={method = 'fbp'}"
    first = flows.run(scan, settings=[fbp], store=store)
    tree = loaded(first, "ingest" if way == "ingest" else "calibrate")
    name = "counts" if way == "ingest" else "line_integrals"
    tree["measured"] = (tree[name] > -1) & ((tree.view % 7 > 0) | (abs(tree.channel - 20.5) > 1))
    tree["measured"].attrs = {}
    tree[name] = tree[name].where(tree["measured"], 0)
    if way == "data":
        data = f"data={{line_integrals = '{written(turned(tree))}'}}"
        again = flows.run(scan, settings=[fbp, data], store=store)
    else:
        again = with_given(scan, way, tree, fbp, store=store)
    assert (image_of(again) - image_of(first)).std() < 0.005 * 0.02


def test_an_array_that_is_not_read_is_named(scan, first):
    tree = loaded(first, "ingest")
    tree["Scatter"] = tree["dark"]
    [warning] = with_given(scan, "ingest", tree, until="ingest").record["warnings"]
    assert "'Scatter'" in warning and warning.endswith("Did you mean 'scatter'?")


def test_frames_of_another_crop_are_refused(scan):
    tree = loaded(flows.run(scan, settings=["data.crop_rows=[0, 4]"], until="ingest"), "ingest")
    with pytest.raises(InputError, match="another crop: its first row is 0, and this scan's is 2"):
        with_given(scan, "ingest", tree, "data.crop_rows=[2, 6]")


def test_a_users_own_line_integrals_need_only_a_blank_and_no_data_table(scan, first):
    values = np.log(1e5 / np.load(scan.parent / "counts.npy"))
    own = {"line_integrals": (("view", "row", "channel"), values)}
    own["blank"] = ("channel", "row"), np.full((48, 6), 1e5)
    image = image_of(with_given(scan, "calibrate", xr.Dataset(own), "data={}"))
    assert image[6:10, 14:20, 14:20].mean() == pytest.approx(0.02, rel=0.005)


def test_a_given_start_is_where_the_solver_starts(scan, first, store):
    tree = loaded(first, "start")
    tree["image"] = 2 * tree["image"]
    doubled = with_given(scan, "start", bare(tree), "recon.method=fbp", store=store)
    assert rig.computed(doubled.record) == ["start", "reconstruct", "export"]
    assert image_of(doubled)[6:10, 14:20, 14:20].mean() == pytest.approx(0.04, rel=0.02)


def poked(name, value):
    def edit(tree):
        tree[name].values.flat[7] = value

    return edit


def changed(name, change):
    def edit(tree):
        data = tree.to_dataset()
        tree.dataset = change(data) if not name else data.assign({name: change(data[name])})

    return edit


@pytest.mark.parametrize(
    ("stage", "edit", "setting", "cause"),
    [
        ("calibrate", poked("line_integrals", np.nan), "", "NaN in 'line_integrals', at view 0, r"),
        ("calibrate", poked("counts", np.inf), "", "inf in 'counts'"),
        ("calibrate", poked("blank", -1), "", "-1 in 'blank'"),
        ("ingest", poked("flat", np.nan), "", "NaN in 'flat'"),
        ("start", poked("image", np.nan), "", "NaN in 'image'"),
        ("export", poked("image", np.nan), "", "NaN in 'image'"),
        ("lut", poked("support", False), "", "was edited"),
        (
            "calibrate",
            changed("", lambda d: d.drop_vars("counts")),
            "",
            "missing the array 'counts'",
        ),
        ("calibrate", changed("", lambda d: d.rename(row="v")), "", "Name them view, row, channel"),
        (
            "ingest",
            changed("", lambda d: d.isel(view=slice(9, None))),
            "",
            "number of views is 171",
        ),
        ("start", changed("image", lambda a: a.assign_attrs(units="HU")), "", "in HU. Give it in"),
        ("start", changed("", lambda d: d.assign_coords(x=d.x + 0.2)), "", "another grid.*te x"),
        ("start", changed("", lambda d: d.assign_attrs(format=2)), "", "newer"),
        ("calibrate", changed("", lambda d: d.assign_attrs(log_scale="a")), "", "'log_scale'"),
        ("calibrate", None, "geometry.channel_mm=4.1", "another scanner: its channel_mm is 4,"),
        ("export", None, "geometry.source_to_axis_mm=310", "another scanner"),
        ("calibrate", None, "geometry.angle_step_deg=-6", "angle_deg .* has 6 where .* has -6"),
        ("calibrate", None, "geometry.channel_offset=0.25", "across_mm"),
        ("ingest", None, "geometry.channel_mm=3.6", "another scanner"),
        ("ingest", changed("", lambda d: d.isel(row=[0, 1])), "", "data.bin as they were"),
        (
            "export",
            changed("", lambda d: d.assign_coords(x=d.x.assign_attrs(units="cm"))),
            "",
            "cm",
        ),
        ("lut", None, "image.size=[40, 36, 12]", "another grid"),
        ("start", None, "image.size=[42, 36, 16]", "another grid"),
        ("reconstruct", None, "image.voxel_mm=[2.2, 2.2, 2.01]", "another grid: its voxel_mm"),
    ],
)
def test_an_unfit_file_is_refused_with_the_cause(scan, first, store, stage, edit, setting, cause):
    tree = loaded(first, stage)
    if edit:
        edit(tree)
    with pytest.raises(InputError, match=rf"given\.{stage}: .*given\.zarr .*{cause}"):
        with_given(scan, stage, tree, *filter(None, [setting]), store=store)


def test_what_is_not_that_stage_is_refused_before_any_work(scan, first, capsys):
    written(loaded(first, "start"), "helix/start.zarr")
    zarr.create_array("helix/plain.zarr", shape=(3,), dtype="f4")
    shutil.copytree(first.artifacts["calibrate"].path, "helix/stored.zarr")
    causes = {
        "start.zarr": "holds another stage: start of CT",
        "plain.zarr": "cannot be read as a zarr with named axes",
        "stored.zarr": "store save",
        "counts.npy": "is no zarr",
        "gone.zarr": "does not exist",
    }
    for file, cause in causes.items():
        for command in "plan", "run":
            assert dispatch([command, "helix", "--set", f"given.calibrate={file}"]) == 2
            assert cause in capsys.readouterr().err
    assert dispatch(["look", "helix", "--set", "given.start=start.zarr"]) == 2
    assert "given.start" in capsys.readouterr().err and not Path("sinoflow-store").exists()


def test_saving_replaces_no_other_file(first, store, capsys):
    save = "store", "save", "--store", str(store), "--out", "a.zarr"
    key = first.artifacts["start"].key
    assert dispatch([*save, key]) == dispatch([*save, key]) == 0
    zarr.open_array("a.zarr/image", mode="r+")[0] = 1
    assert dispatch([*save, key]) == 2 and "will not overwrite" in capsys.readouterr().err
    assert zarr.open_array("a.zarr/image")[0].min() == 1
    assert sorted(path.name for path in Path().iterdir()) == ["a.zarr", "helix"]
