"""Whether the first row and the first column of a matrix in text hold its labels."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tensorreg.io.arrays.exports import mostly_words
from tensorreg.io.tables.edges import Verdict, is_even, is_monotone, is_whole, judge_edge, judge_edges
from tensorreg.io.tables.labels import wavelengths
from tensorreg.io.tables.layout import Row
from tensorreg.io.tables.numerals import MISSING_NUMBER, has_leading_zero, is_number, is_word, read_alone
from tensorreg.io.tables.text import TextFormat
from tensorreg.labels.names import is_id_name, is_index_name, listing, repeated

_ID_HEADER = re.compile(
    r"(?i:(.*[\W_])?(id|sample|subject|patient|name|label|index)|unnamed: 0)|.*[a-z]I[Dd]"
)
_AXIS_HEADER = re.compile(
    r"(em(ission)?|ex(citation)?|wave ?(length|number)s?|wl|nm|time|freq(uency)?|ppm)([\W_].*)?", re.I
)


class UnclearColumnError(ValueError):
    """The first column of a matrix could be labels or data."""


def glance(cells: Sequence[str]) -> np.ndarray:
    """The numbers, for a first look, in which words or a doubtful decimal mark are no reason to stop."""
    try:
        return np.array(cells, dtype=np.float64)
    except ValueError:
        return np.array([read_alone(cell) for cell in cells])


def find_labels(grid: list[Row], text: TextFormat, path: Path) -> tuple[list[Row], bool, bool]:
    """The grid with any column of labels first, and whether its first row and its first column are labels.

    What the user says holds. Where the file could be read either way, they have to say.
    """
    if text.header is not False and text.row_labels is not False:
        grid = _without_saved_indices(grid, path)
    found = _judge(grid)
    header = found[0] if text.header is None else text.header
    index = found[1] if text.row_labels is None else text.row_labels
    if header and not index and text.row_labels is None and (at := _label_column(grid)) is not None:
        return [[row[at], *row[:at], *row[at + 1 :]] for row in grid], True, True
    if header is None or index is None:
        edges = ["row"] * (header is None) + ["column"] * (index is None)
        keys = ["header"] * (header is None) + ["row_labels"] * (index is None)
        raise (ValueError if header is None else UnclearColumnError)(
            f"The first {' and '.join(edges)} of {path} could be labels or data. Set {' and '.join(keys)} to "
            f"true for labels ({' '.join(f'data.{key}=true' for key in keys)}), or to false for data."
        )
    if header and (axes := [name for name in repeated(grid[0]) if _AXIS_HEADER.fullmatch(name)]):
        raise ValueError(f"{path} has several columns {axes[0]!r}, but not each before a column of values.")
    return grid, header, index


def _without_saved_indices(grid: list[Row], path: Path) -> list[Row]:
    """A table gains a column each time it is saved with its index. One at most is kept, as labels."""
    names, columns = grid[0], list(zip(*grid[1:]))
    if len(grid) < 3 or not mostly_words([name for name in names if name]):
        return grid
    counts = [
        list(own) in ([str(i + first) for i in range(len(own))] for first in (0, 1)) for own in columns[:8]
    ]
    saved = [
        at
        for at, (name, own) in enumerate(zip(names, columns))
        if (at == 0 or name) and not repeated(own) and all(cell.isdigit() or is_word(cell) for cell in own)
        if is_index_name(name) or (re.fullmatch(r"X(\.\d)?", name) and at < len(counts) and counts[at])
    ]
    rest = [[cell for at, cell in enumerate(row) if at not in saved] for row in grid]
    if not saved or not rest[0]:
        return grid
    has_ids = is_id_name(rest[0][0]) or all(is_word(row[0]) for row in rest[1:])
    numbers = [at for at in saved if not any(map(is_word, columns[at]))]
    if (saved == [0] and not has_ids) or (has_ids and numbers != saved):
        return grid
    kept = (
        None
        if has_ids
        else next((at for at in reversed(saved) if at >= len(counts) or not counts[at]), saved[0])
    )
    if dropped := [names[at] for at in saved if at != kept and names[at]]:
        warnings.warn(f"{path} has a saved index under {listing(dropped)}, which was left out.", stacklevel=2)
    return rest if kept is None else [[cell, *row] for cell, row in zip(["", *columns[kept]], rest)]


def _label_column(grid: list[Row]) -> int | None:
    """The column of ids or wavelengths, wherever it stands."""
    names = grid[0]
    if _AXIS_HEADER.fullmatch(names[-1]) and wavelengths(names[:-1]):
        return len(names) - 1
    found = [position for position, name in enumerate(names) if is_id_name(name)]
    texts = (
        at
        for at, own in enumerate(zip(*grid[1:]))
        if len(own) > 1 and all(map(is_word, own)) and not repeated(own)
    )
    found = found or list(texts)
    return found[0] if len(found) == 1 else None


def _judge(grid: list[Row]) -> tuple[Verdict, Verdict]:
    corner, top, left = grid[0][0], grid[0][1:], [row[0] for row in grid[1:]]
    if not top or not left:
        return bool(left) and is_word(corner), bool(top) and is_word(corner)
    has_words, has_ids = mostly_words(top), mostly_words(left) or any(map(has_leading_zero, left))
    if _ID_HEADER.fullmatch(corner) or (has_words and has_ids) or ((has_words or has_ids) and not corner):
        return True, True
    values = np.column_stack([glance([corner, *left]), [glance(row[1:]) for row in grid]])
    row, column, inner = values[0, 1:], values[1:, 0], values[1:, 1:]
    if has_words:
        is_axis = _AXIS_HEADER.fullmatch(corner) or wavelengths(top)
        if not is_word(corner) or (is_axis and is_monotone(column[~np.isnan(column)])):
            return True, True
        is_doubtful = len(column) >= 5 and is_even(column) and judge_edge(column, inner.T, True) is not False
        return True, None if is_doubtful else False
    if has_ids:
        is_filler = not is_word(corner) and not any(map(is_number, left))
        return is_filler or judge_edge(row, inner), True
    if is_word(corner):  # a name, or a damaged number
        if not is_monotone(row) and judge_edge(row, inner) is False:
            return None, None
        return True, is_monotone(column) or (is_whole(column) and not is_whole(inner)) or None
    verdicts = judge_edges(values)
    if corner or all(verdicts) or repeated(top) or repeated(left) or np.isnan([*row, *column]).any():
        return verdicts
    # An empty corner is how most programs mark labels, but it may also be a missing value.
    if grid[1][1] in MISSING_NUMBER and top == left:
        return verdicts if len(top) > 3 else (False, False)
    if top == left or (is_monotone(row) and is_monotone(column)) or judge_edge(row, inner) is not False:
        return True, True
    return (None, None) if is_whole(row) and is_whole(column) and not np.isnan(inner).any() else verdicts
