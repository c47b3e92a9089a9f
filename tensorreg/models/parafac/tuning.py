"""The sparse PARAFAC path, and the estimator that chooses a point on it."""

import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from tensorreg.estimator.arguments import check_integer, check_option, warn_unconverged
from tensorreg.estimator.base import without_autocast
from tensorreg.labels.messages import caller_level
from tensorreg.labels.names import listing
from tensorreg.models.parafac.base import Decomposition, cp_form
from tensorreg.models.parafac.entry_folds import EntryFolds
from tensorreg.models.parafac.estimators import SparseCP
from tensorreg.models.parafac.inputs import find_mask, read_plan, read_tensor
from tensorreg.models.parafac.labelled import axes_of, match_array
from tensorreg.models.parafac.noise import leaves_white_noise
from tensorreg.models.parafac.replication import (
    FEWEST_TO_REPLICATE,
    Subsets,
    outlying,
    replicating_rank,
    set_aside,
    with_scores,
)
from tensorreg.models.parafac.solver.descent import CPFit, conclude, fits_on_host
from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.models.parafac.solver.path import Path, bic, held_out_errors, trace_path
from tensorreg.models.parafac.solver.plan import Plan
from tensorreg.runtime.docstrings import documented
from tensorreg.selection.criteria import pooled_scores
from tensorreg.selection.grids import GridEdgeWarning, count_or_grid, grid_edge, report_edges
from tensorreg.selection.results import best_index, cv_results


@dataclass(frozen=True)
class SparseCPPath:
    """Decompositions along rising penalties.

    `table` has a row per penalty, and suits `pandas.DataFrame`. Its columns are `alpha`, `rank`, `zeros` (in
    the surviving components), `error` (‖Z − X‖/‖Z‖ on the observed entries), `n_iter`, `refit_error`,
    `refit_n_iter`, `bic` (of the refit) and `converged`. `solutions` and `refits` hold (weights, factors).
    """

    table: dict[str, np.ndarray]
    solutions: list[tuple[np.ndarray, list[np.ndarray]]]
    refits: list[tuple[np.ndarray, list[np.ndarray]]]
    l1_ratio: float


