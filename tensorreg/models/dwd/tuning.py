"""Multiway sparse DWD with its rank and penalties chosen by cross-validation."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import torch

from tensorreg.block.setup import usable_rank
from tensorreg.estimator.arguments import check_grid, check_integer, check_number, check_option, check_seed
from tensorreg.models.dwd.base import BaseDWD
from tensorreg.models.dwd.estimators import MultiwayDWD
from tensorreg.models.dwd.path import default_grids
from tensorreg.models.dwd.search import UNLISTED, FoldSearch, choose, read_validation
from tensorreg.models.dwd.solve import Task, build_problem, choose_starts, solve
from tensorreg.runtime import checkpoint
from tensorreg.runtime.docstrings import documented
from tensorreg.selection.folds import fold_weights
from tensorreg.selection.grids import grid_edge, report_edges
from tensorreg.selection.results import Row, cv_results
from tensorreg.study.study import Study

# Section 4.4 of the paper, for entries of about unit variance.
PAPER_GRIDS = {
    "l1s": (1e-4, 0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 1.0),
    "l2s": (0.25, 0.5, 0.75, 1.0, 3.0, 5.0),
}


@documented(MultiwayDWD)
@dataclass(eq=False, repr=False)
class MultiwayDWDCV(BaseDWD):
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
    penalty, init, n_init, class_weight, fit_intercept, standardize, tol, max_iter, device
    random_state, verbose, missing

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
    grid_edges_, classes_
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
    standardize: bool = False
    tol: float = 1e-4
    max_iter: int = 500
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False
    missing: str = "error"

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
        task = Task.of(inputs, self.fit_intercept, self.class_weight)
        samples = inputs.samples
        ranks = sorted({usable_rank(rank, samples.sample_shape) for rank in ranks})

        train, held = fold_weights(self.cv, inputs, inputs.groups, check_seed(self.random_state), task.codes)
        validation = read_validation(task, held)
        problem = build_problem(self, task, torch.cat([train, inputs.weights[None]]), 0.0, 0.0)
        whole = problem.take(slice(-task.outputs, None))
        defaults = default_grids(samples, whole) if len(given) < 2 else ([], [])
        l1s, l2s = given.get("l1s", defaults[0]), given.get("l2s", defaults[1])
        starts = choose_starts(self, task, problem.at(l1s[-1]), ranks[-1])
        search = FoldSearch(self, task, problem, starts, validation)
        rows = search.rows(ranks, l1s, l2s)
        rows = rows if "l2s" in given else search.widened(rows, ranks, l1s)
        best = choose(rows)

        whole = whole.at(best["l1"], best["l2"])
        self._keep_solution(task, whole, solve(self, task, whole, search.final_starts(best), thorough=True))
        self.l1_, self.l2_, self.cv_results_ = best["l1"], best["l2"], cv_results(rows, UNLISTED)
        scores = inputs.in_given_order(validation.by_sample(best["scores"])).astype(self.coef_.dtype)
        self.oof_scores_ = scores[:, 0] if task.outputs == 1 else scores
        edges = self._edges(best)
        self.grid_edges_ = {name: edge for name, edge in edges.items() if edge}
        # Either of two candidates is at an end, which is no cause for a warning.
        wide = [name for name in edges if len(set(self.cv_results_[name])) > 2]
        report_edges(self, **{name: (edges[name], f"{name}s") for name in wide})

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
