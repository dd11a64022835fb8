"""Tables of numbers in text, as programs, people and spreadsheets save them."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice, zip_longest
from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.decoding import open_text
from sinoflow.pipeline.formats.limits import (
    MAX_LINE_CHARACTERS,
    MAX_LIST_NUMBERS,
    check_size,
    reading,
)
from sinoflow.pipeline.formats.units import degrees_per, mm_per
from sinoflow.pipeline.grid import Array

Line = tuple[int, str]
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_SPOILT = re.compile(r"(?i)nan|[+-]?inf|n/a|#.*|\W*\d[\w.,]{0,11}\W*")
_UNITS = {"", "s", "ms", "us", "ns", "ps", "kev", "ma"}  # besides those of length and angle
INDEX_NAMES = {"view", "index", "frame", "id"}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "°": None, "\ufeff": None})
_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_COMMENT = re.compile(r"(?!#[A-Z/0]+[!?]|#N/A)(#|%|//|```)")  # #DIV/0! is a spoilt cell
_PADDING = ' \t\n,;|"\0\x1a[]'
_MATRIX_ROW = re.compile(r"(?:\w+ *= *(?=\[))?[ \t\[]*+([-+\d.eE, \t]++)[\];,]*+")


@dataclass(frozen=True)
class NumberTable:
    """Rows of numbers. A cell that holds none is NaN, and an error once its column is used."""

    path: Path
    names: tuple[str, ...]
    """In lower case, with _ between words: "X (mm)" is x_mm. Empty if there is no header."""
    values: Array
    lines: list[Line]

    def find(self, *names: str) -> int | None:
        """Return the column with the first of these names that the table has."""
        for name in names:
            if self.names.count(name) > 1:
                raise InputError(f"{self.path} has two columns named {name}. Remove one.")
            if name in self.names:
                return self.names.index(name)
        return None

    def column(self, index: int) -> Array:
        """Return a column, or raise InputError with the first line in which it is no number."""
        values = self.values[:, index]
        if not np.isfinite(values).all():
            number, text = self.lines[int(np.argmin(np.isfinite(values)))]
            name = self.names[index] if self.names else index + 1
            raise InputError(
                f"{self.path}, line {number}: column {name} of {text[:60]!r} is not a plain "
                "number. Write it as in 1234.5."
            )
        return values


def to_number(cell: str) -> float:
    """Return a number with a decimal point or comma, or else NaN."""
    cell = cell.translate(_TYPOGRAPHY).strip().lstrip("'")
    if _NUMBER.fullmatch(cell):
        return float(cell.replace(",", "."))
    return _TRUTH.get(cell.lower(), np.nan)


def read_table(path: Path, one_column: bool = False) -> NumberTable:
    """Return a whole table. With `one_column`, a line such as 1,5 is one number and not two."""
    parts, count = [], 0
    for part in table_chunks(path, one_column=one_column):
        parts.append(part)
        count += part.values.size
        check_size(path, [count], MAX_LIST_NUMBERS, "numbers")
    values = np.concatenate([part.values for part in parts])
    return NumberTable(path, parts[0].names, values, [x for part in parts for x in part.lines])


def table_chunks(path: Path, rows: int = 2**16, one_column: bool = False) -> Iterator[NumberTable]:
    """Yield a table of any length, `rows` at a time."""
    with reading(path, "a table"):
        lines = _lines(path)
        head = list(islice(lines, 2000))
        separator = _separator(path, head, one_column)
        start, names = _header(path, head, separator)
        width = len(names) or len(_split(head[start][1], separator))
        body = (x for x in chain(head[start:], lines) if not _COMMENT.match(x[1]))
        while chunk := list(islice(body, rows)):
            yield NumberTable(path, names, _values(path, chunk, separator, width), chunk)


def _lines(path: Path) -> Iterator[Line]:
    with open_text(path) as stream:
        for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE_CHARACTERS), ""), 1):
            if len(line) == MAX_LINE_CHARACTERS:
                raise InputError(f"{path}, line {number} is too long. Write one entry a line.")
            if line.strip(_PADDING):
                line = (line if line.isascii() else line.translate(_TYPOGRAPHY)).strip(" \n")
                yield number, _bare(line) if line[-1] in "];" or "[" in line else line


def _bare(line: str) -> str:
    """Return a line without the marks of a list, or of a matrix as MATLAB or Python writes it."""
    # In a shorter row, such as "1,5;", the semicolon may be what separates the cells.
    if (row := _MATRIX_ROW.fullmatch(line)) and len(row[1].replace(",", " ").split()) > 3:
        return row[1].strip()
    return line[1:-1] if line[0] + line[-1] == "[]" else line


def _split(line: str, separator: str) -> list[str]:
    line = line.partition(" #")[0]
    if separator == " ":
        line = line.replace("\t", " ")
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numbers_in(cells: list[str]) -> int:
    return sum(not np.isnan(to_number(cell)) for cell in cells)


def _separator(path: Path, head: list[Line], one_column: bool) -> str:
    """Return the separator that turns the most lines into numbers, a comma as the last resort."""
    texts = [text for _, text in head if not _COMMENT.match(text)][-200:]

    def score(separator: str) -> tuple[float, bool]:
        rows = [[cell for cell in _split(text, separator) if cell] for text in texts]
        share = sum(_numbers_in(row) / len(row) for row in rows if row)
        return share, any(len(row) > 1 for row in rows)

    scores = {separator: score(separator) for separator in ";\t|, :"}
    best = max(scores, key=lambda separator: scores[separator])
    if best != ",":
        return best
    if scores[" "] == scores[","]:  # "0, 1, 2"
        return ","
    pairs = [text.split(",") for text in texts if _NUMBER.fullmatch(text)]
    titled = any("," in text for text in texts if not _numbers_in(_split(text, ",")))
    if not one_column or titled or scores[";"][0] < scores[","][0]:
        return ","
    whole = [to_number(pair[0]) for pair in pairs if len(pair) == 2]
    counts_up = len(whole) == len(pairs) and (np.diff(whole) == 1).all()
    if counts_up and len({pair[1] for pair in pairs}) > 2:
        raise InputError(
            f"{path}: {texts[-1]!r} may be one number with a decimal comma, or an index and a "
            "number. Use a decimal point, or add a header that names the columns."
        )
    return ";"


def _header(path: Path, head: list[Line], separator: str) -> tuple[int, tuple[str, ...]]:
    """Return the first row of numbers, and the names in the nearest line above that fits it."""
    rows = [[] if _COMMENT.match(text) else _split(text, separator) for _, text in head]
    filled = [_numbers_in(row) for row in rows]
    usual = int(np.median([count for count in filled if count] or [0]))
    if not usual:
        raise InputError(f"{path} holds no numbers. Save them as text, one row a line.")
    # A title such as "Scan 12" starts with a word and has fewer numbers than cells.
    starts = [
        count > 0 and (count == len(row) or _numbers_in(row[:1]) or (count >= max(usual, 2)))
        for row, count in zip(rows, filled, strict=True)
    ]
    start = starts.index(True) if any(starts) else next(k for k, n in enumerate(filled) if n)
    while start and _is_spoilt(rows[start - 1], rows[start], rows[start - 2] if start > 1 else []):
        start -= 1
    width = len(rows[start])
    if separator != " " and start and separator in head[start][1]:  # its last cells may be empty
        width = max(width, len(rows[start - 1]))
    return start, _names([text for _, text in head[:start]], separator, width)


def _is_spoilt(row: list[str], below: list[str], above: list[str]) -> bool:
    """Return whether a line just above the numbers is a damaged row, and not a title."""
    has_digit = [bool(re.search(r"(?<![^\W\d])\d", "\t".join(cells))) for cells in (row, above)]
    under_names = len(above) == len(below) and has_digit == [True, False]
    mostly_numbers = len(row) == len(below) and _numbers_in(row) > len(row) / 2
    return bool(row) and (under_names or mostly_numbers or bool(_SPOILT.fullmatch(row[0])))


def _names(above: list[str], separator: str, width: int) -> tuple[str, ...]:
    titles = [re.sub(r" +(?=[(\[])", "_", text.lstrip("#%/ ")) for text in reversed(above)]
    units = [_name(cell) for cell in _split(titles[0], separator)] if len(titles) > 1 else []
    # A row of units belongs to the names above it.
    if units and all(unit in _UNITS or mm_per(unit) or degrees_per(unit) for unit in units):
        pairs = zip_longest(_names(above[:-1], separator, width), units, fillvalue="")
        return tuple(_name(f"{name.removesuffix(f'_{unit}')} {unit}") for name, unit in pairs)
    # Names that do not fit the rows still count, or the columns would be taken by their places.
    cells = _split(titles[0], separator) if titles and separator != " " else []
    if len(cells) > 1 and width > 1:
        return tuple(map(_name, cells))
    cells = re.split(r"[,;\t|]", titles[0]) if titles else []
    if width == 1 and len(cells) > 1 and _name(cells[0]) in INDEX_NAMES:
        return (_name(cells[0]),)  # the rows lack their values, and so their separators
    for title in titles:
        for cells in _split(title, separator), _split(title, " "):
            if len(cells) == width:
                return tuple(map(_name, cells))
    return ()


def _name(cell: str) -> str:
    return "_".join(re.findall(r"[^\W_]+", cell.lower()))


def _values(path: Path, chunk: list[Line], separator: str, width: int) -> Array:
    try:
        delimiter = None if separator == " " else separator
        values = np.loadtxt([x for _, x in chunk], delimiter=delimiter, ndmin=2, comments=None)
        if values.shape == (len(chunk), width):
            return values
    except ValueError:
        pass  # decimal commas, quotes or words: the slow way copes, or names the line
    rows = [_split(text, separator) for _, text in chunk]
    for (number, text), row in zip(chunk, rows, strict=True):
        if len(row) > width:
            raise InputError(
                f"{path}, line {number}: {text[:60]!r} has {len(row)} cells, where {width} were "
                "expected. Give each row the same columns, and remove any text below the table."
            )
        row += [""] * (width - len(row))
    _check_commas(path, chunk, rows)
    return np.array([[to_number(cell) for cell in row] for row in rows])


def _check_commas(path: Path, chunk: list[Line], rows: list[list[str]]) -> None:
    """Refuse a number such as 1,234 where its comma may group the thousands."""
    found = [
        (line, index, cell)
        for line, row in zip(chunk, rows, strict=True)
        for index, cell in enumerate(row)
        if "," in cell and _NUMBER.fullmatch(cell)
    ]
    if found and all(_GROUPED.fullmatch(cell) for *_, cell in found):
        (number, _), index, cell = found[0]
        if any("," not in row[index] and row[index] != "0" for row in rows):
            raise InputError(
                f"{path}, line {number}: {cell} may be {cell.replace(',', '.')} or "
                f"{cell.replace(',', '')}. Write it without the comma."
            )
