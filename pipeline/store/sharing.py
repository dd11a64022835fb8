"""Lets everyone who may write to a folder also use what we make in it, whatever the umask."""

import os
import stat
from contextlib import suppress
from pathlib import Path

_WRITERS = (stat.S_IWGRP, stat.S_IRWXG), (stat.S_IWOTH, stat.S_IRWXO)


def shared_bits(folder: Path) -> int:
    """Return all permission bits of the group and the others, where they may write a folder."""
    mode = folder.stat().st_mode
    return sum(bits for write, bits in _WRITERS if mode & write)


def share(path: Path, like: Path) -> None:
    """Open a new file, or a new folder with all in it, to those who may write to `like`."""
    if not hasattr(os, "chown") or not (bits := shared_bits(like)):  # on Windows it inherits that
        return
    group = like.stat().st_gid
    for entry in path, *path.rglob("*"):
        facts = entry.lstat()
        if stat.S_ISLNK(facts.st_mode):
            continue
        # Another user may own it, and some file systems have neither groups nor modes.
        with suppress(OSError):
            if facts.st_gid != group and bits & stat.S_IRWXG:
                os.chown(entry, -1, group)
        with suppress(OSError):
            added = bits if stat.S_ISDIR(facts.st_mode) else bits & 0o666
            entry.chmod(stat.S_IMODE(facts.st_mode) | added)


def make_shared_folder(path: Path) -> Path:
    """Make a folder for all who may write to its parent. One that exists is left as it is."""
    try:
        path.mkdir(parents=True)
    except FileExistsError:
        if not path.is_dir():
            raise
    else:
        share(path, path.parent)
    return path
