"""What the estimators with a dense coefficient share: the ridge, and the blends that contain it.

They fit least squares to an outcome's working response, and the outcome calibrates the result.
"""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import torch

from tensorreg.algebra import normal_form
from tensorreg.estimator.arguments import check_flags, check_integer
from tensorreg.estimator.inputs import Inputs
from tensorreg.estimator.intervals import IntervalMixin
from tensorreg.estimator.learner import CalibratedClassifier, HazardMixin
from tensorreg.estimator.supervised import SupervisedClassifier, SupervisedModel, SupervisedRegressor
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.blend.judge import Part
from tensorreg.models.ridge.outcomes.training import LinearFit, Training
from tensorreg.models.ridge.summary import fidelity, summarise
from tensorreg.nn.ridge import Ridge
from tensorreg.outcomes.base import Outcome
from tensorreg.outcomes.choose import QUANTITIES
from tensorreg.outcomes.fitting.components import WorkingComponents
from tensorreg.outcomes.fitting.readout import Calibration, Readout
from tensorreg.runtime import checkpoint
from tensorreg.runtime.transfer import fetch, send_like
from tensorreg.study.study import Study


class DenseModel(SupervisedModel):
    """`coef_` makes the predictions, and `weights_` and `factors_` summarise it."""

    __metadata_request__fit: ClassVar = {"groups": True}

    summary_rank: int

    def fit(
        self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Fit to X of shape (n, p₁, …, p_D). Covariates are unpenalised, and a group is held out whole."""
        return self._fit_given(X, y, covariates, sample_weight, groups)

    def _check_arguments(self) -> None:
        check_flags(self, "fit_intercept")
        check_integer("summary_rank", self.summary_rank)

    def _learn(self, study: Study) -> None:
        inputs, outcome = self._prepare(study)
        checkpoint.identify(X=inputs.samples, groups=inputs.groups, **outcome.identity())
        self._fit_outcome(inputs, outcome)

    def _fit_outcome(self, inputs: Inputs, outcome: Outcome) -> None:
        training = self._training(inputs, outcome)
        fit = self._solve(training)
        calibration = None
        if not outcome.is_its_own_scale:
            score, known = training.held_out_score(fit)
            calibration = outcome.calibrate(score, known, _covariates(inputs))
        if calibration is None:
            self._keep_fit(training, fit)
        else:
            self._keep_fit(training, _rescaled(fit, calibration), calibration.readout)

    def _training(self, inputs: Inputs, outcome: Outcome) -> Training:
        """The outcome's working response, which a pilot fit improves if the outcome asks for one."""
        has_intercept = self.fit_intercept or outcome.needs_intercept
        covariates = _covariates(inputs)
        working = outcome.working(covariates)
        training = Training.of(inputs, working, has_intercept, type(self).__name__)
        if not outcome.needs_pilot:
            return training
        pilot = training.pilot(working, self._pilot(training)._solve(training))
        return Training.of(inputs, outcome.working(covariates, pilot), has_intercept, type(self).__name__)

    def _pilot(self, training: Training) -> "DenseModel":
        """The model that makes a first fit."""
        return self

    def _solve(self, training: Training) -> LinearFit:
        """The fit to the working response. It sets no attribute."""
        raise NotImplementedError

    def _fit(self, training: Training) -> Part:
        """Become a model of the working response itself, as a part of a blend is."""
        return self._as_part(training, self._solve(training))

    def _as_part(self, training: Training, fit: LinearFit) -> Part:
        self._keep_fit(training, fit, summarised=not training.inputs.only_predicts)
        return Part(self, fit.held_out, fit.counts)

    def _keep_fit(
        self, training: Training, fit: LinearFit, readout: Readout | None = None, summarised: bool = True
    ) -> None:
        """A `readout` comes with a fit that is no longer on the scale of the working response."""
        if not (fit.coef.isfinite().all() & fit.fixed.isfinite().all()):
            raise ValueError(f"The data overflow {fit.coef.dtype}. Rescale them, or pass float64.")
        if isinstance(training.working, WorkingComponents):
            self._keep_components(training, training.working, fit)
        elif not summarised or training.inputs.is_permuted:
            self._keep_module(Ridge.from_coef(fit.coef, fit.fixed), training.inputs)
        else:
            summaries = fit.summaries or summarise(training.design, fit.coef, self.summary_rank)
            self._keep(Ridge.from_coef(fit.coef, fit.fixed), training.inputs, summaries)
            self.summary_fidelity_ = fidelity(training.design, fit.coef, summaries)
        self._keep_readout(readout or training.working.readout)
        if isinstance(self, IntervalMixin):
            errors, weights = training.held_out_errors(fit.held_out, fit.counts)
            self._keep_errors(errors if readout is None else None, weights, training.inputs.groups)
        self.__dict__.update(fit.attributes)

    def _keep_components(self, training: Training, working: WorkingComponents, fit: LinearFit) -> None:
        """Keep a fit to the components of several outcomes as one to the outcomes themselves."""
        components = working.components
        shape = working.outcomes.shape
        loadings = send_like(components.loadings.T, fit.fixed)
        fixed = loadings @ fit.fixed
        fixed[:, 0] += send_like(components.mean, fixed)
        coef = torch.tensordot(loadings.to(fit.coef.dtype), fit.coef, 1)
        # The summary has a leading mode of outcomes, along which each term is one of the leading components.
        leading = fit.coef[: self.summary_rank]
        summaries = summarise(training.design, leading, max(1, self.summary_rank // len(leading)))
        self._keep(Ridge.from_coef(coef, fixed), training.inputs, summaries)
        owners = self.factors_[0] if len(leading) > 1 else np.ones((1, len(self.weights_)))
        by_outcome = components.loadings[: len(leading)].T @ owners * self.weights_
        factors = [by_outcome, *self.factors_[1 - coef.ndim :]]
        order = np.argsort(-np.linalg.norm(by_outcome, axis=0), kind="stable")
        with torch.device("cpu"):
            weights, units = normal_form([torch.from_numpy(factor.astype(np.float64)) for factor in factors])
        self.weights_, *self.factors_ = fetch(weights, *units)
        self.rank_ = len(self.weights_)
        self.importances_ = np.asarray(self.importances_)[order][: self.rank_]
        self.summary_fidelity_ = fidelity(training.design, fit.coef, summaries)
        self.coef_ = self.coef_.reshape(*shape, *coef.shape[1:])
        self.intercept_ = self.intercept_.reshape(shape)
        self.covariate_coef_ = self.covariate_coef_.reshape(*shape, fixed.shape[1] - 1)


def _covariates(inputs: Inputs) -> np.ndarray:
    return to_numpy(inputs.covariates).astype(np.float64)


def _rescaled(fit: LinearFit, calibration: Calibration) -> LinearFit:
    gain = calibration.gain
    fixed = send_like(np.r_[calibration.level, calibration.slopes][None], fit.fixed)
    summaries = fit.summaries and [[gain * first, *rest] for first, *rest in fit.summaries]
    return replace(fit, coef=gain * fit.coef, fixed=fixed, summaries=summaries)


class DenseRegressor(IntervalMixin, HazardMixin, DenseModel, SupervisedRegressor):
    @property
    def _outcomes(self) -> tuple[str, ...]:
        return QUANTITIES


class DenseClassifier(DenseModel, CalibratedClassifier, SupervisedClassifier):
    pass
