"""Polychromatic scans, through the flow."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tomlkit

from sinoflow import flows
from sinoflow.flows.cli.main import dispatch
from sinoflow.flows.scans import load
from sinoflow.pipeline import Geometry, Grid, InputError, reconstruct_ct
from sinoflow.pipeline.formats.nifti import read_nifti
from sinoflow.pipeline.parallel import slabbing, spilling
from sinoflow.tasks.ct import slabs
from tests.flows import rig
from tests.rods import BODY, CYLINDER, FAN, judged, rod, rods_of, simulated, with_metal

WATER_PER_MM = 0.019285
CONE = {
    "geometry": {"beam": "cone", "channel_mm": 6.4, "angle_step_deg": 4},
    "simulation": {"views": 90, "rows": 12, "channels": 88, "rays": 2},
    "image": {"size": [50, 30, 10], "voxel_mm": [4, 4, 3.6]},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("spectrum")


@pytest.fixture(scope="module")
def water(folder):
    return f"spectrum.water_scan={simulated(folder / 'water', CYLINDER)}"


@pytest.fixture(scope="module")
def body(folder):
    return simulated(folder / "body", BODY)


@pytest.fixture(scope="module")
def iron(folder):
    return simulated(folder / "iron", with_metal("iron"))


@pytest.fixture
def run(folder):
    return lambda scan, *settings, **more: flows.run(
        scan, store=folder / "store", settings=settings, **more
    )


def image_of(done):
    return read_nifti(done.image)[0]


def judge(done, scan, shapes):
    grid, truth = (
        Grid(**done.artifacts["export"].attrs["grid"]),
        read_nifti(scan.parent / "truth.nii")[0],
    )
    return judged(image_of(done), grid, rods_of(shapes, truth, grid))


def refusal(capsys, scan, *settings):
    assert (
        dispatch(
            [
                "run",
                str(scan),
                "--store",
                str(scan.parents[2] / "store"),
                "--out",
                str(scan.parent / "refused"),
                *(f"--set={s}" for s in settings),
            ]
        )
        == 2
    )
    return " ".join(capsys.readouterr().err.split())


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "limit_hu"), [("bone", 5), ("helix", 5), ("titanium", 10), ("iron", 20)]
)
def test_another_simulators_scans_read_true(shared_data, run, name, limit_hu):
    scan, has_metal = shared_data / "xcist" / name, limit_hu > 5
    settings = ["spectrum.kvp=120", f"spectrum.water_scan={shared_data}/xcist/water/scan.toml"]
    done = run(scan, *settings, *[f"spectrum.metal={name}"] * has_metal)
    rods = json.loads((scan / "truth.json").read_text())["rods"]
    found = judged(image_of(done), Grid(**done.artifacts["export"].attrs["grid"]), rods)
    assert found.worst_square_hu < limit_hu and found.worst_bone < 0.025
    assert found.denser_hu == pytest.approx(20, abs=5) and found.worst_metal < 0.03
    assert done.record["passes"] <= 30 and not done.record["warnings"]
    findings = done.record["findings"]
    cylinder = [findings[f"water_{key}_mm"] for key in ("x", "y", "diameter", "wall")]
    assert cylinder == pytest.approx([35, -20, 300, 0], abs=0.3)
    if name == "bone":
        assert any("[spectrum]" in text for text in run(scan).record["warnings"])


@pytest.mark.long
@pytest.mark.parametrize("kvp", [80, 140])
def test_the_voltage_and_a_water_scan_are_enough(tmp_path, run, kvp):
    water = f"spectrum.water_scan={simulated(tmp_path / 'water', CYLINDER, kvp)}"
    for metal, limit_hu in (None, 5), ("titanium", 10), ("iron", 20):
        shapes = with_metal(metal, 5) if metal else BODY
        scan = simulated(tmp_path / str(metal), shapes, kvp)
        done = run(scan, water, *[f"spectrum.metal={metal}"] * bool(metal))
        found = judge(done, scan, shapes)
        assert found.worst_square_hu < limit_hu and found.worst_bone < 0.025, metal
        assert found.denser_hu == pytest.approx(20, abs=5) and done.record["passes"] <= 30


@pytest.mark.parametrize("method", ["auto", "fbp", "mltr", "mltr recon.patches=4", "convex"])
def test_each_method_corrects_for_water_and_bone(run, water, body, method):
    done = run(body, water, *f"recon.method={method}".split())
    found = judge(done, body, BODY)
    assert found.worst_square_hu < 5 and found.worst_bone < 0.025 and not done.record["warnings"]


def test_without_the_bone_or_the_water_scan_the_image_is_wrong(run, water, body):
    assert judge(run(body, water, "spectrum.materials=water"), body, BODY).worst_square_hu > 10
    guessed = run(body)
    assert judge(guessed, body, BODY).worst_square_hu > 20
    assert [
        text for text in guessed.record["warnings"] if "2.5 mm of aluminium are assumed" in text
    ]
    assert [text for text in guessed.record["warnings"] if "bowtie" in text]


def test_the_stated_tube_needs_no_water_scan(run, body):
    done = run(body.with_name("scan.toml"))
    assert judge(done, body, BODY).worst_square_hu < 3 and not done.record["warnings"]


def test_metal_is_found_by_itself_and_a_missing_name_is_asked_for(run, water, iron):
    named, unnamed = run(iron, water, "spectrum.metal=iron"), run(iron, water)
    found = judge(named, iron, with_metal("iron"))
    assert found.worst_square_hu < 5 and not named.record["warnings"]
    about_rod, truth = np.s_[0, 38:50, 30:44], read_nifti(iron.with_name("truth.nii"))[0]
    assert image_of(named)[about_rod].sum() == pytest.approx(truth[about_rod].sum(), rel=0.03)
    assert named.record["settings"]["metal_patches"] > 0
    assert [text for text in unnamed.record["warnings"] if "--set spectrum.metal=" in text]
    misnamed = run(iron, water, "spectrum.metal=tungsten", "recon.method=fbp")
    assert [text for text in misnamed.record["warnings"] if "it is another one" in text]


def test_opaque_metal_gives_the_electronic_noise_and_a_warning(tmp_path, run, water):
    shapes = with_metal("gold", 5)
    done = run(scan := simulated(tmp_path, shapes), water, "spectrum.metal=gold")
    findings = done.record["findings"]
    assert findings["electronic_photons"] / findings["photons_per_count"] == pytest.approx(
        3, rel=0.3
    )
    assert [text for text in done.record["warnings"] if "no photon passes" in text]
    assert judge(done, scan, shapes).worst_square_hu < 20


@pytest.mark.long
def test_opaque_iron_converges_as_soon(tmp_path, run):
    scan = simulated(tmp_path, shapes := with_metal("iron", 8), 80).with_name("scan.toml")
    done = run(scan, "spectrum.metal=iron")
    assert done.record["findings"]["is_opaque"] and done.record["passes"] <= 30
    assert judge(done, scan, shapes).worst_square_hu < 20


def test_hounsfield_units_follow_the_energy(run, water, body, tmp_path):
    for kev, bone_hu in (50, 2590), (100, 1086):  # from NIST's tables
        done = run(
            body, water, f"spectrum.energy_kev={kev}", "output.hu=true", out=tmp_path / str(kev)
        )
        hu = read_nifti(done.out / "image-hu.nii")[0][0]
        assert abs(hu[45:60, 60:80].mean()) < 3 and hu[59:64, 100:105].mean() == pytest.approx(
            bone_hu, rel=0.02
        )
    far = run(body, water, "spectrum.energy_kev=200", "recon.method=fbp")
    assert [text for text in far.record["warnings"] if "200 keV is far from the rays' mean" in text]
    stale = run(body, water, "output.water_per_mm=0.02", "recon.method=fbp")
    assert [text for text in stale.record["warnings"] if "so it reads -36 HU" in text]


def test_scans_share_the_fit_and_a_repeat_sees_a_changed_water_scan(
    run, water, body, iron, tmp_path
):
    def stage(done):
        return next(own for own in done.record["stages"] if own["name"] == "spectrum")

    first = run(body, water, "recon.method=fbp")
    copied = shutil.copytree(Path(water.partition("=")[2]).parent, tmp_path / "copy")
    settings = (
        f"spectrum.water_scan={copied / 'bare.toml'}",
        "spectrum.metal=iron",
        "spectrum.energy_kev=80",
    )
    other = run(iron, *settings, "recon.method=fbp", out=tmp_path / "out")
    assert stage(other)["cached"] and stage(other)["key"] == stage(first)["key"]
    assert "The water cylinder" in (tmp_path / "out/report.html").read_text()
    for again in "run.json", "scan.toml":
        assert all(own["cached"] for own in run(tmp_path / "out" / again).record["stages"])
    assert flows.compare(first, other).settings["spectrum.metal"] == (None, "iron")
    np.save(copied / "counts.npy", np.load(copied / "counts.npy") * 1.0001)
    warnings = run(tmp_path / "out/run.json").record["warnings"]
    assert [text for text in warnings if text.startswith("spectrum.water_scan.data.counts")]


def test_a_saved_spectrum_takes_the_place_of_the_water_scan(run, water, body, tmp_path):
    fitted = run(body, water)
    flows.save("spectrum", tmp_path / "tube.zarr", result=fitted)
    given = run(body, f"given.spectrum={tmp_path / 'tube.zarr'}")
    assert (
        image_of(given) == pytest.approx(image_of(fitted), abs=1e-6)
        and not given.record["warnings"]
    )
    with pytest.raises(InputError, match="another scanner"):
        run(body, f"given.spectrum={tmp_path / 'tube.zarr'}", "geometry.source_to_axis_mm=500")
    with pytest.raises(InputError, match=r"is for 120 kVp, and spectrum\.kvp is 80"):
        run(body, f"given.spectrum={tmp_path / 'tube.zarr'}", "spectrum.kvp=80")


def test_given_rays_are_not_corrected_twice(run, body, tmp_path):
    (plain := body.with_name("plain.toml")).write_text(
        body.read_text().replace("[spectrum]\nkvp = 120", "")
    )
    flows.save(
        "calibrate",
        tmp_path / "rays.zarr",
        result=run(plain, "calibrate.hardening=[1, 0.02]", until="calibrate"),
    )
    with pytest.raises(InputError, match="already corrected for hardening"):
        run(body, f"given.calibrate={tmp_path / 'rays.zarr'}")


def test_arrays_give_what_the_flow_gives(run, water, iron):
    keys = {name: value for name, value in FAN.items() if name != "angle_step_deg"}
    geometry = Geometry(angles_deg=1.5 * np.arange(240), rows=1, channels=176, row_mm=3.2, **keys)
    counts, flat = (np.load(iron.with_name(name)) for name in ("counts.npy", "flat.npy"))
    spectrum = {"kvp": 120, "water_scan": water.partition("=")[2], "metal": "iron"}
    result = reconstruct_ct(
        geometry, Grid((136, 108, 1), (2, 2, 3.2)), counts, flat, spectrum=spectrum
    )
    assert result.image == pytest.approx(
        image_of(run(iron, water, "spectrum.metal=iron")), abs=1e-5
    )


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("spectrum.metal=unobtainium", "spectrum.metal: there is no material 'unobtainium'"),
        ("spectrum.filters_mm={Alu=2}", "spectrum.filters_mm: there is no material 'Alu'"),
        (
            "geometry.source_to_detector_mm=1000",
            "another geometry: geometry.source_to_detector_mm is 950.0 there, and 1000.0",
        ),
        ("geometry.channel_mm=3", "another geometry: the detector's width"),
        ("spectrum.kvp=100", "was taken at 120 kVp, and spectrum.kvp is 100"),
        ("spectrum.water_scan=nowhere", "nowhere does not exist"),
        ("calibrate.hardening=auto", "corrected twice"),
        ("recon.method=icd", "'icd' needs a linear model of one energy"),
        ("recon.method=mlem", "'mlem' needs a linear model of one energy"),
        ("recon.prior=tv", "recon.prior: 'tv' needs a linear model"),
    ],
)
def test_what_cannot_work_is_refused_by_name(capsys, water, body, setting, message):
    assert message in refusal(capsys, body, water, setting)


@pytest.mark.long
def test_a_water_scan_that_does_not_fit_names_the_cause(capsys, run, water, body, tmp_path):
    path = Path(water.partition("=")[2])
    (silent := path.with_name("silent.toml")).write_text(
        path.read_text().replace("[spectrum]\nkvp = 120", "")
    )
    unstated = f"spectrum.water_scan={silent}"
    assert "80 kVp does not fit the water scan, which hardens like about 11" in refusal(
        capsys, body, unstated, "spectrum.kvp=80"
    )
    near = run(body, unstated, "spectrum.kvp=140")
    assert [text for text in near.record["warnings"] if "140 kVp does not fit" in text]
    assert judge(near, body, BODY).worst_square_hu < 5
    assert "does not show a uniform round cylinder" in refusal(
        capsys, body, f"spectrum.water_scan={body}"
    )
    teflon = simulated(tmp_path / "teflon", [rod("teflon", (20, 9), (70, 70), 1, None)])
    assert "that the cylinder holds water" in refusal(capsys, body, f"spectrum.water_scan={teflon}")
    bare = simulated(tmp_path / "bare", CYLINDER, tube={"filters_mm": {"Al": 6}})
    assert [
        text
        for text in run(body, f"spectrum.water_scan={bare}").record["warnings"]
        if "another bowtie" in text
    ]


@pytest.mark.long
@pytest.mark.parametrize(
    ("shapes", "tables"),
    [
        ([rod("water", (0, 0), (135, 135), 1, None)], {}),
        ([rod("water", (60, 30), (125, 125), 1, None)], {}),
        ([*CYLINDER, rod("air", (30, 80), (3, 3))], {"simulation": {"flat": 2e5}}),
        (
            CYLINDER,
            CONE
            | {
                "geometry": CONE["geometry"] | {"feed_mm_per_turn": 30},
                "simulation": CONE["simulation"] | {"views": 200},
            },
        ),
    ],
    ids=["centred", "truncated", "noisy, with a bubble", "a binned helix"],
)
def test_any_water_cylinder_will_do(run, body, tmp_path, shapes, tables):
    water = simulated(tmp_path, shapes, **tables)
    found = judge(run(body, f"spectrum.water_scan={water}"), body, BODY)
    assert found.worst_square_hu < 5 and found.worst_bone < 0.025


@pytest.fixture(scope="module")
def region(folder):
    """A cone's region, with one rod in its grid and one in the coarse grid around it."""
    bead = {"shape": "ellipsoid", "size_mm": [14, 14, 14], "material": "iron", "replaces": "water"}
    shapes = [*BODY, bead | {"centre_mm": [10, 5, 4]}, bead | {"centre_mm": [-30, 70, -6]}]
    scan = simulated(
        folder / "region",
        shapes,
        **CONE | {"image": {"size": [16, 14, 10], "voxel_mm": [4, 4, 3.6]}},
    )
    return scan.with_name("scan.toml")


