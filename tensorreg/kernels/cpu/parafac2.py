"""Many PARAFAC2 sweeps on runs that were compressed to a few rows and columns.

A sweep is then some thousands of operations, far less than a call of torch costs. It only finds a start, and
runs on the host for every device. A start's factors A, H and C lie one below the other.
"""

import numpy as np
from torch import Tensor

from tensorreg.kernels.cpu.jit import kernel, spread

_INNER = 3  # updates of H, A and C for each of the P_k, which cost the most


@kernel
def _rotate(matrix: np.ndarray, first: int, second: int, cosine: float, sine: float) -> None:
    for i in range(matrix.shape[1]):
        old = matrix[first, i]
        matrix[first, i] = cosine * old - sine * matrix[second, i]
        matrix[second, i] = sine * old + cosine * matrix[second, i]


@kernel
def _orthonormalise(rows: np.ndarray, turn: np.ndarray) -> None:
    """One-sided Jacobi: rotate `rows` to orthogonality, and `turn` alike. Then give them unit length."""
    for _ in range(30):
        worst = 0.0
        for first in range(len(rows)):
            for second in range(first):
                upper = lower = cross = 0.0
                for i in range(rows.shape[1]):
                    upper += rows[first, i] ** 2
                    lower += rows[second, i] ** 2
                    cross += rows[first, i] * rows[second, i]
                if cross**2 > 1e-26 * upper * lower:
                    worst = max(worst, cross**2 / (upper * lower))
                    ratio = (lower - upper) / (2 * cross)
                    tangent = np.copysign(1.0, ratio) / (abs(ratio) + np.sqrt(1 + ratio**2))
                    cosine = 1 / np.sqrt(1 + tangent**2)
                    _rotate(rows, first, second, cosine, cosine * tangent)
                    _rotate(turn, first, second, cosine, cosine * tangent)
        if worst < 1e-12:  # the convergence is quadratic, so this pass has left about its square
            break
    for r in range(len(rows)):
        squares = 0.0
        for i in range(rows.shape[1]):
            squares += rows[r, i] ** 2
        scale = 1 / np.sqrt(squares) if squares > 0 else 0.0
        for i in range(rows.shape[1]):
            rows[r, i] *= scale


