"""`evaluate_along`: the same folds and permutations in every window."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_softmax

from tensorreg.estimator.arguments import check_option, check_seed
from tensorreg.estimator.base import final_step, without_autocast
from tensorreg.evaluation.along.refits import RefitsAlong
from tensorreg.evaluation.along.ridge import BatchedRidge, can_batch
from tensorreg.evaluation.along.windows import Bands, Windows
from tensorreg.evaluation.along_result import AlongEvaluation
from tensorreg.evaluation.permuting import check_permutable, design_on_folds
from tensorreg.evaluation.scores import headline_intervals
from tensorreg.evaluation.steps import Steps
from tensorreg.evaluation.work import Work
from tensorreg.inference.any_estimator import Estimator
from tensorreg.inference.outer.folds import Plan, check_repeats, outer_plan
from tensorreg.inference.outer.predict import Predictor, Responses, cross_predict
from tensorreg.inference.outer.predictors import linear_covariates
from tensorreg.inference.outer.studies import read_study
from tensorreg.inference.permutation import check_permutations
from tensorreg.inference.permuting.exchange import EXCHANGES, Exchange
from tensorreg.outcomes.scores import mean_of_defined, score_called
from tensorreg.runtime.docstrings import documented
from tensorreg.runtime.memory import batches
from tensorreg.study.matching import Data
from tensorreg.study.study import Study

_USUAL_PERMUTATIONS = 999
_BYTES_PER_OUTPUT = 96  # of the temporaries of a score


@without_autocast
@documented()
def evaluate_along(
    estimator: Estimator,
    X: Data,
    y: Data,
    mode: int | str,
    covariates: Data = None,
    sample_weight: Data = None,
    groups: Data = None,
    *,
    window: int | Bands = 1,
    step: int | None = None,
    generalize: bool = False,
    cv: int = 5,
    repeats: int = 1,
    n_permutations: int | Literal["auto"] = "auto",
    exchange: str = "auto",
    random_state: int | None = None,
    order: ArrayLike | str | None = None,
    fill_covariates: bool = False,
) -> AlongEvaluation:
    """Score a model at each time, window or band of one mode, with family-wise p-values.

    `TensorRidge` and `TensorRidgeClassifier` fit all the windows and permutations as one batch. That is a
    plain ridge: it has no prior along the modes, fills gaps by the mean, and chooses each window's penalty by
    the marginal likelihood. It standardises the entries unless `standardize=False`. Any other estimator is
    fitted window by window. So is a ridge with other options, unequal weights or another kind of outcome.

    Parameters
    ----------
    estimator : regressor or classifier
        Anything that `evaluate` takes.
    X, y
    mode : int or str
        The axis of X, counted with the samples' as 0, or its name.
    covariates, sample_weight, groups
    window : int or dict
        The number of entries in a window. Or bands by name, such as `{"alpha": (8, 12)}`, with both ends
        included and in the mode's labels.
    step : int, optional
        The entries from one window's start to the next. By default the windows do not overlap.
    generalize : bool
        Whether to score each window's model in every other window too.
    cv, repeats : int
        As for `evaluate`.
    n_permutations : int or "auto"
        Each repeats the cross-validation in every window. "auto" is 999 for the batch, and otherwise 0.
    exchange : "auto", "within" or "whole"
        As for `evaluate`.
    random_state
    order, fill_covariates : optional
        As for `evaluate`. Samples that have an order cannot be permuted.

    Returns
    -------
    AlongEvaluation
        With `scores`, `pvalues`, `table`, `generalization` and `plot()`.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg import TensorRidgeClassifier, evaluate_along
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 5))
    >>> found = evaluate_along(TensorRidgeClassifier(), X, X[:, 0, 3] > 0, mode=2, n_permutations=99)
    >>> found.windows[found.pvalues <= 0.05]
    array([3])
    """
    seed = check_seed(random_state)
    check_option("exchange", exchange, EXCHANGES)
    columns = {"covariates": covariates, "sample_weight": sample_weight, "groups": groups}
    columns |= {"order": order, "fill_covariates": fill_covariates}
    steps = Steps()
    with steps.noting_warnings():
        study = read_study(estimator, X, y, **columns)
        windows = Windows.of(study.single_array("evaluate_along"), mode, window, step)
        if generalize and not windows.are_even:
            raise ValueError("generalize needs windows of one size, so that a model fits them all.")
        work = Work.of(estimator, study, seed, steps)
        plan = outer_plan(work.study.take(work.study.used), cv, check_repeats(repeats), seed)
        study = work.for_fits.take(work.study.used)
    is_batch = can_batch(estimator, study)
    if n_permutations == "auto":
        n_permutations = _USUAL_PERMUTATIONS if is_batch and order is None else 0
    check_permutable(check_permutations(n_permutations, 0), order)
    predictor = (
        BatchedRidge(windows, estimator.standardize is not False)
        if is_batch
        else RefitsAlong(work.estimator, windows)
    )
    with steps.noting_warnings("In a window: "):
        found = _Along(study, plan, windows, predictor).evaluate(n_permutations, exchange, seed, generalize)
    steps.give_warnings()
    return replace(found, warnings=steps.warnings)


@dataclass(frozen=True, eq=False)
class _Along:
    study: Study
    plan: Plan
    windows: Windows
    predictor: BatchedRidge | RefitsAlong

    def evaluate(self, count: int, exchange: str, seed: int, generalize: bool) -> AlongEvaluation:
        outcome = self.study.outcome
        windows = self.windows
        size = len(windows)
        observed = Responses(outcome.values[None], outcome.weights[None])
        predictor = replace(self.predictor, generalizes=generalize)
        outputs = self._outputs(predictor, observed, size**2 if generalize else size)
        scores = self._scores(outputs, observed)[0]
        own = slice(None, None, size + 1 if generalize else 1)
        reference = self._without_x(observed)[0]
        design = None
        maxima = np.empty(0)
        if count:
            splits = [(fold.train, fold.test) for fold in self.plan.folds if fold.repeat == 1]
            design = design_on_folds(self.study, self.plan, splits, exchange, seed)
            maxima = self._null_gains(design, count, outputs.shape[3]) + reference
        return AlongEvaluation(
            windows.names,
            np.array([windows.labels[each[[0, -1]]] for each in windows.members]),
            scores[own],
            partial(headline_intervals, outcome, self.plan, outputs[0, own].copy(), scores[own]),
            maxima,
            float(reference),
            outcome.headline,
            windows.mode_name,
            self._methods(design, count),
            scores.reshape(size, size) if generalize else None,
        )

    def _outputs(self, predictor: Predictor, responses: Responses, count: int) -> np.ndarray:
        """(B, count, m, k), for a predictor of `count` windows."""
        output = cross_predict(predictor, self.study, self.plan, responses).output
        output = output.reshape(*output.shape[:2], count, -1).swapaxes(1, 2)
        has_class_scores = isinstance(predictor, BatchedRidge) and output.shape[3] > 1
        return log_softmax(output, 3) if has_class_scores else output

    def _scores(self, outputs: np.ndarray, responses: Responses) -> np.ndarray:
        """(B, count), as a mean over the repeats."""
        plan = self.plan
        count = outputs.shape[1]
        flat = outputs.reshape(-1, *outputs.shape[2:])
        scores = []
        for run in batches(len(flat), _BYTES_PER_OUTPUT * flat[0].size):
            owners = np.arange(run.start, run.stop)[:, None] // count
            repeats = []
            for places in plan.by_repeat:
                values, weights = (each[owners, plan.rows[places]] for each in responses)
                folds = plan.numbers[places] * (not plan.pooled)
                repeats.append(self.study.outcome.statistic(values, weights, flat[run, places], folds))
            scores.append(mean_of_defined(repeats))
        return np.concatenate(scores).reshape(-1, count)

    def _without_x(self, responses: Responses) -> np.ndarray:
        return self._scores(self._outputs(linear_covariates, responses, 1), responses)[:, 0]

    def _null_gains(self, design: Exchange, count: int, width: int) -> np.ndarray:
        """Each permutation's highest gain over the model without X, whose own score differs between them."""
        design.warn_if_too_few()
        size = len(self.windows)
        gains = []
        for run in batches(count, 32 * size * width * len(self.plan.rows)):
            values, sources = design.draw(range(run.start, run.stop))
            responses = Responses(values, self.study.weights[sources])
            with warnings.catch_warnings(action="ignore"):  # the true response has given them
                scores = self._scores(self._outputs(self.predictor, responses, size), responses)
            gains.append(np.fmax.reduce(scores, 1) - self._without_x(responses))
        return np.concatenate(gains)

    def _methods(self, design: Exchange | None, count: int) -> str:
        if isinstance(self.predictor, BatchedRidge):
            entries = "standardised entries" if self.predictor.standardizes else "entries"
            model = f"a plain ridge of the {entries}, with its penalty chosen by the marginal likelihood,"
        else:
            model = f"a {type(final_step(self.predictor.estimator)).__name__}"
        beside = " beside the covariates" if self.study.covariates.count else ""
        score = score_called(self.study.outcome.headline).called
        text = (
            f"In each of {len(self.windows)} windows along {self.windows.mode_name}, {model} was fitted"
            f"{beside} and scored by its {score} on the same held-out folds."
        )
        if design is None:
            return text
        text += f" The family-wise p-values come from the highest score in each of {count:,} permutations: "
        text += f"{design.describe()}."
        if self.study.groups is not None and design.varies_within:
            text += " They are about these groups, not about a population of them."
        return text
