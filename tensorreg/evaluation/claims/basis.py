"""A wide basis of the covariates, of which both X and y are freed. It is chosen without y."""

from dataclasses import dataclass
from itertools import combinations, islice
from typing import Protocol

import numpy as np
import torch

from tensorreg.evaluation.claims.features import radial_features
from tensorreg.inference.covariates import natural_spline

_KNOTS = 5
# The fixed terms take at most a third of the independent samples. The radial ones among them, and the terms
# that X follows, take a tenth each.
_FIXED_SHARE = 3
_EXTRA_SHARE = 10
_MOST_FIXED = 300
_MOST_FOLLOWED = 60  # and one more for each level of a factor
_FOLLOWS = 8.0  # the χ² from which X counts as following a term


@dataclass(frozen=True, eq=False)
class Known:
    """What is known of each sample besides X."""

    levels: np.ndarray  # (n, L): an indicator for every level of each factor that has more than two
    quantities: np.ndarray  # (n, q): the other covariates

    @property
    def is_empty(self) -> bool:
        return not (self.levels.size or self.quantities.size)


def span(*tables: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span those of the tables."""
    table = np.column_stack(tables)
    vectors, sizes, _ = np.linalg.svd(table / np.linalg.norm(table, axis=0).clip(1e-300), full_matrices=False)
    return vectors[:, sizes > 1e-8 * sizes[0]]


def freed(table: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """What the orthonormal `basis` leaves of a table."""
    return table - basis @ (basis.T @ table)


def wide_basis(known: Known, scores: np.ndarray | None, independent: int) -> np.ndarray:
    """Lines, splines, products and smooth surfaces of the covariates; and the further terms that X follows.

    `scores` are X's leading components. `independent` counts the samples that the basis must not use up.
    """
    varying = known.quantities[:, np.ptp(known.quantities, axis=0) > 0]
    quantities = (varying - varying.mean(0)) / varying.std(0)
    basis = span(np.ones(len(quantities)), known.levels, quantities)
    room = min(independent // _FIXED_SHARE, _MOST_FIXED)
    curved = [column for column in quantities.T if len(np.unique(column)) > 2]
    terms = [term for column in curved for term in _curves(column).T][:room]
    products = (first * second for first, second in combinations(quantities.T, 2))
    terms += islice(products, room - len(terms))
    if terms:
        basis = span(basis, *terms)
        count = min(room - len(terms), independent // _EXTRA_SHARE)
        basis = span(basis, _surfaces(quantities, basis, count))
    if scores is None or known.is_empty:
        return basis
    left = np.column_stack([known.levels, quantities])
    right = np.column_stack([left, *(column**2 for column in curved)])
    families: list[_Terms] = [_Products(left, right), *map(_Steps, curved)]
    most = min(independent // _EXTRA_SHARE, _MOST_FOLLOWED + known.levels.shape[1])
    return span(basis, *_followed(basis, families, scores - scores.mean(0), most))


def _curves(column: np.ndarray) -> np.ndarray:
    knots = np.unique(np.quantile(column, np.linspace(0.05, 0.95, _KNOTS)))
    return natural_spline(column, knots) if len(knots) > 2 else column[:, None] ** 2


def _surfaces(quantities: np.ndarray, basis: np.ndarray, count: int) -> np.ndarray:
    """The smoothest functions of the covariates that the basis lacks, such as a curve that differs by sex."""
    if count <= 0:
        return basis[:, :0]
    table = freed(radial_features(torch.from_numpy(quantities)).numpy(), basis)
    sizes, directions = np.linalg.eigh(table.T @ table)
    return table @ directions[:, sizes > 1e-6 * len(table)][:, -count:]


class _Terms(Protocol):
    """Many candidate columns, which are never all held at once."""

    def squared_lengths(self) -> np.ndarray: ...

    def products_with(self, table: np.ndarray) -> np.ndarray:
        """(candidates, k), for a table of (n, k)."""

    def column(self, index: int) -> np.ndarray: ...


class _Steps:
    """A jump between any two neighbouring values of a covariate."""

    def __init__(self, values: np.ndarray) -> None:
        self._values = values
        self._order = np.argsort(values)
        self._ends = np.flatnonzero(np.diff(values[self._order]) > 0)

    def squared_lengths(self) -> np.ndarray:
        return self._ends + 1.0

    def products_with(self, table: np.ndarray) -> np.ndarray:
        return table[self._order].cumsum(0)[self._ends]

    def column(self, index: int) -> np.ndarray:
        return 1.0 * (self._values <= self._values[self._order[self._ends[index]]])


@dataclass(frozen=True, eq=False)
class _Products:
    """Each column of `left` times each of `right`, such as a slope that differs by site."""

    left: np.ndarray
    right: np.ndarray

    def squared_lengths(self) -> np.ndarray:
        return (np.square(self.left).T @ np.square(self.right)).ravel()

    def products_with(self, table: np.ndarray) -> np.ndarray:
        return np.column_stack([((self.left.T * column) @ self.right).ravel() for column in table.T])

    def column(self, index: int) -> np.ndarray:
        first, second = divmod(index, self.right.shape[1])
        return self.left[:, first] * self.right[:, second]


def _followed(basis: np.ndarray, families: list[_Terms], scores: np.ndarray, most: int) -> list[np.ndarray]:
    """Terms that are chosen one by one, each the best at explaining a leading direction of X."""
    found = []
    whole = [family.squared_lengths() for family in families]
    # What the basis leaves of each candidate's squared length.
    lengths = [each - np.square(family.products_with(basis)).sum(1) for family, each in zip(families, whole)]
    left = freed(scores, basis)
    for _ in range(most):
        # A confounder's pattern shows in what the basis explains of X, or else in what it leaves.
        leading = left @ np.hstack([_two_directions(scores - left), _two_directions(left)])
        leading /= np.linalg.norm(leading, axis=0).clip(1e-6 * np.linalg.norm(scores) + 1e-300)
        shares = [
            np.square(family.products_with(leading)).max(1) / np.where(rest > 1e-8 * full, rest, np.inf)
            for family, rest, full in zip(families, lengths, whole)
        ]
        best = int(np.argmax([each.max() for each in shares]))
        if shares[best].max() * (len(basis) - basis.shape[1]) < _FOLLOWS:
            break
        found.append(families[best].column(int(shares[best].argmax())))
        term = freed(found[-1][:, None], basis)
        term /= np.linalg.norm(term)
        basis = np.hstack([basis, term])
        left = freed(left, term)
        lengths = [rest - family.products_with(term)[:, 0] ** 2 for family, rest in zip(families, lengths)]
    return found


def _two_directions(table: np.ndarray) -> np.ndarray:
    return np.linalg.eigh(table.T @ table)[1][:, -2:]
