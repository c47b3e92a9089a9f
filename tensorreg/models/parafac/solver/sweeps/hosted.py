"""Sweeps that the host reviews one by one. Starts leave the stack as they end."""

from collections.abc import Sequence
from operator import itemgetter

import torch
from torch import Tensor

from tensorreg.models.parafac.solver.problem import Observed
from tensorreg.models.parafac.solver.sweeps.step import End, Limits, advance, first_run, least_progress
from tensorreg.objectives.parafac import FactorPenalty
from tensorreg.runtime.checkpoint import Loop, State
from tensorreg.runtime.progress import track


def begin(stack: Tensor, l1: Tensor) -> State:
    return {"run": first_run(stack, l1), "iteration": 0, "ended": []}


def finish(
    entries: Observed,
    penalty: FactorPenalty,
    stopping: Limits,
    racing: bool,
    ignored: Sequence[float],
    state: State,
    checkpoint: Loop,
) -> list[End]:
    for _ in track(range(state["iteration"], stopping.max_iter), "sweeps", stopping.verbose):
        if state["run"] is None:
            break
        state["run"] = advance(entries, penalty, state["run"])
        state["iteration"] += 1
        _retire(state, entries, stopping, racing, ignored)
        checkpoint.mark(state)
    return sorted(map(tuple, state["ended"]), key=itemgetter(0))


def _retire(
    state: State, entries: Observed, stopping: Limits, racing: bool, ignored: Sequence[float]
) -> None:
    """Take out the starts that have ended and, in a race, those that cannot catch up with one that has."""
    run, left = state["run"], stopping.max_iter - state["iteration"]
    floor = least_progress(entries, stopping)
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
