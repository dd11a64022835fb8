"""Coincidences in the output of GATE. A hit belongs to the crystal that it lies in.

The `root` output has a tree for each collection in one file. The `tree` output has a file for each,
as in run.Coincidences.root and run.delay.root, or the same as .npy. GATE 10 names trees freely.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.facts import Facts
from sinoflow.pipeline.formats.folders import head_of, visible
from sinoflow.pipeline.formats.limits import reading
from sinoflow.pipeline.formats.listmode.chunk import Events, checked_events
from sinoflow.pipeline.formats.listmode.numbering import CrystalTable, nearest_crystal
from sinoflow.pipeline.formats.listmode.timing import as_tof_ps
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array

# The column of the time, its unit in ms, and those of the positions: GATE 9, then GATE 10's sorter
# that runs afterwards, then its actor.
_COLUMNS = (
    ("time1", 1e3, "globalPos{axis}{end}"),
    ("GlobalTime1", 1e-6, "PostPosition_{axis}{end}"),
    ("GlobalTime1", 1e-6, "PostPosition{end}_{axis}"),
)
_UNNAMED = "tree"  # the one tree in a file of the `tree` output


@dataclass(frozen=True)
class Collection:
    """A tree of coincidences, or a .npy file of them."""

    path: Path
    name: str
    time: str
    ms_per: float
    ends: tuple[list[str], ...]  # each end's columns of x, y and z
    second_time: str = ""  # the column of the second end's time, if both ends have one

    @property
    def is_delayed(self) -> bool:
        """Whether its name is that of a delayed window. An unnamed tree has it from its file."""
        name = Path(self.path.stem).suffix if self.name == _UNNAMED else self.name
        return "delay" in name.lower()


def matches(path: Path) -> bool:
    """Return whether a file is a ROOT file, or a NumPy file with GATE's columns."""
    head = head_of(path, 8192)
    return head.startswith(b"root\0") or (head.startswith(b"\x93NUMPY") and b"'globalPosX" in head)


@contextmanager
def _trees(path: Path) -> Iterator[Mapping[str, Any]]:
    if head_of(path, 4) != b"root":
        yield {_UNNAMED: np.load(path, mmap_mode="r", allow_pickle=False)}
        return
    import uproot

    with path.open("rb") as stream, uproot.open(stream, array_cache=None) as file:
        kinds = file.classnames(cycle=False, recursive=False)
        yield {
            name: file[name] for name, kind in kinds.items() if re.search("Tree|Tuple|tuple", kind)
        }


def collections_in(path: Path) -> list[Collection]:
    """Return a file's collections that hold the positions of both ends."""
    found = []
    with reading(path, "GATE's output"), _trees(path) as trees:
        for name, tree in trees.items():
            known = set(tree.dtype.names if isinstance(tree, np.ndarray) else tree.keys())
            for time, ms_per, position in _COLUMNS:
                ends = tuple(
                    [position.format(axis=axis, end=end) for axis in "XYZ"] for end in "12"
                )
                if known.issuperset(ends[0] + ends[1]):
                    first, second = time * (time in known), time.replace("1", "2")
                    second *= known.issuperset([time, second])
                    found.append(Collection(path, name, first, ms_per, ends, second))
    return found


def holds_delayeds(path: Path, among_others: bool = False) -> bool:
    """Return whether a file has delayed coincidences alone.

    A name like run_delayed.root counts only among files of prompts: alone it may mean anything.
    """
    found = collections_in(path)
    is_named = among_others and len(found) == 1 and "delay" in path.stem.lower()
    return bool(found) and (is_named or all(collection.is_delayed for collection in found))


def companions(path: Path) -> list[Path]:
    """Return the delayeds that the `tree` output wrote beside a file of prompts."""
    run, _, own = path.stem.rpartition(".")
    pattern = rf"{re.escape(run)}\.[^.]*delay[^.]*{re.escape(path.suffix)}"
    if not run or "delay" in own.lower():
        return []
    return [f for f in visible(path.parent) if re.fullmatch(pattern, f.name, re.I) and matches(f)]


