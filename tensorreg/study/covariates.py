"""The covariates as numbers, with the factor that each 0/1 column codes."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from tensorreg.labels.columns import match_columns, read_column_names, read_table
from tensorreg.labels.labels import is_pandas, label_text, take_samples
from tensorreg.labels.names import listing, repeated
from tensorreg.samples.convert import check_array_like
from tensorreg.study.levels import Levels, code_levels, declare_categories, with_missing_level
from tensorreg.study.matching import Data

# What text such as "1", "2" and "3" is. `fit` reads it as a quantity, and `evaluate` as levels.
NumericText = Literal["quantity", "levels"]


@dataclass(frozen=True)
class Coding:
    """How a fit coded its covariates, which those of new samples must follow."""

    names: np.ndarray | None
    levels: Levels | None


@dataclass(frozen=True, eq=False)
class Covariates:
    values: np.ndarray  # (n, q) in float64; q may be 0
    names: np.ndarray | None = None  # a level's column is "site=b"
    levels: Levels = field(default_factory=dict)
    given: Data = None  # the pandas table that they came in, if some are text
    gaps: np.ndarray | None = None  # (n, q): the values that were missing, and hold their column's mean

    @classmethod
    def read(
        cls,
        given: Data,
        count: int,
        numeric_text: NumericText = "quantity",
        coding: Coding | None = None,
        fills: bool = False,
    ) -> Self:
        """If it `fills`, a gap in text is a level of its own, and a gap in numbers is their mean."""
        if given is None:
            return cls(np.zeros((count, 0)))
        check_array_like(given, "covariates")
        _check_names(given)
        if coding is None and numeric_text == "levels":
            given = declare_categories(given)
        if fills:
            given = with_missing_level(given)
        coded, levels = code_levels(given, None if coding is None else coding.levels or {})
        if coding is not None:
            coded = match_columns(coded, coding.names, "covariates")
        table = read_table(coded, "covariates", count, takes_gaps=fills)
        table = table[:, None] if table.ndim == 1 else table
        gaps = np.isnan(table)
        read = cls(
            table, read_column_names(coded), levels, given if levels else None, gaps if gaps.any() else None
        )
        return read.filled_from(np.arange(count))

    def filled_from(self, train: np.ndarray) -> Self:
        """With every gap set to the mean of its column over the `train` rows that have a value."""
        if self.gaps is None:
            return self
        known = np.ma.masked_array(self.values[train], self.gaps[train])
        for column in np.flatnonzero(known.count(0) == 0)[:1]:
            name = repr(self.titles[column]) if self.titles else f"in column {column}"
            raise ValueError(
                f"The covariate {name} has no value in any training sample to fill its gaps from."
            )
        values = np.where(self.gaps, known.mean(0).data, self.values)
        given = self.given
        if given is not None and self.titles:
            given = given.rename(columns=str)
            for column in np.flatnonzero(self.gaps.any(0)):
                given[self.titles[column]] = values[:, column]
        return replace(self, values=values, given=given)

    @property
    def is_complete(self) -> np.ndarray:
        """For each sample, whether it had a value in every column of numbers."""
        return np.ones(len(self.values), bool) if self.gaps is None else self.gaps.sum(1) == 0

    @property
    def count(self) -> int:
        return self.values.shape[1]

    @property
    def titles(self) -> list[str] | None:
        return None if self.names is None else [str(name) for name in self.names]

    def take(self, rows: np.ndarray) -> Self:
        given = None if self.given is None else take_samples(self.given, rows)
        gaps = None if self.gaps is None else self.gaps[rows]
        return replace(self, values=self.values[rows], given=given, gaps=gaps)

    def as_given(self, index: np.ndarray | None = None) -> Data:
        """With their names and their text, for a public `fit`. `index` holds the ids that X has."""
        if self.names is None:
            return self.values
        import pandas as pd  # slow to import, and the names came with it or with xarray

        if self.given is None:
            return pd.DataFrame(self.values, index, self.titles)
        return pd.DataFrame(self.given).set_axis(range(len(self.values)) if index is None else index)

    @cached_property
    def factors(self) -> dict[str, list[int]]:
        """The columns of each covariate that its text, or names like site=b, show to be categorical."""
        found: dict[str, list[int]] = {}
        for column, title in enumerate(self.titles or ()):
            declared = (name for name in self.levels if title.removeprefix(f"{name}=") in self.levels[name])
            name = next((name for name in declared if title.startswith(f"{name}=")), None)
            if name is None and "=" in title and column in self.indicators:
                name = title.partition("=")[0]
            if name is not None:
                found.setdefault(name, []).append(column)
        return {name: columns for name, columns in found.items() if self.values[:, columns].sum(1).max() <= 1}

    @cached_property
    def indicators(self) -> list[int]:
        """The columns that hold only 0 and 1."""
        return np.flatnonzero(((self.values == 0) | (self.values == 1)).all(0)).tolist()

    @property
    def lone_indicators(self) -> list[int]:
        """Those that belong to no known factor."""
        coded = {column for columns in self.factors.values() for column in columns}
        return [column for column in self.indicators if column not in coded]

    def _guessed_factors(self) -> list[list[int]]:
        """Sets of lone indicators of which no sample has two, as the user's own dummy codes would be."""
        sets: list[list[int]] = []
        for column in self.lone_indicators:
            for columns in reversed(sets):
                if not (self.values[:, columns].T @ self.values[:, column]).any():
                    columns.append(column)
                    break
            else:
                sets.append([column])
        return sets

    @property
    def larger_factors(self) -> list[list[int]]:
        """The columns of each factor, known or guessed, that has more than two levels."""
        return [columns for columns in [*self.factors.values(), *self._guessed_factors()] if len(columns) > 1]

    def seen_from(self, train: np.ndarray) -> np.ndarray:
        """`values`, in which a level that `train` lacks, such as a held-out site, is its mean level.

        Left as it is, that level would be taken for the reference level.
        """
        result = self.values
        for columns in [*self.factors.values(), *self._guessed_factors()]:
            levels = self.values[:, columns] @ np.arange(1, len(columns) + 1)
            unseen = ~np.isin(levels, levels[train])
            if unseen.any():
                result = result.copy()
                result[np.ix_(unseen, np.array(columns))] = self.values[train][:, columns].mean(0)
        return result


def _check_names(table: Data) -> None:
    """Text is coded under its column's name, so two columns of one name would lose one of them."""
    if not is_pandas(table) or table.ndim < 2 or all(dtype.kind in "biuf" for dtype in table.dtypes):
        return
    if twice := repeated(label_text(np.asarray(table.columns))):
        raise ValueError(f"covariates has several columns named {listing(twice)}. Give each its own name.")
