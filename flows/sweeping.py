"""One setting at several values. The store shares the stages that do not read it."""

import re
import tomllib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import tomlkit

from sinoflow.flows.choices import Choices
from sinoflow.flows.engine.flow import flow, in_flow
from sinoflow.flows.engine.launching import launch
from sinoflow.flows.output.folder import check_free, make_folder, write_whole
from sinoflow.flows.planning import DEFAULT_STORE, plan
from sinoflow.flows.reconstruction import Run, checked_delivery, log_written
from sinoflow.flows.records import pooled_warnings
from sinoflow.flows.running import run_as_flow
from sinoflow.flows.scans import Scan, load, name_of, run_name
from sinoflow.flows.terminal import tell
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.nifti import open_our_nifti
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.report.page import page
from sinoflow.pipeline.report.section import Section
from sinoflow.pipeline.report.viewer.section import Viewer
from sinoflow.pipeline.store.store import Store


def sweep(
    scan: Path, vary: str, out: Path | None, settings: Sequence[str], **choices: Unpack[Choices]
) -> Path:
    """Put each value's results into a folder of `out`, and return the page that compares them."""
    out = out or Path(f"{name_of(scan)}-sweep")
    check = partial(_checked, scan, vary, out, settings, choices)
    named = {"scan": str(scan), "vary": vary, "out": str(out), "settings": list(settings)}
    return launch(sweep_values, None, check, **named, choices=dict(choices))


@flow(name="sweep", run_name=run_name)
def sweep_values(scan: str, vary: str, out: str, settings: Sequence[str], choices: Any) -> Path:
    """Reconstruct a scan with several values of one setting, each in a subflow."""
    key, runs = vary.partition("=")[0], {}
    scans = _checked(Path(scan), vary, Path(out), settings, choices)
    choices = choices | {"protocol": None}  # the scans hold it now, beneath their own settings
    written = make_folder(Path(out)) / "sweep.html"
    for value, (loaded, folder) in scans.items():
        tell(f"{key} = {value}")
        named = replace(loaded, label=f"{loaded.name}, {key}={value}")
        runs[value] = run_as_flow(named, (), in_flow(), folder, progress=True, **choices)
    warnings = pooled_warnings({f"{key} = {value}": own.record for value, own in runs.items()})
    sections = [_side_by_side(key, runs), _table(key, runs)]
    write_whole(written, page(f"{loaded.name}: {key}", sections, warnings))
    log_written(written)
    return written


def _checked(
    path: Path, vary: str, out: Path, settings: Sequence[str], choices: Choices
) -> dict[str, tuple[Scan, Path]]:
    """Return each value's scan and folder. A bad last value must not cost the others' time."""
    key, _, listed = vary.partition("=")
    if len(values := list(dict.fromkeys(_values(listed)))) < 2:
        raise InputError(f"{vary}: give two values or more, as in recon.strength=0.5,1,2.")
    check_free(out / "sweep.html")
    scans = {}
    for n, value in enumerate(values, 1):
        scan = load(path, [*settings, f"{key}={value}"], choices.get("protocol"))
        folder = out / f"{n}-{re.sub(r'[^A-Za-z0-9.-]+', '_', value)[:40]}"
        checked_delivery(scan, folder, Store(Path(choices.get("store", DEFAULT_STORE))))
        plan(scan, **choices | Choices(protocol=None))
        scans[value] = scan, folder
    return scans


def _values(listed: str) -> list[str]:
    """Split a list into TOML values, which may be lists themselves, or else into bare words."""
    try:
        values = tomllib.loads(f"values = [{listed}]")["values"]
    except ValueError:
        return [word.strip() for word in listed.split(",") if word.strip()]
    return [v if isinstance(v, str) else tomlkit.item(v).as_string() for v in values]


def _side_by_side(key: str, runs: dict[str, Run]) -> Section:
    images = {}
    for value, result in runs.items():
        attrs, name = result.artifacts["export"].attrs, f"{key.rpartition('.')[2]} = {value}"
        name += ", mean of the frames" * bool(attrs.get("exam", {}).get("frames"))
        images[name] = open_our_nifti(result.image), Grid(**attrs["grid"]), attrs["unit"]
    water_per_mm = result.record["spec"]["output"]["water_per_mm"]
    return Viewer.comparing(images, water_per_mm).section("Images")


def _table(key: str, runs: dict[str, Run]) -> Section:
    rows = [(key, "Folder", "Passes", "Time", "Computed")]
    for value, result in runs.items():
        record, folder = result.record, result.image.parent.name
        computed = ", ".join(stage["name"] for stage in record["stages"] if not stage["cached"])
        rows.append(
            (value, folder, f"{record['passes']:.3g}", f"{record['seconds']:.1f} s", computed)
        )
    return Section("Runs", "Each folder has that run's own report.html.", table=rows)
