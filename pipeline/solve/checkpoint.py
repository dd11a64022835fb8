"""A solver's whole state in the store, so that a killed or extended run goes on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

import numpy as np

from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit import halves
from sinoflow.pipeline.parallel.blocks import Blocks, Division, make
from sinoflow.pipeline.parallel.cluster import Cluster, Part
from sinoflow.pipeline.parallel.spilling import file_of
from sinoflow.pipeline.solve.result import Summary
from sinoflow.pipeline.solve.solver import State
from sinoflow.pipeline.store.artifact import Artifact, CorruptArtifact, Draft
from sinoflow.pipeline.store.keys import key_of
from sinoflow.pipeline.store.store import Store

AREA = "checkpoints"
LAYOUT = 2  # of a checkpoint's attributes. It is part of the key, so that no other is read.
#: A stored block's name, its exponent if it is in 16 bits, and a range of it along the cut axis.
_Piece = tuple[str, int | None, int, int]


@dataclass(frozen=True)
class Checkpoints:
    """The newest state under one key, which must cover all but the iterations and the slabs."""

    store: Store
    key: str
    afresh: bool = False  # whether the states of earlier runs are to be dropped
    _seen: list[Artifact | None] = field(default_factory=list, compare=False, repr=False)

    def of_attempt(self, attempt: int) -> "Checkpoints":
        """Return those of one attempt. Attempts after the first follow a divergence."""
        own = Checkpoints(self.store, key_of(self.key, attempt) if attempt else self.key)
        if self.afresh:
            own.clear()
        return own

    def save(self, state: State, summary: Summary, cluster: Cluster) -> None:
        """Store the state in place of the last. Each block is written by the worker that has it."""
        blocks = {
            f"{name}.{n}": part
            for name, array in state.arrays.items()
            for n, part in enumerate(array.parts)
        }
        cluster.wait(list(blocks.values()))
        with self.store.publish(self.key, AREA) as draft:
            written = [_saved(cluster, draft, name, part) for name, part in blocks.items()]
            draft.attrs["pieces"] = dict(zip(blocks, cluster.fetch(written), strict=True))
            draft.attrs["blocks"] = {name: len(array.parts) for name, array in state.arrays.items()}
            draft.attrs["numbers"] = dict(state.numbers)
            draft.attrs["record"] = summary

    def summary(self) -> Summary | None:
        """Return the summary of the state that `load` then gives, whoever saves meanwhile."""
        self._seen[:] = [found := self.store.find(self.key, AREA)]
        return found.attrs["record"] if found else None

    def load(self, cluster: Cluster, division_of: Callable[[str], Division]) -> State | None:
        """Return the stored state, or None if there is none or it is damaged.

        Each array is divided as division_of(its name) says, however it was when it was saved.
        """
        found = self._seen.pop() if self._seen else self.store.find(self.key, AREA)
        if found is None:
            return None
        shared, names = cluster.share(found), found.attrs["blocks"]
        try:
            arrays = {n: _loaded(cluster, found, shared, n, division_of(n)) for n in names}
            cluster.wait([part for array in arrays.values() for part in array.parts])
        except CorruptArtifact:
            return None
        return State(arrays, found.attrs["numbers"])

    def clear(self) -> None:
        """Remove the stored state."""
        self.store.remove(self.key, AREA)


def _declared(name: str, axes: int) -> StoredArray:
    names = tuple(f"axis{n}" for n in range(axes))
    return StoredArray(name, names, None, "", "A block of a solver's state.")


def _saved(cluster: Cluster, draft: Draft, name: str, part: Part) -> Part:
    """Put a block into the draft, and return a part with its shape and exponent."""
    if (file := file_of(part)) is None:
        return cluster.map(_write, [(part, draft, name)])[0]
    draft.adopt(_declared(name, len(file.shape)), file.shape, file.dtype, file.path)
    return file.shape, file.exponent


def _write(block: Array, draft: Draft, name: str) -> tuple[tuple[int, ...], None]:
    draft.create(_declared(name, block.ndim), block.shape, block.dtype, packs=True)[...] = block
    return block.shape, None


def _loaded(
    cluster: Cluster, saved: Artifact, shared: Part, name: str, division: Division
) -> Blocks:
    names = [f"{name}.{n}" for n in range(saved.attrs["blocks"][name])]
    shapes, exponents = zip(*(saved.attrs["pieces"][own] for own in names), strict=True)
    stored = list(pairwise(accumulate((shape[division.axis] for shape in shapes), initial=0)))
    if stored[-1][1] != sum(division.lengths):
        raise CorruptArtifact(saved.path, f"{name} has another size")
    calls = []
    for start, stop in pairwise(accumulate(division.lengths, initial=0)):
        pieces = [
            (own, exponent, max(start - low, 0), min(stop, high) - low)
            for own, exponent, (low, high) in zip(names, exponents, stored, strict=True)
            if low < stop and start < high
        ]
        empty = [(names[0], exponents[0], 0, 0)]
        calls.append((shared, division.axis % len(shapes[0]), pieces or empty))
    blocks = make(cluster, _read, calls, division.homes)
    cluster.mark_from_checkpoint(blocks.parts)
    return blocks if set(exponents) == {None} else blocks.roundable()


def _read(saved: Artifact, axis: int, pieces: Sequence[_Piece]) -> Array:
    parts = []
    for name, exponent, start, stop in pieces:
        values = saved.read(name, (*[slice(None)] * axis, slice(start, stop)))
        if exponent is not None:
            codes, values = values.reshape(-1), np.empty(values.shape, np.float32)
            halves.unpack(codes, exponent, values.reshape(-1))
        parts.append(values)
    if Artifact(saved.path).attrs["checksum"] != saved.attrs["checksum"]:
        raise CorruptArtifact(saved.path, "another run has replaced it")
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)
