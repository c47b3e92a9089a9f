"""Sweeps that a GPU reviews by itself, so that each is one replay of a graph.

Shapes never change. A member that has finished stays in the batch, and its results are no longer taken.
"""

import torch
from torch import Tensor

from tensorreg.block import anderson
from tensorreg.block.problem import BlockProblem, Iterate, Stopping
from tensorreg.block.sweep_control import Control
from tensorreg.block.sweeps import step
from tensorreg.block.sweeps.capturable import pass_work
from tensorreg.runtime import checkpoint
from tensorreg.runtime.graphs import Repeated, replayed, sweeps_per_read
from tensorreg.runtime.progress import track
from tensorreg.samples import Samples

Batch = dict[str, step.Rows]


def begin(samples: Samples, problem: BlockProblem, start: Iterate) -> checkpoint.State:
    return {"batch": replayed(_first_batch, samples, problem, start), "sweeps": 0, "done": False}


def finish(
    samples: Samples,
    problem: BlockProblem,
    like: Iterate,
    stopping: Stopping,
    state: checkpoint.State,
    loop: checkpoint.Loop,
) -> dict[str, Tensor]:
    """Sweep from a `state` until every member is done, and return the solution's state."""
    tol = like.fixed.new_full((), stopping.tol, dtype=torch.float64)
    sweeps = Repeated(_reviewed_sweep, state["batch"], samples, problem, like, tol)
    done, interval = state["done"], sweeps_per_read(pass_work(samples, like))
    for number in track(range(state["sweeps"] + 1, stopping.max_iter + 1), "Sweeps", stopping.verbose):
        if done:
            break
        sweeps.advance()
        if number % interval == 0 and number < stopping.max_iter:
            done = bool(sweeps.state["count"]["all done"])
        loop.mark({"batch": sweeps.state, "sweeps": number, "done": done})
    batch = sweeps.state
    return {**batch["live"], "n_iter": batch["count"]["sweeps"], "converged": batch["control"]["converged"]}


def _first_batch(samples: Samples, problem: BlockProblem, start: Iterate) -> Batch:
    point = Iterate(problem.rebalance(start.factors), start.fixed)
    reduced = samples.reduce([factor.flatten(0, 2) for factor in point.factors], 0, problem.scale)
    design, means = problem.centre(reduced.reshape(*point.fixed.shape[:2], -1, samples.n))
    live = step.evaluate(problem, point, 0, design, means)
    live["point"] = point.flatten()
    live["history"] = anderson.empty_history(live["point"])
    control = Control.begin(problem.loss(problem.null_fixed @ problem.basis).double())
    sweeps = torch.zeros_like(control.members)
    count = {"sweeps": sweeps, "all done": sweeps.any()}
    return {"live": live, "control": dict(vars(control)), "count": count}


def _reviewed_sweep(
    samples: Samples, problem: BlockProblem, like: Iterate, tol: Tensor, batch: Batch
) -> Batch:
    live, before, control = batch["live"], Control(**batch["control"]), Control(**batch["control"])
    running, point = ~before.done, like.unflatten(live["point"])
    # Without factors, a finished member gives the kernels next to nothing to do.
    point = Iterate([factor * running.view(-1, 1, 1, 1) for factor in point.factors], point.fixed)
    caution = control.damping / control.relaxation if step.zigzags(point) else control.damping
    swept, sizes, _ = step.sweep(samples, problem, point, caution.to(samples.dtype), is_first=False)

    numbers = torch.stack([live["objective"], swept["objective"], sizes, step.blur(swept)]).double()
    control.objective, objective, sizes, blur = numbers
    accepted = control.review(objective, sizes, tol, torch.finfo(samples.dtype).eps, blur) & running
    control.converged = torch.where(running, control.converged, before.converged)
    control.damping = torch.where(running, control.damping, before.damping)

    number = batch["count"]["sweeps"].amax(0, keepdim=True)
    anderson.record(live["history"], number, live["point"], swept["iterate"], before.progress.isinf())
    live = live | step.keep_accepted(accepted, swept, live)
    proposal = step.extrapolate(live, like, problem.nonnegative)
    live["point"] = torch.where((control.extrapolated & running)[:, None], proposal, live["iterate"])
    count = {"sweeps": batch["count"]["sweeps"] + running, "all done": control.done.all()}
    return {"live": live, "control": dict(vars(control)), "count": count}
