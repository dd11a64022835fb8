"""Interfile sinograms and their terms give the right image, and ours go out as they came in."""

from contextlib import nullcontext

import numpy as np
import pytest
import tomlkit
from numpy.testing import assert_allclose

from sinoflow import flows
from sinoflow.data_specs import pet_arrays
from sinoflow.flows import pet
from sinoflow.flows.saving import save
from sinoflow.flows.scans import write_spec
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.nifti import read_nifti, write_nifti
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.spec.pet import PetSimulation
from tests.pipeline.formats.sinograms import Ring, chords_mm, save_siemens, save_stir
from tests.pipeline.pet import scanners

RING = Ring(96, 8, 48, span=3, most=4, offset_deg=-5, radius_mm=62)
#: Balls, with their centre, radius and added activity. The first one attenuates.
BALLS = ((5, -3, 0), 26, 1), ((14, 6, 5), 9, 2)
SOLVING = "recon.method=osem", "recon.iterations=8", "recon.subsets=6"
GRID = "image.size=[30, 28, 11]", "image.voxel_mm=[2.5, 2.5, 3]"


def scan_of(ring, spread=0.15, mu_per_mm=0.02, scale=0.5):
    """Return the mean trues, the multiplicative term and the mean background."""
    crystals = np.random.default_rng(0).uniform(
        1 - spread, 1 + spread, (ring.detectors, ring.rings)
    )

    def lengths(ball, *line):
        return chords_mm(ring.point_mm(*line[:2]), ring.point_mm(*line[2:]), *ball[:2])

    def pair(*line):
        return crystals[line[:2]] * crystals[line[2:]]

    def factor(*line):
        return scale * pair(*line) * np.exp(-mu_per_mm * lengths(BALLS[0], *line))

    trues = ring.sinogram(
        lambda *line: factor(*line) * sum(b[2] * lengths(b, *line) for b in BALLS)
    )
    return trues, ring.sinogram(factor), 3 * ring.sinogram(pair)


def run(folder, scan, *settings, until=None):
    return flows.run(folder / scan, store=folder / "store", settings=settings, until=until)


def with_terms(folder, ring, prompts, multiplicative, additive):
    for name, values in {"p": prompts, "m": multiplicative, "a": additive}.items():
        save_stir(
            folder / f"{name}.hs", ring, values, is_by_view=name != "m", is_sorted=name != "a"
        )
    return f"data.multiplicative={folder}/m.hs", f"data.additive={folder}/a.hs"


def means_of(result):
    """Return the image's means in the hot ball, and near where a flip of x, y or z would put it."""
    image, grid = read_nifti(result.image)[0], Grid((30, 28, 11), (2.5, 2.5, 3))
    points = np.stack(scanners.voxel_centres(grid), axis=-1)
    centres = BALLS[1][0], (-10, 4, 4), (14, -12, 4), (12, 4, -10)
    return [image[np.linalg.norm(points - centre, axis=-1) < 4.5].mean() for centre in centres]


@pytest.mark.long
@pytest.mark.parametrize("kernel", ["factorised", "general"])
def test_the_image_is_the_activity_in_its_place(tmp_path, kernel):
    trues, factors, background = scan_of(RING)
    terms = with_terms(tmp_path, RING, trues + background, factors, background / factors)
    settings = f"recon.kernel={kernel}", "data.duration_s=60", "data.half_life_s=60"
    result = run(tmp_path, "p.hs", *terms, *SOLVING, *GRID, *settings)
    assert_allclose(means_of(result), [3, 1, 1, 1], rtol=0.05)
    assert ["not corrected for decay" in text for text in result.record["warnings"]] == [True]
    assert not result.artifacts["reconstruct"].attrs["acquisition"]["half_life_s"]
    assert result.artifacts["reconstruct"].attrs["unit"] == "relative"


@pytest.mark.long
def test_a_projectors_sinogram_needs_no_terms(tmp_path):
    trues, members, _ = scan_of(RING, spread=0, mu_per_mm=0, scale=1)
    save_stir(tmp_path / "p.hs", RING, np.random.default_rng(0).poisson(5 * trues / members))
    result = run(tmp_path, "p.hs", *SOLVING, *GRID)
    assert_allclose(means_of(result), [15, 5, 5, 5], rtol=0.05)
    save("ingest", tmp_path / "a.zarr", result=result)
    spec = write_spec(tmp_path / "p.hs", tmp_path)[0]
    spec.write_text(spec.read_text().replace('sinogram = "p.hs"', ""))
    again = run(tmp_path, spec, *SOLVING, *GRID, f"given.ingest={tmp_path}/a.zarr")
    assert_allclose(means_of(again), means_of(result), rtol=1e-5)


