"""From a GLM estimator's arguments and data to a block problem, its solution and the torch module."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from tensorreg.algebra.orthogonal import orthogonal_factors
from tensorreg.block.descent import Stopping, descend, descend_from_best
from tensorreg.block.draft import draft
from tensorreg.block.given import init_starts, warm_starts
from tensorreg.block.problem import Iterate, Solution
from tensorreg.block.setup import FixedEffects, tied_modes, usable_rank
from tensorreg.block.start_options import drawn_starts, improved, init_kind
from tensorreg.estimator.arguments import check_flags, check_integer, check_number, check_option
from tensorreg.estimator.inputs import Inputs
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.glm.fused import FusedProblem, fused
from tensorreg.models.glm.problem import GLMProblem
from tensorreg.models.glm.response import Response
from tensorreg.nn.glm import GLM
from tensorreg.objectives.penalties import PENALTIES, ElasticNet, Penalty, Power, equalise_norms, make_penalty
from tensorreg.runtime import checkpoint
from tensorreg.samples import Samples
from tensorreg.selection.folds import separated
from tensorreg.selection.scaling import standardizes

_DRAFT_TOL = 3e-3  # how far a float32 draft is taken
_FUSED_TOL, _FUSED_SWEEPS = 1e-3, 40  # and how far by the kernel, whose steps are shorter


class GLMFit(NamedTuple):
    """A problem whose one member is the whole data, and its solution."""

    problem: GLMProblem
    solution: Solution


@dataclass(frozen=True)
class GLMTask:
    """Checked training data."""

    inputs: Inputs
    response: Response
    effects: FixedEffects
    weights: Tensor  # (1, n): the sample weights times the class weights

    @classmethod
    def of(cls, inputs: Inputs, response: Response, fit_intercept: bool) -> Self:
        effects = FixedEffects.of(inputs, fit_intercept)
        return cls(inputs, response, effects, response.weigh(inputs.weights[None]))

    def module(self, fit: GLMFit) -> GLM:
        (problem, solution), family = fit, self.response.family
        if not solution.objective.isfinite().all():
            raise ValueError(
                f"No start gives a valid mean under link={family.link_name!r}, or the data overflow "
                f"{self.inputs.samples.dtype}. Use the default link, fit an intercept, or rescale the data."
            )
        factors, intercept, covariate_coef, scale = self.effects.parameters(solution, problem.whole_scale)
        if len(problem.y) > 1:  # only differences between classes are determined
            intercept, covariate_coef = (part - part.mean(0) for part in (intercept, covariate_coef))
        if not problem.nonnegative and (problem.alpha == 0 or problem.regulariser == ElasticNet(0.0)):
            # Nothing else decides how a matrix's components are mixed.
            factors = [torch.stack(mode) for mode in zip(*map(orthogonal_factors, zip(*factors)))]
            factors = [factor.mT for factor in equalise_norms([factor.mT for factor in factors])]
        options = {"family": family.name, "link": family.link_name, "penalty_unit": problem.regulariser.unit}
        return GLM.from_factors(factors, intercept, covariate_coef, scale, **options)

    def lone_class_samples(self) -> int:
        """How many samples have a rare covariate level that lacks a class."""
        table, codes = self.inputs.covariates, self.response.codes
        if codes is None or table.shape[1] == 0:
            return 0
        return int(separated(to_numpy(table), codes, to_numpy(self.weights[0])).sum())

    @torch.no_grad()
    def objective(self, module: GLM, problem: GLMProblem) -> float:
        inputs, y = self.inputs, problem.y[0] if len(problem.y) == 1 else problem.y.argmax(0)
        data = (inputs.samples, y, inputs.covariates, self.weights[0], problem.offset.T)
        return float(module.objective(*data, alpha=problem.alpha, penalty=problem.regulariser))


def solve(estimator: Any, task: GLMTask) -> GLMFit:
    """The fit at the estimator's own rank and penalty."""
    samples, alpha = task.inputs.samples, check_number("alpha", estimator.alpha)
    rank = usable_rank(check_integer("rank", estimator.rank), samples.sample_shape)
    check_flags(estimator, "warm_start", "firth")
    unit = check_number("penalty_unit", estimator.penalty_unit, strict=True)
    problem = build_problem(estimator, task, task.inputs.weights[None], alpha, estimator.l1_ratio, unit)
    stopping = Stopping(estimator.tol, estimator.max_iter, estimator.verbose)
    last, fresh = vars(estimator).get("module_"), partial(choose_starts, estimator, samples, problem, rank)
    if estimator.warm_start and last is not None and last.family.name == problem.family.name:
        starts = warm_starts(last, samples, problem, task.effects, rank, len(problem.y), fresh)
        return GLMFit(problem, fit_glm(samples, problem, starts, stopping))
    quick = draft_glm(samples, problem, stopping)
    if quick[0] is samples:
        solution = fit_glm(samples, problem, fresh(), stopping)
        return GLMFit(problem, improved(estimator, samples, problem, solution, stopping))
    return _through_draft(samples, problem, quick, choose_starts(estimator, *quick, rank), stopping)


