"""`sinoflow store list`, `show`, `save`, `verify` and `prune`."""

import json as json_text
import re
import shutil
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sinoflow.flows.output.delivery import Delivery
from sinoflow.flows.output.folder import make_folder
from sinoflow.flows.scans import printable
from sinoflow.flows.terminal import tell
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.nifti import write_nifti
from sinoflow.pipeline.formats.origin import Origin
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.progress import size_text
from sinoflow.pipeline.store import upkeep
from sinoflow.pipeline.store.artifact import CorruptArtifact
from sinoflow.pipeline.store.store import Store

if TYPE_CHECKING:
    from sinoflow.tasks.stored_stage import StoredStage

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "": 86400, "d": 86400, "w": 7 * 86400}
_BYTES = {"": 1, "b": 1} | {
    prefix + ending: base ** (n + 1)
    for n, prefix in enumerate("kmgt")
    for ending, base in (("", 1000), ("b", 1000), ("ib", 1024))
}


def list_all(store: Path, json: bool) -> None:
    """Print the store's artifacts and checkpoints, the longest unused first."""
    items = upkeep.items_of(upkeep.existing(store))
    if json:
        print(json_text.dumps([asdict(item) for item in items], indent=2))
    else:
        _print(items)
        tell(f"{len(items)} in all, {_size_of(items)}.")


def show(key: str, out: Path | None, result: Path | None, store: Path, json: bool) -> None:
    """Print where an artifact came from and what it holds. With `out`, draw and export it there."""
    from sinoflow.flows.saving import stored_stage

    stored = stored_stage(key, result, store)
    artifact = stored.artifact
    if not artifact.is_whole():
        raise CorruptArtifact(artifact.path, "a file is missing or has changed")
    facts = upkeep.provenance(Store(artifact.path.parents[1]), artifact)
    if out:
        tell(f"Wrote {', '.join(_export(stored, facts, out))} in {out}.")
    if json:
        print(json_text.dumps(facts, indent=2))
        return
    facts["created"] = _when(facts["created"])
    facts["origin"] = facts.get("origin") and str(Origin(**facts["origin"]))
    arrays, inputs = facts.pop("arrays"), facts.pop("inputs")
    for name in dict.fromkeys(["key", "stage", "version", "origin", "created", *facts]):
        if value := facts.get(name):
            print(f"{name:<14} {value if isinstance(value, str) else json_text.dumps(value)}")
    for source, stage in inputs.items():
        print(f"{'input':<14} {source}  {stage}")
    for name, array in arrays.items():
        sides = ", ".join(f"{a} {n}" for a, n in zip(array["axes"], array["shape"], strict=True))
        print(f"{'array':<14} {name}: {array['dtype']} ({sides}) {array['unit']}")
    if "stage" in facts and not out:
        tell("With --out DIR it is drawn, too.")


def save(key: str, out: Path, result: Path | None, store: Path) -> None:
    """Write a stage as one zarr or as Interfile, and say whose it is."""
    from sinoflow.flows import saving

    stored = saving.stored_stage(key, result, store)
    paths, warnings = saving.write_stage(stored, out.expanduser())
    for text in warnings:
        tell(f"warning: {text}")
    written = ", ".join([str(out), *(path.name for path in paths[1:])])
    origin = stored.artifact.attrs.get("origin")
    whose = Origin(**origin) if origin else "sinoflow 0.1.0"
    tell(f"Wrote {written}: {stored.name} {stored.artifact.key}, from {whose}.")


def _picture(stored: "StoredStage") -> bytes | None:
    """Return a PNG of a stage's arrays as they are saved, or else say why there is none."""
    from sinoflow.pipeline.portable.labels import arrays_of
    from sinoflow.pipeline.report.section import png_of
    from sinoflow.pipeline.report.stages import stage_figure
    from sinoflow.tasks.saved import tree_from

    try:
        tree = tree_from(stored)
    except InputError as error:
        tell(f"warning: There is no picture. {error}")
        return None
    title = f"{stored.name}: {', '.join(f'{k} {v}' for k, v in tree.attrs['origin'].items())}"
    return png_of(stage_figure(title, arrays_of(tree)))


