"""What the ridge and auto share as regressors: intervals, and several outcomes at once."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from torch import Tensor

from tensorreg.algebra import normal_form
from tensorreg.estimator.checks.ranges import Naming, check_target, sample_ids
from tensorreg.estimator.intervals import IntervalMixin
from tensorreg.estimator.supervised import SupervisedRegressor
from tensorreg.labels.outputs import like_input, to_numpy
from tensorreg.models.ridge.base import DenseModel, Training
from tensorreg.models.ridge.copies import originals
from tensorreg.models.ridge.outcomes.components import Components, is_several, outcome_labels, read_outcomes
from tensorreg.models.ridge.summary import fidelity, summarise
from tensorreg.nn.ridge import Ridge
from tensorreg.runtime import checkpoint
from tensorreg.runtime.transfer import fetch, send_like
from tensorreg.study.matching import match_columns, match_samples


class DenseRegressor(IntervalMixin, DenseModel, SupervisedRegressor):
    outcome_shape_: tuple[int, ...] = ()
    outcome_names_: np.ndarray | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(
        self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Fit to X of shape (n, p₁, …, p_D). Covariates are unpenalised, and a group is held out whole.

        y is (n,), or (n, q₁, …) for several outcomes, of which single ones may be NaN.
        """
        if not is_several(y):
            super().fit(X, y, covariates, sample_weight, groups)
            for name in ("outcome_shape_", "outcome_names_"):
                self.__dict__.pop(name, None)
            return self
        given = match_samples(X, y=y, covariates=covariates, sample_weight=sample_weight, groups=groups)
        table = read_outcomes(given.pop("y"))
        first = Components.of(table, np.ones(len(table)), self.fit_intercept).scores[0]
        inputs = self._read_inputs(
            X, np.tanh(first / (first.std() or 1)), *given.values()
        )  # a guide for gaps in X
        checkpoint.identify(X=inputs.samples, groups=inputs.groups, outcomes=table)
        counted = np.isfinite(table).any(1)
        inputs = replace(inputs, y=first, weights=inputs.weights * send_like(counted, inputs.weights))
        weights = to_numpy(inputs.weights).astype(np.float64)
        check_target(
            np.where(np.isnan(table), np.nanmedian(table, 0), table),
            Naming(sample_ids(X, y), ()),
            weights > 0,
        )
        training, guess = self._training(inputs), None
        for _ in range(1 if np.isfinite(table).all() else 2):  # the second fills gaps with the help of X
            parts = Components.of(table, weights, self.fit_intercept, guess)
            coef, held_out, counts = self._fit_outcomes(
                training, send_like(parts.scores[:, training.rows], training.design.weights)
            )
            predicted = parts.mean + to_numpy(held_out).T @ parts.loadings
            guess = predicted[np.searchsorted(training.rows, originals(inputs)).clip(max=len(predicted) - 1)]
        self._keep_outcomes(training, parts, coef, tuple(np.shape(y)[1:]))
        self._keep_errors(
            table[training.rows] - predicted, training.design.weights * (counts > 0), training.inputs.groups
        )
        self.outcome_names_ = outcome_labels(y)
        return self

    def _fit_outcomes(self, training: Training, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For components `scores` (k, n): the coefficients, the held-out predictions, and their counts."""
        raise NotImplementedError

    def _keep_outcomes(
        self, training: Training, parts: Components, coef: Tensor, shape: tuple[int, ...]
    ) -> None:
        design, loadings = training.design, send_like(parts.loadings.T, training.design.weights)
        fixed = loadings @ design.raw_fixed(coef, send_like(parts.scores[:, training.rows], loadings))
        fixed[:, 0] += send_like(parts.mean, fixed)
        # The summary has a leading mode of outcomes, along which a term is one of the leading components.
        leading = coef[: self.summary_rank]
        summaries = summarise(design, leading, max(1, self.summary_rank // len(leading)))
        self._keep(
            Ridge.from_coef(torch.tensordot(loadings.to(coef.dtype), coef, 1), fixed),
            training.inputs,
            summaries,
        )
        owners = self.factors_[0] if len(leading) > 1 else np.ones((1, len(self.weights_)))
        factors = [
            parts.loadings[: len(leading)].T @ owners * self.weights_,
            *self.factors_[-coef.ndim + 1 :],
        ]
        order = np.argsort(-np.linalg.norm(factors[0], axis=0), kind="stable")
        with torch.device("cpu"):
            weights, units = normal_form([torch.from_numpy(each.astype(np.float64)) for each in factors])
        self.weights_, *self.factors_ = fetch(weights, *units)
        self.rank_, self.importances_ = len(self.weights_), self.importances_[order][: len(self.weights_)]  # type: ignore[index]
        self.summary_fidelity_ = fidelity(design, coef, summaries)
        self.outcome_shape_, self.coef_ = shape, self.coef_.reshape(*shape, *coef.shape[1:])
        self.intercept_ = self.intercept_.reshape(shape)
        self.covariate_coef_ = self.covariate_coef_.reshape(*shape, fixed.shape[1] - 1)
        for name in ("interval_widths_", "interval_levels_"):
            self.__dict__.pop(name, None)

    def _keep_errors(self, errors: Any, weights: Any, groups: np.ndarray | None) -> None:
        shape = self.outcome_shape_ if np.ndim(errors) > 1 else ()
        super()._keep_errors(errors.reshape(len(errors), *shape), weights, groups)

    def predict(self, X: Any, covariates: Any = None) -> Any:
        """The predicted response: (n,), or (n, q₁, …) for several outcomes."""
        return like_input(self._linear_predictor(X, covariates).reshape(-1, *self.outcome_shape_), X)

    def score(self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None) -> float:
        """R² of the predictions. Of several outcomes it is the mean, each without its gaps."""
        if not self.outcome_shape_:
            return super().score(X, y, covariates, sample_weight)
        given = self._matched(X, y=y, covariates=covariates, sample_weight=sample_weight)
        table = read_outcomes(match_columns(given["y"], self.outcome_names_, "y"))
        predicted = to_numpy(self.predict(X, given["covariates"])).reshape(len(table), -1)
        weights = np.ones(len(table)) if sample_weight is None else to_numpy(given["sample_weight"])
        columns = zip(table.T, predicted.T, np.isfinite(table.T), strict=True)
        return float(
            np.mean([r2_score(a[k], b[k], sample_weight=weights[k]) for a, b, k in columns if k.sum() > 1])
        )