def _through_draft(
    samples: Samples,
    problem: GLMProblem,
    quick: tuple[Samples, GLMProblem],
    starts: Iterate,
    stopping: Stopping,
) -> GLMFit:
    """Go most of the way on the float32 copy, and finish in double precision."""
    compiled, spent = fused(*quick, unpenalised=True), 0
    stages = [
        (quick[1], replace(stopping, tol=max(stopping.tol, _DRAFT_TOL), max_iter=stopping.max_iter // 2))
    ]
    with ExitStack() as scope:
        if isinstance(compiled, FusedProblem) and compiled.entries is not None:
            # The kernel is quicker while entries are little correlated; else exact blocks take over.
            sweeps = min(stopping.max_iter // 4, _FUSED_SWEEPS)
            stages.insert(0, (compiled, Stopping(max(stopping.tol, _FUSED_TOL), sweeps)))
            scope.enter_context(checkpoint.loop("stages"))  # apart from the loops of a fit without the kernel
        for stage, until in stages:
            drafted = fit_glm(quick[0], stage, starts, until)
            starts, spent = drafted.iterate, spent + int(drafted.n_iter)
            if drafted.converged:
                break
        return finish(samples, problem, starts, spent, replace(stopping, max_iter=stopping.max_iter - spent))


def read_penalty(estimator: Any, l1_ratio: float, unit: float) -> Penalty:
    check_flags(estimator, "nonnegative")
    shape = estimator.penalty_shape
    return make_penalty(
        check_option("penalty", estimator.penalty, PENALTIES),
        check_number("l1_ratio", l1_ratio, 0, 1),
        None if shape is None else check_number("penalty_shape", shape),
        unit,
    )


def build_problem(
    estimator: Any, task: GLMTask, weights: Tensor, alpha: float, l1_ratio: float, unit: float = 1.0
) -> GLMProblem:
    """A member for each row of `weights`."""
    samples, response = task.inputs.samples, task.response
    checkpoint.identify(X=samples, offset=response.offset)
    return GLMProblem(
        **task.effects.problem_fields(
            samples, response.weigh(weights), standardizes(estimator), len(response.y)
        ),
        y=response.y,
        offset=response.offset,
        family=response.family,
        regulariser=read_penalty(estimator, l1_ratio, unit),
        alpha=alpha,
        nonnegative=bool(estimator.nonnegative),
        tied=tied_modes(estimator, task.inputs),
    ).with_null_model()


def draft_glm(samples: Samples, problem: GLMProblem, stopping: Stopping) -> tuple[Samples, GLMProblem]:
    # A few sweeps would not repay the copy.
    return (
        draft(samples, problem, problem.y, problem.offset) if stopping.max_iter >= 10 else (samples, problem)
    )


def choose_starts(estimator: Any, samples: Samples, problem: GLMProblem, rank: int) -> Iterate:
    """The starts that `init` and `n_init` ask for, a member's next to each other."""
    if init_kind(estimator) == "given":
        return init_starts(estimator.init, samples, problem, rank, len(problem.y))
    return drawn_starts(estimator, samples, problem, rank, penalised=problem.alpha > 0)


def fit_glm(
    samples: Samples, problem: GLMProblem, starts: Iterate, stopping: Stopping, trial: int = 4
) -> Solution:
    """The best solution from each member's `starts`, which compete for `trial` sweeps."""
    penalty = problem.regulariser
    if isinstance(penalty, Power) and penalty.exponent < 1 and problem.alpha > 0:
        # Such a penalty never lets an entry leave zero, so a weak lasso first says which entries matter.
        alpha = problem.alpha * problem.factor_size ** (penalty.exponent - 1) / 10
        lasso = replace(problem, regulariser=ElasticNet(1.0), alpha=alpha).repeat(len(starts) // len(problem))
        starts = descend(samples, lasso, starts, Stopping(stopping.tol, 3)).iterate
    return descend_from_best(samples, problem, starts, stopping, (trial,))


def finish(samples: Samples, problem: GLMProblem, point: Iterate, spent: int, stopping: Stopping) -> GLMFit:
    """Go on, in the precision of `samples`, from a `point` that took `spent` sweeps to reach."""
    solution = descend(samples, problem, point.to(samples.dtype), stopping)
    return GLMFit(problem, replace(solution, n_iter=solution.n_iter + spent))
