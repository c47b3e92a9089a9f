"""What a fitted GLM does, tuned or not: keep its module, and predict numbers or labels."""

import warnings
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import accuracy_score
from torch import Tensor

from tensorreg.block.problem import Solution, Stopping
from tensorreg.block.start_options import improved
from tensorreg.estimator.arguments import warn_unconverged
from tensorreg.estimator.inputs import Inputs
from tensorreg.estimator.supervised import SupervisedClassifier, SupervisedModel, SupervisedRegressor
from tensorreg.labels.outputs import like_input
from tensorreg.models.glm.criteria import information_criteria, separates
from tensorreg.models.glm.fused import LOOSE_TOL, fused
from tensorreg.models.glm.response import Response, check_support, read_labels, read_numbers, read_offset
from tensorreg.models.glm.solve import GLMFit, GLMTask, build_problem, choose_starts, fit_glm
from tensorreg.nn.glm import GLM
from tensorreg.objectives.families import make_family

if TYPE_CHECKING:
    from tensorreg.models.glm.wald.result import GLMInference

_LOW_RANK = "whose coefficient array has a low CP rank (Zhou, Li and Zhu 2013)"


class BaseGLM(SupervisedModel):
    __metadata_request__fit: ClassVar = {"offset": True}
    __metadata_request__predict: ClassVar = {"offset": True}
    __metadata_request__score: ClassVar = {"offset": True}

    _title = "Tensor GLM"
    _method = f"a generalised linear model {_LOW_RANK}"

    penalty: str
    penalty_shape: float | None
    firth = False
    module_: GLM

    @property
    def _refits_together(self) -> bool:  # type: ignore[override]
        return not self.firth

    def _sparse_stand_in(self) -> SupervisedModel | None:
        tuning = import_module("tensorreg.models.glm.tuning")  # which builds on this module
        options = self.get_params(deep=False)
        if options.get("alpha") == 0:
            kind = tuning.TensorLogisticRegressionCV if is_classifier(self) else tuning.TensorGLMCV
            lasso = {"penalty": "elasticnet", "penalty_shape": None, "l1_ratio": 1.0}
            return self._twin(kind, ranks=[options["rank"]], **lasso)
        given = options["l1_ratio"]
        ratios = [1.0] if isinstance(given, str) else [each for each in np.ravel(given).tolist() if each]
        if (self.penalty == "power" and (self.penalty_shape or 1) > 1) or (
            self.penalty == "elasticnet" and not ratios
        ):
            return None
        # A search that may fall back on ridge is held to the lasso.
        fitted = self.__sklearn_is_fitted__()
        may_be_ridge = self._fitted_penalty()[1] == 0 if fitted else np.ndim(given) or given == "auto"
        return clone(self).set_params(l1_ratio=ratios) if may_be_ridge else self

    def _read_response(self, inputs: Inputs, offset: Any) -> Response:
        raise NotImplementedError

    def _fitted_penalty(self) -> tuple[float, float]:
        """alpha and l1_ratio."""
        raise NotImplementedError

    def _task(self, inputs: Inputs, offset: Any) -> GLMTask:
        return GLMTask.of(inputs, self._read_response(inputs, offset), self.fit_intercept)

    def _keep_fit(self, task: GLMTask, fit: GLMFit) -> None:
        module, (problem, solution) = task.module(fit), fit
        self._keep(module, task.inputs, module.factors_by_output())
        if task.response.classes is not None:
            self.classes_ = task.response.classes
        criteria = information_criteria(problem, solution, task.weights)
        self.deviance_, self.log_likelihood_ = criteria.deviance, criteria.log_likelihood
        self.n_parameters_, self.bic_, self.aic_ = criteria.parameters, criteria.bic, criteria.aic
        self.objective_, self.n_iter_ = task.objective(module, problem), int(solution.n_iter)
        separated = not self.firth and separates(problem, solution)
        self.converged_ = bool(solution.converged) and not separated
        if not self.firth and (count := task.lone_class_samples()):
            message = (
                f"{count} sample(s) share a level of the covariates that lacks a class, so that level's "
                "coefficient has no finite optimum. Merge it with another level."
            )
            warnings.warn(message, stacklevel=3)
        if separated:
            message = (
                "The classes separate perfectly, so the likelihood has no maximum and the coefficients' size "
                "is arbitrary. Use a penalty: alpha > 0."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        elif not self.converged_:
            warn_unconverged(self)

    def _refit(self, inputs: Inputs, weights: Tensor, offset: Any = None) -> Solution:
        """Fit afresh at this fit's rank and penalty, once for each row of `weights`."""
        penalty = (*self._fitted_penalty(), self.module_.penalty_unit)
        problem = build_problem(self, self._task(inputs, offset), weights, *penalty)
        starts = choose_starts(self, inputs.samples, problem, self.module_.rank)
        samples, stopping = inputs.samples, Stopping(self.tol, self.max_iter)
        if self.tol >= LOOSE_TOL:
            return fit_glm(samples, fused(samples, problem), starts, stopping)
        return improved(self, samples, problem, fit_glm(samples, problem, starts, stopping), stopping)

    def inference(
        self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None, offset: Any = None
    ) -> "GLMInference":
        """Standard errors, Wald tests and intervals of an unpenalised fit, given its training data."""
        from tensorreg.models.glm.wald.infer import infer  # SciPy's statistics are slow to import

        return infer(self, X, y, covariates, sample_weight, offset)


class NumericGLM(BaseGLM, SupervisedRegressor):
    family: str
    link: str

    def _read_response(self, inputs: Inputs, offset: Any) -> Response:
        return read_numbers(inputs, offset, self.family, self.link)

    def predict(self, X: Any, covariates: Any = None, offset: Any = None) -> Any:
        """The expected response."""
        eta = self._linear_predictor(X, covariates, offset)
        return like_input(self.module_.mean(eta), X)

    def score(
        self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None, offset: Any = None
    ) -> float:
        """The share of the deviance around the mean of y that is explained; R² for the Gaussian family."""
        inputs = self._read_fitted(X, y, covariates, sample_weight, offset=offset)
        family = self.module_.family
        samples, response, weights = inputs.samples, inputs.numeric_y(), inputs.weights
        check_support(family, response)
        with torch.no_grad():
            eta = self.module_(samples, inputs.covariates, read_offset(inputs.offset, samples, 1)[0])
        constant = make_family(family.name)  # its default link can express any mean
        level = constant.predictor(weights @ response / weights.sum())
        fitted = float(weights @ family.deviance(eta, response))
        null = float(weights @ constant.deviance(level.expand_as(eta), response))
        return 1 - fitted / null if null > 0 else float(fitted == 0)


class LabelGLM(BaseGLM, SupervisedClassifier):
    __metadata_request__decision_function: ClassVar = {"offset": True}
    __metadata_request__predict_proba: ClassVar = {"covariates": True, "offset": True}
    __metadata_request__predict_log_proba: ClassVar = {"covariates": True, "offset": True}

    _title = "Tensor logistic regression"
    _method = f"a logistic regression {_LOW_RANK}"

    link: str
    class_weight: Any

    def _read_response(self, inputs: Inputs, offset: Any) -> Response:
        return read_labels(inputs, offset, self.link, self.class_weight)

    def _scores(self, X: Any, covariates: Any, offset: Any) -> Tensor:
        covariates, offset = self._matched(X, covariates=covariates, offset=offset).values()
        samples, table = self._read_new(X, covariates)
        with torch.no_grad():
            return self.module_(samples, table, read_offset(offset, samples, self.module_.n_outputs).T)

    def _log_proba(self, X: Any, covariates: Any, offset: Any) -> Tensor:
        eta, log_parts = self._scores(X, covariates, offset), self.module_.family.link.log_parts
        if eta.ndim == 2 or log_parts is None:
            return eta.log_softmax(1)
        # The log link reaches probability 1 at η = 0, which new samples may pass.
        success, failure, _ = log_parts(eta.clamp_max(0) if self.module_.family.link_name == "log" else eta)
        return torch.stack([failure, success], 1)

    def _decision(self, X: Any, covariates: Any, offset: Any) -> Tensor:
        eta = self._scores(X, covariates, offset)
        return eta if eta.ndim == 2 else eta - self.module_.family.predictor(eta.new_tensor(0.5))

    def decision_function(self, X: Any, covariates: Any = None, offset: Any = None) -> Any:
        """η, (n,) and positive for `classes_[1]`, or (n, classes). Under any link, 0 is even odds."""
        return like_input(self._decision(X, covariates, offset), X)

    def predict_proba(self, X: Any, covariates: Any = None, offset: Any = None) -> Any:
        """The probability of each of `classes_`, (n, classes)."""
        return like_input(self._log_proba(X, covariates, offset).exp(), X)

    def predict_log_proba(self, X: Any, covariates: Any = None, offset: Any = None) -> Any:
        """The logarithm of `predict_proba`."""
        return like_input(self._log_proba(X, covariates, offset), X)

    def predict(self, X: Any, covariates: Any = None, offset: Any = None) -> Any:
        """The most probable labels. Text labels come back as NumPy whatever the input."""
        return self._labels(self._decision(X, covariates, offset), X)

    def score(
        self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None, offset: Any = None
    ) -> float:
        """The share of correct predictions."""
        return self._score(accuracy_score, X, y, sample_weight, covariates=covariates, offset=offset)
