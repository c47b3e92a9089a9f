"""Stochastic block coordinate descent with Adamax steps: Algorithm 4.

A step draws a set of indices in every mode, and updates each factor from the fibres through the other
modes' sets. An iteration is a round of steps, after which the objective is estimated on a fixed sample.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import outer_rows
from tensorreg.kernels.adamax import FIRST_DECAY, adamax_step
from tensorreg.models.parafac.solver.contractions import apply_gram, normal_equations
from tensorreg.models.parafac.solver.descent import CPFit, Limits, balanced, conclude
from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.models.parafac.solver.sampling import generator, grid_offsets, sample_sizes
from tensorreg.objectives.parafac import FactorPenalty, residual
from tensorreg.runtime.checkpoint import State, loop
from tensorreg.runtime.graphs import repeat
from tensorreg.runtime.progress import track
from tensorreg.runtime.transfer import send

# First step lengths as shares of a column's norm: from anywhere, from another penalty's solution, and from
# an estimate of this one.
COLD_RATE, WARM_RATE, CLOSE_RATE = 0.6, 0.02, 0.002
_ROUND = 20
_RATE_DECAY = 0.2
_MONITORED = 2**14


def default_batch(entries: Entries, rank: int) -> list[int]:
    """Indices per mode, such that an entry of a factor is estimated from a few hundred observed values."""
    order, fibres = len(entries.shape), max(256, 16 * rank) * entries.size / entries.count
    sizes = [1] * order
    for mode in range(order):
        others = [other for other in range(order) if other != mode]
        for other, size in zip(others, sample_sizes([entries.shape[other] for other in others], fibres)):
            sizes[other] = max(sizes[other], size)
    return sizes


class _Monitor:
    """The objective, estimated on entries that are drawn once."""

    def __init__(self, entries: Entries, rng: np.random.Generator) -> None:
        wanted = min(_MONITORED * entries.size // entries.count, 64 * _MONITORED)
        offsets = (
            np.arange(entries.size) if entries.size <= wanted else rng.integers(entries.size, size=wanted)
        )
        offsets = np.sort(offsets)
        values, observed = entries.take(torch.as_tensor(offsets, device=entries.device))
        positions = torch.as_tensor(np.stack(np.unravel_index(offsets, entries.shape)), device=entries.device)
        if observed is not None:
            values, positions = values[observed], positions[:, observed]
        self.values, self.positions = values.double(), positions
        self.weight = entries.count / max(len(values), 1)

    def objective(self, stack: Tensor, penalty: FactorPenalty) -> Tensor:
        rows = (factor.index_select(0, at) for factor, at in zip(stack.split(penalty.shape), self.positions))
        errors = residual(reduce(torch.Tensor.mul_, rows).sum(2), self.values[:, None], None)
        return penalty.objective(self.weight * errors.square().sum(0), stack)


def _pick(columns: Tensor, indices: Tensor) -> Tensor:
    """`columns[:, indices]`. On a GPU, `index_select` would take so few indices one after another."""
    if columns.is_cpu:
        return columns.index_select(1, indices)
    return columns.gather(1, indices.expand(len(columns), -1))


def _sampled_equations(
    entries: Entries, columns: Sequence[Tensor], chosen: Sequence[Tensor], mode: int, starts: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Per column, the slope and curvature (C, I_n) on the sampled fibres, and the fibres' share of ‖h‖²."""
    size, others = entries.shape[mode], [other for other in range(len(columns)) if other != mode]
    indices = [*chosen[:mode], torch.arange(size, device=entries.device), *chosen[mode + 1 :]]
    values, observed = entries.take(grid_offsets(entries.shape, indices))

    def unfolded(block: Tensor) -> Tensor:  # (fibres, I_n)
        return block.movedim(mode, -1).reshape(-1, size).double()

    design = outer_rows([_pick(columns[other], chosen[other]) for other in others])  # (C, fibres)
    squares = design.square()
    sampled = squares.sum(1, keepdim=True)
    design, column = design.view(starts, -1, design.shape[1]), columns[mode].view(starts, -1, size)
    if observed is None:
        slope = design @ unfolded(values) - (design @ design.mT) @ column
        curvature = sampled.expand(-1, size)
    else:
        weights = unfolded(observed.view(torch.uint8))
        slope = design @ ((unfolded(values) - design.mT @ column) * weights)
        curvature = squares @ weights
    whole = reduce(torch.mul, (columns[other].square().sum(1) for other in others))
    return slope.view(-1, size), curvature, (sampled[:, 0] / whole).nan_to_num(0.0)


