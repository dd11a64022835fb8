"""Compares two runs: their settings, the stage at which they part, and each later array."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, get_args

import xarray as xr

from sinoflow.data_specs.saved_arrays import PET_FRAMES
from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.flows.output.folder import check_free, make_folder, write_whole
from sinoflow.flows.planning import DEFAULT_STORE
from sinoflow.flows.records import PastRun, flattened, pooled_warnings
from sinoflow.flows.saving import ResultLike, past_run, stage_of
from sinoflow.flows.scans import flow_of, printable
from sinoflow.pipeline.errors import InputError, SinoflowError
from sinoflow.pipeline.formats.nifti import read_our_nifti
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.volume import Volume
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.portable.differences import Difference, difference_of, laid_over
from sinoflow.pipeline.portable.labels import (
    Arrays,
    arrays_of,
    grid_coordinates,
    labelled,
    numbered,
)
from sinoflow.pipeline.report.page import page
from sinoflow.pipeline.report.section import Section
from sinoflow.pipeline.report.stages import difference_section
from sinoflow.pipeline.report.viewer.section import Viewer
from sinoflow.tasks.saved import tree_from
from sinoflow.tasks.stage import stage_in

PAGE = "compare.html"
_Opened = tuple[Arrays, Grid | None]


@dataclass(frozen=True)
class Comparison:
    """How run B differs from run A."""

    settings: dict[str, tuple[Any, Any]]
    """A's and B's value of each dotted key that differs. Files count by their content."""
    versions: dict[str, tuple[str, str]]
    """The same for sinoflow, its libraries and its stages."""
    parts_at: str | None
    """The first stage that is not the same in both, or None."""
    stages: dict[str, str]
    """Each stage's state: "same", "differs", "only in A" or "only in B"."""
    arrays: dict[str, Difference] = field(default_factory=dict)
    """The arrays of the stages that differ, as "scatter: SS/scatter"."""
    warnings: list[str] = field(default_factory=list)


def compare(
    a: ResultLike,
    b: ResultLike,
    *,
    out: str | Path | None = None,
    store: str | Path = DEFAULT_STORE,
) -> Comparison:
    """Compare two results, each a finished run, its folder or its run.json.

    With `out`, write compare.html there, with pictures. Each run's stages are looked for in its own
    store, and then in `store`.
    """
    runs = past_run(a), past_run(b)
    modalities = [run.record["spec"].get("modality") for run in runs]
    if modalities not in (["ct", "ct"], ["pet", "pet"]):
        raise InputError(
            f"One run is {modalities[0]} and the other {modalities[1]}. Name two alike."
        )
    path = None if out is None else Path(out).expanduser() / PAGE
    if path:
        check_free(path)
    stages = _states(runs, get_args(flow_of(modalities[0]).StageName))
    parts_at = next((name for name, state in stages.items() if state != "same"), None)
    one, other = ({"sinoflow": run.record["version"]} | run.record["versions"] for run in runs)
    found = Comparison(_settings(runs), _differing(one, other, known=True), parts_at, stages)
    pictures = {}
    for stage in (name for name, state in stages.items() if state == "differs"):
        for name, first, second in _compare_stage(found, runs, stage, store):
            label = f"{stage}: {name}"
            if path and found.arrays[label].largest:
                pictures[label] = found.arrays[label].note, first, second
    if path:
        sections = [_runs_section(runs), *tables_of(found)]
        if pictures.pop("export: image", None):
            pictures.pop("reconstruct: image", None)
            sections.insert(1, _images_section(runs, store))
        sections += [difference_section(label, *pictures[label]) for label in reversed(pictures)]
        warnings = found.warnings + pooled_warnings({"A": runs[0].record, "B": runs[1].record})
        make_folder(path.parent)
        write_whole(path, page("Two runs compared", sections, warnings))
    return found


def tables_of(found: Comparison) -> list[Section]:
    """Return a comparison in words and tables."""
    changes = [(k, *map(_shown, pair)) for k, pair in (found.settings | found.versions).items()]
    same = ", ".join(name for name, state in found.stages.items() if state == "same")
    parting = f"The runs part at {found.parts_at}." if found.parts_at else "The runs do not part."
    rows = [
        (
            name,
            *map(_number, (d.rms, d.largest, d.mean)),
            d.unit,
            _share(d.relative_rms),
            d.note,
        )
        for name, d in found.arrays.items()
    ]
    lone = {name: state for name, state in found.stages.items() if state.startswith("only in")}
    rows += [(name, "", "", "", "", "", state) for name, state in lone.items()]
    header = "Array", "rms of B − A", "Largest", "Mean", "Unit", "rms / A's", "Note"
    return [
        Section(
            "Settings",
            "" if changes else "No setting, input or version differs.",
            table=[("Key", "A", "B"), *changes] if changes else (),
        ),
        Section(
            "Stages",
            f"{parting} The same in both: {same or 'none'}.",
            table=[header, *rows] if rows else (),
        ),
    ]


