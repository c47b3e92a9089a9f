"""A fitted decomposition, fitted again to resamples of its samples."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import clone
from torch import Tensor

from tensorreg.models.parafac.base import Decomposition
from tensorreg.models.parafac.forms.squares import Squares
from tensorreg.models.parafac.inputs import read_plan
from tensorreg.models.parafac.replication import sample_sizes
from tensorreg.models.parafac.solver.descent import refit
from tensorreg.models.parafac.solver.entries import Entries, hold, load
from tensorreg.models.parafac.solver.plan import Plan
from tensorreg.models.parafac.solver.rows import solve_rows
from tensorreg.runtime.memory import batches


@dataclass(frozen=True)
class Resampled:
    """Each refit starts from the model and keeps its penalty. All samples are then scored on its loadings."""

    model: Decomposition
    first: Any  # the model with its samples on axis 0
    entries: Entries
    plan: Plan

    @classmethod
    def of(cls, estimator: Decomposition, Z: Any) -> Self:
        model = estimator if estimator.__sklearn_is_fitted__() else clone(estimator).fit(Z)
        if not isinstance(model._form, Squares):
            raise ValueError("bootstrap takes the decomposition of one tensor under squared error.")
        first, [Z] = model._with_samples_first(Z)
        given, moved = first._read_new(Z, None, by_sample=True)
        entries = load(given)
        if moved is not None or not Squares(first).is_fitted_tensor(entries):
            raise ValueError("bootstrap needs the tensor that the model was fitted to, with NaN in its gaps.")
        plan = read_plan(
            clone(first).set_params(init="auto"), max(model.rank_, 1), Z, replace(entries, excluded=None)
        )
        if 0 in (*plan.constraints.smooth, *plan.constraints.fixed):
            raise ValueError("bootstrap draws the samples independently, so they cannot be smooth or fixed.")
        return cls(model, first, entries, replace(plan, l1_ratio=model.l1_ratio_))

    def weights(self) -> np.ndarray:
        """1 for each sample that had a part in the fit."""
        used = sample_sizes(self.entries)[1] > 0
        used[getattr(self.model, "outliers_", [])] = False
        return used.astype(np.float64)

    def runs(self, count: int, largest: int) -> list[slice]:
        return batches(count, 1, 20)

    def __call__(self, counts: np.ndarray) -> Iterator[tuple[list[list[Tensor]], bool]]:
        return map(self._refit, counts)

    def _refit(self, counts: np.ndarray) -> tuple[list[list[Tensor]], bool]:
        model, plan, whole = self.first, self.plan, self.entries
        rows = torch.from_numpy(np.repeat(np.arange(len(counts)), counts.astype(int))).to(whole.device)
        values, observed = whole.slab(slice(None))
        entries = hold(values[rows], None if observed is None else observed[rows])
        if isinstance(plan.prior, Tensor):
            plan = replace(plan, prior=torch.cat([plan.prior[rows], plan.prior[len(counts) :]]))
        scores, *loadings = (whole.tensor(factor.detach())[:, None] for factor in model.module_.factors)
        penalty = plan.penalty(entries, getattr(model, "alpha_", getattr(model, "alpha", 0.0)))
        [fit] = plan.solve(entries, torch.cat([scores[rows], *loadings]), penalty)
        if model.refit:
            [fit] = refit(entries, [fit], penalty, plan.stopping)
        loadings = list(fit.stack.split(entries.shape)[1:])
        scores = solve_rows(whole, loadings, model._signed) if fit.rank else scores[..., :0]
        loadings.insert(self.model.sample_mode_, scores)
        return [[factor[:, 0].cpu() for factor in loadings]], fit.converged
