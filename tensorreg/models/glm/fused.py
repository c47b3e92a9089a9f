"""Descent in one compiled kernel, for the elastic net under the Gaussian and logit links.

On the small problems that are usual, a sweep in torch spends nine tenths of its time between operations. The
kernel also skips the factors' zeros. Its sweeps are the same however X is held: it contracts a small X
itself, and is handed the reduced designs of any other. Near the end they converge more slowly than those of
`block.descent`, so they serve searches and refits at a loose tolerance.
"""

from dataclasses import dataclass
from functools import partial
from itertools import accumulate

import torch
from torch import Tensor

from tensorreg.block.problem import Iterate, Solution, Stopping
from tensorreg.block.sweeps.capturable import for_sweeps, pass_work
from tensorreg.kernels import glm as kernel
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.glm.problem import GLMProblem
from tensorreg.objectives.penalties import ElasticNet
from tensorreg.runtime import checkpoint
from tensorreg.runtime.graphs import Repeated, replayed, sweeps_per_read
from tensorreg.runtime.memory import batches, budget
from tensorreg.runtime.transfer import send
from tensorreg.samples import ResidentSamples, Samples
from tensorreg.study.reuse import reused

LOOSE_TOL = 1e-4  # a fit that was asked for to more digits needs double precision and exact blocks
_CACHED_BYTES = 24 * 2**20  # a larger X is better read once for all members, by a GEMM
_STRIP = 48  # samples transposed at a time, so that their cache lines are used up
_WORK_PER_CALL = 4_000_000_000  # multiply-adds between checkpoints, as a kernel hears no signal
_SWEEPS_PER_WAIT = 8  # on a GPU without a graph; the kernel leaves a member alone once it has converged


