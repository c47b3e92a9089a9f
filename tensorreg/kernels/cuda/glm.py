"""The GLM's sweeps in Triton; `tensorreg.kernels.glm` states the problem, and `cpu/glm.py` is its twin.

One program solves one problem. Its threads all work out the same step, and share the sums over the samples.
Vectors stay in global memory, so that they can have any length. Coordinate j of a block is a row of the basis
below q, and then one of the design; `skip` takes the latter to their places in a point.
"""

# Triton reads annotations as argument types, so only those that it needs are given.
# mypy: allow-untyped-defs

from typing import Any

import torch
import triton
import triton.language as tl

from tensorreg.kernels import glm
from tensorreg.kernels.cuda.tiles import OPTIONS, tile

GAIN, OBJECTIVE, RUN, SWEEPS, CONVERGED, COLUMNS = map(tl.constexpr, range(6))
MAX_PASSES, PRIME_COUNT = tl.constexpr(glm.MAX_PASSES), tl.constexpr(len(glm.PRIMES))
PASS_TOL, SLACK, FLOOR, LEAST_SHARE = map(tl.constexpr, (glm.PASS_TOL, glm.SLACK, glm.FLOOR, glm.LEAST_SHARE))


@triton.jit
def _put(address, value):
    tl.debug_barrier()  # every thread has read the old value
    tl.store(address, value)
    tl.debug_barrier()  # and will see the new one


@triton.jit
def _clear(vector, n, BLOCK: tl.constexpr):
    for start in range(0, n, BLOCK):
        at = start + tl.arange(0, BLOCK)
        tl.store(vector + at, tl.zeros([BLOCK], vector.dtype.element_ty), at < n)
    tl.debug_barrier()


@triton.jit
def _add(vector, amount, row, centre, times, n, WEIGHTED: tl.constexpr, BLOCK: tl.constexpr):
    """vector += amount·(row − centre), entry by entry `times` another vector if `WEIGHTED`."""
    for start in range(0, n, BLOCK):
        at = start + tl.arange(0, BLOCK)
        change = amount * (tl.load(row + at, at < n) - centre)
        if WEIGHTED:
            change *= tl.load(times + at, at < n)
        tl.store(vector + at, tl.load(vector + at, at < n) + change, at < n)
    tl.debug_barrier()


@triton.jit
def _moment(weights, row, centre, n, POWER: tl.constexpr, BLOCK: tl.constexpr):
    """Σ weights·(row − centre)^POWER."""
    total = tl.zeros([BLOCK], row.dtype.element_ty)
    for start in range(0, n, BLOCK):
        at = start + tl.arange(0, BLOCK)
        gap = tl.load(row + at, at < n, other=0) - centre
        total += tl.load(weights + at, at < n, other=0) * (gap if POWER == 1 else gap * gap)
    return tl.sum(total)


@triton.jit
def _row(basis, design, j, q, n):
    return tl.where(j < q, basis + tl.cast(j, tl.int64) * n, design + tl.cast(j - q, tl.int64) * n)


@triton.jit
def _contract(entries, scale, edges, factors, design, mode, order, rank, n, width, BLOCK: tl.constexpr):
    """One output's reduced design. Each non-zero product over the other modes adds a fibre of X."""
    size, gap, terms = (tl.load(edges + mode + 1) - tl.load(edges + mode)).to(tl.int32), 1, 1
    for d in range(order):
        length = (tl.load(edges + d + 1) - tl.load(edges + d)).to(tl.int32)
        gap, terms = gap * tl.where(d > mode, length, 1), terms * tl.where(d != mode, length, 1)
    _clear(design, rank * size * n, BLOCK)
    for index in range(rank * terms):
        r, rest, place, stride = index // terms, index % terms, 0, 1
        value = tl.full([], 1, design.dtype.element_ty)
        for back in range(order):
            d = order - 1 - back
            edge = tl.load(edges + d).to(tl.int32)
            length = tl.load(edges + d + 1).to(tl.int32) - edge
            if d != mode:
                value *= tl.load(factors + rank * edge + r * length + rest % length)
                place, rest = place + rest % length * stride, rest // length
            stride *= length
        for j in range(tl.where(value != 0, size, 0)):
            fibre = entries + tl.cast(place + j * gap, tl.int64) * width
            amount = value * tl.load(scale + place + j * gap)
            _add(design + (r * size + j) * n, amount, fibre, 0, fibre, n, False, BLOCK)


