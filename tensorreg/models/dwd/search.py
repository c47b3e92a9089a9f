"""The cross-validated search over DWD's ranks and penalties."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tensorreg.block.descent import Stopping
from tensorreg.block.problem import Iterate, Solution
from tensorreg.block.setup import usable_rank
from tensorreg.block.start_options import init_kind
from tensorreg.estimator.arguments import check_seed
from tensorreg.labels.messages import caller_level
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.dwd.criteria import Validation
from tensorreg.models.dwd.path import L2_RATIO, default_grids, dwd_grid, moderate_l1
from tensorreg.models.dwd.problem import DWDProblem
from tensorreg.models.dwd.solve import Task, build_problem, choose_starts, solve, trial_sweeps
from tensorreg.selection.folds import fold_weights, weigh_held
from tensorreg.selection.grids import grid_edge
from tensorreg.selection.results import Row, best_index, cv_results
from tensorreg.selection.scaling import Scaled
from tensorreg.selection.sparsity import Candidate, zero_shares

# Ranking candidates needs less precision than the final fit: this many times its tolerance, up to a limit.
_SLACK, _LOOSEST = 100, 1e-2
# The most times that the default l2s grow.
_WIDENINGS = 4
# A class is neglected if it is predicted less than this share of the times that it occurs.
_NEGLECTED = 0.5
# Scores that differ by less than this share are equal.
_TIE = 1e-5
# Parts of a row that stay out of `cv_results_`. "whole" is the fit to all the samples.
UNLISTED = ("scores", "coverage", "whole")


def read_validation(task: Task, held: Tensor) -> Validation:
    """What the folds hold out, under the class weights."""
    whole = task.inputs.weights[None]
    validation = Validation(*map(to_numpy, (task.signs, weigh_held(held, whole, task.weigh(whole)), held)))
    if not validation.comparable.any():
        message = (
            "Only one class can be held out, so the folds say little about the penalties. Each class "
            "needs at least two samples, in different groups."
        )
        warnings.warn(message, stacklevel=caller_level())
    return validation


@dataclass(frozen=True)
class FoldSearch:
    """Scores candidates. The members of `problem` are the folds' training parts, and then the whole data."""

    estimator: Any
    task: Task
    problem: DWDProblem
    starts: Iterate
    validation: Validation

    @property
    def whole(self) -> DWDProblem:
        return self.problem.take(slice(-self.task.outputs, None))

    def rows(self, ranks: list[int], l1s: list[float], l2s: list[float]) -> list[Row]:
        """A row for each combination."""
        estimator, samples, problem = self.estimator, self.task.samples, self.problem
        tol = max(estimator.tol, min(estimator.tol * _SLACK, _LOOSEST))
        stopping, trials = Stopping(tol, estimator.max_iter, estimator.verbose), trial_sweeps(estimator)
        # A random start is dense, and a strong l1 would kill it: the paper's paths begin at the weakest.
        pivot = 0 if init_kind(estimator) == "random" else moderate_l1(samples, problem, l1s)
        rows: list[Row] = []
        for rank in ranks:
            path = dwd_grid(samples, problem, self.starts.leading(rank), l1s, l2s, pivot, stopping, trials)
            for l1, solution in zip(l1s, path):
                rows += self._judge(solution, {"rank": rank, "l1": l1}, l2s)
        return rows

    def widened(self, rows: list[Row], ranks: list[int], l1s: list[float]) -> list[Row]:
        """`rows` and further ones, while the choice is the smallest or the largest l2."""
        for _ in range(_WIDENINGS):
            chosen = choose(self._demoted(rows))["l2"]
            if not (edge := grid_edge(chosen, [row["l2"] for row in rows])):
                break
            steps = (-2, -1) if edge == "smallest" else (1, 2)
            rows = rows + self.rows(ranks, l1s, [chosen * L2_RATIO**step for step in steps])
        return sorted(self._demoted(rows), key=itemgetter("rank", "l1", "l2"))

    def final_starts(self, row: Row) -> Iterate:
        """This candidate's fit to the whole data, and the starts that a fit without a search would have."""
        outputs, each = self.task.outputs, len(self.starts) // len(self.problem)
        fresh = self.starts.take(slice(-each * outputs, None)).leading(row["rank"])
        return Iterate.interleave([row["whole"], fresh], outputs)

    def _demoted(self, rows: list[Row]) -> list[Row]:
        """`rows`, with a score of at most 0 for those that neglect a class and err clearly more than others.

        t does not notice scores that shrink until the intercept gives every sample to the larger class.
        """
        least = min(row["error"] for row in rows)
        bound = least + (least / len(self.validation.sample)) ** 0.5
        return [
            row | {"mean_score": min(row["mean_score"], 0.0)}
            if row["coverage"] < _NEGLECTED and row["error"] > bound
            else row
            for row in rows
        ]

    def _judge(self, solution: Solution, shared: Row, l2s: list[float]) -> Iterator[Row]:
        """The candidates of one rank and l1. Members are ordered by fold, output and l2."""
        validation = self.validation
        layout = (validation.folds + 1, self.task.outputs, len(l2s))
        eta = to_numpy(solution.eta).reshape(*layout, -1)
        scores = eta[validation.fold, :, :, validation.sample].T.astype(np.float64)
        alive = to_numpy(solution.iterate.factors[0].flatten(1).any(1)).reshape(layout)
        # The scores of intercept-only fits differ only from fold to fold, which is no evidence of separation.
        has_covariates = len(self.problem.basis) > self.problem.centred
        informative = (alive[:-1].any(0) & alive[-1]).T | has_covariates
        share = validation.comparable / max(1, validation.comparable.sum())
        t, t_spread = ((part * informative) @ share for part in validation.t(scores))
        error, error_spread = validation.error(scores)
        score, spread = (t, t_spread) if self.estimator.criterion == "t" else (0.0 - error, error_spread)
        converged = to_numpy(solution.converged).reshape(layout).all((0, 1))
        columns = {"mean_score": score, "std_score": spread, "t": t, "error": error, "converged": converged}
        columns |= {"scores": scores, "coverage": validation.coverage(scores)}
        whole = solution.iterate.take(slice(-layout[1] * layout[2], None))
        for index, l2 in enumerate(l2s):
            own = {name: column[index] for name, column in columns.items()}
            yield {**shared, "l2": l2, **own, "whole": whole.take(slice(index, None, len(l2s)))}


