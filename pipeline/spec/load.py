"""From a spec's text, with --set applied, to checked tables."""

import copy
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import tomlkit
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from pipeline.errors import InputError, InvalidValue
from pipeline.formats.decoding import read_text
from pipeline.spec.table import Table

Checked = TypeVar("Checked", bound=Table)
Tables = dict[str, Any]
FORMAT = 1
_WORD_KEYS = {"modality", "beam", "detector", "method", "prior", "statistics", "start", "filter"}


def read_tables(path: Path) -> Tables:
    if not path.is_file():
        raise InputError(f"{path} does not exist. Name a scan.toml, or a scanner's file or folder.")
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except RecursionError as error:
        raise InputError(f"{path}: its lists or tables are nested too deeply.") from error
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_toml_hint(text, error)}") from error


def _toml_hint(text: str, error: Exception) -> str:
    import re

    place = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    if re.search(r"=\s*-?\d+,\d", line):
        return f" In `{line.strip()[:60]}`, write a decimal point, not a comma."
    if re.search(r"[^\S \t\r]", line):
        return " That line has a non-breaking space, as pasted text may. Type a plain one."
    if "\\" in line:
        return " Write paths with / or between 'single quotes'."
    if re.search("[“”‘’]", line):
        return ' Use straight quotes (").'
    return ' Text needs "quotes", and each key one line.'


def overridden(tables: Tables, settings: Sequence[str]) -> Tables:
    """The tables with each `table.key=value` applied. A value is TOML, or else a bare word."""
    tables = copy.deepcopy(tables)
    for setting in settings:
        dotted, equals, text = setting.partition("=")
        *parents, key = dotted.strip().split(".")
        if not equals or not key:
            raise InputError(f"--set {setting}: write table.key=value, as in recon.method=fbp.")
        table: Any = tables
        try:
            for name in parents:
                listed = isinstance(table, list)
                table = table[int(name)] if listed else table.setdefault(_spelt(table, name), {})
            table[_spelt(table, key)] = _value(text.strip())
        except (AttributeError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"--set {setting}: {'.'.join(parents)} is not a table.") from error
    return tables


def _spelt(table: Tables, key: str) -> str:
    """The key in the letter case that the table already has it in."""
    return next((known for known in table if known.lower() == key.lower()), key)


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def modality_of(tables: Tables, origin: Path) -> str:
    tables = _folded(tables, origin)
    if isinstance(tables.get("format"), int) and tables["format"] > FORMAT:
        raise InputError(
            f"{origin}: format {tables['format']} is newer than this sinoflow. Upgrade it."
        )
    if tables.get("modality") not in ("ct", "pet"):
        raise InputError(f'{origin}: modality must be "ct" or "pet", above the first table.')
    return str(tables["modality"])


def checked(kind: type[Checked], tables: Tables, origin: Path) -> Checked:
    """`origin` is the file that messages name. Paths are relative to its folder."""
    try:
        return kind.model_validate(
            _folded(tables, origin), context={"base": origin.absolute().parent}
        )
    except ValidationError as error:
        raise InputError(f"{origin}: {explained(error)}") from error


def checked_arguments(kind: type[Checked], values: Mapping[str, object], caller: str) -> Checked:
    """Check the arguments of a Python call as a spec's table. Messages name the `caller`."""
    try:
        return kind.model_validate(_folded(plain(values), caller))
    except ValidationError as error:
        raise InvalidValue(f"{caller}: {explained(error)}") from error


def plain(value: object) -> Any:
    """Return the value with NumPy's numbers and all kinds of sequence as TOML would give them."""
    if isinstance(value, (np.ndarray, np.generic)):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, (str, bytes, BaseModel)):
        return [plain(item) for item in value]
    return value


def explained(error: ValidationError) -> str:
    """Name the first few keys that are wrong, each with its cure."""
    faults = dict(reversed([_fault(item) for item in _details(error)]))
    told = [f"{field}: {text}" if field else text for field, text in reversed(faults.items())]
    return "\n  ".join(told[:5])


def _details(error: ValidationError) -> Iterator[ErrorDetails]:
    """Yield each fault with its whole key, also those that a table's own constructor found."""
    for item in error.errors():
        cause = getattr(item.get("ctx", {}).get("error"), "__cause__", None)
        if isinstance(cause, ValidationError):
            for inner in _details(cause):
                inner["loc"] = item["loc"] + inner["loc"]
                yield inner
        else:
            yield item


def _folded(value: Any, origin: Path | str) -> Any:
    """Keys, and words from a fixed choice, count in any letter case."""
    if isinstance(value, list):
        return [_folded(item, origin) for item in value]
    if not isinstance(value, dict):
        return value
    folded: Tables = {}
    for key, item in value.items():
        name = key.lower()
        if name in folded:
            raise InputError(f"{origin}: '{key}' is given twice, in different letter case.")
        word = name in _WORD_KEYS and isinstance(item, str)
        folded[name] = item.lower() if word else _folded(item, origin)
    return folded


def _fault(error: Any) -> tuple[str, str]:
    """The dotted key, without the names that pydantic gives to a union's branches, and the cure."""
    named = [part for part in error["loc"] if isinstance(part, int) or part.isidentifier()]
    field = ".".join(str(part) for part in named if part not in ("float", "int", "str", "bool"))
    if error["type"] == "missing":
        short = isinstance(error["loc"][-1], int)
        return field, "the list is too short." if short else "this key is missing. Add it."
    if error["type"] == "value_error":
        return field, str(error["ctx"]["error"])
    if error["type"] == "union_tag_invalid":
        return field, f"{error['input']!r} has no meaning here. Give a number or a file."
    text = error["msg"].replace("Input should be", "must be").replace("a valid tuple", "a list")
    return field, f"{text}, not {str(error['input'])[:40]!r}."


def write_tables(tables: Tables, path: Path) -> None:
    path.write_text(tomlkit.dumps(tables), encoding="utf-8")
