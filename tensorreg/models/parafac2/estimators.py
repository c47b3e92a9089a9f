"""PARAFAC2."""

import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from tensorreg.estimator.arguments import check_integer, check_number, check_seed, warn_unconverged
from tensorreg.estimator.base import without_autocast
from tensorreg.labels.messages import caller_level
from tensorreg.labels.names import listing
from tensorreg.labels.outputs import like_input, to_numpy
from tensorreg.models.parafac.common import BaseDecomposition, NamedFactor, share_explained, without_unknown
from tensorreg.models.parafac.constraints import read_signs
from tensorreg.models.parafac.estimators import SparseCP
from tensorreg.models.parafac.inputs import identify_data
from tensorreg.models.parafac.ranks import can_divide, rank_edge
from tensorreg.models.parafac.solver.contractions import squared_error
from tensorreg.models.parafac.solver.descent import CPFit, Limits
from tensorreg.models.parafac.solver.entries import Entries, hold
from tensorreg.models.parafac.soundness import warn_of_degeneracy
from tensorreg.models.parafac2.inputs import Layout, Stacked, find_run_masks
from tensorreg.models.parafac2.problem import PROFILES, Runs
from tensorreg.models.parafac2.solve import (
    Settings,
    fit_runs,
    fits_by_bic,
    leaves_white_noise,
    score_runs,
    stable_rank,
)
from tensorreg.nn.parafac2 import ShiftedPARAFAC
from tensorreg.runtime.docstrings import documented
from tensorreg.study.matching import Data

_GUESSES = 6  # runs of the fit whose scores start those of a new run


