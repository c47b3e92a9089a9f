"""Stagewise steps in Triton; `tensorreg.kernels.stagewise` describes the arguments.

A step is one launch, whose programs share the rows of a path's designs. Each works out the same step from the
sums that the last launch left, updates its own rows, and leaves their sums for the next. One more program
keeps the books. What all programs read is written to a second copy, and the copies change places every step.
"""

# Triton reads annotations as argument types, so only those that it needs are given.
# mypy: allow-untyped-defs

import torch
import triton
import triton.language as tl
from torch import Tensor

from tensorreg.kernels.cuda.tiles import OPTIONS, tile
from tensorreg.kernels.stagewise import regroup
from tensorreg.runtime.graphs import copy_all

_MOST_PROGRAMS = 256  # for the rows of one path
_MOST_POSITIONS, _MOST_TERMS = 64, 4
# Programs of one warp all fit on the card at once. More warps only help with very many samples.
_TILE_BYTES_PER_WARP, _SAMPLES_PER_WARP, _MOST_WARPS = 4096, 2048, 8


@triton.jit
def _norms(factors, edges, first_mode, last_mode, COLUMNS: tl.constexpr):
    """The ℓ1 norm and squared ℓ2 norm of the outer product of these modes' factors."""
    total, total_square = tl.full([], 1, tl.float64), tl.full([], 1, tl.float64)
    for mode in range(first_mode, last_mode):
        last = tl.load(edges + mode + 1)
        absolute, square = tl.zeros([COLUMNS], tl.float64), tl.zeros([COLUMNS], tl.float64)
        for start in range(tl.load(edges + mode), last, COLUMNS):
            at = start + tl.arange(0, COLUMNS)
            value = tl.load(factors + at, at < last, other=0).to(tl.float64)
            absolute, square = absolute + tl.abs(value), square + value * value
        total, total_square = total * tl.sum(absolute), total_square * tl.sum(square)
    return total, total_square


@triton.jit
def _best(scores, positions, news):
    """The highest score, the first position that has it, and the new value there."""
    top = tl.max(scores)
    position = tl.min(tl.where(scores == top, positions, 2**31 - 1))
    return top, position, tl.sum(tl.where(positions == position, news, 0))


@triton.jit
def _choose(
    factors, products, squares, edges, order, l2, xi, level, SLACK: tl.constexpr, LANES: tl.constexpr
):
    """Lines 3 and 4 of Algorithm 1: the position, the factor's new value there and the new λ."""
    total, total_square = _norms(factors, edges, 0, order, LANES)
    # Rounding must not leave a trace of an entry that is a whole step from zero.
    whole = tl.full([], 1, tl.float64) + SLACK
    # Each lane keeps the best forward and backward step that it has seen.
    falls, back_falls = (
        tl.full([LANES], -float("inf"), tl.float64),
        tl.full([LANES], -float("inf"), tl.float64),
    )
    ahead, behind = tl.zeros([LANES], tl.int32), tl.zeros([LANES], tl.int32)
    ahead_new, behind_new = tl.zeros([LANES], tl.float64), tl.zeros([LANES], tl.float64)
    gains = tl.zeros([LANES], tl.float64)
    for mode in range(order):
        absolute, mode_square = _norms(factors, edges, mode, mode + 1, LANES)
        unit, ridge, last = absolute / total, l2 * total_square / mode_square, tl.load(edges + mode + 1)
        for start in range(tl.load(edges + mode), last, LANES):
            rows = (start + tl.arange(0, LANES)).to(tl.int32)
            product = tl.load(products + rows, rows < last, other=0)
            square = tl.load(squares + rows, rows < last, other=0)
            value = tl.load(factors + rows, rows < last, other=0).to(tl.float64)
            slope, curvature = (product - ridge * value) * unit, (square + ridge) * unit * unit
            fall = 2 * tl.abs(slope) - curvature
            better = (rows < last) & (fall > falls)
            falls, ahead = tl.where(better, fall, falls), tl.where(better, rows, ahead)
            ahead_new = tl.where(better, value + tl.where(slope < 0, -unit, unit), ahead_new)

            outward, steps = tl.where(value > 0, slope, -slope), tl.abs(value) / unit
            fall, size = -2 * outward - curvature, tl.where(steps <= whole, steps, 1)
            better = (value != 0) & (fall > back_falls)
            back_falls, behind = tl.where(better, fall, back_falls), tl.where(better, rows, behind)
            new = tl.where(steps <= whole, 0, value - tl.where(value < 0, -unit, unit))
            gain = tl.where(total > size * whole, size * (level - 2 * outward - size * curvature), -1)
            behind_new, gains = tl.where(better, new, behind_new), tl.where(better, gain, gains)
    best_fall, forward, forward_new = _best(falls, ahead, ahead_new)
    _, backward, backward_new = _best(back_falls, behind, behind_new)
    retreat = tl.sum(tl.where(behind == backward, gains, 0)) >= xi
    return (
        tl.where(retreat, backward, forward),
        tl.where(retreat, backward_new, forward_new),
        tl.where(retreat, level, tl.minimum(level, best_fall - xi)),
    )


