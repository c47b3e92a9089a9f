"""Tables in text files and workbooks: the header, and the rows that hold data."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tensorreg.io.files import suffix_of
from tensorreg.io.tables.columns import Column, Table, as_cells, find_column, no_column, value_columns
from tensorreg.io.tables.delimited import DelimitedFile
from tensorreg.io.tables.edges import judge_edge
from tensorreg.io.tables.headings import count_subheadings, joined_names
from tensorreg.io.tables.layout import (
    HEAD_ROWS,
    Row,
    extent,
    filled,
    find_header,
    is_content,
    parse_rows,
)
from tensorreg.io.tables.numerals import Numerals, is_number
from tensorreg.io.tables.preamble import with_plain_head
from tensorreg.io.tables.text import TextFormat, detect_encoding, open_text
from tensorreg.io.tables.workbooks import WORKBOOKS, read_sheet
from tensorreg.labels.names import listing, repeated

TEXT_FILES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".1d", ".par", ".con", ".grp")


@dataclass(frozen=True)
class LongColumns:
    """The columns of a long table. It may be large, so only these and the expected ones are read."""

    axes: Sequence[str]
    value: str | Sequence[str]  # see `value_columns`
    optional: Sequence[str] = ()


class _Sheet:
    """A sheet of a workbook, with the interface of a `DelimitedFile`."""

    has_row_names = False

    def __init__(self, path: Path, text: TextFormat, sheet: str | None, expected: Sequence[str]) -> None:
        self.rows = read_sheet(path, sheet, text.decimal, expected)
        self.head = self.rows[:HEAD_ROWS]
        self.numerals = Numerals(stated=text.decimal)

    def body(self, start: int, width: int, kept: Sequence[int], *_: Any) -> dict[int, Any]:
        # Cells to the right of the header are notes: unlike in text, they cannot have shifted the others.
        rows = self.rows[start:]
        return {
            i: as_cells(pd.Series([row[i] if i < len(row) else "" for row in rows], dtype=object)).array
            for i in kept
        }


def open_table_file(
    path: Path,
    text: TextFormat,
    sheet: str | None = None,
    expected: Sequence[str] = (),
    long: LongColumns | None = None,
) -> Table:
    """The table below its header, which the `expected` names help to find, without its empty rows."""
    is_sheet, source = suffix_of(path) in WORKBOOKS, str(path)
    roles = expected if long is None else [*long.axes, *expected]
    if long is not None:
        expected = [*roles, *([long.value] if isinstance(long.value, str) else long.value[:20])]
    file = _Sheet(path, text, sheet, expected) if is_sheet else DelimitedFile(path, text, expected)
    file.head = with_plain_head(file.head, source)
    names, start = _read_header(file, source, expected)
    kept, numeric, axes = list(range(len(names))), set(), []
    if long is not None:
        present = [name for name in long.optional if find_column(name, names, source) is not None]
        axes = [_position(name, names, source) for name in long.axes]
        numeric = set(value_columns(long.value, names, [*roles, *present], source)[0])
        kept = sorted({*numeric, *(_position(name, names, source) for name in (*roles, *present))})
    body = file.body(start, len(names), kept, numeric, axes)
    rows = pd.RangeIndex(start + 1, start + 1 + len(body[kept[0]]))
    cells = {position: pd.Series(values, rows, copy=False) for position, values in body.items()}
    return _data_rows(cells, names, source, file.numerals)


def read_line(path: Path, text: TextFormat) -> Row | None:
    """The cells of a file that has one row; None for any other."""
    if suffix_of(path) in WORKBOOKS:
        rows = read_sheet(path, None, text.decimal)
    else:
        with open_text(path, detect_encoding(path, text.encoding)) as file:
            lines = [line for line in file if line.strip()]
        delimiter = text.delimiter or next((mark for mark in "\t;,|" if mark in "".join(lines[-1:])), " ")
        rows = parse_rows(lines, delimiter, path)
    rows = [row for row in rows if is_content(row)]
    return rows[0][: extent(rows[0])] if len(rows) == 1 else None


def _data_rows(cells: dict[int, pd.Series], names: list[str], source: str, numerals: Numerals) -> Table:
    """Without empty rows, comments, and columns that have neither name nor cells."""
    kept = [position for position in cells if position < len(names)]
    content = np.logical_or.reduce([_is_filled(column) for column in cells.values()]) & ~_is_comment(
        cells[kept[0]]
    )
    for position, column in cells.items():
        for row in column.index[_is_filled(column) & content][:1] if position >= len(names) else ():
            raise ValueError(
                f"Row {row} of {source} has more cells than its header's {len(names)}. "
                "A cell that holds the delimiter, such as a decimal comma, needs quotes."
            )
    if not content.any():
        raise ValueError(f"{source} has a header but no rows of data.")
    columns = [
        Column(names[i], source, cells[i], numerals, is_named=names[i] not in (f"column {i + 1}", str(i)))
        for i in kept
        if names[i] or _is_filled(cells[i]).any()
    ]
    table = Table(source, columns)
    return table if content.all() else table.take(np.flatnonzero(content))


def _read_header(file: _Sheet | DelimitedFile, source: str, expected: Sequence[str]) -> tuple[list[str], int]:
    """The names of the columns, and the number of rows above the data."""
    at = find_header(file.head, expected)
    if at is None:
        raise ValueError(f"{source} holds no table.")
    names = file.head[at]
    below = [row for row in file.head[at + 1 :] if is_content(row)]
    # A bare list of values: numbers, or classes of which the first comes again.
    bare = all(is_number(name) for name in names if name) or (len(names) == 1 and names in below)
    if bare and not expected and names[0] and not _heads_numbers(names, below, file.numerals, source):
        return [f"column {i + 1}" for i in range(extent(names))], at
    count, above = count_subheadings(names, below), [row for row in file.head[:at][-1:] if filled(row) > 1]
    if count or (above and repeated(filter(None, names))):
        names = joined_names([*above, names, *below[:count]], len(above))
    if count:
        first = at + 2
        at = next(row for row in range(at + 1, len(file.head)) if file.head[row] is below[count - 1])
        which = f"Row {first}" if first == at + 1 else f"Rows {first} to {at + 1}"
        warnings.warn(
            f"{which} of {source}: read as part of the header ({listing(filter(None, below[0]), 4)}).",
            stacklevel=2,
        )
        below = below[count:]
    one_longer = all(len(row) == len(names) + 1 for row in below) and any(row[-1] for row in below)
    return ["row.names", *names] if file.has_row_names and one_longer else names, at + 1


def _heads_numbers(names: Row, below: list[Row], numerals: Numerals, source: str) -> bool:
    """Whether a first row of numbers is a header, as pandas writes one for columns without names."""
    try:
        values = np.array([numerals.parse(row[: extent(names)], str) for row in (names, *below[:50])])
    except ValueError:  # words below numbers
        return False
    verdict = judge_edge(values[0], values[1:])
    if verdict is None:
        raise ValueError(
            f"The first row of {source} could be a header or data. Put names in its place, or above it."
        )
    return verdict


def _position(name: str, names: Sequence[str], source: str) -> int:
    position = find_column(name, names, source)
    if position is None:
        raise no_column(name, [own for own in names if own], source)
    return position


def _is_filled(cells: pd.Series) -> np.ndarray:
    return (~cells.isin([""]) if isinstance(cells.dtype, pd.CategoricalDtype) else cells.notna()).to_numpy()


def _is_comment(cells: pd.Series) -> np.ndarray:
    if not isinstance(cells.dtype, pd.CategoricalDtype):
        return np.zeros(len(cells), dtype=bool)
    return cells.isin(
        [level for level in cells.cat.categories.tolist() if level and not is_content([level])]
    ).to_numpy()
