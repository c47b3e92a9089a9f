"""The tests of both claims, made for one evaluation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tensorreg.evaluation.claims.association import association_pvalue
from tensorreg.evaluation.claims.features import Features
from tensorreg.evaluation.claims.order import is_alike_in_order, is_sorted_by
from tensorreg.evaluation.claims.prediction import own_parts, prediction_z
from tensorreg.evaluation.claims.residuals import Residuals, is_within_groups
from tensorreg.inference.outer.folds import Plan
from tensorreg.inference.outer.predict import HeldOut
from tensorreg.samples import Samples
from tensorreg.study.covariates import Covariates
from tensorreg.study.study import Study

_FEWEST = 4  # samples


@dataclass(frozen=True)
class Claims:
    association_pvalue: float | None = None  # None if X is not numbers, or the covariates decide y
    chance_z: float = 0.0  # how clearly the held-out predictions go with y
    covariates_z: float = 0.0  # how clearly X's part of them goes with what the covariates leave of y
    within_groups: bool = False  # whether the groups are so few that samples were compared within them
    alike_in_order: bool = False  # whether the rows were found so. The tests then allow for their order.
    leaks_by_order: bool = False  # whether such neighbours were also on both sides of a fold

    def advice_on_order(self) -> str:
        finding = (
            "The order of the rows matters: neighbouring rows are alike both in X and in y, as in a series, "
            "a drift or batches."
        )
        if self.leaks_by_order:
            return (
                f"{finding} The folds put such neighbours on both sides, so the scores may be too good. Pass "
                "each sample's time or batch as order=, or order='rows' (data.order in the runner), to hold "
                "out unbroken stretches."
            )
        return (
            f"{finding} The tests of the verdict allow for that. Pass order= (data.order in the runner) for "
            "the intervals to do so too."
        )


def find_claims(
    study: Study, arrays: Sequence[Samples], copies: np.ndarray, plan: Plan, ours: HeldOut
) -> Claims:
    """`copies` numbers the samples so that those which repeat each other share a number.

    Samples with a gap in a covariate are left out, since X could stand in for the value that they lack.
    """
    rows = study.used[study.covariates.is_complete[study.used]]
    if len(rows) < _FEWEST:
        return Claims()
    features = Features.of(arrays, rows) if arrays else None
    scores = None if features is None else features.leading()
    tested = replace(study, arrays={}).take(rows)
    within = is_within_groups(tested)
    units = np.unique(copies[rows], return_inverse=True)[1] if within else tested.units
    residuals = Residuals.of(tested, units, scores)
    positions = None
    if scores is not None and study.positions is None:
        # The rows as they were given, and in the order of their ids.
        orders = [rows] if study.ranks is None else [rows, np.arange(len(rows))]
        positions = next(
            (each for each in orders if is_alike_in_order(tested.outcome, residuals, scores, each)), None
        )
    # In a file that is sorted by y, a trend along the rows is y itself.
    detrends = positions is None or not is_sorted_by(tested.outcome, positions)
    if positions is not None:
        tested = replace(tested, positions=positions)
        residuals = Residuals.of(tested, units, scores, detrends)

    def z(residuals: Residuals, adjusted: bool) -> float:
        parts = own_parts(study, plan, ours, adjusted)[rows]
        return prediction_z(parts, residuals, study.outcome.has_labels)

    adjusted = study.covariates.count > 0
    covariates_z = z(residuals, adjusted)
    chance_z = covariates_z
    if adjusted:
        plain = replace(tested, covariates=Covariates(np.zeros((len(rows), 0))))
        chance_z = z(Residuals.of(plain, units, scores, detrends), False)
    return Claims(
        None if features is None else association_pvalue(features, residuals),
        chance_z,
        covariates_z,
        within,
        positions is not None,
        positions is not None and _splits_neighbours(plan, study.n, rows[np.argsort(positions)], units),
    )


def _splits_neighbours(plan: Plan, count: int, sequence: np.ndarray, units: np.ndarray) -> bool:
    """Whether the folds change along the `sequence` of rows more often than unbroken stretches would."""
    numbers = np.zeros(count, int)
    first = plan.repeats == 1
    numbers[plan.rows[first]] = plan.numbers[first]
    changes = np.count_nonzero(np.diff(numbers[sequence]))
    return bool(changes > min(2 * numbers.max(), units.max() // 2))
