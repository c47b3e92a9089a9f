"""Descent in one compiled kernel, for the elastic net under the Gaussian and logit links.

On the small problems that are usual, a sweep in torch spends nine tenths of its time between operations. The
kernel also skips the factors' zeros. Its sweeps are the same however X is held: it contracts a small X
itself, and is handed the reduced designs of any other. Near the end they converge more slowly than those of
`block.descent`, so they serve searches and refits at a loose tolerance.
"""

from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from tensorreg.block.problem import Iterate, Solution, Stopping
from tensorreg.kernels import glm as kernel
from tensorreg.models.glm.problem import GLMProblem
from tensorreg.objectives.penalties import ElasticNet
from tensorreg.runtime import checkpoint
from tensorreg.runtime.memory import batches, budget
from tensorreg.runtime.transfer import send
from tensorreg.samples import ResidentSamples, Samples

LOOSE_TOL = 1e-4  # a fit that was asked for to more digits needs double precision and exact blocks
_CACHED_BYTES = 24 * 2**20  # a larger X is better read once for all members, by a GEMM
_STRIP = 48  # samples transposed at a time, so that their cache lines are used up
_WORK_PER_CALL = 4_000_000_000  # multiply-adds between checkpoints, as a kernel hears no signal
_SWEEPS_PER_WAIT = 8  # on a GPU; the kernel leaves a member alone once it has converged


@dataclass(frozen=True, kw_only=True)
class FusedProblem(GLMProblem):
    entries: Tensor | None  # a small X, as `kernel.run_sweeps` takes it
    unpenalised: bool  # whether to take problems without a penalty, on which the kernel can be slow

    def own_descent(self, samples: Samples, start: Iterate, stopping: Stopping) -> Solution | None:
        if not isinstance(net := self.regulariser, ElasticNet) or (self.alpha == 0 and not self.unpenalised):
            return None
        data = kernel.Data(
            send([0, *accumulate(samples.sample_shape)], samples.device),
            *(
                part.contiguous()
                for part in (self.basis, self.y, self.offset.expand_as(self.y), self.weights)
            ),
        )
        options = kernel.SweepOptions(
            rank=start.rank,
            l1=float(self.alpha * net.l1_ratio),
            l2=float(self.alpha * net.l2_ratio),
            tol=float(stopping.tol),
            max_iter=int(stopping.max_iter),
            logistic=self.family.link_name == "logit",
            intercept=bool(self.centred),
            nonnegative=self.nonnegative,
        )
        state = self._run(samples, start, data, options)
        point, (sweeps, converged) = _unpack(state, start), state.report[:, kernel.SWEEPS :].T
        objective = (self.loss(state.eta) + self.penalty(point.factors)).nan_to_num(torch.inf, torch.inf)
        return Solution(point, state.eta, state.shift, objective, sweeps.long(), converged > 0)

    def _run(
        self, samples: Samples, start: Iterate, data: kernel.Data, options: kernel.SweepOptions
    ) -> kernel.SweepState:
        patterns = start.factors[0].shape[:3].numel() * len(start.factors)
        step = 1 if self.entries is None else max(1, _WORK_PER_CALL // (patterns * self.entries.numel()))
        with checkpoint.loop("fused sweeps") as loop:
            stored = loop.resume(lambda: {"state": list(_pack(start, samples.n)), "sweeps": 0})
            state, scale, going = kernel.SweepState(*stored["state"]), self.scale, None
            for first in range(stored["sweeps"], options.max_iter, step):
                running = state.report[:, kernel.CONVERGED] == 0
                if going is None or running.is_cpu or first % _SWEEPS_PER_WAIT == 0:
                    going = (
                        running.nonzero()[:, 0]
                        if first
                        else torch.arange(len(running), device=running.device)
                    )
                if len(going) == 0:
                    break
                sweeps = range(first, min(first + step, options.max_iter))
                if self.entries is not None:
                    kernel.run_sweeps(self.entries, scale, data, state, options, sweeps)
                else:
                    part = kernel.SweepState(*(rows[going] for rows in state))
                    own = data._replace(weights=data.weights[going])
                    scales = None if scale is None else scale[going]
                    vectors = [factor.flatten(0, 2) for factor in _unpack(part, start).factors]
                    for mode, design in enumerate(samples.sweep(vectors, scales)):
                        kernel.run_block(design, own, part, options, first * len(vectors) + mode)
                        vectors[mode] = _unpack(part, start).factors[mode].flatten(0, 2)
                    for rows, new in zip(state, part):
                        rows.index_copy_(0, going, new)
                loop.mark({"state": list(state), "sweeps": sweeps.stop})
        return state


def fused(samples: Samples, problem: GLMProblem, unpenalised: bool = False) -> GLMProblem:
    """`problem`, with the kernel's descent if its family has one. A vector needs no sweeps."""
    if not problem.family.is_bounded or len(samples.sample_shape) < 2:
        return problem
    entries, width = None, kernel.padded(samples.n)
    size = samples.sample_size * width * samples.dtype.itemsize
    # On a GPU the kernel has a thread block for each member, where a GEMM fills the card.
    on_cpu = samples.device.type == "cpu"
    if on_cpu and isinstance(samples, ResidentSamples) and size <= min(_CACHED_BYTES, budget() // 2):
        entries = samples.tensor.new_empty(samples.sample_size, width)
        entries[:, samples.n :] = 0
        for rows in batches(samples.n, 1, _STRIP):
            entries[:, rows] = samples.tensor[rows].flatten(1).T
    return FusedProblem(**vars(problem), entries=entries, unpenalised=unpenalised)


def _pack(start: Iterate, n: int) -> kernel.SweepState:
    point = torch.cat([start.fixed, *(factor.flatten(2) for factor in start.factors)], 2)
    count, outputs, _ = point.shape
    points = torch.stack([point, point], 1)
    return kernel.SweepState(
        points, *map(point.new_zeros, [(count, outputs, n), (count, outputs), (count, 5)])
    )


def _unpack(state: kernel.SweepState, like: Iterate) -> Iterate:
    sizes = [part.shape[2:].numel() for part in (like.fixed, *like.factors)]
    fixed, *factors = state.points[:, 0].split(sizes, 2)
    return Iterate([factor.unflatten(2, (like.rank, -1)) for factor in factors], fixed)
