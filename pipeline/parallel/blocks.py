"""Arrays in blocks, and the functions that work on them block by block."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from sinoflow.pipeline.parallel.cluster import Call, Cluster, Homes, Part


@dataclass(frozen=True)
class Blocks:
    """One array in pieces: an image by slab, or one subset's data by views or lines."""

    cluster: Cluster
    parts: tuple[Part, ...]

    def fetch(self) -> list[Any]:
        """Wait for the blocks, and return their values in this process."""
        return self.cluster.fetch(self.parts)


def make(
    cluster: Cluster, function: Callable[..., object], calls: Sequence[Call], homes: Homes = None
) -> Blocks:
    """Return the results of function(*call) as blocks. `Cluster.map` says where each runs."""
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


def summed(function: Callable[..., float], *args: object) -> float:
    """Apply a function that gives a number to each block, and wait for the sum."""
    return sum(each(function, *args).fetch())
