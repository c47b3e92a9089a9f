"""The permutation test of an evaluation's headline: the same statistic, on the same folds."""

from dataclasses import replace

import numpy as np

from tensorreg.evaluation.folds import Plan
from tensorreg.inference.permutation import PermutationResult, run_permutations
from tensorreg.inference.permuting.exchange import Exchange
from tensorreg.inference.permuting.folds import within_folds
from tensorreg.inference.permuting.held_out import HeldOutScore
from tensorreg.inference.study import Study

_RELEASED_NAMES = {"auc": "roc_auc"}  # scikit-learn's, which `metrics.json` gives the test


def permute(
    study: Study, plan: Plan, exchange: str, seed: int, numbers: range, fixed: np.ndarray | None = None
) -> PermutationResult:
    """`fixed` is the output, for every sample, of a model that is not refitted."""
    used, place = study.used, np.cumsum(study.target.weights > 0) - 1
    study, name = study.take(used), study.target.headline
    splits, repeats = [(place[f.train], place[f.test]) for f in plan.folds], [f.repeat for f in plan.folds]
    statistic = HeldOutScore(study, None, np.array(repeats), plan.pooled)
    design = Exchange.of(study, exchange, seed)
    if fixed is not None:
        statistic = replace(statistic, fixed=fixed[used])
    elif study.target.strata is not None or not plan.counted:
        # Folds that were drawn by y stay so if responses are permuted within them.
        design = within_folds(design, splits[: repeats.count(1)]) or design
    return run_permutations(statistic, design, splits, list(numbers), _RELEASED_NAMES.get(name, name))
