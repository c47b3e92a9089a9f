"""One sweep over the modes, and what is needed to judge it."""

import torch
from torch import Tensor

from tensorreg.block import anderson
from tensorreg.block.problem import BlockProblem, Iterate
from tensorreg.block.sweeps.tied import update_tied
from tensorreg.samples import Samples

Rows = dict[str, Tensor]  # every tensor has a row per member


def sweep(
    samples: Samples, problem: BlockProblem, point: Iterate, damping: Tensor, is_first: bool
) -> tuple[Rows, Tensor, Rows]:
    """The point after one sweep, the size of its steps and, on the first sweep, the point before it."""
    if problem.tied is not None:
        return _tied_sweep(samples, problem, point, damping, is_first)
    factors, fixed = list(point.factors), point.fixed
    before: Rows = {}
    vectors = [factor.flatten(0, 2) for factor in factors]
    steps = torch.zeros_like(damping)
    for mode, reduced in enumerate(samples.sweep(vectors, problem.scale)):
        design, means = problem.centre(reduced.reshape(*fixed.shape[:2], -1, samples.n))
        if is_first and mode == 0:
            before = evaluate(problem, point, mode, design, means)
        factors[mode], fixed, step = problem.update(Iterate(factors, fixed), mode, design, means, damping)
        vectors[mode], steps = factors[mode].flatten(0, 2), steps + step
    return evaluate(problem, Iterate(factors, fixed), mode, design, means), steps, before


def _tied_sweep(
    samples: Samples, problem: BlockProblem, point: Iterate, damping: Tensor, is_first: bool
) -> tuple[Rows, Tensor, Rows]:
    """`sweep`, in which the tied modes step together, and then each of the others."""
    assert problem.tied is not None

    def design_of(point: Iterate, mode: int) -> tuple[Tensor, Tensor]:
        reduced = samples.reduce([factor.flatten(0, 2) for factor in point.factors], mode, problem.scale)
        return problem.centre(reduced.reshape(*point.fixed.shape[:2], -1, samples.n))

    mode = problem.tied[0]
    point = Iterate(problem.tie(point.factors), point.fixed)
    design, means = design_of(point, mode)
    before = evaluate(problem, point, mode, design, means) if is_first else {}
    point, steps = update_tied(problem, point, design, means, damping)
    others = [other for other in range(len(point.factors)) if other not in problem.tied]
    if not others:  # the step has changed its own design
        design, means = design_of(point, mode)
    for mode in others:
        design, means = design_of(point, mode)
        factor, fixed, step = problem.update(point, mode, design, means, damping)
        point = Iterate([*point.factors[:mode], factor, *point.factors[mode + 1 :]], fixed)
        steps = steps + step
    return evaluate(problem, point, mode, design, means), steps, before


def evaluate(problem: BlockProblem, point: Iterate, mode: int, design: Tensor, means: Tensor) -> Rows:
    eta = problem.predictor(design, point.factors[mode], point.fixed)
    balanced = Iterate(problem.rebalance(point.factors), point.fixed)
    objective = problem.loss(eta) + problem.penalty(balanced.factors)
    return {
        "iterate": balanced.flatten(),
        "eta": eta,
        "shift": (point.factors[mode].flatten(2) * means).sum(2),
        "objective": objective.nan_to_num(torch.inf, torch.inf),
    }


def zigzags(point: Iterate) -> bool:
    """Whether longer steps can help. One block has no corners, and several outputs overshoot as it is."""
    return len(point.factors) > 1 and point.fixed.shape[1] == 1


def blur(swept: Rows) -> Tensor:
    """By how much the rounding error of η grows, where an X that lies far from zero is centred."""
    return swept["shift"].abs().amax(1) / swept["eta"].std((1, 2), correction=0)


def keep_accepted(accepted: Tensor, swept: Rows, live: Rows) -> Rows:
    return {
        name: torch.where(accepted.view(-1, *[1] * (new.ndim - 1)), new, live[name])
        for name, new in swept.items()
    }


def extrapolate(live: Rows, like: Iterate, nonnegative: bool) -> Tensor:
    """Anderson's proposal for where the next sweep begins."""
    measured = live["iterate"].shape[1] - like.fixed.shape[1:].numel()
    proposal = live["iterate"] + anderson.jump(live["history"], measured)
    if nonnegative:
        proposal[:, :measured].clamp_(min=0)
    return proposal
