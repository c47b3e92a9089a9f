"""Finding the delimiter and the header of a table in its first rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from statistics import median_high

from tensorreg.io.tables.numerals import is_number, is_word
from tensorreg.labels.names import clean, name_key

Row = list[str]

HEAD_ROWS = 200
# Earlier ones win a tie: a tab or semicolon is rarely there by chance.
_DELIMITERS = "\t;,|"
# A character that no table holds, for files of one column.
NO_DELIMITER = "\x1f"
_NOT_DATA = ("# ", "sep=", "```")


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Cleaned cells, a list per row. The delimiter " " stands for any run of spaces and tabs."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
        yield [clean(cell) for cell in row]


def parse_rows(lines: Iterable[str], delimiter: str, path: Path) -> list[Row]:
    try:
        return list(split_rows(lines, delimiter))
    except csv.Error as error:
        raise ValueError(f"{path} is not a table, or has a quote that is never closed: {error}.") from error


def check_ending(lines: Sequence[str], delimiter: str, path: Path) -> None:
    """Refuse a file whose last `lines` stop without a line end, in a row unlike those above it."""
    if not lines or lines[-1].endswith("\n"):
        return
    rows = parse_rows(lines, delimiter, path)
    above, last = [row for row in rows[:-1] if is_content(row)], rows[-1]
    if not above or not is_content(last):
        return
    is_short = len({len(row) for row in above[-3:]}) == 1 and len(last) < len(above[-1])
    # Numbers with a fixed count of digits show a cut within the last of them.
    cells = (
        [row[-1] for row in above[-50:]]
        if len(above) >= 50
        else [cell for row in above[1:] for cell in row[1:]]
    )
    forms = {re.sub(r"\d", "0", re.sub(r"^[-+]?\d+", "", cell)).replace("-", "+") for cell in cells[-200:]}
    own = re.sub(r"^[-+]?\d*", "", last[-1])
    is_clipped = len(cells) >= 50 and len(forms) == 1 and is_number(cells[-1]) and len(own) < len(min(forms))
    is_open = lines[-1].count('"') % 2 and not any(line.count('"') % 2 for line in lines[:-1])
    if is_short or (last[-1] and is_clipped) or (is_open and '"' not in last[-1]):
        raise ValueError(f"{path} is cut off: it ends within a row. If it is whole, end its last line.")


def filled(row: Row) -> int:
    return len(row) - row.count("")


def extent(row: Row) -> int:
    """The length without empty cells at the end."""
    return next((len(row) - i for i, cell in enumerate(reversed(row)) if cell), 0)


def is_content(row: Row) -> bool:
    """Not empty, a comment, Excel's hint at the delimiter, or the fence of a block of Markdown."""
    return any(row) and not (row[0] == "#" or row[0].startswith(_NOT_DATA))


def count_names(row: Row, expected: Sequence[str]) -> int:
    return len(set(map(name_key, expected)) & set(map(name_key, row))) if expected else 0


def detect_delimiter(lines: Sequence[str], expected: Sequence[str] = ()) -> str:
    """The delimiter that shows the most `expected` names, and then splits the most rows evenly."""
    first = lines[0].strip().strip('"') if lines else ""
    if len(first) == 5 and first.lower().startswith("sep="):  # Excel's own hint
        return first[4]
    scores = {mark: _score(lines, mark, expected) for mark in (*_DELIMITERS, " ", NO_DELIMITER)}
    return max(scores, key=lambda mark: scores[mark])


def _score(lines: Sequence[str], delimiter: str, expected: Sequence[str]) -> tuple[float, ...]:
    try:
        rows = list(split_rows(lines, delimiter))
    except csv.Error:  # a row too long to be one cell
        return (-1,)
    names = max((count_names(row, expected) for row in rows), default=0)
    rows = [row for row in rows if is_content(row)]
    if not rows:
        return (-1,)
    widths = Counter(len(row) for row in rows if len(row) > 1)
    width, even = widths.most_common(1)[0] if widths else (1, 0)
    cells = [cell for row in rows[-20:] for cell in row[:50]]
    numeric = sum(map(is_number, cells)) / len(cells)
    if delimiter == NO_DELIMITER:
        # A name above cells such as 1,5 heads one column with decimal commas.
        decimals = len(rows) > 1 and "," not in rows[0][0] and not any(is_word(row[0]) for row in rows[1:])
        return (names, len(rows) if decimals and is_word(rows[0][0]) else len(rows) / 2 - 0.25, 0)
    if width == 1 or (delimiter == " " and numeric == 0 and not names):
        return (-1,)
    # Spaces also stand inside cells, and after other delimiters.
    if (
        delimiter == " "
        and numeric < 1
        and (numeric < 0.5 or re.search(r"[\t;|]|\D,|,\D", "".join(lines[-5:])))
    ):
        return (names, min(even, len(rows) / 2), -1)
    return (names, even, numeric)


def find_header(rows: Sequence[Row], expected: Sequence[str] = ()) -> int | None:
    """The row with the most `expected` names, or else the first that is as full as the rest."""
    best = max(
        range(len(rows)), key=lambda i: (count_names(rows[i], expected), filled(rows[i])), default=None
    )
    if best is not None and count_names(rows[best], expected):
        return best
    content = [i for i, row in enumerate(rows) if is_content(row)]
    if not content:
        return None
    counts = [filled(rows[i]) for i in content]
    usual = max(median_high(counts), min(2, max(counts)))
    if usual == 1 and len(content) > 2 and content[1] > content[0] + 1 and is_word(rows[content[1]][0]):
        # Above a single column, a title is known by the gap below it and the numbers that follow the header.
        return content[is_number(rows[content[2]][0])]
    length = median_high(len(rows[i]) for i in content)
    for i, count in zip(content, counts):
        # The column of row names often has no name, or no cell, in the header.
        lacks_corner = count == usual - 1 and (not rows[i][0] or 1 < len(rows[i]) == length - 1)
        if count >= usual or lacks_corner:
            return i
    return content[0]
