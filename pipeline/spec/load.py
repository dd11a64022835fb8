"""Reads a spec's text into tables, and applies --set to them."""

import copy
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tomlkit

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.decoding import read_text
from sinoflow.pipeline.validation import Tables, case_folded

FORMAT, SPEC_NAME = 1, "scan.toml"
SIMULATED = "A scan that `sinoflow simulate` made."


def read_tables(path: Path) -> Tables:
    """Return a TOML file's tables, or raise InputError with a hint at the likely slip."""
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
    """Return the tables with each `table.key=value` applied. A value is TOML or a bare word."""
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


def put(tables: Tables, dotted: str, value: object) -> None:
    """Set a dotted key, in tables that exist."""
    *parents, key = dotted.split(".")
    for name in parents:
        tables = tables[name]
    tables[key] = value


def _spelt(table: Tables, key: str) -> str:
    """Return the key in the letter case that the table already has it in."""
    return next((known for known in table if known.lower() == key.lower()), key)


def _value(text: str) -> object:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def modality_of(tables: Tables, origin: Path) -> str:
    """Return "ct" or "pet", after checking that this release can read the spec's format."""
    tables = case_folded(tables, origin)
    if isinstance(tables.get("format"), int) and tables["format"] > FORMAT:
        raise InputError(
            f"{origin}: format {tables['format']} is newer than this sinoflow. Upgrade it."
        )
    if tables.get("modality") not in ("ct", "pet"):
        raise InputError(f'{origin}: modality must be "ct" or "pet", above the first table.')
    return str(tables["modality"])


def write_tables(tables: Tables, path: Path, comment: str = "") -> None:
    """Write the tables as a TOML file, below a comment of one line if there is one."""
    path.write_text(f"# {comment}\n" * bool(comment) + tomlkit.dumps(tables), encoding="utf-8")