SHORT = "spectrum.metal=iron", "recon.iterations=4", "recon.subsets=3"


def worst_slice_hu(one, other):
    return 1000 * np.sqrt(np.mean(np.square(one - other), axis=(1, 2))).max() / WATER_PER_MM


@pytest.mark.parametrize("method", ["auto", pytest.param("mltr", marks=pytest.mark.long)])
def test_slabs_on_disk_give_the_same_image(region, tmp_path, monkeypatch, method):
    settings = *SHORT, f"recon.method={method}"
    free = flows.run(region, store=tmp_path / "free", settings=settings)
    assert free.record["settings"]["metal_patches"] == 2
    monkeypatch.setattr(spilling, "LEAST_BYTES", 1 << 10)
    monkeypatch.setattr(slabs, "slabbing_for", lambda *_: slabbing.Slabbing(3, spills=True))
    spilled = flows.run(region, store=tmp_path / "store", settings=settings)
    assert spilled.record["settings"]["slabs_on_disk"] and rig.leftovers(tmp_path / "store") == []
    assert worst_slice_hu(image_of(spilled), image_of(free)) < 1


@pytest.mark.long
def test_a_cluster_gives_the_same_image(region, tmp_path):
    free = flows.run(region, store=tmp_path / "free", settings=SHORT)
    with rig.dask_workers(2) as client:
        spread = flows.run(
            region,
            store=tmp_path / "store",
            settings=[*SHORT, "recon.slabs=2"],
            scheduler=client.scheduler.address,
        )
    assert worst_slice_hu(image_of(spread), image_of(free)) < 0.1