@documented(SparseCP)
@dataclass(eq=False, repr=False)
class PARAFAC2(BaseDecomposition):
    """A CP decomposition of runs whose peaks shift, or whose numbers of rows differ.

    Run k ≈ B_k·diag(a_k)·Cᵀ. All runs share the loadings C, such as spectra. Each has scores a_k and profiles
    B_k of its own, such as elution curves, which are tied only by having the same B_kᵀB_k in every run.

    Parameters
    ----------
    rank : int, optional
        The number of components. By default BIC chooses it. If the residual is not white noise, it is then
        lowered to the highest rank whose loadings are found again in subsets of the runs.
    max_rank : int
        The highest rank to try.
    nonnegative : bool, or list of three
        Keep the scores, the profiles and the loadings at or above zero: all, or each.
    shifted_mode : int or str, optional
        The mode along which the runs shift. By default it is the rows: the first mode but the runs'.
    sample_mode
    n_init : int
        The number of starts. All but the first are random. PARAFAC2 has many local minima.
    tol : float
        Stop when a sweep's steps are worth less than this share of the squared error.
    max_iter, device, random_state, verbose

    Attributes
    ----------
    weights_, rank_
    factors_ : list of A, a list of the B_k, and C
        All have unit columns, so run k is `B[k] * A[k] * weights_ @ C.T`. A row of B_k is NaN if the run has
        no entry there.
    scores_ : ndarray of shape (n_runs, rank_)
        A times `weights_`: the size of each component in each run.
    explained_variance_, n_observed_, sum_of_squares_
    rank_limit_ : int or None
        The highest rank that subsets of the runs found again. None if that was not asked.
    mode_names_, mode_labels_ : list or None
        Of the runs, the rows and the columns, if Z was labelled. The keys of a dict label its runs.
    grid_edges_, objective_, n_iter_, converged_, module_

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> spectra, runs = rng.random((2, 12)), []
    >>> for shift, length in [(0, 40), (3, 45), (-2, 38), (5, 50)]:
    ...     peaks = np.exp(-np.square(np.arange(length)[:, None] - shift - [15, 20]) / 12)
    ...     runs.append(peaks * rng.uniform(1, 3, 2) @ spectra)
    >>> model = PARAFAC2(rank=2).fit(runs)
    >>> model.explained_variance_ > 0.999, [profiles.shape for profiles in model.factors_[1]]
    (True, [(40, 2), (45, 2), (38, 2), (50, 2)])
    """

    _title = "PARAFAC2"
    _method = "a PARAFAC2 decomposition (Kiers, ten Berge and Bro 1999)"

    rank: int | None = None
    _: KW_ONLY
    max_rank: int = 10
    nonnegative: bool | Sequence[bool] = False
    shifted_mode: int | str | None = None
    sample_mode: int | str | None = None
    n_init: int = 16
    tol: float = 1e-7
    max_iter: int = 2000
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False

    @property
    def scores_(self) -> np.ndarray:
        return self.factors_[0] * self.weights_

    def _shared_modes(self) -> list[NamedFactor]:
        return super()._shared_modes()[::2]  # the profiles differ by run

    @without_autocast
    def fit(self, Z: Data, y: Data = None, mask: Data = None) -> Self:
        """Decompose Z: a list or a dict of matrices with the same columns, or an array of three modes.

        An entry is missing where it is NaN or masked, or where `mask`, of the same form, is false. A row that
        is missing whole is left out, so an array can pad its shorter runs with NaN.

        `fit(Z, mask)` works too. A target in that place, as a pipeline passes it, is ignored.
        """
        mask = find_run_masks(y, mask)
        settings = self._settings()
        layout = Layout.of(Z, self.shifted_mode, self.sample_mode)
        stacked = Stacked.read(Z, mask, layout, self.device)
        if stacked.matrix is None:
            raise ValueError("Z has no observed entry. In a mask, true means observed.")
        if blank := [position for position, length in enumerate(stacked.lengths) if not length]:
            message = (
                f"The run(s) at positions {listing(blank, quote=False)} have no entry. Their scores are 0."
            )
            warnings.warn(message, stacklevel=caller_level())
        identify_data(self, Runs(stacked.matrix, stacked.lengths, 1))
        runs = Runs(
            stacked.matrix, stacked.lengths, self._choose_rank(stacked.matrix, stacked.lengths, settings)
        )
        fit = fit_runs(runs, settings)
        if not fit.converged:
            warn_unconverged(self, "Raise max_iter or tol, or lower the rank.")
        self._keep(fit, runs, stacked)
        self.mode_names_ = layout.names
        self.mode_labels_ = layout.labels
        self.mode_order_ = layout.order
        return self

    def _settings(self) -> Settings:
        signs = tuple(np.broadcast_to(read_signs(self.nonnegative, 3), 3).tolist())
        stopping = Limits(
            check_number("tol", self.tol), check_integer("max_iter", self.max_iter), self.verbose
        )
        return Settings(signs, check_integer("n_init", self.n_init), stopping, check_seed(self.random_state))

    def _choose_rank(self, matrix: Entries, lengths: tuple[int, ...], settings: Settings) -> int:
        shortest = min(filter(None, lengths))
        self.rank_limit_: int | None = None
        self.grid_edges_ = {}
        if self.rank is not None:
            if check_integer("rank", self.rank) > shortest:
                raise ValueError(
                    f"rank={self.rank} needs as many rows in every run, but run {lengths.index(shortest)} "
                    f"has {shortest}. Lower the rank, or leave that run out."
                )
            return self.rank
        most = min(check_integer("max_rank", self.max_rank), shortest, matrix.shape[1])
        fits = fits_by_bic(matrix, lengths, settings, most)
        rank = len(fits)
        is_white = leaves_white_noise(Runs(matrix, lengths, rank), fits[-1])
        if not is_white and can_divide(np.array(lengths) > 0, None, 0):
            self.rank_limit_ = stable_rank(matrix, lengths, settings, fits)
            rank = max(self.rank_limit_, 1)
            if not self.rank_limit_:
                message = "No component replicates across subsets of the runs. One was fitted all the same."
                warnings.warn(message, stacklevel=caller_level())
        self.grid_edges_ = rank_edge(rank, self.max_rank)
        return rank

    def _keep(self, fit: CPFit, runs: Runs, stacked: Stacked) -> None:
        scores, basis, loadings, profiles = _conventional(runs, fit.factors(runs.shape), self._settings())
        warn_of_degeneracy([scores, basis, loadings], "Set nonnegative=True, or lower the rank.")
        units = stacked.all_rows((profiles / scores[runs.owners]).nan_to_num(0.0, 0.0, 0.0))
        parts = [part.to(runs.dtype) for part in (scores, units, loadings, basis)]
        self.module_ = ShiftedPARAFAC.from_factors(stacked.rows, *parts)
        scores_, units_, loadings_ = (to_numpy(part) for part in parts[:3])
        self.weights_ = np.linalg.norm(scores_, axis=0)
        self.factors_ = [scores_ / self.weights_, np.split(units_, np.cumsum(stacked.rows)[:-1]), loadings_]
        self.rank_ = fit.rank
        self.explained_variance_ = share_explained(fit.squared_error, runs)
        self.objective_ = fit.squared_error / 2
        self.n_iter_ = fit.n_iter
        self.converged_ = fit.converged
        self.n_observed_ = runs.count
        self.sum_of_squares_ = runs.total
        if fit.rank < runs.rank and runs.total:
            warnings.warn(
                f"Only {fit.rank} of the {runs.rank} components are not zero.", stacklevel=caller_level()
            )

    def fit_transform(self, Z: Data, y: Data = None, mask: Data = None, **fit_params: Data) -> Data:
        """`fit`, then `transform`."""
        mask = find_run_masks(y, mask)
        return self.fit(Z, mask=mask).transform(Z, mask)

    @without_autocast
    def reconstruct(self) -> list[np.ndarray] | np.ndarray:
        """The fitted runs: a list of matrices, or an array if Z was one. Rows without any entry are NaN."""
        check_is_fitted(self)
        with torch.no_grad():
            runs = [to_numpy(run) for run in self.module_()]
        return runs if self.mode_order_ is None else np.stack(runs).transpose(np.argsort(self.mode_order_))

    @without_autocast
    def transform(self, Z: Data, mask: Data = None) -> Data:
        """The scores (n_runs, `rank_`) of runs with the fit's columns, and any rows.

        Each run gets profiles of its own, with the fit's B_kᵀB_k. A run with fewer rows than the rank gets
        NaN, with a warning.
        """
        stacked, runs, factors = self._fit_new(Z, mask)
        is_short = runs.tensor(runs.lengths)[:, None] == 0
        return like_input(without_unknown(factors[0], is_short, None).to(runs.dtype), stacked.like)

    @without_autocast
    def impute(self, Z: Data, mask: Data = None) -> Data:
        """The runs with their gaps filled. A row that is missing whole has no profile, and stays NaN."""
        stacked, runs, (_, _, loadings, profiles) = self._fit_new(Z, mask)
        model = np.full(stacked.values.shape, np.nan)
        model[self._usable_rows(stacked)] = to_numpy(profiles @ loadings.T)[: sum(runs.lengths)]
        return stacked.filled(model)

    @without_autocast
    def score(self, Z: Data, y: Data = None, mask: Data = None) -> float:
        """The share of the observed sum of squares of these runs that their scores and profiles explain."""
        _, runs, factors = self._fit_new(Z, find_run_masks(y, mask))
        return share_explained(squared_error(runs, factors), runs) if sum(runs.lengths) else float("nan")

    def _usable_rows(self, stacked: Stacked) -> np.ndarray:
        return stacked.present & np.repeat(np.array(stacked.lengths) >= len(self.module_.basis), stacked.rows)

    def _fit_new(self, Z: Data, mask: Data) -> tuple[Stacked, Runs, list[Tensor]]:
        """The runs that are long enough, and their factors for the fit's H and C."""
        check_is_fitted(self)
        module = self.module_
        stacked = Stacked.read(
            Z, mask, Layout(self.mode_names_, self.mode_labels_, self.mode_order_), self._device
        )
        if stacked.values.shape[1] != len(module.loadings):
            raise ValueError(
                f"The fit's runs had {len(module.loadings)} columns; these have {stacked.values.shape[1]}."
            )
        width = len(module.basis)
        lengths = tuple(length if length >= width else 0 for length in stacked.lengths)
        usable = self._usable_rows(stacked)
        rows = stacked.values[usable] if usable.any() else np.zeros((1, len(module.loadings)))
        runs = Runs(hold(torch.as_tensor(rows, device=self._device)), lengths, width, frozen=True)
        scores, basis, loadings = (
            runs.tensor(part) for part in (module.scores, module.basis, module.loadings)
        )
        if not self.rank_ or not usable.any():
            return stacked, runs, [runs.tensor(np.zeros((size, self.rank_))) for size in runs.shape]
        guesses = torch.cat([scores.abs().mean(0, keepdim=True), scores[:: -(-len(scores) // _GUESSES)]])
        guesses = guesses + 0.01 * guesses[0]  # a score of exactly zero would stay there
        settings = self._settings()
        factors = list(score_runs(runs, guesses, basis, loadings, settings)[:, 0].split(runs.shape))
        factors[0] = _run_scores(runs, factors[0], factors[PROFILES], self.weights_)
        return stacked, runs, factors


def _run_scores(runs: Runs, scores: Tensor, profiles: Tensor, weights: np.ndarray | Tensor) -> Tensor:
    """The lengths of the profiles. P_k can take the sign of a run's scores, so most are made positive."""
    lengths = runs.by_run(profiles[:, None]).norm(dim=2)[:, 0]
    is_negative = (scores < 0) != (scores @ runs.tensor(weights) < 0)[:, None]
    return torch.where(is_negative, -lengths, lengths) + 0.0


def _conventional(runs: Runs, factors: list[Tensor], settings: Settings) -> list[Tensor]:
    """A, H, C and G, largest component first. Scores are mostly positive, as is each largest loading."""
    order = factors[0].norm(dim=0).argsort(descending=True, stable=True)
    scores, basis, loadings, profiles = (factor[:, order] for factor in factors)
    if not len(order):
        return [scores, basis, loadings, profiles]
    scores = _run_scores(runs, scores, profiles, scores.norm(dim=0))
    of_scores = 1 - 2 * (scores.sum(0) < 0)
    largest = loadings.gather(0, loadings.abs().argmax(0, keepdim=True))[0]
    of_loadings = 1 - 2 * ((largest < 0) & (not settings.signs[1]))
    return [
        scores * of_scores,
        basis * of_scores * of_loadings,
        loadings * of_loadings,
        profiles * of_loadings,
    ]
