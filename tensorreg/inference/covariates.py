"""Covariates as a design: a well-conditioned basis, their curves, and the levels that a fit never saw."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

_KNOTS = (3, 4, 6, 10)  # of the natural splines that are tried
_STEP_CELLS = 500_000  # samples, times the places at which a covariate's effect may jump
_MOST_TERMS, _MOST_PAIRED = 12, 16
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


def factors(table: np.ndarray) -> list[list[int]]:
    """The sets of 0/1 columns of which no sample has two: the dummy codes of one categorical covariate."""
    sets: list[list[int]] = []
    for column in np.flatnonzero(((table == 0) | (table == 1)).all(0)).tolist():
        free = (own for own in reversed(sets) if not (table[:, own].T @ table[:, column]).any())
        if (own := next(free, None)) is None:
            sets.append([column])
        else:
            own.append(column)
    return sets


def with_average_levels(table: np.ndarray, train: np.ndarray) -> np.ndarray:
    """`table`, in which a level that `train` lacks, such as a held-out site, is the mean of those it has.

    Left as it is, it would be taken for whichever level is the reference.
    """
    result = table
    for columns in factors(table):
        levels = table[:, columns] @ np.arange(1, len(columns) + 1)
        if (unseen := ~np.isin(levels, levels[train])).any():
            result = result.copy()
            result[np.ix_(unseen, np.array(columns))] = table[train][:, columns].mean(0)
    return result


def smooth_terms(
    table: np.ndarray, response: np.ndarray, train: np.ndarray, cost: float | None = None
) -> np.ndarray:
    """The curves, steps and products of the covariates that explain `response` (n, k) beyond straight lines.

    They are chosen one by one on the `train` rows, while each gains more than `cost` per column in twice the
    log likelihood. The default is BIC's.
    """
    count, chosen, terms = len(train), np.empty((len(table), 0)), list(_candidates(table, train))
    cost, left = np.log(count) if cost is None else cost, response[train] - response[train].mean(0)
    floor = 1e-12 * np.square(left).sum()
    for _ in range(_MOST_TERMS if terms else 0):
        basis = whiten(np.hstack([table, chosen])[train]) / count**0.5
        left = left - basis @ (basis.T @ left)
        total, best = np.square(left).sum(), (0.0, chosen)
        for options, price in terms if total > floor else ():
            if (basis.shape[1] + options.shape[2]) * _SAMPLES_PER_COLUMN > count:
                continue
            own = options[:, train] - options[:, train].mean(1, keepdims=True)
            new = own - basis @ (basis.T @ own)
            slack = 1e-9 * np.eye(own.shape[2]) * (np.square(own).sum(1, keepdims=True) + 1e-200)
            along = new.swapaxes(1, 2) @ left
            explained = (along * np.linalg.solve(new.swapaxes(1, 2) @ new + slack, along)).sum((1, 2))
            gain = -count * np.log(max(1 - explained.max() / total, 1e-300)) - cost * price
            best = max(best, (gain, options[explained.argmax()]), key=lambda pair: pair[0])
        if best[0] <= 0:
            break
        chosen = np.hstack([chosen, best[1]])
    return chosen


def _candidates(table: np.ndarray, train: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Terms of one kind (options, n, columns), and how many parameters one counts as.

    All stay level beyond the range of the training samples.
    """
    known = table[train]
    varies = np.ptp(known, axis=0) > 0
    columns = ((table.clip(known.min(0), known.max(0)) - known.mean(0))[:, varies] / known.std(0)[varies]).T
    for column in columns:
        distinct = np.unique(column[train])
        if len(distinct) < 3:
            continue
        yield column[None, :, None] ** 2, 1
        for count in (count for count in _KNOTS if count <= len(distinct)):
            knots = np.unique(np.quantile(column[train], np.linspace(0.02, 0.98, count)))
            if len(knots) > 2:
                cubes = (column[:, None] - knots).clip(0) ** 3
                rises = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
                yield (rises[:, :-1] - rises[:, -1:])[None], len(knots) - 2
        edges = (distinct[1:] + distinct[:-1]) / 2
        yield 1.0 * (column > edges[:: 1 + len(edges) * len(column) // _STEP_CELLS, None])[..., None], 3
    if 1 < len(columns) <= _MOST_PAIRED:
        products = np.stack([first * second for first, second in combinations(columns, 2)])
        yield products[..., None], 1 + (len(columns) > 3)
