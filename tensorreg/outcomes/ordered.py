"""Ordered grades, under proportional odds."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from torch import Tensor
from torch.nn.functional import logsigmoid

from tensorreg.labels.names import listing
from tensorreg.labels.outputs import to_numpy
from tensorreg.objectives.ordinal import fit_odds, normal_scores
from tensorreg.outcomes.base import Columns, Outcome, Predicts, Trade
from tensorreg.outcomes.classes import Classes, ask, classes_of
from tensorreg.outcomes.fitting.readout import LEAST_SPREAD, Calibration, LogOdds
from tensorreg.outcomes.fitting.working import Pilot, Working
from tensorreg.outcomes.numbers import Numbers
from tensorreg.outcomes.scores import concordance_in_folds, mean
from tensorreg.runtime.libraries import is_pandas
from tensorreg.runtime.transfer import send_like


def declared_grades(y: object) -> np.ndarray | None:
    """The categories of an ordered pandas Categorical, or of a Series or a table's only column of those."""
    is_table = is_pandas(y) and hasattr(y, "columns")
    dtypes = list(getattr(y, "dtypes", ())) if is_table else [getattr(y, "dtype", None)]
    if len(dtypes) != 1 or not getattr(dtypes[0], "ordered", False):
        return None
    return np.array(list(getattr(dtypes[0], "categories", ())))


def read_grades(y: object, labels: np.ndarray) -> np.ndarray:
    """The grades among y's `labels`, from the lowest up: as y declares them, and else numbers by value."""
    declared = declared_grades(y)
    if declared is not None:
        return declared[np.isin(declared, labels)]
    if labels.dtype.kind not in "biuf":
        raise ValueError(
            f"The grades {listing(dict.fromkeys(map(str, labels)))} have no order. Pass numbers, or "
            "pandas.Categorical(y, [lowest, …, highest], ordered=True)."
        )
    return np.unique(labels)


def _grade_codes(y: np.ndarray, grades: np.ndarray) -> np.ndarray:
    """Each sample's place among the `grades`."""
    order = np.argsort(grades)
    return order[np.searchsorted(grades[order], y.astype(grades.dtype))]


@dataclass(frozen=True, eq=False)
class Thresholds(LogOdds):
    """The chance of the k-th of `classes` or a lower one is sigmoid(thresholds[k] − η)."""

    thresholds: np.ndarray

    kind: ClassVar[str] = "ordered"

    def log_shares(self, eta: Tensor) -> Tensor:
        edges = send_like(np.r_[-np.inf, self.thresholds, np.inf], eta)
        low = edges[:-1] - eta[:, None]
        high = edges[1:] - eta[:, None]
        return logsigmoid(high) + logsigmoid(-low) + (-(-edges.diff()).expm1()).log()

    def predict(self, eta: Tensor) -> np.ndarray:
        return super().predict(self.log_shares(eta))

    def attributes(self) -> dict[str, object]:
        return super().attributes() | {"thresholds_": self.thresholds}


@dataclass(frozen=True, eq=False)
class Ordered(Classes):
    """`classes` rise. The output is one score, and least squares fits the grades' normal scores."""

    kind: ClassVar[str] = "ordered"
    method: ClassVar[str] = "The grades were taken as ordered, with proportional odds."
    is_its_own_scale: ClassVar[bool] = False

    @cached_property
    def values(self) -> np.ndarray:
        return _grade_codes(self.y, self.classes)

    def as_y(self, index: np.ndarray | None = None) -> object:
        if self.classes.dtype.kind in "biuf" and np.array_equal(self.classes, np.sort(self.classes)):
            return self.y
        import pandas as pd

        return pd.Categorical(self.y, self.classes, ordered=True)

    def rises(self, name: str | None) -> str:
        return "a higher grade"

    def working(self, covariates: np.ndarray, pilot: Pilot | None = None) -> Working:
        weights = self._balanced_weights
        return Working(normal_scores(self.values, weights)[self.values], weights)

    def calibrate(self, score: np.ndarray, known: np.ndarray, covariates: np.ndarray) -> Calibration:
        weights = self._balanced_weights
        count = len(self.classes)
        coef, thresholds = fit_odds(np.vstack([score, covariates.T]), self.values, weights * known, count)
        gain = coef[0]
        slopes = coef[1:]
        least_gain = LEAST_SPREAD / (score.std() or 1)
        if gain < least_gain:
            gain = least_gain
            slopes, thresholds = fit_odds(covariates.T, self.values, weights, count)
            thresholds = thresholds + gain * score.mean()
        return Calibration(float(gain), 0.0, slopes, Thresholds(self.classes, thresholds))

    def columns(self, model: Predicts, X: object) -> Columns:
        labels = to_numpy(model.predict(X))
        shares = ask(model, "predict_proba", X)
        score = ask(model, "decision_function", X)
        assert shares is not None
        if score is None:  # a fold that trained on one grade has no model
            score = np.zeros(len(labels))
        by_grade = self._by_class(classes_of(model), list(shares.T), 0.0)
        return {"prediction": labels, "score": score} | self._named("probability", by_grade)

    def output(self, columns: Columns) -> np.ndarray:
        return columns["score"].astype(np.float64)[:, None]

    def columns_of(self, output: np.ndarray, calibrated: bool = True) -> Columns:
        return {"prediction": self.classes[np.abs(output - self._levels).argmin(1)], "score": output[:, 0]}

    @cached_property
    def _levels(self) -> np.ndarray:
        """What the rivals regress. They are evenly spaced quantiles, so no held-out grade moves them."""
        count = len(self.classes)
        return normal_scores(np.arange(count), np.ones(count))

    @property
    def headline(self) -> str:
        return "concordance"

    def statistic(
        self, values: np.ndarray, weights: np.ndarray, outputs: np.ndarray, folds: np.ndarray
    ) -> np.ndarray:
        """The share of the pairs with different grades that the score puts in order."""
        return concordance_in_folds(-values, np.ones((1, 1), bool), weights, outputs[..., 0], folds)

    def other_scores(
        self, rows: np.ndarray, weights: np.ndarray, columns: Columns, folds: np.ndarray
    ) -> dict[str, np.ndarray]:
        steps = np.abs(_grade_codes(columns["prediction"], self.classes) - self.values[rows])
        return super().other_scores(rows, weights, columns, folds) | {"mae": mean(steps, weights)}

    def null_spread(self, rows: np.ndarray, units: np.ndarray) -> float:
        return float(np.sqrt(1 / (9 * len(np.unique(units[rows])))))

    def without_x(
        self, design: np.ndarray, values: np.ndarray, weights: np.ndarray, train: np.ndarray
    ) -> np.ndarray:
        weights = np.stack([self._fit_weights(*row, train) for row in zip(values, weights)])
        numbers = Numbers(self._levels[self.values], self.weights)
        return numbers.without_x(design, self._levels[values], weights, train)

    def residuals(self, output: np.ndarray, train: np.ndarray | None = None) -> np.ndarray:
        return self._levels[self.values, None] - output

    def flat(self, designs: list[Tensor], fixed: np.ndarray, train: np.ndarray) -> np.ndarray:
        weights = self._fit_weights(self.values, self.weights, train)
        return Numbers(self._levels[self.values], weights).flat(designs, fixed, train)

    @property
    def is_plain(self) -> bool:
        return False

    @property
    def trade(self) -> Trade:
        return "counts"

    def as_one_column(self) -> np.ndarray:
        return 1.0 * self.values

    def contrasts(self, values: np.ndarray) -> np.ndarray:
        return Outcome.contrasts(self, values)
