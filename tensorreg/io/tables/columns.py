"""Tables whose columns are converted when asked for, so that an unused column cannot fail."""

import difflib
import re
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Any, Self

import numpy as np
import pandas as pd

from tensorreg.io.codes import note_codes, without_codes
from tensorreg.io.tables.numerals import (
    MISSING,
    MISSING_NUMBER,
    Numerals,
    has_leading_zero,
    is_number,
    read_alone,
)
from tensorreg.labels.names import as_text, clean, is_id_name, listing, name_key, repeated

# The key, among a DataFrame's attrs, of the number that each label of each column stands for.
VALUE_LABELS = "value_labels"


def as_cells(series: pd.Series) -> pd.Series:
    """NumPy numbers as they are; anything else as categories of clean text, "" where empty."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
        return series
    codes, distinct = pd.factorize(series)
    merged, levels = pd.factorize(np.array([*map(as_text, distinct), ""], dtype=object))
    cells = pd.Categorical.from_codes(merged.astype(np.int32)[codes], pd.Index(levels, dtype=object))
    return pd.Series(cells, index=series.index)


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    source: str
    cells: pd.Series  # from `as_cells`, indexed by the number of the row in the source
    numerals: Numerals = field(default_factory=Numerals)
    is_factor: bool = False  # the source declares it categorical
    order: Sequence[str] = ()  # its categories, if the source declares them ordered
    is_named: bool = True  # not just after its file, or its place in a matrix
    codes: Sequence[float] = ()  # numbers that stand for a missing value
    value_labels: Mapping[str, float] = field(default_factory=dict)  # each label's number, the lowest first
    levels: Sequence[str] = ()  # its categories as the source lists them, whether ordered or not

    @property
    def is_text(self) -> bool:
        return isinstance(self.cells.dtype, pd.CategoricalDtype)

    def where(self, position: int) -> str:
        return f"Row {self.cells.index[position]} of column {self.name!r} in {self.source}"

    def take(self, positions: np.ndarray) -> Self:
        return replace(self, cells=self.cells.iloc[positions])

    def factorize(self) -> tuple[np.ndarray, list[str]]:
        """Each cell's index among the distinct texts, and those in the order in which they appear."""
        codes, distinct = pd.factorize(self.cells, use_na_sentinel=False)
        return codes, list(distinct) if self.is_text else [as_text(value) for value in distinct]

    def text(self) -> np.ndarray:
        """The cells as they are written."""
        codes, levels = self.factorize()
        return np.array(levels, dtype=str)[codes]

    def numbers(self) -> np.ndarray:
        """Floats, NaN where missing."""
        if not self.is_text:
            return without_codes(self.cells.to_numpy(np.float64), self.codes)
        codes, levels = self.factorize()
        if self.value_labels:
            return without_codes(
                np.array([self.value_labels.get(level, np.nan) for level in levels]), self.codes
            )[codes]
        parsed = self.numerals.parse(levels, lambda level: self.where(int(np.argmax(codes == level))))
        return without_codes(parsed, self.codes)[codes]

    def note_codes(self) -> None:
        with suppress(ValueError):  # whoever needs the numbers says what is wrong with them
            if self.is_numeric() and not is_id_name(self.name):
                note_codes(self.numbers(), f"Column {self.name!r} of {self.source}")

    def is_numeric(self) -> bool:
        """Whether the column is meant as numbers: most of its cells are, and none is a code such as 007."""
        if not self.is_text:
            return True
        codes, levels = self.factorize()
        counts = np.bincount(codes, minlength=len(levels))
        present = counts[[level not in MISSING_NUMBER for level in levels]].sum()
        numeric = counts[[is_number(level) for level in levels]].sum()
        return bool(2 * numeric > present) and not any(map(has_leading_zero, levels))

    def missing(self) -> np.ndarray:
        if not self.is_text:
            return np.isnan(self.numbers())
        coded = (
            [level for level in self.factorize()[1] if read_alone(level) in self.codes] if self.codes else []
        )
        if self.value_labels:  # a label such as "None" or "NA" is a value like any other
            return np.isnan(self.numbers())
        return self.cells.isin([*(MISSING_NUMBER if self.is_numeric() else MISSING), *coded]).to_numpy()

    def values(self) -> np.ndarray:
        """Numbers if the column is meant as such, integers if all are whole; else text."""
        if self.cells.dtype == bool:
            return self.cells.to_numpy()
        if not self.is_numeric():
            return self.text()
        numbers = self.numbers()
        whole = ((np.abs(numbers) < 2**53) & (numbers == np.round(numbers))).all()
        return numbers.astype(np.int64) if whole else numbers


