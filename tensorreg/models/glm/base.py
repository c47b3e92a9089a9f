"""What a fitted GLM does, tuned or not: keep its module, and predict numbers or labels."""

import warnings
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from tensorreg.block.problem import Solution, Stopping
from tensorreg.block.start_options import improved
from tensorreg.estimator.arguments import warn_unconverged
from tensorreg.estimator.base import without_autocast
from tensorreg.estimator.inputs import Inputs
from tensorreg.estimator.learner import HazardMixin
from tensorreg.estimator.supervised import SupervisedClassifier, SupervisedModel, SupervisedRegressor
from tensorreg.labels.messages import caller_level
from tensorreg.labels.outputs import like_input
from tensorreg.models.glm.cox import eta_of, partial_criteria, poisson_task, settle_baseline
from tensorreg.models.glm.criteria import Criteria, information_criteria, separates
from tensorreg.models.glm.fused import LOOSE_TOL, fused
from tensorreg.models.glm.response import Response, check_support, read_labels, read_numbers, read_offset
from tensorreg.models.glm.solve import GLMFit, GLMTask, build_problem, choose_starts, fit_glm
from tensorreg.nn.glm import GLM
from tensorreg.objectives.families import make_family
from tensorreg.outcomes.base import Outcome
from tensorreg.outcomes.fitting.readout import LogOdds, Readout
from tensorreg.outcomes.survival import Survival, centred_baseline
from tensorreg.study.study import Study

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
    symmetric: bool
    module_: GLM

    @property
    def _is_cox(self) -> bool:
        return self._kind == "survival"

    @property
    def _refits_together(self) -> bool:
        """The resamples of a Cox model would each need a baseline hazard of their own."""
        return not (self.firth or self._is_cox)

    def _learn(self, study: Study) -> None:
        if self.firth and isinstance(study.outcome, Survival):
            raise ValueError("A Cox model takes no firth, and y holds a time to an event. Leave firth out.")
        self._fit_inputs(*self._prepare(study))

    def _fit_inputs(self, inputs: Inputs, outcome: Outcome) -> None:
        raise NotImplementedError

    def _task_of(self, inputs: Inputs, outcome: Outcome) -> GLMTask:
        return poisson_task(inputs, outcome) if isinstance(outcome, Survival) else self._task(inputs)

    def _keep_solved(
        self, settings: "BaseGLM", task: GLMTask, fit: GLMFit, outcome: Outcome, l1_ratio: float
    ) -> None:
        """Keep a fit that was made under the arguments of `settings`."""
        if isinstance(outcome, Survival):
            self._keep_cox(*settle_baseline(settings, task, fit, outcome, l1_ratio), outcome)
        else:
            self._keep_fit(task, fit)

    def _read_response(self, inputs: Inputs) -> Response:
        raise NotImplementedError

    def _fitted_penalty(self) -> tuple[float, float]:
        """alpha and l1_ratio."""
        raise NotImplementedError

    def _task(self, inputs: Inputs) -> GLMTask:
        return GLMTask.of(inputs, self._read_response(inputs), self.fit_intercept)

    def _keep_fit(self, task: GLMTask, fit: GLMFit) -> None:
        module = task.module(fit)
        problem, solution = fit
        self._keep(module, task.inputs, module.factors_by_output())
        classes = task.response.classes
        self._keep_readout(Readout() if classes is None else LogOdds(classes))
        self._keep_criteria(information_criteria(problem, solution, task.weights))
        self.objective_ = task.objective(module, problem)
        self.n_iter_ = int(solution.n_iter)
        separated = not self.firth and separates(problem, solution)
        self.converged_ = bool(solution.converged) and not separated
        if not self.firth and (count := task.lone_class_samples()):
            message = (
                f"{count} sample(s) share a level of the covariates that lacks a class, so that level's "
                "coefficient has no finite optimum. Merge it with another level."
            )
            warnings.warn(message, stacklevel=caller_level())
        if separated:
            message = (
                "The classes separate perfectly, so the likelihood has no maximum and the coefficients' size "
                "is arbitrary. Use a penalty: alpha > 0."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=caller_level())
        elif not self.converged_:
            warn_unconverged(self)

    def _keep_criteria(self, criteria: Criteria) -> None:
        self.deviance_ = criteria.deviance
        self.log_likelihood_ = criteria.log_likelihood
        self.n_parameters_ = criteria.parameters
        self.bic_ = criteria.bic
        self.aic_ = criteria.aic

    def _keep_cox(self, task: GLMTask, fit: GLMFit, outcome: Survival) -> None:
        """Keep a Poisson fit whose baseline hazard has settled as the Cox model that it is."""
        self._keep_fit(task, fit)
        poisson_deviance = self.deviance_
        self._keep_criteria(partial_criteria(task, fit, outcome))
        self.objective_ += (self.deviance_ - poisson_deviance) / (2 * outcome.weights.sum())
        level, baseline = centred_baseline(outcome.risk_sets(outcome.weights), eta_of(fit))
        with torch.no_grad():
            self.module_.intercept.add_(level)
        self.intercept_ = self.intercept_ + level
        self._keep_readout(baseline)

    def _refit(self, inputs: Inputs, weights: Tensor) -> Solution:
        """Fit afresh at this fit's rank and penalty, once for each row of `weights`."""
        penalty = (*self._fitted_penalty(), self.module_.penalty_unit)
        problem = build_problem(self, self._task(inputs), weights, *penalty)
        starts = choose_starts(self, inputs.samples, problem, self.module_.rank)
        samples = inputs.samples
        stopping = Stopping(self.tol, self.max_iter)
        if self.tol >= LOOSE_TOL:
            return fit_glm(samples, fused(samples, problem), starts, stopping)
        return improved(self, samples, problem, fit_glm(samples, problem, starts, stopping), stopping)

    @without_autocast
    def inference(
        self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None, offset: Any = None
    ) -> "GLMInference":
        """Standard errors, Wald tests and intervals of an unpenalised fit, given its training data."""
        from tensorreg.models.glm.wald.infer import infer  # SciPy's statistics are slow to import

        return infer(self, X, y, covariates, sample_weight, offset)


