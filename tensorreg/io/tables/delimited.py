"""The cells of a delimited text file, read in chunks so that memory stays near the size of the result."""

import re
import warnings
from collections.abc import Collection, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tensorreg.io.files import TooLargeError, check_memory
from tensorreg.io.tables.layout import HEAD_ROWS, check_ending, detect_delimiter, parse_rows, split_rows
from tensorreg.io.tables.numerals import MISSING_NUMBER, Numerals
from tensorreg.io.tables.text import TextFormat, detect_encoding, last_lines, open_text
from tensorreg.labels.names import as_text

TOO_MANY_CELLS = "Is a column of labels in fact a measurement, or different in every row?"

_CHUNK_CELLS = 2**19
# With fewer, the rest of a long table is soon read, and a refusal can give its exact size.
_MANY_LABELS = 100_000


class DelimitedFile:
    def __init__(self, path: Path, text: TextFormat, expected: Sequence[str]) -> None:
        check_memory(
            str(path), [path.stat().st_size], np.uint8, "Store the samples as an array in a .npy file."
        )
        self.path, self.encoding = path, detect_encoding(path, text.encoding, expected)
        with open_text(path, self.encoding) as file:
            lines = list(islice(file, HEAD_ROWS))
        self.delimiter = text.delimiter or detect_delimiter(lines, expected)
        self.head = parse_rows(lines, self.delimiter, path)
        self.numerals = Numerals.of_file(chain.from_iterable(self.head), self.delimiter, text.decimal)
        # R quotes its row names. Other rows that outrun the header hold a stray delimiter.
        self.has_row_names = self.delimiter in " \t" or any(line.startswith('"') for line in lines[-1:])

    def body(
        self, start: int, width: int, kept: Sequence[int], numeric: Collection[int], axes: Sequence[int]
    ) -> dict[int, Any]:
        """Below row `start`: the `kept` columns, and those beyond `width`, which should be empty.

        A long table has its values in the columns `numeric`, and its labels in the columns `axes`.
        """
        check_ending(last_lines(self.path, self.encoding)[-HEAD_ROWS:], self.delimiter, self.path)
        room = max(width, *map(len, self.head)) + 1
        used, mark = [*kept, *range(width, room)], self.numerals.likely_mark
        if numeric and mark not in (None, self.delimiter):
            try:
                return self._read(start, room, used, numeric, axes)
            except TooLargeError:
                raise
            except ValueError:
                pass  # read as text, which finds the cell and says what is wrong
        try:
            return self._read(start, room, used, (), axes)
        except pd.errors.ParserError as error:
            cause = str(error).rpartition("error: ")[2].strip()
            # pandas counts from the header: lines from 1, and rows from 0.
            cause = re.sub(
                r"(line|row) (\d+)", lambda at: f"row {int(at[2]) + start + (at[1] == 'row')}", cause
            )
            raise ValueError(f"{self.path} has a stray delimiter or quote: {cause}.") from error

    def _read(
        self, start: int, room: int, used: list[int], numeric: Collection[int], axes: Sequence[int]
    ) -> dict[int, Any]:
        parts: dict[int, list[np.ndarray]] = {position: [] for position in used}
        levels: dict[int, dict[str, int]] = {position: {} for position in used if position not in numeric}
        with open_text(self.path, self.encoding) as file, warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.ParserWarning)
            for _ in islice(split_rows(file, self.delimiter), start):
                pass
            for chunk in self._chunks(file, room, numeric):
                counts = [len(levels[axis]) for axis in axes if axis not in numeric]
                if sum(counts) > _MANY_LABELS:
                    check_memory(
                        f"As an array, the first rows of {self.path} alone",
                        counts,
                        np.float64,
                        TOO_MANY_CELLS,
                    )
                for position, own in parts.items():
                    cells = chunk[position].to_numpy()
                    own.append(cells.copy() if position in numeric else _code(cells, levels[position]))
        columns = {position: np.concatenate(parts.pop(position) or [np.empty(0, int)]) for position in used}
        for position, texts in levels.items():
            columns[position] = pd.Categorical.from_codes(
                columns[position], pd.Index(list(texts), dtype=object)
            )
        return columns

    def _chunks(self, file: Any, room: int, numeric: Collection[int]) -> Any:
        # Not dtype="category": newer pandas reads the category 007 as 7.
        return pd.read_csv(
            file,
            sep=r"\s+" if self.delimiter == " " else self.delimiter,
            header=None,
            names=range(room),
            index_col=False,
            dtype={position: np.float64 if position in numeric else object for position in range(room)},
            decimal=self.numerals.likely_mark if numeric else ".",
            na_values=dict.fromkeys(numeric, MISSING_NUMBER),
            keep_default_na=False,
            skip_blank_lines=False,  # so that rows keep their numbers
            skipinitialspace=True,
            low_memory=False,
            chunksize=max(1000, _CHUNK_CELLS // room),
        )


def _code(cells: np.ndarray, levels: dict[str, int]) -> np.ndarray:
    """Each cell's index in `levels`, to which new texts are added."""
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    known = [levels.setdefault(as_text(cell), len(levels)) for cell in distinct]
    return np.array(known, dtype=np.min_scalar_type(-len(levels)))[codes]