class _StepSettings(NamedTuple):
    """All but `starts` have an entry for each mode."""

    l1: Sequence[Tensor]
    l2: Sequence[Tensor]
    nonnegative: list[bool]
    batch: list[int]
    starts: int


class _Moving(NamedTuple):
    """What a step updates in place, for each mode."""

    columns: list[Tensor]
    moments: list[Tensor]
    peaks: list[Tensor]


def _run_round(
    entries: Entries, penalty: FactorPenalty, state: State, batch: Sequence[int], draws: Tensor
) -> Tensor:
    """The stack after one round of steps. The moments in `state` are updated."""
    stack = state["stack"]
    starts, rank = stack.shape[1:]
    columns = [
        factor.flatten(1).T.clone(memory_format=torch.contiguous_format)
        for factor in stack.split(entries.shape)
    ]
    # One length for all columns of a start lets a small one turn quickly towards what is still unexplained.
    typical = (stack.square().sum((0, 2)) / (rank * len(columns))).sqrt()
    lengths, ages = (value.repeat_interleave(rank) for value in (state["rate"] * typical, state["age"]))
    ridge = penalty.l2[:, 0, 0]
    l1, l2 = torch.full_like(ridge, penalty.l1).split(entries.shape), ridge.split(entries.shape)
    signs = [penalty.is_nonnegative(mode) for mode in range(len(columns))]
    settings = _StepSettings(l1, l2, signs, list(batch), starts)
    moving = _Moving(columns, state["moments"], state["peaks"])
    if entries.is_capturable:
        steps = torch.arange(1, len(draws) + 1, device=entries.device)
        schedule = lengths / (1 - FIRST_DECAY ** (ages + steps[:, None]))
        constants = (entries.for_graphs(), settings, draws, schedule)
        moving, _ = repeat(_next_step, len(draws), (moving, steps[:1] - 1), *constants)
        columns, state["moments"], state["peaks"] = moving
    else:
        for step, drawn in enumerate(draws, start=1):
            _step(entries, settings, drawn, lengths / (1 - FIRST_DECAY ** (ages + step)), moving)
    return balanced(torch.cat(columns, 1).T.reshape(stack.shape), penalty)


def _step(entries: Entries, settings: _StepSettings, drawn: Tensor, length: Tensor, moving: _Moving) -> None:
    """Move every mode's columns once, on the fibres through the `drawn` indices."""
    chosen = drawn.split(settings.batch)
    for mode, (column, moments, peaks) in enumerate(zip(*moving)):
        slope, curvature, share = _sampled_equations(entries, moving.columns, chosen, mode, settings.starts)
        l1, l2, nonnegative = settings.l1[mode], settings.l2[mode], settings.nonnegative[mode]
        adamax_step(column, moments, peaks, slope, curvature, l1, l2, share, length, nonnegative)


def _next_step(
    entries: Entries, settings: _StepSettings, draws: Tensor, schedule: Tensor, state: tuple[_Moving, Tensor]
) -> tuple[_Moving, Tensor]:
    """`_step` for a graph, which counts the steps on the device."""
    moving, number = state
    _step(entries, settings, draws.index_select(0, number)[0], schedule.index_select(0, number)[0], moving)
    return moving, number.add_(1)


