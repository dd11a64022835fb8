"""Recognises our files in a folder that has no record of them.

Release 0.1.0 kept no record, and a copy by `cp FOLDER/*` leaves it behind. A file is ours if it
equals the stored result. Where there is none to compare it with, a file of release 0.1.0 is ours
if it bears the marks of our writers and has not changed since its command ended.
"""

import json
import re
import tomllib
from contextlib import suppress
from html import unescape
from pathlib import Path

import tomlkit

from sinoflow.flows.output.complete_spec import OTHER_NAME, is_unedited
from sinoflow.flows.output.delivery import digest_at, top_of
from sinoflow.flows.output.report import report_of
from sinoflow.flows.output.results import REPORT, present_results
from sinoflow.flows.records import RECORD, PastRun
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.spec.load import SPEC_NAME
from sinoflow.pipeline.store.artifact import Artifact

FIRST_RELEASE = "0.1.0"
SIMULATED = "counts.npy", "events.h5", "norm.h5", "mu.nii", "truth.nii", "truth.json"
MOMENT_S = 0.5  # at most this long passes between a simulation's last data and its scan.toml
_HEAD_BYTES = 1 << 14
_PAGE = (
    rb'<!doctype html>\n<html lang="en"><head>.*\n'
    rb'<title>(.*)</title><link rel="icon" href="data:,">\n<style>'
)
# By a file's suffix, what its first bytes match. A NIfTI header holds our unit as its description.
_MARKS = {
    ".html": _PAGE,
    ".nii": rb"(?s).{148}(1/mm|HU|Bq/mL|relative)\0.{180,200}n\+1",
    ".tif": rb"(?s).*ImageJ=.*\nvunit=.*\nzorigin=",
    ".dcm": rb"(?s).{128}DICM.*sinoflow reconstruction",
    ".json": rb'\{\n "study": "[a-z-]+",\n "size": ',
}


def of_text(path: Path) -> list[str]:
    """Return the name of a page or of a study's numbers, if the file is one of ours."""
    return [path.name] if _is_marked(path) else []


def of_run(out: Path, store: Path) -> list[str]:
    """Return a run's results. A folder with one file of the user's is left out whole."""
    try:
        record = json.loads((out / RECORD).read_bytes())
        keys = {stage["name"]: stage["key"] for stage in record["stages"]}
        stores = store, Path(record["store"])
    except (OSError, ValueError, KeyError, TypeError):
        return []
    if record.get("format") != 1 or not {"version", "spec", "passes", "warnings"} <= set(record):
        return []
    ended_ns = (out / RECORD).stat().st_mtime_ns
    places = (Artifact(root / "artifacts" / str(keys.get("export"))) for root in stores)
    export = next((artifact for artifact in places if artifact.is_whole()), None)
    pyramid = _is_our_pyramid(out / "image.ome.zarr")

    def is_ours(name: str) -> bool:
        path = out / name
        if export and name in export.file_names:
            return digest_at(out, name) == digest_at(export.files, name)
        if export and name == REPORT and (found := re.match(_PAGE, page := path.read_bytes())):
            title = unescape(found[1].decode(errors="replace"))
            if page == report_of(title, record, export):
                return True
        marked = pyramid if name.startswith("image.ome.zarr/") else _is_marked(path)
        return record["version"] == FIRST_RELEASE and marked and path.stat().st_mtime_ns <= ended_ns

    names = present_results(out)
    theirs = {top_of(name) for name in names if not is_ours(name)}
    specs = [name for name in (SPEC_NAME, OTHER_NAME) if is_unedited(out / name, record)]
    return [*(name for name in names if top_of(name) not in theirs), *specs, RECORD]


def of_simulation(out: Path) -> list[str]:
    """Return a scan.toml of release 0.1.0, with the truth and the data that came just before it.

    That release wrote no comment into it, and later ones do. A run's unedited spec is ours too.
    """
    with suppress(InputError):
        if is_unedited(out / SPEC_NAME, PastRun.read(out).record):
            return [SPEC_NAME]
    try:
        tables = tomllib.loads(text := (spec := out / "scan.toml").read_text(encoding="utf-8"))
        named = {*map(str, tables["data"].values()), "truth.nii"}
        if tables["modality"] == "pet":
            named |= {"truth.json", tables.get("normalisation", {}).get("events")}
    except (OSError, ValueError, KeyError, AttributeError, TypeError):
        return []
    if not _is_marked(out / "truth.nii"):
        return []
    written = spec.stat()
    files = {n: (out / n).stat() for n in SIMULATED if n in named and (out / n).is_file()}
    gap_s = written.st_mtime - max(facts.st_mtime for facts in files.values())
    # A file that was moved here keeps its mtime, but not its ctime.
    ours = [name for name, facts in files.items() if facts.st_ctime <= written.st_ctime + MOMENT_S]
    is_plain = "#" not in text and text.split() == tomlkit.dumps(tables).split()
    return [*ours, spec.name] if is_plain and abs(gap_s) <= MOMENT_S else []


def _is_marked(path: Path) -> bool:
    with suppress(OSError, KeyError), path.open("rb") as stream:
        return bool(re.match(_MARKS[path.suffix], stream.read(_HEAD_BYTES)))
    return False


def _is_our_pyramid(folder: Path) -> bool:
    with suppress(OSError, ValueError, LookupError, TypeError):
        attrs = json.loads((folder / "zarr.json").read_bytes())["attributes"]
        return "unit" in attrs and attrs["ome"]["multiscales"][0]["name"] == "image"
    return False
