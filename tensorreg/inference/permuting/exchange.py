"""Which responses a design lets trade places when X adds nothing (Winkler et al. 2014, 2015)."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from math import exp, log
from typing import Self

import numpy as np

from tensorreg.inference.covariates import smooth_terms, whiten
from tensorreg.inference.permuting.shuffles import (
    conditional_shuffle,
    label_rows,
    learn_affinity,
    log_arrangements,
    shuffle,
)
from tensorreg.labels.messages import caller_level
from tensorreg.outcomes.base import Trade
from tensorreg.study.study import Study

Shuffle = Callable[[np.ndarray, np.ndarray, Sequence[np.random.Generator]], np.ndarray]

EXCHANGES = ("auto", "within", "whole")
OBSERVED = -1  # the number of the arrangement that changes nothing
# A curve costs what it does in AIC. One that is left out makes the test invalid, and a needless one does
# little harm.
_CURVE_COST = 2.0


def means_by_unit(table: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The mean row of each unit. Units are numbered from 0."""
    sizes = np.bincount(units)
    totals = np.zeros((len(sizes), *table.shape[1:]))
    np.add.at(totals, units, table)
    return (totals.T / sizes).T


@dataclass(frozen=True, eq=False)
class Exchange:
    """The null distribution of a response. A unit is a group, or a sample where there are no groups.

    Units trade their responses whole, and responses that vary within a unit are shuffled there too. Given
    covariates, numbers trade their residuals (Freedman and Lane 1983). Classes and counts have none that can
    be added back, so they trade places with the odds that the covariates give them.
    """

    y: np.ndarray  # (n,): numbers, or the indices of classes
    kind: Trade
    covariates: np.ndarray  # (n, q)
    units: np.ndarray  # (n,), numbered from 0
    cells: np.ndarray  # (n,): no response leaves its cell
    levels: str  # one of EXCHANGES
    seed: int
    marks: np.ndarray | None = None  # (n, k): what stands for a response that `y` only numbers

    @classmethod
    def of(cls, study: Study, levels: str, seed: int) -> Self:
        """Given the covariates with the curves that y follows along them, and any offset."""
        outcome = study.outcome
        known = study.covariates.values
        rows = np.arange(study.n)
        if known.size:
            linear = outcome.without_x(whiten(known), outcome.values[None], outcome.weights[None], rows)[0]
            known = np.hstack([known, smooth_terms(known, outcome.residuals(linear), rows, _CURVE_COST)])
        known = known if outcome.offset is None else np.column_stack([known, outcome.offset])
        return cls(outcome.values, outcome.trade, known, study.units, 0 * rows, levels, seed, outcome.marks)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.units)

    @cached_property
    def first_rows(self) -> np.ndarray:
        return np.unique(self.units, return_index=True)[1]

    @cached_property
    def varies_within(self) -> bool:
        return bool((self.y != self.y[self.first_rows][self.units]).any())

    @property
    def _has_residuals(self) -> bool:
        return self.kind in ("numbers", "positive")

    @property
    def _shuffles_within(self) -> bool:
        return self.varies_within and self.levels != "whole"

    def _unit_means(self, table: np.ndarray) -> np.ndarray:
        return means_by_unit(table, self.units)

    @cached_property
    def _strata(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the units that may trade responses, and of the samples that may do so within a unit."""
        cells = self.cells[self.first_rows]
        numbers = np.arange(1, len(self.sizes) + 1)
        fixed = self._unit_means(self.cells != cells[self.units]) > 0  # it lies in several cells
        strata = label_rows(cells, numbers * (fixed | (self.levels == "within")))
        if self.varies_within:
            by_size = label_rows(strata, self.sizes)
            # A unit with no partner of its size can still trade its mean.
            alone = (np.bincount(by_size)[by_size] == 1) & self._has_residuals
            strata = label_rows(strata, self.sizes * ~alone)
        return strata, label_rows(self.units, self.cells)

    def freedom(self) -> float:
        """The logarithm of the number of distinct arrangements."""
        between, within = self._strata
        whole = log_arrangements(
            between, self._unit_means(self.y) if self.varies_within else self.y[self.first_rows]
        )
        return whole + (log_arrangements(within, self.y) if self._shuffles_within else 0)

    def warn_if_too_few(self) -> None:
        if (freedom := self.freedom()) < log(19.5):
            message = (
                f"This design has only {exp(freedom):.0f} distinct permutation(s), too few for p below 0.05."
            )
            warnings.warn(message, stacklevel=caller_level())

    @cached_property
    def _shuffles(self) -> tuple[Shuffle, Shuffle]:
        """Of the units, and within them."""
        if self._has_residuals or not self.covariates.shape[1]:
            return shuffle, shuffle
        several = self.kind == "classes" and self.y.max() > 1
        values = np.eye(self.y.max() + 1)[self.y] if several else self.y[:, None].astype(float)
        values = values if self.marks is None else self.marks

        def conditional(covariates: np.ndarray, values: np.ndarray, strata: np.ndarray) -> Shuffle:
            affinity = learn_affinity(covariates, values, strata, self.seed)
            return partial(conditional_shuffle, affinity=affinity, values=values, seed=self.seed)

        between = conditional(self._unit_means(self.covariates), self._unit_means(values), 0 * self.sizes)
        return between, conditional(self.covariates, values, self.units) if self._shuffles_within else shuffle

    @cached_property
    def _explained(self) -> tuple[np.ndarray, np.ndarray]:
        """What the covariates explain of the response, or of a positive one's logarithm, and the rest."""
        y = np.log(self.y) if self.kind == "positive" else self.y
        # A response that is constant within units stays so.
        rows, spread = (slice(None), slice(None)) if self.varies_within else (self.first_rows, self.units)
        basis = whiten(self.covariates if self.varies_within else self._unit_means(self.covariates))
        fitted = (basis @ (basis.T @ (y[rows] - y[rows].mean())) / len(basis))[spread]
        return fitted, y - fitted

    def draw(self, numbers: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The responses (B, n) of these permutations, and the sample that each came from."""
        rngs = [np.random.default_rng([self.seed, number - OBSERVED]) for number in numbers]
        between, within = self._shuffles
        units = self.units
        sizes = self.sizes
        donors = between(np.tile(np.arange(len(sizes)), (len(rngs), 1)), self._strata[0], rngs)[:, units]
        lenders = np.where(sizes[donors] == sizes[units], donors, units) if self.varies_within else donors
        by_unit = np.argsort(units, kind="stable")
        starts = np.cumsum(sizes) - sizes
        sources = by_unit[starts[lenders] + (np.argsort(by_unit) - starts[units]) % sizes[lenders]]
        if self._shuffles_within:
            sources = within(sources, self._strata[1], rngs)
        responses = self.y[sources]
        if self._has_residuals and (self.covariates.shape[1] or (donors != lenders).any()):
            fitted, residuals = self._explained
            means = self._unit_means(residuals)
            responses = fitted + residuals[sources] + (means[donors] - means[lenders])
            responses = np.exp(responses) if self.kind == "positive" else responses
        observed = np.equal(numbers, OBSERVED)
        responses[observed] = self.y
        sources[observed] = np.arange(len(units))
        return responses, sources

    def describe(self) -> str:
        """The scheme, in words for a methods section."""
        what = "labels" if self.kind == "classes" else "responses"
        how = ""
        if self.covariates.shape[1] and self._has_residuals:
            what = "residuals from the covariates"
            how = " (Freedman and Lane 1983)"
        elif self.covariates.shape[1]:
            how = ", with the odds that the covariates give them (Berrett et al. 2020)"
        where = "between samples" if self.sizes.max() == 1 else "between whole groups"
        if self._shuffles_within:
            where = "within groups" + ("" if self.levels == "within" else f" and {where}")
        return f"{what} were permuted {where}{' of one fold' if self.cells.any() else ''}{how}"