def _describe(path: Path, entries: Entries) -> SparseCPPath:
    total = entries.total or 1.0
    fits = fits_on_host(path.fits)
    refits = fits if path.refits is path.fits else fits_on_host(path.refits)
    rows = [
        {
            "alpha": alpha,
            "rank": fit.rank,
            "zeros": int((fit.stack == 0).sum()),
            "error": (fit.squared_error / total) ** 0.5,
            "n_iter": fit.n_iter,
            "refit_error": (again.squared_error / total) ** 0.5,
            "refit_n_iter": 0 if again is fit else again.n_iter,
            "bic": bic(entries, again),
            "converged": fit.converged and again.converged,
        }
        for alpha, fit, again in zip(path.alphas, fits, refits)
    ]
    solutions, refitted = ([cp_form(fit, entries) for fit in each] for each in (fits, refits))
    return SparseCPPath(cv_results(rows), solutions, refitted, path.penalty.l1_ratio)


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

    Parameters
    ----------
    max_rank : int
        The number of components to start with.
    alphas : int or list
        How many penalties to try, on a grid that follows the data's noise and scale; or the penalties.
    criterion : "bic" or "cv"
        "cv" is the squared error on held-out entries.
    cv : int or scikit-learn splitter
        For "cv", the number of folds, or a splitter of the observed entries in C order.
    l1_ratio, prior, nonnegative
    refit : bool
        False scores and keeps the penalised solutions themselves.
    solver, batch_size, init, n_init, tol, max_iter, device, random_state, verbose
    noise : "auto" or "white"
        Both criteria take the noise to be white, and keep components that describe any other. If the residual
        is not white, "auto" sets outlying samples aside, and keeps the highest rank whose components
        replicate across subsets of the others. "white" trusts the criterion, which is best for filling gaps.
    rank : int, optional
        Fixes the rank, so that only the zeros are chosen. `max_rank` and `noise` then have no effect.
    smooth, orthogonal, fixed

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
        The highest rank that replicated. None if the criterion chose freely.
    outliers_ : ndarray of int
        The positions of the samples that were set aside. They have scores, but no part in the loadings.
    grid_edges_, weights_, factors_, rank_, explained_variance_, n_observed_, l1_ratio_, ridge_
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

    @without_autocast
    def fit(self, Z: Any, y: Any = None, mask: Any = None, groups: Any = None) -> Self:
        """Decompose Z, with gaps as for `SparseCP.fit`.

        With `criterion="cv"`, entries that share a value of `groups`, which broadcasts to Z, are held out
        together.
        """
        check_option("criterion", self.criterion, ("bic", "cv"))
        noise = check_option("noise", self.noise, ("auto", "white"))
        name = "max_rank" if self.rank is None else "rank"
        rank, _ = check_integer(name, getattr(self, name)), count_or_grid("alphas", self.alphas)
        entries = read_tensor(Z, find_mask(Z, y, mask), self.device)
        groups = match_array(groups, Z, "groups")
        plan = read_plan(self, rank, Z, entries, groups)

        choice, limit, aside = self._choose(entries, plan, groups), None, np.zeros(entries.shape[0], bool)
        fit = choice.fit
        if noise == "auto" and self.rank is None and not leaves_white_noise(entries, plan, fit):
            limit, aside = self._replicate(Subsets.of(entries, plan), plan, fit.rank, Z)
        if limit == 0:
            fit = conclude(entries, fit.stack[..., :0], 0, True)
        elif limit is not None and (limit < fit.rank or aside.any()):
            init = plan.init if isinstance(plan.init, str) else "auto"
            choice = self._choose(set_aside(entries, aside), replace(plan, rank=limit, init=init), groups)
            fit = with_scores(entries, choice.fit, aside, self._signed)

        if limit == 1 and fit.rank and fit.stack[: len(aside)].min() * fit.stack[: len(aside)].max() > 0:
            message = "The one component that replicates is a level that all samples share."
            warnings.warn(
                f"{message} Centre Z, as with preprocessing.Center, to see more.", stacklevel=caller_level()
            )
        if not fit.converged:
            warn_unconverged(self, f"Raise max_iter or tol, or lower {name}.")
        alpha = choice.path.alphas[choice.best]
        edges = {} if limit == 0 else self._report_edges(choice.described.table, choice.best)
        self._keep(fit, choice.path.penalty.at(0.0 if self.refit else alpha), entries, plan, Z)
        self.alpha_, self.path_, self.cv_results_ = alpha, choice.described, choice.results
        self.rank_limit_, self.grid_edges_, self.outliers_ = limit, edges, np.flatnonzero(aside)
        return self

    def _choose(self, entries: Entries, plan: Plan, groups: Any) -> _Choice:
        """The criterion's best point of a path."""
        folds = EntryFolds(entries, self.cv, groups, plan.seed) if self.criterion == "cv" else None
        path = trace_path(
            entries, plan, count_or_grid("alphas", self.alphas), self.refit, self.rank is not None
        )
        described = _describe(path, entries)
        table = described.table
        results = {name: table[name].copy() for name in ("alpha", "rank", "zeros")}
        if folds is None:
            results["mean_score"] = -table["bic"]
        else:
            results |= pooled_scores(held_out_errors(folds.build, len(folds), plan, path, self.refit))
        allowed = table["rank"] >= (0 if self.rank is None else table["rank"].max())
        best = best_index(np.where(allowed, results["mean_score"], np.nan), -table["alpha"])  # ties: sparsest
        n_iter = int(table["n_iter"][best] + table["refit_n_iter"][best])
        fit = replace(path.refits[best], n_iter=n_iter, converged=bool(table["converged"][best]))
        return _Choice(fit, path, described, results, best)

    def _replicate(self, subsets: Subsets, plan: Plan, most: int, Z: Any) -> tuple[int | None, np.ndarray]:
        """The highest rank up to `most` that replicates, and the samples that were set aside for that."""
        present, own = subsets.sizes[1] > 0, plan.constraints
        if present.sum() < FEWEST_TO_REPLICATE:
            message = (
                "The noise is not white, and there are too few samples to see which components replicate."
            )
            warnings.warn(f"{message} The rank may be too high; rank= fixes it.", stacklevel=caller_level())
            return None, np.zeros_like(present)
        tied = 0 in (*own.smooth, *own.fixed, *own.orthogonal)  # no sample's scores are free of the others'
        aside = np.zeros_like(present) if tied else outlying(subsets, most or plan.rank)
        most = plan.rank if aside.any() else most  # an outlier misleads the criterion too
        if not most:
            return None, aside
        limit = max(replicating_rank(subsets, present & ~aside, most), min(own.n_fixed, most))
        if aside.any():
            labels = (axes_of(Z) or ([], [None]))[1][0]
            which = (
                f"at positions {listing(np.flatnonzero(aside), 10, quote=False)}"
                if labels is None
                else listing(labels[aside], 10)
            )
            warnings.warn(
                f"{aside.sum()} outlying sample(s), {which}, were set aside: they have scores, but no part "
                "in the rank or the loadings. rank= or noise='white' keeps them in.",
                stacklevel=caller_level(),
            )
        if limit == 0:
            message = "No component replicates across subsets of the samples, so the model has none."
            warnings.warn(
                f"{message} rank= or noise='white' fits some all the same.", stacklevel=caller_level()
            )
        return limit, aside

    def _report_edges(self, table: dict[str, np.ndarray], best: int) -> dict[str, str]:
        if self.rank is not None:
            if table["rank"][best] < self.rank:
                message = (
                    f"Only {table['rank'][best]} of the rank={self.rank} components survive the "
                    "weakest penalty."
                )
                warnings.warn(message, stacklevel=caller_level())
            return {}
        if table["rank"][best] == self.max_rank:
            message = f"The chosen rank is max_rank={self.max_rank}; the data may hold more. Raise max_rank."
            warnings.warn(message, GridEdgeWarning, stacklevel=caller_level())
            return {"rank": "largest"}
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
    entries = read_tensor(Z, mask, settings.device)
    plan = read_plan(settings, rank, Z, entries)
    path = _describe(trace_path(entries, plan, alphas, settings.refit), entries)
    if unconverged := int((~path.table["converged"]).sum()):
        message = (
            f"{unconverged} point(s) of the path did not converge in max_iter={settings.max_iter} iterations."
        )
        warnings.warn(f"{message} Raise max_iter or tol.", ConvergenceWarning, stacklevel=caller_level())
    return path
