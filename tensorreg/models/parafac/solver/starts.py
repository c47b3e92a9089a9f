"""Starting factors: random, the unfoldings' singular vectors, or the fit of a reduced copy of the tensor."""

from functools import reduce
from math import prod

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import unfold
from tensorreg.models.parafac.solver.contractions import contract_modes, project
from tensorreg.models.parafac.solver.descent import Limits, descend, lowest
from tensorreg.models.parafac.solver.direct import direct_start, missed
from tensorreg.models.parafac.solver.entries import Entries, hold
from tensorreg.models.parafac.solver.filled import polish
from tensorreg.models.parafac.solver.penalty import no_penalty
from tensorreg.models.parafac.solver.problem import Observed, Problem
from tensorreg.models.parafac.solver.rows import solve_rows
from tensorreg.models.parafac.solver.sampling import generator, grid_offsets, sample_sizes
from tensorreg.models.parafac.solver.sweeps.step import sweep
from tensorreg.objectives.parafac import FactorPenalty, Signs
from tensorreg.runtime.memory import batches, budget

LARGE = 2**20  # entries above which block descent's starts compete on a compressed copy
ROUGH = Limits(tol=1e-4, max_iter=100)  # enough to tell good starts from bad
_OVERSAMPLING = 8
_LARGEST_GRAM = 1024
_SUBTENSOR = 2**17


def draw_starts(
    entries: Observed, rank: int, count: int, nvecs: bool, nonnegative: Signs, seed: int
) -> Tensor:
    """`count` Gaussian starts of the data's magnitude; with `nvecs`, the first is singular vectors."""
    if isinstance(entries, Problem):
        return entries.draw_starts(rank, count, nvecs, nonnegative, seed)
    draws = generator(seed, "starts").standard_normal((count, sum(entries.shape), rank))
    factors = list(entries.tensor(draws.transpose(1, 0, 2)).split(entries.shape))
    for mode, factor in enumerate(factors if nvecs else []):
        leading = singular_vectors(entries, mode, rank, seed)
        factor[:, 0, : leading.shape[1]] = leading
    length = (entries.total * entries.size / entries.count / rank) ** (0.5 / len(factors))
    signs = np.broadcast_to(nonnegative, len(factors))
    factors = [factor.abs() if positive else factor for factor, positive in zip(factors, signs)]
    return torch.cat([factor * (length / factor.norm(dim=0)) for factor in factors])


def singular_vectors(entries: Entries, mode: int, rank: int, seed: int) -> Tensor:
    """Up to `rank` left singular vectors of the zero-filled unfolding, by subspace iteration if long."""
    size = entries.shape[mode]
    axis = max((axis for axis in range(len(entries.shape)) if axis != mode), key=lambda a: entries.shape[a])

    def gram_times(basis: Tensor | None) -> Tensor:
        blocks = (unfold(entries.slab(run, axis)[0], mode).double() for run in entries.runs(axis))
        return reduce(torch.add, (b @ (b.T if basis is None else b.T @ basis) for b in blocks))

    if size <= max(_LARGEST_GRAM, rank + _OVERSAMPLING):
        values, vectors = torch.linalg.eigh(gram_times(None))
    else:
        basis = entries.tensor(generator(seed, "nvecs").standard_normal((size, rank + _OVERSAMPLING)))
        for _ in range(3):
            basis = torch.linalg.qr(gram_times(basis)).Q
        values, vectors = torch.linalg.eigh(basis.T @ gram_times(basis))
        vectors = basis @ vectors
    vectors = vectors[:, values > 1e-10 * values[-1]].flip(1)[:, :rank]  # the rest are rounding
    return vectors * vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()


def warm_up(
    entries: Observed, stack: Tensor, penalty: FactorPenalty, sweeps: int = 10, l1: Tensor | None = None
) -> Tensor:
    """Turn drawn starts towards the data with no penalty, which would remove them while they explain nothing.

    A component that non-negativity removes meanwhile is given another chance. `l1` is infinite at entries
    that are held at zero.
    """
    drawn, free = stack, penalty.at(0.0)
    for _ in range(sweeps):
        stack = sweep(entries, stack, free, torch.zeros_like(stack) if l1 is None else l1)[0]
        stack = torch.where(stack.any(0), stack, 0.3 * drawn)
    return stack


