"""The tensor GLM along a grid of penalties: where the grid lies, and how far a path follows it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import isfinite

import numpy as np
import torch
from torch import Tensor

from tensorreg.block.path import Path, follow_path
from tensorreg.block.problem import Iterate, Solution, Stopping
from tensorreg.block.starts import centred_scores, data_starts
from tensorreg.block.sweeps.capturable import replay_if_possible
from tensorreg.models.glm.joint import joined, members_of
from tensorreg.models.glm.problem import GLMProblem
from tensorreg.models.glm.scores import CandidateScorer, best_row
from tensorreg.models.glm.solve import fit_glm
from tensorreg.objectives.penalties import Penalty
from tensorreg.runtime.transfer import send_like
from tensorreg.samples import Samples
from tensorreg.selection.results import Row

# Thresholds on `CandidateScorer.gain`. A gain of up to _NEGLIGIBLE is no improvement. A score that trails the
# best by _CLEAR or more ends the path in its direction.
_NEGLIGIBLE = 1e-4
_CLEAR = 0.02
_PATIENCE = 2  # points in a row without a gain
_TRIAL = 2  # sweeps for which the starts compete


@dataclass(frozen=True)
class Walk:
    """A route along `alphas` that ends where the score turns. `rival` is the best of the lower ranks."""

    judge: CandidateScorer
    alphas: Sequence[float]
    pivot: int
    rival: Row | None
    until_empty: bool = False  # whether stronger penalties are tried however they score, for their zeros

    def __call__(self, rows: list[Row], index: int, solution: Solution) -> int:
        weaker = [row for row in rows if row["alpha"] < rows[0]["alpha"]]
        alive = rows[-1].get("alive", True)  # scores tie while every component is dead
        if weaker:
            going = not alive or self._goes_on(best_row(rows[: -len(weaker)]), weaker)
            return index - 1 if going else -1
        if alive and index + 1 < len(self.alphas) and (self.until_empty or self._goes_on(rows[0], rows[1:])):
            return index + 1
        # Weak penalties cost most, and are skipped if a stronger one did clearly better.
        return index - len(rows) if self.judge.gain(rows[0], best_row(rows)) < _CLEAR else -1

    def _goes_on(self, best: Row, later: list[Row]) -> bool:
        misses, gain = 0, 0.0
        for row in later:
            gain = self.judge.gain(best, row)
            misses = 0 if gain > _NEGLIGIBLE or best["mean_score"] == -np.inf else misses + 1
            best = row if gain > 0 else best
        trailing = self.rival is not None and self.judge.gain(self.rival, best) < _NEGLIGIBLE
        return misses == 0 or (misses < _PATIENCE and gain > -_CLEAR and not trailing)


@dataclass(frozen=True)
class Course:
    """One response's path at one rank."""

    problem: GLMProblem
    starts: Iterate
    alphas: Sequence[float]  # rising
    pivot: int
    judge: CandidateScorer
    route: Walk | None

    def at(self, index: int) -> GLMProblem:
        return replace(self.problem, alpha=self.alphas[index])

    def path(self) -> Path:
        def score(index: int, solution: Solution) -> Row:
            return self.judge.row(self.at(index), solution)

        spare = self.starts.take(slice(None, None, len(self.starts) // len(self.problem)))
        return Path(score, spare, len(self.alphas), self.pivot, self.route)


def glm_path(
    samples: Samples,
    course: Course,
    stopping: Stopping,
    improve: Callable[[Samples, GLMProblem, Solution, Stopping], Solution] | None = None,
) -> list[Row]:
    """The rows of the candidates that the course visits."""

    def solve(index: int, start: Iterate | None) -> Solution:
        problem = course.at(index)
        solution = fit_glm(samples, problem, start or course.starts, stopping, _TRIAL)
        return solution if improve is None else improve(samples, problem, solution, stopping)

    return follow_path(solve, course.path())


def glm_paths(samples: Samples, courses: Sequence[Course], stopping: Stopping) -> list[list[Row]]:
    """`glm_path` for courses whose problems can be `joined`. The next points of all are one batch."""
    paths = [course.path() for course in courses]
    while going := [(course, path) for course, path in zip(courses, paths) if not path.has_ended]:
        problems = [course.at(path.index) for course, path in going]
        starts = [path.warm_start() or course.starts for course, path in going]
        if samples.device.type != "cpu":
            # Each size of a batch needs its own graph, so repeats fill it to a power of two.
            repeats = 2 ** (len(going) - 1).bit_length() - len(going)
            problems += problems[-1:] * repeats
            starts += starts[-1:] * repeats
        solution = fit_glm(samples, joined(problems), Iterate.cat(starts), stopping, _TRIAL)
        for (_, path), members in zip(going, members_of(problems)):
            path.advance(solution.take(members))
    return [path.rows for path in paths]


def largest_alphas(
    samples: Samples, problem: GLMProblem, penalties: list[Penalty], seed: int
) -> list[list[float]]:
    """For each member and penalty, about the strength above which the null model wins.

    It is the best ratio of the fall in loss to the penalty at unit strength, along rank-one directions from
    dense to nearly a single entry. At order 1 that is near the lasso's usual bound. Beyond, it is doubled,
    as fitted components outlive these directions.
    """
    levels = (0.0, 2.0, 1e6)
    starts = data_starts(samples, problem, 1, levels, seed)
    lengths = send_like(np.geomspace(1e-2, 2, 12), problem.weights).view(-1, 1, 1, 1)
    ratios = replay_if_possible(_best_ratios, samples, problem, starts, penalties, lengths).tolist()
    margin = min(2, len(starts.factors))
    return [[margin * ratio if ratio > 0 else 1.0 for ratio in member] for member in ratios]


def _best_ratios(
    samples: Samples, problem: GLMProblem, starts: Iterate, penalties: list[Penalty], lengths: Tensor
) -> Tensor:
    members = len(problem)
    problem = problem.repeat(len(starts) // members)
    null = problem.null_fixed @ problem.basis
    direction = centred_scores(samples, problem, starts.factors) + starts.fixed @ problem.basis - null
    falls = problem.loss(null) - problem.loss(null + lengths * direction)
    factors = [factor * lengths[..., None] ** (1 / len(starts.factors)) for factor in starts.factors]
    costs = [each.per_unit.total(each.per_unit.rebalance(factors), 1.0).sum(-1) for each in penalties]
    ratios = (falls / torch.stack(costs)).nan_to_num(0, 0, 0)  # (penalties, lengths, starts)
    return ratios.unflatten(2, (members, -1)).amax((1, 3)).T


def natural_units(samples: Samples, problem: GLMProblem) -> tuple[float, float]:
    """The size of a factor entry at which an entry of X explains the null model's residual, and twice that
    model's loss. Both are 1 for standardised Gaussian data. The problem has one member."""
    residual, weights = (part.double() for part in problem.working_residual())
    loss, mass = float((weights * residual.square()).sum(2).mean()), float(weights.sum(2).mean())
    spread = 1.0
    if problem.scales is None:
        spread = float(samples.moments(problem.weights)[1].double().square().mean())
    if not (isfinite(loss * mass) and loss * mass * spread > 0):
        return 1.0, 1.0
    return (loss / mass / spread) ** (0.5 / len(samples.sample_shape)), loss
