"""Lists what a store holds, and removes what is no longer used."""

import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.store import digests
from sinoflow.pipeline.store.artifact import Artifact, CorruptArtifact
from sinoflow.pipeline.store.own_files import own_files
from sinoflow.pipeline.store.store import MARKER, Store

AREAS = "artifacts", "checkpoints"


@dataclass(frozen=True)
class Item:
    """One artifact or checkpoint, as `sinoflow store list` shows it."""

    key: str
    shelf: str  # the store's area, under the name that `store list --json` prints
    stage: str
    size_bytes: int
    used: float  # when it was written or last found, in seconds since 1970
    scan: str = ""  # the one whose run computed it. Release 0.1.0 did not record that.
    derived_from: str = ""  # the key of the artifact without which its arrays cannot be read


def existing(root: Path) -> Store:
    """Return the store in a folder, or raise InputError if no run has used it as one."""
    store = Store(root)
    if not (store.root / MARKER).is_file():
        raise InputError(f"--store: {root} is not a store. Name the folder that a run has used.")
    return store


def items_of(store: Store) -> list[Item]:
    """Return the artifacts that we wrote, the longest unused first. A link is the user's."""
    items = []
    for area in AREAS:
        for path in (store.root / area).glob("*/"):
            if path.is_symlink() or not own_files(path):
                continue
            artifact, stage, scan, source = Artifact(path), "damaged", "", ""
            with suppress(CorruptArtifact):
                stage = artifact.attrs.get("stage", "checkpoint")
                scan = (artifact.attrs.get("origin") or {}).get("scan", "")
                source = artifact.attrs.get("derived_from", "")
            with suppress(FileNotFoundError):  # another process has removed it
                used, size_bytes = path.stat().st_mtime, artifact.size_bytes
                items.append(Item(path.name, area, stage, size_bytes, used, scan, source))
    return sorted(items, key=lambda item: item.used)


def named(store: Store, name: str) -> Artifact:
    """Return the artifact with this key or start of a key, or a stage's last used one."""
    items = items_of(store)
    found = [item for item in items if item.stage == name][-1:]
    found = found or [item for item in items if item.key.startswith(name)]
    if len(found) != 1:
        fault = "fits several keys" if found else "is no key or stage"
        raise InputError(f"'{name}' {fault} in {store.root}. See `sinoflow store list`.")
    return store.artifact(found[0].key, found[0].shelf)


def arrays_in(artifact: Artifact) -> dict[str, dict[str, Any]]:
    """Return the shape, dtype, axes and unit of each of an artifact's arrays."""
    import zarr

    arrays = artifact.derived
    for name in artifact.stored_arrays:
        array = zarr.open_array(artifact.path / name, mode="r")
        arrays[name] = {"shape": array.shape, "dtype": str(array.dtype)}
        arrays[name] |= {"axes": array.metadata.dimension_names, "unit": array.attrs["unit"]}
    return arrays


def provenance(store: Store, artifact: Artifact) -> dict[str, Any]:
    """Return an artifact's attributes and arrays, and the stage of each of its inputs."""
    seals = "manifest", "checksum", "chunk_crcs", "derived"
    attrs = {k: v for k, v in artifact.attrs.items() if k not in seals}
    inputs, arrays = {}, arrays_in(artifact)
    for argument in attrs.get("arguments", ()):
        if isinstance(argument, dict) and "artifact" in argument:
            source = store.find(argument["artifact"])
            inputs[argument["artifact"]] = source.attrs["stage"] if source else "not in the store"
    files = sorted({name.partition("/")[0] for name in artifact.file_names})
    return {"key": artifact.key, **attrs, "inputs": inputs, "arrays": arrays, "files": files}


def _pruning_order(item: Item, used: dict[str, float]) -> tuple[float, bool]:
    """Return the time of last use, but no earlier a place than that of the item's source."""
    return max(item.used, used.get(item.derived_from, 0)), bool(item.derived_from)


def prune(
    store: Store, age_s: float | None, most_bytes: float | None, dry_run: bool = False
) -> list[Item]:
    """Remove what is unused for `age_s`, then the oldest until `most_bytes` are left.

    An artifact goes with the one from which its arrays are derived.
    """
    items, gone = items_of(store), list[Item]()
    total = sum(item.size_bytes for item in items)
    used = {item.key: item.used for item in items}
    for item in sorted(items, key=lambda item: _pruning_order(item, used)):
        is_old = age_s is not None and time.time() - item.used > age_s
        is_orphan = item.derived_from in {other.key for other in gone}
        if not (is_old or is_orphan or (most_bytes is not None and total > most_bytes)):
            continue
        if dry_run:
            went = not store.is_used(item.key, item.shelf)
        else:
            went = store.remove(item.key, item.shelf, spare_used=True)
        if went:
            total -= item.size_bytes
            gone.append(item)
    if not dry_run:
        store.clear_leftovers()
        if age_s is not None:
            digests.forget(store.root / "digests", age_s)
    return gone
