"""One linear model that blends the structured ridge with the sparse low-rank GLM."""

import warnings
from collections.abc import Collection, Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Any, cast

import torch
from sklearn.exceptions import ConvergenceWarning

from tensorreg import constants
from tensorreg.estimator.arguments import check_option, check_seed
from tensorreg.estimator.supervised import SupervisedModel
from tensorreg.labels.messages import caller_level
from tensorreg.models.auto.parts import (
    SPARSE,
    Folds,
    is_diffuse,
    linear_terms,
    ridge_parts,
    sparse_job,
    sparse_part,
)
from tensorreg.models.blend.judge import Part
from tensorreg.models.blend.rule import Blend, Rule, blend
from tensorreg.models.glm.batched.ahead import Job
from tensorreg.models.ridge.base import DenseClassifier, DenseModel, DenseRegressor
from tensorreg.models.ridge.estimators import TensorRidge
from tensorreg.models.ridge.iterative import exact_limit
from tensorreg.models.ridge.outcomes.training import LinearFit, Training
from tensorreg.models.ridge.summary import Factors
from tensorreg.nn.glm import GLM
from tensorreg.runtime.docstrings import documented
from tensorreg.runtime.transfer import send_like
from tensorreg.study.study import Study

CANDIDATES = ("ridge", "focused", SPARSE)


def _rule() -> Rule:
    """The sparse model stands alone, with its exact zeros, unless that is worse."""
    return Rule(
        preferred=SPARSE,
        needed_leads={"ridge": constants.SPARSE_LEAD, "focused": 0.0},
        overruling_lead=constants.BLEND_LEAD,
        may_raise_confidence=True,
    )


