"""Counts and positive amounts, whose spread grows with their mean."""

from dataclasses import dataclass

import numpy as np
import torch

from tensorreg.objectives.families import make_family
from tensorreg.outcomes.base import Trade
from tensorreg.outcomes.numbers import Numbers
from tensorreg.outcomes.scores import mean, ratio

POWERS = {"poisson": 1, "gamma": 2, "inverse_gaussian": 3}  # of the mean, in each family's variance


@dataclass(frozen=True, eq=False)
class Counts(Numbers):
    family: str = "poisson"

    @property
    def headline(self) -> str:
        return "deviance_explained"

    @property
    def trade(self) -> Trade:
        return "counts" if self.family == "poisson" else "positive"

    def statistic(
        self, values: np.ndarray, weights: np.ndarray, outputs: np.ndarray, folds: np.ndarray
    ) -> np.ndarray:
        family = make_family(self.family, "log")
        level = mean(values, weights)[:, None]

        def deviance(means: np.ndarray) -> np.ndarray:
            # Some links can predict a mean of 0 or less, which is scored as a very small one.
            eta = torch.from_numpy(np.log(np.fmax(means, 1e-9 * level + 1e-300)))
            return mean(family.deviance(eta, torch.from_numpy(np.array(values))).numpy(), weights)

        return 1 - ratio(deviance(outputs[..., 0]), deviance(level))

    def residuals(self, output: np.ndarray, train: np.ndarray | None = None) -> np.ndarray:
        spread = np.fmax(output, 1e-3 * self.values.mean()) ** (POWERS[self.family] / 2)
        return (self.values[:, None] - output) / spread
