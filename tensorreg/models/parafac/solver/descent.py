"""Block coordinate descent: Algorithms 1 and 2.

A block is a whole factor. Its rows are independent elastic nets on R coefficients, so the fixed points are
those of the paper's column updates, and no residual tensor is formed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from math import inf, isqrt
from operator import attrgetter, itemgetter
from typing import Any

import torch
from torch import Tensor

from tensorreg.models.parafac.solver.constrained import update_constrained
from tensorreg.models.parafac.solver.contractions import apply_gram, normal_equations, squared_error
from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.models.parafac.solver.rows import update_rows
from tensorreg.objectives.parafac import FactorPenalty
from tensorreg.runtime.checkpoint import State, loop
from tensorreg.runtime.memory import batches, budget
from tensorreg.runtime.progress import track


@dataclass(frozen=True)
class Limits:
    tol: float
    max_iter: int
    verbose: bool | int = False


@dataclass(frozen=True)
class CPFit:
    """One solution. Its stack has a single start and no dead component."""

    stack: Tensor
    squared_error: float
    n_iter: int
    converged: bool

    @property
    def rank(self) -> int:
        return self.stack.shape[2]

    def factors(self, shape: tuple[int, ...]) -> list[Tensor]:
        return list(self.stack[:, 0].split(shape))

    def objective(self, penalty: FactorPenalty) -> float:
        return float(penalty.objective(self.squared_error, self.stack))


def component_norms(factors: Sequence[Tensor]) -> Tensor:
    """`normalize(factors)[0]`, for which TensorLy takes six times as long: a fifth of a small sweep."""
    return torch.stack([factor.norm(dim=0) for factor in factors]).prod(0)


def exact_below(entries: Entries) -> float:
    """The squared error below which fits differ only by rounding and by when they were stopped."""
    return max(1e-10, 1e3 * torch.finfo(entries.dtype).eps ** 1.5) * entries.total


def lowest(fits: Sequence[CPFit], penalty: FactorPenalty) -> CPFit:
    return min(fits, key=lambda fit: fit.objective(penalty))


def conclude(entries: Entries, stack: Tensor, n_iter: int, converged: bool, error: float = 0.0) -> CPFit:
    """The fit of one balanced start. `error` is its squared error if the normal equations gave one."""
    stack = stack[:, :, stack.any(0)[0]]
    # That figure is a difference of sums as large as the data's, so a close fit leaves few digits of it.
    if stack.shape[2] == 0:
        error = entries.total
    elif error < 1e6 * torch.finfo(entries.dtype).eps * entries.total:
        error = squared_error(entries, stack[:, 0].split(entries.shape))
    return CPFit(stack, error, n_iter, converged)


def sweep(
    entries: Entries, stack: Tensor, penalty: FactorPenalty, l1: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Update every factor once. Returns the stack and, per start, its squared error and the progress.

    `l1` has the stack's shape, and is the penalty's except where an entry is held at zero. Progress is the
    squared length of the steps in their blocks' curvature: zero at a critical point only, and about twice
    the fall of the objective.
    """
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
    error = entries.total + (new * (bends[-1] - slope - rhs)).sum((0, 2))
    moved = torch.cat(factors)
    step = moved - stack
    return penalty.balance(moved), error, (step * torch.cat(bends).addcmul_(l2, step)).sum((0, 2)) + progress


def _advance(entries: Entries, penalty: FactorPenalty, run: State) -> State:
    """Sweep from a point extrapolated along the last move, and keep the result only if it is lower."""
    stack, momentum = run["stack"], run["momentum"]
    ahead = torch.lerp(stack, run["previous"], -momentum[:, None]) * (stack != 0)
    new, error, progress = sweep(entries, ahead, penalty, run["l1"])
    objective = penalty.objective(error, new)
    kept = (objective < run["objective"]) | (momentum == 0)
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


def _retire(state: State, entries: Entries, stopping: Limits, racing: bool, ignored: Sequence[float]) -> None:
    """Take out the starts that have ended and, in a race, those that cannot catch up with one that has."""
    run, left = state["run"], stopping.max_iter - state["iteration"]
    # An exact fit has no objective to compare with, and rounding moves the factors for ever.
    floor = (1e-8 * stopping.tol + torch.finfo(entries.dtype).eps ** 1.5) * entries.total
    report = torch.stack(
        [run[name] for name in ("start", "objective", "progress", "fall", "error")], 1
    ).tolist()
    going = {}
    for place, (start, objective, progress, fall, error) in enumerate(report):
        own = objective - ignored[int(start)] / 2 if ignored else objective
        converged = progress <= 2 * stopping.tol * max(own, 0) + floor
        if converged or not left:
            stack = run["stack"][:, place : place + 1].clone()
            state["ended"].append([start, objective, stack, state["iteration"], converged, error])
        else:
            going[place] = objective - left * max(fall, 0)
    if racing and state["ended"]:
        best = min(ended[1] for ended in state["ended"])
        going = {place: reach for place, reach in going.items() if reach < best - floor}
    if not going:
        state["run"] = None
    elif len(going) < len(report):
        state["run"] = {
            name: part[:, list(going)] if part.ndim == 3 else part[list(going)] for name, part in run.items()
        }


