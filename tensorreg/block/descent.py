"""Block descent on CP factors, batched over starts, folds and grid points.

A sweep updates each mode's factor together with the fixed effects (Zhou, Li and Zhu 2013, Algorithm 1; Guo et
al. 2023, Algorithm 1). Sweeps are extrapolated. One that raises the objective is thrown away and repeated
without extrapolation, then with more damping, so the objective never rises and no line search is needed.
"""

from collections.abc import Sequence
from dataclasses import fields, replace
from math import prod

import torch

from tensorreg.block import anderson
from tensorreg.block.problem import BlockProblem, Iterate, Solution, Stopping
from tensorreg.block.sweeps import hosted, on_device
from tensorreg.block.sweeps.capturable import for_sweeps
from tensorreg.runtime import checkpoint
from tensorreg.runtime.memory import batches, keep_freed_memory
from tensorreg.samples import Samples


def descend(samples: Samples, problem: BlockProblem, start: Iterate, stopping: Stopping) -> Solution:
    """Minimise each member's objective from its row of `start`, as many at a time as the budget allows."""
    keep_freed_memory()
    start = Iterate(problem.tie(start.factors), start.fixed)
    parts = []
    for members in batches(len(start), _member_bytes(samples, problem, start)):
        whole = members.stop - members.start == len(start)
        part, point = (problem, start) if whole else (problem.take(members), start.take(members))
        parts.append(part.own_descent(samples, point, stopping) or _descend(samples, part, point, stopping))
    if len(parts) == 1:
        return problem.settle(parts[0])
    states = [part.state() for part in parts]
    joined = {name: torch.cat([state[name] for state in states]) for name in states[0]}
    return problem.settle(Solution.from_state(joined, start))


def descend_from_best(
    samples: Samples, problem: BlockProblem, starts: Iterate, stopping: Stopping, trials: Sequence[int] = (4,)
) -> Solution:
    """Give each member several starts, consecutive in `starts`, and finish the most promising.

    After each of the `trials`, a number of sweeps, the worse half is dropped; after the last, all but one.
    """
    count, spent = len(problem), 0
    for stage, sweeps in enumerate(trials, 1):
        each, sweeps = len(starts) // count, min(sweeps, stopping.max_iter - spent - 1)
        if each == 1:
            break
        trial = descend(samples, problem.repeat(each), starts, replace(stopping, max_iter=max(sweeps, 1)))
        order = trial.objective.view(count, each).argsort(dim=1, stable=True)
        kept = order[:, : 1 if stage == len(trials) else (each + 1) // 2]
        trial = trial.take((kept + each * torch.arange(count, device=kept.device)[:, None]).flatten())
        starts, spent = trial.iterate, spent + max(sweeps, 0)
    solution = descend(samples, problem, starts, replace(stopping, max_iter=stopping.max_iter - spent))
    return replace(solution, n_iter=solution.n_iter + spent)


def _member_bytes(samples: Samples, problem: BlockProblem, start: Iterate) -> int:
    patterns, shape = prod(start.factors[0].shape[1:3]), samples.sample_shape
    designs = 5 * patterns * max(shape) * samples.n  # with their weighted copies and Gram matrices
    products = 2 * patterns * samples.sample_size // min(shape)
    scaled = 0 if problem.scales is None else (2 + patterns) * samples.sample_size
    history = 3 * anderson.MEMORY * patterns * sum(shape)
    return (designs + products + scaled + history) * samples.dtype.itemsize


def _needs_magma(samples: Samples, start: Iterate) -> bool:
    """Whether torch may hand a block's triangular systems to MAGMA, which a graph cannot hold."""
    size = min(start.rank * max(samples.sample_shape), samples.n)
    return size > 512 and start.fixed.shape[:2].numel() > 8


def _descend(samples: Samples, problem: BlockProblem, start: Iterate, stopping: Stopping) -> Solution:
    resident = None if _needs_magma(samples, start) else for_sweeps(samples, start)
    # Small problems spend a sixth of their time on autograd's book-keeping.
    with torch.inference_mode(), checkpoint.loop("sweeps") as loop:
        if resident is None:
            state = loop.resume(lambda: hosted.begin(problem, start))
        else:
            problem = problem.for_graphs()
            state = loop.resume(lambda: on_device.begin(resident, problem, start))
        # A checkpoint may have been written by the other loop, where X was held in another way.
        if resident is not None and "batch" in state:
            rows = on_device.finish(resident, problem, start, stopping, state, loop)
        else:
            state = hosted.begin(problem, start) if "batch" in state else state
            rows = hosted.finish(samples, problem, start, stopping, state, loop)
    return Solution.from_state({field.name: rows[field.name].clone() for field in fields(Solution)}, start)
