import contextlib
import tomllib
from importlib.resources import files
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sinoflow.pipeline import InputError
from sinoflow.pipeline.spec.load import modality_of, overridden, read_tables
from sinoflow.pipeline.spec.schema import TABLES
from sinoflow.pipeline.validation import checked

DEMOS = {
    m: (files("sinoflow.data_specs") / f"examples/{m}-demo.toml").read_text() for m in ("ct", "pet")
}
VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=4), inner, max_size=2)
    ),
    max_leaves=6,
)


def places(node):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(value, (dict, list)):
            yield from places(value)


@settings(max_examples=300)
@given(st.sampled_from(list(DEMOS)), st.integers(0), VALUES)
def test_any_value_anywhere_is_taken_or_named(modality, place, value):
    tables = tomllib.loads(DEMOS[modality])
    node, key = (found := list(places(tables)))[place % len(found)]
    node[key] = value
    try:
        checked(TABLES[f"{modality_of(tables, Path('a.toml'))}-simulation"], tables, Path("a.toml"))
    except InputError as error:
        assert str(error).startswith("a.toml: ")


@settings(max_examples=100)
@given(st.binary(max_size=60) | st.text("[]={}\"'.,\\\n\r a1", max_size=40).map(str.encode))
def test_any_bytes_give_tables_or_a_message(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "fuzzed.toml"
    path.write_bytes(content)
    with contextlib.suppress(InputError):
        assert isinstance(read_tables(path), dict)


def test_deep_nesting_is_refused(tmp_path):
    (tmp_path / "a.toml").write_text("a = " + "[" * 100_000)
    with pytest.raises(InputError, match=r"a\.toml"):
        read_tables(tmp_path / "a.toml")


def test_set_takes_toml_or_a_bare_word():
    tables = overridden({"a": [{"b": 1}]}, ["r.m=fbp", "r.n=3", "r.s=[1, 2.5]", "a.0.b='x=y'"])
    assert tables == {"r": {"m": "fbp", "n": 3, "s": [1, 2.5]}, "a": [{"b": "x=y"}]}
    with pytest.raises(InputError, match="not a table"):
        overridden(tables, ["r.n.deeper=1"])


def test_set_reaches_a_key_in_any_letter_case():
    tables = overridden({"Recon": {"METHOD": "am"}}, ["recon.method=fbp", "RECON.subsets=2"])
    assert tables == {"Recon": {"METHOD": "fbp", "subsets": 2}}


def test_a_pasted_non_breaking_space_is_named(tmp_path):
    (tmp_path / "scan.toml").write_text("format =\xa01\n", encoding="utf-8")
    with pytest.raises(InputError, match=r"line 1.*non-breaking space"):
        read_tables(tmp_path / "scan.toml")
