"""Whether neighbouring rows are alike both in y and in X, as they are in a series, a drift or batches."""

import numpy as np

from tensorreg.evaluation.claims.basis import freed, span
from tensorreg.evaluation.claims.residuals import Residuals
from tensorreg.inference.permuting.exchange import means_by_unit
from tensorreg.outcomes.base import Outcome

_WIDTHS = (1, 4, 16)  # how far apart two units may be and count as neighbours
_FEWEST_UNITS = 16
# The standard deviations by which neighbours must be more alike than other pairs.
_IN_Y = 2.0
_IN_X = 3.0
_IN_X_ALONE = 4.5  # in a file that is sorted by y, where neighbours are alike in y anyway
_MOST_BINS = 10
_SAMPLES_PER_BIN = 10


def is_alike_in_order(
    outcome: Outcome, residuals: Residuals, scores: np.ndarray, positions: np.ndarray
) -> bool:
    """`scores` are X's leading components. Groups count as one row each, at their mean position.

    X is first freed of y. Otherwise a real effect in a file that is sorted by y would pass for a drift.
    """
    if residuals.unit_count < _FEWEST_UNITS:
        return False
    in_order = np.argsort(means_by_unit(positions[:, None], residuals.units)[:, 0], kind="stable")
    in_y = _likeness(means_by_unit(residuals.values, residuals.units)[in_order])
    # The order of an outcome with few ties says nothing that the outcome does not.
    has_few_ties = len(np.unique(outcome.sort_key())) > len(positions) / 2
    is_sorted = is_sorted_by(outcome, positions)
    if in_y.max() <= _IN_Y or (has_few_ties and is_sorted):
        return False
    of_y = np.column_stack([residuals.values[:, :_MOST_BINS], residuals.whitening(_bins(outcome))])
    left = freed(residuals.whitening(scores), span(residuals.basis, of_y))
    left = means_by_unit(left, residuals.units)[in_order]
    lengths = np.linalg.norm(left, axis=1, keepdims=True)
    in_x = _likeness(left / lengths.clip(1e-6 * np.linalg.norm(scores) / len(scores) + 1e-300))
    return bool(((in_y > _IN_Y) & (in_x > (_IN_X_ALONE if is_sorted else _IN_X))).any())


def is_sorted_by(outcome: Outcome, positions: np.ndarray) -> bool:
    """Whether the outcome never falls or never rises, or the classes come in about one run each."""
    keys = outcome.sort_key()[np.argsort(positions)]
    steps = np.diff(keys)
    if outcome.has_labels:
        return bool(np.count_nonzero(steps) < 2 * len(np.unique(keys)))
    return bool((steps >= 0).all() or (steps <= 0).all())


def _bins(outcome: Outcome) -> np.ndarray:
    """An indicator for each class, or for each range of a quantity."""
    codes = np.unique(outcome.sort_key(), return_inverse=True)[1]
    count = int(np.clip(len(codes) // _SAMPLES_PER_BIN, 2, _MOST_BINS))
    if not outcome.has_labels and codes.max() >= _MOST_BINS:
        codes = np.searchsorted(np.quantile(codes, np.arange(1, count) / count), codes)
    return np.eye(codes.max() + 1)[codes]


def _likeness(table: np.ndarray) -> np.ndarray:
    """For each width, the sum of the inner products of neighbouring rows, as a z-score among all pairs."""
    count = len(table)
    table = table - table.mean(0)
    narrow = table if table.shape[1] <= count else table.T
    lengths = np.square(table).sum(1)
    pairs = count * (count - 1)
    mean = -lengths.sum() / pairs
    variance = (np.square(narrow.T @ narrow).sum() - np.square(lengths).sum()) / pairs - mean**2
    if not variance > 0:
        return np.zeros(len(_WIDTHS))
    lags = np.arange(1, max(_WIDTHS) + 1)
    sums = np.cumsum([np.vdot(table[lag:], table[:-lag]) for lag in lags])
    counts = np.cumsum((count - lags).clip(0))
    return ((sums - counts * mean) / np.sqrt(counts * variance))[np.array(_WIDTHS) - 1]
