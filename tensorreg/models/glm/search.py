"""Choosing a GLM's rank and penalty."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, product
from numbers import Number
from operator import itemgetter
from typing import Any

import numpy as np
import torch

from tensorreg.block.path import pivot_index
from tensorreg.block.problem import Iterate, Stopping
from tensorreg.block.setup import usable_rank
from tensorreg.block.start_options import improved, init_kind
from tensorreg.estimator.arguments import check_grid, check_integer, check_number, check_option, check_seed
from tensorreg.labels.messages import caller_level
from tensorreg.models.glm.criteria import sample_count
from tensorreg.models.glm.fused import LOOSE_TOL, FusedProblem, fused
from tensorreg.models.glm.joint import joined, members_of
from tensorreg.models.glm.path import Course, Walk, glm_path, glm_paths, largest_alphas, natural_units
from tensorreg.models.glm.problem import GLMProblem
from tensorreg.models.glm.scores import (
    UNLISTED,
    WHOLE,
    CandidateScorer,
    best_row,
    is_empty,
    without_undetermined,
)
from tensorreg.models.glm.solve import (
    GLMFit,
    GLMTask,
    build_problem,
    choose_starts,
    draft_glm,
    finish,
    read_penalty,
)
from tensorreg.objectives.penalties import Penalty
from tensorreg.runtime import checkpoint
from tensorreg.runtime.progress import track
from tensorreg.samples import Samples
from tensorreg.selection.criteria import paired_gain
from tensorreg.selection.folds import fold_weights, weigh_held, without_separated
from tensorreg.selection.grids import count_or_grid, grid_edge, report_edges
from tensorreg.selection.results import Row, cv_results
from tensorreg.selection.sparsity import Candidate, zero_shares

_WEAKEST, _PIVOT = 1e-3, 0.15  # shares of the largest useful alpha: the grid's end, and where paths begin
_OPEN_GRID = np.geomspace(1e-5, 10**0.5, 23)  # the default grid, walked while scores improve
_SEARCH_SLACK = 10  # ranking candidates needs less precision than the final fit
_RANK_GAIN = 0.005  # what a rank must gain, as `CandidateScorer.gain` has it, for the next to be tried
_RIDGE_LAG = 0.05  # and how far ridge may trail the lasso


@dataclass(frozen=True)
class Grid:
    """The candidates of one l1_ratio."""

    penalty: Penalty
    alphas: list[float]  # rising
    pivot: int  # where paths begin


@dataclass(frozen=True)
class GLMChoice:
    best: Row
    rows: list[Row]
    ranks: list[int]

    def keep(self, estimator: Any) -> None:
        """Describe the search on an estimator that has kept its fit."""
        ratio, alpha, results = self.best["l1_ratio"], self.best["alpha"], cv_results(self.rows, UNLISTED)
        estimator.alpha_, estimator.l1_ratio_, estimator.cv_results_ = alpha, ratio, results
        estimator.alphas_ = np.unique(results["alpha"][results["l1_ratio"] == ratio])
        estimator.penalty_unit_, rank = estimator.module_.penalty_unit, estimator.rank_
        most = usable_rank(rank + 1, estimator.module_.shape)
        estimator.grid_edges_ = report_edges(
            estimator,
            # A lower rank is inside a higher one, and nothing is stronger than an empty model.
            rank=(grid_edge(rank, self.ranks, least=rank, most=most), "ranks"),
            alpha=(grid_edge(alpha, estimator.alphas_, most=None if rank else alpha), "alphas"),
        )


@dataclass(frozen=True)
class GLMSearch:
    """The scored candidates of one task."""

    estimator: Any
    task: GLMTask
    problem: GLMProblem
    draft: tuple[Samples, GLMProblem]  # what the candidates were fitted on
    grids: dict[float, Grid]
    judge: CandidateScorer
    rows: list[Row]
    ranks: list[int]

    @classmethod
    def begin(cls, estimator: Any, task: GLMTask) -> "GLMSearch":
        """A search that has no grids and no rows yet."""
        samples = task.inputs.samples
        ranks = check_grid("ranks", estimator.ranks, check_integer)
        ranks = sorted({usable_rank(rank, samples.sample_shape) for rank in ranks})
        problem, judge = _folds(estimator, task)
        draft = samples, problem
        if estimator.tol >= LOOSE_TOL:
            quick, rough = draft_glm(samples, problem, Stopping(estimator.tol, estimator.max_iter))
            draft = quick, fused(quick, rough)
        return cls(estimator, task, problem, draft, {}, judge, [], ranks)

    @property
    def best(self) -> Row:
        return self.judge.choose(self.rows, prefer_lasso=isinstance(self.estimator.l1_ratio, str))

    def candidates(self) -> list[Candidate]:
        """Those of `rows`. A slice of X that never varies is zero under ridge too, which is no sparsity."""
        zeros = zero_shares([row["iterate"]["factors"] for row in self.rows])
        return [
            Candidate(row["mean_score"], share * self._selects(row)) for row, share in zip(self.rows, zeros)
        ]

    def lead(self, row: Row, rival: Row) -> tuple[float, float]:
        if self.judge.criterion != "cv" or not np.isfinite(rival["mean_score"]):
            return row["mean_score"] - rival["mean_score"], 0.0
        parts = (rival["losses"], row["losses"], row["shares"], self.judge.copies)
        return paired_gain(*(part.cpu() for part in parts))

    def _selects(self, row: Row) -> bool:
        return bool(self.estimator.nonnegative or (row["alpha"] > 0 and row["l1_ratio"] > 0))

    def finished(self, row: Row) -> tuple[GLMFit, list[torch.Tensor]]:
        """A candidate's fit to all the data, taken to the estimator's tolerance, and its factors."""
        samples = self.task.inputs.samples
        stopping = Stopping(self.estimator.tol, self.estimator.max_iter)
        quick, rough = self.draft
        chosen: dict[str, Any] = {"alpha": row["alpha"], "regulariser": self.grids[row["l1_ratio"]].penalty}
        with checkpoint.loop("finish"):
            point = Iterate(**row["iterate"])
            fit = finish(quick, replace(rough.take(WHOLE), **chosen), point, row["n_iter"], stopping)
            if quick is not samples or not fit.solution.converged:
                whole = replace(self.problem.take(WHOLE), **chosen)
                fit = finish(samples, whole, fit.solution.iterate, int(fit.solution.n_iter), stopping)
        return fit, fit.solution.iterate.factors


def _folds(estimator: Any, task: GLMTask) -> tuple[GLMProblem, CandidateScorer]:
    """The problem of the folds' training parts and then of the whole data, and how to score its solutions."""
    inputs, response = task.inputs, task.response
    criterion = check_option("criterion", estimator.criterion, ("cv", "bic", "aic"))
    train = held = task.weights[:0]
    if criterion == "cv":
        seed = check_seed(estimator.random_state)
        train, held = fold_weights(estimator.cv, inputs, inputs.groups, seed, response.codes)
        if response.family.name == "poisson":  # a level without a count runs away as one without a class does
            train = without_separated(train, inputs, np.where(inputs.y.astype(float) > 0, 0, -1))
    elif (total := float(task.weights.sum())) < (n := sample_count(task.weights)) / 2:
        message = (
            f"The weights of {n:g} samples sum to {total:.3g}, so they cannot be numbers of copies. "
            f"{criterion.upper()} takes them as relative weights, scaled to a mean of 1."
        )
        warnings.warn(message, stacklevel=caller_level())
    problem = build_problem(estimator, task, torch.cat([train, inputs.weights[None]]), 0.0, 1.0)
    held = weigh_held(without_undetermined(held, problem), inputs.weights, task.weights)
    return problem, CandidateScorer(criterion, task.weights, held, inputs.weights)


