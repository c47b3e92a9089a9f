"""What the covariates leave of y, and the units within which its signs may be flipped."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tensorreg.estimator.checks.ranges import without_wild_values
from tensorreg.evaluation.claims.basis import Known, freed, span, wide_basis
from tensorreg.evaluation.claims.whitening import Whitening
from tensorreg.inference.covariates import whiten
from tensorreg.inference.outer.stretches import STRETCHES, sequence_of, stretches
from tensorreg.outcomes.base import Outcome
from tensorreg.study.study import Study

FEW_GROUPS = 10  # Fewer cannot speak for a population of groups.
_TRENDS = 2  # the degree of a drift


@dataclass(frozen=True, eq=False)
class Residuals:
    values: np.ndarray  # (n, k): whitened, and orthogonal to the basis
    basis: np.ndarray  # (n, d): whitened, then made orthonormal
    whitening: Whitening
    units: np.ndarray  # (n,): those that are independent of each other, numbered from 0

    @classmethod
    def of(cls, study: Study, units: np.ndarray, scores: np.ndarray | None, detrends: bool = True) -> Self:
        """`scores` are X's leading components. `units` are the independent samples, groups or copies.

        If the samples have an order, the units become stretches. If it also `detrends`, the basis has the
        slow trends along that order.
        """
        known = _known(study, units)
        independent = _count_independent(study, units, known)
        unexplained = _unexplained(study)
        whitening = Whitening.of_weights(study.weights)
        basis = wide_basis(known, scores, independent)
        if study.positions is not None:
            positions = study.positions
            if _splits_groups(study, units):  # each group is a series of its own
                positions = np.argsort(sequence_of(positions, study.units)[0])
            whole_units = None if units.max() + 1 == study.n else units
            units = stretches(positions, whole_units, STRETCHES)
            if detrends:
                series = [unexplained] if scores is None else [unexplained, scores]
                sequence = sequence_of(positions, whole_units)[0]
                whitening = whitening.along(sequence, *(freed(table, basis) for table in series))
                basis = span(basis, _trends(study.positions, min(_TRENDS, units.max() // 3)))
        basis = span(whitening(basis))
        values = freed(whitening(unexplained), basis)
        # What is left of an outcome that the covariates decide is rounding.
        values *= values.std(0) > 1e-6 * _unexplained(study, adjusted=False).std(0)
        return cls(values, basis, whitening, units)

    @property
    def unit_count(self) -> int:
        return int(self.units.max()) + 1

    def freed(self, table: np.ndarray) -> np.ndarray:
        """A table of the samples, whitened and freed of the basis as y was."""
        return freed(self.whitening(table), self.basis)


def is_within_groups(study: Study) -> bool:
    """Whether the groups are so few that the tests compare samples within them, where y varies there."""
    count = int(study.units.max()) + 1
    return (
        study.groups is not None
        and count < FEW_GROUPS
        and _distinct(study.units, study.outcome.values) > count
    )


def tamed(table: np.ndarray) -> np.ndarray:
    """Each column clipped to twice the range of its central 90%, unless that range is empty."""
    low, high = np.quantile(table, [0.05, 0.95], axis=0)
    margin = np.where(high > low, (high - low) / 2, np.inf)
    return table.clip(low - margin, high + margin)


def _splits_groups(study: Study, units: np.ndarray) -> bool:
    return study.groups is not None and bool(units.max() > study.units.max())


def _trends(positions: np.ndarray, count: int) -> np.ndarray:
    """Polynomials of the samples' ranks, up to the degree `count`."""
    ranks = np.unique(positions, return_inverse=True)[1]
    return np.polynomial.legendre.legvander(2 * ranks / max(1, ranks.max()) - 1, count)


def _distinct(*columns: np.ndarray) -> int:
    return len(np.unique(np.column_stack(columns), axis=0))


def _count_independent(study: Study, units: np.ndarray, known: Known) -> int:
    """A unit counts once if all its samples have one outcome, or one value of the covariates."""
    if units.max() + 1 == study.n:
        return study.n
    by_outcome = _distinct(units, study.outcome.values)
    by_covariates = _distinct(units, known.levels, known.quantities)
    return min(by_covariates, by_outcome if by_outcome == units.max() + 1 else study.n)


def _known(study: Study, units: np.ndarray) -> Known:
    values = study.covariates.values
    factors = study.covariates.larger_factors
    levels = [np.column_stack([values[:, each], 1 - values[:, each].sum(1)]) for each in factors]
    if _splits_groups(study, units):
        levels.append(np.eye(study.units.max() + 1)[study.units])
    quantities = np.delete(values, [column for each in factors for column in each], 1)
    if study.offset is not None:
        quantities = np.column_stack([quantities, study.offset])
    return Known(np.column_stack([values[:, :0], *levels]), quantities)


def _unexplained(study: Study, adjusted: bool = True) -> np.ndarray:
    """The residuals of a plain regression on the covariates, under the outcome's own link."""
    outcome: Outcome = study.outcome
    quantities = outcome.quantities if outcome.strata is None else None
    if quantities is not None:
        outcome = outcome.with_quantities(without_wild_values(quantities))
    design = whiten(study.covariates.values) if adjusted else np.zeros((study.n, 0))
    output = outcome.without_x(design, outcome.values[None], outcome.weights[None], np.arange(study.n))[0]
    residuals = outcome.residuals(output)
    return residuals if quantities is None else tamed(residuals)
