"""The pages that the commands write, in a real browser."""

import re
import shlex
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest

from sinoflow.flows.cli.main import dispatch
from sinoflow.pipeline.position import to_patient
from sinoflow.pipeline.report import figures
from tests.flows import rig
from tests.flows.test_pet import LUMP, simulate
from tests.pipeline.pet.scanners import INSERT, RING
from tests.viewing import Viewing, viewing

pytestmark = pytest.mark.long
NAME = "<img src=x onerror=alert(1)> $$x$$"


@pytest.fixture(autouse=True)
def _every_axis_has_a_label_and_a_unit(monkeypatch):
    def checked(figure, dpi, draw=figures.png_base64):
        plot, *bars = figure.axes
        for label in plot.get_xlabel(), plot.get_ylabel(), *(bar.get_ylabel() for bar in bars):
            assert re.fullmatch(r".+ \(.+\)", label)
        return draw(figure, dpi)

    monkeypatch.setattr(figures, "png_base64", checked)


def in_nifti(path, place_mm):
    """The value at a place of a patient who lay head first, by nibabel and the file's affine."""
    image = nibabel.load(path)
    index = np.linalg.solve(image.affine, to_patient("HFS") @ [*place_mm, 1])[:3]
    assert index == pytest.approx(index.round(), abs=1e-3)
    return image.dataobj[tuple(index.round().astype(int))]


def assert_fits(browser, path):
    for width in 390, 1440:
        with viewing(browser, path, width) as view:
            assert view.layout_faults() == []
            assert view.page.locator("img[src=x]").count() == 0


def test_a_ct_report_judges_the_run_shows_its_image_and_repeats_it(scan, browser, monkeypatch):
    shutil.copytree("helix", NAME)
    assert dispatch(["run", NAME, "--out", "out", "--set", "recon.strength=2.5"]) == 0
    assert dispatch(["run", NAME, "--out", "fbp", "--set", "recon.method=fbp"]) == 0
    assert_fits(browser, Path("out/report.html"))
    with viewing(browser, Path("out/report.html")) as view:
        assert view.page.locator("h1").inner_text() == NAME
        assert "after 3 iterations, as asked" in view.page.locator(".verdict").inner_text()
        titles = view.page.locator("h2").all_text_contents()
        assert titles[:4] == ["Image", "Settings", "What was corrected", "To repeat this run"]
        assert view.page.get_by_role("row", name="strength 2.5 set").is_visible()
        view.choose("unit", "1/mm"), view.set("image1", True)
        for panel in range(3):
            place_mm, values = view.point(panel, 0.42, 0.53)
            assert values["auto"] == pytest.approx(in_nifti("out/image.nii", place_mm), rel=5e-5)
            assert values["FBP"] == pytest.approx(in_nifti("fbp/image.nii", place_mm), rel=0.05)
        command = shlex.split(view.page.locator("pre").inner_text())
    monkeypatch.chdir("out")
    assert dispatch(command[1:]) == 0
    assert not Path("sinoflow-store").exists()
    assert np.array_equal(rig.image_in("again"), rig.image_in("."))


def test_a_run_that_stopped_short_says_so_first_and_in_a_comparison(scan):
    early = "--set", "recon.start=zero", "--set", "recon.iterations=1"
    assert (
        dispatch(["run", "helix", "--out", "a"])
        == dispatch(["run", "helix", "--out", "b", *early])
        == 0
    )
    assert dispatch(["compare", "a", "b"]) == 0
    verdict = 'class="verdict">The image has not converged after 1 iteration.'
    assert verdict in Path("b/report.html").read_text(encoding="utf-8")
    compared = Path("a-vs-b/compare.html").read_text(encoding="utf-8")
    assert 'class="warning">B: After 1 iterations' in compared


def test_a_pet_report_shows_the_activity_over_its_map_beside_ss_alone(tmp_path, browser):
    arrays, body = [RING | {"name": NAME}, INSERT], LUMP | {"mu_per_mm": 0.0096}
    scan, out = simulate(tmp_path / "scan", {"arrays": arrays}, [body]), tmp_path / "out"
    settings = "--set", "recon.compare=true", "--store", str(tmp_path / "store")
    assert dispatch(["run", str(scan), "--out", str(out), *settings]) == 0
    assert_fits(browser, out / "report.html")
    with viewing(browser, out / "report.html") as view:
        assert view.page.get_by_text("IS if one was caught by each").first.is_visible()
        assert "unit is relative" in view.page.locator(".verdict").inner_text()
        view.choose("reference", "SS alone")
        place_mm, values = view.point(0, 0.62, 0.35)
        assert values["II + IS + SS"] == pytest.approx(
            in_nifti(out / "image.nii", place_mm), rel=1e-4
        )
        assert values["Attenuation map"] == 0.0096
        assert 0 < abs(values["II + IS + SS − SS alone"]) < values["II + IS + SS"]


def test_a_sweep_and_a_comparison_show_noise_against_sharpness(scan, browser):
    assert dispatch(["sweep", "helix", "recon.strength=0.05,20", "--out", "sweep"]) == 0
    assert dispatch(["compare", "sweep/1-0.05", "sweep/2-20", "--out", "sweep"]) == 0
    for name, strong in ("sweep", "strength = 20"), ("compare", "B"):
        assert_fits(browser, path := Path(f"sweep/{name}.html"))
        with viewing(browser, path) as view:
            found = view.measures()
            assert found["Noise"][0] > 1.5 * found["Noise"][1]
            assert found["Edge width"][0] <= found["Edge width"][1]
            assert len(view.plotted("trade")[1]) == 2
            view.choose("unit", "1/mm")
            place_mm, values = view.point(0, 0.4, 0.45)
            expected = in_nifti("sweep/2-20/image.nii", place_mm)
            assert values[strong] == pytest.approx(expected, rel=5e-5)


def test_look_marks_the_offset_that_it_recommends_and_gives_its_line(scan, browser, capsys):
    assert dispatch(["look", "helix", "--out", "out", "--set", "geometry.channel_offset=4"]) == 0
    assert_fits(browser, Path("out/look.html"))
    with viewing(browser, Path("out/look.html")) as view:
        line = view.page.locator("pre").inner_text()
        offset = re.fullmatch(r"channel_offset = (\S+)", line)[1]
        assert float(offset) == pytest.approx(0, abs=0.15)
        assert line in "".join(capsys.readouterr()).splitlines()
        assert {f"offset {offset}, recommended", "offset 4.00, the spec's"} < set(view.captions)
        assert len(Viewing(view.page, 1).captions) == 3
