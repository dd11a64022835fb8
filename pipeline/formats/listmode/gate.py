"""Coincidences in the ROOT output of GATE. A hit belongs to the crystal that it lies in."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.folders import head_of
from sinoflow.pipeline.formats.listmode.chunk import Events, checked_events
from sinoflow.pipeline.formats.listmode.numbering import CrystalTable, nearest_crystal
from sinoflow.pipeline.formats.source import Source

if TYPE_CHECKING:
    import uproot

# The branch of the time, its unit in ms, and the branches of the positions: GATE 9, then GATE 10.
_BRANCHES = (("time1", 1e3, "globalPos"), ("GlobalTime1", 1e-6, "PostPosition_"))


def matches(path: Path) -> bool:
    """Return whether a file is a ROOT file."""
    return head_of(path, 5) == b"root\0"


def read(source: Source, chunk_events: int, crystals: CrystalTable | None) -> Iterator[Events]:
    """Yield the file's events, about `chunk_events` at a time."""
    import uproot

    if crystals is None:
        raise InputError(f"{source} gives positions, not crystals. Describe them in [scanner].")
    find = nearest_crystal(source, crystals)
    with source.path.open("rb") as stream, uproot.open(stream, array_cache=None) as file:
        for name, delayed in _trees(source, file.keys(cycle=False, recursive=False)):
            time, ms_per, position = _branches(f"{source.path}:/{name}", file[name])
            ends = [[f"{position}{axis}{end}" for axis in "XYZ"] for end in "12"]
            wanted = [time, *ends[0], *ends[1]]
            step = min(chunk_events, 2**19)
            for part in file[name].iterate(filter_name=wanted, step_size=step, library="np"):
                a, b = (find(np.stack([part[key] for key in end], axis=1)) for end in ends)
                time_ms = part[time] * ms_per if time in part else np.zeros(len(a))
                yield checked_events(source, a, b, time_ms, np.full(len(a), delayed))


def _trees(source: Source, names: list[str]) -> list[tuple[str, bool]]:
    prompts = (source.inner or "Coincidences").strip("/")
    delays = [name for name in names if "delay" in name.lower() and name != prompts]
    found = [name for name in names if name.lower() == prompts.lower()]
    if not found or len(delays) > 1:
        raise InputError(
            f"{source.path} has the trees {', '.join(names)}. It needs one named {prompts}, or "
            f'named as in "{source.path.name}:/Prompts", and at most one of delayed coincidences.'
        )
    return [(found[0], False), *((name, True) for name in delays)]


def _branches(name: str, tree: "uproot.TTree") -> tuple[str, float, str]:
    known = set(tree.keys())
    for time, ms_per, position in _BRANCHES:
        if {f"{position}{axis}{end}" for axis in "XYZ" for end in "12"} <= known:
            return time, ms_per, position
    raise InputError(f"{name} has no globalPosX1 to globalPosZ2. Have GATE save them.")