class NumericGLM(HazardMixin, BaseGLM, SupervisedRegressor):
    family: str
    link: str

    @property
    def _outcomes(self) -> tuple[str, ...]:
        """The default family gives way to a y of event and time."""
        if self.family == "cox":
            return ("survival",)
        is_default = self.family == "gaussian" and self.link == "auto"
        return ("numbers", "survival") if is_default else ("numbers",)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        if self.family == "cox" and self.link != "auto":
            raise ValueError("family='cox' takes no link.")

    def _read_response(self, inputs: Inputs) -> Response:
        return read_numbers(inputs, self.family, self.link)

    def predict(self, X: Any, covariates: Any = None, offset: Any = None) -> Any:
        """The expected response; for a time to an event, the log relative hazard."""
        eta = self._linear_predictor(X, covariates, offset)
        return like_input(eta if self._is_cox else self.module_.mean(eta), X)

    @without_autocast
    def score(
        self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None, offset: Any = None
    ) -> float:
        """The share of the deviance around the mean of y that is explained; R² for the Gaussian family.

        For a time to an event it is Harrell's concordance.
        """
        study = self._read_new_study(X, y, covariates, sample_weight, offset=offset)
        if self._is_cox:
            return self._headline(study)
        inputs = self._fitted_inputs(study)
        family = self.module_.family
        response = inputs.numeric_y()
        weights = inputs.weights
        check_support(family, response, inputs)
        with torch.no_grad():
            offset = read_offset(inputs.offset, inputs.samples, 1)[0]
            eta = self.module_(inputs.samples, inputs.covariates, offset)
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

    def _read_response(self, inputs: Inputs) -> Response:
        return read_labels(inputs, self.link, self.class_weight)

    def _log_proba(self, X: Any, covariates: Any, offset: Any) -> Tensor:
        eta = self._linear_predictor(X, covariates, offset)
        log_parts = self.module_.family.link.log_parts
        if eta.ndim == 2 or log_parts is None:
            return eta.log_softmax(1)
        # The log link reaches probability 1 at η = 0, which new samples may pass.
        success, failure, _ = log_parts(eta.clamp_max(0) if self.module_.family.link_name == "log" else eta)
        return torch.stack([failure, success], 1)

    def _decision(self, X: Any, covariates: Any, offset: Any) -> Tensor:
        eta = self._linear_predictor(X, covariates, offset)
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
        return self._predictions(self._decision(X, covariates, offset), X)

    def score(
        self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None, offset: Any = None
    ) -> float:
        """The share of correct predictions."""
        return self._accuracy(X, y, covariates, sample_weight, offset)
