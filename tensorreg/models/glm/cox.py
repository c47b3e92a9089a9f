"""The tensor GLM of a time to an event: a sparse Cox model of low rank.

Given the baseline hazard, the gradient of Cox's partial likelihood is that of a Poisson model of the events,
whose offset is each sample's log cumulative hazard. So the Poisson fit and the baseline are updated in turn.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np
import torch

from tensorreg.block.problem import Stopping
from tensorreg.estimator.inputs import Inputs, to_samples
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.glm.criteria import Criteria, information_criteria, sample_count
from tensorreg.models.glm.response import Response
from tensorreg.models.glm.solve import GLMFit, GLMTask, build_problem, finish
from tensorreg.objectives.families import make_family
from tensorreg.outcomes.survival import Survival
from tensorreg.runtime import checkpoint
from tensorreg.selection.criteria import aic, bic

# A sample that is censored before the first event has no hazard, and the offset must stay finite.
_LEAST_HAZARD = 1e-12


class Iterative(Protocol):
    tol: float
    max_iter: int


def poisson_task(inputs: Inputs, outcome: Survival, eta: np.ndarray | None = None) -> GLMTask:
    """The Poisson problem under the baseline hazard that goes with `eta`; by default, with the covariates."""
    if eta is None:
        eta = outcome.eta_of_covariates(to_numpy(inputs.covariates).astype(np.float64))
    expected = outcome.risk_sets(outcome.weights).expected(eta)
    offset = np.log(expected.clip(_LEAST_HAZARD)) - eta
    inputs = replace(inputs, y=outcome.y["event"].astype(np.float64))
    shift = to_samples(offset, "offset", inputs.samples)
    return GLMTask.of(inputs, Response(make_family("poisson"), inputs.numeric_y()[None], shift[None]), True)


def eta_of(fit: GLMFit) -> np.ndarray:
    return to_numpy(fit.solution.eta[0, 0]).astype(np.float64)


def settle_baseline(
    estimator: Iterative, task: GLMTask, fit: GLMFit, outcome: Survival, l1_ratio: float
) -> tuple[GLMTask, GLMFit]:
    """From a Poisson fit to the minimum of the partial likelihood under the same rank and penalty."""
    first = fit.problem
    inputs = task.inputs
    stopping = Stopping(estimator.tol, estimator.max_iter)
    tolerance = max(estimator.tol / 2, 10 * torch.finfo(inputs.samples.dtype).eps)
    settled = False
    # The rounds are short, and their offsets depend on rounding, so a checkpoint does not hold them.
    with checkpoint.paused():
        while not settled and int(fit.solution.n_iter) < 2 * estimator.max_iter:
            before = eta_of(fit)
            task = poisson_task(inputs, outcome, before)
            penalty = first.alpha, l1_ratio, first.regulariser.unit
            problem = build_problem(estimator, task, inputs.weights[None], *penalty)
            problem = replace(problem, factor_size=first.factor_size)
            spent = int(fit.solution.n_iter)
            fit = finish(inputs.samples, problem, fit.solution.iterate, spent, stopping)
            moved = np.cov(eta_of(fit) - before, aweights=outcome.weights, ddof=0) ** 0.5
            settled = bool(moved <= tolerance) or int(fit.solution.n_iter) == spent
    return task, GLMFit(fit.problem, replace(fit.solution, converged=fit.solution.converged & settled))


def partial_criteria(task: GLMTask, fit: GLMFit, outcome: Survival) -> Criteria:
    """`information_criteria` by the partial likelihood, in which the intercept is no parameter."""
    parameters = information_criteria(*fit, task.weights).parameters - 1
    loss = float(outcome.risk_sets(outcome.weights).loss(eta_of(fit)))
    count = sample_count(task.weights)
    scaled = -loss * count / outcome.weights.sum()
    return Criteria(2 * loss, -loss, parameters, bic(scaled, parameters, count), aic(scaled, parameters))
