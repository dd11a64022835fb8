"""What a release has promised: its names, signatures, flags and keys, and the stores it wrote.

The fixtures only ever grow. `python -m tests.test_promises` adds what is new to the list.
"""

import functools
import inspect
import json
import shutil
import types
import typing
from pathlib import Path

import numpy as np
import pytest
from numpy.typing import ArrayLike

from sinoflow import flows, pipeline
from sinoflow.flows.cli.main import COMMANDS, dispatch
from sinoflow.pipeline.solve.methods import METHODS
from sinoflow.pipeline.solve.priors.choice import prior_names
from sinoflow.pipeline.spec.schema import TABLES, schema_path

FIXTURES = Path(__file__).parent / "fixtures"
METHOD_KINDS = types.FunctionType, property, functools.cached_property


def offered():
    for package in flows, pipeline:
        for name in package.__all__:
            yield from about(
                f"{package.__name__.removeprefix('sinoflow.')}.{name}", getattr(package, name)
            )
    for command, (_, _, options) in COMMANDS.items():
        for flag, details in options:
            yield f"sinoflow {command} {flag}"
            if "default" in details:
                yield f"sinoflow {command} {flag} defaults to {details['default']}"
    for name, table in TABLES.items():
        yield from keys_of(name, schema := table.model_json_schema(), schema["$defs"])
    yield from (f"{modality} method {name}" for modality in METHODS for name in METHODS[modality])
    yield from (f"prior {name}" for name in prior_names())


def about(path, value):
    """A name, and each parameter with its place, its default and the types that it takes."""
    yield path
    if inspect.isclass(value) and issubclass(value, Exception):
        yield from (f"{path} is a {base.__name__}" for base in value.__mro__[1:-2])
        return
    for name, member in vars(value).items() if inspect.isclass(value) else ():
        if isinstance(member, METHOD_KINDS) and not name.startswith("_"):
            yield from about(f"{path}.{name}", member)
    function = getattr(value, "fget", getattr(value, "func", value))
    if not callable(function) or hasattr(value, "model_fields"):  # a table's keys are in its schema
        return
    signature = inspect.signature(function)
    parameters = [p for p in signature.parameters.values() if p.name != "self"]
    for n, parameter in enumerate(parameters):
        place = "" if parameter.kind >= parameter.KEYWORD_ONLY else f"{n}: "
        yield (own := f"{path}({place}{parameter.name})")
        yield from (f"{own} takes {kind}" for kind in alternatives(parameter.annotation))
        if parameter.default is not parameter.empty:
            default = getattr(parameter.default, "__name__", repr(parameter.default))
            yield f"{own} defaults to {default}"
    required = [p.name for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD]
    yield f"{path} requires ({', '.join(required)})"
    if not inspect.isclass(value):
        yield from (f"{path} returns {kind}" for kind in alternatives(signature.return_annotation))


def alternatives(annotation):
    """The members of a union, by names that hold for any version of NumPy and of Python.

    A type that is wider than a promised one lists that one too.
    """
    if isinstance(annotation, str):
        return annotation.split(" | ")
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if annotation in (typing.Any, object, inspect.Signature.empty):
        return []
    if annotation == ArrayLike:
        return ["ArrayLike", "ndarray", "float"]
    if origin in (typing.Union, types.UnionType):
        if (parts := set(typing.get_args(ArrayLike))) and parts < set(arguments):
            arguments = ArrayLike, *(argument for argument in arguments if argument not in parts)
        return [name for argument in arguments for name in alternatives(argument)]
    if origin is typing.Literal:
        return [repr(argument) for argument in arguments]
    name = getattr(origin or annotation, "__name__", str(annotation))
    name = {"NDArray": "ndarray", "NoneType": "None"}.get(name, name)
    return [name, "Sequence"] if name == "Iterable" else [name]


def keys_of(path, node, definitions):
    if "default" in node and not isinstance(node["default"], dict):
        yield f"{path} defaults to {json.dumps(node['default'])}"
    if "$ref" in node:
        node = definitions[node["$ref"].rpartition("/")[2]]
    if "type" in node:
        yield f"{path} takes {node['type']}"
    yield from (f"{path} = {word}" for word in node.get("enum", ()))
    for key, inner in node.get("properties", {}).items():
        yield f"{path}.{key}"
        yield from keys_of(f"{path}.{key}", inner, definitions)
    branches = *node.get("anyOf", ()), *node.get("oneOf", ())
    for inner in *branches, *([node["items"]] if "items" in node else ()):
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


@pytest.mark.parametrize(("modality", "unchanged"), [("ct", ["ingest"]), ("pet", [])])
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


@pytest.fixture
def old_project(tmp_path, monkeypatch):
    """Two scans with their results and store of release 0.1.0, which lay in /lab/project."""
    shutil.unpack_archive(FIXTURES / "format-1-results.zip", tmp_path / "moved")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SINOFLOW_PREFECT", "off")


@pytest.mark.long
@pytest.mark.parametrize(("modality", "stage"), [("ct", "calibrate"), ("pet", "normalise")])
def test_a_result_of_format_1_is_repeated_compared_and_saved(old_project, modality, stage):
    old = Path(f"moved/{modality}-out")
    again = flows.run(old / "run.json")
    told = [text for text in again.record["warnings"] if "is taken for it" not in text]
    assert len(told) == 1 and "(then 0.1.0)" in told[0]
    found = flows.compare(old, again, out="compared")
    counts = [own.relative_rms for name, own in found.arrays.items() if name.startswith("ingest")]
    assert found.stages["ingest"] == "same" or (counts and not any(counts))
    assert not found.warnings
    level = flows.open_stage("export", result=old)["image"].mean()
    assert abs(found.arrays["export: image"].mean) < 0.01 * level
    for name in found.stages:
        flows.save(name, f"{name}.zarr", result=old)
    for name in stage, "ingest", "reconstruct":
        given = f"given.{name}={Path(f'{name}.zarr').absolute()}"
        run = flows.run(f"moved/{modality}", settings=[given], until=name)
        saved = flows.open_stage(name, result=run), flows.open_stage(name, result=old)
        assert all(a.equals(saved[1][key]) for key, a in saved[0].data_vars.items())


def test_a_changed_input_of_a_result_of_format_1_is_named(old_project):
    np.save("moved/ct/counts.npy", np.load("moved/ct/counts.npy") + 1)
    assert "counts.npy) differs" in flows.plan("moved/ct-out/run.json").warnings[-1]


if __name__ == "__main__":
    (FIXTURES / "public.txt").write_text("\n".join(sorted(promised() | set(offered()))) + "\n")
