"""Where caches go when the user has no home folder that can be written, as in many containers."""

import os
import stat
import tempfile
from pathlib import Path


def can_write(folder: Path) -> bool:
    """Return whether files can be made in a folder, or the folder itself if it is missing."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


def has_home() -> bool:
    """Return whether the user has a home folder that can be written."""
    home = os.path.expanduser("~")
    return os.path.isdir(home) and can_write(Path(home))


def private_folder(name: str) -> Path:
    """Return a temporary folder that lasts from run to run, and is this user's alone.

    Code is loaded from it, so one that another user could have filled raises PermissionError.
    """
    user = os.getuid() if hasattr(os, "getuid") else None  # on Windows each has a temporary folder
    top = Path(tempfile.gettempdir()) / ("sinoflow" if user is None else f"sinoflow-{user}")
    top.mkdir(mode=0o700, exist_ok=True)
    facts = top.lstat()
    is_shared = user is not None and (facts.st_uid != user or facts.st_mode & 0o077)
    if not stat.S_ISDIR(facts.st_mode) or is_shared:
        raise PermissionError(f"{top} is not this user's private folder")
    (top / name).mkdir(exist_ok=True)
    return top / name
