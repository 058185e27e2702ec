"""A table of numbers, as a text editor, a spreadsheet, ImageJ or MATLAB saves it."""

import csv
import re
from typing import NamedTuple

import numpy as np

from napari_colorvtv.core.errors import FileError
from napari_colorvtv.files.text import decode_text

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_COMMENT = re.compile(r"(^|\s)#(?![A-Z/0]+[!?]|N/A|NV|#+[,;\t]).*|^\s*(%|```).*")
"""A spreadsheet's #DIV/0! is a bad cell, not a comment."""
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
        if (kept := _COMMENT.sub("", line)).strip(' \t\xa0,;|"')
    }
    if not lines:
        raise FileError("it is empty; it needs rows of numbers")
    separator = _separator(list(lines.values()))
    rows = [_Row(number, _split(line, separator)) for number, line in lines.items()]
    rows = _numbers_only(rows)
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


def _first_row_of_numbers(rows: list[_Row]) -> int:
    """A row of numbers with a typing error is no title, and must not be dropped as one."""
    width = sum(map(bool, rows[-1].cells))
    for index, row in enumerate(rows):
        filled = [cell for cell in row.cells if cell]
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in filled)
        mistyped = len(filled) == width and 2 * numbers >= width
        if numbers >= min(len(filled), width) or mistyped:
            return index
    raise FileError(f"it holds no row of numbers; line {rows[-1].line} has {rows[-1].cells!r:.60}")


def _numbers_only(rows: list[_Row]) -> list[_Row]:
    """Drop titles, empty leading columns, and the numbering that pandas and ImageJ write."""
    start = _first_row_of_numbers(rows)
    head, *body = rows[start:]
    numbered = head.cells[1:] if head.cells[0] == "" else head.cells
    has_corner = bool(body) and body[0].cells[0] != head.cells[0] == ""
    if _counts(numbered, 0) and (has_corner or len(body) == len(numbered) > 2):
        start += 1
    above, rows = rows[start - 1].cells if start else [], rows[start:]
    first_column = [row.cells[0] for row in rows]
    if above[:1] == [""] and (_counts(first_column, 0) or _counts(first_column, 1)):
        rows = [_Row(line, cells[1:]) for line, cells in rows]
    while all(row.cells[:1] == [""] for row in rows):
        rows = [_Row(line, cells[1:]) for line, cells in rows]
    return rows


def _counts(cells: list[str], first: int) -> bool:
    return cells == [str(number) for number in range(first, first + len(cells))]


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
    """Stop at 1,234 or 1.234 among plain counts, where it may mean either thing."""
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    for mark in ",.":
        marked = [(line, cell) for line, cell in cells if mark in cell]
        has_others = any(mark not in cell and cell.strip("0.,") for _, cell in cells)
        grouped = all(re.fullmatch(r"[1-9]\d{0,2}.\d{3}", cell) for _, cell in marked)
        if marked and has_others and grouped:
            line, cell = marked[0]
            raise FileError(
                f"line {line} has {cell!r}, whose {mark!r} may be decimal or mark thousands; "
                "save the table without thousands separators, or with more decimals"
            )
