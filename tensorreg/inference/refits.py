"""Fitting a fitted model again under other sample weights, as the bootstrap and stability selection do."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter
from torch import Tensor

from tensorreg.estimator.inputs import Inputs
from tensorreg.estimator.learner import is_count
from tensorreg.estimator.supervised import SupervisedModel
from tensorreg.inference.any_estimator import check_takes
from tensorreg.inference.outer.studies import fit_all
from tensorreg.runtime.memory import batches
from tensorreg.selection.scaling import TunedScaling
from tensorreg.study.arrays import Array
from tensorreg.study.matching import Data
from tensorreg.study.study import Study

Refit = tuple[list[list[Tensor]], bool]  # each output's factors, and whether the fit converged


@dataclass(frozen=True)
class Refitter:
    """Refits keep the model's rank and penalties, unless it is to `retune` them."""

    model: Any
    study: Study
    inputs: Inputs
    retune: bool = False

    @classmethod
    def of(
        cls, estimator: SupervisedModel, X: Data, y: Data, retune: bool = False, **columns: Data
    ) -> "Refitter":
        """`estimator` is fitted to these data, or else a clone of it will be."""
        if columns["offset"] is not None:
            check_takes(estimator, "offset")
        model = estimator
        if not model.__sklearn_is_fitted__():
            given = {name: column for name, column in columns.items() if has_fit_parameter(model, name)}
            model = clone(estimator).fit(X, y, **given)
        study = model._read_new_study(X, y, **columns)
        options = model.get_params(deep=False)
        study = study.take(study.order) if is_count(options.get("cv")) else study
        study = study.held(model.module_.intercept.device)
        return cls(model, study, model._fitted_inputs(study), retune and "cv" in options)

    @property
    def has_class_axis(self) -> bool:
        """Whether the first of the model's `factors_` says which class each component belongs to."""
        return self.model._kind == "classes" and self.model.module_.n_outputs > 1

    def strata(self) -> np.ndarray | None:
        """The classes, or the events, whose shares every resample keeps."""
        outcome = self.study.outcome
        if outcome.has_labels and set(outcome.y.tolist()) != set(self.model.classes_.tolist()):
            raise ValueError(
                f"y must hold the classes that the model was fitted to, {self.model.classes_.tolist()}."
            )
        if outcome.kind == "numbers" and getattr(self.model, "family", None) != "binomial":
            return None
        return outcome.strata

    def data(self) -> dict[str, Any]:
        """What the refits depend on, for a checkpoint."""
        inputs = self.inputs
        known = {
            "y": inputs.y,
            "covariates": inputs.covariates,
            "groups": inputs.groups,
            "offset": inputs.offset,
        }
        return {"X": inputs.samples, "fit": self.model.coef_, "sample_weight": inputs.weights, **known}

    @property
    def batched(self) -> bool:
        """Models of the block solver fit many rows of weights in one pass over X."""
        return self.model._refits_together and not self.retune

    def runs(self, count: int, largest: int) -> list[slice]:
        """Batches of at most `largest` refits, within the memory budget."""
        if not self.batched:
            return batches(count, 1, 1)
        samples = self.inputs.samples
        outputs = self.model.module_.n_outputs
        each = 16 * outputs * samples.n + (4 * samples.sample_size if self.model.standardize else 0)
        return max(batches(count, each * samples.dtype.itemsize), batches(count, 1, largest), key=len)

    def __call__(self, weights: np.ndarray) -> Iterator[Refit]:
        """A fit for each row of `weights`."""
        if self.batched:
            return self._together(self.inputs.weights.new_tensor(weights))
        return map(self._alone, weights)

    def _together(self, weights: Tensor) -> Iterator[Refit]:
        solution = self.model._refit(self.inputs, weights)
        factors = [
            factor.cpu().reshape(len(weights), -1, *factor.shape[2:]).mT
            for factor in solution.iterate.factors
        ]
        for row, converged in enumerate(solution.converged.view(len(weights), -1).all(1).tolist()):
            yield [list(output) for output in zip(*(factor[row] for factor in factors))], converged

    def _alone(self, weights: np.ndarray) -> Refit:
        pinned = {} if self.retune else self.model._pinned()
        if isinstance(self.model, TunedScaling) and self.model.standardize_ is not None:
            # Factors under different scalings are in different units, so the scaling is never chosen anew.
            pinned["standardize"] = self.model.standardize_
        estimator = clone(self.model).set_params(verbose=False, **pinned)
        study = replace(self.study.with_outcome(replace(self.study.outcome, weights=weights)), weighted=True)
        if not hasattr(self.model, "priors_"):
            # A ridge's smooth priors need the labels of X. Other models keep the filling of the whole fit.
            study = study.with_array(Array(self.inputs.samples))
        with warnings.catch_warnings(action="ignore"):  # the fit to all samples has said it
            model = fit_all(estimator, study)
        factors = [torch.from_numpy(factor) for factor in model.factors_]
        factors[-1] = factors[-1] * torch.from_numpy(model.weights_)
        if not self.has_class_axis:
            return [factors], model.converged_
        by_class = [[factor[:, owned != 0] for factor in factors[1:]] for owned in factors[0]]
        return by_class, model.converged_
