"""One tensor of counts under the Poisson loss."""

import warnings
from dataclasses import replace
from functools import partial
from math import log
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import cp_to_dense
from tensorreg.estimator.arguments import check_integer
from tensorreg.labels.labels import bare
from tensorreg.labels.messages import caller_level
from tensorreg.labels.outputs import like_input, to_numpy
from tensorreg.models.parafac.common import find_places, put_back, share_explained, without_unknown
from tensorreg.models.parafac.forms.count_inputs import is_sparse, read_counts, read_offset
from tensorreg.models.parafac.forms.form import Folds, Form
from tensorreg.models.parafac.inputs import read_mask
from tensorreg.models.parafac.problems.counts import Counts
from tensorreg.models.parafac.ranks import climb
from tensorreg.models.parafac.solver.contractions import squared_error
from tensorreg.models.parafac.solver.descent import CPFit
from tensorreg.models.parafac.solver.plan import Plan
from tensorreg.objectives.parafac import FactorPenalty
from tensorreg.study.matching import Data

_STANDARD_ERRORS = 5
_LEAST_EXCESS = 0.25  # of the variance. In a large tensor, harmless departures are significant


class Poisson(Form[Counts]):
    lowest_rank = 1  # without a component no count could occur
    finds_outliers = False  # that rule is for squared errors

    def read(self, Z: Data, mask: Data, offset: Data) -> Counts:
        self._refuse_constraints("loss='poisson'")
        counts = read_counts(Z, mask, offset, self.model.device)
        self.model.has_offset_ = offset is not None
        if counts.count == 0:
            raise ValueError("Z has no observed entry. In a mask, true means observed.")
        return counts

    def plan(self, rank: int, Z: Data, entries: Counts, groups: Data = None) -> Plan:
        plan = replace(super().plan(rank, Z, entries, groups), nonnegative=True)
        return replace(plan, init=plan.init.abs()) if isinstance(plan.init, Tensor) else plan

    def folds(self, entries: Counts, cv: Data, groups: Data, seed: int) -> Folds:
        if groups is not None or not isinstance(cv, Integral):
            raise ValueError(
                "For counts, cv is a number of folds among which each count is split, with no groups."
            )
        if (entries.nonzero.values.frac() > 0).any():
            raise ValueError(
                "criterion='cv' splits each count among the folds, so Z must hold whole numbers."
            )
        count = check_integer("cv", cv, 2)
        return partial(entries.thinned, count, seed=seed), count

    def rank_for_path(self, entries: Counts, plan: Plan, folds: Folds | None) -> int | None:
        """A penalty removes no component that alone explains some count, so each rank is fitted."""
        if isinstance(plan.init, Tensor) or not entries.events:
            return None

        def criterion(rank: int) -> float:
            rough = plan.roughly(rank=rank)
            if folds is None:
                # Where a component's zeros lie was fitted too, so they count as parameters here.
                fit = rough.fit(entries, rough.penalty(entries, 0.0))
                return fit.squared_error + log(max(entries.size, 2)) * rank * (
                    sum(entries.shape) - len(entries.shape) + 1
                )
            splits = map(folds[0], range(folds[1]))
            fits = ((rough.fit(training, rough.penalty(training, 0.0)), test) for training, test in splits)
            return sum(squared_error(test, fit.factors(entries.shape)) for fit, test in fits)

        return climb(criterion, plan.rank)

    def is_plain_noise(self, entries: Counts, plan: Plan, fit: CPFit) -> bool:
        if not fit.rank:
            return True
        # Entries that expect almost nothing add almost nothing, so the non-zero ones set the scale.
        cells = min(entries.count, entries.events)
        allowed = max(_STANDARD_ERRORS * (2 * cells) ** 0.5, _LEAST_EXCESS * cells)
        return entries.excess_spread(fit.factors(entries.shape)) < allowed

    def without_samples(self, entries: Counts, samples: np.ndarray) -> Counts:
        return entries.without_samples(samples) if samples.any() else entries

    def keep(self, fit: CPFit, asked: FactorPenalty, entries: Counts, plan: Plan, Z: Data) -> None:
        self._keep_cp(fit, asked, entries, plan, Z)
        model = self.model
        model.ridge_ = 0.0
        model.sum_of_squares_ = entries.null_deviance
        model.explained_variance_ = share_explained(fit.squared_error, entries)

    def transform(self, Z: Data, mask: Data, offset: Data) -> Data:
        counts = self.read_new(Z, mask, offset)[0]
        return like_input(self._known_scores(counts, Z).to(counts.dtype), Z)

    def score(self, Z: Data, mask: Data, offset: Data) -> float:
        counts = self.read_new(Z, mask, offset)[0]
        return share_explained(squared_error(counts, [self._solve(counts), *self._loadings(counts)]), counts)

    def impute(self, Z: Data, mask: Data, offset: Data) -> Data:
        if is_sparse(Z):
            raise TypeError(
                "impute returns a dense array, so it takes one. For a sparse Z, module_(indices) gives the "
                "fitted rates at the entries that you list."
            )
        counts, places = self.read_new(Z, mask, offset)
        entries = self.model._read_at(Z, mask, places, counts.shape[1:])
        rates = cp_to_dense([self._known_scores(counts, Z), *self._loadings(counts)])
        logs = read_offset(offset, Z)
        logs = logs if places is None else np.broadcast_to(logs, np.shape(bare(Z))).take(places)
        means = (rates * counts.tensor(logs).exp()).to(entries.dtype)
        values, observed = entries.slab(slice(None))
        return put_back(
            values.clone() if observed is None else torch.where(observed, values, means), Z, places
        )

    def read_new(self, Z: Data, mask: Data, offset: Data) -> tuple[Counts, np.ndarray | None]:
        """The counts of samples like the fit's and, if their labels moved them, their positions in Z."""
        model = self.model
        if model.has_offset_ and offset is None:
            warnings.warn(
                "The model was fitted with an offset, and none was given here. It is taken as 0, so the "
                "scores include each sample's depth.",
                stacklevel=caller_level(),
            )
        places = find_places(Z, model.mode_names_, model.mode_labels_, model.space_)
        if places is not None:
            mask = None if mask is None else to_numpy(read_mask(mask, Z)).take(places)
            offset = (
                None
                if offset is None
                else np.broadcast_to(read_offset(offset, Z), bare(Z).shape).take(places)
            )
            Z = np.asanyarray(bare(Z)).take(places)
        counts = read_counts(Z, mask, offset, model._device)
        model._check_shape(counts.shape, model._shape[1:])
        return counts, places

    def _loadings(self, counts: Counts) -> list[Tensor]:
        return [counts.tensor(factor) for factor in self.model.factors_[1:]]

    def _known_scores(self, counts: Counts, Z: Data) -> Tensor:
        if not self.model.rank_:
            return self._solve(counts)
        exposures = counts.score_exposures([factor[:, None] for factor in self._loadings(counts)])
        return without_unknown(self._solve(counts), exposures[:, 0] == 0, Z)

    def _solve(self, counts: Counts) -> Tensor:
        loadings = [counts.tensor(factor) for factor in list(self.model.module_.factors)[1:]]
        sizes = torch.stack([factor.norm(dim=0) for factor in loadings]).prod(0)
        return self._penalised_scores(counts, loadings) * sizes
