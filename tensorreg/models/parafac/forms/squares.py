"""One tensor under squared error."""

import warnings
from math import isclose

import numpy as np
import torch
from torch import Tensor

from tensorreg.labels.messages import caller_level
from tensorreg.labels.outputs import like_input
from tensorreg.models.parafac.common import put_back, share_explained, without_unknown
from tensorreg.models.parafac.entry_folds import EntryFolds
from tensorreg.models.parafac.forms.count_inputs import is_sparse
from tensorreg.models.parafac.forms.form import Folds, Form, in_order, refuse_offset
from tensorreg.models.parafac.forms.other_days import at_labels_of
from tensorreg.models.parafac.inputs import read_tensor
from tensorreg.models.parafac.noise import leaves_white_noise
from tensorreg.models.parafac.replication import set_aside
from tensorreg.models.parafac.solver.contractions import model_slabs, squared_error
from tensorreg.models.parafac.solver.descent import CPFit, fits_on_host
from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.models.parafac.solver.penalty import relative_variances, slice_energies
from tensorreg.models.parafac.solver.plan import Plan
from tensorreg.models.parafac.solver.rows import open_scores, solve_rows
from tensorreg.models.parafac.solver.sweeps.constrained import fixed_places
from tensorreg.models.parafac.soundness import WILD, DegeneracyWarning, extremes, settle, warn_of_degeneracy
from tensorreg.objectives.parafac import FactorPenalty
from tensorreg.study.matching import Data