@torch.inference_mode()  # a sweep of a small tensor is mostly torch's bookkeeping
def iterate(
    entries: Entries,
    stack: Tensor,
    penalty: FactorPenalty,
    l1: Tensor,
    stopping: Limits,
    racing: bool,
    ignored: Sequence[float] = (),
) -> list[list[Any]]:
    """For each start that ran to its end: its number, its objective, and the arguments of `conclude`.

    `ignored` is, for each start, the sum of squares of the samples whose scores `l1` holds at zero.
    """
    numbers = torch.arange(stack.shape[1], dtype=stack.dtype, device=stack.device)
    run = {"start": numbers, "stack": stack, "previous": stack, "l1": l1}
    run |= dict.fromkeys(["momentum", "streak"], torch.zeros_like(numbers))
    run |= dict.fromkeys(["objective", "error", "progress"], numbers + inf)
    with loop("descent") as checkpoint:
        state = checkpoint.resume({"run": run, "iteration": 0, "ended": []})
        for _ in track(range(state["iteration"], stopping.max_iter), "sweeps", stopping.verbose):
            if state["run"] is None:
                break
            state["run"] = _advance(entries, penalty, state["run"])
            state["iteration"] += 1
            _retire(state, entries, stopping, racing, ignored)
            checkpoint.mark(state)
    return sorted(state["ended"], key=itemgetter(0))


def descend(entries: Entries, stack: Tensor, penalty: FactorPenalty, stopping: Limits) -> list[CPFit]:
    """Algorithm 1 from all starts of `stack` at once. Those that cannot become the lowest are left out."""
    if stack.shape[2] == 0:
        return [conclude(entries, stack[:, :1], 0, True)]
    ended = iterate(entries, stack, penalty, torch.full_like(stack, penalty.l1), stopping, racing=True)
    fits = []
    for _, _, end, n_iter, converged, error in ended:
        dying = _dying(entries, end, penalty, error)
        fits.append(
            conclude(entries, end * ~dying, n_iter, converged, 0.0 if end[..., dying].any() else error)
        )
    return fits


def _dying(entries: Entries, stack: Tensor, penalty: FactorPenalty, error: float) -> Tensor:
    """The components of one start that a ridge is taking to zero, which it never reaches.

    At a critical point the residual's pull on a component balances the penalty's, so a component that costs
    more than the whole residual could pay for is on its way out.
    """
    weights = component_norms(stack[:, 0].split(entries.shape))
    affordable = len(entries.shape) * weights * (max(error, 0) ** 0.5 + weights)
    negligible = weights**2 <= torch.finfo(stack.dtype).eps ** 1.5 * entries.total
    return negligible | (torch.add(*penalty.shares(stack)).sum(0) > 2 * affordable)


def refit(entries: Entries, fits: Sequence[CPFit], penalty: FactorPenalty, stopping: Limits) -> list[CPFit]:
    """Algorithm 2: least squares on the non-zero entries of each fit. Fits of one rank share their passes."""
    refits: list[CPFit] = []
    for rank, group in groupby(fits, key=attrgetter("rank")):
        stacks = [fit.stack for fit in group]
        for batch in start_batches(entries, len(stacks), rank):
            stack = torch.cat(stacks[batch], 1)
            if rank == 0:
                refits += [conclude(entries, empty, 0, True) for empty in stacks[batch]]
                continue
            l1 = torch.zeros_like(stack).masked_fill_(stack == 0, inf)
            ended = iterate(entries, stack, penalty.at(0.0), l1, stopping, racing=False)
            refits += [conclude(entries, *start[2:]) for start in ended]
    return refits


def start_batches(entries: Entries, count: int, rank: int) -> list[slice]:
    """Runs of starts whose working arrays stay within the budget, and small beside a large tensor."""
    rows = max(*entries.shape, isqrt(entries.size))
    limit = min(budget(), max(2**25, entries.size * entries.dtype.itemsize // 4))
    return batches(count, 32 * rows * rank ** (1 if entries.complete else 2), limit)
