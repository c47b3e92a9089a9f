"""Coordinate descent in Triton; `tensorreg.kernels.coordinate_descent` states the problem.

One program solves one problem. Its threads all work out the same step, and share the update of the running
vector. That stays in global memory, so that it can have any length, unless a small Gram matrix lets all of a
problem's vectors stay in registers.
"""

# Triton reads annotations as argument types, so only those that it needs are given.
# mypy: allow-untyped-defs

from functools import partial
from typing import Any

import torch
import triton
import triton.language as tl

from tensorreg.kernels.cuda.tiles import OPTIONS, tile

_LARGEST_IN_REGISTERS, _ENTRIES_PER_WARP = 512, 256


@triton.jit
def _dot(row, vector, width, BLOCK: tl.constexpr):
    total = tl.zeros([BLOCK], row.dtype.element_ty)
    for start in range(0, width, BLOCK):
        at = start + tl.arange(0, BLOCK)
        inside = at < width
        total += tl.load(row + at, inside, other=0) * tl.load(vector + at, inside, other=0)
    return tl.sum(total)


@triton.jit
def _subtract(vector, step, row, width, BLOCK: tl.constexpr):
    for start in range(0, width, BLOCK):
        at = start + tl.arange(0, BLOCK)
        inside = at < width
        tl.store(vector + at, tl.load(vector + at, inside) - step * tl.load(row + at, inside), inside)


@triton.jit
def _threshold(pull, l1, NONNEGATIVE: tl.constexpr):
    excess = (pull if NONNEGATIVE else tl.abs(pull)) - l1
    return tl.where(excess > 0, tl.where(pull < 0, -excess, excess), 0)


# Specialising on sizes would compile anew for many of the blocks in one fit.
@triton.jit(do_not_specialize=["matrix_count", "size", "width", "max_passes"])
def _descend(
    matrices,
    curvatures,
    vector,
    coef,
    l1,
    l2,
    matrix_count,
    size,
    width,
    max_passes,
    tol_squared: tl.float64,
    IS_GRAM: tl.constexpr,
    NONNEGATIVE: tl.constexpr,
    BLOCK: tl.constexpr,
):
    problem = tl.program_id(0).to(tl.int64)
    first, first_row = problem * size, problem % matrix_count * size
    vector += problem * width
    enough = tl.zeros([], tl.float64)
    full = tl.full([], 1, tl.int1)
    number = 0
    while number < max_passes:
        progress = tl.zeros([], tl.float64)
        for j in range(size):
            old = tl.load(coef + (first + j))
            if full | (old != 0):
                row = matrices + (first_row + j) * width
                slope = tl.load(vector + j) if IS_GRAM else _dot(row, vector, width, BLOCK)
                curvature = tl.load(curvatures + (first_row + j))
                stiffness = curvature + tl.load(l2 + (first + j))
                new = _threshold(slope + curvature * old, tl.load(l1 + (first + j)), NONNEGATIVE)
                new = tl.where(stiffness > 0, new / stiffness, 0)
                step = new - old
                if step != 0:
                    tl.debug_barrier()  # every thread has read the old values
                    tl.store(coef + (first + j), new)
                    _subtract(vector, step, row, width, BLOCK)
                    tl.debug_barrier()  # and will see the new ones
                    progress += (stiffness * step * step).to(tl.float64)
        enough = tl.where(number == 0, progress * tol_squared, enough)
        settled = progress <= enough
        number = tl.where(full & settled, max_passes, number + 1)  # Triton has no `break`
        full = settled


@triton.jit(do_not_specialize=["matrix_count", "size", "max_passes"])
def _descend_in_registers(
    grams, slopes, coefs, l1s, l2s, matrix_count, size, max_passes, tol_squared: tl.float64,
    NONNEGATIVE: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Every coordinate works out its step at once, and a pass goes straight to the next that would move."""
    problem, at = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    gram, places, inside = grams + problem % matrix_count * size * size, problem * size + at, at < size
    slope, coef = tl.load(slopes + places, inside, other=0), tl.load(coefs + places, inside, other=0)
    l1, curvature = tl.load(l1s + places, inside, other=0), tl.load(gram + at * (size + 1), inside, other=0)
    stiffness = curvature + tl.load(l2s + places, inside, other=0)
    give = tl.where(stiffness > 0, 1 / stiffness, 0)
    enough = tl.zeros([], tl.float64)
    full = tl.full([], 1, tl.int1)
    number = 0
    while number < max_passes:
        before, j = coef, tl.full([], -1, tl.int32)
        visited = tl.where(full, inside, coef != 0)
        while j < size:
            new = _threshold(slope + curvature * coef, l1, NONNEGATIVE)
            new = tl.where(give > 0, new * give, 0)
            j = tl.min(tl.where(visited & (at > j) & (new != coef), at, size))
            row = tl.load(gram + j * size + at, at < tl.where(j < size, size, 0), other=0)
            slope -= tl.sum(tl.where(at == j, new - coef, 0)) * row
            coef = tl.where(at == j, new, coef)
        steps = coef - before
        progress = tl.sum(tl.where(steps != 0, stiffness * steps * steps, 0).to(tl.float64))
        enough = tl.where(number == 0, progress * tol_squared, enough)
        settled = progress <= enough
        number = tl.where(full & settled, max_passes, number + 1)
        full = settled
    tl.store(coefs + places, coef, inside)


def _run(is_gram: bool, *arguments: Any) -> None:
    *tensors, nonnegative, max_passes, tol = arguments
    matrices, running = tensors[:2]
    count, size, width = matrices.shape
    limits = (max(1, min(int(max_passes), 2**31 - 1)), float(tol) ** 2)
    if is_gram and size <= _LARGEST_IN_REGISTERS:
        block = tile(size)[0]
        options = {
            "NONNEGATIVE": bool(nonnegative),
            "num_warps": max(1, block // _ENTRIES_PER_WARP),
            **OPTIONS,
        }
        _descend_in_registers[(len(running),)](*tensors, count, size, *limits, BLOCK=block, **options)
        return
    curvatures = matrices.diagonal(0, 1, 2) if is_gram else torch.linalg.vector_norm(matrices, dim=2).square()
    block, warps = tile(width)
    _descend[(len(running),)](
        matrices,
        curvatures.contiguous(),
        *tensors[1:],
        count,
        size,
        width,
        *limits,
        IS_GRAM=is_gram,
        NONNEGATIVE=bool(nonnegative),
        BLOCK=block,
        num_warps=warps,
        **OPTIONS,
    )


descend_gram, descend_design = partial(_run, True), partial(_run, False)
