"""The viewer in a real browser, on images whose values, noise and edges are known."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import expit

from sinoflow.pipeline import Grid
from sinoflow.pipeline.report.page import page
from sinoflow.pipeline.report.viewer.section import Layer, Viewer
from tests.viewing import viewing

pytestmark = pytest.mark.long

GRID = Grid((24, 20, 10), (2, 2, 3), (11, -7, 40))
A, B = np.random.default_rng(0).normal(0.02, 0.003, (2, *GRID.shape)).astype(np.float32)
NAME = "</script><img src=x onerror=alert(1)> $$\\frac{$$ & \"'"


@pytest.fixture
def show(browser, tmp_path):
    def opened(images=None, grid=GRID, unit="1/mm", context=None, **keys):
        viewer = Viewer(images or {"A": A, "B": B}, grid, unit, 0.02, **keys)
        path = tmp_path / "page.html"
        path.write_text(page(NAME, [viewer.section(NAME)], [NAME], NAME), encoding="utf-8")
        return viewing(browser, path, **context or {})

    return opened


def voxel_at(place_mm, grid=GRID):
    """The (z, y, x) index of the voxel whose centre is at a place."""
    index = [abs(grid.axis_mm(axis) - mm).argmin() for axis, mm in enumerate(place_mm)]
    assert [grid.axis_mm(axis)[at] for axis, at in enumerate(index)] == pytest.approx(place_mm)
    return tuple(index[::-1])


def hu(values):
    return 1000 * (np.float64(values) / 0.02 - 1)


def test_each_plane_draws_and_reads_the_voxel_under_the_pointer(show):
    with show() as view:
        assert view.captions == ["A, z = 41.5 mm", "A, y = -6 mm", "A, x = 12 mm"]
        view.set("level", 0), view.set("width", 1200)
        # The pictures are 48 mm wide and 40 mm tall, round the grid's centre.
        for panel, place_mm in enumerate([(0, 2, 41.5), (0, -6, 47.5), (12, -18, 47.5)]):
            up = 0.725 if panel == 0 else 0.6875
            found_mm, values = view.point(panel, 13 / 48, up)
            assert found_mm == list(place_mm)
            assert values["A"] == pytest.approx(hu(A[voxel_at(place_mm)]), abs=0.07)
            grey = 256 * (values["A"] + 600) / 1200
            assert view.colour(panel, 13 / 48, up) == pytest.approx([grey] * 3, abs=1.5)
        view.choose("unit", "1/mm")
        assert view.point(2, 13 / 48, up)[1]["A"] == pytest.approx(A[voxel_at(place_mm)], rel=5e-5)


def test_a_click_the_sliders_the_wheel_and_the_keys_move_the_linked_planes(show):
    with show() as view:
        view.point(0, 13 / 48, 0.725, click=True)
        assert view.captions == ["A, z = 41.5 mm", "A, y = 2 mm", "A, x = 0 mm"]
        view.page.mouse.wheel(0, -100)
        view.root.get_by_text("A, z = 44.5 mm").wait_for()
        view.page.keyboard.press("ArrowUp")
        view.root.get_by_text("A, z = 47.5 mm").wait_for()
        for z in range(GRID.size[2]):
            view.set("z", z)
            place_mm, values = view.point(0, 0.1 + z / 50, 0.33)
            assert voxel_at(place_mm)[0] == z
            assert values["A"] == pytest.approx(hu(A[voxel_at(place_mm)]), abs=0.07)
        view.control("home").click(), view.wait()
        assert view.captions[0] == "A, z = 41.5 mm"


def test_a_maximum_projection_holds_the_largest_value_along_each_axis(show):
    with show() as view:
        view.set("projection", True)
        assert view.captions[1] == "A, the maximum along y"
        for panel, place_mm, largest in (0, [0, 2], A[:, 14, 6]), (1, [0, 47.5], A[7, :, 6]):
            found_mm, values = view.point(panel, 13 / 48, 0.725 if panel == 0 else 0.6875)
            assert found_mm == place_mm
            assert values["A"] == pytest.approx(hu(largest.max()), abs=0.07)


def test_zoom_and_pan_hold_in_every_picture(show):
    with show(side_by_side=True) as view:
        view.set("zoom", 1)  # 24 mm wide, round the cursor at 12, -6
        assert [view.point(panel, 0.25, 0.5)[0][:2] for panel in (0, 1)] == [[6, -6]] * 2
        view.drag(0, (0.25, 0.5), (0.75, 0.5))
        assert view.point(1, 0.75, 0.5)[0][:2] == [6, -6]
        view.surface(1).focus(), view.page.keyboard.down("Control")
        view.page.mouse.wheel(0, -100)
        view.page.wait_for_function("document.forms[0].zoom.value === '1.25'")
        assert view.point(0, 0.75, 0.5)[0][:2] == [6, -6]  # what was under the pointer stays


def test_a_preset_sets_the_window(show):
    with show({"A": np.full(GRID.shape, 0.0205, np.float32)}) as view:
        view.choose("preset", "Water, ±50 HU")
        assert [view.control(name).input_value() for name in ("level", "width")] == ["0", "100"]
        assert view.root.locator(".scale").inner_text().split() == ["-50", "HU", "50", "HU"]
        assert view.colour(0, 0.3, 0.3) == pytest.approx([192] * 3, abs=1)


def test_images_stand_side_by_side_and_as_a_difference(show):
    with show() as view:
        view.set("image1", True), view.choose("planes", "across y"), view.choose("reference", "B")
        assert [caption.split(",")[0] for caption in view.captions] == ["A", "B", "A − B"]
        place_mm, values = view.point(2, 0.27, 0.35)
        a, b = hu(A[voxel_at(place_mm)]), hu(B[voxel_at(place_mm)])
        assert values == pytest.approx({"A": a, "B": b, "A − B": a - b}, abs=0.1)
        view.set("reach", 1)
        red, _, blue = view.colour(2, 0.27, 0.35)
        assert abs(red - blue) > 50 and (red > blue) == (a > b)


def test_a_region_and_a_profile_hold_the_images_own_values(show):
    with show() as view:
        view.choose("tool", "measure a region")
        view.drag(0, (13 / 48, 0.475), (22 / 48, 0.475))  # 9 mm round 0, -8
        inside = hu(A[5][np.hypot(GRID.axis_mm(0), GRID.axis_mm(1)[:, None] + 8) < 9.1])
        found = view.measures()
        assert view.root.get_by_text(f"has {inside.size} voxels at z = 41.5 mm").is_visible()
        assert found["Mean"] + found["Noise"] == pytest.approx(
            [inside.mean(), inside.std(ddof=1)], abs=0.06
        )
        view.choose("tool", "draw a profile")
        view.drag(1, (13 / 48, 0.6875), (32.9 / 48, 0.6875))
        labels, ((along_mm, values),) = view.plotted("profile")
        assert labels == ["distance along the line (mm)", "value (HU)"]
        assert along_mm == pytest.approx(np.arange(11) * 2, abs=0.15)
        assert values == pytest.approx(hu(A[7, 10, 6:17]), abs=0.02)
        assert view.measures()["Edge width"] == [None]
        view.control("clear").click(), view.wait()
        assert view.root.locator(".measures").is_hidden()


def test_noise_is_plotted_against_the_width_of_an_edge_that_it_finds(show):
    grid, random = Grid((240, 240, 1), (0.5, 0.5, 1)), np.random.default_rng(1)
    depth_mm = 45 - np.hypot(grid.axis_mm(0) - 4, grid.axis_mm(1)[:, None] + 3)[None]
    cases = {"sharp": (0.8, 20), "smooth": (2.0, 5)}  # the rise in mm, and the noise in HU
    images = {
        name: 0.02 * (expit(depth_mm * np.log(81) / mm) + random.normal(0, noise / 1e3, grid.shape))
        for name, (mm, noise) in cases.items()
    }
    with show(images, grid, side_by_side=True, measuring=True) as view:
        labels, points = view.plotted("trade")
        assert labels == ["edge width (mm)", "noise (HU)"]
        widths_mm, noises = np.reshape(points, (2, 2)).T
        assert widths_mm == pytest.approx([0.8, 2], rel=0.08)
        assert noises == pytest.approx([20, 5], rel=0.15)


def test_a_coarse_image_keeps_its_noise_and_an_edge_under_a_voxel_is_said_to_be(browser, tmp_path):
    fine, coarse = Grid((200, 200, 1), (1, 1, 1)), Grid((100, 100, 1), (2, 2, 1))
    images = {}
    for name, grid in ("coarse", coarse), ("fine", fine):
        noise = np.random.default_rng(2).normal(0, 0.02, grid.shape)
        images[name] = 0.02 * ((grid.axis_mm(0) < 60) + noise), grid, "1/mm"
    section = Viewer.comparing(images, 0.02).section("")
    (path := tmp_path / "page.html").write_text(page("", [section]), encoding="utf-8")
    with viewing(browser, path) as view:
        assert view.captions == ["coarse, resampled", "fine"]
        assert view.root.get_by_role("cell", name="≤ 1").count() == 2
        view.choose("tool", "measure a region"), view.drag(0, (0.4, 0.5), (0.6, 0.5))
        assert view.measures()["Noise"] == pytest.approx([20, 20], rel=0.06)


def test_activity_lies_over_its_map_and_marks_tint_it(show):
    def right_half(grid):
        return np.broadcast_to(grid.axis_mm(0) > 11, grid.shape)

    layers = {
        "map": Layer("Map", lambda grid: 0.0096 * right_half(grid)),
        "marks": Layer("Marks", lambda grid: ~right_half(grid)),
    }
    image = np.zeros(GRID.shape, np.float32)
    image[:, 15:] = 5000
    with show({"A": image}, unit="Bq/mL", **layers) as view:
        assert view.point(0, 0.8, 0.9)[1] == {"A": 5000, "Map": 0.0096}
        assert view.root.locator(".readout").get_by_text("5000 Bq/mL").is_visible()
        assert view.colour(0, 0.8, 0.3) == pytest.approx([0.3 * 123] * 3, abs=4)
        assert view.colour(0, 0.2, 0.3)[0] > 70
        view.set("map", False), view.set("marks", False)
        assert max(*view.colour(0, 0.8, 0.3), *view.colour(0, 0.2, 0.3)) < 6


def test_a_reduced_image_says_so_and_keeps_true_values_at_true_places(show):
    with show(page_share=5e-4) as view:
        assert view.page.get_by_text("The image is reduced").is_visible()
        seen = set()
        for z in None, 0, 1:
            z is None or view.set("z", z)
            for panel, right in np.ndindex(3, 6):
                place_mm, values = view.point(panel, 0.35 + right / 24, 0.52)
                assert values["A"] == pytest.approx(hu(A[voxel_at(place_mm)]), abs=0.07)
                seen |= {place_mm[0]} if z is None and panel == 0 else set()
        assert view.captions[0].endswith(", reduced")
        assert len(seen) == 6  # every voxel of the first planes


def test_names_stay_text(show):
    with show({NAME: A, "B": B}, side_by_side=True, measuring=True) as view:
        view.choose("reference", NAME)
        assert view.page.title() == view.page.locator("h1").inner_text() == NAME
        assert view.captions[2].startswith(f"B − {NAME}") and NAME in view.point(0, 0.3, 0.3)[1]
        assert view.page.locator("img").count() == 0


def test_it_fits_a_phone_and_follows_a_turn_and_a_tap(show):
    context = {"width": 390, "has_touch": True}
    with show({"A" * 90: A, "B": B}, context=context, measuring=True) as view:
        view.set("image1", True), view.choose("reference", "B")
        assert view.layout_faults() == []
        box = SimpleNamespace(**view.surface(0).bounding_box())
        view.surface(0).tap(position={"x": box.width * 13 / 48, "y": box.height * 0.275})
        view.wait()
        assert view.captions[1].endswith("y = 2 mm") and box.width > 280
        view.page.set_viewport_size({"width": 800, "height": 390})
        view.page.wait_for_function("document.querySelector('.surface')?.clientWidth > 600")
        view.wait()
        assert view.layout_faults() == []
