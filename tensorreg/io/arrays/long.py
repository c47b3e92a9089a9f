"""Long tables: a row per entry, with a column of labels for each axis."""

import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from tensorreg.io.arrays.read import open_table
from tensorreg.io.codes import note_codes
from tensorreg.io.files import FilePath, check_memory
from tensorreg.io.labelled import LabelledArray
from tensorreg.io.tables.columns import Column, Table, value_columns
from tensorreg.io.tables.delimited import TOO_MANY_CELLS
from tensorreg.io.tables.labels import TOTALS, date_readings, plain_labels
from tensorreg.io.tables.numerals import has_leading_zero, is_number
from tensorreg.io.tables.read import LongColumns
from tensorreg.io.tables.text import TextFormat
from tensorreg.labels.names import as_labels, as_text, listing, natural_key, repeated, respellings
from tensorreg.runtime.docstrings import documented

_SHEET_ERROR = re.compile(r"#(DIV/0!|REF!|VALUE!|NAME\?|NUM!)")
# Shares of the cells that have a row: suspect if the samples share no labels, and too few in any case.
_SPARSE, _EMPTY, _LARGE = 0.05, 0.001, 10_000


@documented()
def read_long_table(
    path: FilePath | pd.DataFrame,
    sample: str,
    modes: Sequence[str],
    value: str | Sequence[str],
    *,
    key: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    order: Mapping[str, Sequence[Any]] | None = None,
    missing_values: float | Sequence[float] = (),
) -> LabelledArray:
    """An array from a table with a row for each measurement.

    Labels are sorted, numbers and dates by value, so the order of the rows does not matter. Ordered
    categories keep their order.

    Parameters
    ----------
    path : path or DataFrame
        The table.
    sample, modes : str, and list of str
        The columns that label the samples and each mode.
    value : str or list of str
        The column of values. Several, as a list, a pattern ("otu_*") or a range ("Fz:Oz"), make a last mode,
        "variable".
    key : str, optional
        The table's name, or the sheet of a workbook.
    encoding
    order : dict, optional
        The order of a mode's labels, as {"visit": ["screening", "baseline"]}.
    missing_values

    Returns
    -------
    LabelledArray
        With the axes `sample` and `modes`, and NaN where a cell is absent.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("table.csv").write_text("id;week;IL2\\n007;0;1,5\\n007;6;2,5\\n")
    >>> read_long_table("table.csv", "id", ["week"], "IL2").values
    array([[1.5, 2.5]])
    """
    axes = [sample, *([modes] if isinstance(modes, str) else modes)]
    value = value if isinstance(value, str) else [as_text(name) for name in value]
    text = TextFormat(encoding, delimiter, decimal, missing_values=missing_values)
    if isinstance(path, pd.DataFrame):
        table = Table.from_frame(path, "the table").with_codes(text.missing_values)
    else:
        table = open_table(path, text, key, long=LongColumns(axes, value))
    array = pivot(table, axes, value)[0]
    note_codes(array.values, table.source)
    return array.in_order(order or {})


def pivot(
    table: Table, axes: Sequence[str], value: str | Sequence[str], *, taken: Sequence[str] = ()
) -> tuple[LabelledArray, np.ndarray]:
    """The array, and each row's index along the first axis. `taken` columns have other roles."""
    columns = [table.column(name) for name in axes]
    positions, is_mode = value_columns(value, table.names, [*axes, *taken], table.source)
    measured = [table.columns[position] for position in positions]
    if twice := repeated(column.name for column in (*columns, *measured)):
        raise ValueError(
            f"The samples, each mode and the values need a column each; {listing(twice)} is used twice."
        )
    check_memory(
        f"The {len(table):,} rows of {table.source}, as an array of {' × '.join(axes)},",
        [*(column.cells.nunique() for column in columns), *[len(measured)] * is_mode],
        np.float64,
        TOO_MANY_CELLS,
    )
    coded = [_code(column, are_ids=axis == 0) for axis, column in enumerate(columns)]
    codes, labels = [own for own, _ in coded], [own for _, own in coded]
    shape = tuple(map(len, labels))
    _check_filled(codes, shape, columns)
    cells = np.ravel_multi_index(codes, shape)
    _check_spellings(_check_distinct(cells, shape, columns), columns, labels)
    array = np.full((prod(shape), len(measured)), np.nan)
    for position, column in enumerate(measured):
        array[cells, position] = values = column.numbers()
        _check_infinities(values, cells, array[:, position].reshape(shape[0], -1), column)
    if not is_mode:
        return LabelledArray(array.reshape(shape), list(axes), list(labels)), codes[0]
    along = as_labels(plain_labels(column.name for column in measured))
    return LabelledArray(array.reshape(*shape, -1), [*axes, "variable"], [*labels, along]), codes[0]


