"""The sparse PARAFAC path, and the estimator that chooses a point on it."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from tensorreg.estimator.arguments import check_integer, check_option, warn_unconverged
from tensorreg.estimator.base import without_autocast
from tensorreg.labels.messages import caller_level
from tensorreg.models.parafac.base import Decomposition
from tensorreg.models.parafac.common import name_samples
from tensorreg.models.parafac.estimators import SparseCP
from tensorreg.models.parafac.forms.described import SparseCPPath, describe_path
from tensorreg.models.parafac.forms.form import Form
from tensorreg.models.parafac.inputs import find_mask
from tensorreg.models.parafac.labelled import match_array
from tensorreg.models.parafac.ranks import can_divide, rank_edge
from tensorreg.models.parafac.replication import Subsets, outlying, stable_rank, with_scores
from tensorreg.models.parafac.solver.descent import CPFit, conclude
from tensorreg.models.parafac.solver.path import Path, held_out_errors, trace_path
from tensorreg.models.parafac.solver.plan import Plan
from tensorreg.models.parafac.solver.problem import Penalised
from tensorreg.runtime.docstrings import documented
from tensorreg.selection.criteria import pooled_scores
from tensorreg.selection.grids import count_or_grid, grid_edge, report_edges
from tensorreg.selection.results import best_index
from tensorreg.study.matching import Data, leading_array


@dataclass(frozen=True)
class _Choice:
    fit: CPFit
    path: Path
    described: SparseCPPath
    results: dict[str, np.ndarray]
    best: int


@documented(SparseCP)
@dataclass(eq=False, repr=False)
class SparseCPCV(Decomposition):
    """Sparse PARAFAC that finds its rank and its zeros.

    It follows `SparseCP`'s solutions from weak to strong penalties, refits each on its non-zero entries, and
    keeps the best refit. It warns if that has `max_rank` components, or lies at an end of `alphas`.
    Under the Poisson loss the criterion first compares unpenalised fits of each rank, and the path then
    chooses the zeros.

    Parameters
    ----------
    max_rank : int
        The number of components to start with.
    alphas : int or list
        How many penalties to try, on a grid that follows the data's noise and scale; or the penalties.
    criterion : "bic" or "cv"
        "cv" is the squared error on held-out entries.
    cv : int or scikit-learn splitter
        For "cv", the number of folds, or a splitter of the observed entries in C order. Under the Poisson
        loss it is a number, and each count is split at random among the folds.
    l1_ratio, prior, nonnegative
    refit : bool
        False scores and keeps the penalised solutions themselves.
    solver, batch_size, init, n_init, tol, max_iter, device, random_state, verbose
    noise : "auto" or "white"
        Both criteria take the noise to be white, and keep components that describe any other. If the residual
        is not white, "auto" sets outlying samples aside, and keeps the highest rank whose components
        are stable: fits to subsets of the others, from starts of their own, find them again. "white" trusts
        the criterion, which is best for filling gaps.
    rank : int, optional
        Fixes the rank, so that only the zeros are chosen. `max_rank` and `noise` then have no effect.
    smooth, orthogonal, fixed, sample_mode, loss, array_weights

    Attributes
    ----------
    alpha_ : float
        The chosen penalty.
    path_ : SparseCPPath
        Every solution from which the model was chosen, and the table that describes them.
    cv_results_ : dict of ndarray
        `alpha`, `rank`, `zeros` and `mean_score` of every candidate; higher is better. The score is minus the
        BIC, or minus the held-out mean squared error with its `std_score` over folds.
    rank_limit_ : int or None
        The highest stable rank. None if the criterion chose freely.
    outliers_ : ndarray of int
        The positions of the samples that were set aside. They have scores, but no part in the loadings.
    grid_edges_, weights_, factors_, rank_, scores_, sample_mode_, explained_variance_, n_observed_
    l1_ratio_, ridge_, array_weights_, explained_variance_by_array_
    objective_, n_iter_, converged_, module_, mode_names_, excluded_

    Examples
    --------
    >>> from tensorreg.datasets import make_sparse_cp
    >>> data = make_sparse_cp((20, 15, 10), rank=3, missing=0.25)
    >>> SparseCPCV(max_rank=6).fit(data.Z).rank_
    3
    """

    rank_limit_: int | None = field(default=None, init=False)

    max_rank: int = 10
    _: KW_ONLY
    alphas: Any = 25
    criterion: str = "bic"
    cv: Any = 5
    l1_ratio: float | str = "auto"
    prior: Any = "estimate"
    nonnegative: bool | Sequence[bool] = False
    refit: bool = True
    solver: str = "bcd"
    batch_size: Any = None
    init: Any = "auto"
    n_init: int = 4
    tol: float | None = None
    max_iter: int = 500
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False
    noise: str = "auto"
    rank: int | None = None
    smooth: Any = None
    orthogonal: Any = None
    fixed: Any = None
    sample_mode: int | str | None = None
    loss: str = "squared"
    array_weights: str | Mapping[str, float] = "noise"

    @without_autocast
    def fit(self, Z: Any, y: Any = None, mask: Any = None, groups: Any = None, offset: Any = None) -> Self:
        """Decompose Z, with gaps and `offset` as for `SparseCP.fit`.

        With `criterion="cv"`, entries that share a value of `groups`, which broadcasts to Z, are held out
        together.
        """
        given = find_mask(Z, y, mask), offset, match_array(groups, Z, "groups")
        with self._fitting(Z, *given) as (model, moved):
            model._learn(*moved)
        return self

    def _learn(self, Z: Data, mask: Data, offset: Data, groups: Data) -> None:
        check_option("criterion", self.criterion, ("bic", "cv"))
        noise = check_option("noise", self.noise, ("auto", "white"))
        name = "max_rank" if self.rank is None else "rank"
        rank = check_integer(name, getattr(self, name))
        count_or_grid("alphas", self.alphas)
        form = self._form_for(Z)
        Z, mask = form.arrange(Z, mask)
        entries = form.read(Z, mask, offset)
        plan = form.plan(rank, Z, entries, groups)

        choice = self._choose(form, entries, plan, groups)
        fit = choice.fit
        limit = None
        aside = np.zeros(entries.shape[0], bool)
        if noise == "auto" and self.rank is None and not form.is_plain_noise(entries, plan, fit):
            limit, aside = self._limit_rank(form, entries, plan, fit.rank, leading_array(Z))
        if limit == 0:
            fit = conclude(entries, fit.stack[..., :0], 0, True)
        elif limit is not None and (limit < fit.rank or aside.any()):
            lower = replace(plan, rank=limit, init=plan.init if isinstance(plan.init, str) else "auto")
            choice = self._choose(form, form.without_samples(entries, aside), lower, groups)
            fit = with_scores(entries, choice.fit, aside, self._signed)

        if (
            limit == 1
            and self.loss == "squared"
            and fit.rank
            and fit.stack[: len(aside)].min() * fit.stack[: len(aside)].max() > 0
        ):
            message = "The one stable component is a level that all samples share."
            warnings.warn(
                f"{message} Centre Z, as with preprocessing.Center, to see more.", stacklevel=caller_level()
            )
        if not fit.converged:
            warn_unconverged(self, f"Raise max_iter or tol, or lower {name}.")
        self.alpha_ = choice.path.alphas[choice.best]
        self.grid_edges_ = {} if limit == 0 else self._report_edges(choice.described.table, choice.best)
        form.keep(fit, choice.path.penalty.at(0.0 if self.refit else self.alpha_), entries, plan, Z)
        self.l1_ratio_ = choice.path.penalty.l1_ratio
        self.path_ = choice.described
        self.cv_results_ = choice.results
        self.rank_limit_ = limit
        self.outliers_ = np.flatnonzero(aside)

    def _choose(self, form: Form[Any], entries: Penalised, plan: Plan, groups: Data) -> _Choice:
        """The criterion's best point of a path."""
        folds = form.folds(entries, self.cv, groups, plan.seed) if self.criterion == "cv" else None
        rank = self.rank or form.rank_for_path(entries, plan, folds)
        whole = rank is not None
        plan = replace(plan, rank=rank or plan.rank)
        path = trace_path(entries, plan, count_or_grid("alphas", self.alphas), self.refit, whole)
        described = describe_path(path, form, entries, plan)
        table = described.table
        results = {name: table[name].copy() for name in ("alpha", "rank", "zeros")}
        if folds is None:
            results["mean_score"] = -table["bic"]
        else:
            results |= pooled_scores(held_out_errors(*folds, plan, path, self.refit))
        allowed = table["rank"] >= (table["rank"].max() if whole else 0)
        best = best_index(np.where(allowed, results["mean_score"], np.nan), -table["alpha"])  # ties: sparsest
        n_iter = int(table["n_iter"][best] + table["refit_n_iter"][best])
        fit = replace(path.refits[best], n_iter=n_iter, converged=bool(table["converged"][best]))
        return _Choice(fit, path, described, results, best)

    def _limit_rank(
        self, form: Form[Any], entries: Penalised, plan: Plan, most: int, Z: Data
    ) -> tuple[int | None, np.ndarray]:
        """The highest stable rank up to `most`, and the samples that were set aside for that."""
        subsets = Subsets.of(entries, plan)
        present = subsets.sizes[1] > 0
        own = plan.constraints
        if not can_divide(present, Z, self.sample_mode):
            return None, np.zeros_like(present)
        tied = 0 in (*own.smooth, *own.fixed, *own.orthogonal)  # no sample's scores are free of the others'
        aside = (
            np.zeros_like(present)
            if tied or not form.finds_outliers
            else outlying(entries, subsets, most or plan.rank)
        )
        most = plan.rank if aside.any() else most  # an outlier misleads the criterion too
        if not most:
            return None, aside
        limit = max(stable_rank(subsets, present & ~aside, most), min(own.n_fixed, most))
        if aside.any():
            which = name_samples(np.flatnonzero(aside), Z, len(aside))
            warnings.warn(
                f"{aside.sum()} outlying sample(s), {which}, were set aside: they have scores, but no part "
                "in the rank or the loadings. rank= or noise='white' keeps them in.",
                stacklevel=caller_level(),
            )
        if limit < form.lowest_rank:
            message = "No component replicates across subsets of the samples. One was fitted all the same."
            warnings.warn(message, stacklevel=caller_level())
            return form.lowest_rank, aside
        if limit == 0:
            message = "No component replicates across subsets of the samples, so the model has none."
            warnings.warn(
                f"{message} rank= or noise='white' fits some all the same.", stacklevel=caller_level()
            )
        return limit, aside

    def _reorder_fit(self, order: Sequence[int]) -> None:
        super()._reorder_fit(order)
        self.path_ = self.path_.reordered(order)

    def _report_edges(self, table: dict[str, np.ndarray], best: int) -> dict[str, str]:
        if self.rank is not None:
            if table["rank"][best] < self.rank:
                message = (
                    f"Only {table['rank'][best]} of the rank={self.rank} components survive the "
                    "weakest penalty."
                )
                warnings.warn(message, stacklevel=caller_level())
            return {}
        if edges := rank_edge(table["rank"][best], self.max_rank):
            return edges
        if self.loss_ == "poisson" and isinstance(count_or_grid("alphas", self.alphas), int):
            return {}  # the path only chooses zeros, and most of its points have the same ones
        # No penalty is stronger than one that removes everything.
        most = table["alpha"][best] if table["rank"][best] == 0 else None
        return report_edges(self, alpha=(grid_edge(table["alpha"][best], table["alpha"], 0, most), "alphas"))


