"""The GLM's sweeps in Numba; `tensorreg.kernels.glm` states the problem.

`design[k]` holds the basis and then output k's reduced design, so a block's coordinate j is a fixed effect
below q; `skip` takes the others to their places in a point. Scratch comes from the caller, and loops are
written out, as array expressions take several times as long to compile.
"""

from collections.abc import Iterator
from functools import lru_cache
from math import exp, expm1, log, log1p, sqrt
from typing import Any

import numpy as np
from numpy import ndarray

from tensorreg.kernels.cpu.jit import kernel, spread
from tensorreg.kernels.glm import (
    CONVERGED,
    FLOOR,
    GAIN,
    LEAST_SHARE,
    MAX_PASSES,
    OBJECTIVE,
    PASS_TOL,
    PRIMES,
    ROUNDING,
    RUN,
    SLACK,
    SWEEPS,
    padded,
)

_PRIMES = np.array(PRIMES)
# Rows of the scratch that has a value for each sample, and of that with one for each coordinate.
_WEIGHT, _ROOT, _RESIDUAL, _MOVE = range(4)
_TRIAL, _CURVATURE = range(2)


@kernel
def _contract(
    entries: ndarray,
    scale: ndarray,
    point: ndarray,
    terms: ndarray,
    values: ndarray,
    places: ndarray,
    size: int,
    gap: int,
    q: int,
    design: ndarray,
) -> None:
    """List each component's non-zero `terms`, and add up their fibres of X, whose entries are `gap` apart.

    All components take their turn at one slice of X while it is in the cache, four terms at a time. A list's
    length stands last in `places`.
    """
    outputs, rank, n = len(values), values.shape[1], entries.shape[1]
    for k in range(outputs):
        for r in range(rank):
            count = 0
            for t in range(len(entries) // size):
                value = 1.0
                for d in range(1, terms.shape[2]):
                    value *= point[k, terms[r, t, d]]
                values[k, r, count], places[k, r, count] = value, terms[r, t, 0]
                count += value != 0
            places[k, r, -1] = count
            for t in range(count, count + 3):
                values[k, r, t] = places[k, r, t] = 0
    for j in range(size):
        for k in range(outputs):
            for r in range(rank):
                row, at = q + r * size + j, j * gap
                for i in range(n):
                    design[k, row, i] = 0
                for t in range(0, places[k, r, -1], 4):
                    e0, e1 = at + places[k, r, t], at + places[k, r, t + 1]
                    e2, e3 = at + places[k, r, t + 2], at + places[k, r, t + 3]
                    v0, v1 = values[k, r, t] * scale[e0], values[k, r, t + 1] * scale[e1]
                    v2, v3 = values[k, r, t + 2] * scale[e2], values[k, r, t + 3] * scale[e3]
                    for i in range(n):
                        pair = v0 * entries[e0, i] + v1 * entries[e1, i]
                        design[k, row, i] += pair + v2 * entries[e2, i] + v3 * entries[e3, i]


@kernel
def _descend_model(
    design: ndarray,
    rows: ndarray,
    by_sample: ndarray,
    by_coef: ndarray,
    count: int,
    q: int,
    mass: float,
    noise: float,
    l1: float,
    l2: float,
    intercept: bool,
    nonnegative: bool,
) -> float:
    """Minimise the quadratic model in the trial's coordinates but the intercept, and return the gain."""
    n, cast = rows.shape[1], rows.dtype.type
    for j in range(count):
        mean = square = cast(0)
        for i in range(n):
            mean += by_sample[_ROOT, i] * by_sample[_ROOT, i] * design[j, i]
        mean = cast(mean / mass if intercept else 0.0)
        for i in range(n):
            entry = by_sample[_ROOT, i] * (design[j, i] - mean)
            rows[j, i] = entry
            square += entry * entry
        # Of a constant row only rounding is left.
        by_coef[_CURVATURE, j] = square * (square > noise * (mean * mean + (j < q)) * mass)
    total, enough, full = 0.0, 0.0, True
    for number in range(MAX_PASSES):
        gain, j, stride = 0.0, 0, _PRIMES[number % len(_PRIMES)] % count
        for _ in range(count):
            j += stride - count if j + stride >= count else stride
            old, curvature = by_coef[_TRIAL, j], by_coef[_CURVATURE, j]
            if ((old == 0) & (not full)) | ((curvature == 0) & ((old == 0) | (j < q))):
                continue
            pull = curvature * old
            for i in range(n):
                pull += rows[j, i] * by_sample[_RESIDUAL, i]
            stiffness, excess = curvature + (l2 if j >= q else 0.0), abs(pull) - (l1 if j >= q else 0.0)
            free = (excess > 0) & (curvature > 0) & ((pull > 0) | (j < q) | (not nonnegative))
            new = cast((excess if pull > 0 else -excess) / stiffness if free else 0.0)
            step = new - old
            if step != 0:
                by_coef[_TRIAL, j] = new
                gain += stiffness * step * step
                for i in range(n):
                    by_sample[_RESIDUAL, i] -= step * rows[j, i]
        total += gain
        enough = PASS_TOL * gain if number == 0 else enough
        if full and gain <= enough:
            break
        full = gain <= enough
    return total


@kernel
def _step_length(by_sample: ndarray, mean: ndarray, gain: float) -> float:
    """How much of the move the logistic loss allows, at the probabilities `mean`."""
    allowed, far, length = gain / 4, False, 1.0
    for i in range(len(mean)):
        bent = by_sample[_ROOT, i] * by_sample[_MOVE, i]
        allowed += bent * bent / 2
        far |= (bent != 0) & (abs(by_sample[_MOVE, i]) > 1)
    while far and length > 1e-9:  # over a shorter move the curvature changes too little to matter
        above = 0.0  # the loss less its tangent
        for i in range(len(mean)):
            if by_sample[_WEIGHT, i] > 0:
                # Seen from the less likely side, whose probability has not been rounded away.
                likely = mean[i] > 0.5
                share, step = (
                    1 - mean[i] if likely else mean[i],
                    by_sample[_MOVE, i] * (1 - 2 * likely) * length,
                )
                share = share if share > LEAST_SHARE else LEAST_SHARE
                above += by_sample[_WEIGHT, i] * (log1p(share * expm1(step)) - share * step)
        far = not above <= length * allowed
        length *= 0.5 if far else 1.0
    return length


@kernel
def _rebalance(
    point: ndarray, edges: ndarray, rank: int, q: int, l1: float, l2: float, costs: ndarray
) -> float:
    """A Newton step towards equal costs of each component's modes. Returns the penalty after it."""
    penalty, ridge = 0.0, l2 + (l1 + l2 == 0)  # without a penalty, equal norms
    for k in range(len(point)):
        for r in range(rank):
            level = mass = 0.0
            for settling in range(2):
                for d in range(len(edges) - 1):
                    size, linear, square = edges[d + 1] - edges[d], 0.0, 0.0
                    # A dead component's mass is NaN.
                    scale = exp((level / mass - costs[0, d]) * costs[1, d]) if mass > 0 else 0.0
                    first, scale = q + rank * edges[d] + r * size, scale if settling else 1.0
                    for j in range(first, first + size):
                        entry = point[k, j] * scale
                        point[k, j] = entry
                        linear, square = linear + l1 * abs(entry), square + entry * entry
                    if settling:
                        penalty += linear + l2 * square / 2
                    else:
                        cost = linear + ridge * square
                        share = cost / (cost + ridge * square)
                        costs[0, d], costs[1, d] = log(cost), share
                        level, mass = level + log(cost) * share, mass + share
    return penalty


@kernel
def _extrapolate(points: ndarray, q: int, share: float) -> None:
    """Go on by this `share` of the last sweep's change, stopping at zero. A share of −1 undoes the sweep."""
    for k in range(points.shape[1]):
        for j in range(points.shape[2]):
            now = points[1, k, j] if share < 0 else points[0, k, j]
            new = now + share * (now - points[1, k, j])
            points[0, k, j], points[1, k, j] = new if j < q or new * now > 0 else 0.0, now


@kernel
def _predict(
    design: ndarray,
    point: ndarray,
    offset: ndarray,
    by_sample: ndarray,
    means: ndarray,
    eta: ndarray,
    odds: ndarray,
    count: int,
    q: int,
    skip: int,
    logistic: bool,
    intercept: bool,
) -> None:
    """Fill in the design's `means` and η. Below the classes' `odds` come their sum, and the η of odds 1."""
    outputs, n = eta.shape
    for k in range(outputs):
        for i in range(n):
            eta[k, i] = 0
        for j in range(count):
            mean, value = eta.dtype.type(0), point[k, j + skip * (j >= q)]
            for i in range(design.shape[2] * (intercept & (j >= q))):
                mean += by_sample[_WEIGHT, i] * design[k, j, i]
            means[k, j] = mean
            for i in range(n * (value != 0)):
                eta[k, i] += value * (design[k, j, i] - mean)
    for i in range(n * logistic):
        top = 0.0 if outputs == 1 else -np.inf  # a lone output competes with η = 0
        for k in range(outputs):
            odds[k, i] = full = eta[k, i] + offset[k, i]
            top = full if full > top else top
        total = exp(-top) if outputs == 1 else 0.0
        for k in range(outputs):
            odds[k, i] = own = exp(odds[k, i] - top)
            total += own
        odds[outputs, i], odds[outputs + 1, i] = total, top


@kernel
def _step(
    design: ndarray,
    rows: ndarray,
    means: ndarray,
    by_sample: ndarray,
    by_coef: ndarray,
    odds: ndarray,
    y: ndarray,
    offset: ndarray,
    point: ndarray,
    eta: ndarray,
    shift: ndarray,
    count: int,
    q: int,
    skip: int,
    noise: float,
    l1: float,
    l2: float,
    logistic: bool,
    intercept: bool,
    nonnegative: bool,
    ends: bool,
) -> tuple[float, float]:
    """A Newton step of each output. Returns their gain and, if the block `ends` a sweep, the loss."""
    (outputs, n), gains, loss = y.shape, 0.0, 0.0
    for k in range(outputs):
        mass = pull = 0.0
        for i in range(n):
            mu = odds[k, i] / odds[outputs, i] if logistic else eta[k, i] + offset[k, i]
            weight, variance = by_sample[_WEIGHT, i], mu * (1 - mu) if logistic else 1.0
            bend, slope = (
                weight * (variance if variance > LEAST_SHARE else LEAST_SHARE),
                weight * (y[k, i] - mu),
            )
            odds[k, i], mass, pull, root = mu, mass + bend, pull + slope, sqrt(bend)
            by_sample[_ROOT, i], by_sample[_MOVE, i] = root, 0
            by_sample[_RESIDUAL, i] = slope / root if root > 0 else 0.0
        for j in range(count):
            by_coef[_TRIAL, j] = point[k, j + skip * (j >= q)]
        gain = _descend_model(
            design[k], rows, by_sample, by_coef, count, q, mass, noise, l1, l2, intercept, nonnegative
        )
        for j in range(count):
            step, mean = by_coef[_TRIAL, j] - point[k, j + skip * (j >= q)], means[k, j]
            for i in range(design.shape[2] * (step != 0)):
                by_sample[_MOVE, i] += step * (design[k, j, i] - mean)
        if intercept:
            gain += pull * pull / mass
            for i in range(n):
                pull -= by_sample[_ROOT, i] * by_sample[_ROOT, i] * by_sample[_MOVE, i]
            by_coef[_TRIAL, 0] += pull / mass
            for i in range(n):
                by_sample[_MOVE, i] += pull / mass
        length, moved = _step_length(by_sample, odds[k], gain) if logistic else 1.0, 0.0
        for j in range(count):
            at, new = j + skip * (j >= q), by_coef[_TRIAL, j]
            point[k, at] = blend = new + (length - 1) * (new - point[k, at])
            moved += blend * means[k, j]
        shift[k], gains, last = moved, gains + gain, k + 1 == outputs
        for i in range(n):
            eta[k, i] += length * by_sample[_MOVE, i]
            full, target, total = eta[k, i] + offset[k, i], y[k, i], odds[outputs, i]
            part = -target * full if logistic else (target - full) * (target - full) / 2
            if logistic & (ends | (not last)):
                rest, top = 1 - odds[k, i], odds[outputs + 1, i]
                odds[outputs, i] = total = total * (rest if rest > 1e-16 else 1e-16) + exp(
                    full - top if full < top + 600 else 600.0
                )
                part += log(total) + top if last else 0.0
            loss += by_sample[_WEIGHT, i] * part
    return gains, loss


@kernel
def _descend(
    design: ndarray,
    rows: ndarray,
    means: ndarray,
    by_sample: ndarray,
    by_coef: ndarray,
    values: ndarray,
    places: ndarray,
    odds: ndarray,
    terms: ndarray,
    gaps: ndarray,
    entries: ndarray,
    scale: ndarray,
    edges: ndarray,
    y: ndarray,
    offset: ndarray,
    points: ndarray,
    eta: ndarray,
    shift: ndarray,
    report: ndarray,
    first: int,
    last: int,
    reduced: bool,
    rank: int,
    l1: float,
    l2: float,
    tol: float,
    max_iter: int,
    logistic: bool,
    intercept: bool,
    nonnegative: bool,
    q: int,
    noise: float,
) -> None:
    """The blocks from `first` to `last` of one problem."""
    point, order = points[0], len(gaps)
    for block in range(first, last):
        mode = block % order
        size = edges[mode + 1] - edges[mode]
        count, skip, ends = q + rank * size, rank * edges[mode], mode == order - 1
        if not reduced:
            _contract(entries, scale, point, terms[mode], values, places, size, gaps[mode], q, design)
        _predict(design, point, offset, by_sample, means, eta, odds, count, q, skip, logistic, intercept)
        gain, loss = _step(
            design, rows, means, by_sample, by_coef, odds, y, offset, point, eta, shift,
            count, q, skip, noise, l1, l2, logistic, intercept, nonnegative, ends,
        )  # fmt: skip
        report[GAIN] += gain
        if ends:
            objective, run = loss + _rebalance(point, edges, rank, q, l1, l2, odds), report[RUN] + 0.0
            kept = (run < 2) | (objective - report[OBJECTIVE] <= SLACK * objective)
            report[CONVERGED] = done = kept & (report[GAIN] <= tol * tol * (objective + FLOOR * logistic))
            report[GAIN], report[OBJECTIVE], report[RUN] = 0, objective, (run + 1) * kept
            report[SWEEPS] += 1
            if done | (report[SWEEPS] == max_iter):
                break
            _extrapolate(points, q, run / (run + 2) if kept else -1.0)


@lru_cache(16)
def _terms(edges: tuple[int, ...], rank: int, q: int) -> tuple[ndarray, ndarray]:
    """For each mode, component and index into the other modes: the entry of X at which its fibre begins, and
    the places in a point of its factors. Also each mode's stride in X."""
    shape = np.diff(edges)
    gaps = np.cumprod([1, *shape[:0:-1]])[::-1].copy()
    terms = np.zeros((len(shape), rank, shape.prod() // shape.min(), len(shape)), np.int64)
    for mode in range(len(shape)):
        others = np.delete(np.arange(len(shape)), mode)
        indices = np.indices(shape[others].tolist()).reshape(len(others), -1).T
        starts = q + rank * np.take(edges, others) + np.arange(rank)[:, None, None] * shape[others]
        terms[mode, :, : len(indices), 0], terms[mode, :, : len(indices), 1:] = (
            indices @ gaps[others],
            starts + indices,
        )
    return terms, gaps


def _run(
    start: int, stop: int, queue: Iterator[int], entries: ndarray, scales: ndarray, *arguments: Any
) -> None:
    """One thread's work. Problems take unequal times, so it draws them from a `queue`, not from its range."""
    edges, basis, y, offset, weights, settings = arguments[:6]
    state = arguments[6:10]
    first, last, reduced, rank, *flags = arguments[10:]
    outputs, n = y.shape[-2:]
    q = basis.shape[-2]
    # Designs that are handed over need only the number of modes.
    terms, gaps = _terms(tuple(range(len(edges)) if reduced else edges.tolist()), rank, q)
    size = len(entries) // (len(weights) * outputs) if reduced else rank * np.diff(edges).max()
    count, width, lists = q + size, padded(n), (outputs, rank, terms.shape[2] + 4)
    shapes = (outputs, count, width), (count, width), (outputs, count), (4, width), (2, count), lists
    scratch = [np.zeros(shape, y.dtype) for shape in shapes]
    scratch += [np.empty(lists, np.int64), np.empty((outputs + 2, max(n, len(gaps)))), terms, gaps]
    design, by_sample, noise = scratch[0], scratch[3], (ROUNDING * float(np.finfo(y.dtype).eps)) ** 2
    for b in (b for b in queue if not state[3][b, CONVERGED]):
        place = b if y.ndim == 3 else ...  # whether each problem has its own data, or all have the same
        by_sample[_WEIGHT, :n] = weights[b]
        design[:, :q, :n] = basis[place]
        if reduced:
            design[:, q:, :n] = entries.reshape(-1, outputs, size, n)[b]
        l1, l2, tol, max_iter = settings[place].tolist()
        data = (entries, scales[b % len(scales)], edges, y[place], offset[place])
        rest = (first, last, reduced, rank, l1, l2, tol, int(max_iter), *flags, q, noise)
        _descend(*scratch, *data, *(part[b] for part in state), *rest)


def descend(*arguments: Any) -> None:
    points, eta, _, _, first, last = arguments[8:14]
    work = 20 * (last - first) * points.shape[3] * eta.shape[1:].numel()
    spread(_run, len(points), work, iter(range(len(points))), *arguments)