@triton.jit
def _list_terms(factors, edges, strides, order, mode, target, total, gains, offsets, COLUMNS: tl.constexpr):
    """List the non-zero among the `total` products of the factors of all modes but these two.

    A term is a gain, and offsets to a row of the slice and to an entry of a sample. Returns their number.
    """
    count = tl.zeros([], tl.int64)
    for start in range(0, total, COLUMNS):
        rest = start + tl.arange(0, COLUMNS).to(tl.int64)
        gain = (rest < total).to(factors.dtype.element_ty)
        row, entry = tl.zeros([COLUMNS], tl.int64), tl.zeros([COLUMNS], tl.int64)
        for other in range(order):
            if (other != mode) & (other != target):
                first = tl.load(edges + other)
                size = tl.load(edges + other + 1) - first
                index, rest = rest % size, rest // size
                gain *= tl.load(factors + first + index)
                row += index * tl.load(strides + mode * order + other)
                entry += index * tl.load(strides + order * order + other)
        live = (gain != 0).to(tl.int32)
        slot = count + tl.cumsum(live, 0) - 1
        tl.store(gains + slot, gain, gain != 0)
        tl.store(offsets + 2 * slot, row, gain != 0)
        tl.store(offsets + 2 * slot + 1, entry, gain != 0)
        count += tl.sum(live)
    return count


