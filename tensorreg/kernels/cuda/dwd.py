"""The DWD kernel in Triton; `tensorreg.kernels.dwd` states the problem, and `cpu/dwd.py` has the same steps.

One program solves one problem. Its threads all work out the same step, and share the sums over the samples.
A sweep keeps the first BLOCK samples in registers, and those of a LONG vector in global memory. Coordinate j
is a row of the design below m, and then one of the basis.
"""

# Triton reads annotations as argument types, so only those that it needs are given.
# mypy: allow-untyped-defs

from typing import Any

import torch
import triton
import triton.language as tl

from tensorreg.kernels.cuda.rows import add, combine, enqueue, moments, queued, row_start
from tensorreg.kernels.cuda.tiles import OPTIONS, row_tiles


@triton.jit
def _blend(vector, share, other, length, BLOCK: tl.constexpr):
    """Move `vector` this share of the way to `other`, and exactly onto it for a share of 1."""
    for start in range(0, length, BLOCK):
        at = start + tl.arange(0, BLOCK)
        inside = at < length
        old, new = tl.load(vector + at, inside), tl.load(other + at, inside)
        tl.store(vector + at, tl.where(share == 1, new, old + share * (new - old)), inside)
    tl.debug_barrier()


@triton.jit
def _linearise(eta, signs, weights, steepness, pull, bend, move, n, BLOCK: tl.constexpr):
    """Fill in the model at η, clear `move`, and return the loss."""
    loss = tl.zeros([BLOCK], eta.dtype.element_ty)
    for start in range(0, n, BLOCK):
        at = start + tl.arange(0, BLOCK)
        inside = at < n
        sign, weight = tl.load(signs + at, inside, other=0), tl.load(weights + at, inside, other=0)
        margin = sign * tl.load(eta + at, inside, other=0)
        bent = tl.maximum(margin, 0.5)
        loss += weight * (0.25 / bent + (bent - margin))
        reach = bent + steepness * (bent - margin)
        tl.store(pull + at, weight * sign * 0.25 / (bent * bent), inside)
        tl.store(bend + at, weight * 0.5 / (reach * reach * reach), inside)
        tl.store(move + at, tl.zeros_like(loss), inside)
    tl.debug_barrier()
    return tl.sum(loss)


@triton.jit
def _curvatures(
    design, basis, noise, weights, bend, curvatures, m, q, n, ROWS: tl.constexpr, BLOCK: tl.constexpr
):
    zeros = tl.zeros([ROWS], design.dtype.element_ty)
    for top in range(0, m + q, ROWS):
        j = top + tl.arange(0, ROWS)
        starts = row_start(design, basis, m, j, n)
        square = moments(starts, j < m + q, weights, zeros, n, 2, BLOCK)
        curvature = moments(starts, j < m + q, bend, zeros, n, 2, BLOCK)
        floor = tl.load(noise + j, j < m, other=0)
        tl.store(curvatures + j, tl.where(square > floor * floor, curvature, 0), j < m + q)
    tl.debug_barrier()


@triton.jit
def _spread_penalty(l1, ridge, thresholds, ridges, rank, size, q, BLOCK: tl.constexpr):
    """Each coordinate's l1, and its entry on the diagonal of the ridge."""
    for start in range(0, rank * size + q, BLOCK):
        j = start + tl.arange(0, BLOCK)
        r = j // size
        tl.store(thresholds + j, tl.load(l1 + r, r < rank, other=0), j < rank * size + q)
        tl.store(ridges + j, tl.load(ridge + r * (rank + 1), r < rank, other=0), j < rank * size + q)


@triton.jit
def _slope(row, pull, bend, move, n, BLOCK: tl.constexpr):
    total = tl.zeros([BLOCK], row.dtype.element_ty)
    for start in range(0, n, BLOCK):
        at = start + tl.arange(0, BLOCK)
        inside = at < n
        taken = tl.load(bend + at, inside, other=0) * tl.load(move + at, inside, other=0)
        total += tl.load(row + at, inside, other=0) * (tl.load(pull + at, inside, other=0) - taken)
    return tl.sum(total)