@dataclass(frozen=True, eq=False)
class Table:
    source: str
    columns: list[Column]
    row_numbers: Column | None = None  # row names that are numbers, and so may or may not be ids

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, source: str) -> Self:
        """Row names that are text or have a name become the first columns."""
        numerals, rows = Numerals(seen="."), pd.RangeIndex(1, len(frame) + 1)

        def column(name: Any, cells: pd.Series) -> Column:
            dtype = cells.dtype if isinstance(cells.dtype, pd.CategoricalDtype) else None
            levels = () if dtype is None else [as_text(level) for level in dtype.categories]
            cells = cells / pd.Timedelta(days=1) if cells.dtype.kind == "m" else cells
            return Column(
                as_text(name),
                source,
                as_cells(cells.set_axis(rows)),
                numerals,
                is_factor=dtype is not None,
                order=levels if dtype is not None and dtype.ordered else (),
                value_labels=value_labels.get(name, {}),
                levels=levels,
            )

        value_labels = frame.attrs.get(VALUE_LABELS, {})
        frame = _without_nested(frame, source)
        numbers = None
        if any(frame.index.names) or not pd.api.types.is_numeric_dtype(frame.index):
            names = [name or "row.names" for name in frame.index.names]
            frame = frame.reset_index(names=names, allow_duplicates=True)
        elif not (frame.index.equals(rows) or frame.index.equals(rows - 1)):
            numbers = column("row.names", frame.index.to_series())
        return cls(source, [column(name, cells) for name, cells in frame.items()], numbers)

    def __len__(self) -> int:
        return len(self.columns[0].cells) if self.columns else 0

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def find(self, name: str) -> Column | None:
        position = find_column(name, self.names, self.source)
        return None if position is None else self.columns[position]

    def column(self, name: str) -> Column:
        found = self.find(name)
        if found is None:
            raise no_column(name, self.names, self.source)
        return found

    def take(self, positions: np.ndarray) -> Self:
        columns = [column.take(positions) for column in self.columns]
        return replace(
            self, columns=columns, row_numbers=self.row_numbers and self.row_numbers.take(positions)
        )

    def with_codes(self, codes: Sequence[float]) -> Self:
        return replace(self, columns=[replace(column, codes=codes) for column in self.columns])

    def to_frame(self) -> pd.DataFrame:
        frame = pd.DataFrame(dict(enumerate(map(_frame_column, self.columns))))
        return frame.set_axis(self.names, axis="columns")


def _without_nested(frame: pd.DataFrame, source: str) -> pd.DataFrame:
    """Parquet and R can hold a list or a record in each cell."""
    is_nested = np.array(
        [cells.dtype == object and not all(map(pd.api.types.is_scalar, cells)) for _, cells in frame.items()],
        bool,
    )
    if is_nested.any():
        message = (
            f"{source} has lists in the column(s) {listing(frame.columns[is_nested])}, which were left out."
        )
        warnings.warn(message, stacklevel=2)
    return frame.loc[:, ~is_nested]


def _frame_column(column: Column) -> Any:
    """Numbers where every cell is one, and text with NaN otherwise."""
    if column.order or column.value_labels:
        texts = pd.Series(column.text()).mask(column.missing())
        return pd.Categorical(texts, column.levels, ordered=bool(column.order))
    levels = column.factorize()[1] if column.is_text else []
    numeric = all(level in MISSING_NUMBER or is_number(level) for level in levels)
    long_ids = any(level.isdigit() and len(level) > 15 for level in levels)  # a float would round them
    if numeric and column.is_numeric() and not (long_ids or column.is_factor):
        return column.values()
    return pd.Series(column.text(), dtype=object).mask(column.missing())


def find_column(name: str, names: Sequence[str], source: str) -> int | None:
    """The position of `name`: as written, or else in another letter case or spacing."""
    keys: list[Callable[[str], str]] = [clean, lambda text: clean(text).casefold(), name_key]
    for key in keys:
        found = [position for position, own in enumerate(names) if key(own) == key(name)]
        if len(found) > 1:
            twins = listing(names[position] for position in found)
            raise ValueError(
                f"{source} has {len(found)} columns that {name!r} may mean: {twins}. Rename one."
            )
        if found:
            return found[0]
    return None


def value_columns(
    value: str | Sequence[str], names: Sequence[str], taken: Sequence[str], source: str
) -> tuple[list[int], bool]:
    """The positions of the columns of values, and whether they make a mode.

    Each of a list, or a lone text, is a name, a pattern such as "otu_*" or a range such as "Fz:Oz". Patterns
    and ranges pass over the `taken` columns, which have other roles.
    """
    if isinstance(value, str) and (position := find_column(value, names, source)) is not None:
        return [position], False
    exact = {name: position for position, name in enumerate(names)}
    others = {find_column(name, names, source) for name in taken}
    positions: list[int] = []
    for part in [value] if isinstance(value, str) else map(as_text, value):
        position = exact[part] if part in exact else find_column(part, names, source)
        if position is not None:
            found = [position]
        else:
            found = [own for own in _spanned(part, names, source) if own not in others and names[own]]
        if not found:
            raise no_column(part, [name for name in names if name], source)
        positions += found
    if not positions:
        raise ValueError("value must name at least one column.")
    counts = Counter(names)
    chosen = [names[position] for position in positions]
    if twice := repeated(chosen) or [name for name in chosen if counts[name] > 1]:
        raise ValueError(f"The columns of values of {source} have {listing(twice)} more than once.")
    return positions, True


def _spanned(part: str, names: Sequence[str], source: str) -> Sequence[int]:
    for mark in re.finditer(r":|\.\.", part):
        ends = part[: mark.start()], part[mark.end() :]
        first, last = (find_column(end, names, source) if end else None for end in ends)
        if first is not None and last is not None:
            return range(min(first, last), max(first, last) + 1)
    return [position for position, name in enumerate(names) if fnmatchcase(name.casefold(), part.casefold())]


def no_column(name: str, names: Sequence[str], source: str) -> ValueError:
    close = difflib.get_close_matches(name, names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return ValueError(f"{source} has no column {name!r}; it has {listing(names, 20)}.{hint}")