def runs_in(source: Source, files: list[Path]) -> list[list[tuple[Collection, bool]]]:
    """Return each run's prompts and then any delayeds, each with whether it is delayed.

    Files with no coincidences, such as those of the singles, are passed over.
    """
    files = [file for file in files if collections_in(file)]
    if not files:
        raise InputError(
            f"{source} has no coincidences with globalPosX1 to globalPosZ2, or with PostPosition. "
            "Have GATE sort the singles and save both positions."
        )
    others = any("delay" not in file.stem.lower() for file in files)
    delayed = [file for file in files if holds_delayeds(file, others)]
    prompts = [file for file in files if file not in delayed]
    if not prompts:
        raise InputError(f"{source} holds only delayed coincidences. Name the prompts' file too.")
    beside = {file: companions(file) for file in prompts}
    if loose := [file for file in delayed if not any(file in own for own in beside.values())]:
        if len(loose) != len(prompts):
            raise InputError(
                f"{source} has {len(loose)} files of delayeds for {len(prompts)} of prompts. Give "
                "one for each."
            )
        beside = {file: [*beside[file], late] for file, late in zip(prompts, loose, strict=True)}
    return [_run(source, file, beside[file]) for file in prompts]


def _run(source: Source, file: Path, beside: list[Path]) -> list[tuple[Collection, bool]]:
    found = collections_in(file)
    late = [own for own in found if own.is_delayed] + [c for f in beside for c in collections_in(f)]
    early = [own for own in found if not own.is_delayed]
    if source.inner or len(early) > 1:
        wanted = (source.inner or "Coincidences").strip("/").lower()
        early = [own for own in early if own.name.lower() == wanted]
    if len(early) != 1 or len(late) > 1:
        names = ", ".join(dict.fromkeys(f"{own.path.name}:/{own.name}" for own in found + late))
        raise InputError(
            f"{source} has coincidences in {names}. It needs one tree of prompts, named "
            f'Coincidences or as in "{file.name}:/Prompts", and at most one of delayeds.'
        )
    return [(early[0], False), *((own, True) for own in late)]


def facts_of(source: Source) -> Facts:
    """Return whether both ends have times, and a warning if the files' names raise a doubt."""
    files = source.named_files()
    has_tof = any(c.second_time and not c.is_delayed for f in files for c in collections_in(f))
    return replace(_about_names(files), has_tof=has_tof)


def _about_names(files: list[Path]) -> Facts:
    """Return a warning if the names of a scan's files, or of those beside them, raise a doubt."""
    if all("delay" in file.stem.lower() for file in files) and len(collections_in(files[0])) == 1:
        text = (
            f"{files[0].name} is read as prompts, despite its name. If it holds delayeds, give a "
            "pattern that names the prompts' file too."
        )
        return Facts(warnings=(text,))
    if any(own.is_delayed for own in collections_in(files[0])) or companions(files[0]):
        return Facts()
    named = [file for file in visible(files[0].parent) if "delay" in file.stem.lower()]
    if set(named).isdisjoint(files) and (late := [f for f in named if f.is_file() and matches(f)]):
        text = (
            f"{late[0].name} seems to hold delayeds. If they are this scan's, make data.events a "
            "pattern that names both files."
        )
        return Facts(warnings=(text,))
    return Facts()


def read(source: Source, chunk_events: int, crystals: CrystalTable | None) -> Iterator[Events]:
    """Yield the events of one run, about `chunk_events` at a time."""
    return read_run(source, runs_in(source, [source.path])[0], chunk_events, crystals)


def read_run(
    source: Source,
    run: list[tuple[Collection, bool]],
    chunk_events: int,
    crystals: CrystalTable | None,
) -> Iterator[Events]:
    """Yield the events of one of the runs that `runs_in` gives."""
    if crystals is None:
        raise InputError(f"{source} gives positions, not crystals. Describe them in [scanner].")
    has_tof = bool(run[0][0].second_time)
    for collection, delayed in run:
        find = nearest_crystal(collection.path, crystals)
        for part in _parts(collection, min(chunk_events, 2**19)):
            a, b = (find(np.stack([part[key] for key in end], axis=1)) for end in collection.ends)
            time = np.asarray(part[collection.time], float) if collection.time else np.zeros(len(a))
            tof_ps = np.zeros(len(a), np.float32) if has_tof else None
            if has_tof and not delayed:  # a delayed pair's difference holds the window's delay
                second = np.asarray(part[collection.second_time], float)
                tof_ps = as_tof_ps(time - second, 1e9 * collection.ms_per)
            yield checked_events(
                collection.path, a, b, time * collection.ms_per, np.full(len(a), delayed), tof_ps
            )


def _parts(collection: Collection, step: int) -> Iterator[Mapping[str, Array]]:
    times = filter(None, [collection.time, collection.second_time])
    wanted = [*times, *collection.ends[0], *collection.ends[1]]
    with reading(collection.path, "GATE's output"), _trees(collection.path) as trees:
        tree = trees[collection.name]
        if isinstance(tree, np.ndarray):
            for start in range(0, len(tree), step):
                yield {name: tree[name][start : start + step] for name in wanted}
        else:
            yield from tree.iterate(filter_name=wanted, step_size=step, library="np")
