"""Each mistake in a spec is named alone, with the value that cures it."""

import dataclasses
import re

import numpy as np
import pytest

from sinoflow.pipeline import Geometry, Grid, line_integrals, reconstruct_ct
from sinoflow.pipeline.ct.checks.causes import least_of
from sinoflow.pipeline.ct.simulate.phantoms import solid
from tests.flawed import arrays_of, calibrated
from tests.scans import GEOMETRIES, GRID, MU, SHAPES, TURN, counts_of, rms, scanner

RODS = [solid("cylinder", (16, 16, 900), at, 900) for at in ((-30, 12, 0), (14, -28, 0))]
BALLS = [solid("ellipsoid", (30, 30, 14), (20 * (-1) ** n, 0, 14 * n - 42), 900) for n in range(7)]
OBJECT = (*SHAPES, *RODS)
SCANS = GEOMETRIES | {
    "short": scanner("cone", 40 + np.arange(110) * 2.0, 12),
    "parallel-arc": scanner("parallel", TURN * 150 / 360, 4),
    "parallel-turn": scanner("parallel", TURN, 4),
}


def warning_for(name, shapes=OBJECT, **stated):
    geometry = dataclasses.replace(SCANS[name], **stated)
    *of_arc, warning = calibrated(geometry, counts_of(SCANS[name], shapes), 1e5).warnings
    assert all("The views cover" in own for own in of_arc)
    return warning


def number_after(words, warning):
    return float(re.search(re.escape(words) + r"(-?[\d.]*\d)", warning)[1])


@pytest.mark.parametrize("name", ["fan", "cone", "short", "helical"])
def test_the_wrong_sense_is_named(name):
    assert "turns the other way" in warning_for(name, angles_deg=-SCANS[name].angles_deg)


@pytest.mark.parametrize("offset", [None, "auto"])
@pytest.mark.parametrize(
    ("name", "factor"),
    [
        *[("parallel", 1.2), ("parallel", 2), ("parallel", 0.75), ("parallel-turn", 0.5)],
        ("parallel-arc", 1.2),
        *[("fan", 1.03), ("cone", 0.8), ("short", 360 / 220), ("helical", 1.1)],
    ],
)
def test_the_step_that_fits_is_named(name, factor, offset):
    angles_deg, offset = SCANS[name].angles_deg, offset or SCANS[name].channel_offset
    warning = warning_for(name, angles_deg=angles_deg * factor, channel_offset=offset)
    step_deg = abs(angles_deg[1] - angles_deg[0])
    assert number_after("angle step of ", warning) == pytest.approx(step_deg, rel=0.01)


@pytest.mark.parametrize("factor", [0.5, 3])
def test_the_distance_that_fits_is_named(factor):
    far = {"source_to_axis_mm": 300 * factor, "source_to_detector_mm": 540 * factor}
    found_mm = number_after("source_to_detector_mm=", warning_for("cone", **far))
    assert found_mm == pytest.approx(540, rel=0.05)


@pytest.mark.parametrize("factor", [-1, 0.6, 1.5])
def test_the_feed_that_fits_is_named(factor):
    warning = warning_for("helical", (*OBJECT, *BALLS), z_mm=SCANS["helical"].z_mm * factor)
    assert number_after("geometry.z_mm by ", warning) == pytest.approx(1 / factor, rel=0.1)


@pytest.mark.parametrize("name", ["parallel", "cone", "helical"])
def test_the_offset_that_fits_is_named(name):
    found = number_after("channel_offset=", warning_for(name, channel_offset=-6))
    assert found == pytest.approx(SCANS[name].channel_offset, abs=0.2)


@pytest.mark.parametrize("name", ["parallel", "cone", "helical"])
def test_an_object_that_moved_is_not_blamed_on_the_geometry(name):
    geometry = SCANS[name]
    moved = [s.model_copy(update={"centre_mm": np.add(s.centre_mm, (14, -9, 0))}) for s in OBJECT]
    counts = counts_of(geometry, OBJECT)
    is_moved = abs(np.arange(geometry.views) % len(TURN) - 52) < 18  # for a part of each turn
    counts[is_moved] = counts_of(geometry, moved)[is_moved]
    assert "object probably moved" in calibrated(geometry, counts, 1e5).warnings[-1]


@pytest.mark.parametrize(
    "recon",
    [
        {"method": "fbp"},
        {"statistics": "poisson", "iterations": 2},
        {"strength": 5, "iterations": 2},
    ],
)
def test_the_checks_hold_for_every_method_and_strength(recon):
    geometry = dataclasses.replace(SCANS["fan"], angles_deg=TURN)
    found = reconstruct_ct(geometry, GRID, counts_of(SCANS["fan"], OBJECT), 1e5, **recon)
    assert [warning for warning in found.warnings if "turns the other way" in warning]


