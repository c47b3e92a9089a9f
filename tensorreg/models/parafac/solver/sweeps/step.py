"""One sweep over the factors, with its extrapolation."""

from dataclasses import dataclass
from math import inf

import torch
from torch import Tensor

from tensorreg.models.parafac.solver.contractions import apply_gram, normal_equations
from tensorreg.models.parafac.solver.problem import Observed, Problem
from tensorreg.models.parafac.solver.rows import update_rows
from tensorreg.models.parafac.solver.sweeps.constrained import update_constrained
from tensorreg.objectives.parafac import FactorPenalty

Run = dict[str, Tensor]  # stacks, and vectors with an entry for each start
# A start's number, objective, stack, sweeps, whether it converged, and its squared error.
End = tuple[float, float, Tensor, int, bool, float]


@dataclass(frozen=True)
class Limits:
    tol: float
    max_iter: int
    verbose: bool | int = False


def least_progress(entries: Observed, stopping: Limits) -> float:
    """An exact fit has no objective to compare with, and rounding moves the factors for ever."""
    return (1e-8 * stopping.tol + torch.finfo(entries.dtype).eps ** 1.5) * entries.total


def first_run(stack: Tensor, l1: Tensor) -> Run:
    numbers = torch.arange(stack.shape[1], dtype=stack.dtype, device=stack.device)
    run = {"start": numbers, "stack": stack, "previous": stack, "l1": l1}
    run |= dict.fromkeys(["momentum", "streak"], torch.zeros_like(numbers))
    return run | dict.fromkeys(["objective", "error", "progress", "fall"], numbers + inf)


def sweep(
    entries: Observed, stack: Tensor, penalty: FactorPenalty, l1: Tensor, total: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Update every factor once. Returns the stack and, per start, its squared error and the progress.

    `l1` has the stack's shape, and is the penalty's except where an entry is held at zero. Progress is the
    squared length of the steps in their blocks' curvature: zero at a critical point only, and about twice
    the fall of the objective. In a graph, `total` stands for `entries.total`.
    """
    if isinstance(entries, Problem):
        return entries.sweep(stack, penalty, l1)
    factors, l2 = list(stack.split(entries.shape)), penalty.l2.expand_as(stack).contiguous()
    weights, bends = zip(l1.split(entries.shape), l2.split(entries.shape)), []
    progress: Tensor | float = 0.0
    for mode, (gram, rhs) in enumerate(normal_equations(entries, factors)):
        old = factors[mode]
        slope = rhs - apply_gram(gram, old)
        if penalty.constraints:
            new, smoothing = update_constrained(penalty, factors, mode, (gram, slope), next(weights))
            progress = progress + smoothing
        else:
            new = update_rows(gram, slope, old, *next(weights), penalty.is_nonnegative(mode))
        factors[mode] = new
        bends.append(apply_gram(gram, new - old))
    error = (entries.total if total is None else total) + (new * (bends[-1] - slope - rhs)).sum((0, 2))
    moved = torch.cat(factors)
    step = moved - stack
    return penalty.balance(moved), error, (step * torch.cat(bends).addcmul_(l2, step)).sum((0, 2)) + progress


def advance(
    entries: Observed,
    penalty: FactorPenalty,
    run: Run,
    total: Tensor | None = None,
    running: Tensor | None = None,
) -> Run:
    """Sweep from a point extrapolated along the last move, and keep the result only if it is lower.

    Starts that are not `running` keep what they have.
    """
    stack, momentum = run["stack"], run["momentum"]
    ahead = torch.lerp(stack, run["previous"], -momentum[:, None]) * (stack != 0)
    new, error, progress = sweep(entries, ahead, penalty, run["l1"], total)
    objective = penalty.objective(error, new)
    kept = (objective < run["objective"]) | (momentum == 0)
    kept = kept if running is None else kept & running
    streak = (run["streak"] + 1) * kept
    return run | {
        "stack": torch.where(kept[:, None], new, stack),
        "previous": stack,
        "objective": torch.where(kept, objective, run["objective"]),
        "error": torch.where(kept, error, run["error"]),
        "progress": torch.where(kept, progress, inf),
        "fall": torch.where(kept, run["objective"] - objective, inf),
        "streak": streak,
        "momentum": _momentum(streak, progress / run["progress"]),
    }


def _momentum(streak: Tensor, contraction: Tensor) -> Tensor:
    """Nesterov's weights, but no more than the rate of convergence: quick descent needs no push."""
    return torch.minimum((streak - 1).clamp_min(0) / (streak + 2), contraction.nan_to_num(0.0).sqrt())
