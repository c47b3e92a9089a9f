"""The likelihood of a fitted GLM, its number of parameters, BIC and AIC."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tensorreg.block.problem import Solution
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.glm.problem import GLMProblem
from tensorreg.runtime.transfer import on_host
from tensorreg.selection.criteria import aic, bic


@dataclass(frozen=True)
class Criteria:
    deviance: float
    log_likelihood: float
    parameters: int
    bic: float
    aic: float


def information_criteria(problem: GLMProblem, solution: Solution, weights: Tensor) -> Criteria:
    """For a problem of one member, whose `weights` (1, n) count as frequencies.

    A free dispersion is set to deviance / n, and is not counted as a parameter. Weights with a mean below 1
    cannot be frequencies, and BIC and AIC scale them to that mean.
    """
    summed = problem.deviances(solution.eta, weights).sum()
    summed, y, weights, *factors = on_host(summed, problem.y, weights, *solution.iterate.factors)
    return criteria_on_host(problem, float(summed), y, weights, factors)


def criteria_on_host(
    problem: GLMProblem, deviance: float, y: Tensor, weights: Tensor, factors: Sequence[Tensor]
) -> Criteria:
    """`information_criteria` from the deviance, and from copies on the host of what else it needs."""
    deviance = max(deviance, 0.0)
    y, weights = y.double(), weights.double()
    total, n, family = float(weights.sum()), sample_count(weights), problem.family
    dispersion = max(deviance / total, 1e-300) if family.has_dispersion else 1.0
    saturated = family.saturated_log_likelihood(y, y.new_tensor(dispersion))
    log_likelihood = float((saturated * weights).sum()) - deviance / (2 * dispersion)
    parameters, scaled = count_parameters(problem, factors), log_likelihood * n / total
    return Criteria(deviance, log_likelihood, parameters, bic(scaled, parameters, n), aic(scaled, parameters))


def sample_count(weights: Tensor) -> float:
    """The n of BIC."""
    return max(float(weights.sum()), int(weights.count_nonzero()))


def count_parameters(problem: GLMProblem, factors: Sequence[Tensor]) -> int:
    """Free factor entries, less the directions that leave the coefficient unchanged, plus the fixed effects.

    Where a penalty or constraint can make zeros, only non-zero entries are free. Without zeros this is
    R(p₁ + p₂) − R² for a matrix and R(Σp_d − D + 1) beyond (Zhou, Li and Zhu 2013, section 3).
    """
    outputs, selects = len(problem.y), problem.alpha > 0 or problem.nonnegative
    supports = [to_numpy(factor[0]) != 0 for factor in factors]  # (K, R, p_d)
    alive = supports[0].any(2, keepdims=True)
    supports = [(support | (not selects)) & alive for support in supports]
    modes = [support for support in supports if support.shape[2] > 1] or supports[:1]
    idle = alive.sum() * (len(modes) - 1)
    if problem.tied is not None:
        # One of the two modes is free, and only the mixing that keeps the symmetry is idle.
        shared = supports[problem.tied[0]]
        nested = (shared[:, :, None] | ~shared[:, None]).all(3) & alive
        mixable = ((nested & nested.swapaxes(1, 2)).sum() - alive.sum()) // 2 if len(modes) == 2 else 0
        idle += shared.sum() - alive.sum() + mixable
    elif len(modes) == 2:
        # Component s can be mixed into r in one mode, and r into s in the other, if the supports allow.
        rows, columns = ((support[:, :, None] | ~support[:, None]).all(3) & alive for support in modes)
        idle = (rows & columns.swapaxes(1, 2)).sum()
    if outputs > 1 and not selects and len(modes) < 2:
        idle += modes[0].shape[2]  # a vector common to all classes
    return int(len(problem.basis) * max(outputs - 1, 1) + sum(support.sum() for support in modes) - idle)


def separates(problem: GLMProblem, solution: Solution) -> bool:
    """Whether an unpenalised classifier is right on every sample, so that doubling η would fit better."""
    if problem.alpha > 0 or problem.family.name not in ("binomial", "multinomial"):
        return False
    eta, y = solution.eta[0], problem.y
    if len(y) > 1:
        right = eta.argmax(0) == y.argmax(0)
    else:
        right = torch.where(eta > 0, y == 1, (eta < 0) & (y == 0))[0]
    return bool((right | (problem.weights[0] == 0)).all())