@without_autocast
@documented(SparseCPCV)
def sparse_cp_path(Z: Any, max_rank: int = 10, *, mask: Any = None, **options: Any) -> SparseCPPath:
    """Decompose Z along rising penalties, each from the solution before, and refit each (Algorithm 3).

    Parameters
    ----------
    Z : array
        The tensor, with NaN in any gaps.
    max_rank
    mask : bool array shaped like Z, optional
        False where an entry is missing.
    **options : keywords
        The arguments of `SparseCPCV` but `criterion`, `cv`, `noise` and `rank`, which concern the choice of a
        point.

    Returns
    -------
    SparseCPPath
        `table` has a row for each penalty. `solutions` and `refits` hold its (weights, factors).

    Examples
    --------
    >>> from tensorreg.datasets import make_sparse_cp
    >>> len(sparse_cp_path(make_sparse_cp((8, 7, 6), 2).Z, 3, alphas=5).solutions)
    5
    """
    known = SparseCPCV().get_params().keys() - {"criterion", "cv", "noise", "rank"}
    for name in sorted(options.keys() - known)[:1]:
        raise TypeError(f"sparse_cp_path() got an unexpected keyword argument {name!r}")
    settings = SparseCPCV(max_rank, **options)
    rank, alphas = check_integer("max_rank", max_rank), count_or_grid("alphas", settings.alphas)
    form = settings._form_for(Z)
    Z, mask = form.arrange(Z, mask)
    entries = form.read(Z, mask, None)
    plan = form.plan(rank, Z, entries)
    path = describe_path(trace_path(entries, plan, alphas, settings.refit), form, entries, plan)
    if unconverged := int((~path.table["converged"]).sum()):
        message = (
            f"{unconverged} point(s) of the path did not converge in max_iter={settings.max_iter} iterations."
        )
        warnings.warn(f"{message} Raise max_iter or tol.", ConvergenceWarning, stacklevel=caller_level())
    return path
