"""Which files of a folder are data, and which of those are flat or dark fields."""

import os
import re
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import Literal

from natsort import natsorted, ns

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.limits import reading

Stamp = tuple[Path, int, int, int]
Role = Literal["counts", "flat", "dark"]

IMAGE_SUFFIXES = {".tif", ".tiff", ".png"}
_SIDE_SUFFIXES = {".toml", ".txt", ".log", ".md", ".json", ".html", ".xml", ".csv", ".ini", ".db"}
_WORDS: dict[Role, str] = {
    "dark": r"darks?(fields?|current)?|dk|df|di|dc|offset",
    "flat": r"flats?(fields?)?|whites?(fields?)?|bright(field)?|ff|ob|openbeam|air|gain|refs?|io",
    "counts": r"proj(ections?|s)?|tomo|radios?|raw|tiffs?|pngs?|images|data|sample",
}


def in_natural_order(files: list[Path]) -> list[Path]:
    """Return the files sorted by name, with 2 before 10 and whatever the letter case."""
    return natsorted(files, key=str, alg=ns.IGNORECASE)


def stamp_of(file: Path) -> Stamp:
    """Return a key under which what was read from a file can be kept until the file changes."""
    facts = file.stat()
    return file, facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns


def head_of(file: Path, count: int = 520) -> bytes:
    """Return the first bytes, which tell most formats apart."""
    with reading(file, "a file"), file.open("rb") as stream:
        return stream.read(count)


def is_dicom(file: Path) -> bool:
    """Return whether a file is a DICOM image, by its mark or its suffix."""
    head = head_of(file, 132)
    named = file.suffix.lower() in (".dcm", ".ima")
    return (head[128:] == b"DICM" or named) and file.name.upper() != "DICOMDIR"


