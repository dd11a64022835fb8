"""What a release has promised: its names, flags and keys, and the stores that it wrote.

The fixtures only ever grow. `python -m tests.test_promises` adds what is new to the list.
"""

import dataclasses
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from sinoflow import flows, pipeline
from sinoflow.flows.cli.main import COMMANDS, dispatch
from sinoflow.pipeline.solve.methods import METHODS
from sinoflow.pipeline.solve.priors.choice import prior_names
from sinoflow.pipeline.spec.schema import TABLES, schema_path

FIXTURES = Path(__file__).parent / "fixtures"


def offered():
    for package in flows, pipeline:
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            yield path
            if dataclasses.is_dataclass(value) or inspect.isfunction(value) or name == "Projector":
                for n, (key, parameter) in enumerate(inspect.signature(value).parameters.items()):
                    yield (
                        f"{path}({key})"
                        if parameter.kind >= parameter.KEYWORD_ONLY
                        else f"{path}({n}: {key})"
                    )
    yield from (f"pipeline.Projector.{name}" for name in vars(pipeline.Projector) if name[0] != "_")
    for command, (_, _, options) in COMMANDS.items():
        yield from (f"sinoflow {command} {flag}" for flag, _ in options)
    for name, table in TABLES.items():
        yield from keys_of(name, schema := table.model_json_schema(), schema["$defs"])
    yield from (f"{modality} method {name}" for modality in METHODS for name in METHODS[modality])
    yield from (f"prior {name}" for name in prior_names())


def keys_of(path, node, definitions):
    if "$ref" in node:
        node = definitions[node["$ref"].rpartition("/")[2]]
    yield from (f"{path} = {word}" for word in node.get("enum", ()))
    for key, inner in node.get("properties", {}).items():
        yield f"{path}.{key}"
        yield from keys_of(f"{path}.{key}", inner, definitions)
    for inner in *node.get("anyOf", ()), *([node["items"]] if "items" in node else ()):
        yield from keys_of(path, inner, definitions)


def promised():
    return set((FIXTURES / "public.txt").read_text().splitlines())


def test_every_promised_name_flag_and_key_is_still_there():
    assert not promised() - set(offered())


def test_nothing_is_public_by_accident():
    assert not set(offered()) - promised()


@pytest.mark.parametrize("name", TABLES)
def test_the_schemas_are_up_to_date(name):
    stored = json.loads(schema_path(name).read_text(encoding="utf-8"))
    now = TABLES[name].model_json_schema()
    assert set(keys_of("", stored, stored["$defs"])) == set(keys_of("", now, now["$defs"]))


@pytest.fixture
def format_1(tmp_path, monkeypatch):
    """A CT and a PET scan, and the store in which release 0.1.0 ran two iterations of each."""
    shutil.unpack_archive(FIXTURES / "format-1.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SINOFLOW_PREFECT", "off")


@pytest.mark.parametrize(("modality", "key"), [("ct", "97fc35f0"), ("pet", "9abe9191")])
def test_a_store_of_format_1_verifies_and_gives_its_image(format_1, modality, key):
    assert dispatch(["store", "verify"]) == 0
    assert dispatch(["store", "show", key, "--out", "shown"]) == 0
    np.testing.assert_array_equal(np.load("shown/image.npy"), np.load(f"{modality}/image.npy"))


@pytest.mark.parametrize(
    ("modality", "unchanged"), [("ct", ["ingest"]), ("pet", ["ingest", "randoms"])]
)
def test_a_store_of_format_1_serves_the_stages_that_have_not_changed(format_1, modality, unchanged):
    """Its checkpoints hold iterates of other kernels, so a longer run must not go on from them."""
    spec, longer = f"{modality}/scan.toml", ["recon.iterations=3"]
    done, fresh = flows.run(spec, settings=longer), flows.run(spec, settings=longer, store="new")
    assert [stage["name"] for stage in done.record["stages"] if stage["cached"]] == unchanged
    assert "resumed_after" not in done.record["settings"]
    np.testing.assert_array_equal(
        *(run.artifacts["reconstruct"].read("image") for run in (done, fresh))
    )
    assert dispatch(["store", "verify"]) == 0


if __name__ == "__main__":
    (FIXTURES / "public.txt").write_text("\n".join(sorted(promised() | set(offered()))) + "\n")
