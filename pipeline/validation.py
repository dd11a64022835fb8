"""Checks values against a table, and explains what is wrong with them in the user's words."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from sinoflow.pipeline.errors import InputError, InvalidValue
from sinoflow.pipeline.table import Table

Checked = TypeVar("Checked", bound=Table)
Tables = dict[str, Any]
_WORD_KEYS = {"modality", "beam", "detector", "method", "prior", "statistics", "start", "filter"}
_START_WORDS = {"auto", "fbp", "zero", "uniform", "contour"}
_BY_MATERIAL = {"filters_mm", "scintillator_mm"}  # their keys are formulas, where case matters


def checked(kind: type[Checked], tables: Tables, origin: Path) -> Checked:
    """Return a spec's tables, checked. Messages name `origin`, and paths start at its folder."""
    try:
        return kind.model_validate(
            case_folded(tables, origin), context={"base": origin.absolute().parent}
        )
    except ValidationError as error:
        raise InputError(f"{origin}: {explained(error)}") from error


def checked_arguments(kind: type[Checked], values: Mapping[str, object], caller: str) -> Checked:
    """Check the arguments of a Python call as a spec's table. Messages name the `caller`."""
    try:
        return kind.model_validate(case_folded(plain(values), caller))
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


def case_folded(value: Any, origin: Path | str) -> Any:
    """Return the tables with their keys, and words from a fixed choice, in lower case."""
    if isinstance(value, list):
        return [case_folded(item, origin) for item in value]
    if not isinstance(value, dict):
        return value
    folded: Tables = {}
    for key, item in value.items():
        name = key.lower()
        if name in folded:
            raise InputError(f"{origin}: '{key}' is given twice, in different letter case.")
        word = name in _WORD_KEYS and isinstance(item, str)
        if word and name == "start":  # it may also be a path, whose case matters
            word = item.lower() in _START_WORDS
        item = item if name in _BY_MATERIAL else case_folded(item, origin)
        folded[name] = item.lower() if word else item
    return folded


def _fault(error: ErrorDetails) -> tuple[str, str]:
    """Return the dotted key, without pydantic's names for a union's branches, and the cure."""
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
