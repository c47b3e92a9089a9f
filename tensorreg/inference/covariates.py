"""Covariates as a design: a well-conditioned basis, and the curves that a response follows along them."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

_KNOTS = (3, 4, 6, 10)  # of the natural splines that are tried
_STEP_CELLS = 500_000  # samples, times the places at which a covariate's effect may jump
_MOST_TERMS = 12
_PRODUCT_CELLS = 5_000_000  # samples, times the products of covariates that are tried
_COMMON = 0.15  # the share of the samples from which a level may have a curve of its own
_SAMPLES_PER_COLUMN = 5


def whiten(table: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Centred, uncorrelated columns of unit variance that span what varies in `rows`, whatever its units."""
    centred = table - table[rows].mean(0)
    spread = centred[rows].std(0)
    varies = spread > 1e-12 * np.abs(table[rows]).max(0)
    scaled = centred[:, varies] / spread[varies]
    _, sizes, directions = np.linalg.svd(scaled[rows], full_matrices=False)
    kept = sizes > 1e-6 * sizes[:1]
    return scaled @ (directions[kept].T / sizes[kept]) * len(scaled[rows]) ** 0.5


def smooth_terms(
    table: np.ndarray, response: np.ndarray, train: np.ndarray, cost: float | None = None
) -> np.ndarray:
    """The curves, steps and products of the covariates that explain `response` (n, k) beyond straight lines.

    They are chosen one by one on the `train` rows, while each gains more than `cost` per column in twice the
    log likelihood. The default is BIC's.
    """
    count = len(train)
    cost = np.log(count) if cost is None else cost
    terms = list(_candidates(table, train))
    chosen = np.empty((len(table), 0))
    left = response[train] - response[train].mean(0)
    floor = 1e-12 * np.square(left).sum()
    for _ in range(_MOST_TERMS if terms else 0):
        basis = whiten(np.hstack([table, chosen])[train]) / count**0.5
        left = left - basis @ (basis.T @ left)
        total = np.square(left).sum()
        best = (0.0, chosen)
        for options, price in terms if total > floor else ():
            if (basis.shape[1] + options.shape[2]) * _SAMPLES_PER_COLUMN > count:
                continue
            centred = options[:, train] - options[:, train].mean(1, keepdims=True)
            new = centred - basis @ (basis.T @ centred)
            slack = 1e-9 * np.eye(centred.shape[2]) * (np.square(centred).sum(1, keepdims=True) + 1e-200)
            along = new.swapaxes(1, 2) @ left
            explained = (along * np.linalg.solve(new.swapaxes(1, 2) @ new + slack, along)).sum((1, 2))
            gain = -count * np.log(max(1 - explained.max() / total, 1e-300)) - cost * price
            best = max(best, (gain, options[explained.argmax()]), key=lambda pair: pair[0])
        if best[0] <= 0:
            break
        chosen = np.hstack([chosen, best[1]])
    return chosen


def natural_spline(column: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The curved columns, (n, knots − 2), of a cubic spline that is straight beyond its outer knots."""
    cubes = (column[:, None] - knots).clip(0) ** 3
    rises = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return rises[:, :-1] - rises[:, -1:]


def _candidates(table: np.ndarray, train: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Terms of one kind (options, n, columns), and how many parameters one counts as.

    All stay level beyond the range of the training samples.
    """
    known = table[train]
    varies = np.ptp(known, axis=0) > 0
    columns = ((table.clip(known.min(0), known.max(0)) - known.mean(0))[:, varies] / known.std(0)[varies]).T
    is_curved = np.array([len(np.unique(column)) > 2 for column in columns[:, train]], bool)
    is_common = np.abs((columns[:, train] > 0).mean(1) - 0.5) <= 0.5 - _COMMON
    levels = columns[is_common & ~is_curved, :, None]
    for column in columns[is_curved]:
        distinct = np.unique(column[train])
        curves = [column[:, None] ** 2]
        for count in (count for count in _KNOTS if count <= len(distinct)):
            knots = np.unique(np.quantile(column[train], np.linspace(0.02, 0.98, count)))
            curves += [natural_spline(column, knots)] if len(knots) > 2 else []
        yield from ((curve[None], curve.shape[1]) for curve in curves)
        edges = (distinct[1:] + distinct[:-1]) / 2
        yield 1.0 * (column > edges[:: 1 + len(edges) * len(column) // _STEP_CELLS, None])[..., None], 3
        if len(levels):  # a curve that differs by sex, for one
            yield levels * curves[0], 2
            yield levels * np.column_stack([column, curves[:3][-1]]), 2 + curves[:3][-1].shape[1]
    # Products with rare levels, such as the dummy codes of many sites, come last. They crowd out no other.
    order = np.argsort(~(is_curved | is_common), kind="stable")
    pairs = ((order[first], order[last]) for last in range(len(order)) for first in range(last))
    # The product of two levels that no sample has together is a straight line in them.
    is_set = (columns[:, train] > 0).astype(np.float32)
    can_meet = (is_set @ is_set.T > 0) | is_curved | is_curved[:, None]
    pairs = (pair for pair in pairs if can_meet[pair])
    products = [
        columns[first] * columns[second] for first, second in islice(pairs, _PRODUCT_CELLS // len(table))
    ]
    if products:
        yield np.stack(products)[..., None], 1 + (len(columns) > 3)
