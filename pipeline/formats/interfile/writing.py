"""Writes sinograms in Interfile, as STIR reads them. They appear whole and replace nothing."""

import filecmp
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.interfile.layout import Layout
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.homeless import can_write

Entries = Mapping[str, object]


def write_sinograms(
    layout: Layout, headers: Mapping[Path, Entries], views: Iterable[Sequence[Array]]
) -> None:
    """Write headers in one folder, each with its own entries and its .s file beside it.

    `views` gives, view after view, a (position, plane) array for each header. Files that are there
    already must be the same, byte for byte, and stay.
    """
    folder = next(iter(headers)).absolute().parent
    if not can_write(folder):
        raise InputError(f"--out: cannot write to {folder}. Name another place.")
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(".partial", ".sinograms.", folder) as temporary:
        drafts = [Path(temporary, path.name) for path in headers]
        for draft, entries in zip(drafts, headers.values(), strict=True):
            draft.write_text(_header_text(layout, draft, entries), encoding="utf-8", newline="\n")
            draft.with_suffix(".s").touch()
        for view, sinograms in enumerate(views):
            for draft, values in zip(drafts, sinograms, strict=True):
                _write_view(draft.with_suffix(".s"), layout, view, values)
        files = [*(draft.with_suffix(".s") for draft in drafts), *drafts]
        for file in files:
            target = folder / file.name
            if os.path.lexists(target) and not (
                target.is_file() and filecmp.cmp(file, target, shallow=False)
            ):
                raise InputError(
                    f"--out: {target} exists, and sinoflow will not overwrite it. Move it away, "
                    "or name another."
                )
        for file in files:
            if not os.path.lexists(folder / file.name):
                file.rename(folder / file.name)


def _write_view(path: Path, layout: Layout, view: int, values: Array) -> None:
    """Put a view in its place in each segment, which is (view, plane, position)."""
    rows, first = np.ascontiguousarray(values.T, "<f4"), 0
    with path.open("r+b") as stream:
        for segment in layout.segments:
            stream.seek(4 * layout.positions * (first * layout.views + view * segment.planes))
            stream.write(rows[first : first + segment.planes].tobytes())
            first += segment.planes


def _header_text(layout: Layout, path: Path, more: Entries) -> str:
    """Return a header. STIR reads it from the top, so a count must come before what it counts."""
    cylinder = layout.cylinder
    least, most, planes = (
        f"{{{','.join(map(str, own))}}}" for own in zip(*layout.segments, strict=True)
    )
    entries = {
        "!INTERFILE": "",
        "!imaging modality": "PT",
        "name of data file": path.with_suffix(".s").name,
        "originating system": "Userdefined",
        "!version of keys": "STIR6.0",
        "!GENERAL DATA": "",
        "!GENERAL IMAGE DATA": "",
        "!type of data": "PET",
        "imagedata byte order": "LITTLEENDIAN",
        "!PET STUDY (General)": "",
        "!PET data type": "Emission",
        "applied corrections": "{None}",
        "!number format": "float",
        "!number of bytes per pixel": 4,
        "number of dimensions": 4,
        "matrix axis label [4]": "segment",
        "!matrix size [4]": len(layout.segments),
        "matrix axis label [3]": "view",
        "!matrix size [3]": layout.views,
        "matrix axis label [2]": "axial coordinate",
        "!matrix size [2]": planes,
        "matrix axis label [1]": "tangential coordinate",
        "!matrix size [1]": layout.positions,
        "minimum ring difference per segment": least,
        "maximum ring difference per segment": most,
        "Scanner parameters": "",
        "Number of rings": cylinder.rings,
        "Number of detectors per ring": cylinder.detectors,
        "Inner ring diameter (cm)": cylinder.radius_mm / 5,
        "Average depth of interaction (cm)": cylinder.depth_mm / 10,
        "Distance between rings (cm)": cylinder.ring_mm / 10,
        "Default bin size (cm)": np.pi * cylinder.reach_mm / cylinder.detectors / 10,
        "View offset (degrees)": cylinder.offset_deg,
        "Maximum number of non-arc-corrected bins": layout.positions,
        "Default number of arc-corrected bins": layout.positions,
        **{
            f"Number of {what} in {direction} direction": 1
            for what in ("blocks per bucket", "crystals per block", "crystals per singles unit")
            for direction in ("transaxial", "axial")
        },
        "Number of detector layers": 1,
        "End scanner parameters": "",
        "number of time frames": 1,
        **more,
        "!END OF INTERFILE": "",
    }
    return "".join(
        f"{'; ' * key.startswith('sinoflow ')}{key} := "
        f"{f'{value:.9g}' if isinstance(value, float) else value}".rstrip()
        + "\n"
        for key, value in entries.items()
    )
