"""`evaluate`: the model and its rivals on the same folds."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from tensorreg.estimator.arguments import check_option, check_seed
from tensorreg.estimator.base import without_autocast
from tensorreg.evaluation.permuting import check_permutable, permute
from tensorreg.evaluation.result import Evaluation
from tensorreg.evaluation.steps import Steps
from tensorreg.evaluation.work import USUAL_FOLDS, Work
from tensorreg.inference.outer.folds import check_repeats
from tensorreg.inference.outer.predictors import Fixed
from tensorreg.inference.outer.studies import fit_all, read_study
from tensorreg.inference.permutation import check_permutations
from tensorreg.inference.permuting.exchange import EXCHANGES
from tensorreg.runtime.docstrings import documented


@without_autocast
@documented()
def evaluate(
    estimator: Any,
    X: Any,
    y: Any,
    covariates: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    *,
    cv: Any = 5,
    repeats: int = 1,
    n_permutations: int = 0,
    exchange: str = "auto",
    random_state: Any = None,
    offset: Any = None,
    positive: object = None,
    baseline: bool = True,
    steps: Steps | None = None,
    order: ArrayLike | str | None = None,
    fill_covariates: bool = False,
) -> Evaluation:
    """Score a model on held-out samples, and say whether X goes with y and whether the model predicts it.

    Both claims are about what X adds to the covariates. A flat ridge is scored beside the model.

    A clone of `estimator` is fitted, and tuned, in each outer fold and once on all the samples. The rivals
    get the same folds, weights, link and offset. Copies of a sample, and samples that share an id, stay in
    one fold.

    Parameters
    ----------
    estimator : regressor or classifier
        One of ours, of scikit-learn's, or a pipeline or search of those. A model of tables gets the samples
        flattened, with the covariates as further columns. Seeds that it leaves open follow `random_state`.
    X, y
    covariates : array or DataFrame of shape (n_samples, n_covariates), optional
        Variables that X must add to, such as age and site. Text columns are dummy-coded.
    sample_weight, groups
    cv : int, splitter, list of (train, test) indices, or "prefit"
        A number gives shuffled folds, stratified for classes, and 0 holds nothing out. With "prefit",
        `estimator` is already fitted, and X is outside data to validate it on.
    repeats : int
        How many times a number of folds is drawn; at most 1,000.
    n_permutations : int
        Permutations for a p-value of the headline score, such as 999. Each repeats the cross-validation.
    exchange : "auto", "within" or "whole"
        Where y varies within groups: shuffle it only there, only trade whole groups, or both.
    random_state, offset
    positive : label, optional
        The class that sensitivity, the ROC curve and the report's positive weights are of. By default it is
        the later of the two, which `model.coef_` always scores.
    baseline : bool
        Whether to score a ridge on the flattened samples too.
    steps : Steps, optional
        A hook that stores and resumes each piece of work, as the runner's does.
    order : array of shape (n_samples,), or "rows", optional
        Each sample's time, position or batch number, if neighbours in it may be alike. The folds are then
        unbroken stretches with a gap on each side, and a slow drift does not count as an effect.
    fill_covariates : bool
        Whether covariates may have gaps. A missing number gets the mean of each fold's training samples, and
        missing text is a level of its own. The claims are tested on the samples that lack no number.

    Returns
    -------
    Evaluation
        The verdict, the scores, the predictions and the model, with `report(path)`.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg import TensorRidgeClassifier, evaluate
    >>> rng = np.random.default_rng(0)
    >>> X, age = rng.normal(size=(80, 4, 3)), rng.normal(size=80)
    >>> result = evaluate(TensorRidgeClassifier(), X, 2 * X[:, 0, 0] + age > 0, covariates=age)
    >>> result.answer["better_than_covariates"]
    True
    """
    step_runner = steps or Steps()
    seed = check_seed(random_state)
    prefit = isinstance(cv, str)
    holds_out = not (np.isscalar(cv) and cv == 0)
    count = check_permutations(n_permutations, 0)
    repeats = check_repeats(repeats)
    check_option("exchange", exchange, EXCHANGES)
    if prefit:
        if cv != "prefit":
            raise ValueError(f"cv must be a number of folds, a splitter or 'prefit'; got {cv!r}.")
        check_is_fitted(estimator)
    columns = {"covariates": covariates, "sample_weight": sample_weight, "groups": groups, "offset": offset}
    columns |= {"order": order, "fill_covariates": fill_covariates}
    check_permutable(count, order)
    with step_runner.noting_warnings():
        study = read_study(estimator, X, y, positive, prefit, **columns)
        work = Work.of(estimator, study, seed, step_runner, prefit)
        plan = work.plan(cv, repeats) if holds_out else None
    if prefit and plan:
        found = work.validate(plan, baseline)
    else:
        model = step_runner.model(partial(fit_all, work.estimator, work.for_fits))
        found = work.cross_validate(model, plan, baseline) if plan else work.without_scores(model)
    if count:
        fixed = Fixed(found.held_out[0]) if prefit and found.held_out else None
        test = partial(permute, work.estimator, work.study, plan or work.plan(USUAL_FOLDS, 1), exchange, seed)
        found = replace(found, permutation_test=step_runner.permutations(partial(test, fixed=fixed), count))
    if steps is None:
        step_runner.give_warnings()
    name = getattr(y, "name", None)
    return replace(found, target_name=name if isinstance(name, str) else None)