@triton.jit
def _full(eta, offset, k, n, at):
    """Output k's η with its offset."""
    return (tl.load(eta + k * n + at, at < n, other=0) + tl.load(offset + k * n + at, at < n, other=0)).to(
        tl.float64
    )


@triton.jit
def _log_total(eta, offset, outputs, n, at):
    """The logarithm of the sum of all odds. A lone output competes with η = 0."""
    level = tl.zeros(at.shape, tl.float64) - tl.where(outputs == 1, 0.0, float("inf"))
    for k in range(outputs):
        own = _full(eta, offset, k, n, at)
        level = tl.maximum(level, own) + tl.log(1 + tl.exp(-tl.abs(level - own)))
    return level


@triton.jit
def _mean(eta, offset, k, outputs, n, at, LOGISTIC: tl.constexpr):
    mean = _full(eta, offset, k, n, at)
    if LOGISTIC:
        mean = tl.exp(mean - _log_total(eta, offset, outputs, n, at))
    return mean


@triton.jit
def _linearise(
    eta, offset, y, weights, slope, bend, k, outputs, n, LOGISTIC: tl.constexpr, BLOCK: tl.constexpr
):
    """Fill in output k's quadratic model, and return the sums of its curvatures and slopes."""
    mass, pull = tl.zeros([BLOCK], y.dtype.element_ty), tl.zeros([BLOCK], y.dtype.element_ty)
    for start in range(0, n, BLOCK):
        at = start + tl.arange(0, BLOCK)
        weight, mean = tl.load(weights + at, at < n, other=0), _mean(eta, offset, k, outputs, n, at, LOGISTIC)
        own = (weight * (tl.load(y + k * n + at, at < n, other=0) - mean)).to(weight.dtype)
        if LOGISTIC:
            weight *= tl.maximum(mean * (1 - mean), LEAST_SHARE).to(weight.dtype)
        tl.store(slope + at, own, at < n)
        tl.store(bend + at, weight, at < n)
        mass, pull = mass + weight, pull + own
    tl.debug_barrier()
    return tl.sum(mass), tl.sum(pull)


