"""The permutation test of an evaluation's headline: the same statistic, on the same folds."""

import numpy as np

from tensorreg.inference.any_estimator import Estimator
from tensorreg.inference.outer.folds import Plan
from tensorreg.inference.outer.predictors import Fixed
from tensorreg.inference.permutation import PermutationResult, run_permutations
from tensorreg.inference.permuting.exchange import Exchange
from tensorreg.inference.permuting.folds import within_folds
from tensorreg.inference.permuting.held_out import HeldOutScore
from tensorreg.selection.folds import Split
from tensorreg.study.study import Study

_RELEASED_NAMES = {"auc": "roc_auc"}  # scikit-learn's, which `metrics.json` gives the test


def check_permutable(count: int, order: object) -> None:
    if count and order is not None:
        raise ValueError(
            "A permutation test needs samples that could trade places, and order= says that these cannot. "
            "Leave out the permutations: the verdict's own tests allow for the order."
        )


def design_on_folds(study: Study, plan: Plan, splits: list[Split], exchange: str, seed: int) -> Exchange:
    """`splits` are those of the plan's first repeat, in the rows of `study`."""
    design = Exchange.of(study, exchange, seed)
    if study.outcome.strata is None and plan.counted:
        return design
    # Folds that were drawn by y stay so if responses are permuted within them.
    return within_folds(design, splits) or design


def permute(
    estimator: Estimator,
    study: Study,
    plan: Plan,
    exchange: str,
    seed: int,
    numbers: range,
    fixed: Fixed | None = None,
) -> PermutationResult:
    """`fixed` has the predictions, for the samples of positive weight, of a model that is not refitted."""
    places = np.full(study.n, -1)
    places[study.used] = np.arange(len(study.used))
    study = study.take(study.used)
    splits = [(places[fold.train], places[fold.test]) for fold in plan.folds]
    repeats = [fold.repeat for fold in plan.folds]
    if fixed is None:
        design = design_on_folds(study, plan, splits[: repeats.count(1)], exchange, seed)
    else:
        design = Exchange.of(study, exchange, seed)
    statistic = HeldOutScore(estimator, study, None, repeats, plan.pooled, fixed)
    name = study.outcome.headline
    return run_permutations(statistic, design, splits, list(numbers), _RELEASED_NAMES.get(name, name))
