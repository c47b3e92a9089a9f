"""The predictors that a model is set beside. All get the model's weights, link and offset."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tensorreg.evaluation.flat import flat_features
from tensorreg.inference.any_estimator import Estimator
from tensorreg.inference.covariates import smooth_terms, whiten
from tensorreg.inference.outer.folds import Fold
from tensorreg.inference.outer.predict import Prediction, Responses
from tensorreg.inference.outer.predictors import Refitted
from tensorreg.outcomes.classes import without_unseen
from tensorreg.samples import Samples
from tensorreg.study.study import Study


@dataclass(frozen=True)
class WithShuffledX:
    """The estimator with X dealt out at random, so that it can learn from the covariates alone."""

    estimator: Estimator
    seed: int

    def __call__(self, study: Study, fold: Fold, responses: Responses | None, pooled: bool) -> Prediction:
        rng = np.random.default_rng([self.seed, fold.repeat, fold.number])
        order = np.arange(study.n)
        for rows in (fold.train, fold.test):
            order[rows] = rng.permutation(rows)
        shuffled = replace(study, arrays={name: array.take(order) for name, array in study.arrays.items()})
        return Refitted(self.estimator)(shuffled, fold, responses, pooled)


@dataclass(frozen=True)
class FlatRidge:
    """A ridge on the flattened samples."""

    arrays: Sequence[Samples]

    def __call__(self, study: Study, fold: Fold, responses: Responses | None, pooled: bool) -> Prediction:
        outcome = study.outcome
        fixed = whiten(study.covariates.seen_from(fold.train), fold.train)
        output = outcome.flat(flat_features(self.arrays, fold.train), fixed, fold.train)
        level = output[fold.train].mean(0, keepdims=True)
        return Prediction(output[fold.test], level, outcome.columns_of(output[fold.test], calibrated=False))


@dataclass(frozen=True)
class WithoutX:
    """The regression on nothing, which is chance. Its variants are the regressions on the covariates.

    "linear" has them as they are, and "smooth" adds the curves that y follows. "distilled" adds the curves
    that the model's own output follows: X can trace a curve of age more cleanly than a noisy y shows it, and
    that is no information beyond age.
    """

    fitted: dict[tuple[int, int], np.ndarray | None]  # the model's training output, by repeat and fold

    def __call__(self, study: Study, fold: Fold, responses: Responses | None, pooled: bool) -> Prediction:
        outcome = study.outcome
        train = fold.train
        table = study.covariates.seen_from(train)

        def regress(*parts: np.ndarray) -> np.ndarray:
            design = whiten(np.hstack(parts), train)
            return outcome.without_x(design, outcome.values[None], outcome.weights[None], train)[0]

        def predicted(output: np.ndarray) -> Prediction:
            return Prediction.of_output(outcome, output[fold.test], output[train])

        outputs = {}
        if table.size:
            outputs["linear"] = regress(table)
            curves = smooth_terms(table, outcome.residuals(outputs["linear"], train), train)
            if curves.size:
                outputs["smooth"] = regress(table, curves)
            traced = _traced(table, self.fitted[fold.repeat, fold.number], train)
            if traced is not None:
                outputs["distilled"] = regress(table, traced)
        variants = {name: predicted(output) for name, output in outputs.items()}
        return replace(predicted(regress(table[:, :0])), variants=variants)


def _traced(table: np.ndarray, fitted: np.ndarray | None, train: np.ndarray) -> np.ndarray | None:
    """The curve of the covariates that a model's `fitted` output follows, if it follows any."""
    if fitted is None:
        return None
    output = np.zeros((len(table), fitted.shape[1]))
    output[train] = without_unseen(fitted)
    curves = smooth_terms(table, output, train)
    if not curves.size:
        return None
    basis = whiten(np.hstack([table, curves]), train)
    return basis @ (basis[train].T @ output[train])
