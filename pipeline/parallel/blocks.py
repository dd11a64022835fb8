"""Arrays in blocks, and the functions that work on them block by block."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from sinoflow.pipeline.parallel.cluster import Call, Cluster, Homes, Part


@dataclass(frozen=True)
class Blocks:
    """One array in pieces: an image by slab, or one subset's data by views, rows or lines."""

    cluster: Cluster
    parts: tuple[Part, ...]

    def fetch(self) -> list[Any]:
        """Wait for the blocks, and return their values in this process."""
        return self.cluster.fetch(self.parts)

    def roundable(self) -> "Blocks":
        """Return these new blocks, which may now be rounded to three digits if they go to disk."""
        self.cluster.allow_rounding(self.parts)
        return self


@dataclass(frozen=True)
class Division:
    """How an array is divided into blocks: along which axis, and each block's length and home."""

    axis: int
    lengths: tuple[int, ...]
    homes: tuple[Hashable, ...]


def make(
    cluster: Cluster, function: Callable[..., object], calls: Sequence[Call], homes: Homes = None
) -> Blocks:
    """Return the results of function(*call) as blocks. `Cluster.map` explains `homes`."""
    return Blocks(cluster, tuple(cluster.map(function, calls, homes)))


def each(function: Callable[..., object], *args: object) -> Blocks:
    """Apply a function block by block. Arguments that are not Blocks go to every call."""
    first = next(arg for arg in args if isinstance(arg, Blocks))
    count = len(first.parts)
    columns = [arg.parts if isinstance(arg, Blocks) else (arg,) * count for arg in args]
    return make(first.cluster, function, list(zip(*columns, strict=True)))


def unzip(blocks: Blocks, count: int) -> list[Blocks]:
    """Turn blocks that hold `count` results each into `count` Blocks."""
    items = [blocks.cluster.unpack(part, count) for part in blocks.parts]
    return [Blocks(blocks.cluster, parts) for parts in zip(*items, strict=True)]