def stored_terms(folder, *settings):
    result = run(folder, "p.hs", *settings, until="scatter")
    factors = result.artifacts["normalise"].read(pet_arrays.MULTIPLICATIVE.of("SS"))
    background = result.artifacts["scatter"].read(pet_arrays.GIVEN_SCATTER.of("SS"))
    return np.stack([factors, background]), " ".join(result.record["warnings"])


@pytest.mark.parametrize(("spread", "mu_per_mm"), [(0.15, 0), (0, 0.02), (0.15, 0.02)])
def test_terms_in_the_other_conventions_are_mended(tmp_path, spread, mu_per_mm):
    trues, factors, background = scan_of(RING, spread, mu_per_mm, scale=0.2)
    prompts = np.random.default_rng(1).poisson(trues + background)
    right, said = stored_terms(
        tmp_path, *with_terms(tmp_path, RING, prompts, factors, background / factors)
    )
    assert not said
    found, said = stored_terms(
        tmp_path, *with_terms(tmp_path, RING, prompts, 1 / factors, background)
    )
    assert_allclose(found, right, rtol=1e-5)
    assert "Its reciprocal is used" in said
    assert "is taken to be in counts" in said


def test_a_doubt_is_named_and_the_keys_settle_it(tmp_path):
    ring = Ring(96, 3, 48, most=2, radius_mm=62)
    trues, survival, background = scan_of(ring, spread=0, scale=1)
    terms = with_terms(tmp_path, ring, trues + background, survival, background)
    assert "may be in counts" in stored_terms(tmp_path, *terms)[1]
    found, said = stored_terms(tmp_path, *terms, "data.additive_form=counts")
    assert (found[1].max(), said) == (3, "")
    assert "upside down" in stored_terms(tmp_path, *terms, "data.multiplicative_form=correction")[1]
    for scale, words in (2, "too low"), (0.4, "too high"):
        save_stir(tmp_path / "a.hs", ring, scale * background / survival)
        assert (
            f"gives {scale:.0%} of the prompts on the emptiest lines, so the image is {words}"
            in (stored_terms(tmp_path, *terms)[1])
        )


@pytest.mark.parametrize(
    ("mu_per_mm", "scale", "hump", "words"),
    [(0.003, 1, 0, "shadow"), (0.01, 1, 3, "shadow"), (0, 0.9, 0, "by itself 100%")],
)
def test_counts_are_doubted_beside_a_term_near_1(tmp_path, mu_per_mm, scale, hump, words):
    """A hump of scatter makes up for what the attenuation takes behind the object."""
    ring = Ring(96, 3, 48, most=2, radius_mm=62)
    trues, factors, randoms = scan_of(ring, 0, mu_per_mm, scale)

    def scatter(*line):
        ends = ring.point_mm(*line[:2]), ring.point_mm(*line[2:])
        return np.exp((chords_mm(*ends, BALLS[0][0], 99) ** 2 / 4 - 99**2) / 900)

    background = 4 * randoms * (1 + hump * ring.sinogram(scatter))
    prompts = np.random.default_rng(0).poisson(trues + background)
    said = stored_terms(tmp_path, *with_terms(tmp_path, ring, prompts, factors, background))[1]
    excess = (background * (1 - factors)).sum() / trues.sum()
    assert "may be in counts" in said and words in said
    assert f"about {excess:.0%} too high" in said
    terms = with_terms(tmp_path, ring, prompts, factors, background / factors)
    assert not stored_terms(tmp_path, *terms)[1]


def test_an_additive_term_beside_our_map_must_be_in_counts(tmp_path):
    save_stir(tmp_path / "p.hs", Ring(), np.ones((len(Ring().planes), 32, 36)))
    grid = Grid((8, 8, 4), (4, 4, 4))
    write_nifti(tmp_path / "mu.nii", np.full(grid.shape, 0.01, np.float32), grid, "1/mm")
    additive, mapped = f"data.additive={tmp_path}/p.hs", f"data.mu_map={tmp_path}/mu.nii"
    for more, is_doubted in ([], 0), ([mapped], 1), ([mapped, "data.additive_form=counts"], 0):
        said = run(tmp_path, "p.hs", additive, *more, until="ingest").record["warnings"]
        assert str(said).count("is taken to be in counts") == is_doubted
    with pytest.raises(InputError, match=r"divided only by data\.multiplicative"):
        run(tmp_path, "p.hs", additive, mapped, "data.additive_form=divided")


