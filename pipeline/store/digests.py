"""The hash of raw files' content, remembered for as long as the files are untouched."""

import hashlib
import json
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import xxhash

from sinoflow.pipeline.store.sharing import share

SETTLED_S = 2.0  # the coarsest clock of a file system: a second write within it leaves no trace
_folder: ContextVar[Path | None] = ContextVar("digests", default=None)


@contextmanager
def remembering(folder: Path) -> Iterator[None]:
    """Keep the digests that the `with` block computes in a folder, if that exists."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def file_digest(file: Path) -> bytes:
    """Return the 128-bit hash of a file's bytes."""
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, xxhash.xxh3_128).digest()  # type: ignore[arg-type]


def signature_of(files: Sequence[Path]) -> tuple[str, float]:
    """Return a text that any write to the files changes, and the time of the last write.

    A program can set a file's mtime back, but not its ctime.
    """
    stats = [file.stat() for file in files]
    facts = [(s.st_size, s.st_mtime_ns, s.st_ctime_ns, s.st_ino) for s in stats]
    text = ascii([[str(file.absolute()) for file in files], facts])
    return xxhash.xxh3_128_hexdigest(text.encode()), max((s.st_ctime for s in stats), default=0)


def content_of(files: Sequence[Path], meanings: Sequence[str] = ()) -> str:
    """Return a hash of the files' bytes in this order, and of what each means to its reader.

    The files' names do not count. One file that stands alone needs no meaning.
    """
    signature, changed = signature_of(files)
    digest = xxhash.xxh3_128(json.dumps(meanings).encode() if any(meanings) else b"")
    name = xxhash.xxh3_128_hexdigest(signature.encode() + digest.digest())
    folder, settled = _folder.get(), time.time() - changed > SETTLED_S
    note = folder / (name if any(meanings) else signature) if folder else None
    if note and (content := _remembered(note)):
        return content
    hashes = {file: file_digest(file) for file in dict.fromkeys(files)}
    digest.update(b"".join(hashes[file] for file in files))
    content = digest.hexdigest()
    if note and settled and signature_of(files)[0] == signature:
        with suppress(OSError):
            note.write_text(f"{content} {xxhash.xxh3_64_hexdigest(content.encode())}")
            share(note, note.parent)
    return content


def forget(folder: Path, age_s: float) -> None:
    """Remove the digests that are older than this, and nothing else that the folder holds."""
    for note in folder.glob("*"):
        if re.fullmatch("[0-9a-f]{32}", note.name) and not note.is_symlink() and _remembered(note):
            with suppress(FileNotFoundError):
                if time.time() - note.stat().st_mtime > age_s:
                    note.unlink()


def _remembered(note: Path) -> str | None:
    """Return the digest in a file that `content_of` wrote, if it is whole."""
    with suppress(OSError, ValueError), note.open() as stream:
        content, _, check = stream.read(64).partition(" ")
        if check == xxhash.xxh3_64_hexdigest(content.encode()):
            return content
    return None
