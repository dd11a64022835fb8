"""The numbered pictures that a scanner's header goes with."""

import glob
import re
from pathlib import Path

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.folders import visible
from sinoflow.pipeline.formats.headers import Header

NO_PICTURES = {"data.counts": 'the projections, which were not found; for example "scan_*.tif"'}


def numbered_pictures(header: Header, folder: Path, prefix: str, views: int) -> str | None:
    """Return a pattern for prefix0001.tif and the rest, which leaves out previews and results."""
    pattern = re.compile(rf"({re.escape(prefix)})(\d+)(\.tiff?|\.png)", re.IGNORECASE)
    names = [path.name for path in visible(folder)] if folder.is_dir() else []
    matches = [match for name in names if (match := pattern.fullmatch(name))]
    if not matches:
        return None
    if len(matches) not in (views, views + 1):  # some scanners repeat the first view at the end
        raise InputError(
            f"{header.path} lists {views} projections, but {folder} has {len(matches)} named like "
            f"{matches[0][0]}. Copy the whole scan."
        )
    start, digits, suffix = matches[0].groups()
    same_length = len({len(match[2]) for match in matches}) == 1
    number = "[0-9]" * len(digits) if same_length else "[0-9]*"
    return f"{folder}/{glob.escape(start)}{number}{suffix}"
