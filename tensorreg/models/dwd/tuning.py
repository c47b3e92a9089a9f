"""Multiway sparse DWD with its rank and penalties chosen by cross-validation."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

from tensorreg.block.setup import usable_rank
from tensorreg.estimator.arguments import check_grid, check_integer, check_number, check_option
from tensorreg.models.dwd.base import BaseDWD
from tensorreg.models.dwd.estimators import MultiwayDWD
from tensorreg.models.dwd.search import UNLISTED, Scored
from tensorreg.runtime import checkpoint
from tensorreg.runtime.docstrings import documented
from tensorreg.selection.grids import grid_edge, report_edges
from tensorreg.selection.results import Row, cv_results
from tensorreg.selection.scaling import TunedScaling
from tensorreg.study.study import Study

# Section 4.4 of the paper, for entries of about unit variance.
PAPER_GRIDS = {
    "l1s": (1e-4, 0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 1.0),
    "l2s": (0.25, 0.5, 0.75, 1.0, 3.0, 5.0),
}


@documented(MultiwayDWD)
@dataclass(eq=False, repr=False)
class MultiwayDWDCV(BaseDWD, TunedScaling):
    """`MultiwayDWD` with `rank_`, `l1_` and `l2_` chosen on stratified folds.

    Parameters
    ----------
    ranks, l1s, l2s : lists
        The candidates. Given penalties are in the units of X. None places them by the data: l1 from 0 to
        where the fit is empty, and l2 on a grid that grows while the choice is at its end.
    cv
    criterion : str
        "t", the t statistic between the classes' out-of-fold scores, or "error". Each breaks the other's
        ties.
    penalty, init, n_init, class_weight, fit_intercept
    standardize : bool, "whiten" or "auto"
        What the penalty acts on: the raw entries, entries of unit variance, or those with each mode whitened,
        which finds a signal beneath correlated noise but leaves no zeros. "auto" tries all three on the same
        folds, and standardises unless another leads by a standard error. `coef_` is always in the units of
        the raw input.
    tol, max_iter, device, random_state, verbose, missing, symmetric, sparsity

    Attributes
    ----------
    l1_, l2_ : float
        The chosen penalties.
    cv_results_ : dict of ndarray
        A row for each candidate: `rank`, `l1`, `l2`, `t`, `error`, `converged`, and the criterion's
        `mean_score` and `std_score`. Higher is better, so the error is negated there.
    oof_scores_ : ndarray of shape (n_samples,), or (n_samples, n_classes) with more than two classes
        Each sample's `decision_function` under the chosen candidate's fit that held it out, and NaN for one
        that was never held out.
    standardize_, scaling_scores_, sparsity_scores_, grid_edges_, classes_
    coef_, intercept_, covariate_coef_, weights_, factors_, rank_, importances_
    objective_, n_iter_, converged_
    module_, mode_names_, covariate_names_, space_, excluded_, imputer_

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> model = MultiwayDWDCV(cv=3).fit(X, y > 0)
    >>> model.coef_.shape, model.predict(X[:5]).shape
    ((4, 3), (5,))
    """

    __metadata_request__fit: ClassVar = {"groups": True}

    ranks: Any = (1,)
    _: KW_ONLY
    l1s: Any = None
    l2s: Any = None
    cv: Any = 10
    criterion: str = "t"
    penalty: str = "mixed"
    init: Any = "auto"
    n_init: int | str = "auto"
    class_weight: Any = None
    fit_intercept: bool = True
    standardize: bool | str = False
    tol: float = 1e-4
    max_iter: int = 500
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False
    missing: str = "error"
    symmetric: bool = False
    sparsity: str = "allowed"

    def fit(
        self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Score every candidate, and keep the best one's fit to all the data. A group stays in one fold."""
        return self._fit_given(X, y, covariates, sample_weight, groups)

    def _learn(self, study: Study) -> None:
        ranks = check_grid("ranks", self.ranks, check_integer)
        given = self._given_grids()
        check_option("criterion", self.criterion, ("t", "error"))
        inputs, _ = self._prepare(study)
        scaled, scored, best, solution = self._choose(
            inputs, lambda each: Scored.run(each, ranks, given), Scored.finished
        )
        search = scored.search
        task = search.task
        self._keep_solution(task, search.whole.at(best["l1"], best["l2"]), solution)
        self._keep_scaling(scaled, inputs)
        self.l1_, self.l2_, self.cv_results_ = best["l1"], best["l2"], cv_results(scored.rows, UNLISTED)
        scores = inputs.in_given_order(search.validation.by_sample(best["scores"])).astype(self.coef_.dtype)
        self.oof_scores_ = scores[:, 0] if task.outputs == 1 else scores
        edges = self._edges(best)
        self.grid_edges_ = {name: edge for name, edge in edges.items() if edge}
        # Either of two candidates is at an end, which is no cause for a warning.
        wide = [name for name in edges if len(set(self.cv_results_[name])) > 2]
        report_edges(self, **{name: (edges[name], f"{name}s") for name in wide})

    @property
    def _refits_together(self) -> bool:
        return not self._is_whitened

    def _pinned(self) -> dict[str, object]:
        """One candidate, on the fewest folds that a search takes."""
        candidate = {"ranks": [self.module_.rank], "l1s": [self.l1_], "l2s": [self.l2_]}
        return candidate | self._pinned_scaling() | {"cv": 2}

    def _fitted_penalties(self) -> tuple[float, float]:
        return self.l1_, self.l2_

    def _given_grids(self) -> dict[str, list[float]]:
        """The grids that do not follow the data. A fit that version 1 began ends on its default ones."""
        grids = {"l1s": self.l1s, "l2s": self.l2s} | checkpoint.earlier_defaults(self, **PAPER_GRIDS)
        return {
            name: check_grid(name, grid, check_number) for name, grid in grids.items() if grid is not None
        }

    def _edges(self, best: Row) -> dict[str, str]:
        """Where each choice lies in its grid. An empty fit, or a dead component, asks for nothing larger."""
        results, rank = self.cv_results_, best["rank"]
        most_rank = usable_rank(rank + 1, self.module_.shape) if self.rank_ == rank else rank
        most = None if self.rank_ else 0
        return {
            "rank": grid_edge(rank, results["rank"], 1, most_rank),
            **{name: grid_edge(best[name], results[name], 0, most) for name in ("l1", "l2")},
        }
