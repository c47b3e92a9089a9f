"""The rows of a Poisson CP model in Numba; `tensorreg.kernels.poisson` states the steps."""

from typing import Any

import numpy as np
from torch import Tensor

from tensorreg.kernels.cpu.jit import kernel, spread


@kernel
def _gather(
    stack: np.ndarray,
    partners: np.ndarray,
    member: int,
    row: np.ndarray,
    products: np.ndarray,
    rates: np.ndarray,
) -> None:
    """Lay out each component's products contiguously, and add the row's share to the rates."""
    for e in range(len(partners)):
        first = stack[partners[e, 0], member]
        if partners.shape[1] == 1:
            for r in range(len(row)):
                products[r, e] = first[r]
            continue
        second = stack[partners[e, 1], member]
        for r in range(len(row)):
            products[r, e] = first[r] * second[r]
        for mode in range(2, partners.shape[1]):
            further = stack[partners[e, mode], member]
            for r in range(len(row)):
                products[r, e] *= further[r]
    for r in range(len(row)):
        value = row[r]
        if value != 0:
            for e in range(len(partners)):
                rates[e] += value * products[r, e]


@kernel
def _step(
    counts: np.ndarray, product: np.ndarray, inverses: np.ndarray, old: float, cost: float, ridge: float
) -> tuple[float, float]:
    """The step on one coordinate, and the slope that it began with."""
    pull = 0.0
    bend = 0.0
    for e in range(len(counts)):
        share = product[e] * inverses[e]
        pull += counts[e] * share
        bend += counts[e] * share * share
    level = cost + ridge * old
    slope = level - pull
    if bend == 0 and ridge == 0:
        return -old, slope
    if slope < 0:
        mean = bend / pull
        linear = ridge + level * mean
        return (
            -2 * slope / (linear + np.sqrt(linear**2 - 4 * ridge * mean * slope)) if linear > 0 else 0.0
        ), slope
    if old == 0 or slope == 0:
        return 0.0, slope
    reach = 1 / old  # a bound that serves a short step, and spares a loop that does not vectorise
    if 5 * slope > old * bend:
        reach = 0.0
        for e in range(len(counts)):
            reach = max(reach, product[e] * inverses[e])
    return max(-old, -slope / (bend + ridge + slope * reach)), slope


@kernel
def _descend(
    start: int,
    stop: int,
    edges: np.ndarray,
    partners: np.ndarray,
    all_counts: np.ndarray,
    stack: np.ndarray,
    rows: np.ndarray,
    costs: np.ndarray,
    ridges: np.ndarray,
    progress: np.ndarray,
    logs: np.ndarray,
    floor: float,
    passes: int,
    with_logs: bool,
) -> None:
    members, rank = rows.shape[1:]
    longest = 0
    for i in range(start, stop):
        longest = max(longest, edges[i + 1] - edges[i])
    products = np.empty((rank, longest), stack.dtype)
    rates = np.empty(longest, stack.dtype)
    inverses = np.empty(longest, stack.dtype)
    for i in range(start, stop):
        counts = all_counts[edges[i] : edges[i + 1]]
        for member in range(members):
            row = rows[i, member]
            if passes and not row.any() and costs[i, member].min() == np.inf:  # a sample outside this subset
                logs[i, member] = counts.sum() * np.log(floor) if with_logs else 0
                continue
            for e in range(len(counts)):
                rates[e] = floor
            _gather(stack, partners[edges[i] : edges[i + 1]], member, row, products, rates)
            for e in range(len(counts)):
                inverses[e] = 1 / rates[e]
            for turn in range(passes * rank):
                r = turn % rank
                step = -row[r]
                if costs[i, member, r] < np.inf:
                    step, slope = _step(
                        counts, products[r], inverses, row[r], costs[i, member, r], ridges[i, member, r]
                    )
                    progress[i, member] += abs(slope * step)
                if step != 0:
                    row[r] += step
                    product = products[r]
                    for e in range(len(counts)):
                        rate = rates[e] + step * product[e]
                        rates[e] = rate if rate > floor else floor  # rounding can take it below
                        inverses[e] = 1 / rates[e]
            total = 0.0
            for e in range(len(counts) if with_logs else 0):
                total += counts[e] * np.log(rates[e])
            logs[i, member] = total


def descend_rows(edges: Tensor, partners: Tensor, counts: Tensor, stack: Tensor, *rest: Any) -> None:
    size = len(edges) - 1
    spread(_descend, size, 10 * len(counts) * stack[0].numel() // size, edges, partners, counts, stack, *rest)