@triton.jit
def _plan_sweep(trial, queue, olds, full, m, q, BLOCK: tl.constexpr):
    """Queue the coordinates that a sweep visits, and return their number."""
    length = tl.zeros([], tl.int32)
    for start in range(0, m + q, BLOCK):
        j = start + tl.arange(0, BLOCK)
        old = tl.load(trial + j, j < m + q, other=0)
        length = enqueue(
            queue, olds, length, j, old, (j < m + q) & ((old != 0) | (j >= tl.where(full, 0, m)))
        )
    tl.debug_barrier()
    return length


@triton.jit
def _sweep(
    design, basis, trial, queue, ridge, pull, bend, move, full, rank, size, q, n,
    LONG: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Minimise the model along each coordinate in turn, and return its fall."""
    m = rank * size
    curvatures, thresholds = trial + (m + q), trial + 2 * (m + q)
    ridges, olds = trial + 3 * (m + q), trial + 4 * (m + q)
    at = tl.arange(0, BLOCK)
    near_pull = tl.load(pull + at, at < n, other=0)
    near_bend = tl.load(bend + at, at < n, other=0)
    near_move = tl.load(move + at, at < n, other=0)
    length = _plan_sweep(trial, queue, olds, full, m, q, BLOCK)
    fall = tl.zeros([], design.dtype.element_ty)
    j, next_j = queued(queue, 0, length), queued(queue, 1, length)
    row = tl.load(row_start(design, basis, m, j, n) + at, at < n, other=0)
    for turn in range(length):
        old, curvature = tl.load(olds + turn), tl.load(curvatures + j)
        threshold, stiffness = tl.load(thresholds + j), curvature + tl.load(ridges + j)
        next_row = tl.load(row_start(design, basis, m, next_j, n) + at, at < n, other=0)
        later_j = queued(queue, turn + 2, length)
        slope = tl.sum(row * (near_pull - near_bend * near_move))
        if LONG:
            far_row = row_start(design, basis, m, j, n) + BLOCK
            slope += _slope(far_row, pull + BLOCK, bend + BLOCK, move + BLOCK, n - BLOCK, BLOCK)
        target = tl.where(curvature > 0, slope + curvature * old, 0)
        if (rank > 1) & (j < m):
            tl.debug_barrier()  # the other components' last steps are seen
            r = j // size
            for s in range(rank):
                other = tl.load(ridge + (r * rank + s)) * tl.load(trial + j + (s - r) * size, s != r)
                target -= tl.where(s == r, 0, other)
        held = tl.minimum(tl.maximum(target, -threshold), threshold)
        new = tl.where(stiffness > 0, (target - held) / stiffness, 0)
        step = new - old
        tl.store(trial + j, new)
        near_move += step * row
        if LONG:
            add(move + BLOCK, step, far_row, 0, far_row, (step != 0) * (n - BLOCK), False, BLOCK)
        released = tl.abs(old) * (threshold - tl.where(old > 0, held, -held))
        fall += tl.where(step != 0, stiffness * step * step / 2 + released, 0)
        j, next_j, row = next_j, later_j, next_row
    tl.store(move + at, near_move, at < n)
    tl.debug_barrier()
    return fall


@triton.jit
def _step_length(eta, signs, weights, bend, move, fall, halvings, n, BLOCK: tl.constexpr):
    length, number = tl.full([], 1, eta.dtype.element_ty), 0
    while number < halvings:
        excess = tl.zeros([BLOCK], eta.dtype.element_ty)
        for start in range(0, n, BLOCK):
            at = start + tl.arange(0, BLOCK)
            inside = at < n
            sign, change = tl.load(signs + at, inside, other=0), tl.load(move + at, inside, other=0)
            before = sign * tl.load(eta + at, inside, other=0)
            margin = before + sign * length * change
            old, new = tl.maximum(before, 0.5), tl.maximum(margin, 0.5)
            slope = 0.25 / (old * old)
            above = slope * (new - old) * (new - old) / new + (new - margin) * (1 - slope)
            excess += tl.load(weights + at, inside, other=0) * above
            excess -= length * tl.load(bend + at, inside, other=0) * change * change / 2
        bounded = tl.sum(excess) <= length * fall / 2
        length = tl.where(bounded, length, tl.where(number + 1 < halvings, length / 2, 0))
        number = tl.where(bounded, halvings, number + 1)  # Triton has no `break`
    return length


# Specialising on sizes would compile anew for many of the blocks in one fit.
@triton.jit(do_not_specialize=["designs", "rank", "size", "q", "n", "max_steps", "max_sweeps", "halvings"])
def _descend(
    design,
    basis,
    signs,
    weights,
    l1,
    ridge,
    noise,
    coef,
    report,
    scratch,
    queues,
    designs,
    rank,
    size,
    q,
    n,
    max_steps,
    max_sweeps,
    tol: tl.float64,
    settled: tl.float64,
    steepness: tl.float64,
    halvings,
    LONG: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
):
    kind: tl.constexpr = design.dtype.element_ty
    problem, m = tl.program_id(0).to(tl.int64), rank * size
    design, noise, coef = design + problem % designs * m * n, noise + problem * m, coef + problem * (m + q)
    signs, weights = signs + problem * n, weights + problem * n
    l1, ridge = l1 + problem * rank, ridge + problem * rank * rank
    eta = scratch + problem * 4 * n + problem * 5 * (m + q)
    pull = eta + n
    bend = pull + n
    move = bend + n
    trial = move + n
    curvature = trial + (m + q)
    queue = queues + problem * (m + q)
    _spread_penalty(l1, ridge, trial + 2 * (m + q), trial + 3 * (m + q), rank, size, q, BLOCK)
    combine(eta, design, basis, m, coef, coef, m + q, n, False, ROWS, BLOCK)
    promised, loss, step = tl.zeros([], kind), tl.zeros([], kind), 0
    while step < max_steps:
        loss = _linearise(eta, signs, weights, tl.cast(steepness, kind), pull, bend, move, n, BLOCK)
        _curvatures(design, basis, noise, weights, bend, curvature, m, q, n, ROWS, BLOCK)
        _blend(trial, 1, coef, m + q, BLOCK)
        fall, enough, full, sweep = tl.zeros([], kind), tl.zeros([], kind), tl.full([], 1, tl.int1), 0
        while sweep < max_sweeps:
            gain = _sweep(
                design, basis, trial, queue, ridge, pull, bend, move, full, rank, size, q, n, LONG, BLOCK
            )
            fall += gain
            enough = tl.where(sweep == 0, gain * tl.cast(tol, kind), enough)
            sweep = tl.where(full & (gain <= enough), max_sweeps, sweep + 1)
            full = gain <= enough
        length = _step_length(eta, signs, weights, bend, move, fall, halvings, n, BLOCK)
        promised += fall
        tl.debug_barrier()
        if length > 0:
            _blend(coef, length, trial, m + q, BLOCK)
            add(eta, length, move, 0, move, n, False, BLOCK)
        step = tl.where((length == 0) | (fall <= loss * tl.cast(settled, kind)), max_steps, step + 1)
    tl.store(report + 2 * problem, promised)
    tl.store(report + 2 * problem + 1, loss)


def descend(*arguments: Any) -> None:
    tensors, limits = arguments[:9], arguments[9:]
    design, basis, _, _, l1, _, _, coef, _ = tensors
    (designs, rows, n), (count, rank) = design.shape, l1.shape
    scratch = design.new_empty(count, 4 * n + 5 * coef.shape[1])
    queues = torch.empty_like(coef, dtype=torch.int32)
    tiles = row_tiles(n, design.element_size())
    sizes = (designs, rank, rows // rank, len(basis), n)
    _descend[(count,)](*tensors, scratch, queues, *sizes, *limits, **tiles, **OPTIONS)