@kernel
def _multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray, transposed: bool) -> None:
    """out = left·right, or leftᵀ·right."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = 0
        for k in range(right.shape[0]):
            value = left[k, i] if transposed else left[i, k]
            for j in range(out.shape[1]):
                out[i, j] += value * right[k, j]


@kernel
def _project(runs: np.ndarray, factors: np.ndarray, turns: np.ndarray, projected: np.ndarray) -> None:
    """P_kᵀ·X_k for the best P_k. `turns` holds the last singular vectors, which spare most rotations."""
    count, height, width = runs.shape
    rank = factors.shape[1]
    turned = np.empty((rank, rank))
    mixed = np.empty((rank, width))
    rows = np.empty((rank, height))
    for k in range(count):
        _multiply(turns[k], factors[count : count + rank], turned, False)
        for r in range(rank):
            for j in range(width):
                value = 0.0
                for s in range(rank):
                    value += turned[r, s] * factors[k, s] * factors[count + rank + j, s]
                mixed[r, j] = value
            for i in range(height):
                value = 0.0
                for j in range(width):
                    value += mixed[r, j] * runs[k, i, j]
                rows[r, i] = value
        _orthonormalise(rows, turns[k])
        _multiply(rows, runs[k], mixed, False)
        _multiply(turns[k], mixed, projected[k], True)


@kernel
def _update(
    factor: np.ndarray, first: np.ndarray, second: np.ndarray, rhs: np.ndarray, signed: bool
) -> float:
    """Least squares in `factor`, given the other two. Returns the explained sum of squares."""
    rank = factor.shape[1]
    gram = np.empty((rank, rank))
    lower = np.empty((rank, rank))
    _multiply(first, first, gram, True)
    _multiply(second, second, lower, True)
    for r in range(rank):
        for s in range(r + 1):
            gram[r, s] = gram[s, r] = gram[r, s] * lower[r, s]
            value = gram[r, s] * (1 + 1e-12 * (r == s))
            for t in range(s):
                value -= lower[r, t] * lower[s, t]
            lower[r, s] = value * lower[s, s] if s < r else 1 / np.sqrt(value) if value > 0 else 0.0
    explained = 0.0
    for i in range(len(factor)):
        row = factor[i]
        least = 0.0
        for r in range(rank):  # Cholesky's two solves; `lower` holds the inverses of its diagonal
            row[r] = rhs[i, r]
            for t in range(r):
                row[r] -= lower[r, t] * row[t]
            row[r] *= lower[r, r]
        for r in range(rank - 1, -1, -1):
            for t in range(r + 1, rank):
                row[r] -= lower[t, r] * row[t]
            row[r] *= lower[r, r]
            least = min(least, row[r])
        for turn in range(20 * rank if signed and least < 0 else 0):
            r = turn % rank
            slope = rhs[i, r]
            for s in range(rank):
                slope -= gram[r, s] * row[s]
            row[r] = max(row[r] + slope / gram[r, r], 0.0) if gram[r, r] > 0 else 0.0
        for r in range(rank):
            explained += rhs[i, r] * row[r]
    return explained


@kernel
def _fit_projected(projected: np.ndarray, factors: np.ndarray, signed: bool) -> float:
    """One PARAFAC sweep on the projected runs. Returns the sum of squares that it explains."""
    count, rank, width = projected.shape
    scores = factors[:count]
    basis = factors[count : count + rank]
    loadings = factors[count + rank :]
    reduced = np.empty((count, rank, rank))
    sides = np.zeros(factors.shape)
    for k in range(count):
        _multiply(projected[k], loadings, reduced[k], False)
        for s in range(rank):
            for r in range(rank):
                sides[count + s, r] += reduced[k, s, r] * scores[k, r]
    _update(basis, scores, loadings, sides[count : count + rank], False)
    for k in range(count):
        for s in range(rank):
            for r in range(rank):
                sides[k, r] += reduced[k, s, r] * basis[s, r]
    _update(scores, basis, loadings, sides[:count], signed)
    for k in range(count):
        for s in range(rank):
            for r in range(rank):
                value = basis[s, r] * scores[k, r]
                for j in range(width):
                    sides[count + rank + j, r] += value * projected[k, s, j]
    return _update(loadings, scores, basis, sides[count + rank :], False)


@kernel
def _descend(
    start: int,
    stop: int,
    runs: np.ndarray,
    starts: np.ndarray,
    signed: np.ndarray,
    errors: np.ndarray,
    streaks: np.ndarray,
    total: float,
    sweeps: int,
    tol: float,
) -> None:
    count, _, width = runs.shape
    size, rank = starts.shape[2:]
    projected = np.empty((count, rank, width))
    ahead = np.empty((size, rank))
    turns = np.zeros((count, rank, rank))
    for k in range(count):
        for r in range(rank):
            turns[k, r, r] = 1
    for member in range(start, stop):
        current = starts[member, 0]
        previous = starts[member, 1]
        for _ in range(sweeps if streaks[member] >= 0 else 0):
            momentum = streaks[member] / (streaks[member] + 3)
            for i in range(size):
                for r in range(rank):
                    ahead[i, r] = current[i, r] + momentum * (current[i, r] - previous[i, r])
            _project(runs, ahead, turns, projected)
            error = total
            for _ in range(_INNER):
                error = total - _fit_projected(projected, ahead, signed[member])
            fall = errors[member] - error
            if not fall > 0:
                streaks[member] = 0 if momentum else -1
            else:
                for i in range(size):
                    for r in range(rank):
                        previous[i, r] = current[i, r]
                        current[i, r] = ahead[i, r]
                errors[member] = error
                is_settled = streaks[member] >= 5 and fall <= tol * error + 1e-15 * total
                streaks[member] = -1 if is_settled else streaks[member] + 1
            if streaks[member] < 0:
                break


def descend_compressed(
    runs: Tensor,
    starts: Tensor,
    signed: Tensor,
    errors: Tensor,
    streaks: Tensor,
    total: float,
    sweeps: int,
    tol: float,
) -> None:
    """Make up to `sweeps` extrapolated sweeps on each start, in place, and keep those that lower the error.

    `runs` is (K, rows, columns), and `starts` (S, 2, K + R + columns, R) has the last two iterates.
    The scores of the `signed` starts stay non-negative. `streaks` counts the sweeps that were kept in a row,
    and is −1 once the error falls by less than the share `tol`.
    """
    work = 4 * sweeps * runs.numel() * starts.shape[3]
    spread(
        _descend,
        len(starts),
        work,
        runs,
        starts,
        signed,
        errors,
        streaks,
        float(total),
        int(sweeps),
        float(tol),
    )