def rough_fit(entries: Entries, rank: int, count: int, nonnegative: Signs, seed: int) -> Tensor:
    """The best of `count` quick unpenalised fits of a small tensor, as a stack of `rank` components.

    A local minimum usually has two components on one pattern and none on another. So the one that would be
    missed least is drawn again, for as long as that helps.
    """
    stack = draw_starts(entries, rank, count, True, nonnegative, seed)
    free = no_penalty(entries, nonnegative)
    best = lowest(
        descend(entries, warm_up(entries, stack, free) if nonnegative else stack, free, ROUGH), free
    )
    for attempt in range(1, rank if best.rank > 1 else 0):
        fresh = draw_starts(entries, 1, 1, False, nonnegative, seed + attempt)
        losses = missed([factor.T for factor in best.factors(entries.shape)])
        spare = torch.arange(best.rank, device=entries.device) == losses.argmin()
        [again] = descend(entries, torch.where(spare, 0.3 * fresh, best.stack), free, ROUGH)
        if again.squared_error > 0.99 * best.squared_error - 1e-10 * entries.total or again.rank == 0:
            break
        best = again
    return torch.cat([best.stack, 0.1 * stack[:, :1, best.rank :]], 2)


def compressed_start(
    entries: Entries, rank: int, count: int, seed: int, tol: float | None = None
) -> Tensor | None:
    """Fit the tensor's core in leading subspaces of its modes. None if that would save little.

    With `tol`, a direct start is tried before the `count` others, and the result is polished on the tensor.
    """
    width = rank + _OVERSAMPLING
    if 8 * prod(min(size, width) for size in entries.shape) > entries.size:
        return None
    rng = generator(seed, "sketch")
    vectors = [entries.tensor(rng.standard_normal((width, size))).to(entries.dtype) for size in entries.shape]
    bases = [vector.T for vector in vectors]
    for _ in range(2):  # subspace iteration
        for mode, sketch in enumerate(contract_modes(entries, vectors)):
            bases[mode] = basis = torch.linalg.qr(sketch.T.double()).Q
            # The last columns of a basis are noise; mixed, they all carry signal into the next sketch.
            mixing = entries.tensor(rng.standard_normal((width, basis.shape[1])))
            vectors[mode] = (mixing @ basis.T).to(entries.dtype)
    core = project(((run, values) for run, values, _ in entries.slabs()), bases).double()
    small = hold(core * (entries.size / entries.count))
    if small.total == 0:
        return None
    direct = None if tol is None else direct_start(small, rank, ROUGH.tol, seed)
    stack = rough_fit(small, rank, count, False, seed) if direct is None else direct
    vectors = [(basis @ factor).T for basis, factor in zip(bases, stack[:, 0].split(small.shape))]
    # Polishing holds arrays of `rank` samples, and saves time only where there are gaps.
    if tol is not None and not entries.complete and 4 * rank <= entries.shape[0]:
        vectors = polish(entries, vectors, tol, sweeps=10)[0]
    return torch.cat(vectors, 1).T[:, None].contiguous()


def subtensor_start(entries: Entries, rank: int, count: int, nonnegative: Signs, seed: int) -> Tensor | None:
    """Fit a random subtensor, and extend each factor along the fibres through it. Nothing else is read."""
    rng, shape = generator(seed, "subtensor"), entries.shape
    sizes = sample_sizes(shape, _SUBTENSOR * entries.size / entries.count, least=2 * rank)
    if 2 * prod(sizes) > entries.size:
        return rough_fit(entries, rank, count, nonnegative, seed)
    chosen = [
        torch.as_tensor(np.sort(rng.choice(size, part, replace=False)), device=entries.device)
        for size, part in zip(shape, sizes)
    ]
    small = hold(*entries.take(grid_offsets(shape, chosen)))
    if small.total == 0:
        return None
    factors = rough_fit(small, rank, count, nonnegative, seed).split(small.shape)
    extended, signs = [], np.broadcast_to(nonnegative, len(shape)).tolist()
    for mode, size in enumerate(shape):
        whole = torch.arange(size, device=entries.device)
        for run in batches(size, 32 * prod(sizes) // sizes[mode], budget() // 8):
            offsets = grid_offsets(shape, [*chosen[:mode], whole[run], *chosen[mode + 1 :]])
            fibres = hold(*entries.take(offsets.movedim(mode, 0).contiguous()))
            extended.append(solve_rows(fibres, factors[:mode] + factors[mode + 1 :], signs[mode]))
    return torch.cat(extended)
