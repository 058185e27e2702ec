"""A table of numbers, as a text editor, a spreadsheet, ImageJ or MATLAB saves it."""

import csv
import re
from typing import NamedTuple

import numpy as np

from napari_colorvtv.files.model import FileError
from napari_colorvtv.files.text import decode_text

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_SPACE = " "


class _Row(NamedTuple):
    line: int
    cells: list[str]


def parse_table(content: bytes) -> np.ndarray:
    """The numbers as a 2-D array. Titles above them, comments and empty lines are passed over."""
    text = decode_text(content).replace("\N{MINUS SIGN}", "-")
    if "\0" in text:
        raise FileError("it is not a TIFF, a PNG or a text table")
    lines = {
        number: kept
        for number, line in enumerate(text.split("\n"), start=1)
        if (kept := re.sub(r"(^|\s)#.*|^\s*%.*", "", line)).strip(' \t\xa0,;|"')
    }
    if not lines:
        raise FileError("it is empty; it needs rows of numbers")
    separator = _separator(list(lines.values()))
    rows = [_Row(number, _split(line, separator)) for number, line in lines.items()]
    rows = _without_margins(_without_titles(rows))
    for row in rows:
        _check(row, rows[0])
    _refuse_thousands(rows)
    return np.array([[float(cell.replace(",", ".")) for cell in row.cells] for row in rows])


def _separator(lines: list[str]) -> str:
    """Judged by the lines of numbers, since a title may hold any punctuation."""
    numeric = [line.strip() for line in lines if not re.search(r"[^\W\d_eE]", line)]
    body = "\n".join(numeric or lines[-1:])
    for separator in ";|":
        if separator in body and not all(line.find(separator) == len(line) - 1 for line in numeric):
            return separator
    unquoted = re.sub(r'"[^"]*"', "0", body)
    if "\t" in body and not re.search(r",\s", unquoted):
        return "\t"
    # In "0,1 0,2" the commas are decimal. In "0,1,0", "0, 1" and "0.1,0.2" they separate.
    words = unquoted.split()
    spaced = len(words) > body.count("\n") + 1
    if "," not in unquoted or (
        spaced and all(_NUMBER.fullmatch(w) and w[-1] != "," for w in words)
    ):
        return _SPACE
    return ","


def _split(line: str, separator: str) -> list[str]:
    line = line.rstrip().rstrip(";")
    if separator == _SPACE:
        return [word.strip('"') for word in line.split()]
    cells = [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _without_titles(rows: list[_Row]) -> list[_Row]:
    """Drop the lines above the numbers. A row of numbers with a typing error is no title."""
    width = sum(map(bool, rows[-1].cells))
    for index, row in enumerate(rows):
        filled = [cell for cell in row.cells if cell]
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in filled)
        if numbers == len(filled) or (len(filled) == width and 2 * numbers >= width):
            return rows[index:]
    raise FileError(f"it holds no row of numbers; line {rows[-1].line} has {rows[-1].cells!r:.60}")


def _without_margins(rows: list[_Row]) -> list[_Row]:
    """Drop empty leading columns, and the 0, 1, 2, ... that pandas writes above and beside."""
    while all(row.cells[:1] == [""] for row in rows):
        rows = [_Row(line, cells[1:]) for line, cells in rows]
    head, *body = rows
    if body and head.cells[:1] == [""] and _counts(head.cells[1:]):
        return [_Row(line, cells[1:]) for line, cells in body]
    if body and len(head.cells) > 2 and _counts(head.cells) and len(body) == len(head.cells):
        return body
    return rows


def _counts(cells: list[str]) -> bool:
    return cells == [str(number) for number in range(len(cells))]


def _check(row: _Row, first: _Row) -> None:
    for column, cell in enumerate(row.cells, start=1):
        if not _NUMBER.fullmatch(cell):
            found = f"{cell!r:.40}" if cell else "an empty cell"
            raise FileError(f"line {row.line}, column {column} has {found}; it needs a number")
    if len(row.cells) != len(first.cells):
        raise FileError(
            f"line {row.line} has {len(row.cells)} numbers, but line {first.line} has "
            f"{len(first.cells)}; every row needs as many"
        )


def _refuse_thousands(rows: list[_Row]) -> None:
    """Stop at 1,234 among plain counts or decimal points, where it may mean either thing."""
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    commas = [(line, cell) for line, cell in cells if "," in cell]
    others = [cell for _, cell in cells if "," not in cell and float(cell) != 0]
    if commas and others and all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell) for _, cell in commas):
        line, cell = commas[0]
        raise FileError(
            f"line {line} has {cell!r}, whose comma may be decimal or mark thousands; "
            "save the table with decimal points and no thousands separators"
        )
