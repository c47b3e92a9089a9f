"""The top of a table, made plain: comments without a space, and headers of several rows that hold numbers."""

import re
import warnings
from collections.abc import Sequence
from itertools import groupby, zip_longest

from tensorreg.io.tables.headings import is_units
from tensorreg.io.tables.layout import HEAD_ROWS, Row, extent, filled, is_content
from tensorreg.io.tables.numerals import is_number, is_word, read_alone
from tensorreg.labels.names import is_id_name, is_subject_name, repeated

_MOST_TITLES = 8  # rows above a header of several rows
_MOST_LEVELS = 3
_TELLING_ROWS = 20


def with_plain_head(rows: Sequence[Row], source: str) -> list[Row]:
    """Comments become empty rows, and a header is joined in its last row, so each row keeps its number."""
    rows = list(rows)
    places = [place for place, row in enumerate(rows[:HEAD_ROWS]) if is_content(row)]
    comments = _count_comments([rows[place] for place in places])
    for place in places[:comments]:
        rows[place] = []
    places = places[comments:]
    for first in range(min(_MOST_TITLES, len(places))):
        block = [rows[place] for place in places[first : first + _TELLING_ROWS]]
        if found := _header(block):
            names, count = found
            for place in places[first : first + count]:
                rows[place] = []
            last = places[first + count - 1]
            rows[last] = names
            which = f"Rows {places[first] + 1} to {last + 1} of {source}"
            message = f"{which}: read as one header, as in {names[-1]!r}."
            warnings.warn(message, stacklevel=2)
            break
        if any(map(is_number, block[0])) and len(block) > 1 and filled(block[0]) >= filled(block[1]):
            break  # the data have begun
    return rows


def _count_comments(rows: list[Row]) -> int:
    """Of the first rows that begin with #. One of them may be the header, as QIIME's #SampleID is."""
    widest = max(map(filled, rows), default=0)
    is_above = (
        row[0].startswith("#") or 2 * filled(row) <= widest - 1 for row in rows
    )  # a comment, or a title
    count = next((at for at, flag in enumerate(is_above) if not flag), 0)
    while count and not rows[count - 1][0].startswith("#"):
        count -= 1
    if not count:
        return 0
    following, *rest = rows[count:]
    headers = [at for at in range(count) if extent(rows[at]) >= extent(following) and not is_units(rows[at])]
    if not headers or _names_an_id(following[0]):
        return count
    columns = zip(following, zip_longest(*rest[:_TELLING_ROWS], fillvalue=""))
    above_numbers = [
        cell for cell, below in columns if any(map(is_number, below)) and not any(map(is_word, below))
    ]
    is_header = (
        bool(above_numbers) and all(map(is_word, above_numbers)) and not any(map(is_number, following))
    )
    naming = [at for at in headers if _names_an_id(rows[at][0])]
    return count if is_header and not naming else (naming or headers)[-1]


def _names_an_id(cell: str) -> bool:
    return is_id_name(cell) or is_subject_name(cell) or re.fullmatch(r".*[ _]id", cell, re.I) is not None


def _header(rows: list[Row]) -> tuple[Row, int] | None:
    """The joined names, and how many rows they took; None unless a row of numbers is a part of the header."""
    width = max(map(extent, rows))
    grid = [(row + [""] * width)[:width] for row in rows]
    top = _spanning(grid[0])
    if len(grid) < 3 or not repeated(filter(None, top[1:])) or not all(map(is_word, filter(None, top))):
        return None
    for count in range(2, min(_MOST_LEVELS + 1, len(grid))):
        levels = [top, *map(_spanning, grid[1 : count - 1]), grid[count - 1]]
        columns = list(zip(*levels))[1:]
        has_numbers = any(is_number(cell) for row in levels[1:] for cell in row[1:])
        if repeated(columns) or not has_numbers or any(is_number(row[0]) for row in levels):
            continue
        # Under such a header, pandas gives the name of the index a row of its own.
        names_index = filled(grid[count]) == 1 and is_word(grid[count][0]) and len(grid) > count + 1
        is_grouped = len({column[0] for column in columns}) > 1
        corner = levels[-1][0]
        is_cornered = not corner or corner == top[0] or _names_an_id(corner)
        is_level = (
            is_grouped
            and _repeats_in_groups(levels)
            and not any(_repeats_in_groups([*levels[:-1], row]) for row in grid[count:])
        )
        # Above a row of distinct names, a few words with gaps between them may be a title.
        needs_top = bool(repeated(filter(None, levels[-1][1:]))) or top == grid[0]
        if names_index or is_level or (is_cornered and needs_top):
            index = grid[count][0] if names_index else corner or top[0]
            names = ["_".join(dict.fromkeys(filter(None, column))) for column in columns]
            return [index, *names], count + names_index
        return None
    return None


def _spanning(row: Row) -> Row:
    """A name that spans several columns stands above the first of them."""
    spread = list(row)
    for at in range(2, len(row)):
        spread[at] = row[at] or spread[at - 1]
    return spread


def _repeats_in_groups(levels: list[Row]) -> bool:
    """Whether the last row has the same rising numbers under each name that spans columns, as times do."""
    groups = groupby(list(zip(*levels))[1:], key=lambda column: column[:-1])
    runs = [run for _, columns in groups if len(run := tuple(column[-1] for column in columns)) > 1]
    if len(runs) < 2 or len(set(runs)) > 1 or not all(map(is_number, runs[0])):
        return False
    numbers = [read_alone(cell) for cell in runs[0]]
    return numbers == sorted(set(numbers))
