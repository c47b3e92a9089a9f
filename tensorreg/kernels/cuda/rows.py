"""What the GLM's and DWD's kernels share: passes over the rows of a design, and the queue of a sweep.

The rows lie in two arrays, the first `split` in one and the rest in the other. A pass that needs no order
takes them in tiles of ROWS by BLOCK samples, since a single row would leave a program waiting for memory.
"""

# Triton reads annotations as argument types, so only those that it needs are given.
# mypy: allow-untyped-defs

import triton
import triton.language as tl


@triton.jit
def row_start(first, second, split, j, n):
    return tl.where(j < split, first + tl.cast(j, tl.int64) * n, second + tl.cast(j - split, tl.int64) * n)


@triton.jit
def add(vector, amount, row, centre, times, n, WEIGHTED: tl.constexpr, BLOCK: tl.constexpr):
    """vector += amount·(row − centre), entry by entry `times` another vector if `WEIGHTED`."""
    for start in range(0, n, BLOCK):
        at = start + tl.arange(0, BLOCK)
        change = amount * (tl.load(row + at, at < n) - centre)
        if WEIGHTED:
            change *= tl.load(times + at, at < n)
        tl.store(vector + at, tl.load(vector + at, at < n) + change, at < n)
    tl.debug_barrier()


@triton.jit
def moments(starts, live, weights, centres, n, POWER: tl.constexpr, BLOCK: tl.constexpr):
    """Σ weights·(row − centre)^POWER for each `live` row of a tile."""
    total = tl.zeros([starts.shape[0], BLOCK], weights.dtype.element_ty)
    for start in range(0, n, BLOCK):
        at = start + tl.arange(0, BLOCK)
        inside = live[:, None] & (at < n)[None, :]
        gaps = tl.load(starts[:, None] + at[None, :], inside, other=0) - centres[:, None]
        total += tl.load(weights + at, at < n, other=0)[None, :] * (gaps if POWER == 1 else gaps * gaps)
    return tl.sum(total, 1)


@triton.jit
def combine(
    vector, first, second, split, amounts, centres, count, n,
    CENTRED: tl.constexpr, ROWS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """vector = Σ amount·row, with each row less its centre if `CENTRED`. Rows of amount 0 are not read."""
    for start in range(0, n, BLOCK):
        at = start + tl.arange(0, BLOCK)
        total = tl.zeros([ROWS, BLOCK], vector.dtype.element_ty)
        for top in range(0, count, ROWS):
            j = top + tl.arange(0, ROWS)
            amount = tl.load(amounts + j, j < count, other=0)
            inside = (amount != 0)[:, None] & (at < n)[None, :]
            rows = tl.load(row_start(first, second, split, j, n)[:, None] + at[None, :], inside, other=0)
            if CENTRED:
                rows -= tl.load(centres + j, j < count, other=0)[:, None]
            total += amount[:, None] * rows
        tl.store(vector + at, tl.sum(total, 0), at < n)
    tl.debug_barrier()


@triton.jit
def enqueue(queue, olds, length, coordinates, values, wanted):
    """Append the `wanted` coordinates and their values to a queue, and return its new length.

    With its visits known in advance, a sweep can load what the next needs while it works on this one.
    """
    slots = length + tl.cumsum(wanted.to(tl.int32), 0) - 1
    tl.store(queue + slots, coordinates, wanted)
    tl.store(olds + slots, values, wanted)
    return length + tl.sum(wanted.to(tl.int32))


@triton.jit
def queued(queue, turn, length):
    """The coordinate of a turn. Loads that run ahead of the queue's end get the first, which is harmless."""
    return tl.load(queue + turn, turn < length, other=0)
