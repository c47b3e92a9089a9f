"""The names of the scores, and the arithmetic that they share. Samples lie along the last axis."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tensorreg.objectives.cox import concordant_pairs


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


def score_called(name: str) -> Score:
    """How a score is shown. One that a user's own kind of outcome brings goes by its name."""
    words = name.replace("_", " ")
    return SCORES.get(name, Score(words.capitalize(), True, words, "higher is better"))


def in_usual_order(names: Iterable[str]) -> list[str]:
    """The names of scores as every table lists them."""
    places = {name: place for place, name in enumerate(SCORES)}
    return sorted(names, key=lambda name: places.get(name, -1))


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
    positives = weights * positive
    negatives = weights * ~positive
    won = pairs = np.zeros(1)
    for rows in (folds == fold for fold in np.unique(folds)):
        order = scores[:, rows].argsort(1)
        ranked = np.take_along_axis(scores[:, rows], order, 1)
        high = np.take_along_axis(positives[:, rows], order, 1)
        low = np.take_along_axis(negatives[:, rows], order, 1)
        reached = low.cumsum(1)
        edges = np.diff(ranked, axis=1, prepend=-np.inf, append=np.inf) > 0
        below = np.maximum.accumulate(np.where(edges[:, :-1], reached - low, 0), 1)
        up_to = np.minimum.accumulate(np.where(edges[:, 1:], reached, np.inf)[:, ::-1], 1)[:, ::-1]
        won = won + (high * (below + up_to)).sum(1) / 2
        pairs = pairs + high.sum(1) * low.sum(1)
    return ratio(won, pairs)


def concordance_in_folds(
    time: np.ndarray, event: np.ndarray, weights: np.ndarray, risk: np.ndarray, folds: np.ndarray
) -> np.ndarray:
    """Harrell's C over the pairs within each fold, for rows that broadcast to (B, m)."""
    totals = []
    for row in zip(*np.broadcast_arrays(time, event, risk.round(10), weights)):
        pairs = [concordant_pairs(*(part[folds == fold] for part in row)) for fold in np.unique(folds)]
        totals.append([sum(by_sample.sum() for by_sample in side) for side in zip(*pairs)])
    return ratio(*np.transpose(totals))
