"""A solver's whole state in the store, so that a killed or extended run goes on."""

from dataclasses import dataclass, field

import numpy as np

from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import make
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.solve.result import Summary
from sinoflow.pipeline.solve.solver import State
from sinoflow.pipeline.store.artifact import Artifact, CorruptArtifact, Draft
from sinoflow.pipeline.store.keys import key_of
from sinoflow.pipeline.store.store import Store

AREA = "checkpoints"


@dataclass(frozen=True)
class Checkpoints:
    """The newest state under one key, which must cover all but the number of iterations."""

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
        with self.store.publish(self.key, AREA) as draft:
            calls = [
                (draft, f"{name}.{n}", part)
                for name, array in state.arrays.items()
                for n, part in enumerate(array.parts)
            ]
            cluster.fetch(cluster.map(_write, calls))
            draft.attrs["blocks"] = {name: len(array.parts) for name, array in state.arrays.items()}
            draft.attrs["numbers"] = dict(state.numbers)
            draft.attrs["record"] = summary

    def summary(self) -> Summary | None:
        """Return the summary of the state that `load` then gives, whoever saves meanwhile."""
        self._seen[:] = [found := self.store.find(self.key, AREA)]
        return found.attrs["record"] if found else None

    def load(self, cluster: Cluster) -> State | None:
        """Return the stored state, or None if there is none or it is damaged."""
        found = self._seen.pop() if self._seen else self.store.find(self.key, AREA)
        if found is None:
            return None
        arrays = {}
        try:
            for name, count in found.attrs["blocks"].items():
                arrays[name] = make(cluster, _read, [(found, f"{name}.{n}") for n in range(count)])
                cluster.fetch(cluster.map(np.size, [(part,) for part in arrays[name].parts]))
        except CorruptArtifact:
            return None
        return State(arrays, found.attrs["numbers"])

    def clear(self) -> None:
        """Remove the stored state."""
        self.store.remove(self.key, AREA)


def _write(draft: Draft, name: str, block: Array) -> None:
    axes = tuple(f"axis{n}" for n in range(block.ndim))
    draft.write(StoredArray(name, axes, None, "", "A block of a solver's state."), block)


def _read(saved: Artifact, name: str) -> Array:
    block = saved.read(name)
    if Artifact(saved.path).attrs["checksum"] != saved.attrs["checksum"]:
        raise CorruptArtifact(saved.path, "another run has replaced it")
    return block
