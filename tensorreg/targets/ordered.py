"""Ordered grades."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from tensorreg.estimator.checks.grades import grade_codes
from tensorreg.labels.outputs import to_numpy
from tensorreg.objectives.ordinal import normal_scores
from tensorreg.targets.base import Columns, Trade
from tensorreg.targets.classes import Classes
from tensorreg.targets.numbers import Numbers
from tensorreg.targets.scores import mean
from tensorreg.targets.survival import concordance_in_folds


@dataclass(frozen=True, eq=False)
class Ordered(Classes):
    """`classes` rise. The output is one score, and the rivals regress the grades' normal scores."""

    kind: ClassVar[str] = "ordered"

    @property
    def headline(self) -> str:
        return "concordance"

    @property
    def trade(self) -> Trade:
        return "counts"

    @cached_property
    def values(self) -> np.ndarray:
        return grade_codes(self.y, self.classes)

    @property
    def is_plain(self) -> bool:
        return False

    def as_one_column(self) -> np.ndarray:
        return 1.0 * self.values

    def for_fit(self, y: np.ndarray, index: Any = None) -> Any:
        return y if self.classes.dtype.kind in "biuf" else pd.Categorical(y, self.classes, ordered=True)

    def columns(self, model: Any, X: Any) -> Columns:
        shares = self._by_class(model.classes_.tolist(), to_numpy(model.predict_proba(X)).T, 0.0)
        columns = {"prediction": to_numpy(model.predict(X)), "score": to_numpy(model.decision_function(X))}
        return columns | self._named("probability", shares)

    def output(self, columns: Columns) -> np.ndarray:
        return columns["score"].astype(np.float64)[:, None]

    def columns_of(self, output: np.ndarray, calibrated: bool = True) -> Columns:
        return {"prediction": self.classes[np.abs(output - self._levels).argmin(1)], "score": output[:, 0]}

    @cached_property
    def _levels(self) -> np.ndarray:
        """Evenly spaced on the normal scale, so that they do not depend on any sample's grade."""
        count = len(self.classes)
        return normal_scores(np.arange(count), np.ones(count))

    def null_spread(self, rows: np.ndarray, units: np.ndarray) -> float:
        return float(np.sqrt(1 / (9 * len(np.unique(units[rows])))))

    def statistic(
        self, values: np.ndarray, weights: np.ndarray, outputs: np.ndarray, folds: np.ndarray
    ) -> np.ndarray:
        """The share of the pairs with different grades that the score puts in order."""
        return concordance_in_folds(-values, np.ones((1, 1), bool), weights, outputs[..., 0], folds)

    def other_scores(
        self, rows: np.ndarray, weights: np.ndarray, columns: Columns, folds: np.ndarray
    ) -> dict[str, np.ndarray]:
        steps = np.abs(grade_codes(columns["prediction"], self.classes) - self.values[rows])
        return super().other_scores(rows, weights, columns, folds) | {"mae": mean(steps, weights)}

    def regress(
        self, design: np.ndarray, values: np.ndarray, weights: np.ndarray, train: np.ndarray
    ) -> np.ndarray:
        weights = np.stack([self._fit_weights(*row, train) for row in zip(values, weights)])
        return Numbers(self._levels[self.values], self.weights).regress(
            design, self._levels[values], weights, train
        )

    def residuals(self, output: np.ndarray, train: np.ndarray | None = None) -> np.ndarray:
        return self._levels[self.values, None] - output

    def flat(self, designs: list[np.ndarray], fixed: np.ndarray, train: np.ndarray) -> np.ndarray:
        weights = self._fit_weights(self.values, self.weights, train)
        return Numbers(self._levels[self.values], weights).flat(designs, fixed, train)