def _check_filled(codes: list[np.ndarray], shape: tuple[int, ...], columns: list[Column]) -> None:
    """Refuse an array that would be all but empty, as when each sample has times of its own."""
    share = len(codes[0]) / prod(shape)
    if share >= _SPARSE or prod(shape) < _LARGE:
        return
    owners = [
        len(np.unique(own.astype(np.int64) * shape[0] + codes[0])) / size for own, size in zip(codes, shape)
    ]
    axis = 1 + int(np.argmin(owners[1:]))
    if owners[axis] < 2 or share < _EMPTY:
        raise ValueError(
            f"The {len(codes[0]):,} rows of {columns[0].source} would fill {share:.2%} of an array of "
            f"{' × '.join(map(str, shape))}: column {columns[axis].name!r} has {shape[axis]:,} labels, each "
            f"in about {owners[axis]:.2g} sample(s). Round or bin it, so that the samples share its labels."
        )


def _check_infinities(values: np.ndarray, cells: np.ndarray, samples: np.ndarray, column: Column) -> None:
    """An entry may be infinite only if no sample has a number for it, as on a connectome's diagonal."""
    rows = np.flatnonzero(np.isinf(values))
    if len(rows):
        for row in rows[np.isfinite(samples).any(0)[cells[rows] % samples.shape[1]]][:1]:
            raise ValueError(f"{column.where(row)} holds infinity.")


def _code(column: Column, are_ids: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each row's index among the column's sorted labels, and those labels."""
    codes, levels = column.factorize()
    for code, level in enumerate(levels):
        is_total = are_ids and level.lower() in TOTALS and code == codes[-1]
        if not level or is_total or _SHEET_ERROR.fullmatch(level):
            problem = f"holds {level!r}, which is no label" if level else "is empty: every row needs a label"
            raise ValueError(f"{column.where(int(np.argmax(codes == code)))} {problem}.")
    numbers = None
    if all(map(is_number, levels)) and not (are_ids or any(map(has_leading_zero, levels))):
        with suppress(ValueError):  # labels need not be readable as numbers
            numbers = column.numerals.parse(levels, str)
    # 3 and 3.0 are one label, but items 1.1 and 1.10 are two.
    plain = [re.sub(r"^(-?\d+)[.,]0$", r"\1", level) for level in levels]
    if numbers is not None and len(set(numbers)) == len(set(plain)):
        plain = [as_text(float(f"{number:.13g}") if number % 1 else number) for number in numbers]
        labels = sorted(set(plain), key=float)
    else:
        plain = plain if are_ids else _iso_dates(plain, column)
        labels = sorted(set(plain), key=natural_key)
    if column.order and not are_ids:
        ranks = {label: column.order.index(level) for label, level in zip(plain, levels)}
        labels.sort(key=lambda label: ranks[label])
    position = {label: i for i, label in enumerate(labels)}
    return np.array([position[label] for label in plain], dtype=np.int32)[codes], np.array(labels)


def _iso_dates(labels: list[str], column: Column) -> list[str]:
    """In this form dates sort by time, and a model can read their spacing."""
    readings = date_readings(labels)
    if len(readings) > 1:
        warnings.warn(
            f"The dates in column {column.name!r} of {column.source} ({listing(labels, 3)}) may begin "
            "with the day or the month, so they are sorted as text. Write them as YYYY-MM-DD.",
            stacklevel=2,
        )
    return readings[0] if len(readings) == 1 else labels


def _check_distinct(cells: np.ndarray, shape: tuple[int, ...], columns: list[Column]) -> np.ndarray:
    """Return which cells have a row."""
    seen = np.zeros(prod(shape), dtype=bool)
    seen[cells] = True
    if np.count_nonzero(seen) < len(cells):
        again = pd.Series(cells).duplicated().to_numpy()
        both = np.flatnonzero(cells == cells[again.argmax()])[:2]
        cell = ", ".join(f"{column.name}={column.take(both).text()[0]}" for column in columns)
        first, second = columns[0].cells.index[both]
        raise ValueError(
            f"Rows {first} and {second} of {columns[0].source} are both for ({cell}); {again.sum():,} row(s) "
            "repeat a cell. Average the repeats, or add the column that tells them apart to the modes."
        )
    return seen.reshape(shape)


def _check_spellings(seen: np.ndarray, columns: list[Column], labels: list[np.ndarray]) -> None:
    """Labels such as IL6 and il6 are two only if some cell has a value under both."""
    for axis, (column, along) in enumerate(zip(columns, labels)):
        for pair in respellings(along):
            first, second = (seen.take(np.argmax(along == label), axis) for label in pair)
            if not (first & second).any():
                raise ValueError(
                    f"Column {column.name!r} of {column.source} has both {pair[0]!r} and {pair[1]!r}, "
                    "which look like one label spelled in two ways. Make them equal, or clearly different."
                )
