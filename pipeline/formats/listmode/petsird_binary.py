"""PETSIRD files, through the format's own library. Each type of module is an array."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.folders import head_of
from sinoflow.pipeline.formats.limits import MAX_CRYSTALS, check_size
from sinoflow.pipeline.formats.listmode.chunk import Events, checked_events
from sinoflow.pipeline.formats.listmode.numbering import (
    CrystalTable,
    looked_up,
    numbered,
    renumbering,
)
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array

if TYPE_CHECKING:
    import petsird


def matches(path: Path) -> bool:
    """Return whether a file is in PETSIRD's binary form."""
    return head_of(path, 5) == b"yardl"


def _reader(path: Path, stream: BinaryIO) -> "petsird.BinaryPETSIRDReader":
    import petsird

    try:
        return petsird.BinaryPETSIRDReader(stream)
    except RuntimeError as error:
        raise InputError(
            f"{path} is in another version of PETSIRD than the installed library reads ({error}). "
            "Install the version of petsird that wrote it."
        ) from error


def scanner_of(path: Path) -> "petsird.ScannerInformation":
    """Return the scanner in a file's header."""
    with path.open("rb") as stream:
        return _reader(path, stream).read_header().scanner


def own_crystals(path: Path) -> tuple[CrystalTable, Array]:
    """Return the crystals in a file's header, and the number of each of its elements."""
    return _crystals(path, scanner_of(path))


def _crystals(path: Path, scanner: "petsird.ScannerInformation") -> tuple[CrystalTable, Array]:
    parts = [_placed(path, modules) for modules in scanner.scanner_geometry.replicated_modules]
    positions_mm, size_mm, layer = (np.concatenate(column) for column in zip(*parts, strict=True))
    array = np.repeat(np.arange(len(parts), dtype=np.int32), [len(part[0]) for part in parts])
    return numbered(positions_mm, size_mm, array, layer)


def _placed(path: Path, modules: "petsird.ReplicatedDetectorModule") -> tuple[Array, Array, Array]:
    """Return the centres, sizes and layers of one type of module's elements, module by module."""
    elements = modules.object.detecting_elements
    outer, inner = (np.array([t.matrix for t in x.transforms], float) for x in (modules, elements))
    check_size(path, (len(outer), len(inner)), MAX_CRYSTALS, "crystals")
    corners_mm = np.array([corner.c for corner in elements.object.shape.corners], float)
    within_mm = inner @ np.append(corners_mm.mean(axis=0), 1)
    centres_mm = within_mm @ outer[:, :, :3].transpose(0, 2, 1) + outer[:, None, :, 3]
    # Which edge of the box is its depth shows in the first module: the one that points outward.
    edges = outer[0, :, :3] @ inner[0, :, :3]
    outward = centres_mm[0].mean(axis=0) * (1, 1, 0)
    along = int(abs(edges[2]).argmax())
    around, deep = sorted({0, 1, 2} - {along}, key=lambda edge: abs(outward @ edges[:, edge]))
    size_mm = np.ptp(corners_mm, axis=0)[[around, along, deep]]
    depths_mm = centres_mm[0] @ edges[:, deep] * np.sign(outward @ edges[:, deep])
    layer = np.rint((depths_mm - depths_mm.min()) / size_mm[2]).astype(np.int32)
    count = len(outer) * len(inner)
    return centres_mm.reshape(-1, 3), np.tile(size_mm, (count, 1)), np.tile(layer, len(outer))


def read(source: Source, chunk_events: int, crystals: CrystalTable | None) -> Iterator[Events]:
    """Yield the file's events, about `chunk_events` at a time."""
    with source.path.open("rb") as stream:
        reader = _reader(source.path, stream)
        scanner = reader.read_header().scanner
        own = _crystals(source.path, scanner)
        starts = np.flatnonzero(np.diff(np.asarray(own[0].array))) + 1
        numbers = np.split(renumbering(source, own, crystals), starts)
        energies = [edges.number_of_bins() for edges in scanner.event_energy_bin_edges]
        waiting, count = [], 0
        for time_ms, delayed, types, bins in _lists(reader):
            a, b = (
                looked_up(source, numbers[kind], end // energies[kind])
                for kind, end in zip(types, bins.T, strict=True)
            )
            waiting.append((a, b, np.full(len(a), time_ms), np.full(len(a), delayed)))
            if (count := count + len(a)) >= chunk_events:
                yield checked_events(source, *map(np.concatenate, zip(*waiting, strict=True)))
                waiting, count = [], 0
        if waiting:
            yield checked_events(source, *map(np.concatenate, zip(*waiting, strict=True)))


def _lists(
    reader: "petsird.BinaryPETSIRDReader",
) -> Iterator[tuple[int, bool, tuple[int, int], Array]]:
    """Yield each time block's detection bins, for each pair of module types."""
    for case in reader.read_time_blocks():
        if case.tag == "EventTimeBlock":
            block = case.value
            for delayed, matrix in (False, block.prompt_events), (True, block.delayed_events):
                for first, row in enumerate(matrix):
                    for second, events in enumerate(row):
                        if events:
                            bins = np.array([event.detection_bins for event in events], np.int64)
                            yield block.time_interval.start, delayed, (first, second), bins
