"""The names of the scores, and the arithmetic that they share. Samples lie along the last axis."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

from tensorreg.objectives.cox import concordant_pairs


class Score(NamedTuple):
    heading: str
    # Its values: a "share" from 0 to 1, an "error" above 0, a "skill" below 1, or "any".
    kind: Literal["share", "error", "skill", "any"] = "any"
    called: str = ""  # in a sentence, if it can lead a report
    reading: str = "0 is chance and 1 is perfect"

    @property
    def higher_is_better(self) -> bool:
        return self.kind != "error"


_RANKING = "0.5 is chance and 1 is perfect"
SCORES = {
    "accuracy": Score("Accuracy", "share"),
    "balanced_accuracy": Score("Balanced accuracy", "share"),
    "auc": Score("Area under the ROC curve", "share", "area under the ROC curve (AUC)", _RANKING),
    "concordance": Score("Concordance", "share", "concordance (Harrell's C)", _RANKING),
    "sensitivity": Score("Sensitivity", "share"),
    "specificity": Score("Specificity", "share"),
    "brier": Score("Brier score", "error"),
    "log_loss": Score("Log loss", "error"),
    "r2": Score("R²", "skill", "R²"),
    "deviance_explained": Score("Deviance explained", "skill", "share of deviance explained"),
    "relative_error": Score("Relative error", "error"),
    "rmse": Score("Root mean squared error", "error"),
    "mae": Score("Mean absolute error", "error"),
}


def score_called(name: str) -> Score:
    """How a score is shown. One that a user's own kind of outcome brings goes by its name."""
    words = name.replace("_", " ")
    return SCORES.get(name, Score(words.capitalize(), "any", words, "higher is better"))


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
    *samples, weights = (np.atleast_2d(part) for part in (time, event, risk.round(10), weights))
    samples = list(np.broadcast_arrays(*samples))
    count = len(samples[0])
    # A jackknife has many rows of weights for one outcome, and they share the sorting.
    batches = weights[None] if count == 1 else np.broadcast_to(weights, samples[0].shape)[:, None]
    totals = np.zeros((count, 2, batches.shape[1]))
    for total, times, events, risks, batch in zip(totals, *samples, batches):
        for inside in (folds == fold for fold in np.unique(folds)):
            total += np.sum(
                concordant_pairs(times[inside], events[inside], risks[inside], batch[:, inside]), -1
            )
    return ratio(totals[:, 0].ravel(), totals[:, 1].ravel())
