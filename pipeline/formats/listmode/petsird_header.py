"""Opens a PETSIRD file with the format's own library, and places the crystals of its header."""

import hashlib
import json
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.folders import head_of
from sinoflow.pipeline.formats.limits import MAX_CRYSTALS, check_size
from sinoflow.pipeline.formats.listmode.numbering import CrystalTable, numbered
from sinoflow.pipeline.grid import Array

if TYPE_CHECKING:
    import petsird

# The last release of the library that reads each schema, by the start of the schema's SHA-256.
_RELEASES = {
    "385891bc93": "0.2.1", "73f3dbe27e": "0.3.0", "28d35047ff": "0.4.0", "46717d28d6": "0.5.0",
    "3147f1625f": "0.7.0", "1a0d24bdc1": "0.7.2", "a4f2077529": "0.9.1", "9783b302ea": "0.10.0",
    "5a76b764ea": "0.11.1", "d154c83dce": "0.12.0",
}  # fmt: skip


def reader_of(path: Path, stream: BinaryIO) -> "petsird.BinaryPETSIRDReader":
    """Return the library's reader, or raise InputError if the file is of another version."""
    import petsird

    try:
        return petsird.BinaryPETSIRDReader(stream)
    except RuntimeError as error:
        raise InputError(_way_forward(path)) from error


def _way_forward(path: Path) -> str:
    """Return what to do about a file of another version. It starts with its schema, as JSON."""
    head = head_of(path, 2**16).decode("latin-1")
    start = head.find('{"protocol"')
    schema = head[start : json.JSONDecoder().raw_decode(head, start)[1]]
    release = _RELEASES.get(hashlib.sha256(schema.encode("latin-1")).hexdigest()[:10])
    own = f"the installed petsird, {version('petsird')}, reads only its own version"
    if not release:
        return (
            f"{path} is in a version of PETSIRD that sinoflow does not know, and {own}. Install "
            "the one that wrote it: `pip install --upgrade petsird`, or `pip install petsird==X`."
        )
    if release.startswith(("0.2", "0.3", "0.4", "0.5")):
        return (
            f"{path} is in the early PETSIRD {release}, and sinoflow reads 0.6 and later. With "
            f"`pip install petsird=={release}` in another environment, save its crystals and its "
            "events as the two tables that docs/formats.md describes."
        )
    return f"{path} is in PETSIRD {release}, and {own}. Run `pip install petsird=={release}`."


def crystals_in(path: Path, scanner: "petsird.ScannerInformation") -> tuple[CrystalTable, Array]:
    """Return the crystals of a header's scanner, and the number of each of its elements."""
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