@pytest.mark.parametrize(("beam", "offset"), [("parallel", 26.7), ("cone", -27.2)])
def test_an_axis_near_the_detectors_edge_is_found(beam, offset):
    geometry = scanner(beam, np.arange(240) * 1.5, 4, 64, channel_offset=offset)
    scan = calibrated(
        dataclasses.replace(geometry, channel_offset="auto"), counts_of(geometry, OBJECT), 1e5
    )
    assert scan.findings["channel_offset"] == pytest.approx(offset, abs=0.15)


def test_an_offset_at_the_end_of_the_search_is_not_accepted():
    geometry = scanner("parallel", np.arange(240) * 1.5, 4, 64, channel_offset=31)
    scan = calibrated(
        dataclasses.replace(geometry, channel_offset="auto"), counts_of(geometry, OBJECT), 1e5
    )
    assert scan.findings["channel_offset"] == 0
    assert "channel_offset" in scan.warnings[0]


def leaning(geometry, tilt_deg):
    """The counts of a detector that is turned in its plane, for an object that is alike along z."""
    rods = [s.model_copy(update={"size_mm": (*s.size_mm[:2], 1e5)}) for s in (SHAPES[0], *RODS)]
    rows = []
    for row in range(geometry.rows):
        shift = -geometry.height_mm(row) * np.tan(np.radians(tilt_deg)) / geometry.channel_mm
        one = geometry.cropped((row, row + 1), (0, geometry.channels))
        rows.append(counts_of(one.with_offset(one.channel_offset + shift), rods, seed=row))
    return np.concatenate(rows, axis=1), line_integrals(geometry, rods, 2, transmitted=True)


@pytest.mark.parametrize(("beam", "tilt_deg"), [("parallel", -2.0), ("cone", 3.0)])
def test_a_lean_is_corrected_with_the_offset_and_named_without(beam, tilt_deg):
    geometry = scanner(beam, TURN / (1 + (beam == "parallel")), 48, channel_offset=2.4)
    counts, upright = leaning(geometry, tilt_deg)
    scan = calibrated(dataclasses.replace(geometry, channel_offset="auto"), counts, 1e5)
    assert not scan.warnings
    assert scan.findings["detector_tilt_deg"] == pytest.approx(tilt_deg, abs=0.1)
    assert scan.findings["channel_offset"] == pytest.approx(2.4, abs=0.1)
    assert rms(arrays_of(scan) - upright) < 0.4 * rms(np.log(1e5 / counts) - upright)
    (warning,) = calibrated(geometry, counts, 1e5).warnings
    assert number_after("detector_tilt_deg=", warning) == pytest.approx(tilt_deg, abs=0.1)


@pytest.mark.parametrize(
    ("name", "is_named"), [("parallel", True), ("short", True), ("cone", False)]
)
def test_a_gap_within_the_arc_is_named_unless_opposite_views_fill_it(name, is_named):
    geometry = SCANS[name].select(np.r_[:50, 62 : SCANS[name].views])
    warnings = calibrated(geometry, counts_of(geometry), 1e5).warnings
    assert ["gap of" in warning for warning in warnings] == [True] * is_named


@pytest.mark.parametrize("recon", [{"method": "fbp"}, {"iterations": 2}])
def test_what_a_cone_did_not_see_holds_no_object(recon):
    geometry, grid = (
        Geometry("cone", TURN[::2], 24, 48, 6, 6, 200, 400),
        Grid((44, 40, 36), (3, 3, 3)),
    )
    image = reconstruct_ct(geometry, grid, counts_of(geometry, SHAPES), 1e5, **recon).image
    height_mm, middle = abs(grid.axis_mm(2)), image[:, 15:22, 20:28]
    assert not middle[height_mm > 40].any()  # the beam is 72 mm high at the axis
    assert middle[height_mm < 30].mean() == pytest.approx(MU, rel=0.02)


def test_a_blank_image_is_named():
    geometry = SCANS["parallel"]
    empty = reconstruct_ct(
        geometry,
        GRID,
        counts_of(geometry, [solid("box", (1, 1, 1), (0, 0, 500), 1)]),
        1e5,
        method="fbp",
    )
    assert "views show no object" in empty.warnings[-1]
    beside = Grid((8, 8, 2), (2, 2, 2), (-75, 30, 0))
    assert (
        "image.centre_mm" in reconstruct_ct(geometry, beside, counts_of(geometry), 1e5).warnings[-1]
    )


def test_a_cause_far_above_the_bar_gives_its_best_trial():
    assert least_of(lambda number: 5 + (number - 2) ** 2, np.arange(5.0), bar=1) == (5, 2)
