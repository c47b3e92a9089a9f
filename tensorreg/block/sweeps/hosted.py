"""Sweeps that the host reviews one by one. Members leave the batch as they finish."""

import numpy as np
import torch
from torch import Tensor

from tensorreg.block import anderson
from tensorreg.block.problem import BlockProblem, Iterate, Solution, Stopping
from tensorreg.block.sweep_control import Control
from tensorreg.block.sweeps import step
from tensorreg.runtime import checkpoint
from tensorreg.runtime.progress import track
from tensorreg.samples import Samples


def finish(
    samples: Samples,
    problem: BlockProblem,
    like: Iterate,
    stopping: Stopping,
    state: checkpoint.State,
    loop: checkpoint.Loop,
) -> dict[str, Tensor]:
    """Sweep from a `state` until every member is done, and return the solution's state."""
    run = _Run(problem, like, state)
    for number in track(range(state["sweeps"], stopping.max_iter), "Sweeps", stopping.verbose):
        if len(run.control.members) == 0:
            break
        run.sweep(samples, number, stopping)
        loop.mark(run.state(number + 1))
    return run.finished


def begin(problem: BlockProblem, start: Iterate) -> checkpoint.State:
    points = Iterate(problem.rebalance(start.factors), start.fixed).flatten()
    eta, zeros = problem.null_fixed @ problem.basis, points.new_zeros(len(points))
    finished = Solution(start, eta, eta[..., 0].clone(), zeros, zeros.long(), zeros.bool()).state()
    control = Control.begin(_to_host(problem.loss(eta)))
    live = {"point": points, "history": anderson.empty_history(points)}
    return {"finished": finished, "live": live, "control": _as_state(control), "sweeps": 0}


def _as_state(control: Control[np.ndarray]) -> step.Rows:
    return {name: torch.from_numpy(values) for name, values in vars(control).items()}


def _to_host(values: Tensor) -> np.ndarray:
    return values.cpu().numpy().astype(np.float64)


class _Run:
    """A batch on its way. `live` holds each running member's best point, and where its next sweep begins."""

    def __init__(self, problem: BlockProblem, like: Iterate, state: checkpoint.State) -> None:
        self.like, self.finished, self.live = like, state["finished"], state["live"]
        self.control = Control(**{name: values.numpy() for name, values in state["control"].items()})
        self.device = like.fixed.device
        self.problem = problem.take(self._send(self.control.members))

    def state(self, sweeps: int) -> checkpoint.State:
        return {
            "finished": self.finished,
            "live": self.live,
            "control": _as_state(self.control),
            "sweeps": sweeps,
        }

    def _send(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.device, non_blocking=True)

    def sweep(self, samples: Samples, number: int, stopping: Stopping) -> None:
        live, control = self.live, self.control
        point, fresh = self.like.unflatten(live["point"]), np.isinf(control.progress)
        caution = control.damping / control.relaxation if step.zigzags(point) else control.damping
        damping = torch.from_numpy(caution).to(self.device, point.fixed.dtype, non_blocking=True)
        swept, steps, before = step.sweep(samples, self.problem, point, damping, number == 0)
        live.update(before)
        lowest, objective, sizes, blur = _to_host(
            torch.stack([live["objective"], swept["objective"], steps, step.blur(swept)])
        )
        control.objective = lowest
        accepted = control.review(objective, sizes, stopping.tol, torch.finfo(samples.dtype).eps, blur)
        anderson.record(
            live["history"],
            number,
            live["point"],
            swept["iterate"],
            self._send(fresh) if fresh.any() else None,
        )
        if not accepted.all():
            swept = step.keep_accepted(self._send(accepted), swept, live)
        live.update(swept, point=swept["iterate"])
        self._retire(control.done | (number + 1 == stopping.max_iter), number + 1)
        if self.control.extrapolated.any():
            self._extrapolate()

    def _retire(self, done: np.ndarray, sweeps: int) -> None:
        if not done.any():
            return
        # Writing every running member costs no more launches than picking out those that are done.
        members = self._send(self.control.members)
        final = {
            **self.live,
            "converged": self._send(self.control.converged),
            "n_iter": torch.full_like(members, sweeps),
        }
        for name, rows in self.finished.items():
            rows.index_copy_(0, members, final[name])
        going = np.flatnonzero(~done)
        rows = self._send(going)
        self.control, self.problem = self.control.take(going), self.problem.take(rows)
        self.live = {name: values.index_select(0, rows) for name, values in self.live.items()}

    def _extrapolate(self) -> None:
        point, chosen = self.live["iterate"], self.control.extrapolated
        proposal = step.extrapolate(self.live, self.like, self.problem.nonnegative)
        self.live["point"] = (
            proposal if chosen.all() else torch.where(self._send(chosen)[:, None], proposal, point)
        )
