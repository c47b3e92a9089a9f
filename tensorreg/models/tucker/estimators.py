"""The Tucker decomposition."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from math import prod
from typing import Any, Self

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from tensorreg.estimator.arguments import check_integer, check_number, check_seed, warn_unconverged
from tensorreg.estimator.base import without_autocast
from tensorreg.labels.labels import bare, find_mode
from tensorreg.labels.messages import caller_level
from tensorreg.labels.outputs import like_input, to_numpy
from tensorreg.models.parafac.common import (
    BaseDecomposition,
    NamedFactor,
    put_back,
    share_explained,
    without_unknown,
)
from tensorreg.models.parafac.estimators import SparseCP
from tensorreg.models.parafac.inputs import find_mask, read_tensor, warn_of_excluded
from tensorreg.models.parafac.labelled import axes_of
from tensorreg.models.parafac.noise import is_white_residual
from tensorreg.models.parafac.ranks import can_divide, rank_edge
from tensorreg.models.parafac.solver.contractions import squared_error
from tensorreg.models.parafac.solver.descent import Limits
from tensorreg.models.parafac.solver.entries import Entries, hold
from tensorreg.models.parafac.solver.rows import open_scores, solve_rows
from tensorreg.models.parafac.soundness import WILD, DegeneracyWarning
from tensorreg.models.tucker.ranks import fit_by_bic, stable_limits
from tensorreg.models.tucker.solve import TuckerFit, attainable, best_fit, times
from tensorreg.nn.tucker import TuckerTensor
from tensorreg.runtime.docstrings import documented
from tensorreg.samples import to_tensor
from tensorreg.samples.convert import as_array
from tensorreg.study.matching import Data


@documented(SparseCP)
@dataclass(eq=False, repr=False)
class Tucker(BaseDecomposition):
    """A decomposition with a rank for each mode, of a tensor that may have gaps.

    Z ≈ `core_` multiplied along each mode by its factor, in the least-squares sense. The factors can be
    rotated at will, so they are given in principal axes: orthonormal, and in the order of what they explain.

    Parameters
    ----------
    ranks : int, list with one for each mode, or dict by mode, optional
        By default BIC chooses them. If the residual is not white noise, each mode but the samples' is then
        limited to the components whose span is found again in halves of the samples.
    max_rank : int
        The highest rank to try in any mode.
    sample_mode
    tol : float
        Stop when a sweep lowers the squared error by less than this share.
    max_iter, device, random_state, verbose

    Attributes
    ----------
    core_ : ndarray of shape `ranks_`
        The square of an entry is the sum of squares that its combination of components explains.
    factors_ : list of ndarray of shape (p_d, ranks_[d])
        `tensorly.tucker_to_tensor((core_, factors_))` rebuilds the fitted tensor.
    ranks_ : tuple of int
        The rank of each mode.
    scores_ : ndarray of shape (n_samples, ranks_[sample_mode_])
        The samples' factor, times the size of each of its components.
    rank_limits_ : list of int or None
        For each mode, the most components that the halves found again. None if that was not asked.
    explained_variance_, n_observed_, sum_of_squares_, sample_mode_
    grid_edges_, objective_, n_iter_, converged_, module_, mode_names_, excluded_

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> factors = [rng.normal(size=shape) for shape in [(20, 3), (15, 3), (10, 2)]]
    >>> Z = np.einsum("abc,ia,jb,kc->ijk", rng.normal(size=(3, 3, 2)), *factors)
    >>> Tucker().fit(Z + 0.1 * rng.normal(size=Z.shape)).ranks_
    (3, 3, 2)
    """

    _title = "Tucker decomposition"
    _method = "a Tucker decomposition (Tucker 1966)"
    _tuned = ("ranks",)

    ranks: int | Sequence[int] | Mapping[int | str, int] | None = None
    _: KW_ONLY
    max_rank: int = 10
    sample_mode: int | str | None = None
    tol: float = 1e-7
    max_iter: int = 1000
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False

    @property
    def scores_(self) -> np.ndarray:
        return self.factors_[self.sample_mode_] * self._sizes()

    def _shared_modes(self) -> list[NamedFactor]:
        """As many leading components as every mode has."""
        return [
            (name, labels, factor[:, : min(self.ranks_)]) for name, labels, factor in super()._shared_modes()
        ]

    def _sizes(self) -> np.ndarray:
        slices = np.moveaxis(self.core_, self.sample_mode_, 0)
        return np.linalg.norm(slices.reshape(len(slices), -1), axis=1)

    @without_autocast
    def fit(self, Z: Data, y: Data = None, mask: Data = None) -> Self:
        """Decompose Z. An entry is missing where Z is NaN or masked, or where `mask` is false."""
        with self._fitting(Z, find_mask(Z, y, mask)) as (model, given):
            model._learn(*given)
        return self

    def _learn(self, Z: Data, mask: Data) -> None:
        stopping = Limits(
            check_number("tol", self.tol), check_integer("max_iter", self.max_iter), self.verbose
        )
        entries = read_tensor(Z, mask, self.device)
        warn_of_excluded(entries)
        self.rank_limits_: list[int] | None = None
        self.grid_edges_ = {}
        fit = best_fit(
            entries, self._choose(entries, Z) if self.ranks is None else self._given(entries, Z), stopping
        )
        if not fit.converged:
            warn_unconverged(self, "Raise max_iter or tol, or lower the ranks.")
        _warn_of_wild_gaps(entries, fit)
        self.module_ = TuckerTensor.from_factors(fit.core, fit.factors)
        self.core_ = to_numpy(fit.core)
        self.factors_ = [to_numpy(factor) for factor in fit.factors]
        self.ranks_ = fit.ranks
        self.explained_variance_ = share_explained(fit.squared_error, entries)
        self.objective_ = fit.squared_error / 2
        self.n_iter_ = fit.n_iter
        self.converged_ = fit.converged
        self._describe_data(entries, Z)

    def _listed_ranks(self, Z: Data) -> list[int]:
        order = as_array(bare(Z), "Z").ndim
        ranks: Any = self.ranks
        if isinstance(ranks, Mapping):
            names = (axes_of(Z) or ([None] * order, []))[0]
            by_mode = {find_mode(mode, names, "ranks"): rank for mode, rank in ranks.items()}
            ranks = [by_mode[mode] for mode in sorted(by_mode)]
        listed = list(ranks) if np.iterable(ranks) and not isinstance(ranks, str) else [ranks] * order
        if len(listed) != order:
            raise ValueError(
                f"ranks must be a number, or one for each of the {order} modes of Z; got {self.ranks!r}."
            )
        return [check_integer("Each of ranks", rank) for rank in listed]

    def _given(self, entries: Entries, Z: Data) -> tuple[int, ...]:
        given = tuple(self._listed_ranks(Z))
        ranks = attainable(given, entries.shape)
        if ranks != given:
            warnings.warn(
                f"The ranks {given} were lowered to {ranks}, which fit as well. A mode can have no more "
                "components than entries, nor than the product of the other ranks.",
                stacklevel=caller_level(),
            )
        return ranks

    def _choose(self, entries: Entries, Z: Data) -> tuple[int, ...]:
        most = check_integer("max_rank", self.max_rank)
        fit = fit_by_bic(entries, [most] * len(entries.shape))
        values, observed = entries.slab(slice(None))
        residual = (fit.dense() - values) * (1 if observed is None else observed)
        present = to_numpy(entries.sample_counts()) > 0
        if not is_white_residual(entries, [residual], fit.squared_error) and can_divide(
            present, Z, self.sample_mode
        ):
            limits = stable_limits(entries, fit, present, check_seed(self.random_state))
            if not all(limits):
                warnings.warn(
                    f"In {limits.count(0)} mode(s), halves of the samples find no component again. One was "
                    "fitted all the same.",
                    stacklevel=caller_level(),
                )
            self.rank_limits_ = [min(most, prod(limits)), *limits]
            fit = fit_by_bic(entries, [max(limit, 1) for limit in self.rank_limits_])
        growing = [rank for rank, size in zip(fit.ranks, entries.shape) if rank < size]
        self.grid_edges_ = rank_edge(max(growing, default=0), most)
        return fit.ranks

    def _reorder_arguments(self, order: Sequence[int], Z: Data) -> None:
        if Z is not None and self.ranks is not None:
            self.ranks = [self._listed_ranks(Z)[mode] for mode in order]

    def _reorder_fit(self, order: Sequence[int]) -> None:
        super()._reorder_fit(order)
        self.core_ = np.ascontiguousarray(self.core_.transpose(order))
        self.ranks_ = self.core_.shape
        self.rank_limits_ = self.rank_limits_ and [self.rank_limits_[mode] for mode in order]
        factors = [self.module_.factors[mode] for mode in order]
        self.module_ = TuckerTensor.from_factors(self.module_.core.permute(*order), factors)

    @without_autocast
    def reconstruct(self) -> np.ndarray:
        """The fitted tensor, gaps included."""
        check_is_fitted(self)
        with torch.no_grad():
            return to_numpy(self.module_())

    @without_autocast
    def transform(self, Z: Data, mask: Data = None) -> Data:
        """The least-squares scores of samples like the fit's. Too few entries give NaN and a warning."""
        model, (Z, mask) = self._samples_first(Z, mask)
        rows = _flat(model._read_new(Z, mask)[0])
        return like_input(model._known_scores(rows, Z).to(rows.dtype), Z)

    @without_autocast
    def inverse_transform(self, scores: Data) -> Data:
        """The samples that have these scores."""
        model = self._samples_first()[0]
        patterns = model._patterns()
        rows = to_tensor(scores, patterns.device, patterns.dtype, "scores")
        if rows.ndim != 2 or rows.shape[1] != patterns.shape[1]:
            raise ValueError(f"scores must have shape (n, {patterns.shape[1]}); got {tuple(rows.shape)}.")
        return self._samples_back(like_input((rows @ patterns.T).view(-1, *model._shape[1:]), scores))

    @without_autocast
    def impute(self, Z: Data, mask: Data = None) -> Data:
        """Z with its gaps filled from each sample's `transform`, and its observed entries as they are."""
        model, (given, mask) = self._samples_first(Z, mask)
        entries, places = model._read_new(given, mask)
        rows = _flat(entries)
        values, observed = rows.slab(slice(None))
        fitted = model._known_scores(rows, given).to(rows.dtype) @ model._patterns().to(rows.dtype).T
        filled = values.clone() if observed is None else torch.where(observed, values, fitted)
        return self._samples_back(put_back(filled.view(entries.shape), given, places), Z)

    @without_autocast
    def score(self, Z: Data, y: Data = None, mask: Data = None) -> float:
        """The share of the observed sum of squares of these samples that their scores explain."""
        model, given = self._samples_first(Z, find_mask(Z, y, mask))
        rows = _flat(model._read_new(*given)[0])
        patterns = rows.tensor(model._patterns())
        scores = solve_rows(rows, [patterns[:, None]], False)[:, 0]
        return share_explained(squared_error(rows, [scores, patterns]), rows)

    def _patterns(self) -> Tensor:
        """The sample that a score of 1 stands for, as orthonormal columns: (entries of a sample, rank)."""
        patterns = self.module_.core.detach()
        for mode, factor in list(enumerate(self.module_.factors))[1:]:
            patterns = times(patterns, factor.detach(), mode)
        patterns = patterns.flatten(1).T
        return (patterns / patterns.norm(dim=0)).nan_to_num(0.0)

    def _known_scores(self, rows: Entries, Z: Data) -> Tensor:
        patterns = rows.tensor(self._patterns())
        # Where the fit saw nothing, its patterns are zero but for rounding.
        reached = patterns * (
            patterns.abs() > 1e3 * torch.finfo(self.module_.core.dtype).eps * patterns.abs().max()
        )
        unknown = open_scores(rows, [reached]) & patterns.any(0)
        return without_unknown(solve_rows(rows, [patterns[:, None]], False)[:, 0], unknown, Z)


def _flat(entries: Entries) -> Entries:
    """With each sample as one row."""
    values, observed = entries.slab(slice(None))
    return hold(values.flatten(1), None if observed is None else observed.flatten(1))


def _warn_of_wild_gaps(entries: Entries, fit: TuckerFit) -> None:
    values, observed = entries.slab(slice(None))
    if observed is None:
        return
    largest = float(values.abs().max())
    reach = float((fit.dense() * ~observed).abs().max())
    if reach > WILD * largest:
        warnings.warn(
            f"The fit reaches {reach:,.4g} in the gaps, where the largest observed value is {largest:,.4g}: "
            f"the observed entries do not determine the ranks {fit.ranks}. Lower ranks may fill them better.",
            DegeneracyWarning,
            stacklevel=caller_level(),
        )
