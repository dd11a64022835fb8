"""What a run leaves in --out. Each file appears whole, and none replaces an input."""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from pipeline.errors import InputError
from pipeline.formats.source import Source
from pipeline.report.page import page
from pipeline.report.section import Section
from pipeline.store import Artifact
from tasks.delivery import SECTIONS, read_sections

ALWAYS = "image.nii", "report.html", "run.json"


def sources_of(value: Any) -> Iterator[Source]:
    """Every place with data that a spec names."""
    if isinstance(value, Source):
        yield value
    elif isinstance(value, BaseModel):
        yield from sources_of([item for _, item in value])
    elif isinstance(value, (list, tuple)):
        for item in value:
            yield from sources_of(item)


def refuse_overwriting(out: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    """Links are followed, and an output that is a folder counts with all in it."""
    targets = {(out / name).resolve(): name for name in names if (out / name).exists()}
    for file in inputs if targets else ():
        real = file.resolve()
        for place in real, *real.parents:
            if place in targets:
                raise InputError(
                    f"--out {out}: its {targets[place]} would overwrite the input {file}. "
                    "Name another folder."
                )


def make_folder(out: Path) -> Path:
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"--out: cannot make the folder {out} ({error.strerror}). Name another."
        ) from error
    if not os.access(out, os.W_OK):
        raise InputError(f"--out: cannot write to {out}. Name another folder.")
    return out


def deliver(
    out: Path, title: str, record: dict[str, Any], export: Artifact | None, inputs: list[Path]
) -> None:
    """The old run.json goes first and the new one comes last, so it marks a whole delivery."""
    files = [file for file in export.files.iterdir() if file.name != SECTIONS] if export else []
    refuse_overwriting(out, [file.name for file in files], inputs)
    (out / "run.json").unlink(missing_ok=True)
    for file in files:
        partial = _partial(out / file.name)
        if file.is_dir():
            shutil.copytree(file, partial)
            shutil.rmtree(out / file.name, ignore_errors=True)
        else:
            shutil.copyfile(file, partial)
        partial.replace(out / file.name)
    if export:
        sections = [*read_sections(export), _times(record["stages"])]
        write_whole(out / "report.html", page(title, sections, record["warnings"]))
    write_whole(out / "run.json", json.dumps(record, indent=2) + "\n")


def write_whole(path: Path, text: str) -> None:
    partial = _partial(path)
    partial.write_text(text, encoding="utf-8", errors="replace")
    partial.replace(path)


def _partial(path: Path) -> Path:
    """A fixed name, so that the next run clears what a killed one left."""
    partial = path.with_name(f".{path.name}.partial")
    shutil.rmtree(partial, ignore_errors=True)
    return partial


def _times(stages: list[dict[str, Any]]) -> Section:
    rows = [(s["name"], "cached" if s["cached"] else f"{s['seconds']:.1f} s") for s in stages]
    return Section("Stages", table=[("Stage", "Time"), *rows])
