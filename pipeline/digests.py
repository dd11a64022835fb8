"""The hash of raw files' content, remembered for as long as the files are untouched."""

import hashlib
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import xxhash

SETTLED_S = 2.0  # the coarsest clock of a file system: a second write within it leaves no trace
_folder: ContextVar[Path | None] = ContextVar("digests", default=None)


@contextmanager
def remembering(folder: Path) -> Iterator[None]:
    """Keep digests in a folder, if it exists."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def file_digest(file: Path) -> bytes:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, xxhash.xxh3_128).digest()  # type: ignore[arg-type]


def signature_of(files: Sequence[Path]) -> tuple[str, float]:
    """A text that any write to the files changes, and the time of the last one.

    A program can set a file's mtime back, but not its ctime.
    """
    stats = [file.stat() for file in files]
    facts = [(s.st_size, s.st_mtime_ns, s.st_ctime_ns, s.st_ino) for s in stats]
    text = ascii([[str(file.absolute()) for file in files], facts])
    return xxhash.xxh3_128_hexdigest(text.encode()), max((s.st_ctime for s in stats), default=0)


def content_of(files: Sequence[Path]) -> str:
    """Names count only among several files, where they give the order and the roles."""
    signature, changed = signature_of(files)
    folder, settled = _folder.get(), time.time() - changed > SETTLED_S
    with suppress(OSError, ValueError):
        if folder:
            content, _, check = (folder / signature).read_text().partition(" ")
            if check == xxhash.xxh3_64_hexdigest(content.encode()):
                return content
    digest = xxhash.xxh3_128()
    for file in files:
        digest.update(file.name.encode(errors="replace") if len(files) > 1 else b"")
        digest.update(file_digest(file))
    content = digest.hexdigest()
    if folder and settled and signature_of(files)[0] == signature:
        with suppress(OSError):
            check = xxhash.xxh3_64_hexdigest(content.encode())
            (folder / signature).write_text(f"{content} {check}")
    return content
