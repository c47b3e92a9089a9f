"""The rows of a Poisson CP model in Triton; `tensorreg.kernels.poisson` states the steps.

One program moves one row of one start, and keeps it in registers. It works the rates out again for each
coordinate, from factors that stay in the cache, so it needs no scratch memory and no barrier.
"""

# Triton reads annotations as argument types, so only those that it needs are given.
# mypy: allow-untyped-defs

import triton
import triton.language as tl
from torch import Tensor

from tensorreg.kernels.cuda.tiles import OPTIONS

_TILE = 1024  # products that a program holds at once
_WARPS = 4


@triton.jit
def _products(stack, partners, at, inside, columns, used, stride, OTHERS: tl.constexpr):
    """For a block of entries, each component's product of the other modes' loadings."""
    wanted = inside[:, None] & used[None, :]
    products = wanted.to(stack.dtype.element_ty)
    for mode in tl.static_range(OTHERS):
        partner = tl.load(partners + at * OTHERS + mode, inside, other=0).to(tl.int64)
        products *= tl.load(stack + partner[:, None] * stride + columns[None, :], wanted, other=0)
    return products


@triton.jit
def _step(pull, bend, largest, old, cost, ridge):
    """The step on one coordinate, and its progress."""
    level = cost + ridge * old
    slope = level - pull
    mean = bend / pull
    linear = ridge + level * mean
    up = tl.where(linear > 0, -2 * slope / (linear + tl.sqrt(linear * linear - 4 * ridge * mean * slope)), 0)
    reach = tl.where(5 * slope > old * bend, largest, 1 / old)
    down = tl.where((old == 0) | (slope == 0), 0, tl.maximum(-old, -slope / (bend + ridge + slope * reach)))
    held = cost == float("inf")
    step = tl.where(held | ((bend == 0) & (ridge == 0)), -old, tl.where(slope < 0, up, down))
    return step, tl.where(held, 0, tl.abs(slope * step))


@triton.jit(do_not_specialize=["members", "rank", "passes"])
def _descend(
    edges,
    partners,
    counts,
    stack,
    rows,
    costs,
    ridges,
    progress,
    logs,
    members,
    rank,
    passes,
    floor: tl.float64,
    WITH_LOGS: tl.constexpr,
    OTHERS: tl.constexpr,
    BLOCK: tl.constexpr,
    RANK: tl.constexpr,
):
    number = tl.program_id(0).to(tl.int64)
    first = tl.load(edges + number // members)
    last = tl.load(edges + number // members + 1)
    stack += number % members * rank
    stride = members.to(tl.int64) * rank
    dtype = rows.dtype.element_ty
    least = tl.full([], floor, tl.float64).to(dtype)
    columns = tl.arange(0, RANK)
    used = columns < rank
    row = tl.load(rows + number * rank + columns, used, other=0)
    gained = tl.zeros([], dtype)
    for turn in range(passes * rank):
        chosen = columns == turn % rank
        pull = tl.zeros([BLOCK], dtype)
        bend = tl.zeros([BLOCK], dtype)
        largest = tl.zeros([BLOCK], dtype)
        for start in range(first, last, BLOCK):
            at = start + tl.arange(0, BLOCK)
            products = _products(stack, partners, at, at < last, columns, used, stride, OTHERS)
            rates = least + tl.sum(products * row[None, :], 1)
            share = tl.sum(tl.where(chosen[None, :], products, 0), 1) / rates
            weighted = tl.load(counts + at, at < last, other=0) * share
            pull += weighted
            bend += weighted * share
            largest = tl.maximum(largest, share)
        cost = tl.load(costs + number * rank + turn % rank)
        ridge = tl.load(ridges + number * rank + turn % rank)
        old = tl.sum(tl.where(chosen, row, 0))
        step, gain = _step(tl.sum(pull), tl.sum(bend), tl.max(largest), old, cost, ridge)
        row += tl.where(chosen, step, 0)
        gained += gain
    tl.debug_barrier()  # every thread has read the old row
    tl.store(rows + number * rank + columns, row, used)
    tl.store(progress + number, gained)
    if WITH_LOGS:
        total = tl.zeros([BLOCK], dtype)
        for start in range(first, last, BLOCK):
            at = start + tl.arange(0, BLOCK)
            products = _products(stack, partners, at, at < last, columns, used, stride, OTHERS)
            rates = least + tl.sum(products * row[None, :], 1)
            total += tl.load(counts + at, at < last, other=0) * tl.log(rates)
        tl.store(logs + number, tl.sum(total))


def descend_rows(
    edges: Tensor, partners: Tensor, counts: Tensor, stack: Tensor, rows: Tensor, *rest: Tensor | float
) -> None:
    *tensors, floor, passes, with_logs = rest
    size, members, rank = rows.shape
    width = max(2, triton.next_power_of_2(rank))
    _descend[(size * members,)](
        edges,
        partners,
        counts,
        stack,
        rows,
        *tensors,
        members,
        rank,
        passes,
        floor,
        WITH_LOGS=bool(with_logs),
        OTHERS=partners.shape[1],
        BLOCK=max(4, min(128, _TILE // width)),
        RANK=width,
        num_warps=_WARPS,
        **OPTIONS,
    )
