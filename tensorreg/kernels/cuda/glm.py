"""The GLM's sweeps in Triton; `tensorreg.kernels.glm` states the problem, and `cpu/glm.py` is its twin.

One program solves one problem. Its threads all work out the same step, and share the sums over the samples.
Coordinate descent keeps the first BLOCK samples in registers, and those of a LONG vector in global memory.
Coordinate j of a block is a row of the basis below q, and then one of the design; `skip` takes the latter to
their places in a point.
"""

# Triton reads annotations as argument types, so only those that it needs are given.
# mypy: allow-untyped-defs

from functools import cache
from typing import Any

import torch
import triton
import triton.language as tl

from tensorreg.kernels import glm
from tensorreg.kernels.cuda.rows import add, combine, enqueue, moments, queued, row_start
from tensorreg.kernels.cuda.tiles import OPTIONS, row_tiles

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
def _moment(weights, row, centre, n, POWER: tl.constexpr, BLOCK: tl.constexpr):
    """Σ weights·(row − centre)^POWER."""
    total = tl.zeros([BLOCK], row.dtype.element_ty)
    for start in range(0, n, BLOCK):
        at = start + tl.arange(0, BLOCK)
        gap = tl.load(row + at, at < n, other=0) - centre
        total += tl.load(weights + at, at < n, other=0) * (gap if POWER == 1 else gap * gap)
    return tl.sum(total)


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
            add(design + (r * size + j) * n, amount, fibre, 0, fibre, n, False, BLOCK)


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
def _predict(
    eta, basis, design, point, skip, weights, means, amounts, count, q, n,
    INTERCEPT: tl.constexpr, ROWS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Fill in the `means` of one output's rows, and its η."""
    for top in range(0, count, ROWS):
        j = top + tl.arange(0, ROWS)
        mean = tl.zeros([ROWS], eta.dtype.element_ty)
        if INTERCEPT:
            mean = moments(
                row_start(basis, design, q, j, n), (j >= q) & (j < count), weights, mean, n, 1, BLOCK
            )
        tl.store(means + j, mean, j < count)
        tl.store(amounts + j, tl.load(point + j + tl.where(j < q, 0, skip), j < count), j < count)
    tl.debug_barrier()
    combine(eta, basis, design, q, amounts, means, count, n, True, ROWS, BLOCK)


@triton.jit
def _curvatures(
    basis, design, point, skip, bend, trial, count, q, n, mass, noise,
    INTERCEPT: tl.constexpr, ROWS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Begin the `trial` at the point. Behind it go the rows' centres and curvatures in the model."""
    for top in range(0, count, ROWS):
        j = top + tl.arange(0, ROWS)
        starts = row_start(basis, design, q, j, n)
        centre = tl.zeros([ROWS], bend.dtype.element_ty)
        if INTERCEPT:
            centre = moments(starts, j < count, bend, centre, n, 1, BLOCK) / mass
        square = moments(starts, j < count, bend, centre, n, 2, BLOCK)
        rounding = noise * (centre * centre + tl.where(j < q, 1, 0)) * mass
        tl.store(trial + j, tl.load(point + j + tl.where(j < q, 0, skip), j < count), j < count)
        tl.store(trial + count + j, centre, j < count)
        tl.store(trial + 2 * count + j, tl.where(square > rounding, square, 0), j < count)
    tl.debug_barrier()


@triton.jit
def _plan_pass(trial, queue, stride, full, count, q, BLOCK: tl.constexpr):
    """Queue the coordinates that a pass visits, and return their number."""
    length = tl.zeros([], tl.int32)
    for start in range(0, count, BLOCK):
        turn = start + tl.arange(0, BLOCK)
        j = ((turn + 1).to(tl.int64) * stride % count).to(tl.int32)
        old = tl.load(trial + j, turn < count, other=0)
        curved = tl.load(trial + 2 * count + j, turn < count, other=0) > 0
        wanted = tl.where(full, (old != 0) | curved, old != 0) & ((j >= q) | curved)
        length = enqueue(queue, trial + 3 * count, length, j, old, wanted)
    tl.debug_barrier()
    return length


@triton.jit
def _descend_model(
    basis, design, slope, bend, trial, queue, primes, count, q, n, l1, l2,
    NONNEGATIVE: tl.constexpr, LONG: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Minimise the quadratic model in `trial`, but for the intercept, and return the gain."""
    centres, curvatures, olds = trial + count, trial + 2 * count, trial + 3 * count
    at = tl.arange(0, BLOCK)
    near_slope = tl.load(slope + at, at < n, other=0)
    near_bend = tl.load(bend + at, at < n, other=0)
    total, enough = tl.zeros_like(l1), tl.zeros_like(l1)
    full, number = tl.full([], 1, tl.int1), tl.zeros([], tl.int32)
    while number < MAX_PASSES:
        length = _plan_pass(
            trial, queue, tl.load(primes + number % PRIME_COUNT) % count, full, count, q, BLOCK
        )
        gain = tl.zeros_like(l1)
        j, next_j = queued(queue, 0, length), queued(queue, 1, length)
        row = tl.load(row_start(basis, design, q, j, n) + at, at < n, other=0)
        old, centre, curvature = tl.load(olds, length > 0), tl.load(centres + j), tl.load(curvatures + j)
        for turn in range(length):
            next_row = tl.load(row_start(basis, design, q, next_j, n) + at, at < n, other=0)
            next_old = tl.load(olds + turn + 1, turn + 1 < length)
            next_centre, next_curvature = tl.load(centres + next_j), tl.load(curvatures + next_j)
            later_j = queued(queue, turn + 2, length)
            pull = tl.sum(near_slope * (row - centre)) + curvature * old
            if LONG:
                far_row = row_start(basis, design, q, j, n) + BLOCK
                pull += _moment(slope + BLOCK, far_row, centre, n - BLOCK, 1, BLOCK)
            stiffness, excess = curvature + tl.where(j < q, 0, l2), tl.abs(pull) - tl.where(j < q, 0, l1)
            free = (excess > 0) & (curvature > 0)
            if NONNEGATIVE:
                free = free & ((pull > 0) | (j < q))
            new = tl.where(free, tl.where(pull > 0, excess, -excess) / stiffness, 0)
            tl.store(trial + j, new)
            near_slope += (old - new) * (row - centre) * near_bend
            if LONG:
                add(
                    slope + BLOCK,
                    old - new,
                    far_row,
                    centre,
                    bend + BLOCK,
                    (new != old) * (n - BLOCK),
                    True,
                    BLOCK,
                )
            gain += stiffness * (new - old) * (new - old)
            j, next_j, row = next_j, later_j, next_row
            old, centre, curvature = next_old, next_centre, next_curvature
        tl.debug_barrier()
        total, enough = total + gain, tl.where(number == 0, gain * PASS_TOL, enough)
        number = tl.where(full & (gain <= enough), MAX_PASSES, number + 1)  # Triton has no `break`
        full = gain <= enough
    return total


@triton.jit
def _list_steps(steps, trial, point, skip, count, q, BLOCK: tl.constexpr):
    for start in range(0, count, BLOCK):
        j = start + tl.arange(0, BLOCK)
        old = tl.load(point + j + tl.where(j < q, 0, skip), j < count)
        tl.store(steps + j, tl.load(trial + j, j < count) - old, j < count)
    tl.debug_barrier()


@triton.jit
def _accept(point, skip, trial, share, means, count, q, BLOCK: tl.constexpr):
    """Move the point this `share` of the way to the trial, and return its product with the `means`."""
    moved = tl.zeros([BLOCK], point.dtype.element_ty)
    for start in range(0, count, BLOCK):
        j = start + tl.arange(0, BLOCK)
        place = point + j + tl.where(j < q, 0, skip)
        new = tl.load(trial + j, j < count, other=0)
        new += (share - 1) * (new - tl.load(place, j < count, other=0))
        tl.debug_barrier()
        tl.store(place, new, j < count)
        moved += new * tl.load(means + j, j < count, other=0)
    return tl.sum(moved)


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
        add(vector, scale - 1, vector, 0, vector, size, False, BLOCK)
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


_SIZES = ["first", "last", "rank", "order", "outputs", "q", "n", "width", "length", "room", "gap", "apart"]


# Specialising on sizes would compile anew for many of the blocks in one fit.
@triton.jit(do_not_specialize=_SIZES)
def _descend(
    entries, scales, edges, basis, y, offset, weights, settings, points, eta, shift, report,
    designs, scratch, queues, primes,
    first, last, rank, order, outputs, q, n, width, length, room, gap, apart, noise: tl.float64,
    REDUCED: tl.constexpr, LOGISTIC: tl.constexpr, INTERCEPT: tl.constexpr, NONNEGATIVE: tl.constexpr,
    LONG: tl.constexpr, ROWS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """`room` is the most rows of an output's design, and `gap` the distance between problems' scales.

    `apart` is 1 if each problem has its own basis, y, offset and settings, and else 0.
    """
    kind: tl.constexpr = y.dtype.element_ty
    b = tl.program_id(0).to(tl.int64)
    basis += b * apart * q * n
    y += b * apart * outputs * n
    offset += b * apart * outputs * n
    settings += b * apart * 4
    lasso, ridge = tl.load(settings).to(kind), tl.load(settings + 1).to(kind)
    tol, max_iter = tl.load(settings + 2), tl.load(settings + 3)
    queue = queues + b * (q + room)
    weights, points, eta = weights + b * n, points + b * 2 * outputs * length, eta + b * outputs * n
    report, slope = report + b * COLUMNS, scratch + b * (3 * n + (4 + outputs) * (q + room))
    bend, move, trial, means = slope + n, slope + 2 * n, slope + 3 * n, slope + 3 * n + 4 * (q + room)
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
            _predict(
                eta + k * n, basis, design, point, skip, weights, means + k * count, trial, count, q, n,
                INTERCEPT, ROWS, BLOCK,
            )  # fmt: skip
        for k in range(outputs):
            design, point = designs + (b * outputs + k) * room * n, points + k * length
            mass, pull = _linearise(eta, offset, y, weights, slope, bend, k, outputs, n, LOGISTIC, BLOCK)
            _curvatures(
                basis, design, point, skip, bend, trial, count, q, n, mass, tl.cast(noise, kind),
                INTERCEPT, ROWS, BLOCK,
            )  # fmt: skip
            gain = _descend_model(
                basis, design, slope, bend, trial, queue, primes, count, q, n, lasso, ridge,
                NONNEGATIVE, LONG, BLOCK,
            )  # fmt: skip
            _list_steps(trial + count, trial, point, skip, count, q, BLOCK)
            combine(move, basis, design, q, trial + count, means + k * count, count, n, True, ROWS, BLOCK)
            if INTERCEPT:
                gain += pull * pull / mass
                level = (pull - _moment(bend, move, 0, n, 1, BLOCK)) / mass
                _put(trial, tl.load(trial) + level)
                add(move, level, basis, 0, basis, n, False, BLOCK)
            share = tl.full([], 1, kind)
            if LOGISTIC:
                share = _step_length(eta, offset, weights, bend, move, gain, k, outputs, n, BLOCK)
            moved = _accept(point, skip, trial, share, means + k * count, count, q, BLOCK)
            tl.store(shift + b * outputs + k, moved)
            add(eta + k * n, share, move, 0, move, n, False, BLOCK)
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


@cache
def _primes(device: torch.device) -> torch.Tensor:
    """A graph holds their address, so they are never freed."""
    return torch.tensor(glm.PRIMES, dtype=torch.int32, device="cpu").to(device, non_blocking=True)


def descend(*arguments: Any) -> None:
    tensors = arguments[:12]
    first, last, reduced = arguments[12:15]
    options = glm.SweepOptions(*arguments[15:])
    entries, scales, edges, basis, y, _, _, _, points, eta, _, _ = tensors
    (count, outputs, n), q, length = eta.shape, basis.shape[-2], points.shape[3]
    room = len(entries) // (count * outputs) if reduced else length - q
    designs = entries if reduced else entries.new_empty(count, outputs, room, n)
    scratch = entries.new_empty(count, 3 * n + (4 + outputs) * (q + room))
    queues = entries.new_empty(count, q + room, dtype=torch.int32)
    gap = scales.stride(0) * (len(scales) > 1)
    sizes = (len(edges) - 1, outputs, q, n, entries.shape[1], length, room, gap, int(y.ndim == 3))
    noise = (glm.ROUNDING * torch.finfo(entries.dtype).eps) ** 2
    flags = (reduced, options.logistic, options.intercept, options.nonnegative)
    rest = (
        designs,
        scratch,
        queues,
        _primes(entries.device),
        first,
        last,
        options.rank,
        *sizes,
        noise,
        *flags,
    )
    _descend[(count,)](*tensors, *rest, **row_tiles(n, entries.element_size()), **OPTIONS)