class BaseAuto(DenseModel):
    _title = "Combined tensor model"
    _method = "a linear model that blends structured ridges and a sparse low-rank GLM (Zhou, Li and Zhu 2013)"

    candidates: Any
    cv: Any
    estimators_: dict[str, SupervisedModel]

    def _names(self) -> list[str]:
        given = self.candidates
        if isinstance(given, str):
            given = CANDIDATES if given == "auto" else [given]
        if not isinstance(given, Collection) or not len(given):
            raise ValueError(f"candidates must be 'auto' or a list of names; got {given!r}.")
        given = [check_option("each of candidates", name, CANDIDATES) for name in given]
        return [name for name in CANDIDATES if name in given]

    def _pilot(self, training: Training) -> DenseModel:
        """One column needs only a ridge. Several outcomes have nothing but ridges anyway."""
        return self if training.working.kind == "several" else self._twin(TensorRidge, alpha="auto")

    def _solve(self, training: Training) -> LinearFit:
        if training.working.kind == "several":
            return self._solve_several(training)
        parts = self._fit_parts(training)
        fits = {
            name: LinearFit(*linear_terms(part.model), part.held_out, part.counts, part.model.__dict__)
            for name, part in parts.items()
        }
        blended = blend(training.judge(parts.values()), parts, _rule())
        estimators = {name: part.model for name, part in parts.items()}
        return self._combine(training, fits, blended, estimators)

    def _solve_several(self, training: Training) -> LinearFit:
        """The blend of the two ridges. The sparse model takes one outcome, and has no part."""
        names = [name for name in self._names() if name != SPARSE]
        if not names:
            raise ValueError("The sparse candidate takes one outcome. Fit a model for each, or add 'ridge'.")
        fits = {name: self._twin(TensorRidge, relevance=name == "focused")._solve(training) for name in names}
        parts = {name: Part(None, fit.held_out, fit.counts) for name, fit in fits.items()}
        return self._combine(training, fits, blend(training.judge(parts.values()), parts, _rule()), {})

    def _combine(
        self,
        training: Training,
        fits: dict[str, LinearFit],
        blended: Blend,
        estimators: dict[str, SupervisedModel],
    ) -> LinearFit:
        """The blend as one linear model."""
        used = blended.multipliers
        coef = torch.stack([used[name] * fits[name].coef for name in used]).sum(0)
        fixed = torch.stack([used[name] * fits[name].fixed for name in used]).sum(0)
        fixed[:, 0] += send_like(blended.levels, fixed)
        converged = all(fits[name].attributes["converged_"] for name in used)
        if not converged:
            message = f"A part of {type(self).__name__} did not converge; see converged_ in estimators_."
            warnings.warn(message, ConvergenceWarning, stacklevel=caller_level())
        attributes = {
            "blend_": {name: blended.shares.get(name, 0.0) for name in self._names()},
            "estimators_": estimators,
            "priors_": fits["ridge"].attributes["priors_"] if "ridge" in fits else None,
            "converged_": converged,
        }
        summaries = self._sparse_summary(training, estimators[SPARSE]) if list(used) == [SPARSE] else None
        held_out = blended.held_out
        coef = training.design.symmetrised(coef)
        return LinearFit(coef, fixed, held_out.held_out, held_out.counts, attributes, summaries)

    def _sparse_summary(self, training: Training, model: SupervisedModel) -> list[Factors] | None:
        """The sparse model's components, with their zeros, if they are few enough."""
        if training.inputs.is_permuted or training.design.symmetric_modes or model.rank_ > self.summary_rank:
            return None
        outputs = cast(GLM, model.module_).factors_by_output()
        return [[factor.detach() for factor in factors] for factors in outputs]

    def _shared_arguments(self, training: Training) -> dict[str, Any]:
        """Those that every part gets."""
        shared = {name: getattr(self, name) for name in ("device", "verbose", "missing")}
        seed = check_seed(self.random_state)
        return shared | {"fit_intercept": training.design.has_intercept, "random_state": seed}

    def _search_jobs(self, study: Study) -> dict[Hashable, Job]:
        return self._jobs_of(self._training(*self._prepare(study)))

    def _jobs_of(self, training: Training) -> dict[Hashable, Job]:
        if SPARSE not in self._names() or training.working.kind == "several":
            return {}
        shared = self._shared_arguments(training)
        return {SPARSE: sparse_job(training, shared, Folds.of(self.cv, training, shared["random_state"]))}

    def _fit_parts(self, training: Training) -> dict[str, Part]:
        names = self._names()
        shared = self._shared_arguments(training)
        folds = Folds.of(self.cv, training, shared["random_state"])
        samples = training.inputs.samples
        screens = isinstance(self.candidates, str) and self.candidates == "auto"
        if screens and samples.n > exact_limit(samples.sample_size):
            # The focused ridge would repeat the costly iterative solve.
            names = [name for name in names if name != "focused"]
        parts = ridge_parts(training, shared | {"summary_rank": self.summary_rank}, names)
        dropped = screens and "focused" in parts and is_diffuse(training, parts["ridge"], parts["focused"])
        if SPARSE in names and not len(folds.train):
            message = "cv holds out only copies of training samples, so the sparse model cannot be tuned."
            if not parts:
                raise ValueError(message)
            warnings.warn(f"{message} It is left out.", stacklevel=caller_level())
        elif SPARSE in names and not dropped:
            parts[SPARSE] = sparse_part(training, shared, self.cv, folds)
        if training.working.kind == "classes":
            # The class weights are in the weights of `training` already, but a refit of a part needs them.
            for part in parts.values():
                part.model.set_params(class_weight=getattr(self, "class_weight", None))
        return parts


@documented()
@dataclass(eq=False, repr=False)
class AutoTensorRegressor(BaseAuto, DenseRegressor):
    """A blend of `TensorRidge` and the sparse low-rank GLM, weighed by their held-out errors.

    The result is one linear model. Where the sparse model is enough, it is that model, with its exact zeros.

    y may hold several outcomes, of shape (n_samples, q_1, …), with NaN for gaps. `coef_` then gains those
    axes in front. `predict_interval` gives an interval around each prediction. A table of `event` and `time`
    as y gives a Cox model, with `predict_survival`.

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
