"""Tells which files in a store we wrote, as its folder may hold a user's too."""

import json
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

KEY = re.compile(r"[0-9a-f]{24}")
SCRATCH = re.compile(rf"({KEY.pattern}|run)\.[0-9a-f]{{12}}")
METADATA = "zarr.json"
_CHUNK = re.compile(r"(?!files/)([^/]+)/c(/\d+)*")
UNFINISHED = re.compile(r"\.[0-9a-f]{32}\.partial$")  # zarr's name for a file that it is writing


def files_in(folder: Path) -> list[str]:
    """Return the relative names of all files and links at any depth. Links are not followed."""
    names = []
    for top, folders, files in os.walk(folder):
        links = [name for name in folders if os.path.islink(os.path.join(top, name))]
        prefix = "" if top == str(folder) else Path(top).relative_to(folder).as_posix() + "/"
        names += [prefix + name for name in files + links]
    return sorted(names)


def array_of(name: str) -> str | None:
    """Return the name of the array that a file is a chunk of, or None."""
    found = _CHUNK.fullmatch(name)
    return found[1] if found else None


def own_files(folder: Path) -> list[str]:
    """Return the files of an artifact's folder that we wrote, even if they are damaged now.

    The manifest lists them. Where that is lost, they are known by the way in which we write arrays.
    """
    group = _json_in(folder / METADATA)
    attrs = group.get("attributes")
    attrs = attrs if isinstance(attrs, dict) else {}
    if not (KEY.fullmatch(folder.name) or attrs.get("key") == folder.name):
        return []  # a copy that the user keeps under another name is the user's
    present = [name for name in files_in(folder) if not (folder / name).is_symlink()]
    if isinstance(attrs.get("manifest"), dict) and "checksum" in attrs:
        listed = {METADATA, *attrs["manifest"]}
    else:
        listed = {name for name in present if _is_our_array(folder, name)}
        if "files/sections.json" in present:
            listed |= {"files/sections.json", "files/image.nii"}
        if listed or (present == [METADATA] and not group):
            listed.add(METADATA)
    return [n for n in present if n in listed or f"{array_of(n)}/{METADATA}" in listed]


def is_scratch(path: Path) -> bool:
    """Return whether an entry of drafts/ is a draft or a run's list of keys, and so ours."""
    if not SCRATCH.fullmatch(path.name) or path.is_symlink() or not path.is_dir():
        return False
    names = files_in(path)
    if path.name.startswith("run."):
        return set(names) <= {"keys"}
    return all(
        array_of(name)
        or name.startswith("files/")
        or name.rpartition("/")[2] == METADATA
        or UNFINISHED.search(name)
        for name in names
    )


def remove_files(folder: Path, names: Iterable[str]) -> None:
    """Remove files, and the folders inside `folder` that this leaves empty. Links stay."""
    parents: set[Path] = set()
    for name in names:
        (folder / name).unlink(missing_ok=True)
        parents.update(Path(name).parents[:-1])
    for parent in sorted(parents, reverse=True):
        with suppress(OSError):
            (folder / parent).rmdir()


def _is_our_array(folder: Path, name: str) -> bool:
    if name.partition("/")[2] != METADATA:
        return False
    array = _json_in(folder / name)
    with suppress(LookupError, TypeError):
        return list(array["attributes"]) == ["unit"] and array["codecs"][-1]["name"] == "crc32c"
    return False


def _json_in(file: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        if isinstance(found := json.loads(file.read_bytes()), dict):
            return found
    return {}
