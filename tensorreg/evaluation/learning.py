"""`learning_curve`: the held-out score against the number of subjects that the model learnt from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tensorreg.estimator.arguments import check_number, check_seed
from tensorreg.estimator.base import without_autocast
from tensorreg.evaluation.scores import Contender, paired_lead
from tensorreg.evaluation.steps import Steps
from tensorreg.evaluation.work import Work
from tensorreg.inference.any_estimator import Estimator
from tensorreg.inference.outer.folds import Fold, Plan, check_repeats, obstacle_to
from tensorreg.inference.outer.predict import cross_predict
from tensorreg.inference.outer.predictors import Refitted
from tensorreg.inference.outer.studies import read_study
from tensorreg.inference.outer.together import in_blocks
from tensorreg.runtime.docstrings import documented
from tensorreg.study.matching import Data
from tensorreg.study.study import Study

_FEWEST_SAMPLES = 6  # to tune on


@without_autocast
@documented()
def learning_curve(
    estimator: Estimator,
    X: Data,
    y: Data,
    covariates: Data = None,
    groups: Data = None,
    *,
    sample_weight: Data = None,
    shares: Sequence[float] = (0.25, 0.5, 0.75, 1.0),
    cv: int = 5,
    repeats: int = 1,
    random_state: int | None = None,
    offset: Data = None,
    order: ArrayLike | str | None = None,
    fill_covariates: bool = False,
) -> pd.DataFrame:
    """Score a model after training it on ever more subjects, to see whether more would help.

    Every size is scored on the same held-out samples, those of `evaluate` with the same seed. Each training
    set holds the smaller ones, keeps groups whole and keeps the classes' shares. If the last `gain` is still
    clearly above 0, more subjects would probably raise the score. Nothing is extrapolated.

    Parameters
    ----------
    estimator : regressor or classifier
        Anything that `evaluate` takes. It is tuned anew at every size.
    X, y, covariates, groups, sample_weight
    shares : list of float
        The parts of each fold's training subjects to learn from, above 0 and up to 1.
    cv, repeats : int
        The number of folds, and how many times they are drawn.
    random_state, offset
    order, fill_covariates : optional
        As for `evaluate`.

    Returns
    -------
    DataFrame
        A row for each size. `subjects` and `samples` are the mean size of a training set; without groups a
        subject is a sample. `score` is the headline that `score_name` names, with its 95% interval `lower` to
        `upper`. `gain` is its rise since the row before, with the interval `gain_lower` to `gain_upper`.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg import TensorRidge, learning_curve
    >>> X = np.random.default_rng(0).normal(size=(100, 6, 5))
    >>> curve = learning_curve(TensorRidge(), X, X[:, 0, 0] + X[:, 3, 2], shares=[0.25, 1])
    >>> curve["subjects"].tolist()
    [20.0, 80.0]
    """
    sizes = sorted(
        {check_number("Each of shares", share, 0, 1, strict=True) for share in np.ravel(shares).tolist()}
    )
    seed = check_seed(random_state)
    steps = Steps()
    columns = {"covariates": covariates, "sample_weight": sample_weight, "groups": groups, "offset": offset}
    columns |= {"order": order, "fill_covariates": fill_covariates}
    with steps.noting_warnings():
        work = Work.of(estimator, read_study(estimator, X, y, **columns), seed, steps)
        plan = work.plan(cv, check_repeats(repeats))
    points = []
    for share in sizes:
        smaller = replace(plan, folds=[_shrunk(fold, work.study, share, seed) for fold in plan.folds])
        if lack := _lack(smaller, work.study):
            steps.warn(f"The share {share:g} is left out: a fold would train on {lack}.")
            continue
        with steps.noting_warnings("In a fold: "):
            predictor = in_blocks(Refitted(work.estimator), work.for_fits, smaller)
            held_out = cross_predict(predictor, work.for_fits, smaller)
        points.append(
            (smaller, Contender.held_out("", work.study.outcome, plan, held_out.columns, held_out.output))
        )
    steps.give_warnings()
    if not points:
        raise ValueError("No share leaves a fold enough to train on. Pass larger shares.")
    earlier = [None, *(scored for _, scored in points)]
    return pd.DataFrame([_row(work.study, *point, before) for point, before in zip(points, earlier)])


def _shrunk(fold: Fold, study: Study, share: float, seed: int) -> Fold:
    """The fold with the first `share` of its training units, in an order that spreads each class evenly."""
    _, first, units = np.unique(study.units[fold.train], return_index=True, return_inverse=True)
    strata = np.zeros(len(first)) if study.outcome.strata is None else study.outcome.strata[fold.train][first]
    rng = np.random.default_rng([seed, fold.repeat, fold.number])
    places = np.empty(len(first))
    for members in (strata == stratum for stratum in np.unique(strata)):
        places[members] = rng.permutation(members.sum()) / members.sum()
    chosen = np.argsort(places, kind="stable")[: round(share * len(first))]
    return replace(fold, train=fold.train[np.isin(units, chosen)])


def _lack(plan: Plan, study: Study) -> str | None:
    for fold in plan.folds:
        if len(fold.train) < _FEWEST_SAMPLES:
            return f"fewer than {_FEWEST_SAMPLES} samples"
        if lack := obstacle_to(fold, study):
            return lack
    return None


def _row(study: Study, plan: Plan, scored: Contender, before: Contender | None) -> dict[str, object]:
    name = study.outcome.headline
    lower, upper = scored.intervals.get(name, (np.nan, np.nan))
    gain = paired_lead(scored, before, name, plan.overlap)
    return {
        "subjects": np.mean([len(np.unique(study.units[fold.train])) for fold in plan.folds]),
        "samples": np.mean([len(fold.train) for fold in plan.folds]),
        "score_name": name,
        "score": scored.scores.get(name, np.nan),
        "lower": lower,
        "upper": upper,
        "gain": gain.difference if gain else np.nan,
        "gain_lower": gain.lower if gain else np.nan,
        "gain_upper": gain.upper if gain else np.nan,
    }
