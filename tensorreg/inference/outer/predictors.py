"""The predictors of every outer loop: the estimator, a model that is not refitted, and the covariates."""

from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from scipy.special import log_softmax

from tensorreg.estimator.base import TensorEstimator, choices
from tensorreg.inference.any_estimator import Estimator
from tensorreg.inference.covariates import whiten
from tensorreg.inference.outer.folds import Fold
from tensorreg.inference.outer.predict import Prediction, Responses
from tensorreg.inference.outer.studies import applied, fit_rows, takes_studies
from tensorreg.outcomes.base import Columns
from tensorreg.samples import Samples
from tensorreg.samples.mapped import presence
from tensorreg.study.study import SINGLE, Study


@runtime_checkable
class FitsMany(Protocol):
    """An estimator for which responses are a batch axis, as they are for the structured ridge."""

    def fit_predict_many(
        self,
        X: Any,
        Y: Any,
        X_new: Any,
        covariates: Any = None,
        new_covariates: Any = None,
        groups: Any = None,
    ) -> np.ndarray: ...


def permuted(study: Study, values: np.ndarray, weights: np.ndarray) -> Study:
    """The study with one row of a batch of responses as its outcomes."""
    outcome = study.outcome
    return study.with_outcome(replace(outcome, y=outcome.decode(values), weights=weights))


@dataclass(frozen=True)
class Refitted:
    """A clone of the estimator, fitted and tuned in each fold."""

    estimator: Estimator
    keeps_fitted: bool = False  # whether the training samples are predicted even if folds are not pooled
    by_label: bool = False  # whether a permutation's output is its vote for a class, and not its score
    batched: bool = False  # whether responses share their work

    def __call__(self, study: Study, fold: Fold, responses: Responses | None, pooled: bool) -> Prediction:
        study = replace(study, only_predicts=True)
        if responses is None:
            return self._observed(study, fold, pooled or self.keeps_fitted)
        rows = np.r_[fold.test, fold.train] if pooled else fold.test
        outputs = self._permuted(replace(study, is_permuted=True), fold.train, rows, responses)
        self._check(outputs)
        return Prediction(outputs[:, : len(fold.test)], outputs[:, len(fold.test) :])

    def _check(self, output: np.ndarray) -> None:
        if np.isnan(output).any():
            raise ValueError(f"{type(self.estimator).__name__} predicts NaN for held-out samples.")

    def _observed(self, study: Study, fold: Fold, with_fitted: bool) -> Prediction:
        outcome = study.outcome

        def predict(model: Estimator) -> Prediction:
            columns = outcome.columns(*applied(model, study, fold.train, fold.test))
            fitted = None
            if with_fitted:
                fitted = outcome.output(outcome.columns(*applied(model, study, fold.train, fold.train)))
            return Prediction(outcome.output(columns), fitted, columns)

        model = fit_rows(self.estimator, study, fold.train)
        whole = predict(model)
        self._check(whole.output)
        reduced = model._variants() if isinstance(model, TensorEstimator) else {}
        variants = {name: predict(variant) for name, variant in reduced.items()}
        return replace(whole, variants=variants, chosen=choices(model))

    def _permuted(
        self, study: Study, train: np.ndarray, rows: np.ndarray, responses: Responses
    ) -> np.ndarray:
        """The outputs (B, m, k) for these `rows`."""
        outcome = study.outcome
        values = responses.values
        outputs: dict[int, np.ndarray] = {}
        if self.batched:
            # A response whose training part lacks a class needs a fit of its own.
            kinds = 1 + np.count_nonzero(np.diff(np.sort(values[:, train], axis=1), axis=1), axis=1)
            together = np.flatnonzero(kinds >= max(2, len(getattr(outcome, "classes", ()))))
            if len(together):
                outputs |= zip(together.tolist(), self._together(study, train, rows, values[together]))
        for row in (row for row in range(len(values)) if row not in outputs):
            model = fit_rows(self.estimator, permuted(study, values[row], responses.weights[row]), train)
            columns = outcome.columns(*applied(model, study, train, rows))
            outputs[row] = outcome.output(columns)
            if self.by_label:
                width = outputs[row].shape[1]
                votes = columns["prediction"][:, None] == outcome.decode(np.arange(max(2, width)))
                outputs[row] = 1.0 * votes[:, -width:]
        return np.stack([outputs[row] for row in range(len(values))])

    def _together(self, study: Study, train: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        fold = study.take(train)
        Y = study.outcome.decode(values[:, train])
        new = study.take(rows)
        new_covariates = study.covariates.seen_from(train)[rows] if study.covariates.count else None
        if takes_studies(self.estimator):
            eta = self.estimator._predict_many(fold, Y, new.held_X, new_covariates)
        else:
            covariates = fold.covariates.values if study.covariates.count else None
            eta = self.estimator.fit_predict_many(fold.X, Y, new.X, covariates, new_covariates, fold.groups)
        eta = eta.astype(np.float64)
        return eta[..., None] if eta.ndim == 2 else log_softmax(eta, 2)


def shares_work(estimator: Estimator, study: Study) -> bool:
    """Whether responses can be a batch. Class weights, relevance and the filling of gaps differ with each."""
    options = estimator.get_params()
    if (
        not isinstance(estimator, FitsMany)
        or study.is_dict
        or np.ptp(study.weights)
        or study.offset is not None
    ):
        return False
    if options.get("class_weight") or options.get("relevance") or not study.outcome.is_its_own_scale:
        return False
    return not _has_gaps(study.arrays[SINGLE].on())


def _has_gaps(samples: Samples) -> bool:
    """Whether some samples lack an entry that others have."""
    if samples.first_nonfinite() is None:
        return False
    used = torch.ones(1, samples.n, dtype=samples.dtype, device=samples.device)
    counts = presence(samples).weighted_sum(used)
    return bool(((counts > 0) & (counts < samples.n)).any())


@dataclass(frozen=True)
class Fixed:
    """A model that was fitted elsewhere, by what it predicts for every sample."""

    columns: Columns

    def __call__(self, study: Study, fold: Fold, responses: Responses | None, pooled: bool) -> Prediction:
        columns = {name: column[fold.test] for name, column in self.columns.items()}
        output = study.outcome.output(columns)
        output = output if responses is None else output[None]
        return Prediction(output, output, columns)


def linear_covariates(study: Study, fold: Fold, responses: Responses | None, pooled: bool) -> Prediction:
    """The linear model of the covariates alone, for a batch of responses."""
    assert responses is not None
    design = whiten(study.covariates.seen_from(fold.train), fold.train)
    outputs = study.outcome.without_x(design, *responses, fold.train)
    return Prediction(outputs[:, fold.test], outputs[:, fold.train] if pooled else None)
