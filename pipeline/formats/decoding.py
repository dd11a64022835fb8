"""Text as people save it: any common encoding, any line ends."""

import codecs
from pathlib import Path
from typing import TextIO

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.folders import head_of
from sinoflow.pipeline.formats.limits import MAX_TEXT_BYTES, check_size, reading

_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)


def _encoding(head: bytes) -> str:
    for marks, name in _MARKS:
        if head.startswith(marks):
            return name
    for start, name in (1, "utf-16-le"), (0, "utf-16-be"):
        if head[start::2].count(0) > len(head) / 4:
            return name
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head, final=len(head) < 2**20)
    except UnicodeDecodeError:
        return "cp1252"  # Latin-1 as Windows writes it
    return "utf-8"


def open_text(path: Path) -> TextIO:
    """A stream whose lines end in a line feed."""
    encoding = _encoding(head_of(path, 2**20))
    with reading(path, "text"):
        return path.open(encoding=encoding, errors="replace")


def read_text(path: Path) -> str:
    """The whole of a text file, with no byte-order mark and with line feeds."""
    with open_text(path) as stream, reading(path, "text"):
        check_size(path, [path.stat().st_size or 1], MAX_TEXT_BYTES, "bytes of text")
        text = stream.read().rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text.")
    return text
