"""What the linear estimators share: preparing one array, the fitted attributes, and new samples."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from tensorreg.algebra import normal_form
from tensorreg.estimator.arguments import check_flags, check_integer, check_number, check_option
from tensorreg.estimator.checks.ranges import Ranges
from tensorreg.estimator.gaps import Gaps
from tensorreg.estimator.importances import importances
from tensorreg.estimator.imputer import Imputer
from tensorreg.estimator.inputs import Inputs, as_inputs, check_new, prepare, to_samples
from tensorreg.estimator.learner import Classifier, Learner, Regressor
from tensorreg.labels.labels import align_modes
from tensorreg.labels.messages import check_sample_shape
from tensorreg.labels.outputs import to_numpy
from tensorreg.nn.linear import ArrayLinear
from tensorreg.outcomes.base import Outcome
from tensorreg.runtime import checkpoint
from tensorreg.runtime.transfer import fetch
from tensorreg.samples import Samples
from tensorreg.study.matching import Data
from tensorreg.study.study import Study


class SupervisedModel(Learner):
    """Base of the models with η = `intercept_` + covariates·`covariate_coef_` + ⟨`coef_`, X⟩."""

    fit_intercept: bool
    standardize: Any
    tol: float
    max_iter: int
    module_: ArrayLinear
    coef_: np.ndarray

    # Models of earlier releases lack these.
    space_: dict[str, Any] | None = None
    excluded_: np.ndarray | None = None
    imputer_: Imputer | None = None
    filled_share_: float = 0.0
    ranges_: Ranges | None = None
    importances_: np.ndarray | None = None

    @property
    def _refits_together(self) -> bool:
        """Whether `_refit` fits many rows of sample weights in one pass over X."""
        return False

    def _pinned(self) -> dict[str, object]:
        """The arguments by which a clone keeps this fit's penalty, where `_refit` cannot."""
        return {}

    def _check_arguments(self) -> None:
        """Check the arguments of an iterative model. One that has others checks those instead."""
        check_flags(self, "fit_intercept", "standardize")
        check_number("tol", self.tol)
        check_integer("max_iter", self.max_iter)

    def _prepare(self, study: Study) -> tuple[Inputs, Outcome]:
        """Check the arguments that all models have, and prepare the data. It sets no attribute."""
        self._check_arguments()
        impute = check_option("missing", self.missing, ("error", "impute")) == "impute"
        study.single_array(type(self).__name__)
        # A fold's model predicts only samples of its own study. If those have no gap, it needs no imputer.
        impute = impute and not (study.only_predicts and study.lacks_gaps)
        inputs, outcome = prepare(study, self.device, impute)
        checkpoint.identify(
            self, X=inputs.samples, y=inputs.y, covariates=inputs.covariates, sample_weight=inputs.weights
        )
        return inputs, outcome

    def _keep(self, module: ArrayLinear, inputs: Inputs, components: list[list[Tensor]]) -> None:
        """Keep a fitted module. `components`, each output's (p_d, R) factors, become `factors_`."""
        self._keep_module(module, inputs)
        self._keep_factors(inputs, components)

    def _keep_module(self, module: ArrayLinear, inputs: Inputs) -> None:
        """All that predictions need."""
        gaps = inputs.gaps
        if gaps.excluded is not None:
            kept = module.intercept.new_tensor(~gaps.excluded)
            module.scale = kept if module.scale is None else module.scale * kept
        self.module_ = module
        self.excluded_ = gaps.excluded
        self.imputer_ = gaps.imputer
        self.filled_share_ = gaps.filled_share
        self.covariate_names_ = inputs.covariate_names
        self.covariate_levels_ = inputs.covariate_levels or None
        self.space_ = inputs.space
        self.ranges_ = inputs.ranges
        self.n_features_in_ = module.shape[0]  # scikit-learn means X.shape[1] by it
        self.mode_names_ = inputs.mode_names
        self.mode_labels_ = inputs.mode_labels
        with torch.no_grad():
            self.coef_, level, slopes = fetch(module.coef(), module.intercept, module.covariate_coef)
        self.intercept_ = level.copy()[()]
        self.covariate_coef_ = slopes.copy()

    def _keep_factors(self, inputs: Inputs, components: list[list[Tensor]]) -> None:
        with torch.no_grad():
            parts = fetch(*(factor for factors in components for factor in factors))
            modes = len(components[0])
            with torch.device("cpu"):
                by_output = (parts[start : start + modes] for start in range(0, len(parts), modes))
                forms = [normal_form(list(map(torch.from_numpy, factors))) for factors in by_output]
            shares = importances(inputs.samples, inputs.weights, forms, self.module_.scale)
        ranks = [len(weights) for weights, _ in forms]
        weights = np.concatenate([to_numpy(weights) for weights, _ in forms])
        factors = [
            np.hstack([to_numpy(factor) for factor in mode]) for mode in zip(*(units for _, units in forms))
        ]
        if len(forms) > 1:
            # A leading 0/1 factor gives each component's output, so the CP form still rebuilds `coef_`.
            factors.insert(0, np.repeat(np.eye(len(ranks), dtype=weights.dtype), ranks, axis=1))
        order = np.argsort(-weights, kind="stable")
        self.weights_ = weights[order]
        self.factors_ = [factor[:, order] for factor in factors]
        self.rank_ = max(ranks)
        self.importances_ = shares[order]

    def _aligned(self, X: Data) -> Data:
        check_is_fitted(self)
        return align_modes(X, self.mode_names_, self.mode_labels_, self.space_)

    def _new_samples(self, study: Study, trained_on: bool = False) -> tuple[Samples, Tensor]:
        """The samples and covariates of `_read_new_study`, filled as in the fit, on the module's device."""
        module = self.module_
        name = type(self).__name__
        samples = study.single_array(name).on(module.intercept.device, once=True)
        check_sample_shape(name, samples.shape, tuple(module.shape))
        self._check_covariate_count(study)
        return check_new(samples, study, self, trained_on)

    def _check_covariate_count(self, study: Study) -> None:
        expected = self.module_.n_covariates
        if study.covariates.count != expected:
            raise ValueError(
                f"{type(self).__name__} was fitted with {expected} covariates; got {study.covariates.count}."
            )

    def _fitted_inputs(self, study: Study) -> Inputs:
        """The samples that this model was fitted to, prepared as they were then."""
        return replace(
            as_inputs(study, self._new_samples(study, trained_on=True)[0]),
            mode_names=self.mode_names_,
            mode_labels=self.mode_labels_,
            covariate_names=self.covariate_names_,
            covariate_levels=self.covariate_levels_ or {},
            space=self.space_,
            gaps=Gaps(self.excluded_, self.imputer_, self.filled_share_),
        )

    def _eta(self, study: Study) -> Tensor:
        samples, covariates = self._new_samples(study)
        offset = None if study.offset is None else to_samples(study.offset, "offset", samples)
        return self.module_(samples, covariates, offset)


class SupervisedRegressor(Regressor, SupervisedModel):
    pass


class SupervisedClassifier(Classifier, SupervisedModel):
    pass
