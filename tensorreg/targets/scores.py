"""The names of the scores, and the arithmetic that they share. Samples lie along the last axis."""

from typing import NamedTuple

import numpy as np


class Score(NamedTuple):
    heading: str
    higher_is_better: bool = True
    called: str = ""  # in a sentence, if it can lead a report
    reading: str = "0 is chance and 1 is perfect"


_RANKING = "0.5 is chance and 1 is perfect"
SCORES = {
    "accuracy": Score("Accuracy"),
    "balanced_accuracy": Score("Balanced accuracy"),
    "auc": Score("Area under the ROC curve", True, "area under the ROC curve (AUC)", _RANKING),
    "concordance": Score("Concordance", True, "concordance (Harrell's C)", _RANKING),
    "sensitivity": Score("Sensitivity"),
    "specificity": Score("Specificity"),
    "brier": Score("Brier score", False),
    "log_loss": Score("Log loss", False),
    "r2": Score("R²", True, "R²"),
    "deviance_explained": Score("Deviance explained", True, "share of deviance explained"),
    "relative_error": Score("Relative error", False),
    "rmse": Score("Root mean squared error", False),
    "mae": Score("Mean absolute error", False),
}


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """NaN where `bottom` is 0."""
    top, bottom = np.broadcast_arrays(top, bottom)
    return np.divide(top, bottom, out=np.full(top.shape, np.nan), where=bottom > 0)


def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return ratio(np.where(weights > 0, values * weights, 0).sum(-1), weights.sum(-1))


def mean_of_defined(scores: list[np.ndarray] | np.ndarray) -> np.ndarray:
    """The mean along the first axis, without the scores that are NaN."""
    return ratio(np.nansum(scores, 0), (~np.isnan(scores)).sum(0))


def r2(y: np.ndarray, weights: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    level = mean(y, weights)
    variance = mean((y - level[..., None]) ** 2, weights)
    return 1 - ratio(mean((y - predicted) ** 2, weights), variance * (variance > 1e-28 * level**2))


def recall(right: np.ndarray, y: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """The share of each of `count` classes that is `right`, (count, B)."""
    return np.stack([mean(right, weights * (y == label)) for label in range(count)])


def area(positive: np.ndarray, weights: np.ndarray, scores: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """The chance that a positive sample outscores a negative one of its fold; a tie counts half."""
    ups, downs = weights * positive, weights * ~positive
    won = pairs = np.zeros(1)
    for rows in (folds == fold for fold in np.unique(folds)):
        order = scores[:, rows].argsort(1)
        ranked, high, low = (np.take_along_axis(part[:, rows], order, 1) for part in (scores, ups, downs))
        reached, edges = low.cumsum(1), np.diff(ranked, axis=1, prepend=-np.inf, append=np.inf) > 0
        below = np.maximum.accumulate(np.where(edges[:, :-1], reached - low, 0), 1)
        up_to = np.minimum.accumulate(np.where(edges[:, 1:], reached, np.inf)[:, ::-1], 1)[:, ::-1]
        won, pairs = won + (high * (below + up_to)).sum(1) / 2, pairs + high.sum(1) * low.sum(1)
    return ratio(won, pairs)