@dataclass(frozen=True)
class Scored:
    """The scored candidates of one scaling."""

    search: FoldSearch
    rows: list[Row]

    @classmethod
    def run(cls, scaled: Scaled[Any], ranks: list[int], given: dict[str, list[float]]) -> "Scored":
        """`given` has those of the grids "l1s" and "l2s" that do not follow the data."""
        estimator = scaled.estimator
        inputs = scaled.inputs
        task = Task.of(inputs, estimator.fit_intercept, estimator.class_weight)
        ranks = sorted({usable_rank(rank, inputs.samples.sample_shape) for rank in ranks})
        seed = check_seed(estimator.random_state)
        train, held = fold_weights(estimator.cv, inputs, inputs.groups, seed, task.codes)
        validation = read_validation(task, held)
        problem = build_problem(estimator, task, torch.cat([train, inputs.weights[None]]), 0.0, 0.0)
        whole = problem.take(slice(-task.outputs, None))
        defaults = default_grids(inputs.samples, whole) if len(given) < 2 else ([], [])
        l1s = given.get("l1s", defaults[0])
        starts = choose_starts(estimator, task, problem.at(l1s[-1]), ranks[-1])
        search = FoldSearch(estimator, task, problem, starts, validation)
        rows = search.rows(ranks, l1s, given.get("l2s", defaults[1]))
        return cls(search, rows if "l2s" in given else search.widened(rows, ranks, l1s))

    @property
    def best(self) -> Row:
        return choose(self.rows)

    def lead(self, row: Row, rival: Row) -> tuple[float, float]:
        """The t statistic has no part for each sample, so the error is that of one score alone."""
        return row["mean_score"] - rival["mean_score"], row["std_score"] / self.search.validation.folds**0.5

    def finished(self, row: Row) -> tuple[Solution, list[Tensor]]:
        """A candidate's final fit to all the data, and its factors."""
        search = self.search
        whole = search.whole.at(row["l1"], row["l2"])
        solution = solve(search.estimator, search.task, whole, search.final_starts(row), thorough=True)
        return solution, solution.iterate.factors

    def candidates(self) -> list[Candidate]:
        zeros = zero_shares([row["whole"].factors for row in self.rows])
        return [
            Candidate(float(row["mean_score"]), share * (row["l1"] > 0))
            for row, share in zip(self.rows, zeros)
        ]


def choose(rows: list[Row]) -> Row:
    """The best candidate; among equals the better by the other criterion, then the simplest."""
    results = cv_results(rows, UNLISTED)
    tied, l2 = np.ones(len(rows), bool), results["l2"]
    for scores in (results["mean_score"], -results["error"], results["t"]):
        tied &= np.isclose(scores, scores[tied].max(), _TIE, 1e-9)
    at_edge = (l2 == l2.min()) | (l2 == l2.max())
    return rows[best_index(tied.astype(float), results["rank"], -results["l1"], at_edge, -l2)]