def is_zarr(folder: Path) -> bool:
    """Return whether a folder is a zarr array or group, of format 2 or 3."""
    return any((folder / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def visible(folder: Path) -> list[Path]:
    """Return a folder's entries, without the hidden ones that file managers leave."""
    with reading(folder, "a folder"):
        return in_natural_order([p for p in folder.iterdir() if not p.name.startswith(".")])


def data_files(folder: Path) -> list[Path]:
    """Return the files that a reader looks at, without any spec, store or result beside them."""
    if is_zarr(folder):
        return in_natural_order(_zarr_files(folder, frozenset()))
    entries = visible(folder)
    files = [path for path in entries if path.is_file()]
    dicoms = [
        path for path in files if path.suffix.lower() not in IMAGE_SUFFIXES and is_dicom(path)
    ]
    if dicoms:
        return dicoms
    folders = [path for path in entries if path.is_dir() and not (path / "run.json").exists()]
    below = {path: _images(visible(path)) for path in folders if _named_roles(path.name)}
    images = _images(files)
    if any(_named_roles(path.name) == {"counts"} and found for path, found in below.items()):
        fields = [path for path in images if _named_roles(path.stem) - {"counts"}]
        images = fields if len(images) - len(fields) < 8 else images  # a few are previews
    images += [path for found in below.values() for path in found]
    if len(images) > 1:
        return images
    nested = [path for sub in folders for path in data_files_below(sub)]
    others = [path for path in files if path.suffix.lower() not in _SIDE_SUFFIXES]
    return nested or others


def _zarr_files(folder: Path, above: frozenset[Path]) -> list[Path]:
    """Return all that zarr may read, also through links, but no file manager's hidden files."""
    if (real := folder.resolve()) in above:
        return []
    files = []
    for path in folder.iterdir():
        if path.is_dir():
            files += _zarr_files(path, above | {real})
        elif path.is_file() and (path.name.startswith(".z") or not path.name.startswith(".")):
            files.append(path)
    return files


def data_files_below(folder: Path, depth: int = 4) -> list[Path]:
    """Return the DICOM files in subfolders, as archives export them."""
    if depth == 0 or is_zarr(folder) or (folder / "run.json").exists():
        return []
    entries = visible(folder)
    found = [path for path in entries if path.is_file() and is_dicom(path)]
    return found + [p for sub in entries if sub.is_dir() for p in data_files_below(sub, depth - 1)]


def _images(paths: list[Path]) -> list[Path]:
    return [path for path in paths if path.suffix.lower() in IMAGE_SUFFIXES and path.is_file()]


def _words(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def _named_roles(name: str, ignore: frozenset[str] = frozenset()) -> set[Role]:
    words = [word for word in _words(name) if word not in ignore]
    return {role for role, known in _WORDS.items() if any(re.fullmatch(known, w) for w in words)}


def by_role(files: list[Path]) -> dict[Role, list[Path]]:
    """Sort files into counts, flats and darks by the words in their own and their folders' names.

    A word that all names share, as in flat_fish_001.tif, is the sample's name and tells nothing. So
    is one that most share, where otherwise no projections would be left.
    """
    top = Path(os.path.commonpath([file.absolute().parent for file in files]))
    names = [str(file.absolute().relative_to(top).with_suffix("")) for file in files]
    uses = Counter(word for name in names for word in set(_words(name)))
    shared = frozenset(word for word, count in uses.items() if count == len(names))
    if all(_named_roles(name, shared) - {"counts"} for name in names):
        shared |= {word for word, count in uses.items() if count > 0.75 * len(names)}
    roles: dict[Role, list[Path]] = {"counts": [], "flat": [], "dark": []}
    for file, name in zip(files, names, strict=True):
        named = _named_roles(name, shared)
        roles["dark" if "dark" in named else "flat" if "flat" in named else "counts"].append(file)
    return roles


def files_for(role: Role, files: list[Path], name: object) -> list[Path]:
    """Return the files of one role. If the names tell no roles apart, that is all of them."""
    roles = by_role(files)
    if not roles["flat"] and not roles["dark"]:
        return _one_series(files, name) if role == "counts" else files
    if not roles[role]:
        raise InputError(
            f"{name} holds no file that is named as {role}. "
            f'Name the files with a pattern, such as {role} = "{role}_*.tif".'
        )
    return _one_series(roles[role], name) if role == "counts" else roles[role]


def meanings_of(files: list[Path]) -> list[tuple[str, Path]]:
    """Return each file after what its name decides: its role, its series and its reader."""
    if len(files) == 1:
        return [("", files[0])]
    roles = by_role(files)
    role_of: dict[Path, str] = {file: role for role in roles for file in roles[role]}
    for file in _series(roles["counts"])[0] if roles["counts"] else ():
        role_of[file] = "view"
    if all(file.suffix.lower() in IMAGE_SUFFIXES for file in files):
        # Pictures are read role by role, so the order of the roles does not count.
        return [(role_of[file], file) for role in roles for file in roles[role]]
    return [(role_of[file] + file.suffix.lower(), file) for file in files]


def _series(files: list[Path]) -> list[list[Path]]:
    """Group the files whose names differ by numbers alone, the longest series first."""
    numbered = [file for file in files if re.search(r"\d", file.stem)]
    series: dict[tuple[Path, str], list[Path]] = {}
    for file in numbered if len(numbered) > 1 else files:
        pattern = re.sub(r"-?\d+([.,]\d+)?", "*", file.stem.lower())
        series.setdefault((file.parent, pattern), []).append(file)
    return sorted(series.values(), key=len, reverse=True)


def _one_series(files: list[Path], name: object) -> list[Path]:
    """Return the one numbered series, without previews. Two would be stacked in a wrong order."""
    longest, *others = _series(files)
    if others and (len(others[0]) > 1 or len(longest) < 3):
        raise InputError(
            f"{name} holds several series of files, such as {longest[0].name} and "
            f'{others[0][0].name}. Pick the projections with a pattern, such as "scan_*.tif".'
        )
    _check_no_gap(longest, name)
    return longest


def _check_no_gap(files: list[Path], name: object) -> None:
    """Refuse a series that lacks a file, as every later view would take a wrong angle."""
    numbers = [re.findall(r"\d+", file.stem) for file in files]
    counters = [column for column in zip(*numbers, strict=False) if len(set(column)) > 1]
    steps = [int(b) - int(a) for a, b in pairwise(counters[0])] if len(counters) == 1 else []
    jumps = [index for index, step in enumerate(steps) if step != 1]
    if jumps and len(jumps) <= len(steps) / 4 and Path(str(name)).is_dir():
        raise InputError(
            f"{name} lacks files between {files[jumps[0]].name} and {files[jumps[0] + 1].name}. "
            'Copy them. If they are left out on purpose, give a pattern such as "*.tif" and a '
            "list of angles."
        )
