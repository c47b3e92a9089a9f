"""The tensor GLM along a grid of penalties: where the grid lies, and how far a path follows it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import isfinite

import numpy as np
import torch
from torch import Tensor

from tensorreg.block.path import follow_path
from tensorreg.block.problem import Iterate, Solution, Stopping
from tensorreg.block.starts import centred_scores, data_starts
from tensorreg.block.sweeps.capturable import replay_if_possible
from tensorreg.models.glm.problem import GLMProblem
from tensorreg.models.glm.scores import CandidateScorer, best_row
from tensorreg.models.glm.solve import fit_glm
from tensorreg.objectives.penalties import Penalty
from tensorreg.runtime.transfer import send_like
from tensorreg.samples import Samples
from tensorreg.selection.results import Row

# Gains, as `CandidateScorer` has them: one that is no reason to go on, and a loss that is no accident.
_NEGLIGIBLE, _CLEAR = 1e-4, 0.02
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


def glm_path(
    samples: Samples,
    problem: GLMProblem,
    starts: Iterate,
    grid: tuple[Sequence[float], int],
    stopping: Stopping,
    judge: CandidateScorer,
    route: Walk | None = None,
    improve: Callable[[Samples, GLMProblem, Solution, Stopping], Solution] | None = None,
) -> list[Row]:
    """The rows of the candidates at rising alphas, which are given with a pivot's index."""
    alphas, pivot = grid

    def solve(index: int, start: Iterate | None) -> Solution:
        point = replace(problem, alpha=alphas[index])
        solution = fit_glm(samples, point, start or starts, stopping, _TRIAL)
        return solution if improve is None else improve(samples, point, solution, stopping)

    def score(index: int, solution: Solution) -> Row:
        return judge.row(replace(problem, alpha=alphas[index]), solution)

    spare = starts.take(slice(None, None, len(starts) // len(problem)))
    return sorted(follow_path(solve, score, spare, len(alphas), pivot, route), key=lambda row: row["alpha"])


def largest_alphas(samples: Samples, problem: GLMProblem, penalties: list[Penalty], seed: int) -> list[float]:
    """For each penalty, about the strength above which the null model wins, in a problem of one member.

    It is the best ratio of the fall in loss to the penalty at unit strength, along rank-one directions from
    dense to nearly a single entry. At order 1 that is near the lasso's usual bound. Beyond, it is doubled,
    as fitted components outlive these directions.
    """
    levels = (0.0, 2.0, 1e6)
    starts = data_starts(samples, problem, 1, levels, seed)
    lengths = send_like(np.geomspace(1e-2, 2, 12), problem.weights).view(-1, 1, 1, 1)
    ratios = replay_if_possible(_best_ratios, samples, problem, starts, penalties, lengths).tolist()
    return [min(2, len(starts.factors)) * ratio if ratio > 0 else 1.0 for ratio in ratios]


def _best_ratios(
    samples: Samples, problem: GLMProblem, starts: Iterate, penalties: list[Penalty], lengths: Tensor
) -> Tensor:
    problem = problem.repeat(len(starts))
    null = problem.null_fixed @ problem.basis
    direction = centred_scores(samples, problem, starts.factors) + starts.fixed @ problem.basis - null
    falls = problem.loss(null) - problem.loss(null + lengths * direction)
    factors = [factor * lengths[..., None] ** (1 / len(starts.factors)) for factor in starts.factors]
    costs = [each.per_unit.total(each.per_unit.rebalance(factors), 1.0).sum(-1) for each in penalties]
    return torch.stack([(falls / cost).nan_to_num(0, 0, 0).max() for cost in costs])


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
