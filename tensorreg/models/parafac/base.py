"""What the decompositions share: the fitted attributes, reconstruction, imputation and new samples."""

import warnings
from math import isclose
from typing import Any, ClassVar

import numpy as np
import torch
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from tensorreg.algebra import cp_to_dense, normal_form
from tensorreg.estimator.base import TensorEstimator, without_autocast
from tensorreg.labels.labels import (
    align_modes,
    bare,
    is_labelled,
    label_text,
    read_axes,
    read_mode_labels,
    read_space,
    take,
)
from tensorreg.labels.messages import caller_level
from tensorreg.labels.names import locate
from tensorreg.labels.outputs import like_input, to_numpy
from tensorreg.models.parafac.inputs import find_mask, read_mask, scan_tensor
from tensorreg.models.parafac.labelled import labelled_places
from tensorreg.models.parafac.solver.contractions import model_slabs, squared_error
from tensorreg.models.parafac.solver.descent import CPFit, component_norms, fits_on_host
from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.models.parafac.solver.penalty import relative_variances, slice_energies
from tensorreg.models.parafac.solver.plan import Plan
from tensorreg.models.parafac.solver.rows import solve_rows
from tensorreg.models.parafac.soundness import WILD, DegeneracyWarning, extremes, settle
from tensorreg.nn.parafac import PARAFAC
from tensorreg.objectives.parafac import FactorPenalty
from tensorreg.samples import to_tensor
from tensorreg.samples.convert import as_array


def cp_form(fit: CPFit, entries: Entries) -> tuple[np.ndarray, list[np.ndarray]]:
    """The weights and unit factors of a fit, in the data's dtype."""
    weights, factors = normal_form(fit.factors(entries.shape))
    return to_numpy(weights.to(entries.dtype)), [to_numpy(factor.to(entries.dtype)) for factor in factors]


def share_explained(error: float, entries: Entries) -> float:
    """One less the squared error over the sum of squares; an all-zero tensor is explained only exactly."""
    return 1 - error / entries.total if entries.total else float(error == 0)