def _export(stored: "StoredStage", facts: dict[str, Any], out: Path) -> list[str]:
    """Write a picture, each array as .npy, an image also as NIfTI, and the files. Return the names.

    Only an earlier copy of the same artifact is replaced.
    """
    artifact, picture = stored.artifact, _picture(stored) if "stage" in facts else None
    grid = Grid(**facts["grid"]) if "grid" in facts else None
    origin = Origin(**facts["origin"]) if facts.get("origin") else None
    images = [n for n, a in facts["arrays"].items() if grid and tuple(a["shape"]) == grid.shape]
    names = [f"{n}.npy" for n in facts["arrays"]] + [f"{n}.nii" for n in images]
    names += [f"{stored.name}.png"] if picture else []
    delivery = Delivery(out, f"show-{artifact.key}")
    delivery.check(names + artifact.file_names)
    make_folder(out)
    with delivery.drafting() as draft:
        if picture:
            (draft / names[-1]).write_bytes(picture)
        for name, about in facts["arrays"].items():
            shape = tuple(about["shape"])
            copy = np.lib.format.open_memmap(draft / f"{name}.npy", "w+", about["dtype"], shape)
            step = max((64 << 20) * len(copy) // max(copy.nbytes, 1), 1)
            for start in range(0, len(copy), step):
                copy[start : start + step] = artifact.slices(name, start, start + step)
            copy.flush()
            if grid and name in images:
                write_nifti(draft / f"{name}.nii", np.asarray(copy), grid, about["unit"], origin)
            del copy  # Windows cannot move a file that is mapped
        for name in artifact.file_names:
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(artifact.files / name, draft / name)
    return names + facts["files"]


def verify(remove: bool, store: Path) -> int:
    """Read every artifact, print the damaged ones, and return the exit status."""
    opened, damaged = upkeep.existing(store), 0
    for item in (items := upkeep.items_of(opened)):
        try:
            opened.artifact(item.key, item.shelf).verify()
        except CorruptArtifact as error:
            damaged += 1
            print(f"{item.key}  {item.stage:<12} damaged: {error.fault}")
            if remove:
                opened.remove(item.key, item.shelf)
    cure = " They are removed, and a run recomputes them." if remove else " --remove clears them."
    tell(f"{len(items)} checked, {damaged} damaged.{cure * bool(damaged)}")
    return int(damaged > 0)


def prune(older_than: str | None, max_size: str | None, dry_run: bool, store: Path) -> None:
    """Remove artifacts by their age, or until the store is small enough, and print them."""
    if older_than is None and max_size is None:
        raise InputError("Say what to remove: --older-than 30d, --max-size 50GB, or both.")
    age_s = _quantity(older_than, _SECONDS, "--older-than", "12h or 30d")
    most_bytes = _quantity(max_size, _BYTES, "--max-size", "500MB or 50GB")
    _print(gone := upkeep.prune(upkeep.existing(store), age_s, most_bytes, dry_run))
    tell(f"{'Would remove' if dry_run else 'Removed'} {len(gone)}, {_size_of(gone)}.")


def _quantity(text: str | None, units: dict[str, int], flag: str, examples: str) -> float | None:
    if text is None:
        return None
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+) *([a-z]*)", text.strip().lower())
    if not found or found[2] not in units:
        raise InputError(f"{flag}: cannot read {text!r}. Write it as in {examples}.")
    return float(found[1]) * units[found[2]]


def _print(items: list[upkeep.Item]) -> None:
    for item in items:
        size, scan = size_text(item.size_bytes), printable(item.scan)
        print(f"{item.key}  {item.stage:<12} {size:>9}  {_when(item.used)}  {scan}".rstrip())


def _size_of(items: list[upkeep.Item]) -> str:
    return size_text(sum(item.size_bytes for item in items))


def _when(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds):%Y-%m-%d %H:%M}"
