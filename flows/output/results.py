"""The files that a run leaves in --out."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sinoflow.flows.output.delivery import top_of
from sinoflow.pipeline.formats.writers import NAMES
from sinoflow.pipeline.report.page import page
from sinoflow.pipeline.report.section import Section
from sinoflow.pipeline.spec.output import Output
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.pipeline.store.own_files import files_in
from sinoflow.tasks.exporting import SECTIONS, read_sections

RECORD, REPORT = "run.json", "report.html"
_SINGLE = "image.nii", "image-hu.nii", NAMES["tiff"], REPORT
# The results that are folders, and the names that our writers give to the files in them.
_FOLDERS = {
    NAMES["dicom"]: re.compile(r"slice-(?P<slice>\d{5,})\.dcm"),
    NAMES["ome-zarr"]: re.compile(r"(\d+/)?(zarr\.json|\.zarray|\.zgroup)|\d+/c(/\d+)+"),
}


def present_results(out: Path, slices: int | None = None) -> list[str]:
    """Return the files in a folder that are named like results, whoever wrote them.

    run.json is left out. With `slices`, so are the DICOM files beyond that number.
    """
    names = [name for name in _SINGLE if (out / name).is_file()]
    for folder, pattern in _FOLDERS.items():
        for name in files_in(out / folder):
            found = pattern.fullmatch(name)
            if found and (not slices or int(found.groupdict().get("slice", 0)) <= slices):
                names.append(f"{folder}/{name}")
    return names


def expected_names(out: Path, output: Output, is_ct: bool, slices: int | None) -> list[str]:
    """Return the names that a whole run will write, as far as they are known before it starts."""
    tops = ["image.nii", REPORT, *["image-hu.nii"] * (is_ct and output.hu)]
    tops += [NAMES[name] for name in output.formats]
    firsts = {NAMES["dicom"]: "/slice-00001.dcm", NAMES["ome-zarr"]: "/zarr.json"}
    present = [name for name in present_results(out, slices) if top_of(name) in tops]
    return [*(top + firsts.get(top, "") for top in tops), *present, RECORD]


def files_of(
    title: str, record: Mapping[str, Any], export: Artifact | None
) -> dict[str, Path | bytes]:
    """Return a run's results by name. run.json is the last, so it marks a whole delivery."""
    files: dict[str, Path | bytes] = {}
    if export:
        files |= {name: export.files / name for name in export.file_names if name != SECTIONS}
        files[REPORT] = report_of(title, record, export)
    return files | {RECORD: (json.dumps(record, indent=2) + "\n").encode()}


def report_of(title: str, record: Mapping[str, Any], export: Artifact) -> bytes:
    """Return the page of the export stage's sections, with the run's warnings and times."""
    stages = record["stages"]
    rows = [(s["name"], "cached" if s["cached"] else f"{s['seconds']:.1f} s") for s in stages]
    sections = [*read_sections(export), Section("Stages", table=[("Stage", "Time"), *rows])]
    return page(title, sections, record["warnings"]).encode(errors="replace")