def _states(runs: tuple[PastRun, PastRun], order: tuple[str, ...]) -> dict[str, str]:
    first, second = (run.keys for run in runs)
    states = {}
    names = [*first, *second]
    ordered = [name for stage in order for name in names if stage_in(name) == stage]
    for name in dict.fromkeys([*ordered, *names]):
        if name in first and name in second:
            states[name] = "same" if first[name] == second[name] else "differs"
        elif name in first or name in second:
            states[name] = f"only in {'A' if name in first else 'B'}"
    return states


def _settings(runs: tuple[PastRun, PastRun]) -> dict[str, tuple[Any, Any]]:
    specs = [dict(flattened(run.record["spec"])) for run in runs]
    found = _differing(specs[0], specs[1], known=False)
    first, second = (run.record["inputs"] or {} for run in runs)
    for key in (key for key in first if key in second):
        # The files of a water scan have no key of their own, but lie below that of its spec.
        paths = [str(spec.get(key) or spec[".".join(key.split(".")[:2])]) for spec in specs]
        if first[key] != second[key]:
            found[key] = paths[0], f"{paths[1]} (with other content)"
        elif Source(paths[0]).inner == Source(paths[1]).inner:
            found.pop(key, None)
    return found


def _differing(first: dict[str, Any], second: dict[str, Any], known: bool) -> dict[str, Any]:
    """Return both values of each key that differs. With `known`, only of keys that both have."""
    keys = [key for key in first | second if not known or (key in first and key in second)]
    return {k: (first.get(k), second.get(k)) for k in keys if first.get(k) != second.get(k)}


def _compare_stage(
    found: Comparison, runs: tuple[PastRun, PastRun], stage: str, store: str | Path
) -> Iterator[tuple[str, xr.DataArray, xr.DataArray]]:
    """Add the stage's arrays to the comparison, and yield those that lie on the same axes."""
    opened = []
    for label, run in zip("AB", runs, strict=True):
        try:
            opened.append(_open(run, stage, store))
        except SinoflowError as error:
            found.warnings.append(f"The {stage} of {label} is not compared. {error}")
            return
    (first, first_grid), (second, second_grid) = opened
    if stage == "lut" and "support" not in first:  # PET's tables, whose numbers say little
        alike = [name for name in first if name in second and first[name].equals(second[name])]
        note = f"{len(alike)} of the projectors' {len(first | second)} tables are the same"
        found.arrays["lut: tables"] = Difference(note=note)
        return
    for name in first | second:
        laid, note = None, f"only in {'A' if name in first else 'B'}"
        if name in first and name in second:
            laid, note = laid_over(first[name], second[name], (first_grid, second_grid))
        if laid is None:
            found.arrays[f"{stage}: {name}"] = Difference(note=note)
        else:
            found.arrays[f"{stage}: {name}"] = difference_of(first[name], laid, note)
            yield name, first[name], laid


def _open(run: PastRun, stage: str, store: str | Path) -> _Opened:
    """Return a stage's arrays. The image needs no store, as the result's folder has it too."""
    if stored := stage_of(run, stage, store):
        tree = tree_from(stored)
        return arrays_of(tree), Grid(**tree.attrs["grid"]) if "grid" in tree.attrs else None
    if stage == "export" and run.folder and (run.folder / "image.nii").is_file():
        values, grid, unit = read_our_nifti(run.folder / "image.nii")
        declared, places = (
            StoredArray("image", ("z", "y", "x"), None, unit, ""),
            grid_coordinates(grid),
        )
        if values.ndim == 3:
            return labelled(declared, values, places), grid
        frames = labelled(PET_FRAMES.in_unit(unit), values, places | numbered(frame=len(values)))
        return labelled(declared, values.mean(axis=0), places) | frames, grid
    raise InputError("It is gone from the store. Name its store with --store, or repeat the run.")


def _images_section(runs: tuple[PastRun, PastRun], store: str | Path) -> Section:
    def opened(run: PastRun) -> tuple[Volume, Grid, str]:
        arrays, grid = _open(run, "export", store)
        assert grid
        image = arrays["image"]
        volume = Volume(image.shape, lambda box: image[box].compute(scheduler="threads").to_numpy())
        return volume, grid, image.attrs["units"]

    water_per_mm = runs[0].record["spec"].get("output", {}).get("water_per_mm")
    images = {"A": opened(runs[0]), "B": opened(runs[1])}
    has_frames = any("frames" in _open(run, "export", store)[0] for run in runs)
    text = "A series is shown as the mean of its frames." * has_frames
    return Viewer.comparing(images, water_per_mm).section("Images", text)


def _runs_section(runs: tuple[PastRun, PastRun]) -> Section:
    rows = [
        (label, str(run.folder or ""), *(run.record[key] for key in ("scan", "version", "run")))
        for label, run in zip("AB", runs, strict=True)
    ]
    return Section("Runs", table=[("", "Folder", "Scan", "Release", "Run"), *rows])


def _shown(value: object) -> str:
    text = value if isinstance(value, str) else "not set" if value is None else json.dumps(value)
    return printable(text if len(text) < 200 else f"{text[:150]} ...")


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:.3g}"


def _share(value: float | None) -> str:
    return "" if value is None else f"{100 * value:.3g}%"
