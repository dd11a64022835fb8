"""The numbered pictures that a scanner's header goes with."""

import glob
import re
from dataclasses import dataclass
from pathlib import Path

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.folders import visible
from sinoflow.pipeline.formats.headers import Header

NO_PICTURES = {"data.counts": 'the projections, which were not found; for example "scan_*.tif"'}


@dataclass(frozen=True)
class Pictures:
    """A pattern that names the projections alone, and how many they are."""

    pattern: str
    count: int


def numbered_pictures(header: Header, folder: Path, prefix: str, views: int) -> Pictures | None:
    """Return prefix0001.tif and the rest, without previews and results."""
    pattern = re.compile(rf"({re.escape(prefix)})(\d+)(\.tiff?|\.png)", re.IGNORECASE)
    names = [path.name for path in visible(folder)] if folder.is_dir() else []
    matches = [match for name in names if (match := pattern.fullmatch(name))]
    if not matches:
        return None
    numbers = [int(match[2]) for match in matches]
    is_whole = max(numbers) - min(numbers) + 1 == len(numbers)
    # Some scanners repeat the first view at the end.
    if len(matches) not in (views, views + 1) or not is_whole:
        raise InputError(
            f"{header.path} lists {views} projections, but {folder} has {len(matches)} named like "
            f"{matches[0][0]}, numbered {min(numbers)} to {max(numbers)}. Copy the whole scan."
        )
    start, digits, suffix = matches[0].groups()
    same_length = len({len(match[2]) for match in matches}) == 1
    number = "[0-9]" * len(digits) if same_length else "[0-9]*"
    return Pictures(str(folder / f"{glob.escape(start)}{number}{suffix}"), len(matches))