class Squares(Form[Entries]):
    def read(self, Z: Data, mask: Data, offset: Data) -> Entries:
        refuse_offset(offset)
        if is_sparse(Z):
            raise TypeError("Sparse input needs loss='poisson'. For squared error, pass Z as a dense array.")
        return read_tensor(Z, mask, self.model.device)

    def folds(self, entries: Entries, cv: Data, groups: Data, seed: int) -> Folds:
        folds = EntryFolds(entries, cv, groups, seed)
        return folds.build, len(folds)

    def is_plain_noise(self, entries: Entries, plan: Plan, fit: CPFit) -> bool:
        return leaves_white_noise(entries, plan, fit)

    def without_samples(self, entries: Entries, samples: np.ndarray) -> Entries:
        return set_aside(entries, samples)

    def keep(self, fit: CPFit, asked: FactorPenalty, entries: Entries, plan: Plan, Z: Data) -> None:
        fit, penalty = settle(entries, plan, fit, asked)
        factors = in_order(fits_on_host([fit])[0].factors(entries.shape), plan)
        warn_of_degeneracy(factors)
        kept = fixed_places(factors, plan.constraints).values()
        if lost := [place + 1 for place in range(plan.constraints.n_fixed) if place not in kept]:
            warnings.warn(
                f"The fit has no part of the fixed component(s) {lost}, counted from 1. The others have "
                "moved up, in the order given.",
                stacklevel=caller_level(),
            )
        self._keep_cp(fit, penalty, entries, plan, Z)
        self.model.ridge_ = 0.0 if penalty is asked else penalty.alpha
        self.model.explained_variance_ = share_explained(fit.squared_error, entries)

    def impute(self, Z: Data, mask: Data, offset: Data) -> Data:
        form, entries, places = self._read_new(Z, mask, offset, by_sample=True)
        factors = [entries.tensor(factor) for factor in form.model.factors_]
        if form.is_fitted_tensor(entries):
            factors[0] = entries.tensor(form.scores())
        else:
            factors[0] = form._solve(entries)
            unseen = open_scores(entries, factors[1:]).all(1, keepdim=True)
            factors[0] = without_unknown(factors[0], unseen & bool(form.model.rank_), Z)
        values = model_slabs(entries, factors if entries.complete else form._restrained(entries, factors))
        filled = torch.empty(entries.shape, dtype=entries.dtype, device=entries.device)
        for run, given, observed in entries.slabs():
            filled[run] = given if observed is None else torch.where(observed, given, values(run))
        return put_back(filled, Z, places)

    def transform(self, Z: Data, mask: Data, offset: Data) -> Data:
        form, entries, _ = self._read_new(Z, mask, offset)
        scores = form._solve(entries)
        unknown = open_scores(entries, [entries.tensor(factor) for factor in form.model.factors_[1:]])
        of_fit = bool(unknown.any()) and form.is_fitted_tensor(entries)
        return like_input(without_unknown(scores, unknown, Z, of_fit).to(entries.dtype), Z)

    def score(self, Z: Data, mask: Data, offset: Data) -> float:
        form, entries, _ = self._read_new(Z, mask, offset)
        factors = [form._solve(entries), *(entries.tensor(factor) for factor in form.model.factors_[1:])]
        return share_explained(squared_error(entries, factors), entries)

    def _read_new(
        self, Z: Data, mask: Data, offset: Data, by_sample: bool = False
    ) -> tuple["Squares", Entries, np.ndarray | None]:
        """The form whose loadings are at Z's labels, with Z's entries and their places."""
        refuse_offset(offset)
        model = at_labels_of(self.model, Z)
        return Squares(model), *model._read_new(Z, mask, by_sample)

    def is_fitted_tensor(self, entries: Entries) -> bool:
        """Other samples can be as many as the fit's, or the same in another order, so errors decide."""
        model = self.model
        if (entries.shape, entries.count) != (model.module_.shape, model.n_observed_):
            return False
        error = squared_error(entries, [entries.tensor(factor) for factor in model.module_.factors])
        same_sum = isclose(entries.total, model.sum_of_squares_, rel_tol=1e-5)
        return same_sum and isclose(share_explained(error, entries), model.explained_variance_, abs_tol=1e-5)

    def _restrained(self, entries: Entries, factors: list[Tensor]) -> list[Tensor]:
        """With the scores of samples that run wild replaced by their posterior mean."""
        model = self.model
        if not model.rank_:
            return factors
        largest, filled = extremes(entries, [factors[0].nan_to_num(), *factors[1:]])
        # One sample's few entries do not show the data's range, and the fit's mean square does.
        square = model.sum_of_squares_ / model.n_observed_
        wild = filled > WILD * max(largest, 3 * square**0.5)
        if not wild.any():
            return factors
        variance = square * float(np.prod(entries.shape[1:])) / model.rank_
        ridge = entries.tensor([max(1 - model.explained_variance_, 0) * square / variance])
        shrunk = solve_rows(entries, [factor[:, None] for factor in factors[1:]], model._signed, 0.0, ridge)
        scores = torch.where(wild[:, None], shrunk[:, 0], factors[0])
        reach = extremes(entries, [scores.nan_to_num(), *factors[1:]])[1].max()
        if reach > 0.9 * filled.max():  # the data do determine them
            return factors
        warnings.warn(
            f"The gaps of {int(wild.sum())} sample(s) would reach {filled.max():,.4g}, where the largest "
            f"observed value is {largest:,.4g}. Their scores were shrunk, and they now reach {reach:,.4g}.",
            DegeneracyWarning,
            stacklevel=caller_level(),
        )
        return [scores, *factors[1:]]

    def _solve(self, entries: Entries) -> Tensor:
        """The scores that minimise the objective."""
        model = self.model
        module = model.module_
        if model.rank_ == 0:
            return entries.tensor(np.zeros((entries.shape[0], 0)))
        # The penalty is on factors at the module's scale, not on unit ones.
        norms = [entries.tensor(factor).norm(dim=0) for factor in module.factors]
        others = [entries.tensor(unit)[:, None] * norm for unit, norm in zip(model.factors_[1:], norms[1:])]
        l1 = module.alpha * module.l1_ratio
        l2 = module.alpha * (1 - module.l1_ratio)
        ridge = l2 / self._sample_variances(entries)[:, None, None] if l2 else None
        return solve_rows(entries, others, model._signed, l1, ridge)[:, 0] * torch.stack(norms[1:]).prod(0)

    def _sample_variances(self, entries: Entries) -> Tensor:
        """The prior variance of each sample: by eq. 33 as in the fit, or else the mean of those given."""
        model = self.model
        given = entries.tensor(model.module_.variances[: model.module_.shape[0]])
        if not (isinstance(model.prior, str) and model.prior == "estimate"):
            return given.mean().expand(entries.shape[0])
        mean_energy = model.sum_of_squares_ / model.n_observed_ * float(np.prod(entries.shape[1:]))
        return given.mean() * relative_variances(slice_energies(entries)[0], mean_energy)
