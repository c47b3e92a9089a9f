"""One linear model that blends the structured ridge with the sparse low-rank GLM."""

import warnings
from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass
from importlib import import_module
from typing import Any, cast

import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from tensorreg.estimator.arguments import check_option, check_seed
from tensorreg.estimator.supervised import SupervisedModel
from tensorreg.models.auto.blend import Judge, blend, is_diffuse, shared_counts
from tensorreg.models.auto.parts import Folds, linear_terms, ridge_parts, sparse_part
from tensorreg.models.glm.tuning import TensorGLMCV, TensorLogisticRegressionCV
from tensorreg.models.ridge.base import DenseClassifier, DenseModel, Part, Training
from tensorreg.models.ridge.estimators import TensorRidge
from tensorreg.models.ridge.iterative import exact_limit
from tensorreg.models.ridge.outcomes.regressor import DenseRegressor
from tensorreg.models.ridge.summary import Factors
from tensorreg.nn.glm import GLM
from tensorreg.runtime.docstrings import documented

CANDIDATES = ("ridge", "focused", "sparse")


class BaseAuto(DenseModel):
    _title = "Combined tensor model"
    _method = "a linear model that blends structured ridges and a sparse low-rank GLM (Zhou, Li and Zhu 2013)"

    candidates: Any
    cv: Any

    def _for_survival(self) -> SupervisedModel:
        kind = import_module("tensorreg").AutoTensorSurvival  # which builds on this module
        return self._twin(kind)

    def _for_numbers(self) -> "BaseAuto":
        return self._twin(AutoTensorRegressor)

    def _sparse_stand_in(self) -> SupervisedModel | None:
        if self._outcome or vars(self).get("outcome_shape_"):
            return None
        part = self.estimators_.get("sparse") if self.__sklearn_is_fitted__() else None
        kind = TensorLogisticRegressionCV if isinstance(self, DenseClassifier) else TensorGLMCV
        return self._twin(kind, l1_ratio=1.0) if part is None else part._sparse_stand_in()

    def _names(self) -> list[str]:
        given = self.candidates
        if isinstance(given, str):
            given = CANDIDATES if given == "auto" else [given]
        if not isinstance(given, Collection) or not len(given):
            raise ValueError(f"candidates must be 'auto' or a list of names; got {given!r}.")
        given = [check_option("each of candidates", name, CANDIDATES) for name in given]
        return [name for name in CANDIDATES if name in given]

    def _fit(self, training: Training) -> Part:
        names = self._names()
        parts = self._fit_parts(training, names)
        judge = Judge.of(training, list(parts.values()))
        shares = blend(judge, parts)
        used = {name: part for name, part in parts.items() if shares[name] > 0}
        terms = {name: (*linear_terms(part.estimator), part.held_out) for name, part in used.items()}
        coef, fixed, eta = (
            torch.stack([shares[name] * own[place] for name, own in terms.items()]).sum(0)
            for place in range(3)
        )
        if len(used) > 1:
            gain, levels = judge.recalibration(eta)
            coef, fixed, eta = gain * coef, gain * fixed, gain * eta + levels[:, None]
            fixed[:, 0] += levels
        held_out = Part(self, eta, shared_counts(list(used.values())))
        coef = training.design.symmetrised(coef)
        self._keep_dense(training, coef, fixed, held_out, self._own_summary(training, used))
        self.blend_ = {name: shares.get(name, 0.0) for name in names}
        self.estimators_ = {name: part.estimator for name, part in parts.items()}
        self.priors_ = parts["ridge"].estimator.priors_ if "ridge" in parts else None
        self.converged_ = all(part.estimator.converged_ for part in used.values())
        if not self.converged_:
            message = f"A part of {type(self).__name__} did not converge; see converged_ in estimators_."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return held_out

    def _fit_outcomes(self, training: Training, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The blend of the two ridges. The sparse model takes one outcome, and has no part."""
        names = [name for name in self._names() if name != "sparse"]
        if not names:
            raise ValueError("The sparse candidate takes one outcome. Fit a model for each, or add 'ridge'.")
        ridges = [self._twin(TensorRidge, relevance=name == "focused") for name in names]
        coefs, etas, counts = zip(*(ridge._fit_outcomes(training, scores) for ridge in ridges))
        weights = training.design.weights * (counts[0] > 0)
        judge = Judge(scores, weights * (counts[0].sum() / weights.sum()), False, self.fit_intercept)
        shares = blend(judge, {name: Part(*own) for name, *own in zip(names, ridges, etas, counts)})
        self.blend_, self.estimators_ = {name: shares.get(name, 0.0) for name in self._names()}, {}
        self.priors_, self.converged_ = ridges[0].priors_, all(ridge.converged_ for ridge in ridges)
        coef, eta = (
            torch.stack([shares[name] * own for name, own in zip(names, each)]).sum(0)
            for each in (coefs, etas)
        )
        return coef, eta, counts[0]

    def _own_summary(self, training: Training, used: dict[str, Part]) -> list[Factors] | None:
        """The sparse model's components, with their zeros, if it stands alone and they are few enough."""
        if list(used) != ["sparse"] or training.design.symmetric_modes:
            return None
        model = used["sparse"].estimator
        outputs = [
            [factor.detach() for factor in each] for each in cast(GLM, model.module_).factors_by_output()
        ]
        return outputs if model.rank_ <= self.summary_rank else None

    def _fit_parts(self, training: Training, names: list[str]) -> dict[str, Part]:
        seed = check_seed(self.random_state)
        shared = {name: getattr(self, name) for name in ("fit_intercept", "device", "verbose", "missing")}
        shared["random_state"] = seed
        folds, samples = Folds.of(self.cv, training, seed), training.inputs.samples
        screen = isinstance(self.candidates, str) and self.candidates == "auto"
        if screen and samples.n > exact_limit(samples.sample_size):  # it would repeat the costly solve
            names = [name for name in names if name != "focused"]
        parts = ridge_parts(training, shared | {"summary_rank": self.summary_rank}, names)
        dropped = screen and "focused" in parts and is_diffuse(training, parts["ridge"], parts["focused"])
        if "sparse" in names and not len(folds.train):
            message = "cv holds out only copies of training samples, so the sparse model cannot be tuned."
            if not parts:
                raise ValueError(message)
            warnings.warn(f"{message} It is left out.", stacklevel=4)
        elif "sparse" in names and not dropped:
            parts["sparse"] = sparse_part(training, shared, folds)
        if (
            isinstance(self, DenseClassifier) and not self.ordinal
        ):  # `training` has them in its weights, but a refit needs them
            for part in parts.values():
                part.estimator.class_weight = self.class_weight
        return parts


@documented()
@dataclass(eq=False, repr=False)
class AutoTensorRegressor(BaseAuto, DenseRegressor):
    """A blend of `TensorRidge` and the sparse low-rank GLM, weighed by their held-out errors.

    The result is one linear model. Where the sparse model is enough, it is that model, with its exact zeros.

    y may hold several outcomes, of shape (n_samples, q_1, …), with NaN for gaps. `coef_` then gains those
    axes in front. `predict_interval` gives an interval around each prediction.

    Parameters
    ----------
    candidates : "auto" or list of str
        A list from "ridge", "focused" (the ridge with `relevance`) and "sparse". "auto" takes all, but does
        not tune the sparse model if the ridges show the signal to be diffuse.
    cv, summary_rank, fit_intercept, device, random_state, verbose, missing

    Attributes
    ----------
    coef_, intercept_, covariate_coef_, weights_, factors_, rank_, importances_
    summary_fidelity_
    blend_ : dict
        Each candidate's share.
    estimators_ : dict
        The candidates that were fitted, by name.
    module_, mode_names_, covariate_names_, space_, excluded_, imputer_

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> model = AutoTensorRegressor().fit(X, y)
    >>> model.coef_.shape, model.score(X, y) > 0.9
    ((4, 3), True)
    """

    candidates: Any = "auto"
    _: KW_ONLY
    cv: Any = 5
    summary_rank: int = 5
    fit_intercept: bool = True
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False
    missing: str = "impute"


@documented(AutoTensorRegressor)
@dataclass(eq=False, repr=False)
class AutoTensorClassifier(BaseAuto, DenseClassifier):
    """`AutoTensorRegressor` for class labels: it blends log odds, and calibrates the blend.

    Parameters
    ----------
    candidates, cv, summary_rank, class_weight, fit_intercept, device, random_state, verbose
    missing, ordinal

    Attributes
    ----------
    classes_, coef_, intercept_, covariate_coef_, weights_, factors_, rank_, importances_
    summary_fidelity_, thresholds_, blend_, estimators_
    module_, mode_names_, covariate_names_, space_, excluded_, imputer_

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> model = AutoTensorClassifier().fit(X, y > 0)
    >>> model.coef_.shape, model.predict(X[:5]).shape
    ((4, 3), (5,))
    """

    candidates: Any = "auto"
    _: KW_ONLY
    cv: Any = 5
    summary_rank: int = 5
    class_weight: Any = None
    fit_intercept: bool = True
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False
    missing: str = "impute"
    ordinal: bool = False
