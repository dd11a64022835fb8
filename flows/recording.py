"""What run.json says of a run, and how a repeat differs from the run that it repeats."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from sinoflow.flows.records import FORMAT, PastRun
from sinoflow.flows.scans import Scan
from sinoflow.pipeline.formats.source import Source, sources_in
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.pipeline.store.keys import key_of, source_digest
from sinoflow.tasks.stage import Step
from sinoflow.tasks.work import Work

LIBRARIES = "numba", "numpy", "scipy"  # those that can change an image's last digits
_CT_LISTS = "geometry.", "data.tube_ma", "data.bowtie"
installed = cache(version)


def record_of(
    scan: Scan, work: Work, artifacts: Mapping[str, Artifact], out: Path | None, seconds: float
) -> dict[str, Any]:
    """Return what run.json holds."""
    solved = artifacts["reconstruct"].attrs if "reconstruct" in artifacts else {}
    steps = [status.step for status in work.statuses.values()]
    stored = _stored_warnings(steps, artifacts)
    stated = scan.spec.model_dump(mode="json", exclude_unset=True)
    assumed = scan.repeats.record["assumed"] if scan.repeats else scan.notes
    assert work.origin
    return {
        "format": FORMAT,
        "version": work.origin.release,
        "scan": work.origin.scan,
        "run": work.origin.run,
        "spec": scan.flow.resolved(scan.spec, artifacts).model_dump(mode="json"),
        "stated": [
            f"{t}.{key}" for t in stated if isinstance(stated[t], dict) for key in stated[t]
        ],
        "inputs": {key: source_digest(source) for key, source in _read_by(scan, steps).items()},
        "given": {name: a.attrs["given"] for name, a in artifacts.items() if "given" in a.attrs},
        "versions": _versions(steps),
        "assumed": [note for note in scan.notes if note in assumed],
        "warnings": list(dict.fromkeys(warnings_of(scan, steps) + stored + work.faults)),
        "passes": solved.get("passes", 0),
        "costs": solved.get("costs", []),
        "settings": solved.get("settings", {}),
        "findings": {
            name: value
            for stage in ("calibrate", "spectrum")
            if stage in artifacts
            for name, value in artifacts[stage].attrs["findings"].items()
        },
        "store": str(work.store.root),
        "out": out and os.path.abspath(out),
        "stages": [asdict(status.outcome) for status in work.statuses.values() if status.outcome],
        "seconds": seconds,
    }


def _stored_warnings(steps: list[Step], artifacts: Mapping[str, Artifact]) -> list[str]:
    """Return the stages' warnings. Those of only some beds say which."""
    beds: dict[str, list[int]] = {}
    for step in steps:
        for text in artifacts[step.name].attrs["warnings"]:
            beds.setdefault(text, []).append(step.stage.bed)
    return [
        f"Bed{'s' * (len(own) > 1)} {', '.join(map(str, own))}: {text}" if all(own) else text
        for text, own in beds.items()
    ]


def warnings_of(scan: Scan, steps: list[Step]) -> list[str]:
    """Return what is known before a run: assumptions, unused settings, and a repeat's changes."""
    about_settings = getattr(scan.flow, "warnings", None)
    found = [*scan.notes, *(about_settings(scan.spec) if about_settings else ())]
    if scan.spec.given.files and any(step.name == "export" for step in steps):
        used = {step.stage.name for step in steps if step.stage.is_given}
        found += [
            f"given.{name}: no effect, because that stage is turned off, or a later one is given."
            for name in scan.spec.given.files
            if name not in used
        ]
    return found + (_changes(scan, scan.repeats, steps) if scan.repeats and steps else [])


def _read_by(scan: Scan, steps: list[Step]) -> dict[str, Source]:
    """Return those of the spec's files that the steps read, by their dotted keys."""
    read = {source for step in steps for source in step.sources.values()}
    is_wired = not scan.spec.given.has_image  # the wiring itself reads CT's lists
    lists: tuple[str, ...] = ("geometry.",) if "calibrate" in scan.spec.given.files else _CT_LISTS
    fitted = {k: s for step in steps if step.name == "spectrum" for k, s in step.sources.items()}
    of_water = {
        f"spectrum.water_scan.{key.removeprefix('water.')}": source
        for key, source in fitted.items()
        if key.startswith("water.")
    }
    lists += ("spectrum.water_scan",) * bool(of_water)
    lists += ("spectrum.bowtie_mm",) * ("spectrum" not in scan.spec.given.files)
    return of_water | {
        key: source
        for key, source in sources_in(scan.spec)
        if source in read or (is_wired and key.startswith(lists))
    }


def _versions(steps: Iterable[Step]) -> dict[str, str]:
    stages = {
        f"stage {step.stage.name}": str(step.stage.version)
        for step in steps
        if not step.stage.is_given
    }
    return {name: installed(name) for name in LIBRARIES} | stages


def _changes(scan: Scan, past: PastRun, steps: list[Step]) -> list[str]:
    """Name each version and each input that is not that of the past run."""
    before = past.record["versions"] | {"sinoflow": past.record["version"]}
    now = {"sinoflow": installed("sinoflow")} | _versions(steps)
    changed = [f"{n} {now[n]} (then {before[n]})" for n in now if before.get(n, now[n]) != now[n]]
    found = [f"This repeat has another version of: {', '.join(changed)}."] if changed else []
    inputs, digests = _read_by(scan, steps), past.record["inputs"]
    if digests is None:
        return found + _changes_by_keys(inputs, past, steps)
    return found + [
        f"{key}: {source} differs from the file that the repeated run read."
        for key, source in inputs.items()
        if digests.get(key) != source_digest(source)
    ]


def _changes_by_keys(inputs: Mapping[str, Source], past: PastRun, steps: list[Step]) -> list[str]:
    """Do the same for release 0.1.0, which recorded only keys. All its stages had version 1."""
    readers = [step for step in steps if not step.inputs and step.name in past.keys]
    same = [  # a stage may have gained arguments since
        step
        for step in readers
        for count in range(len(step.args))
        if key_of(step.name, 1, step.args[: count + 1]) == past.keys[step.name]
    ]
    unsure = {
        key: source
        for key, source in inputs.items()
        if not any(source in step.sources.values() for step in same)
    }
    found = []
    for step in readers:
        if named := [f"{k} ({s})" for k, s in unsure.items() if s in step.sources.values()]:
            found.append(
                f"{' or '.join(named)} differs from what the repeated run's {step.name} read."
            )
            unsure = {k: s for k, s in unsure.items() if s not in step.sources.values()}
    about = f"That run recorded too little to tell if these have changed: {', '.join(unsure)}."
    return [*found, about] if unsure else found
