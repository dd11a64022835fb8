"""A support, a bound and a first image, on arrays and as files."""

from functools import cache

import nibabel
import numpy as np
import pytest
from scipy import ndimage

from sinoflow.pipeline import Grid, InputError, voxelise
from sinoflow.pipeline.ct.arrays import CalibratedScan
from sinoflow.pipeline.ct.knowledge.images import FirstImage, Mask
from sinoflow.pipeline.formats.image_files import image_of, open_image
from sinoflow.pipeline.formats.nifti import write_nifti
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.writers import write_image
from tests.scans import MU, SHAPES, TURN, counts_of, rms, scanner

GRID = Grid((50, 40, 4), (3, 3.3, 2.5), (6, -4, 2))
TRUTH = voxelise(SHAPES, GRID, "mu_per_mm")
BODY = TRUTH > 0
ARCS = {"whole": TURN[::2], "short": np.arange(45) * 2.0 + 20}


@cache
def scan(arc="whole", flat=1e5, grid=GRID, kvp=None):
    geometry = scanner("cone", ARCS[arc], 8, channel_offset=0.25, row_offset=1)
    spectrum = kvp and {"kvp": kvp, "filters_mm": {"Al": 30}, "energy_kev": 50}
    return CalibratedScan.of(
        geometry, grid, counts_of(geometry, flat=flat), flat, spectrum=spectrum
    )


def told(result):
    return " ".join(text for text in result.warnings if text.startswith("recon."))


def test_a_support_and_a_bound_fill_in_for_missing_views():
    geometry, truth = scan("short").sinogram.geometry, voxelise(SHAPES[:1], GRID, "mu_per_mm")
    uniform = CalibratedScan.of(geometry, GRID, counts_of(geometry, SHAPES[:1]), 1e5)
    plain, known = (
        uniform.prepare(iterations=25, **keys).solve()
        for keys in ({}, {"support": BODY.any(axis=0), "upper_per_mm": MU})
    )
    # The mask cannot say how full the voxels on its outline are, so only whole ones are judged.
    is_whole = (truth == 0) | (truth == truth.max())
    plain_error, error = (rms((own.image - truth)[is_whole]) for own in (plain, known))
    assert error < 0.3 * plain_error and not told(known)
    assert not known.image[:, ~BODY.any(axis=0)].any()


@pytest.mark.parametrize(
    "keys",
    [
        {"method": "fbp"},
        {"method": "ifbp"},
        {"method": "ml-trans"},
        {"method": "mlem"},
        {"method": "os-sqs", "prior": "median-root"},
        {"resolution_fwhm_mm": 4, "sieve": True},
        {"start": "uniform", "slabs": 2},
    ],
    ids=str,
)
def test_no_voxel_leaves_the_support_or_passes_the_bound(keys):
    steps = {} if keys.get("method") == "fbp" else {"iterations": 4}
    result = scan().prepare(support=BODY, upper_per_mm=0.027, **steps, **keys).solve()
    assert not result.image[~BODY].any() and float(result.image.max()) <= 0.027
    assert np.median(result.image[BODY]) == pytest.approx(MU, rel=0.03)
    assert ("only cuts its finished image" in told(result)) == (not steps)


def test_with_a_spectrum_the_bound_and_the_start_are_at_the_images_energy():
    beam = scan(kvp=120)
    np.testing.assert_allclose(
        beam.prepare(start=TRUTH, iterations=0).solve().image, TRUTH, atol=1e-6
    )
    prepared = beam.prepare(upper_per_mm=0.03, iterations=5)
    own = prepared.problem().upper_bound
    assert own < 0.029  # the beam is harder than 50 keV
    wanted = beam.beam.at_wanted_energy(prepared.space.full(own)).fetch()[0]
    assert wanted == pytest.approx(0.03, rel=1e-4) and prepared.solve().image.max() > 0.0299