@dataclass(frozen=True, kw_only=True)
class FusedProblem(GLMProblem):
    entries: Tensor | None  # a small X, as `kernel.run_sweeps` takes it
    unpenalised: bool  # whether to take problems without a penalty, on which the kernel can be slow

    def own_descent(self, samples: Samples, start: Iterate, stopping: Stopping) -> Solution | None:
        if not isinstance(net := self.regulariser, ElasticNet) or (self.alpha == 0 and not self.unpenalised):
            return None
        edges = send([0, *accumulate(samples.sample_shape)], samples.device)
        parts = (self.basis, self.y, self.offset.expand_as(self.y), self.weights)
        basis, y, offset, weights = (part.contiguous() for part in parts)
        data = kernel.Data(edges, basis, y, offset, weights, self._settings(net, stopping))
        options = kernel.SweepOptions(
            rank=start.rank,
            logistic=self.family.link_name == "logit",
            intercept=bool(self.centred),
            nonnegative=self.nonnegative,
        )
        with checkpoint.loop("fused sweeps") as loop:
            stored = loop.resume(lambda: {"state": list(_pack(start, samples.n)), "sweeps": 0})
            state, sweeps = kernel.SweepState(*stored["state"]), range(stored["sweeps"], stopping.max_iter)
            if (resident := for_sweeps(samples, start)) is None:
                self._run(samples, data, options, state, sweeps, loop)
                return self._solution(state, samples.sample_shape, start.rank)
            graph = Repeated(_sweep, state, resident, self.scale, data, options)
            interval = sweeps_per_read(pass_work(samples, start))
            for number in sweeps:
                if number > 0 and number % interval == 0 and _all_converged(graph.state):
                    break
                graph.advance()
                loop.mark({"state": list(graph.state), "sweeps": number + 1})
        return replayed(
            FusedProblem._solution, self.for_graphs(), graph.result(), samples.sample_shape, start.rank
        )

    def _settings(self, net: ElasticNet, stopping: Stopping) -> Tensor:
        numbers = [self.alpha * net.l1_ratio, self.alpha * net.l2_ratio, stopping.tol, stopping.max_iter]
        return send(numbers, self.weights.device, torch.float64)

    def _run(
        self,
        samples: Samples,
        data: kernel.Data,
        options: kernel.SweepOptions,
        state: kernel.SweepState,
        sweeps: range,
        loop: checkpoint.Loop,
    ) -> None:
        """Take the `sweeps` without a graph. Members that have converged leave the passes over X."""
        patterns = state.shift.numel() * options.rank * len(samples.sample_shape)
        step = 1 if self.entries is None else max(1, _WORK_PER_CALL // (patterns * self.entries.numel()))
        scale, going = self.scale, None
        for first in sweeps[::step]:
            running = state.report[:, kernel.CONVERGED] == 0
            if going is None or running.is_cpu or first % _SWEEPS_PER_WAIT == 0:
                going = (
                    running.nonzero()[:, 0] if first else torch.arange(len(running), device=running.device)
                )
            if len(going) == 0:
                break
            taken = range(first, min(first + step, sweeps.stop))
            if self.entries is not None:
                kernel.run_sweeps(self.entries, scale, data, state, options, taken)
            else:
                part = kernel.SweepState(*(rows[going] for rows in state))
                _sweep(samples, None if scale is None else scale[going], data.take(going), options, part)
                for rows, new in zip(state, part):
                    rows.index_copy_(0, going, new)
            loop.mark({"state": list(state), "sweeps": taken.stop})

    def _solution(self, state: kernel.SweepState, shape: tuple[int, ...], rank: int) -> Solution:
        point, (sweeps, converged) = _unpack(state, shape, rank), state.report[:, kernel.SWEEPS :].T
        objective = (self.loss(state.eta) + self.penalty(point.factors)).nan_to_num(torch.inf, torch.inf)
        return Solution(point, state.eta, state.shift, objective, sweeps.long(), converged > 0)


def _sweep(
    samples: Samples,
    scale: Tensor | None,
    data: kernel.Data,
    options: kernel.SweepOptions,
    state: kernel.SweepState,
) -> kernel.SweepState:
    """Hand the kernel each mode's reduced design in turn. It updates `state` in place."""
    factors = _unpack(state, samples.sample_shape, options.rank).factors
    vectors = [factor.flatten(0, 2) for factor in factors]
    for mode, design in enumerate(samples.sweep(vectors, scale)):
        kernel.run_block(design, data, state, options, mode)
        if mode + 1 < len(factors):
            vectors[mode] = factors[mode].flatten(0, 2)
    return state


def _all_converged(state: kernel.SweepState) -> bool:
    return bool(to_numpy(state.report)[:, kernel.CONVERGED].all())


def fused(samples: Samples, problem: GLMProblem, unpenalised: bool = False) -> GLMProblem:
    """`problem`, with the kernel's descent if its family has one. A vector needs no sweeps."""
    if not problem.family.is_bounded or len(samples.sample_shape) < 2 or problem.tied is not None:
        return problem
    entries = None
    size = samples.sample_size * kernel.padded(samples.n) * samples.dtype.itemsize
    # On a GPU the kernel has a thread block for each member, where a GEMM fills the card.
    on_cpu = samples.device.type == "cpu"
    if on_cpu and isinstance(samples, ResidentSamples) and size <= min(_CACHED_BYTES, budget() // 2):
        entries = reused(samples, ("entries",), partial(_samples_last, samples), lambda table: table.nbytes)
    return FusedProblem(**vars(problem), entries=entries, unpenalised=unpenalised)


def _samples_last(samples: ResidentSamples) -> Tensor:
    entries = samples.tensor.new_empty(samples.sample_size, kernel.padded(samples.n))
    entries[:, samples.n :] = 0
    for rows in batches(samples.n, 1, _STRIP):
        entries[:, rows] = samples.tensor[rows].flatten(1).T
    return entries


def _pack(start: Iterate, n: int) -> kernel.SweepState:
    point = torch.cat([start.fixed, *(factor.flatten(2) for factor in start.factors)], 2)
    count, outputs, _ = point.shape
    points = torch.stack([point, point], 1)
    return kernel.SweepState(
        points, *map(point.new_zeros, [(count, outputs, n), (count, outputs), (count, 5)])
    )


def _unpack(state: kernel.SweepState, shape: tuple[int, ...], rank: int) -> Iterate:
    """Views of the present point."""
    sizes = [rank * size for size in shape]
    fixed, *factors = state.points[:, 0].split([state.points.shape[3] - sum(sizes), *sizes], 2)
    return Iterate([factor.unflatten(2, (rank, -1)) for factor in factors], fixed)
