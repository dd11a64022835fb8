"""How sorted events lie in an artifact: dealt out in turn to the subsets, in chunks."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from sinoflow.data_specs import pet_event_arrays as arrays
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.listmode.tracing import FIELDS
from sinoflow.pipeline.store.artifact import Artifact, Draft

CHUNK_EVENTS, BLOCK_EVENTS = 1 << 18, 1 << 21  # in a chunk, and in those of all subsets together

#: Some events' rows, and their backgrounds.
EventBlock = tuple[Array, Array]


@dataclass(frozen=True)
class Chunk:
    """Some events, which are read when they are needed."""

    read: Callable[[], EventBlock]
    start: int
    stop: int

    @classmethod
    def of(cls, rows: Array, background: Array) -> "Chunk":
        """Return a chunk that is in memory."""
        return cls(partial(_held, rows, background), 0, len(rows))

    def __len__(self) -> int:
        return self.stop - self.start

    def __call__(self) -> EventBlock:
        """Return the rows and the backgrounds."""
        rows, background = self.read()
        return rows[self.start : self.stop], background[self.start : self.stop]


@dataclass(frozen=True)
class EventRows:
    """A scan's rows, in an artifact or in memory, with what the kernel must know of them."""

    chunks: Callable[[str], list[list[Chunk]]]
    """Gives the chunks of each subset, for a `label_of`."""
    unit_mm: float
    widest_mm: float
    sigmas_mm: Mapping[str, float]
    """Each type's σ in time. It is empty without times."""

    @classmethod
    def of(cls, artifact: Artifact) -> "EventRows":
        """Return the rows of a `listmode` artifact."""
        facts = (artifact.attrs[name] for name in ("unit_mm", "widest_mm", "sigmas_mm"))
        return cls(partial(stored_chunks, artifact), *facts)


def label_of(frame: int | None, kind: str) -> str:
    """Return what stands for `{T}` in the names of a type's arrays, in a frame or a whole scan."""
    return kind if frame is None else f"frame{frame + 1}_{kind}"


def write_events(
    out: Draft, label: str, blocks: Iterable[EventBlock], most: int, subsets: int
) -> int:
    """Store at most so many events, which come in their order. Return how many there were.

    Neighbours go to different subsets, so each is an even sample of all places and directions.
    """
    chunks = -(-most // min(subsets * CHUNK_EVENTS, max(BLOCK_EVENTS, subsets))) or 1
    size = -(-most // (subsets * chunks)) or 1
    shape, filled = (subsets, chunks, size), np.zeros((subsets, chunks), np.int64)
    rows = out.create(
        arrays.ROWS.of(label), (*shape, FIELDS), np.int16, (1, 1, size, FIELDS), False
    )
    backgrounds = out.create(arrays.BACKGROUND.of(label), shape, np.float32, (1, 1, size))
    waiting: EventBlock = (
        np.zeros((size * subsets, FIELDS), np.int16),
        np.zeros(size * subsets, np.float32),
    )
    chunk = count = 0

    def flush() -> None:
        nonlocal chunk, count
        for target, values in zip((rows, backgrounds), waiting, strict=True):
            values[count:] = 0
            target[:, chunk] = values.reshape(size, subsets, *values.shape[1:]).swapaxes(0, 1)
        filled[:, chunk] = (count - np.arange(subsets) + subsets - 1) // subsets
        chunk, count = chunk + 1, 0

    for block in blocks:
        start = 0
        while taken := min(len(block[0]) - start, size * subsets - count):
            for values, own in zip(waiting, block, strict=True):
                values[count : count + taken] = own[start : start + taken]
            start, count = start + taken, count + taken
            if count == size * subsets:
                flush()
    while chunk < chunks:
        flush()
    out.write(arrays.FILLED.of(label), filled)
    return int(filled.sum())


def held_chunks(block: EventBlock, subsets: int) -> list[list[Chunk]]:
    """Return each subset's chunks of sorted events in memory, dealt out as `write_events` does."""
    step = subsets * CHUNK_EVENTS
    return [
        [
            Chunk.of(*(own[start : start + step : subsets].copy() for own in block))
            for start in range(subset, len(block[0]), step)
        ]
        for subset in range(subsets)
    ]


def stored_chunks(artifact: Artifact, label: str) -> list[list[Chunk]]:
    """Return the chunks of each subset."""
    return [
        [
            Chunk(partial(_read, artifact, label, subset, n), 0, count)
            for n, count in enumerate(own)
            if count
        ]
        for subset, own in enumerate(artifact.read(arrays.FILLED.of(label)).tolist())
    ]


def _held(rows: Array, background: Array) -> EventBlock:
    return rows, background


def _read(artifact: Artifact, label: str, subset: int, chunk: int) -> EventBlock:
    rows, background = (
        artifact.read(array.of(label), (subset, chunk))
        for array in (arrays.ROWS, arrays.BACKGROUND)
    )
    return rows, background