def completed(searches: list[GLMSearch]) -> list[GLMSearch]:
    """One search that was begun, or several that `can_join`, with their grids and their rows."""
    with torch.inference_mode():  # autograd's book-keeping is a sixth of a small operation's time
        searches = _with_grids(searches)
        _add_candidates(searches)
    return searches


def can_join(searches: list[GLMSearch]) -> bool:
    """Whether the kernel takes every candidate, under a penalty whose unit does not depend on y.

    The searches' estimators may differ only in `cv`.
    """
    estimator = searches[0].estimator
    samples, first = searches[0].draft
    for others, problem in (search.draft for search in searches):
        is_alike = problem.y.shape == first.y.shape and problem.basis.shape == first.basis.shape
        if not (is_alike and others is samples and isinstance(problem, FusedProblem)):
            return False
    has_default_path = estimator.alphas is None and init_kind(estimator) != "given"
    return has_default_path and not _needs_units(estimator)


def _needs_units(estimator: Any) -> bool:
    """Whether the penalty's shape changes with the size of an entry."""
    return estimator.penalty != "elasticnet" or bool(set(_l1_ratios(estimator)) - {0, 1})


def _with_grids(searches: list[GLMSearch]) -> list[GLMSearch]:
    """The searches with each l1_ratio's grid, and their drafts' `factor_size`. Given alphas are absolute."""
    estimator = searches[0].estimator
    samples, problem = searches[0].draft
    given = None if estimator.alphas is None else count_or_grid("alphas", estimator.alphas)
    ratios = _l1_ratios(estimator)
    unit = 1.0
    if not isinstance(given, list) and _needs_units(estimator):
        size, loss = natural_units(samples, problem.take(WHOLE))
        # SCAD and MCP bend at a multiple of alpha, which is a loss per size.
        unit = size if estimator.penalty == "elasticnet" else size**2 / loss
        [alone] = searches
        searches = [replace(alone, draft=(samples, replace(problem, factor_size=size)))]
    penalties = [read_penalty(estimator, ratio, unit) for ratio in ratios]
    if isinstance(given, list) and len(given) == 1:
        grids = {ratio: Grid(penalty, given, 0) for ratio, penalty in zip(ratios, penalties)}
        return [replace(search, grids=grids) for search in searches]
    shares = _OPEN_GRID
    if isinstance(given, int):
        shares = np.geomspace(_WEAKEST if given > 1 else _PIVOT, 1, given)

    def grid(penalty: Penalty, top: float) -> Grid:
        alphas = given if isinstance(given, list) else (top * shares).tolist()
        return Grid(penalty, alphas, pivot_index(alphas, _PIVOT * top))

    wholes = joined([search.draft[1].take(WHOLE) for search in searches])
    by_search = largest_alphas(samples, wholes, penalties, check_seed(estimator.random_state))
    return [
        replace(search, grids=dict(zip(ratios, map(grid, penalties, tops))))
        for search, tops in zip(searches, by_search)
    ]


