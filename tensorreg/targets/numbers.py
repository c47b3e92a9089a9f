"""A quantity, or the share of successes of a binomial model."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tensorreg.objectives.families import Family, make_family
from tensorreg.targets.base import Columns, Target, Trade
from tensorreg.targets.regression import fit_glm, fit_glm_ridge, fit_ridge
from tensorreg.targets.scores import area, mean, r2


@dataclass(frozen=True, eq=False)
class Numbers(Target):
    """The output is the predicted mean."""

    family: str = "gaussian"
    link: str = "auto"

    kind: ClassVar[str] = "numbers"

    @property
    def headline(self) -> str:
        return "r2"

    @property
    def trade(self) -> Trade:
        return "counts" if self.family == "binomial" else "numbers"

    @property
    def strata(self) -> np.ndarray | None:
        return self.y.astype(np.int64) if set(np.unique(self.y)) == {0, 1} else None

    @property
    def _family(self) -> Family:
        return make_family(self.family, self.link)

    @property
    def _shift(self) -> np.ndarray:
        return np.zeros(len(self.y)) if self.offset is None else self.offset

    @property
    def _is_least_squares(self) -> bool:
        return (self.family, self._family.link_name) == ("gaussian", "identity")

    @property
    def is_plain(self) -> bool:
        return self._is_least_squares and self.offset is None

    @property
    def flat_name(self) -> str:
        return "flat ridge" if self.family == "gaussian" else f"flat {self.family.replace('_', ' ')} ridge"

    def statistic(
        self, values: np.ndarray, weights: np.ndarray, outputs: np.ndarray, folds: np.ndarray
    ) -> np.ndarray:
        return r2(values, weights, outputs[..., 0])

    def other_scores(
        self, rows: np.ndarray, weights: np.ndarray, columns: Columns, folds: np.ndarray
    ) -> dict[str, np.ndarray]:
        y, predicted = self.y[rows], columns["prediction"].astype(np.float64)
        scores = {
            "r2": r2(y, weights, predicted),
            "rmse": np.sqrt(mean((y - predicted) ** 2, weights)),
            "mae": mean(np.abs(y - predicted), weights),
        }
        if self.strata is not None and self.headline == "r2":
            within = area(y[None] == 1, weights, predicted[None], folds)
            pooled = area(y[None] == 1, weights, predicted[None], 0 * folds)
            scores["auc"] = np.where(np.isnan(within), pooled, within)
            scores["accuracy"] = mean((predicted > 0.5) == y, weights)
        return scores

    def regress(
        self, design: np.ndarray, values: np.ndarray, weights: np.ndarray, train: np.ndarray
    ) -> np.ndarray:
        eta = fit_glm(self._family, design, values[:, None], weights, self._shift[None], train)
        return self._family.mean(eta).mT.numpy()

    def residuals(self, output: np.ndarray, train: np.ndarray | None = None) -> np.ndarray:
        return self.y[:, None] - output

    def flat(self, designs: list[np.ndarray], fixed: np.ndarray, train: np.ndarray) -> np.ndarray:
        if self._is_least_squares:
            return fit_ridge(designs, fixed, self.y - self._shift, self.weights, train) + self._shift[:, None]
        eta = fit_glm_ridge(self._family, designs, fixed, self.y, self.weights, self._shift, train)
        return self._family.mean(eta).numpy()[:, None]

    def describe(self) -> str:
        values, counts = np.unique(self.y, return_counts=True)
        if len(values) == 2:
            return ", ".join(f"{value:g} ({count:,})" for value, count in zip(values, counts))
        spread = f"mean {self.y.mean():.4g}, standard deviation {self.y.std():.4g}"
        return f"from {values[0]:.4g} to {values[-1]:.4g}, {spread}"
