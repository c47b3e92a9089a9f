"""The models that a blend is made of, each with predictions for samples that it did not see."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from tensorreg import constants
from tensorreg.estimator.inputs import Inputs
from tensorreg.estimator.supervised import SupervisedModel
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.blend.judge import Part
from tensorreg.models.glm.batched.ahead import Job, search_for
from tensorreg.models.glm.tuning import TensorGLMCV, TensorLogisticRegressionCV, keep_best
from tensorreg.models.ridge.copies import originals
from tensorreg.models.ridge.estimators import TensorRidge, TensorRidgeClassifier
from tensorreg.models.ridge.outcomes.training import Training
from tensorreg.models.ridge.summary import fidelity, summarise
from tensorreg.selection.folds import fold_weights
from tensorreg.selection.grids import GridEdgeWarning

SPARSE = "sparse"
_SCREEN_RANK = 3


def linear_terms(model: SupervisedModel) -> tuple[Tensor, Tensor]:
    """The coefficient (outputs, *shape), and the intercept and covariate ones (outputs, 1 + covariates)."""
    module = model.module_
    with torch.no_grad():
        coef = module.coef().detach().reshape(module.n_outputs, *module.shape)
        fixed = torch.cat([module.intercept.view(-1, 1), module.covariate_coef.view(len(coef), -1)], 1)
    return coef, fixed.double()


@dataclass(frozen=True)
class Folds:
    """0/1 masks, (folds, n), over the distinct samples."""

    train: Tensor
    test: Tensor

    @classmethod
    def of(cls, cv: Any, training: Training, seed: int) -> "Folds":
        # A user's splits number the samples as they were given. Counted ones must keep copies together.
        counted = np.isscalar(cv) or cv is None
        inputs = training.inputs if counted else training.given
        codes = replace(training.working, y=inputs.y).strata
        train, test = fold_weights(cv, inputs, inputs.groups, seed, codes)
        if not counted:
            first = torch.as_tensor(originals(inputs), device=train.device)
            train, test = (
                torch.zeros_like(part).index_add_(1, first, part)[:, training.rows] for part in (train, test)
            )
        test = (test > 0) & (train == 0)
        train = train > 0
        usable = train.any(1) & test.any(1)  # a fold may have held nothing but copies
        return cls(train[usable].double(), test[usable].double())

    def splits(self) -> list[tuple[np.ndarray, np.ndarray]]:
        pairs = zip(to_numpy(self.train), to_numpy(self.test))
        return [(np.flatnonzero(train), np.flatnonzero(test)) for train, test in pairs]

    def held_out(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """From each fold's η, (folds, outputs, n), a `Part`'s `held_out` and `counts`."""
        times = self.test.sum(0)
        return (eta.double() * self.test[:, None]).sum(0) / times.clamp_min(1), times.clamp_max(1)


def ridge_parts(training: Training, shared: dict[str, Any], names: list[str]) -> dict[str, Part]:
    """Those of "ridge" and "focused" that are in `names`. The second builds on the first one's search."""
    kind = TensorRidgeClassifier if training.working.kind == "classes" else TensorRidge
    parts: dict[str, Part] = {}
    searched = None
    for name in (name for name in ("ridge", "focused") if name in names):
        ridge = kind(relevance=name == "focused", **shared)
        searched = ridge._search(training, searched=searched)
        parts[name] = ridge._as_part(training, ridge._as_linear(training, searched))
    return parts


def is_diffuse(training: Training, ridge: Part, focused: Part) -> bool:
    """Whether the ridges show that a sparse model of low rank cannot help.

    Where they find little it may still find much, so that is no reason to drop it.
    """
    judge = training.judge([ridge, focused])
    design = training.design
    coef = linear_terms(ridge.model)[0]
    without_x = design.fit_fixed(ridge.held_out) @ design.basis
    left, whole = judge.losses(torch.stack([ridge.held_out, without_x])).sum(1).tolist()
    return (
        left < (1 - constants.EXPLAINED) * whole
        and judge.lead(focused.held_out, ridge.held_out) < constants.FOCUSED_LEAD
        and fidelity(design, coef, summarise(design, coef, _SCREEN_RANK)) < constants.LOW_FIDELITY
    )


def sparse_job(training: Training, shared: dict[str, Any], folds: Folds) -> Job:
    """The GLM under the lasso, to be tuned on these folds."""
    kind = TensorLogisticRegressionCV if training.working.kind == "classes" else TensorGLMCV
    estimator = kind(cv=folds.splits(), l1_ratio=1.0, **shared)
    return estimator, estimator._task(training.inputs)


def sparse_part(training: Training, shared: dict[str, Any], cv: Any, folds: Folds) -> Part:
    """The tuned fit of `sparse_job`. `folds` are those that `cv` gives for this response."""

    def job(inputs: Inputs) -> Job:
        if np.array_equal(inputs.y, training.inputs.y):
            return sparse_job(training, shared, folds)
        permuted = replace(training, inputs=inputs, given=replace(training.given, y=inputs.y))
        return sparse_job(permuted, shared, Folds.of(cv, permuted, shared["random_state"]))

    with warnings.catch_warnings():
        # Held-out samples judge the fit as it is, and the blend reports on a part that it uses.
        warnings.simplefilter("ignore", GridEdgeWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        search = search_for(SPARSE, training.inputs, job)
        estimator = keep_best(search)
    # The splits number the distinct samples, which means nothing to a clone.
    return Part(estimator.set_params(cv=len(folds.train)), *folds.held_out(search.best["eta"]))