@pytest.mark.parametrize("kind", ["means", "sums"])
def test_one_segment_of_all_ring_pairs_is_even_along_z(tmp_path, kind):
    """STIR's SSRB writes the means by default."""
    ring = Ring(span=11)
    sums = ring.sinogram(lambda a, r, b, s: 7 + 0 * a)
    save_stir(tmp_path / "p.hs", ring, sums if kind == "sums" else 2.5 + 0 * sums)
    ingest = run(tmp_path, "p.hs", until="ingest").artifacts["ingest"]
    prompts, factors = (
        ingest.read(own.of("SS")) for own in (pet_arrays.PROMPTS, pet_arrays.MULTIPLICATIVE)
    )
    assert_allclose(prompts, (7 if kind == "sums" else 2.5) * factors, rtol=1e-5)
    assert f"taken as the {kind} of their ring pairs" in str(ingest.attrs["warnings"])


def test_siemens_delayeds_give_the_randoms_and_missing_lines_are_masked(tmp_path):
    ring = Ring(96, 4, 30, span=3, most=3, radius_mm=62)
    trues, _, background = scan_of(ring)
    prompts, delayeds = np.random.default_rng(0).poisson([trues + background, background])
    save_siemens(tmp_path / "a.s.hdr", ring, prompts, delayeds)
    stored = run(tmp_path, "a.s.hdr", until="randoms").artifacts
    attrs = stored["ingest"].attrs
    assert attrs["events"] == prompts.sum() + delayeds.sum()
    assert attrs["kept"]["SS"]["delayeds"] == delayeds.sum()
    assert (attrs["duration_s"], stored["randoms"].attrs["method"]) == (300, "singles")
    assert stored["ingest"].read(pet_arrays.LINE_WEIGHTS.of("SS")).sum() == prompts.size


def test_gaps_must_lie_where_the_scanner_has_them(tmp_path):
    ring = Ring(108, 9, 50, most=2, radius_mm=62, depth_mm=7)
    is_real = (np.arange(108) % 9 > 0)[:, None] & (np.arange(9) != 4)
    save_stir(
        tmp_path / "p.hs", ring, ring.sinogram(lambda a, r, b, s: 5 * is_real[a, r] * is_real[b, s])
    )
    assert (
        run(tmp_path, "p.hs", until="ingest").artifacts["ingest"].attrs["silent"]
        == (~is_real).sum()
    )

    def with_blocks(first_deg):
        array = tomlkit.inline_table()
        array.update(scanners.RING | {"first_angle_deg": first_deg})
        return run(tmp_path, "p.hs", f"scanner.arrays=[{array.as_string()}]", until="ingest")

    attrs = with_blocks(15).artifacts["ingest"].attrs
    assert (attrs["silent"], attrs["dropped"]["in gaps between the crystals"]) == (0, 0)
    assert not attrs["warnings"]
    assert "the image is turned" in str(with_blocks(16.2).record["warnings"])
    with pytest.raises(InputError, match="the blocks lie elsewhere"):
        with_blocks(25)


def test_a_sinogram_is_no_list_mode(tmp_path):
    save_stir(tmp_path / "p.hs", Ring(), np.ones((len(Ring().planes), 32, 36)))
    spec = write_spec(tmp_path / "p.hs", tmp_path)[0]
    spec.write_text(spec.read_text().replace("sinogram =", "events ="))
    with pytest.raises(InputError, match=r"Name it as data\.sinogram"):
        run(tmp_path, spec)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["data.events=p.hs"], "events or sinogram, not both"),
        (["data.time_window_s=[0, 1]"], "has no times"),
        (["data.multiplicative=mashed.hs"], "differs from p.hs in its views"),
        (["data.multiplicative=negative.hs"], "negative or no numbers"),
        (["data.multiplicative=zero.hs"], "is 0 for 100% of the prompts"),
        (["data.additive=negative.hs"], "negative or no numbers"),
        (["data.sinogram=negative.hs"], "nothing subtracted"),
        (["data.sinogram=zero.hs"], "has no prompts"),
        (["data.sinogram=swapped.hs"], "which no scan has. Check 'imagedata byte order'"),
        (["data.multiplicative=swapped.hs"], "which no efficiency is. Check 'imagedata byte"),
        (["data.sinogram=*.hs"], "Name one"),
        (["data.additive=p.hs", "given.randoms=a.zarr"], "takes the place of given.randoms"),
        (["data.additive_form=counts"], "needs sinogram and additive"),
        (["scanner.arrays=[]", "scanner.preset=biograph40"], "does not match \\[scanner\\]"),
        (["scanner.arrays=[]", "scanner.preset=biograph40-insert"], "only the type SS"),
    ],
)
def test_bad_input_gets_its_reason(tmp_path, monkeypatch, settings, message):
    monkeypatch.chdir(tmp_path)
    ones = np.ones((len(Ring().planes), 32, 36))
    swapped = np.float32(ones).byteswap()
    for name, values in {
        "p": ones,
        "negative": -ones,
        "zero": 0 * ones,
        "swapped": swapped,
    }.items():
        save_stir(tmp_path / f"{name}.hs", Ring(), values)
    save_stir(tmp_path / "mashed.hs", Ring(mashing=2), ones[:, :16])
    with pytest.raises(InputError, match=message):
        run(tmp_path, "p.hs", *settings)