def test_a_simulated_slab_of_bone_has_its_closed_form(tmp_path):
    (tmp_path / "lines.txt").write_text("40 3\n100 1\n")
    slab = {"shape": "box", "size_mm": [2000, 10, 99], "material": "bone"}
    tables = {
        "spectrum": {"table": "lines.txt"},
        "geometry": {"beam": "parallel", "channel_mm": 1, "angle_step_deg": 1e-3},
        "simulation": {"views": 400, "rows": 1, "channels": 200, "flat": 1e4},
    }
    spec = {"format": 1, "modality": "ct", "shapes": [slab], **tables}
    (tmp_path / "slab.toml").write_text(tomlkit.dumps(spec))
    counts = np.load(
        flows.simulate(tmp_path / "slab.toml", tmp_path / "out").with_name("counts.npy")
    )
    photons, signals = (
        2500 * np.array([3, 1]) * np.exp(-1.92 * np.array([0.6655, 0.1855])),
        np.array([40, 100]) / 55,
    )
    assert counts.mean() == pytest.approx(photons @ signals, rel=1e-3)
    assert counts.var() == pytest.approx(photons @ signals**2, rel=0.02)


def test_a_simulated_shape_must_lie_in_what_it_replaces(tmp_path):
    with pytest.raises(InputError, match="more water is taken away than there is"):
        simulated(tmp_path, [BODY[0], rod("bone", (125, 0), (20, 20))])


def test_a_protocol_replaces_the_filters_and_finds_its_own_water_scan(water, body, tmp_path):
    shutil.copytree(Path(water.partition("=")[2]).parent, tmp_path / "water")
    text = '[spectrum]\nfilters_mm = {Sn = 0.4}\nwater_scan = "water"\n'
    (tmp_path / "protocol.toml").write_text(text)
    spectrum = load(body.with_name("scan.toml"), protocol=tmp_path / "protocol.toml").spec.spectrum
    assert spectrum.filters_mm == {"Sn": 0.4} and spectrum.water_scan.path == tmp_path / "water"
