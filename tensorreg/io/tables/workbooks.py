"""Excel workbooks as rows of text."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from tensorreg.io.files import ChoiceError, reading, require
from tensorreg.io.tables.layout import HEAD_ROWS, Row, count_names, filled
from tensorreg.labels.names import as_text, listing, name_key

WORKBOOKS = (".xlsx", ".xlsm")


def read_sheet(path: Path, sheet: str | None, decimal: str | None, expected: Sequence[str] = ()) -> list[Row]:
    """The rows of `sheet`, or else of the first sheet that has the most `expected` column names.

    Numbers are written with the `decimal` mark, so that they agree with any that were typed as text.
    """
    openpyxl = require("openpyxl", "excel")
    with path.open("rb") as file:
        with reading(path, "an Excel workbook"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # styles and extensions that it skips
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            heads = {own.title: _rows(own, decimal, HEAD_ROWS) for own in book.worksheets}
        title = _choose_sheet(path, heads, sheet, expected)
        with reading(path, "an Excel workbook"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            rows = _rows(book[title], decimal)
            if _has_merged_cells(path):  # which only the slow reader reports
                _spread(rows, openpyxl.load_workbook(file, data_only=True)[title].merged_cells.ranges)
            return rows


def _has_merged_cells(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return any(b"mergeCell " in archive.read(name) for name in archive.namelist() if "sheets/" in name)


def _spread(rows: list[Row], merged: Iterable[Any]) -> None:
    """Give every cell of a merged range its value. A title, which is alone in its row, stays one cell."""
    spans = [(own.min_row - 1, own.max_row, own.min_col - 1, own.max_col) for own in merged]
    alone = {top for top, *_ in spans if top >= len(rows) or filled(rows[top]) < 2}
    for top, bottom, left, right in spans:
        if top < len(rows) and left < len(rows[top]) and (right - left == 1 or top not in alone):
            for row in rows[top:bottom]:
                row += [""] * (right - len(row))
                row[left:right] = [rows[top][left]] * (right - left)


def _choose_sheet(path: Path, heads: dict[str, list[Row]], sheet: str | None, expected: Sequence[str]) -> str:
    if sheet is not None:
        found = [title for title in heads if name_key(title) == name_key(sheet)]
        if not found:
            raise ChoiceError(f"{path} has no sheet {sheet!r}; it has {listing(heads, 20)}.")
        return sheet if sheet in found else found[0]
    # A sheet of notes has one column.
    scores = {
        title: max(((count_names(row, expected), min(filled(row), 2)) for row in rows), default=(0, 0))
        for title, rows in heads.items()
    }
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        warnings.warn(f"{path} has tables on the sheets {listing(best)}; the first was read.", stacklevel=2)
    return best[0]


def _rows(sheet: Any, decimal: str | None, most: int | None = None) -> list[Row]:
    sheet.reset_dimensions()  # some programs state them wrongly
    return [[_text(cell, decimal) for cell in row] for row in islice(sheet.iter_rows(), most)]


def _text(cell: Any, decimal: str | None) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # an id shown with leading zeros
    return as_text(value).replace(".", decimal or ".") if isinstance(value, float) else as_text(value)
