"""The step of two modes that share their factor, as a connectome's do.

The score is quadratic in that factor, with twice the slope that it has in either mode alone. So half of one
mode's own step, taken in both, is a Gauss-Newton step, and has the stationary points of the tied problem.
"""

import torch
from torch import Tensor

from tensorreg.block.problem import BlockProblem, Iterate, tie_signs


def update_tied(
    problem: BlockProblem, point: Iterate, design: Tensor, means: Tensor, damping: Tensor
) -> tuple[Iterate, Tensor]:
    """`BlockProblem.update` of both tied modes, from the first one's design. Damping shortens the step."""
    assert problem.tied is not None
    first, second = problem.tied
    old = point.factors[first]
    new, fixed, size = problem.update(point, first, design, means, torch.ones_like(damping))
    length = (1 / damping.clamp_min(1)).view(-1, 1, 1, 1)
    # Half steps would never reach a zero, so they go all the way there. Under damping only small entries do.
    vanishes = (new == 0) & (old.abs() <= length.square() * old.abs().amax((2, 3), keepdim=True))
    shared = torch.where(vanishes, 0, torch.lerp(old, new, length / 2))
    factors = list(point.factors)
    factors[first] = shared
    factors[second] = shared * tie_signs(old, point.factors[second])
    return Iterate(factors, torch.lerp(point.fixed, fixed, length[..., 0])), size * length.flatten().square()
