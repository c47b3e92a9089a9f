"""Several problems on one X as one batch, in which each member has its own y, covariates and alpha."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from tensorreg.block.problem import Stopping
from tensorreg.models.glm.fused import FusedProblem
from tensorreg.models.glm.problem import GLMProblem
from tensorreg.objectives.penalties import ElasticNet
from tensorreg.runtime.transfer import send


@dataclass(frozen=True, kw_only=True)
class JointProblem(FusedProblem):
    """`y`, `offset` and `basis` have the members in front, and `strength` is (B, 1, 1, 1).

    Only the kernel descends on it.
    """

    alphas: Tensor  # (B,): `strength` in double precision

    per_member: ClassVar = (*FusedProblem.per_member, "y", "offset", "basis", "strength", "alphas")

    def _settings(self, net: ElasticNet, stopping: Stopping) -> Tensor:
        numbers = [[net.l1_ratio, net.l2_ratio, 0, 0], [0, 0, stopping.tol, stopping.max_iter]]
        ratios, limits = send(numbers, self.alphas.device, torch.float64)
        return torch.addcmul(limits, self.alphas[:, None], ratios)


def joined(problems: Sequence[GLMProblem]) -> GLMProblem:
    """The members of all the problems, in their order. Several must be fused, and differ in no setting."""
    first = problems[0]
    if len(problems) == 1:
        return first
    sizes = [len(problem) for problem in problems]
    device = first.weights.device
    alphas = send(np.repeat([problem.alpha for problem in problems], sizes), device, torch.float64)
    scales = [problem.scale for problem in problems if problem.scale is not None]

    def by_member(tables: list[Tensor]) -> Tensor:
        return torch.cat([table.expand(size, -1, -1) for table, size in zip(tables, sizes)])

    return replace(
        JointProblem(**vars(first), alphas=alphas),
        weights=torch.cat([problem.weights for problem in problems]),
        null_fixed=torch.cat([problem.null_fixed for problem in problems]),
        y=by_member([problem.y for problem in problems]),
        offset=by_member([problem.offset for problem in problems]),
        basis=by_member([problem.basis for problem in problems]),
        fold=torch.arange(sum(sizes), device=device),
        scales=torch.cat(scales) if scales else None,
        determined=_determined(problems),
        alpha=1.0,
        strength=alphas.to(first.weights.dtype).view(-1, 1, 1, 1),
        factor_size=1.0,
    )


def _determined(problems: Sequence[GLMProblem]) -> Tensor | None:
    if all(problem.determined is None for problem in problems):
        return None
    basis = problems[0].basis
    identity = torch.eye(len(basis), dtype=basis.dtype, device=basis.device)
    return torch.cat(
        [
            identity.expand(len(problem), -1, -1)
            if problem.determined is None
            else problem.determined[problem.fold]
            for problem in problems
        ]
    )


def members_of(problems: Sequence[GLMProblem], each: int = 1) -> list[slice]:
    """Where each problem's rows are in a result of the `joined` one, which has so many for `each` member."""
    edges = accumulate((each * len(problem) for problem in problems), initial=0)
    return [slice(start, stop) for start, stop in pairwise(edges)]