def test_a_sinogram_goes_out_as_it_came_in_and_replaces_nothing(tmp_path):
    ring = Ring(span=3, positions=25, offset_deg=1.5)
    counts = np.random.default_rng(0).poisson(9, (len(ring.planes), 32, 25))
    save_stir(tmp_path / "p.hs", ring, counts)
    result = run(tmp_path, "p.hs", until="ingest")
    for _ in range(2):
        save("ingest", tmp_path / "out.hs", result=result)
    assert (tmp_path / "out.s").read_bytes() == (tmp_path / "p.s").read_bytes()
    assert "View offset (degrees) := 1.5\n" in (tmp_path / "out.hs").read_text()
    (tmp_path / "mine.s").write_text("mine")
    with pytest.raises(InputError, match=r"mine\.s exists"):
        save("ingest", tmp_path / "mine.hs", result=result)
    assert [path.read_text() for path in tmp_path.glob("*mine*")] == ["mine"]
    assert not list(tmp_path.glob(".*"))


@pytest.mark.long
@pytest.mark.parametrize("span", [1, 3])
def test_our_saved_terms_give_our_image_again(tmp_path, span):
    lump = {"shape": "cylinder", "size_mm": [40, 32, 24], "centre_mm": [7, -9, 2], "bq_per_ml": 3e4}
    source = {"shape": "cylinder", "size_mm": [70, 70, 36], "bq_per_ml": 2e4}
    spec = PetSimulation(
        scanner={"arrays": [scanners.RING, *[scanners.INSERT | {"radius_mm": 45}] * (span == 1)]},
        shapes=[lump | {"mu_per_mm": 0.0096}],
        simulation={
            "duration_s": 4,
            "half_life_s": 9,
            "coincidence_window_ns": 50,
            "scatter": True,
        },
        normalisation={"shapes": [source], "duration_s": 2},
    )
    scan = pet.simulate(spec, tmp_path / "data")
    dead_time = "dead_time.tau_ns=1500", "dead_time.coincidence_window_ns=50"
    settings = *SOLVING, *GRID, "recon.iterations=2", "recon.extend=none", 'recon.types=["SS"]'
    first = run(tmp_path, scan, f"data.span={span}", *settings, *dead_time * (span > 1))
    (folder := tmp_path / "saved").mkdir()
    with pytest.warns(match="types II and IS") if span == 1 else nullcontext():
        save("export", folder / "a.hs", result=first)
        for stage in "ingest", "randoms", "scatter", "attenuation", "normalise":
            save(stage, tmp_path / f"{stage}.hs", result=first)
    again = run(tmp_path, folder, *settings)
    image = read_nifti(first.image)[0]
    assert_allclose(read_nifti(again.image)[0], image, atol=1e-3 * image.max())
    assert again.artifacts["reconstruct"].attrs["unit"] == "Bq/mL"
    assert (
        not again.artifacts["normalise"].attrs["warnings"]
        + again.artifacts["scatter"].attrs["warnings"]
    )
    factors, additive = (
        np.fromfile(folder / f"a_{n}.s", "<f4") for n in ("multiplicative", "additive")
    )
    parts = {path.stem: np.fromfile(path, "<f4") for path in tmp_path.glob("*.s")}
    assert_allclose(parts["normalise"] * parts["attenuation"], factors, rtol=1e-5)
    background = (parts["randoms"] + parts["scatter"]) * (factors > 0)
    assert_allclose(factors * additive, background, rtol=1e-4)
    assert (
        parts["ingest_delayeds"].sum() == first.artifacts["ingest"].attrs["kept"]["SS"]["delayeds"]
    )
    with pytest.raises(InputError, match=r"Save it as \.zarr"):
        save("mumap", tmp_path / "mu.hs", result=first)
    if span > 1:
        frames = run(tmp_path, scan, "data.frames_s=[[0, 2], [2, 4]]", *settings)
        with pytest.raises(InputError, match="several frames"):
            save("export", tmp_path / "frames.hs", result=frames)
