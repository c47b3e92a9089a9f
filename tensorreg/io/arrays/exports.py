"""Finding the matrix among what instruments and people write around it: settings, titles, units and logs."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import dropwhile, islice
from pathlib import Path

import numpy as np

from tensorreg.io.labelled import LabelledArray
from tensorreg.io.tables.edges import is_monotone
from tensorreg.io.tables.headings import is_units, joined_names
from tensorreg.io.tables.labels import plain_labels
from tensorreg.io.tables.layout import Row, extent, filled, is_content
from tensorreg.io.tables.numerals import is_number, is_word
from tensorreg.labels.names import as_labels, repeated

_TELLING_CELLS = 30


@dataclass(frozen=True)
class MatrixCells:
    """The rows of a matrix, from its first line of numbers to its last, and the text just above them."""

    above: list[Row]
    rows: list[Row]
    numbers: list[int]  # of the rows in the file


def mostly_words(cells: Sequence[str]) -> bool:
    return sum(map(is_word, cells)) > sum(map(is_number, cells))


class _Lines:
    """The rows of a file that hold something, each either a part of the matrix or a note."""

    def __init__(self, rows: Sequence[Row], path: Path) -> None:
        self.numbers = [number for number, row in enumerate(rows, 1) if is_content(row)]
        self.rows = [rows[number - 1] for number in self.numbers]
        self.starts = [list(islice(filter(None, row), _TELLING_CELLS)) for row in self.rows]
        data = [
            i
            for i, cells in enumerate(self.starts)
            if any(map(is_number, cells)) and not mostly_words(cells[1:]) and not _is_setting(cells)
        ]
        if not data:
            raise ValueError(f"{path} holds no numbers.")
        widths = Counter(extent(self.rows[i]) for i in data)
        self.width = max(widths, key=lambda width: (width * widths[width], width))
        self.full = [i for i in data if extent(self.rows[i]) >= self.width]
        self.have_names = 2 * sum(is_word(self.starts[i][0]) for i in self.full) > len(self.full)

    def is_note(self, i: int) -> bool:
        cells = self.starts[i]
        if not self.have_names:
            if sum(map(is_number, cells)) >= max(3, min(self.width, _TELLING_CELLS) - 2):  # a damaged row
                return _is_setting(cells)
            return is_word(cells[0]) or (mostly_words(cells) and extent(self.rows[i]) < self.width)
        if (
            len(cells) == 1
            and i > 1
            and all(not row[0] and mostly_words(row) for row in self.rows[i - 2 : i])
        ):
            return True  # the index's name under a header of two rows
        if len(cells) == 1:  # below the header, it may also name a row without values
            return len(self.rows[i]) == 1 or all(extent(row) < self.width - 1 for row in self.rows[:i])
        return any(map(is_word, cells[1:])) or _is_setting(cells)

    def is_text(self, i: int) -> bool:
        return self.is_note(i) and not any(map(is_number, self.starts[i]))

    def first(self) -> int:
        first = self.full[0]
        is_header = is_word(self.starts[first][0]) != self.have_names
        while first and not is_header and not self.is_note(first - 1):
            first -= 1
        return first

    def last(self) -> int:
        """Above a log, which begins with a word: after an empty line, or on a line without numbers."""
        last = self.full[-1]
        spacing = self.numbers[last] - self.numbers[last - 1] if len(self.full) > 1 else 1
        for i in range(last + 1, len(self.rows)):
            is_apart = self.numbers[i] - self.numbers[i - 1] > spacing and is_word(self.starts[i][0])
            is_short = extent(self.rows[i]) <= self.width / 2
            if (is_apart and (is_short or self.is_note(i))) or (self.is_text(i) and not self.have_names):
                return i - 1
        return len(self.rows) - 1


def find_block(rows: Sequence[Row], path: Path) -> MatrixCells:
    """Only units are left out between two full lines of numbers, so damage there is an error further on."""
    lines = _Lines(rows, path)
    first, last = lines.first(), lines.last()
    below = range(first + 1, last + 1)
    kept = [
        first,
        *dropwhile(lambda i: lines.is_text(i) and (not lines.have_names or is_units(lines.rows[i])), below),
    ]
    above = lines.rows[max(0, first - 4) : first]
    return MatrixCells(above, [lines.rows[i] for i in kept], [lines.numbers[i] for i in kept])


def _is_setting(cells: Sequence[str]) -> bool:
    return next(filter(None, cells)).endswith((":", "="))


def header_above(block: MatrixCells) -> Row | None:
    """The row of words that names the columns, past any rows of units. A title has fewer cells."""
    found, above, full = None, block.above, max(1, max(map(filled, block.rows[:20])) - 1)
    # Under two rows of names, pandas gives the index's name a row of its own.
    end = len(above) - (len(above) > 2 and filled(above[-1]) == 1 < len(above[-1]) and not above[-2][0])
    for at in reversed(range(end)):
        row = above[at]
        if filled(row) >= full and mostly_words(row) and not _is_setting(row):
            found = at if found is None or not is_units(row) else found
        if not is_units(row):
            break
    if found is None:
        return None
    upper = int(found > 0 and filled(above[found - 1]) > 1 and len(above[found - 1]) == len(above[found]))
    return joined_names([*above[found - upper : found + 1], *above[end:]], upper) if upper else above[found]


def read_pairs(heads: Sequence[Row], values: np.ndarray) -> LabelledArray | None:
    """Scans side by side, each a column of wavelengths and one of values; None for any other matrix.

    The scans are matched by wavelength, and one that lacks some has NaN there.
    """
    width = values.shape[1]
    heads = [(row + [""] * width)[:width] for row in heads if width - 1 <= extent(row) <= width]
    axes = [axis[~np.isnan(axis)] for axis in values.T[::2]]
    if width % 2 or not heads or not all(len(axis) > 2 and is_monotone(axis) for axis in axes):
        return None
    is_shared = all(np.array_equal(axis, axes[0]) for axis in axes)
    if not (is_shared or any(names_pairs(row) or len(set(row[::2])) == 1 for row in heads)):
        return None
    along = axes[0] if is_shared else np.unique(np.concatenate(axes))
    matrix = np.full((len(along), width // 2), np.nan)
    for scan, (axis, own) in enumerate(zip(values.T[::2], values.T[1::2])):
        known = ~np.isnan(axis)
        matrix[slice(None) if is_shared else np.searchsorted(along, axis[known]), scan] = own[known]
    names = next(
        (
            row[side::2]
            for row in heads
            for side in (0, 1)
            if all(row[side::2]) and not repeated(row[side::2])
        ),
        None,
    )
    return LabelledArray(
        matrix, [None, None], [as_labels(along), np.array(plain_labels(names)) if names else None]
    )


def names_pairs(row: Row) -> bool:
    """Whether every other cell is empty."""
    return len(row) > 2 and all(row[: extent(row) : 2]) and not any(row[1::2])
