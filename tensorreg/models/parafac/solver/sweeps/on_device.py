"""Sweeps that a GPU reviews by itself, so that each is one replay of a graph.

The rules are those of `hosted`. Shapes never change: a start that has ended stays in the stack as it is.
"""

from collections.abc import Sequence
from math import inf

import torch
from torch import Tensor

from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.models.parafac.solver.sweeps.step import End, Limits, Run, advance, first_run, least_progress
from tensorreg.objectives.parafac import FactorPenalty
from tensorreg.runtime.checkpoint import Loop, State
from tensorreg.runtime.graphs import Repeated, gains_from_replay, sweeps_per_read
from tensorreg.runtime.progress import track
from tensorreg.runtime.transfer import send_like

# A start is running, has been outrun in a race, has used up its sweeps, or has converged.
_RUNNING, _OUTRUN, _EXHAUSTED, _CONVERGED = range(4)


def can_replay(entries: Entries, penalty: FactorPenalty, stack: Tensor) -> bool:
    """The updates under constraints need the host."""
    return entries.is_capturable and not penalty.constraints and gains_from_replay(_pass_work(entries, stack))


def _pass_work(entries: Entries, stack: Tensor) -> int:
    _, starts, rank = stack.shape
    return entries.size * starts * (rank if entries.complete else rank * (rank + 3) // 2)


def begin(stack: Tensor, l1: Tensor) -> State:
    run = first_run(stack, l1)
    return {"batch": run | dict.fromkeys(["status", "sweeps"], run["streak"]), "iteration": 0, "done": False}


def finish(
    entries: Entries,
    penalty: FactorPenalty,
    stopping: Limits,
    racing: bool,
    ignored: Sequence[float],
    state: State,
    checkpoint: Loop,
) -> list[End]:
    stack, done = state["batch"]["stack"], state["done"]
    numbers = [entries.total, stopping.tol, least_progress(entries, stopping), stopping.max_iter]
    limits = send_like([*numbers, *(ignored or [0.0] * stack.shape[1])], stack)
    sweeps = Repeated(
        _reviewed_sweep, state["batch"], entries.for_graphs(), penalty.for_graphs(), limits, racing
    )
    interval = sweeps_per_read(_pass_work(entries, stack))
    for number in track(range(state["iteration"] + 1, stopping.max_iter + 1), "sweeps", stopping.verbose):
        if done:
            break
        sweeps.advance()
        if number % interval == 0:
            done = _RUNNING not in sweeps.state["status"].tolist()
        checkpoint.mark({"batch": sweeps.state, "iteration": number, "done": done})
    run = sweeps.state
    report = torch.stack([run[name] for name in ("objective", "error", "sweeps", "status")], 1).tolist()
    return [
        (
            start,
            objective,
            run["stack"][:, start : start + 1].clone(),
            int(count),
            status == _CONVERGED,
            error,
        )
        for start, (objective, error, count, status) in enumerate(report)
        if status >= _EXHAUSTED
    ]


def _reviewed_sweep(entries: Entries, penalty: FactorPenalty, limits: Tensor, racing: bool, run: Run) -> Run:
    total, tol, floor, max_iter = limits[:4]
    running = run["status"] == _RUNNING
    run = advance(entries, penalty, run, total, running)
    sweeps = run["sweeps"] + running
    left = max_iter - sweeps
    explainable = torch.add(run["objective"], limits[4:], alpha=-0.5).clamp_min_(0)
    status = run["status"].masked_fill(running & (left == 0), _EXHAUSTED)
    status.masked_fill_(running & (run["progress"] <= floor.addcmul(tol, explainable, value=2)), _CONVERGED)
    if racing and len(status) > 1:
        best = run["objective"].masked_fill(status < _EXHAUSTED, inf).min()
        reach = run["objective"] - left * run["fall"].clamp_min(0)
        status.masked_fill_((status == _RUNNING) & (best < inf) & ~(reach < best - floor), _OUTRUN)
    return run | {"status": status, "sweeps": sweeps}
