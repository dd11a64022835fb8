"""Reads text as people save it: in Unicode or a code page of Windows, with any line ends."""

from pathlib import Path
from typing import TextIO

import chardet

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.folders import head_of
from sinoflow.pipeline.formats.limits import MAX_TEXT_BYTES, check_size, reading

HEAD_BYTES = 2**20
PADDING = "\0\x1a"  # some instruments fill a file's last block with these
# Our files are mostly digits, with a few µ and °. In so little text, a longer list of code pages
# takes Windows-1252 for DOS, Thai, Cyrillic or Korean.
ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "cp932", "gb18030"),
)


def open_text(path: Path) -> TextIO:
    """Return a stream of the file's text, whose lines end in a line feed."""
    head = head_of(path, HEAD_BYTES).rstrip(PADDING.encode())
    if b"\0" in head:  # in UTF-16 and UTF-32, some of those zeros belong to the last character
        head += bytes(-len(head) % 4)
    found = chardet.detect(head, max_bytes=HEAD_BYTES, include_encodings=ENCODINGS)
    with reading(path, "text"):  # chardet names no encoding for a binary file
        return path.open(encoding=found["encoding"] or "cp1252", errors="replace")


def read_text(path: Path) -> str:
    """Return the whole of a text file, with no byte-order mark and with line feeds."""
    with open_text(path) as stream, reading(path, "text"):
        check_size(path, [path.stat().st_size or 1], MAX_TEXT_BYTES, "bytes of text")
        text = stream.read().rstrip(PADDING)
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text.")
    return text