class Decomposition(ClassNamePrefixFeaturesOutMixin, TransformerMixin, TensorEstimator):
    """Base of the models with Z ≈ Σ_r `weights_`[r] · `factors_`[0][:, r] ∘ … ∘ `factors_`[-1][:, r]."""

    _title = "Sparse PARAFAC"
    _method = "a sparse PARAFAC decomposition (Shi et al. 2017)"

    # The tensor is the data, not metadata, although it is not called X.
    __metadata_request__fit: ClassVar = {"Z": UNUSED}
    __metadata_request__transform: ClassVar = {"Z": UNUSED}
    __metadata_request__score: ClassVar = {"Z": UNUSED}
    __metadata_request__inverse_transform: ClassVar = {"scores": UNUSED}

    prior: Any
    nonnegative: Any
    module_: PARAFAC
    excluded_: np.ndarray | None = None
    space_: dict[str, Any] | None = None
    ridge_: float = 0.0

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return self.rank_

    def _keep(self, fit: CPFit, asked: FactorPenalty, entries: Entries, plan: Plan, Z: Any) -> None:
        """Keep `fit`, a solution for the penalty `asked`, and derive the attributes that describe it."""
        fit, penalty = settle(entries, plan, fit, asked)
        self.ridge_ = 0.0 if penalty is asked else penalty.alpha
        factors = fit.factors(entries.shape)
        order = component_norms(factors).argsort(descending=True, stable=True)
        factors = [factor[:, order].to(entries.dtype) for factor in factors]
        self.module_ = PARAFAC.from_factors(
            factors, penalty.variances, alpha=penalty.alpha, l1_ratio=penalty.l1_ratio
        )
        self.weights_, self.factors_ = cp_form(fits_on_host([fit])[0], entries)
        self.rank_, self.l1_ratio_ = len(self.weights_), asked.l1_ratio
        self.objective_, self.n_iter_, self.converged_ = fit.objective(penalty), fit.n_iter, fit.converged
        self.n_observed_, self.sum_of_squares_ = entries.count, entries.total
        self.explained_variance_ = share_explained(fit.squared_error, entries)
        self.n_features_in_, self.excluded_, self.space_ = entries.shape[1], entries.excluded, read_space(Z)
        self.mode_names_, self.mode_labels_ = read_mode_labels(Z, len(entries.shape))

    @without_autocast
    def reconstruct(self) -> np.ndarray:
        """The fitted tensor, gaps included."""
        check_is_fitted(self)
        with torch.no_grad():
            return to_numpy(self.module_())

    @without_autocast
    def impute(self, Z: Any, mask: Any = None) -> Any:
        """Z with its gaps filled, and its observed entries as they are.

        The tensor of the fit is filled from `reconstruct()`; any other samples from their `transform`.
        A sample whose few entries would put the gaps far beyond the data's range has its scores shrunk, with
        a `DegeneracyWarning`.
        """
        entries, places = self._read_new(Z, mask, by_sample=True)
        factors = [entries.tensor(factor) for factor in self.factors_]
        if self._is_fitted_tensor(entries):
            factors[0] = factors[0] * entries.tensor(self.weights_)
        else:
            factors[0] = self._scores(entries)
        model = model_slabs(entries, factors if entries.complete else self._restrained(entries, factors))
        filled = torch.empty(entries.shape, dtype=entries.dtype, device=entries.device)
        for run, values, observed in entries.slabs():
            filled[run] = values if observed is None else torch.where(observed, values, model(run))
        if places is None:
            return like_input(filled, Z)
        result = np.array(
            Z, to_numpy(filled).dtype
        )  # entries under labels that the fit lacks stay as they are
        result.flat[places] = to_numpy(filled)
        return result

    @without_autocast
    def transform(self, Z: Any, mask: Any = None) -> Any:
        """The scores (n, `rank_`) of samples along mode 0, which may have gaps.

        They minimise the fitted objective with the other modes' factors fixed. For the tensor of the fit,
        that gives `factors_[0] * weights_`; after a refit, up to the zeros, which new samples do not share.
        """
        entries, _ = self._read_new(Z, mask)
        return like_input(self._scores(entries).to(entries.dtype), Z)

    def fit_transform(self, Z: Any, y: Any = None, mask: Any = None, **fit_params: Any) -> Any:
        """`fit`, then `transform`."""
        mask = find_mask(Z, y, mask)
        return self.fit(Z, mask=mask, **fit_params).transform(Z, mask)

    @without_autocast
    def inverse_transform(self, scores: Any) -> Any:
        """The samples that have these scores."""
        check_is_fitted(self)
        like = self.module_.variances
        rows = to_tensor(scores, like.device, like.dtype, "scores")
        if rows.ndim != 2 or rows.shape[1] != self.rank_:
            raise ValueError(f"scores must have shape (n, {self.rank_}); got {tuple(rows.shape)}.")
        others = [to_tensor(factor, like.device, like.dtype) for factor in self.factors_[1:]]
        return like_input(cp_to_dense([rows, *others]), scores)

    @without_autocast
    def score(self, Z: Any, y: Any = None, mask: Any = None) -> float:
        """The share of the observed sum of squares of these samples that their scores explain."""
        entries, _ = self._read_new(Z, find_mask(Z, y, mask))
        factors = [self._scores(entries), *(entries.tensor(factor) for factor in self.factors_[1:])]
        return share_explained(squared_error(entries, factors), entries)

    def _read_new(self, Z: Any, mask: Any, by_sample: bool = False) -> tuple[Entries, np.ndarray | None]:
        """The entries of samples like the fit's and, if their labels moved them, their positions in Z."""
        check_is_fitted(self)
        shape, places = self.module_.shape[1:], self._find_places(Z, by_sample)
        if places is not None:
            mask = None if mask is None else to_numpy(read_mask(mask, Z)).take(places)
            Z = np.asanyarray(bare(Z)).take(places)
        # Infinity is a gap only where the fit left it out. Samples of another shape are refused below.
        excluded = np.zeros((), bool) if self.excluded_ is None else self.excluded_
        fitting = as_array(bare(Z), "Z").shape[1:] == shape
        entries = scan_tensor(Z, mask, self.module_.variances.device, excluded if fitting else None)
        if entries.shape[1:] != shape:
            hint = " Pass one sample as Z[None]." if entries.shape == shape else ""
            if entries.shape[:-1] == shape:
                hint = " Samples belong on axis 0, not the last axis: pass np.moveaxis(Z, -1, 0)."
            raise ValueError(
                f"X has {np.prod(entries.shape[1:])} features, but {type(self).__name__} is expecting "
                f"{np.prod(shape)} features as input: samples of shape {shape}, "
                f"not {entries.shape[1:]}.{hint}"
            )
        return entries, places

    def _find_places(self, Z: Any, by_sample: bool) -> np.ndarray | None:
        """Where labelled Z has each entry of the fit's layout; `by_sample`, the fit's own samples too."""
        if not is_labelled(Z) or self.mode_names_ is None or self.mode_labels_ is None or bare(Z).ndim < 2:
            return None
        given = labelled_places(Z)
        places = align_modes(given, self.mode_names_[1:], self.mode_labels_[1:], self.space_)
        known, own = self.mode_labels_[0], read_axes(places)[1][0]
        if by_sample and known is not None and own is not None and len(known) == len(own):
            order = locate(label_text(known), label_text(own))
            places = take(places, order, 0) if set(order) == set(range(len(own))) else places
        return None if places is given else np.asarray(places)

    def _is_fitted_tensor(self, entries: Entries) -> bool:
        """Other samples can be as many as the fit's, or the same in another order, so errors decide."""
        if (entries.shape, entries.count) != (self.module_.shape, self.n_observed_):
            return False
        error = squared_error(entries, [entries.tensor(factor) for factor in self.module_.factors])
        same_sum = isclose(entries.total, self.sum_of_squares_, rel_tol=1e-5)
        return same_sum and isclose(share_explained(error, entries), self.explained_variance_, abs_tol=1e-5)

    def _restrained(self, entries: Entries, factors: list[Tensor]) -> list[Tensor]:
        """With the scores of samples that run wild replaced by their posterior mean."""
        if not self.rank_:
            return factors
        largest, filled = extremes(entries, factors)
        # One sample's few entries do not show the data's range, and the fit's mean square does.
        square = self.sum_of_squares_ / self.n_observed_
        wild = filled > WILD * max(largest, 3 * square**0.5)
        if not wild.any():
            return factors
        variance = square * float(np.prod(entries.shape[1:])) / self.rank_
        ridge = entries.tensor([max(1 - self.explained_variance_, 0) * square / variance])
        shrunk = solve_rows(entries, [factor[:, None] for factor in factors[1:]], self._signed, 0.0, ridge)[
            :, 0
        ]
        restrained = [torch.where(wild[:, None], shrunk, factors[0]), *factors[1:]]
        if (
            reach := extremes(entries, restrained)[1].max()
        ) > 0.9 * filled.max():  # the data do determine them
            return factors
        warnings.warn(
            f"The gaps of {int(wild.sum())} sample(s) would reach {filled.max():,.4g}, where the largest "
            f"observed value is {largest:,.4g}. Their scores were shrunk, and they now reach {reach:,.4g}.",
            DegeneracyWarning,
            stacklevel=caller_level(),
        )
        return restrained

    @property
    def _signed(self) -> bool:
        """Whether the samples' scores are non-negative."""
        return bool(np.ravel(self.nonnegative)[0])

    def _scores(self, entries: Entries) -> Tensor:
        module, count = self.module_, entries.shape[0]
        if self.rank_ == 0:
            return entries.tensor(np.zeros((count, 0)))
        # The penalty is on factors at the module's scale, not on unit ones.
        norms = [entries.tensor(factor).norm(dim=0) for factor in module.factors]
        others = [entries.tensor(unit)[:, None] * norm for unit, norm in zip(self.factors_[1:], norms[1:])]
        l1, l2 = module.alpha * module.l1_ratio, module.alpha * (1 - module.l1_ratio)
        ridge = l2 / self._sample_variances(entries)[:, None, None] if l2 else None
        return solve_rows(entries, others, self._signed, l1, ridge)[:, 0] * torch.stack(norms[1:]).prod(0)

    def _sample_variances(self, entries: Entries) -> Tensor:
        """The prior variance of each sample: by eq. 33 as in the fit, or else the mean of those given."""
        shape = self.module_.shape
        given = entries.tensor(self.module_.variances[: shape[0]])
        if not (isinstance(self.prior, str) and self.prior == "estimate"):
            return given.mean().expand(entries.shape[0])
        mean_energy = self.sum_of_squares_ / self.n_observed_ * float(np.prod(shape[1:]))
        return given.mean() * relative_variances(slice_energies(entries)[0], mean_energy)
