"""The manual's commands, specs and programs run.

`python -m tests.test_docs` writes the tables of stored arrays from their declarations.
"""

import json
import re
import shlex
import sys
import tomllib
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest

from sinoflow import flows
from sinoflow.data_specs import (
    ct_arrays,
    pet_arrays,
    pet_event_arrays,
    pet_series_arrays,
    saved_arrays,
)
from sinoflow.data_specs.stored_array import markdown_table
from sinoflow.flows import ct
from sinoflow.flows.cli.main import dispatch, parser
from sinoflow.pipeline.formats import layouts
from sinoflow.pipeline.solve.priors.choice import POTENTIALS
from sinoflow.pipeline.spec.schema import TABLES
from sinoflow.pipeline.validation import checked
from tests.flows import rig

ROOT = Path(__file__).parents[1]
WALK = ROOT / "docs/stages.md"  # it needs PET scans, and has a test of its own
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These take minutes, never end or need files of the user's. Other tests run them; here they parse.
LONG = "serve", "study", "demo", "bench", "init", "--scheduler"
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.name, marks=[pytest.mark.torch] * (p.name == "pytorch.md"))
        for p in PAGES
        if blocks(p, "python") + blocks(p, "sh") and p != WALK
    ],
)
def test_programs_and_commands_run(page, tmp_path, monkeypatch):
    monkeypatch.setenv("SINOFLOW_PREFECT", "off")
    monkeypatch.chdir(rig.simulate(tmp_path).parent)
    names = {"__name__": "__main__"}
    for program in blocks(page, "python"):
        exec(program, names)
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        if line.startswith("sinoflow "):
            words = shlex.split(line, comments=True)[1:]
            assert parser().parse_args(words).target
            assert set(LONG) & set(words) or dispatch(words) == 0, line


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_the_walk_through_the_stages_runs_in_its_order(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("SINOFLOW_PREFECT", "off")
    monkeypatch.chdir(tmp_path)
    for seed, day in enumerate(["monday", "tuesday", "friday"]):
        rig.simulate_pet(tmp_path / "scans" / day, f"simulation.seed={seed}")
    names = {}
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```", WALK.read_text("utf-8"), re.S | re.M):
        if language == "python":
            exec(text, names)
        elif language == "toml":
            Path(text.split()[1]).write_text(text)
        for line in text.splitlines() if language == "sh" else ():
            assert dispatch(shlex.split(line, comments=True)[1:]) == 0, line
    half, again = (json.loads(Path(name, "run.json").read_text()) for name in ("half", "again"))
    assert rig.computed(half) == ["scatter", "reconstruct", "export"]
    assert again["run"] == half["run"] and not rig.computed(again)
    for path in "shown/scatter.png", "week/index.html", "compared/compare.html":
        assert Path(path).is_file()


def test_the_whole_specs_are_valid():
    specs = [tomllib.loads(text) for page in PAGES for text in blocks(page, "toml")]
    whole = [tables for tables in specs if "modality" in tables]
    assert {checked(TABLES[f"{t['modality']}-scan"], t, ROOT / "x").modality for t in whole} == {
        "ct",
        "pet",
    }


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.long
def test_a_prior_a_reader_and_a_stage_can_be_added_as_described(tmp_path, monkeypatch):
    def module(name, code):
        monkeypatch.setitem(sys.modules, name, made := ModuleType(name))
        exec(code, vars(made))
        return made

    monkeypatch.setenv("SINOFLOW_PREFECT", "off")
    monkeypatch.chdir(tmp_path)
    prior, reader, stage = blocks(ROOT / "docs/architecture.md", "py")
    monkeypatch.setitem(POTENTIALS, "fair", module("fair", prior).Fair)
    module(f"{layouts.__name__}.acme", reader)
    monkeypatch.setattr(layouts, "LAYOUTS", ("acme", *layouts.LAYOUTS))
    clip, start = module("clip", stage).clip, ct.start
    both = SimpleNamespace(step=lambda *inputs: clip.step(start.step(*inputs), 0.005))
    monkeypatch.setattr(ct, "start", both)

    chords_mm = 2 * np.sqrt((20**2 - (np.arange(64) - 31.5) ** 2).clip(0))
    np.save(
        "rod.npy", np.random.default_rng(0).poisson(1e5 * np.exp(-0.02 * chords_mm), (90, 2, 64))
    )
    Path("rod.acme").write_text("Frames = rod.npy\nAir = 1e5\nPitch = 1\nStep = 2\n")
    fair, lange = (flows.run("rod.acme", settings=[f"recon.prior={n}"]) for n in ("fair", "lange"))
    assert fair.artifacts["clip"].read("image").max() == np.float32(0.005)
    image, same = (run.artifacts["reconstruct"].read("image") for run in (fair, lange))
    middle = image.shape[1] // 2
    assert image[:, middle - 8 : middle + 8, middle - 8 : middle + 8] == pytest.approx(
        0.02, rel=0.02
    )
    np.testing.assert_allclose(image, same, atol=2e-5)  # Lange's is the same function


ARRAYS = {
    "ct.md": [ct_arrays.BY_STAGE],
    "pet.md": [pet_arrays.BY_STAGE],
    "frames.md": [pet_series_arrays.BY_STAGE],
    "list-mode.md": [pet_event_arrays.BY_STAGE],
    "saved-stages.md": [saved_arrays.CT_BY_STAGE, saved_arrays.PET_BY_STAGE],
}


def with_current_table(name):
    text = (ROOT / "docs" / name).read_text(encoding="utf-8")
    tables = [markdown_table(stages) for stages in ARRAYS[name]]
    text = re.sub(r"^\| Stage \| Array.*\n(\|.*\n)+", lambda _: tables.pop(0), text, flags=re.M)
    assert not tables
    return text


@pytest.mark.parametrize("name", ARRAYS)
def test_the_tables_of_stored_arrays_are_as_declared(name):
    assert (ROOT / "docs" / name).read_text(encoding="utf-8") == with_current_table(name)


if __name__ == "__main__":
    for name in ARRAYS:
        (ROOT / "docs" / name).write_text(with_current_table(name), encoding="utf-8")
