"""Headers of several rows, and the rows of types or units that programs write under a header."""

import re
from collections.abc import Sequence
from itertools import zip_longest

from tensorreg.io.tables.layout import Row, filled
from tensorreg.io.tables.numerals import is_number, is_word
from tensorreg.labels.names import is_id_name, repeated

_UNIT = re.compile(
    r"[\[(<].*[\])>]|[kcdmµμunp]?(m|V|A|s|g|l|mol|Hz)(\^?[23²³])?(/\w+\^?\d?)?|a\.? ?u\.?|r\.?u\.?|cps"
    r"|counts?|units?|%|cm-1|mmHg|bpm|°[CF]|y(ea)?rs?|(month|week|day|hour|point)s|#q2:types|numeric"
    r"|categorical|text|string|str|character|factor|continuous|discrete|integer|double|object|bool(ean)?"
    r"|(int|float)\d*",
    re.I,
)
_MOST_ROWS = 3


def is_units(row: Row) -> bool:
    cells = list(filter(None, row))
    return all(map(_UNIT.fullmatch, cells)) or (
        len(cells) > 2 and len(set(cells[1:])) == 1 and not is_id_name(cells[0])
    )


def count_subheadings(names: Row, rows: Sequence[Row]) -> int:
    """How many of the rows under a header belong to it: they have no number where all the rest have one."""
    for count in range(_MOST_ROWS, 0, -1):
        columns = list(zip_longest(*rows[count:], fillvalue=""))
        numeric = [
            at for at, own in enumerate(columns) if any(map(is_number, own)) and not any(map(is_word, own))
        ]
        if len(rows) > count + 1 and all(
            _is_subheading(row, names, numeric, is_first=at == 0) for at, row in enumerate(rows[:count])
        ):
            return count
    return 0


def _is_subheading(row: Row, names: Row, numeric: list[int], is_first: bool) -> bool:
    words = [row[at] for at in numeric if at < len(row) and is_word(row[at])]
    if any(map(is_number, row)) or any(cell[:1].isdigit() for cell in words):
        return False
    if not words:  # a dash for no unit, or the row that pandas gives the index's name under two rows of names
        return (not row[0] and set(row) == {"", "-"} and bool(names[0])) or (
            not is_first and not names[0] and filled(row) == 1
        )
    # One stray word in a row of data is a fault to report, not a heading.
    return all(map(_UNIT.fullmatch, words)) or len(words) > 1 or not row[0] or row[0] == names[0]


def joined_names(rows: Sequence[Row], main: int) -> Row:
    """Row `main` of a header; with the others where it leaves columns unnamed, or names them alike."""
    width = max(map(len, rows))
    grid = [row + [""] * (width - len(row)) for row in rows]
    first = next((at for at, name in enumerate(grid[main]) if name), width)
    spans = any(
        not name and any(row[at] for row in grid[main + 1 :])
        for at, name in enumerate(grid[main])
        if at > first
    )
    names_corner = (
        any(row[0] and filled(row) > 1 and not is_units(row) for row in grid[main + 1 :])
        and not grid[main][0]
    )
    if spans or names_corner or repeated(filter(None, grid[main])):
        # A name that spans several columns stands above the first.
        upper = [next(filter(None, grid[0][at::-1]), "") for at in range(width)]
        kept = [upper, *(row for row in grid[1:] if row is grid[main] or not is_units(row))]
        return [
            "_".join(dict.fromkeys(filter(None, own))) if any(own[1:]) else top
            for top, own in zip(grid[0], zip(*kept))
        ]
    lone = [row for row in grid[main + 1 :] if filled(row) == 1]
    return [name or "".join(row[at] for row in lone) for at, name in enumerate(rows[main])]
