"""scikit-learn's common scores by their names, for many responses at once.

Each takes the target, responses and weights (B, m), and outputs (B, m, k). It returns (B,), with NaN where
the score is not defined.
"""

from collections.abc import Callable

import numpy as np

from tensorreg.outcomes.base import Outcome
from tensorreg.outcomes.scores import mean, mean_of_defined, r2, recall

Metric = Callable[[Outcome, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def _right(y: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    return (outputs[..., 0] > 0 if outputs.shape[2] == 1 else outputs.argmax(2)) == y


def _squared_error(_: Outcome, y: np.ndarray, weights: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    return mean((y - outputs[..., 0]) ** 2, weights)


def _balanced_accuracy(_: Outcome, y: np.ndarray, weights: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    return mean_of_defined(recall(_right(y, outputs), y, weights, max(2, outputs.shape[2])))


def _headline(outcome: Outcome, y: np.ndarray, weights: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    return outcome.statistic(y, weights, outputs, np.zeros(weights.shape[1], int))


BY_LABEL = ("accuracy", "balanced_accuracy")  # they read `predict`, which need not follow the scores
# The first of each is the default. Accuracy takes so few values that ties would make a test conservative.
_METRICS: dict[str, dict[str, Metric]] = {
    "classes": {
        "roc_auc": _headline,
        "accuracy": lambda _, y, weights, outputs: mean(_right(y, outputs), weights),
        "balanced_accuracy": _balanced_accuracy,
    },
    "numbers": {
        "r2": lambda _, y, weights, outputs: r2(y, weights, outputs[..., 0]),
        "neg_mean_squared_error": lambda *parts: -_squared_error(*parts),
        "neg_root_mean_squared_error": lambda *parts: -np.sqrt(_squared_error(*parts)),
        "neg_mean_absolute_error": lambda _, y, weights, outputs: -mean(np.abs(y - outputs[..., 0]), weights),
    },
}


def metrics_of(outcome: Outcome) -> dict[str, Metric]:
    return _METRICS.get(outcome.kind, {outcome.headline: _headline})
