"""Fitting a fitted model again under other sample weights, as the bootstrap and stability selection do."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sklearn.base import clone, is_classifier
from sklearn.utils.validation import has_fit_parameter
from torch import Tensor

from tensorreg.estimator.inputs import Inputs
from tensorreg.estimator.supervised import SupervisedModel
from tensorreg.runtime.memory import batches

Refit = tuple[list[list[Tensor]], bool]  # each output's factors, and whether the fit converged


def fit_options(estimator: Any, groups: Any, offset: Any) -> dict[str, Any]:
    """The arguments of `fit` that only some models have."""
    if offset is not None and not has_fit_parameter(estimator, "offset"):
        raise ValueError(f"{type(estimator).__name__} takes no offset.")
    given = {"groups": groups, "offset": offset}
    return {
        key: value for key, value in given.items() if value is not None and has_fit_parameter(estimator, key)
    }


@dataclass(frozen=True)
class Refitter:
    """Refits keep the model's rank and penalties, unless it is to `retune` them."""

    model: Any
    X: Any
    inputs: Inputs
    retune: bool = False

    @classmethod
    def of(
        cls, estimator: SupervisedModel, X: Any, y: Any, retune: bool = False, **columns: Any
    ) -> "Refitter":
        """`estimator` is fitted to these data, or else a clone of it will be."""
        options, model = fit_options(estimator, columns["groups"], columns["offset"]), estimator
        if not model.__sklearn_is_fitted__():
            model = clone(estimator).fit(X, y, columns["covariates"], columns["sample_weight"], **options)
        tunes = "cv" in model.get_params(deep=False)
        return cls(model, model._aligned(X), model._read_fitted(X, y, **columns), retune and tunes)

    def classes(self) -> np.ndarray | None:
        """y, if it holds classes."""
        model, y = self.model, self.inputs.y
        if not is_classifier(model):
            binomial = getattr(model, "family", None) == "binomial"
            return y if binomial and np.isin(y, (0, 1)).all() else None
        if not np.array_equal(np.unique(y), model.classes_):
            raise ValueError(
                f"y must hold the classes that the model was fitted to, {model.classes_.tolist()}."
            )
        return y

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
        samples, outputs = self.inputs.samples, self.model.module_.n_outputs
        each = 16 * outputs * samples.n + (4 * samples.sample_size if self.model.standardize else 0)
        return max(batches(count, each * samples.dtype.itemsize), batches(count, 1, largest), key=len)

    def __call__(self, weights: np.ndarray) -> Iterator[Refit]:
        """A fit for each row of `weights`."""
        rows = self.inputs.weights.new_tensor(weights)
        return self._together(rows) if self.batched else map(self._alone, rows)

    def _together(self, weights: Tensor) -> Iterator[Refit]:
        solution = self.model._refit(
            self.inputs, weights, **fit_options(self.model, None, self.inputs.offset)
        )
        factors = [
            factor.cpu().reshape(len(weights), -1, *factor.shape[2:]).mT
            for factor in solution.iterate.factors
        ]
        for row, converged in enumerate(solution.converged.view(len(weights), -1).all(1).tolist()):
            yield [list(output) for output in zip(*(factor[row] for factor in factors))], converged

    def _alone(self, weights: Tensor) -> Refit:
        model, inputs = clone(self.model).set_params(verbose=False), self.inputs
        model.set_params(**{} if self.retune else self.model._pinned())
        # Smooth priors need the labels of X. The other models keep the filling of the whole fit.
        X = self.X if hasattr(self.model, "priors_") else inputs.samples
        with warnings.catch_warnings(action="ignore"):  # the fit to all samples has said it
            model.fit(
                X, inputs.y, inputs.covariates, weights, **fit_options(model, inputs.groups, inputs.offset)
            )
        factors = [torch.from_numpy(factor) for factor in model.factors_]
        factors[-1] = factors[-1] * torch.from_numpy(model.weights_)
        if model.module_.n_outputs == 1:
            return [factors], model.converged_
        return [[factor[:, own != 0] for factor in factors[1:]] for own in factors[0]], model.converged_
