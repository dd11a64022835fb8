"""Text headers of "key = value" lines: scanner logs, Interfile and their like."""

import math
import re
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.decoding import read_text
from sinoflow.pipeline.formats.facts import Fact
from sinoflow.pipeline.formats.folders import visible
from sinoflow.pipeline.formats.tables import to_number

MAX_HEADER_BYTES = 2**22


def plain_name(key: str) -> str:
    """Return a key or a column's name without case, spaces and marks, in which writers differ."""
    return re.sub(r"[\W_]", "", key.lower().replace("µ", "u").replace("μ", "u"))


@dataclass(frozen=True)
class Header:
    """The entries of a header.

    Where a key comes twice the first counts, as logs append the settings of later programs, unless
    it is asked for as "[Section] key". A method that is given no default raises InputError for a
    missing key.
    """

    path: Path
    entries: dict[str, str]

    def __contains__(self, key: str) -> bool:
        return bool(self.entries.get(plain_name(key)))

    def text(self, key: str, default: str | None = None) -> str:
        """Return an entry as it is written."""
        if key not in self and default is None:
            raise InputError(f"{self.path} has no '{key}'. Add it, or copy the whole file again.")
        return self.entries.get(plain_name(key)) or default or ""

    def number(self, key: str, default: float | None = None) -> float:
        """Return an entry as a finite number, without any unit after it."""
        if key not in self and default is not None:
            return default
        value = to_number(re.sub(r"\s+[^\d\s].*", "", self.text(key)))  # without a unit after it
        if not math.isfinite(value):
            raise self._wrong(key, "a number, as in 1234.5")
        return value

    def positive(self, key: str, default: float | None = None) -> float:
        """Return an entry that must be a number above 0."""
        if (value := self.number(key, default)) <= 0:
            raise self._wrong(key, "above 0")
        return value

    def count(self, key: str, default: int | None = None, least: int = 1, most: int = 2**40) -> int:
        """Return an entry that must be a whole number from `least` to `most`."""
        value = self.number(key, default)
        if value != int(value) or not least <= value <= most:
            raise self._wrong(key, f"a whole number from {least} to {most:,}")
        return int(value)

    def origin(self, key: str) -> str:
        """Return words that say where an entry stands."""
        return f"{key} in {self.path.name}"

    def fact(self, key: str, scale: float = 1) -> Fact:
        """Return an entry that must be above 0, times a scale, with where it stands."""
        return Fact(self.positive(key) * scale, self.origin(key))

    def nonzero(self, *keys: str) -> list[str]:
        """Return those of the keys whose entries are numbers other than 0."""
        return [key for key in keys if self.number(key, 0)]

    def file(self, key: str) -> Path:
        """Return the file that an entry names, or else the one of that name beside the header."""
        name = self.text(key)
        beside = self.path.parent / PureWindowsPath(name).name
        for path in self.path.parent / name, beside:
            if len(name) < 250 and path.is_file():
                return path
        raise InputError(f"{self.path}: '{key}' names {name}, which is missing. Copy it too.")

    def _wrong(self, key: str, expected: str) -> InputError:
        return InputError(
            f"{self.path}: '{key}' is {self.text(key)[:60]!r}. It must be {expected}."
        )


def read_header(path: Path) -> Header:
    """Return the entries of a file of lines like `key = value`, `key := value` or `key: value`."""
    return header_in(read_text(path), path)


def header_in(text: str, path: Path) -> Header:
    """Return the entries of a header's text."""
    entries: dict[str, str] = {}
    section = ""
    for line in text.split("\n"):
        section = line if re.fullmatch(r"\s*\[[^=:]*\]\s*", line) else section
        key, *value = re.split(r":=" if ":=" in line else r"[=:]", line.strip(), maxsplit=1)
        if value and not key.startswith((";", "#")):
            for name in key, section + key:
                entries.setdefault(plain_name(name), value[0].partition(" #")[0].strip().strip('"'))
    return Header(path, entries)


def headers_with(path: Path, suffix: str, key: str) -> list[Header]:
    """Return the headers with this suffix and key, from a folder or from one file."""
    headers = []
    for file in visible(path) if path.is_dir() else [path]:
        named = suffix in [part.lower() for part in file.suffixes]
        if named and file.is_file() and file.stat().st_size < MAX_HEADER_BYTES:
            try:
                headers.append(read_header(file))
            except InputError:
                continue  # another kind of file with the same suffix
    return [header for header in headers if key in header]


def only_header(path: Path, headers: list[Header]) -> Header:
    """Return the one header of a path, or raise InputError if it holds several scans."""
    if len(headers) > 1:
        names = ", ".join(header.path.name for header in headers[:6])
        raise InputError(f"{path} holds several scans: {names}. Name one of these files.")
    return headers[0]


def header_of(path: Path, suffix: str, key: str) -> Header:
    """Return the header at a path, or the one beside a binary file whose `key` names that file."""
    if own := headers_with(path, suffix, key):
        return own[0]
    for header in headers_with(path.parent, suffix, key):
        if PureWindowsPath(header.text(key)).name == path.name:
            return header
    raise InputError(f"{path} needs a {suffix} header beside it whose '{key}' names it.")
