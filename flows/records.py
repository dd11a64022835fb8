"""Reads the run.json of any release, and finds what it names after the project has moved."""

import copy
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.decoding import read_text
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.validation import Tables, explained

FORMAT, RECORD = 1, "run.json"


class _Stage(BaseModel):
    name: str
    key: str


class _Record(BaseModel):
    """What is read from a run.json. Release 0.1.0 wrote the keys that have no default."""

    format: int
    version: str
    spec: dict[str, Any]
    stages: list[_Stage]
    store: str
    scan: str = ""
    run: str = ""
    out: str | None = None
    stated: list[str] | None = None
    inputs: dict[str, str] | None = None
    versions: dict[str, str] = {}
    assumed: list[str] = []
    warnings: list[str] = []


@dataclass(frozen=True)
class PastRun:
    """A run's record, and the folder in which it lies now, if it was written."""

    record: Mapping[str, Any]
    folder: Path | None

    @classmethod
    def read(cls, result: str | Path) -> "PastRun":
        """Return the run of a run.json, or of the folder that holds one."""
        path = Path(result).expanduser()
        path = path / RECORD if path.is_dir() else path
        if not path.is_file():
            raise InputError(f"{path} does not exist. Name the folder that was a run's --out.")
        try:
            record = json.loads(read_text(path))
            own = record.get("format") if isinstance(record, dict) else None
            if isinstance(own, int) and own > FORMAT:
                raise InputError(f"{path}: format {own} is newer than this sinoflow. Upgrade it.")
            checked = _Record.model_validate(record).model_dump()
        except (ValueError, RecursionError) as error:
            fault = explained(error) if isinstance(error, ValidationError) else f"{error}."
            raise InputError(
                f"{path} is not a run.json as sinoflow wrote it: {fault}\nName an unedited one."
            ) from error
        return cls(checked, Path(os.path.abspath(path)).parent)

    @property
    def keys(self) -> dict[str, str]:
        """Each stage's key, by its name."""
        return {stage["name"]: stage["key"] for stage in self.record["stages"]}

    def tables(self, only_stated: bool = False) -> Tables:
        """Return the spec. With `only_stated`, the defaults that the run filled in are left out.

        A grid that followed from the insert's pose is always left to follow from it again.
        """
        tables, stated = copy.deepcopy(self.record["spec"]), self.record.get("stated")
        if stated is None:
            return tables
        for name, table in tables.items():
            follows_pose = name == "image" and "align" in self.keys
            if isinstance(table, dict) and (only_stated or follows_pose):
                tables[name] = {k: v for k, v in table.items() if f"{name}.{k}" in stated}
        return tables

    def places_of(self, path: Path, exists: Callable[[Path], bool]) -> list[Path]:
        """Return where a recorded path may be now, the likeliest first.

        That is where it lay as seen from the result, then where it lay, and failing both, wherever
        its last names are found in or above the result's folder.
        """
        path, out = Path(os.path.abspath(path)), self.record.get("out")
        if not self.folder:
            return [path] if exists(path) else []
        moved = []
        if out and Path(out).drive == path.drive:  # no relative path leads to another drive
            moved = [Path(os.path.abspath(self.folder / os.path.relpath(path, out)))]
        if found := [place for place in dict.fromkeys([*moved, path]) if exists(place)]:
            return found
        tails = (path.parts[n:] for n in range(1, len(path.parts)))
        tops = self.folder, *self.folder.parents
        return [place for tail in tails for top in tops if exists(place := top.joinpath(*tail))]

    def found_again(self, key: str, source: Source) -> tuple[Source, str]:
        """Return an input where it is now, and a note if that is not sure or not the likeliest.

        Of several places, one with the recorded content wins.
        """
        from sinoflow.pipeline.store.keys import source_digest

        places = [source.at(place) for place in self.places_of(source.path, _has_data)]
        if not places:
            return source, ""
        likeliest, digests = places[0], self.record.get("inputs")
        if digests is None and str(likeliest.path) != os.path.abspath(source.path):
            return likeliest, f"{key}: {source} is gone, so {likeliest} is taken for it."
        if digests and len(places) > 1 and key in digests:
            found = next((p for p in places if source_digest(p) == digests[key]), likeliest)
            if found is not likeliest:
                note = f"{key}: {likeliest} differs from what the repeated run read, so {found}"
                return found, f"{note} is taken, which does not."
        return likeliest, ""

    def stores(self) -> list[Path]:
        """Return the folders that may be the run's store."""
        return self.places_of(
            Path(self.record["store"]), lambda root: os.path.isfile(root / "store.json")
        )


def flattened(tables: Mapping[str, Any], above: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each value that is not None after its dotted key, as --set would name it."""
    for name, value in tables.items():
        if value and isinstance(value, list) and all(isinstance(item, dict) for item in value):
            value = dict(enumerate(value))
        if isinstance(value, dict):
            yield from flattened(value, f"{above}{name}.")
        elif value is not None:
            yield f"{above}{name}", value


def pooled_warnings(records: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Return the warnings of several named runs. One that not all of them have names its runs."""
    names: dict[str, list[str]] = {}
    for name, record in records.items():
        for text in record["warnings"]:
            names.setdefault(text, []).append(name)
    return [f"{', '.join(own)}: " * (len(own) < len(records)) + text for text, own in names.items()]


def _has_data(path: Path) -> bool:
    with suppress(InputError):
        return bool(Source(str(path)).named_files())
    return False