def _draw_round(entries: Entries, batch: Sequence[int], seed: int, number: int) -> Tensor:
    """The sorted indices of every step of a round, the modes end to end: (steps, Σ batch sizes)."""
    rng = generator(seed, "round", number)
    draws = [
        np.sort([rng.choice(size, part, replace=False) for _ in range(_ROUND)])
        for size, part in zip(entries.shape, batch)
    ]
    return send(np.hstack(draws), entries.device)


def _judge_round(state: State, stack: Tensor, objective: Tensor, least_fall: Tensor) -> None:
    """Keep a round that lowered the estimate. After one that gained too little, restart at a shorter step."""
    lower, going = objective < state["objective"], objective < state["objective"] - least_fall
    state["stack"] = torch.where(lower[:, None], stack, state["stack"])
    state["objective"] = torch.where(lower, objective, state["objective"])
    state["rate"] = torch.where(going, state["rate"], state["rate"] * _RATE_DECAY)
    state["age"] = (state["age"] + _ROUND) * going
    by_column = going.repeat_interleave(stack.shape[2])
    for moments, peaks in zip(state["moments"], state["peaks"]):
        moments *= by_column[:, None]
        peaks *= by_column


@torch.inference_mode()
def descend_adamax(
    entries: Entries,
    stack: Tensor,
    penalty: FactorPenalty,
    stopping: Limits,
    batch: Sequence[int],
    rate: float,
    seed: int,
) -> list[CPFit]:
    """Minimise eq. 7 from all starts of `stack` on shared samples.

    A start's step length is cut whenever a round fails to lower its estimated objective. The run ends when
    every rate is below √tol/10.
    """
    if stack.shape[2] == 0:
        return [conclude(entries, stack[:, :1], 0, True)]
    monitor, count = _Monitor(entries, generator(seed, "monitor")), prod(stack.shape[1:])
    factors = enumerate(stack.split(entries.shape))
    stack = torch.cat([own.clamp_min(0) if penalty.is_nonnegative(mode) else own for mode, own in factors])
    initial = {
        "stack": stack,
        "objective": monitor.objective(stack, penalty),
        "rate": stack.new_full(stack.shape[1:2], rate),
        "age": stack.new_zeros(stack.shape[1]),  # of the moments, in steps
        "moments": [stack.new_zeros(count, size) for size in entries.shape],
        "peaks": [stack.new_zeros(count) for _ in entries.shape],
        "iteration": 0,
        "converged": False,
    }
    with loop("adamax") as checkpoint:
        state = checkpoint.resume(initial)
        upcoming = None
        for number in track(range(state["iteration"], stopping.max_iter), "rounds", stopping.verbose):
            if state["converged"]:
                break
            draws = _draw_round(entries, batch, seed, number) if upcoming is None else upcoming
            moved = _run_round(entries, penalty, state, batch, draws)
            objective = monitor.objective(moved, penalty)
            _judge_round(state, moved, objective, stopping.tol**0.5 * objective + 1e-14 * entries.total)
            if moved.is_cuda:  # the host draws while the device is still at work
                upcoming = _draw_round(entries, batch, seed, number + 1)
            state["converged"] = float(state["rate"].max()) <= stopping.tol**0.5 / 10
            state["iteration"] = number + 1
            checkpoint.mark(state)
    ends = zip(state["stack"].split(1, 1), _squared_errors(entries, state["stack"]))
    return [conclude(entries, end, state["iteration"], state["converged"], error) for end, error in ends]


def _squared_errors(entries: Entries, stack: Tensor) -> list[float]:
    """Those of all starts from one GEMM. With gaps the residuals are cheaper, and zeros ask for them."""
    if not entries.complete:
        return [0.0] * stack.shape[1]
    factors = list(stack.split(entries.shape))
    gram, rhs = next(normal_equations(entries, factors))
    return (entries.total + (factors[0] * (apply_gram(gram, factors[0]) - 2 * rhs)).sum((0, 2))).tolist()
