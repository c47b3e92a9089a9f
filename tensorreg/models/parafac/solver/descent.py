"""Block coordinate descent: Algorithms 1 and 2.

A block is a whole factor. Its rows are independent elastic nets on R coefficients, so the fixed points are
those of the paper's column updates, and no residual tensor is formed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from math import inf, isqrt
from operator import attrgetter

import torch
from torch import Tensor

from tensorreg.models.parafac.solver.contractions import squared_error
from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.models.parafac.solver.problem import Observed, Problem
from tensorreg.models.parafac.solver.sweeps import hosted, on_device
from tensorreg.models.parafac.solver.sweeps.step import End, Limits
from tensorreg.objectives.parafac import FactorPenalty
from tensorreg.runtime.checkpoint import loop
from tensorreg.runtime.graphs import replayed
from tensorreg.runtime.memory import batches, budget
from tensorreg.runtime.transfer import on_host, send_like

_FADED = 1e-9  # of the largest component's norm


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


def fits_on_host(fits: Sequence[CPFit]) -> list[CPFit]:
    """Copies for describing the fits. The host is quicker with such small arrays, and need not wait."""
    return [replace(fit, stack=stack) for fit, stack in zip(fits, on_host(*(fit.stack for fit in fits)))]


def balanced(stack: Tensor, penalty: FactorPenalty) -> Tensor:
    """`penalty.balance`, which on a GPU is one launch."""
    if stack.is_cuda and stack.numel() and not penalty.constraints and type(penalty) is FactorPenalty:
        return replayed(FactorPenalty.balance, penalty.for_graphs(), stack)
    return penalty.balance(stack)


def component_norms(factors: Sequence[Tensor]) -> Tensor:
    """`normalize(factors)[0]`, for which TensorLy takes six times as long: a fifth of a small sweep."""
    return torch.stack([factor.norm(dim=0) for factor in factors]).prod(0)


def exact_below(entries: Observed) -> float:
    """The squared error below which fits differ only by rounding and by when they were stopped."""
    return max(1e-10, 1e3 * torch.finfo(entries.dtype).eps ** 1.5) * entries.total


def lowest(fits: Sequence[CPFit], penalty: FactorPenalty) -> CPFit:
    return min(fits, key=lambda fit: fit.objective(penalty))


def conclude(entries: Observed, stack: Tensor, n_iter: int, converged: bool, error: float = 0.0) -> CPFit:
    """The fit of one balanced start. `error` is its squared error if the normal equations gave one."""
    stack = stack[:, :, stack.any(0)[0]]
    # That figure is a difference of sums as large as the data's, so a close fit leaves few digits of it.
    if stack.shape[2] == 0:
        error = entries.total
    elif error < 1e6 * torch.finfo(entries.dtype).eps * entries.total:
        error = squared_error(entries, stack[:, 0].split(entries.shape))
    return CPFit(stack, error, n_iter, converged)


@torch.inference_mode()  # a sweep of a small tensor is mostly torch's bookkeeping
def iterate(
    entries: Observed,
    stack: Tensor,
    penalty: FactorPenalty,
    l1: Tensor,
    stopping: Limits,
    racing: bool,
    ignored: Sequence[float] = (),
) -> list[End]:
    """For each start that ran to its end: its number, its objective, and the arguments of `conclude`.

    `ignored` is, for each start, the sum of squares of the samples whose scores `l1` holds at zero.
    """
    replays = isinstance(entries, Entries) and on_device.can_replay(entries, penalty, stack)
    with loop("descent") as checkpoint:
        state = checkpoint.resume(lambda: (on_device if replays else hosted).begin(stack, l1))
        # A checkpoint may have been written by the other loop, where the entries were held in another way.
        if replays and isinstance(entries, Entries) and "batch" in state:
            return on_device.finish(entries, penalty, stopping, racing, ignored, state, checkpoint)
        state = hosted.begin(stack, l1) if "batch" in state else state
        return hosted.finish(entries, penalty, stopping, racing, ignored, state, checkpoint)


def descend(entries: Observed, stack: Tensor, penalty: FactorPenalty, stopping: Limits) -> list[CPFit]:
    """Algorithm 1 from all starts of `stack` at once. Those that cannot become the lowest are left out."""
    if stack.shape[2] == 0:
        return [conclude(entries, stack[:, :1], 0, True)]
    ended = iterate(entries, stack, penalty, torch.full_like(stack, penalty.l1), stopping, racing=True)
    fits = []
    for _, _, end, n_iter, converged, error in ended:
        figures = (max(error, 0), torch.finfo(end.dtype).eps ** 1.5 * entries.total)
        if isinstance(entries, Problem):
            rest, has_lost = _without_faded(entries, end)
        elif end.is_cuda and not penalty.constraints:
            rest, has_lost = replayed(_without_dying, end, penalty.for_graphs(), *send_like(figures, end))
        else:
            rest, has_lost = _without_dying(end, penalty, *figures)
        fits.append(conclude(entries, rest, n_iter, converged, 0.0 if has_lost else error))
    return fits


def component_sizes(entries: Observed, factors: Sequence[Tensor]) -> Tensor:
    """The norm of each component, over all the arrays that it has a part in."""
    if isinstance(entries, Problem):
        return torch.stack([component_norms(part) for part in entries.parts(factors)]).norm(dim=0)
    return component_norms(factors)


def _without_faded(problem: Problem, stack: Tensor) -> tuple[Tensor, Tensor]:
    """One start without the components that have all but vanished, and whether there were any."""
    sizes = component_sizes(problem, stack[:, 0].split(problem.shape))
    faded = sizes <= _FADED * sizes.max()
    return stack * ~faded, (stack * faded).any()


def _without_dying(
    stack: Tensor, penalty: FactorPenalty, error: Tensor | float, negligible: Tensor | float
) -> tuple[Tensor, Tensor]:
    """One start without the components that a ridge is taking to zero, and whether there were any.

    At a critical point the residual's pull on a component balances the penalty's, so a component that costs
    more than the whole residual could pay for is on its way out. So is one whose square is `negligible`.
    """
    weights = component_norms(stack[:, 0].split(penalty.shape))
    affordable = len(penalty.shape) * weights * (error**0.5 + weights)
    dying = (weights**2 <= negligible) | (torch.add(*penalty.shares(stack)).sum(0) > 2 * affordable)
    return stack * ~dying, (stack * dying).any()


def refit(entries: Observed, fits: Sequence[CPFit], penalty: FactorPenalty, stopping: Limits) -> list[CPFit]:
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


def start_batches(entries: Observed, count: int, rank: int) -> list[slice]:
    """Runs of starts whose working arrays stay within the budget, and small beside a large tensor."""
    rows = max(*entries.shape, isqrt(entries.size))
    limit = min(budget(), max(2**25, entries.size * entries.dtype.itemsize // 4))
    return batches(count, 32 * rows * rank ** (1 if entries.complete else 2), limit)