def test_a_start_is_where_the_solver_begins_and_fbp_fills_in_around_it():
    region = Grid((14, 12, 2), GRID.voxel_mm, (20, 5, 2))
    first = np.random.default_rng(0).uniform(0.01, 0.03, region.shape)
    prepared = scan(grid=region).prepare(start=first, iterations=0)
    assert prepared.layout.outer
    np.testing.assert_allclose(prepared.solve().image, first, rtol=1e-6)
    begun = prepared.known.start(prepared.problem(), None)
    around = prepared.layout.supports()[1]
    np.testing.assert_array_equal(begun.fetch()[1][around], prepared.fbp.fetch()[1][around])


def test_a_mask_of_a_region_leaves_the_object_around_it_free():
    region = Grid((14, 12, 2), GRID.voxel_mm, (20, 5, 2))
    plain, masked = (
        scan(grid=region).prepare(iterations=6, **keys).solve()
        for keys in ({}, {"support": np.ones(region.shape)})
    )
    np.testing.assert_allclose(masked.image, plain.image, atol=1e-6)
    assert not told(masked)


def test_beyond_its_box_a_mask_is_open_only_at_the_faces_that_it_touches():
    values = np.zeros((3, 5, 6))
    values[1:, 1:3, :4] = 1  # it touches the top, and the side of low x
    output = Grid((6, 5, 3), (1, 2, 3), (4, 5, 6))
    grown = output.part(0, -1, 7).part(1, -1, 6).part(2, -1, 4)
    expected = np.pad(values, 1) > 0
    expected[1:, 1:-1, 0] = expected[-1, 1:-1, :-1] = True
    found = np.concatenate(list(Mask.of(image_of("mask", values), output, None).on(grown)))
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("arc", ARCS)
@pytest.mark.parametrize("flat", [1e5, 300])
def test_only_what_the_data_contradict_is_told_of(arc, flat):
    def warnings(**keys):
        return " ".join(scan(arc, flat).prepare(**keys).warnings)

    assert not warnings(support=BODY, upper_per_mm=2 * MU, start=TRUTH)
    assert "matter outside" in warnings(support=BODY & (GRID.axis_mm(0) < 55))
    assert "matter outside" in warnings(support=np.roll(BODY, 3, axis=2))
    assert "a bound of 0.002 makes the image wrong" in warnings(upper_per_mm=MU / 10)
    assert "poor start" in warnings(start=TRUTH / 100)
    assert "looks like an image" in warnings(support=TRUTH)


def test_views_that_are_left_out_are_not_held_against_the_mask():
    geometry = scan().sinogram.geometry
    counts = counts_of(geometry)
    counts[3:6] = 1
    skipping = CalibratedScan.of(geometry, GRID, counts, 1e5, skip_views=[(3, 6)])
    assert not skipping.prepare(support=BODY, upper_per_mm=2 * MU).warnings


def test_an_object_that_leaves_a_fixed_grid_is_not_blamed_on_the_mask_alone():
    assert "remove recon.extend" in scan().prepare(support=BODY, extend="none").warnings[0]


def test_a_hole_in_the_mask_and_a_bound_just_too_low_are_told_of():
    holed = BODY.copy()
    holed[:, 15:23, 20:28] = False
    assert "matter outside" in scan().prepare(support=holed).warnings[0]
    assert "show 0.02/mm" in scan().prepare(upper_per_mm=0.016).warnings[0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"support": BODY.T}, r"support: the array has \(z, y, x\) = \(50, 40, 4\)"),
        ({"support": 0 * TRUTH}, "support: the array is 0 everywhere"),
        ({"support": TRUTH - MU}, "no mask"),
        ({"support": "nowhere.nii"}, "support: .*nowhere.nii does not exist"),
        ({"support": __file__}, "support: .*py is in no format that sinoflow reads images"),
        ({"upper": 1}, "Did you mean 'upper_per_mm'"),
        ({"weights": "w.npy"}, "Give them as data.weights"),
        ({"start": np.where(BODY, TRUTH, np.nan)}, "start: .* not numbers"),
        ({"start": 1000 * (TRUTH / MU - 1)}, "start: the array looks like HU"),
        ({"start": 1000 * TRUTH / MU}, "times the values that the data show"),
        ({"start": "unifrom"}, "Did you mean 'uniform'"),
        ({"upper_per_mm": 0}, "upper_per_mm: must be greater than 0"),
        ({"upper_per_mm": 1, "method": "pcg"}, "upper_per_mm: 'pcg' cannot keep to a bound"),
        ({"upper_per_mm": 1, "prior": "tv"}, "upper_per_mm: 'admm' cannot keep to a bound"),
    ],
)
def test_what_cannot_be_meant_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        scan().prepare(**keys)