def _add_candidates(searches: list[GLMSearch]) -> None:
    """Give each search a row for every candidate tried, by falling l1_ratio, then rank, then alpha."""
    first = searches[0]
    estimator = first.estimator
    samples = first.draft[0]
    starts = _starts(searches)
    stopping = Stopping(estimator.tol * _SEARCH_SLACK, estimator.max_iter)
    for ratio, rank in track(list(product(first.grids, first.ranks)), "Paths", estimator.verbose):
        planned = [_course(search, each.leading(rank), ratio) for search, each in zip(searches, starts)]
        courses = [course for course in planned if course is not None]
        if not courses:
            with checkpoint.loop("path"):  # later paths keep their places in a checkpoint
                continue
        if len(searches) > 1:
            paths = glm_paths(samples, courses, stopping)
        else:
            # Without folds or a path, a candidate is a single fit.
            is_single = len(first.problem) == len(courses[0].alphas) == 1
            paths = [
                glm_path(samples, courses[0], stopping, partial(improved, estimator) if is_single else None)
            ]
        for search, path in zip(compress(searches, planned), paths):
            search.rows.extend({**row, "l1_ratio": ratio} for row in sorted(path, key=itemgetter("alpha")))


def _starts(searches: list[GLMSearch]) -> list[Iterate]:
    """Each search's starts at the highest rank."""
    first = searches[0]
    problems = [replace(each.draft[1], alpha=next(iter(each.grids.values())).alphas[-1]) for each in searches]
    problem = joined(problems)
    starts = choose_starts(first.estimator, first.draft[0], problem, first.ranks[-1])
    return [starts.take(members) for members in members_of(problems, len(starts) // len(problem))]


def _course(search: GLMSearch, starts: Iterate, ratio: float) -> Course | None:
    """The path at this l1_ratio and the rank of `starts`. None if the lower ranks show it to be of no use."""
    estimator = search.estimator
    grid = search.grids[ratio]
    problem = replace(search.draft[1], regulariser=grid.penalty)
    if estimator.alphas is not None:
        return Course(problem, starts, grid.alphas, grid.pivot, search.judge, None)
    rows = [row for row in search.rows if row["l1_ratio"] == ratio]
    walk = _plan(search.judge, grid, rows, search.ranks, starts.rank)
    if walk is None:
        return None
    # Ridge is the fallback for a diffuse signal, so its rank rises only while it keeps up.
    is_fallback = isinstance(estimator.l1_ratio, str) and ratio == 0
    if is_fallback and walk.rival and search.judge.gain(walk.rival, best_row(search.rows)) > _RIDGE_LAG:
        return None
    walk = replace(walk, until_empty=estimator.sparsity == "required" and ratio > 0)
    return Course(problem, starts, grid.alphas, walk.pivot, search.judge, walk)


def _plan(judge: CandidateScorer, grid: Grid, rows: list[Row], ranks: list[int], rank: int) -> Walk | None:
    """A rank's walk, from where the lower ranks' `rows` did best. None if the last rank was no gain."""
    if not rows:
        return Walk(judge, grid.alphas, grid.pivot, None)
    best, last = best_row(rows), ranks[ranks.index(rank) - 1]
    lower = [row for row in rows if row["rank"] < last]
    if lower and judge.gain(best_row(lower), best) <= _RANK_GAIN:
        return None
    living = [row for row in rows if not is_empty(row)]
    pivot = pivot_index(grid.alphas, 1.01 * best_row(living)["alpha"]) if living else grid.pivot
    return Walk(judge, grid.alphas, pivot, best)


def _l1_ratios(estimator: Any) -> list[float]:
    """The candidates, the sparsest first."""
    given = estimator.l1_ratio
    if isinstance(given, str):
        check_option("l1_ratio", given, ("auto",))
        # A given alpha means another thing under ridge, and BIC cannot count ridge's parameters.
        given = [1.0, 0.0] if estimator.alphas is None and estimator.criterion == "cv" else [1.0]
    elif isinstance(given, Number):
        given = [check_number("l1_ratio", given, 0, 1)]
    ratios = check_grid("l1_ratio", given, partial(check_number, most=1))[::-1]
    return ratios if estimator.penalty == "elasticnet" else ratios[:1]