@triton.jit
def _descend_model(
    basis, design, point, skip, slope, bend, trial, primes, count, q, n, mass, noise, l1, l2,
    INTERCEPT: tl.constexpr, NONNEGATIVE: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Minimise the quadratic model in `trial`, but for the intercept, and return the gain."""
    centres, curvatures = trial + count, trial + 2 * count
    for j in range(count):
        row, centre = _row(basis, design, j, q, n), tl.zeros_like(mass)
        if INTERCEPT:
            centre = _moment(bend, row, 0, n, 1, BLOCK) / mass
        square = _moment(bend, row, centre, n, 2, BLOCK)
        tl.store(trial + j, tl.load(point + j + tl.where(j < q, 0, skip)))
        tl.store(centres + j, centre)
        tl.store(
            curvatures + j,
            tl.where(square > noise * (centre * centre + tl.where(j < q, 1, 0)) * mass, square, 0),
        )
    tl.debug_barrier()
    total, enough = tl.zeros_like(mass), tl.zeros_like(mass)
    full, number = tl.full([], 1, tl.int1), tl.zeros([], tl.int32)
    while number < MAX_PASSES:
        gain, j, stride = tl.zeros_like(mass), 0, tl.load(primes + number % PRIME_COUNT) % count
        for _ in range(count):
            j = (j + stride) % count
            old, curvature = tl.load(trial + j), tl.load(curvatures + j)
            if ((old != 0) | (full & (curvature > 0))) & ((j >= q) | (curvature > 0)):
                row, centre = _row(basis, design, j, q, n), tl.load(centres + j)
                pull = _moment(slope, row, centre, n, 1, BLOCK) + curvature * old
                stiffness, excess = curvature + tl.where(j < q, 0, l2), tl.abs(pull) - tl.where(j < q, 0, l1)
                free = (excess > 0) & (curvature > 0)
                if NONNEGATIVE:
                    free = free & ((pull > 0) | (j < q))
                new = tl.where(free, tl.where(pull > 0, excess, -excess) / stiffness, 0)
                if new != old:
                    _put(trial + j, new)
                    _add(slope, old - new, row, centre, bend, n, True, BLOCK)
                    gain += stiffness * (new - old) * (new - old)
        total, enough = total + gain, tl.where(number == 0, gain * PASS_TOL, enough)
        number = tl.where(full & (gain <= enough), MAX_PASSES, number + 1)  # Triton has no `break`
        full = gain <= enough
    return total


@triton.jit
def _step_length(eta, offset, weights, bend, move, gain, k, outputs, n, BLOCK: tl.constexpr):
    """How much of the move the logistic loss allows."""
    allowed, length = gain / 4 + _moment(bend, move, 0, n, 2, BLOCK) / 2, tl.full([], 1, gain.dtype)
    far = tl.full([], 1, tl.int1)
    while far & (length > 1e-9):
        above, reach = tl.zeros([BLOCK], tl.float64), tl.zeros([BLOCK], gain.dtype)
        for start in range(0, n, BLOCK):
            at = start + tl.arange(0, BLOCK)
            weight, mean = tl.load(weights + at, at < n, other=0), _mean(eta, offset, k, outputs, n, at, True)
            change = tl.where(weight > 0, tl.load(move + at, at < n, other=0), 0)
            share = tl.maximum(tl.minimum(mean, 1 - mean), LEAST_SHARE)
            step = (change * tl.where(mean > 0.5, -length, length)).to(tl.float64)
            above += weight * (tl.log(1 + share * (tl.exp(step) - 1)) - share * step)
            reach = tl.maximum(reach, tl.abs(change))
        far = (tl.max(reach) > 1) & ((tl.sum(above) <= length * allowed) == 0)
        length = tl.where(far, length / 2, length)
    return length


@triton.jit
def _loss(eta, offset, y, weights, outputs, n, LOGISTIC: tl.constexpr, BLOCK: tl.constexpr):
    total = tl.zeros([BLOCK], tl.float64)
    for start in range(0, n, BLOCK):
        at = start + tl.arange(0, BLOCK)
        weight = tl.load(weights + at, at < n, other=0)
        for k in range(outputs):
            full, target = _full(eta, offset, k, n, at), tl.load(y + k * n + at, at < n, other=0)
            total += weight * (-target * full if LOGISTIC else (target - full) * (target - full) / 2)
        if LOGISTIC:
            total += weight * _log_total(eta, offset, outputs, n, at)
    return tl.sum(total).to(y.dtype.element_ty)


@triton.jit
def _costs(factors, edges, d, r, rank, l1, l2, BLOCK: tl.constexpr):
    """Component r's vector in mode d, its length, and the two parts of its cost."""
    size = tl.load(edges + d + 1) - tl.load(edges + d)
    vector = factors + rank * tl.load(edges + d) + r * size
    linear, square = tl.zeros([BLOCK], l1.dtype), tl.zeros([BLOCK], l1.dtype)
    for start in range(0, size, BLOCK):
        at = start + tl.arange(0, BLOCK)
        entry = tl.load(vector + at, at < size, other=0)
        linear, square = linear + l1 * tl.abs(entry), square + l2 * entry * entry
    return vector, size, tl.sum(linear), tl.sum(square)


@triton.jit
def _rebalance(factors, edges, r, order, rank, l1, l2, BLOCK: tl.constexpr):
    """A Newton step towards equal costs of a component's modes. Returns its penalty after it."""
    level, mass, penalty = tl.zeros_like(l1), tl.zeros_like(l1), tl.zeros_like(l1)
    ridge = tl.where(l1 + l2 == 0, 1, l2)  # without a penalty, equal norms
    for d in range(order):
        vector, size, linear, square = _costs(factors, edges, d, r, rank, l1, ridge, BLOCK)
        share = (linear + square) / (linear + 2 * square)
        level, mass = level + tl.log(linear + square) * share, mass + share
    for d in range(order):
        vector, size, linear, square = _costs(factors, edges, d, r, rank, l1, ridge, BLOCK)
        share = (linear + square) / (linear + 2 * square)
        scale = tl.where(mass > 0, tl.exp((level / mass - tl.log(linear + square)) * share), 0)  # NaN if dead
        tl.debug_barrier()
        _add(vector, scale - 1, vector, 0, vector, size, False, BLOCK)
        penalty += linear * scale + tl.where(l2 > 0, square, 0) * scale * scale / 2
    return penalty


@triton.jit
def _extrapolate(points, outputs, length, q, share, BLOCK: tl.constexpr):
    """Go on by this `share` of the last sweep's change, stopping at zero. A share of −1 undoes the sweep."""
    total = outputs * length
    for start in range(0, total, BLOCK):
        at = start + tl.arange(0, BLOCK)
        last = tl.load(points + total + at, at < total)
        now = tl.where(share < 0, last, tl.load(points + at, at < total))
        new = now + share * (now - last)
        tl.store(points + at, tl.where((at % length < q) | (new * now > 0), new, 0), at < total)
        tl.store(points + total + at, now, at < total)
    tl.debug_barrier()


_SIZES = ["first", "last", "rank", "max_iter", "order", "outputs", "q", "n", "width", "length", "room", "gap"]


# Specialising on sizes would compile anew for many of the blocks in one fit.
@triton.jit(do_not_specialize=_SIZES)
def _descend(
    entries, scales, edges, basis, y, offset, weights, points, eta, shift, report, designs, scratch, primes,
    first, last, rank, max_iter, order, outputs, q, n, width, length, room, gap,
    l1: tl.float64, l2: tl.float64, tol: tl.float64, noise: tl.float64,
    REDUCED: tl.constexpr, LOGISTIC: tl.constexpr, INTERCEPT: tl.constexpr, NONNEGATIVE: tl.constexpr,
    BLOCK: tl.constexpr,
):  # fmt: skip
    """`room` is the most rows of an output's design, and `gap` the distance between problems' scales."""
    kind: tl.constexpr = y.dtype.element_ty
    b, lasso, ridge = tl.program_id(0).to(tl.int64), tl.cast(l1, kind), tl.cast(l2, kind)
    weights, points, eta = weights + b * n, points + b * 2 * outputs * length, eta + b * outputs * n
    report, slope = report + b * COLUMNS, scratch + b * (3 * n + (3 + outputs) * (q + room))
    bend, move, trial, means = slope + n, slope + 2 * n, slope + 3 * n, slope + 3 * (n + q + room)
    block = tl.where(tl.load(report + CONVERGED) != 0, last, first)
    while block < last:
        mode, gains = block % order, tl.load(report + GAIN)
        skip = rank * tl.load(edges + mode).to(tl.int32)
        count = q + rank * tl.load(edges + mode + 1).to(tl.int32) - skip
        for k in range(outputs):
            design, point = designs + (b * outputs + k) * room * n, points + k * length
            if not REDUCED:
                _contract(
                    entries, scales + b * gap, edges, point + q, design, mode, order, rank, n, width, BLOCK
                )
            _clear(eta + k * n, n, BLOCK)
            for j in range(count):
                row, mean = _row(basis, design, j, q, n), tl.zeros([], kind)
                if INTERCEPT:
                    mean = tl.where(j < q, 0, _moment(weights, row, 0, n, 1, BLOCK))
                tl.store(means + k * count + j, mean)
                _add(
                    eta + k * n,
                    tl.load(point + j + tl.where(j < q, 0, skip)),
                    row,
                    mean,
                    row,
                    n,
                    False,
                    BLOCK,
                )
        for k in range(outputs):
            design, point = designs + (b * outputs + k) * room * n, points + k * length
            mass, pull = _linearise(eta, offset, y, weights, slope, bend, k, outputs, n, LOGISTIC, BLOCK)
            gain = _descend_model(
                basis, design, point, skip, slope, bend, trial, primes, count, q, n, mass,
                tl.cast(noise, kind), lasso, ridge, INTERCEPT, NONNEGATIVE, BLOCK,
            )  # fmt: skip
            _clear(move, n, BLOCK)
            for j in range(count):
                step = tl.load(trial + j) - tl.load(point + j + tl.where(j < q, 0, skip))
                if step != 0:
                    row = _row(basis, design, j, q, n)
                    _add(move, step, row, tl.load(means + k * count + j), row, n, False, BLOCK)
            if INTERCEPT:
                gain += pull * pull / mass
                level = (pull - _moment(bend, move, 0, n, 1, BLOCK)) / mass
                _put(trial, tl.load(trial) + level)
                _add(move, level, basis, 0, basis, n, False, BLOCK)
            share, moved = tl.full([], 1, kind), tl.zeros([], kind)
            if LOGISTIC:
                share = _step_length(eta, offset, weights, bend, move, gain, k, outputs, n, BLOCK)
            for j in range(count):
                at, new = point + j + tl.where(j < q, 0, skip), tl.load(trial + j)
                new += (share - 1) * (new - tl.load(at))
                _put(at, new)
                moved += new * tl.load(means + k * count + j)
            tl.store(shift + b * outputs + k, moved)
            _add(eta + k * n, share, move, 0, move, n, False, BLOCK)
            gains += gain
        block += 1
        if mode == order - 1:
            objective = _loss(eta, offset, y, weights, outputs, n, LOGISTIC, BLOCK)
            for c in range(outputs * rank):
                factors = points + c // rank * length + q
                objective += _rebalance(factors, edges, c % rank, order, rank, lasso, ridge, BLOCK)
            run, sweeps = tl.load(report + RUN), tl.load(report + SWEEPS) + 1
            kept = (run < 2) | (objective - tl.load(report + OBJECTIVE) <= objective * SLACK)
            done = kept & (gains <= tl.cast(tol * tol, kind) * (objective + (FLOOR if LOGISTIC else 0.0)))
            _put(report + OBJECTIVE, objective)
            _put(report + RUN, tl.where(kept, run + 1, 0))
            _put(report + SWEEPS, sweeps)
            _put(report + CONVERGED, done.to(kind))
            if (done == 0) & (sweeps < max_iter):
                _extrapolate(points, outputs, length, q, tl.where(kept, run / (run + 2), -1), BLOCK)
            block, gains = tl.where(done, last, block), tl.zeros_like(gains)
        _put(report + GAIN, gains)


def descend(*arguments: Any) -> None:
    tensors = arguments[:11]
    first, last, reduced = arguments[11:14]
    options = glm.SweepOptions(*arguments[14:])
    entries, scales, edges, basis, _, _, _, points, eta, _, _ = tensors
    (count, outputs, n), q, length = eta.shape, len(basis), points.shape[3]
    room = len(entries) // (count * outputs) if reduced else length - q
    designs = entries if reduced else entries.new_empty(count, outputs, room, n)
    scratch = entries.new_empty(count, 3 * n + (3 + outputs) * (q + room))
    primes = torch.tensor(glm.PRIMES, dtype=torch.int32, device="cpu").to(entries.device, non_blocking=True)
    sizes = (
        len(edges) - 1,
        outputs,
        q,
        n,
        entries.shape[1],
        length,
        room,
        scales.stride(0) * (len(scales) > 1),
    )
    block, warps = tile(n, most=256)
    numbers = (options.l1, options.l2, options.tol, (glm.ROUNDING * torch.finfo(entries.dtype).eps) ** 2)
    flags = (reduced, options.logistic, options.intercept, options.nonnegative)
    rest = (designs, scratch, primes, first, last, options.rank, options.max_iter, *sizes, *numbers, *flags)
    _descend[(count,)](*tensors, *rest, BLOCK=block, num_warps=warps, **OPTIONS)
