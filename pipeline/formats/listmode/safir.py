"""SAFIR list mode: a signature of 32 bytes, then records of 64 bits.

From the lowest bit: ring a and b (8 each), place in the ring a and b (16), layer a and b (4),
6 unused, delayed, and 1 for a time mark, whose lowest 48 bits count milliseconds.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.facts import Fact, Facts
from sinoflow.pipeline.formats.folders import head_of, visible
from sinoflow.pipeline.formats.listmode.chunk import Events, checked_events, clock_ms, records
from sinoflow.pipeline.formats.listmode.crystal_text import read_crystal_text
from sinoflow.pipeline.formats.listmode.numbering import CrystalTable
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array


def matches(path: Path) -> bool:
    """Return whether a file is SAFIR list mode."""
    return head_of(path, 32).startswith((b"SAFIR CListModeData", b"MUPET CListModeData"))


def companions(path: Path) -> list[Path]:
    """Return the crystal map, if exactly one lies beside the file."""
    texts = [file for file in visible(path.parent) if file.suffix.lower() in (".txt", ".csv")]
    maps = [file for file in texts if "map" in file.stem.lower() or "crystal" in file.stem.lower()]
    return maps if len(maps) == 1 else []


def facts_of(_: Source) -> Facts:
    """Return what the format implies: its maps give the crystals' front faces, as STIR has them."""
    return Facts({"scanner.positions": Fact("front", "the format's convention")})


def read(source: Source, chunk_events: int, crystals: CrystalTable | None) -> Iterator[Events]:
    """Yield the file's events, about `chunk_events` at a time."""
    if (crystals is None or crystals.ring is None) and (maps := companions(source.path)):
        crystals = read_crystal_text(maps[0])
    numbers = _numbers(source, crystals)
    now_ms = 0.0
    for words in records(source.path, "<u8", chunk_events, header_bytes=32):
        is_mark = words >> 63 == 1
        times_ms = clock_ms(is_mark, words[is_mark] & (2**48 - 1), now_ms)
        now_ms, words = times_ms[-1], words[~is_mark].astype(np.int64)
        a = _crystal(source, numbers, words >> 48 & 15, words & 255, words >> 16 & 65535)
        b = _crystal(source, numbers, words >> 52 & 15, words >> 8 & 255, words >> 32 & 65535)
        yield checked_events(source, a, b, times_ms[~is_mark], words >> 62 & 1)


def _numbers(source: Source, crystals: CrystalTable | None) -> Array:
    """Return the crystals' numbers by layer, ring and place, with −1 where there is none."""
    if crystals is None or crystals.ring is None:
        raise InputError(f"{source} needs a table of crystals with columns ring, det, x, y, z.")
    layer = np.zeros_like(crystals.ring) if crystals.layer is None else crystals.layer
    around = crystals.around
    if around is None:  # the count since the ring's first crystal
        index = np.arange(len(crystals))
        is_first = np.diff(crystals.ring + 2**16 * layer.astype(np.int64), prepend=-1) != 0
        around = index - np.maximum.accumulate(index * is_first)
    keys = np.stack([layer, crystals.ring, around])
    if (keys.max(axis=1) >= (16, 256, 65536)).any() or np.unique(keys, axis=1).shape != keys.shape:
        raise InputError(f"{source}: SAFIR records cannot address this scanner. Check [scanner].")
    numbers = np.full(keys.max(axis=1) + 2, -1, np.int32)
    numbers[tuple(keys)] = np.arange(len(crystals))
    return numbers


def _crystal(source: Source, numbers: Array, *key: Array) -> Array:
    found = numbers.ravel()[np.ravel_multi_index(key, numbers.shape, mode="clip")]
    if len(found) and found.min() < 0:
        layer, ring, det = (int(part[found.argmin()]) for part in key)
        raise InputError(
            f"{source} has an event in ring {ring}, det {det}, layer {layer}, where the scanner "
            "has no crystal. Check the table of crystals."
        )
    return np.asarray(found)
