"""The tensor GLM with its rank and penalty chosen from the data."""

from collections.abc import Hashable
from copy import copy
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

from tensorreg.estimator.inputs import Inputs
from tensorreg.models.glm.base import BaseGLM, LabelGLM, NumericGLM
from tensorreg.models.glm.batched.ahead import Job, search_for
from tensorreg.models.glm.estimators import TensorGLM
from tensorreg.models.glm.search import GLMChoice, GLMSearch
from tensorreg.outcomes.base import Outcome
from tensorreg.runtime.docstrings import documented
from tensorreg.selection.scaling import WHITEN, Scaled, TunedScaling, plain_estimators
from tensorreg.study.study import Study


def keep_best(search: GLMSearch) -> BaseGLM:
    """A copy of the search's estimator that holds the best fit."""
    estimator = copy(search.estimator)
    choice = GLMChoice(search.best, search.rows, search.ranks)
    fit = search.finished(choice.best)[0]
    if search.task.inputs.is_permuted:
        estimator._keep_module(search.task.module(fit), search.task.inputs)
        estimator.converged_ = bool(fit.solution.converged)
    else:
        estimator._keep_fit(search.task, fit)
        choice.keep(estimator)
    return estimator


class TunedGLM(BaseGLM, TunedScaling):
    __metadata_request__fit: ClassVar = {"groups": True}

    alpha_: float
    l1_ratio_: float
    penalty_unit_ = 1.0

    def fit(
        self,
        X: Any,
        y: Any,
        covariates: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        groups: Any = None,
    ) -> Self:
        """Score the ranks and penalties, and keep the best fit to all the data. A group stays in one fold."""
        return self._fit_given(X, y, covariates, sample_weight, groups, offset)

    def _fit_inputs(self, inputs: Inputs, outcome: Outcome) -> None:
        def run(scaled: Scaled[Self]) -> GLMSearch:
            def job(inputs: Inputs) -> Job:
                return scaled.estimator, self._task_of(inputs, outcome)

            return search_for(scaled.choice, scaled.inputs, job)

        scaled, search, best, fit = self._choose(inputs, run, GLMSearch.finished)
        self._keep_solved(scaled.estimator, search.task, fit, outcome, best["l1_ratio"])
        self._keep_scaling(scaled, inputs)
        GLMChoice(best, search.rows, search.ranks).keep(self)

    def _search_jobs(self, study: Study) -> dict[Hashable, Job]:
        """Each fold whitens X in its own way, so that scaling has no part in a batch of folds."""
        inputs, outcome = self._prepare(study)
        task = self._task_of(inputs, outcome)
        return {choice: (plain, task) for choice, plain in plain_estimators(self).items() if choice != WHITEN}

    @property
    def _refits_together(self) -> bool:
        return super()._refits_together and not self._is_whitened

    def _fitted_penalty(self) -> tuple[float, float]:
        return self.alpha_, self.l1_ratio_

    def _pinned(self) -> dict[str, object]:
        """One candidate needs no folds to be chosen."""
        candidate = {"ranks": [self.module_.rank], "alphas": [self.alpha_], "l1_ratio": self.l1_ratio_}
        return candidate | self._pinned_scaling() | {"criterion": "aic"}


@documented(TensorGLM)
@dataclass(eq=False, repr=False)
class TensorGLMCV(TunedGLM, NumericGLM):
    """`TensorGLM` with `rank_` and `alpha_` chosen by cross-validated deviance, BIC or AIC.

    Parameters
    ----------
    ranks : list of int
        The ranks to try. With the default `alphas` they rise only while the score does.
    alphas : None, int or list of float
        A list, or how many to try between the largest useful strength and a thousandth of it. None walks
        outwards from a moderate strength until the score stops improving.
    criterion : str
        "cv", "bic" or "aic".
    cv, family, link, penalty
    l1_ratio : float, list or "auto"
        A number, or a list to choose `l1_ratio_` from. "auto" is the lasso; with the default `alphas` and
        `criterion`, ridge replaces it if clearly better.
    penalty_shape, nonnegative, init, n_init, fit_intercept
    standardize : bool, "whiten" or "auto"
        What the penalty acts on: the raw entries, entries of unit variance, or those with each mode whitened,
        which finds a signal beneath correlated noise but leaves no zeros. "auto" tries all three on the same
        folds, and standardises unless another leads by a standard error. `coef_` is always in the units of
        the raw input.
    tol, max_iter, device, random_state, verbose, missing, symmetric, sparsity

    Attributes
    ----------
    alpha_, l1_ratio_ : float
        The chosen penalty.
    penalty_unit_ : float
        The `penalty_unit` that was used. A grid that the data place takes it from them.
    standardize_, scaling_scores_, sparsity_scores_, cv_results_, grid_edges_
    coef_, intercept_, covariate_coef_, weights_, factors_, rank_, importances_
    objective_, n_iter_, converged_
    module_, mode_names_, covariate_names_, space_, excluded_, imputer_

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> model = TensorGLMCV(ranks=[1]).fit(X, y)
    >>> model.coef_.shape, model.score(X, y) > 0.9
    ((4, 3), True)
    """

    ranks: Any = (1, 2, 3)
    _: KW_ONLY
    alphas: Any = None
    criterion: str = "cv"
    cv: Any = 5
    family: str = "gaussian"
    link: str = "auto"
    penalty: str = "elasticnet"
    l1_ratio: Any = "auto"
    penalty_shape: float | None = None
    nonnegative: bool = False
    init: Any = "auto"
    n_init: int | str = "auto"
    fit_intercept: bool = True
    standardize: bool | str = False
    tol: float = 1e-3
    max_iter: int = 500
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False
    missing: str = "error"
    symmetric: bool = False
    sparsity: str = "allowed"


@documented(TensorGLMCV)
@dataclass(eq=False, repr=False)
class TensorLogisticRegressionCV(TunedGLM, LabelGLM):
    """`TensorLogisticRegression`, tuned as `TensorGLMCV` is, on stratified folds.

    Parameters
    ----------
    ranks, alphas, criterion, cv, link, penalty, l1_ratio, penalty_shape, nonnegative, init, n_init
    class_weight, fit_intercept, standardize, tol, max_iter, device, random_state, verbose, missing
    symmetric, sparsity

    Attributes
    ----------
    classes_, alpha_, penalty_unit_, standardize_, scaling_scores_, sparsity_scores_, cv_results_, grid_edges_
    coef_, intercept_, covariate_coef_, weights_, factors_, rank_, importances_
    objective_, n_iter_, converged_
    module_, mode_names_, covariate_names_, space_, excluded_, imputer_

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> model = TensorLogisticRegressionCV(ranks=[1]).fit(X, y > 0)
    >>> model.coef_.shape, model.predict(X[:5]).shape
    ((4, 3), (5,))
    """

    ranks: Any = (1, 2, 3)
    _: KW_ONLY
    alphas: Any = None
    criterion: str = "cv"
    cv: Any = 5
    link: str = "auto"
    penalty: str = "elasticnet"
    l1_ratio: Any = "auto"
    penalty_shape: float | None = None
    nonnegative: bool = False
    init: Any = "auto"
    n_init: int | str = "auto"
    class_weight: Any = None
    fit_intercept: bool = True
    standardize: bool | str = False
    tol: float = 1e-3
    max_iter: int = 500
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False
    missing: str = "error"
    symmetric: bool = False
    sparsity: str = "allowed"
