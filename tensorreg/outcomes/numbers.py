"""A quantity, or the share of successes of a binomial model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from torch import Tensor

from tensorreg.objectives.families import Family, make_family
from tensorreg.outcomes.base import Columns, Outcome, Trade
from tensorreg.outcomes.fitting.working import Pilot, Working
from tensorreg.outcomes.regression import fit_glm, fit_glm_ridge, fit_ridge
from tensorreg.outcomes.scores import area, mean, r2


@dataclass(frozen=True, eq=False)
class Numbers(Outcome):
    """The output is the predicted mean. `y` keeps the dtype that it came in, and `values` are float64."""

    family: str = "gaussian"
    link: str = "auto"

    kind: ClassVar[str] = "numbers"
    is_its_own_scale: ClassVar[bool] = True

    @cached_property
    def values(self) -> np.ndarray:
        return self.y.astype(np.float64)

    def as_y(self, index: np.ndarray | None = None) -> np.ndarray:
        return self.y

    @property
    def strata(self) -> np.ndarray | None:
        return self.values.astype(np.int64) if set(np.unique(self.values)) == {0, 1} else None

    @property
    def quantities(self) -> np.ndarray:
        return self.values

    def with_quantities(self, quantities: np.ndarray) -> Self:
        return replace(self, y=quantities)

    def describe(self) -> str:
        distinct, counts = np.unique(self.values, return_counts=True)
        if len(distinct) == 2:
            return ", ".join(f"{value:g} ({count:,})" for value, count in zip(distinct, counts))
        spread = f"mean {self.values.mean():.4g}, standard deviation {self.values.std():.4g}"
        return f"from {distinct[0]:.4g} to {distinct[-1]:.4g}, {spread}"

    def guide(self) -> np.ndarray:
        return self.y

    def working(self, covariates: np.ndarray, pilot: Pilot | None = None) -> Working:
        return Working(self.values, self.weights)

    @property
    def headline(self) -> str:
        return "r2"

    def statistic(
        self, values: np.ndarray, weights: np.ndarray, outputs: np.ndarray, folds: np.ndarray
    ) -> np.ndarray:
        return r2(values, weights, outputs[..., 0])

    def other_scores(
        self, rows: np.ndarray, weights: np.ndarray, columns: Columns, folds: np.ndarray
    ) -> dict[str, np.ndarray]:
        y = self.values[rows]
        predicted = columns["prediction"].astype(np.float64)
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

    @property
    def _family(self) -> Family:
        return make_family(self.family, self.link)

    @property
    def _shift(self) -> np.ndarray:
        return np.zeros(len(self.y)) if self.offset is None else self.offset

    @property
    def _is_least_squares(self) -> bool:
        return self.family == "gaussian" and self._family.link_name == "identity"

    def without_x(
        self, design: np.ndarray, values: np.ndarray, weights: np.ndarray, train: np.ndarray
    ) -> np.ndarray:
        eta = fit_glm(self._family, design, values[:, None], weights, self._shift[None], train)
        return self._family.mean(eta).mT.numpy()

    def residuals(self, output: np.ndarray, train: np.ndarray | None = None) -> np.ndarray:
        return self.values[:, None] - output

    def flat(self, designs: list[Tensor], fixed: np.ndarray, train: np.ndarray) -> np.ndarray:
        if self._is_least_squares:
            fitted = fit_ridge(designs, fixed, self.values - self._shift, self.weights, train)
            return fitted + self._shift[:, None]
        eta = fit_glm_ridge(self._family, designs, fixed, self.values, self.weights, self._shift, train)
        return self._family.mean(eta).numpy()[:, None]

    @property
    def flat_name(self) -> str:
        return "flat ridge" if self.family == "gaussian" else f"flat {self.family.replace('_', ' ')} ridge"

    @property
    def is_plain(self) -> bool:
        return self._is_least_squares and self.offset is None

    @property
    def trade(self) -> Trade:
        return "counts" if self.family == "binomial" else "numbers"
