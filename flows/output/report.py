"""A run's report: what its record says, round the sections that the export stage stored."""

import json
import os
import shlex
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from sinoflow.flows.records import RECORD
from sinoflow.pipeline.report.page import page
from sinoflow.pipeline.report.section import CORRECTED, Section
from sinoflow.pipeline.solve.methods import METHODS, Method
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.exporting import read_sections

Record = Mapping[str, Any]
_ALWAYS_SHOWN = "method", "prior", "strength", "statistics", "subsets"
_AUTO = {
    "ct": "penalised weighted least squares, solved by OS-LALM",
    "pet": "penalised maximum likelihood, solved by SVRG",
}
_MEANINGS = {
    "strength": "above 1 for less noise, below 1 for more sharpness",
    "beta": "the prior's weight",
    "delta": "the step at which the prior sees an edge",
    "kernel": "the code that projects, which does not change the image",
    "model_kev": "the rays' mean energy, at which the solver works and beta and delta hold",
    "metal_patches": "boxes in which metal was found",
    "gamma": "how far the prior spares edges",
}


def report_of(title: str, record: Record, export: Artifact) -> bytes:
    """Return the page of a run, with its verdict, its settings, its times and its origin."""
    given, (image, *stored) = record.get("given", {}), read_sections(export)
    rows = [(s["name"], _time_of(s, s["name"] in given)) for s in record["stages"]]
    sections = [
        *([_given_section(record)] if given else []),
        image,
        *([_settings_section(record)] if record.get("settings") else []),
        *(section for section in stored if section.title == CORRECTED),
        _repeating_section(record),
        *(section for section in stored if section.title != CORRECTED),
        Section("Stages", table=[("Stage", "Time"), *rows]),
    ]
    if "run" in record:  # that of release 0.1.0 has none
        origin = [("Scan", "Release", "Run"), (record["scan"], record["version"], record["run"])]
        sections.append(Section("Origin", table=origin))
    verdict = _verdict_of(record, export.attrs.get("unit") == "relative")
    return page(title, sections, record["warnings"], verdict).encode(errors="replace")


def _verdict_of(record: Record, is_relative: bool) -> str:
    """Return how the run ended, and whether its checks found anything."""
    count, warnings = len(record["warnings"]), record["warnings"]
    found = "No check found a fault."
    if count:
        which = "the warning" if count == 1 else f"the {count} warnings"
        found = f"Read {which} below before you trust its values."
    if not record.get("settings"):
        return "The image was given, and was not checked. " + found * bool(count)
    recon, done = record["spec"]["recon"], len(record["costs"])
    iterations = f"{done} iteration{'s' * (done != 1)}"
    if any("not converged" in text for text in warnings):
        ending = f"The image has not converged after {iterations}."
    elif _method_of(record).solver is None:
        ending = "The image is a filtered back-projection."
    elif recon["iterations"] is not None:
        ending = f"The image is that after {iterations}, as asked, and may not have converged."
    elif _method_of(record).stop == "change":
        ending = f"The method stopped by its own rule after {iterations}."
    else:
        ending = f"The image converged in {iterations}."
    relative = " Its unit is relative, as there was no normalisation scan." * is_relative
    return f"{ending} {found}{relative}"


def _method_of(record: Record) -> Method:
    return METHODS[record["spec"]["modality"]][record["spec"]["recon"]["method"]]


def _repeating_section(record: Record) -> Section:
    store = record["store"]
    with suppress(ValueError):  # no relative path leads to another drive
        store = os.path.relpath(store, record.get("out"))
    words = "sinoflow", "run", RECORD, "--out", "again", f"--store={store}"
    text = "Type this in the folder of this page. To change a setting, add --set TABLE.KEY=VALUE."
    return Section("To repeat this run", text, code=shlex.join(words))


def _settings_section(record: Record) -> Section:
    """List the main keys of [recon], all that the user set, and what the run chose by itself."""
    recon, chosen = record["spec"]["recon"], record["settings"]
    stated = [key[6:] for key in record.get("stated", ()) if key.startswith("recon.")]
    usual = _ALWAYS_SHOWN if _method_of(record).solver else ("method", "filter", "cutoff")
    meanings = dict(_MEANINGS)
    if recon["method"] == "auto":
        meanings["method"] = _AUTO[record["spec"]["modality"]]
    hidden = {"unexplained"}  # a finding, which the run keeps among its settings
    if recon["prior"] == "none" or recon["beta"] is not None:
        hidden.add("strength")
    rows = []
    for key in dict.fromkeys([*usual, *stated, *chosen]):
        value = chosen.get(key, recon.get(key))
        if value is None or key in hidden:
            continue
        if value != recon.get(key):
            source = "found by the run"
        else:
            source = "set" if key in stated else "default"
        rows.append(
            (key, _shown(value), f"{source}: {meanings[key]}" if key in meanings else source)
        )
    text = "These are keys of [recon]. The scan.toml beside this page has every setting."
    return Section("Settings", text, table=[("Key", "Value", "From"), *rows])


def _shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    return value if isinstance(value, str) else json.dumps(value)


def _time_of(stage: Record, is_given: bool) -> str:
    text = "cached" if stage["cached"] else f"{stage['seconds']:.1f} s"
    return f"given, {text}" if is_given else text


def _given_section(record: Record) -> Section:
    rows = [("Stage", "File", "Saved from")]
    for stage, origin in record["given"].items():
        saved = ", ".join(f"{name} {value}" for name, value in origin.items())
        rows.append((stage, record["spec"]["given"][stage], saved or "not recorded"))
    text = (
        "These stages were given as files, which may have been edited. They were not computed, so "
        "the settings that only they read have no effect."
    )
    return Section("Given stages", text, table=rows)
