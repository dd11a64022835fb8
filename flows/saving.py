"""Opens a stored stage in xarray, or saves it as one zarr that `[given]` takes, or as Interfile."""

import warnings
from pathlib import Path
from typing import TypeAlias

import xarray as xr

from sinoflow.flows.planning import DEFAULT_STORE
from sinoflow.flows.reconstruction import Run
from sinoflow.flows.records import PastRun
from sinoflow.pipeline.errors import InputError, suggestion
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.portable.writing import write_tree
from sinoflow.pipeline.store import upkeep
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.saved import tree_from
from sinoflow.tasks.stored_stage import StoredStage

#: A finished run, the folder that was its --out, or its run.json.
ResultLike: TypeAlias = Run | str | Path


def open_stage(
    stage: str | Artifact, *, result: ResultLike | None = None, store: str | Path = DEFAULT_STORE
) -> xr.DataTree:
    """Return a stage as `save` would write it. Large arrays are read when they are needed.

    `stage` is an artifact, a key or its start, or a stage's name. That means the stage of `result`,
    or without one the store's last used.
    """
    return tree_from(stored_stage(stage, result, store))


def save(
    stage: str | Artifact,
    out: str | Path,
    *,
    result: ResultLike | None = None,
    store: str | Path = DEFAULT_STORE,
) -> Path:
    """Write the tree of `open_stage` as one zarr, and return its path. It replaces no file.

    With the ending .hs, a PET stage's sinograms are written as Interfile.
    """
    paths, left_out = write_stage(stored_stage(stage, result, store), Path(out).expanduser())
    for text in left_out:
        warnings.warn(text, stacklevel=2)
    return paths[0]


def write_stage(stored: StoredStage, path: Path) -> tuple[list[Path], list[str]]:
    """Write a stage in the format of the path's ending. Return the files, and any warnings."""
    if path.suffix.lower() == ".hs":
        from sinoflow.tasks.pet.saved_interfile import save_interfile

        return save_interfile(stored, path)
    write_tree(tree_from(stored), path)
    return [path], []


def past_run(result: ResultLike) -> PastRun:
    """Return a result's record."""
    return PastRun(result.record, result.out) if isinstance(result, Run) else PastRun.read(result)


def stored_stage(
    stage: str | Artifact, result: ResultLike | None, store: str | Path
) -> StoredStage:
    """Return what the arguments of `open_stage` name."""
    if isinstance(stage, Artifact):
        return StoredStage(stage)
    if result is None:
        return StoredStage(upkeep.named(upkeep.existing(Path(store)), stage))
    past = past_run(result)
    names = [name for name, key in past.keys.items() if name == stage or key.startswith(stage)]
    if len(names) != 1:
        raise InputError(f"That run has no stage '{stage}'. {suggestion(stage, past.keys)}")
    name = names[0]
    if found := stage_of(past, name, store):
        return found
    raise InputError(
        f"The {name} of that run, {past.keys[name]}, is neither in {past.record['store']} nor in "
        f"{store}. Name its store with --store, or repeat the run."
    )


def stage_of(past: PastRun, name: str, store: str | Path) -> StoredStage | None:
    """Return a stage of a past run, from its own store or the one named, if either has it whole."""
    table = (past.record["spec"].get("scanner") or {}).get("table")
    crystals = table and past.found_again("scanner.table", Source(table))[0]
    for root in *past.stores(), Path(store).expanduser():
        if (artifact := Artifact(root / "artifacts" / past.keys[name])).is_whole():
            return StoredStage(artifact, crystals, past.keys.values())
    return None