def first_image(path, position=None):
    image = FirstImage.of(open_image(Source(str(path))), GRID, position, MU)
    return np.concatenate(list(image.on(GRID)))


@pytest.mark.parametrize("position", ["HFS", "FFDL"])
@pytest.mark.parametrize("unit", ["1/mm", "HU"])
def test_each_of_a_runs_own_files_comes_back_in_place(tmp_path, position, unit):
    values = 1000 * (TRUTH / MU - 1) if unit == "HU" else TRUTH
    write_nifti(tmp_path / "image.nii", values, GRID, unit, position=position)
    # Our own NIfTI knows how the patient lay, whatever the new spec says.
    np.testing.assert_allclose(first_image(tmp_path / "image.nii", "HFP"), TRUTH, atol=1e-7)
    for name in "dicom", "tiff", "ome-zarr":
        path = write_image(name, tmp_path, values, GRID, unit, "ct", MU, position=position)
        np.testing.assert_allclose(first_image(path, position), TRUTH, atol=MU / 1000)


@pytest.mark.parametrize("name", ["turned.nii.gz", "turned.mha"])
def test_a_file_on_a_turned_grid_is_resampled_by_its_affine(tmp_path, name):
    def field(x, y, z):
        return 0.03 + 1e-4 * x - 2e-4 * y + 3e-4 * z

    cos, sin, affine = np.cos(0.5), np.sin(0.5), np.eye(4)
    turn, sides_mm = np.array([[0, cos, sin], [0, -sin, cos], [-1, 0, 0]]), np.array([4, 2, 2.5])
    affine[:3, :3], size = turn * sides_mm, np.array([6, 110, 90])
    affine[:3, 3] = GRID.centre_mm - affine[:3, :3] @ (size - 1) / 2
    places_mm = nibabel.affines.apply_affine(affine, np.indices(size).T).T

    def saved(values):
        if name.endswith(".gz"):
            nibabel.Nifti1Image(values.astype("f4"), affine).to_filename(tmp_path / name)
            return tmp_path / name
        lps = np.array([-1, -1, 1])
        lists = {"DimSize": size, "ElementSpacing": sides_mm, "Offset": lps * affine[:3, 3]}
        lists["TransformMatrix"] = (turn.T * lps).ravel()
        lines = [f"{key} = {' '.join(map(str, own))}" for key, own in lists.items()]
        lines = ["NDims = 3", *lines, "ElementType = MET_FLOAT", "ElementDataFile = LOCAL\n"]
        (tmp_path / name).write_bytes("\n".join(lines).encode() + values.T.astype("<f4").tobytes())
        return tmp_path / name

    z, y, x = np.meshgrid(*(GRID.axis_mm(axis) for axis in (2, 1, 0)), indexing="ij")
    np.testing.assert_allclose(first_image(saved(field(*places_mm))), field(x, y, z), atol=1e-7)
    file = open_image(Source(str(saved(np.hypot(places_mm[0] - 20, places_mm[1] + 9) < 30))))
    mask = np.concatenate(list(Mask.of(file, GRID, None).on(GRID)))
    disc = np.hypot(x - 20, y + 9) < 30
    assert mask[disc].all() and not mask[~ndimage.binary_dilation(disc, np.ones((1, 3, 3)))].any()