@triton.jit
def _add_terms(
    row, n, entries, centre, scale, gains, offsets, count, keep, change,
    TERMS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    """Eq. 14 on one row of a design: row ← keep·row + change·(the standardised terms)."""
    for start in range(0, n, COLUMNS):
        at = start + tl.arange(0, COLUMNS)
        old = tl.load(row + at, at < n, other=0)
        total = tl.zeros([TERMS, COLUMNS], row.dtype.element_ty)
        for first in range(0, count, TERMS):
            term = first + tl.arange(0, TERMS)
            source = tl.load(offsets + 2 * term, term < count, other=0)
            entry = tl.load(offsets + 2 * term + 1, term < count, other=0)
            gain = change * tl.load(gains + term, term < count, other=0) * tl.load(scale + entry)
            inside = (term < count)[:, None] & (at < n)[None, :]
            values = tl.load(entries + source[:, None] * n + at[None, :], inside, other=0)
            total += gain[:, None] * (values - tl.load(centre + entry)[:, None])
        tl.store(row + at, old * keep + tl.sum(total, 0), at < n)
    tl.debug_barrier()


@triton.jit
def _project(row, n, basis, q, weights, COLUMNS: tl.constexpr):
    for _ in range(q):
        along = tl.zeros([COLUMNS], row.dtype.element_ty)
        for start in range(0, n, COLUMNS):
            at = start + tl.arange(0, COLUMNS)
            weighted = tl.load(row + at, at < n, other=0) * tl.load(weights + at, at < n, other=0)
            along += weighted * tl.load(basis + at, at < n, other=0)
        overlap = tl.sum(along)
        tl.debug_barrier()
        for start in range(0, n, COLUMNS):
            at = start + tl.arange(0, COLUMNS)
            tl.store(row + at, tl.load(row + at, at < n) - overlap * tl.load(basis + at, at < n), at < n)
        basis += n
        tl.debug_barrier()


@triton.jit
def _new_residual(residual, moved_row, change, at, n):
    return tl.load(residual + at, at < n, other=0) - change * tl.load(moved_row + at, at < n, other=0)


@triton.jit
def _measure(row, residual, moved_row, change, weights, n, COLUMNS: tl.constexpr):
    """The weighted products of a row with the residual after the step, and with itself."""
    product = tl.zeros([COLUMNS], row.dtype.element_ty)
    square = tl.zeros([COLUMNS], row.dtype.element_ty)
    for start in range(0, n, COLUMNS):
        at = start + tl.arange(0, COLUMNS)
        values = tl.load(row + at, at < n, other=0)
        weighted = values * tl.load(weights + at, at < n, other=0)
        product += weighted * _new_residual(residual, moved_row, change, at, n)
        square += weighted * values
    return tl.sum(product), tl.sum(square)


@triton.jit
def _mode_of(position, edges, order):
    mode = tl.zeros([], tl.int32)
    for other in range(1, order):
        mode += (position >= tl.load(edges + other)).to(tl.int32)
    return mode


@triton.jit
def _update_row(
    row_number, position, old, new, slice_entries, strides, edges, centre, scale, basis, weights, factors,
    design, gains, offsets, order, n, q, sample_size,
    LANES: tl.constexpr, TERMS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    """Bring a row of a design up to date with a step at `position`. That mode's own design stays as it is."""
    mode, target = _mode_of(position, edges, order), _mode_of(row_number, edges, order)
    if target != mode:
        moved_size = tl.load(edges + mode + 1) - tl.load(edges + mode)
        size = tl.load(edges + target + 1) - tl.load(edges + target)
        index = row_number - tl.load(edges + target)
        entry = (position - tl.load(edges + mode)) * tl.load(strides + order * order + mode)
        entry += index * tl.load(strides + order * order + target)
        entries = slice_entries + index * tl.load(strides + mode * order + target) * n
        # The slice of a mode of size 1 is all of X, and a step there only rescales the other designs.
        keep = tl.where(moved_size == 1, new / old, 1)
        total = tl.where(moved_size == 1, 0, sample_size // (moved_size * size))
        count = _list_terms(factors, edges, strides, order, mode, target, total, gains, offsets, LANES)
        tl.debug_barrier()
        row = design + row_number * n
        _add_terms(
            row, n, entries, centre + entry, scale + entry, gains, offsets, count, keep, new - old,
            TERMS, COLUMNS,
        )  # fmt: skip
        _project(row, n, basis, q, weights, COLUMNS)


@triton.jit
def _record_stop(factors, size, residual, held, n, snapshot, error, COLUMNS: tl.constexpr):
    total = tl.zeros([COLUMNS], residual.dtype.element_ty)
    for start in range(0, n, COLUMNS):
        at = start + tl.arange(0, COLUMNS)
        left = tl.load(residual + at, at < n, other=0)
        total += tl.load(held + at, at < n, other=0) * left * left
    tl.store(error, tl.sum(total))
    for start in range(0, size, COLUMNS):
        at = start + tl.arange(0, COLUMNS)
        tl.store(snapshot + at, tl.load(factors + at, at < size, other=0), at < size)


@triton.jit
def _carry(
    factors,
    residual,
    new_factors,
    new_residual,
    size,
    n,
    moved_row,
    position,
    new,
    change,
    COLUMNS: tl.constexpr,
):
    """Write the factors and the residual after the step to their other copies."""
    for start in range(0, size, COLUMNS):
        at = start + tl.arange(0, COLUMNS)
        tl.store(new_factors + at, tl.where(at == position, new, tl.load(factors + at, at < size)), at < size)
    for start in range(0, n, COLUMNS):
        at = start + tl.arange(0, COLUMNS)
        tl.store(new_residual + at, _new_residual(residual, moved_row, change, at, n), at < n)
    tl.debug_barrier()


# Specialising on sizes would compile anew within one fit.
@triton.jit(
    do_not_specialize=["order", "size", "n", "q", "sample_size", "points", "most", "terms", "max_steps"]
)
def _take_step(
    factors, residual, levels, takens, passeds, lengths, sums, pauses,
    new_factors, new_residual, new_levels, new_takens, new_passeds, new_lengths, new_sums, new_pauses,
    entries, starts, strides, edges,
    centre, scale, basis, weights, held, l2s, xis,
    design, grid_values, snapshots, errors, wanted, positions, numbers,
    gains, offsets, order, size, n, q, sample_size, points, most, terms, max_steps: tl.int64,
    SLACK: tl.constexpr, LANES: tl.constexpr, TERMS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    """`pauses` counts the launches for which a path has stood still. After two, its copies are alike."""
    b, program, programs = tl.program_id(0).to(tl.int64), tl.program_id(1), tl.num_programs(1) - 1
    factors, new_factors, design = factors + b * size, new_factors + b * size, design + b * size * n
    residual, new_residual, weights = residual + b * n, new_residual + b * n, weights + b * n
    sums, new_sums, grid_values = sums + b * 2 * size, new_sums + b * 2 * size, grid_values + b * points
    dtype: tl.constexpr = factors.dtype.element_ty
    paused, taken, first_stop = tl.load(pauses + b), tl.load(takens + b), tl.load(passeds + b)
    l2, xi, level = tl.load(l2s + b), tl.load(xis + b), tl.load(levels + b)
    if paused < 2:
        position, value, lower = _choose(
            factors, sums, sums + size, edges, order, l2, xi, level, SLACK, LANES
        )
        passed, halting = first_stop, first_stop < points
        while halting:
            halting = (taken >= max_steps) | ~(lower >= tl.load(grid_values + passed))
            passed += halting.to(tl.int64)
            halting = halting & (passed < points)
        start, old = tl.load(starts + position), tl.load(factors + position)
        moves = (passed < points) & (start >= 0)
        new = tl.where(moves, value.to(dtype), old)
        moved_row = design + position.to(tl.int64) * n
        if program < programs:
            scratch = (b * programs + program) * terms
            for row in range(program, size, programs):
                row_number = tl.cast(row, tl.int64)
                if moves:
                    _update_row(
                        row_number, position, old, new, entries + start * n, strides, edges,
                        centre + b * sample_size, scale + b * sample_size, basis + b * q * n, weights,
                        factors, design, gains + scratch, offsets + 2 * scratch, order, n, q, sample_size,
                        LANES, TERMS, COLUMNS,
                    )  # fmt: skip
                product, square = _measure(
                    design + row_number * n, residual, moved_row, new - old, weights, n, COLUMNS
                )
                tl.store(new_sums + row, product)
                tl.store(new_sums + size + row, square)
        else:
            for stop in range(b * points + first_stop, b * points + passed):
                _record_stop(
                    factors, size, residual, held + b * n, n, snapshots + stop * size, errors + stop, COLUMNS
                )
            _carry(
                factors,
                residual,
                new_factors,
                new_residual,
                size,
                n,
                moved_row,
                position,
                new,
                new - old,
                COLUMNS,
            )
            length, level = tl.load(lengths + b), tl.where(moves, lower.to(dtype), level)
            if moves:
                line = b * most + length
                tl.store(positions + line, position)
                tl.store(numbers + 3 * line, new)
                tl.store(numbers + 3 * line + 1, level)
                tl.store(numbers + 3 * line + 2, _norms(new_factors, edges, 0, order, LANES)[0].to(dtype))
            elif passed < points:
                tl.store(wanted + b, position)
            tl.store(new_levels + b, level)
            tl.store(new_takens + b, taken + moves.to(tl.int64))
            tl.store(new_lengths + b, length + moves.to(tl.int64))
            tl.store(new_passeds + b, passed)
            tl.store(new_pauses + b, tl.where(moves, 0, paused + 1))
    elif program == programs:
        tl.store(new_pauses + b, paused)


def take_steps(max_steps: int, terms: int, *tensors: Tensor) -> None:
    slices, fits, state, stops, log = regroup(tensors)
    batch, size, n = state.designs.shape
    weighted = state.designs * fits.weights[:, None]
    products = (weighted * state.residual[:, None]).sum(2)
    sums = torch.stack([products, weighted.mul_(state.designs).sum(2)], 1)
    given = [state.factors, state.residual, state.level, state.taken, stops.passed, log.length]
    present = [*given, sums, torch.zeros_like(state.taken)]
    spare = [torch.empty_like(tensor) for tensor in present]

    programs, most = min(size, _MOST_PROGRAMS), log.positions.shape[1]
    outputs = (state.designs, stops.grid, stops.factors, stops.errors, log.wanted, log.positions, log.numbers)
    scratch = state.level.new_empty(batch, programs, terms), state.taken.new_empty(batch, programs, terms, 2)
    sizes = (len(slices.edges) - 1, size, n, fits.basis.shape[1], fits.scale.shape[1], stops.grid.shape[1])
    arguments = (*slices, *fits, *outputs, *scratch, *sizes, most, terms, max_steps)
    warps = min(triton.next_power_of_2(triton.cdiv(n, _SAMPLES_PER_WARP)), _MOST_WARPS)
    tile_terms = 1 if terms == 1 else _MOST_TERMS
    constants = {
        "SLACK": torch.finfo(state.level.dtype).eps ** 0.5,
        "LANES": tile(size, _MOST_POSITIONS)[0],
        "TERMS": tile_terms,
        "COLUMNS": tile(n, warps * _TILE_BYTES_PER_WARP // (tile_terms * state.level.element_size()))[0],
    }
    for _ in range(most):
        _take_step[(batch, programs + 1)](
            *present, *spare, *arguments, **constants, num_warps=warps, **OPTIONS
        )
        present, spare = spare, present
    if most % 2:
        copy_all(given, present[: len(given)])
