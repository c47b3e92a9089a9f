"""Comparing predictions on the samples that every part held out."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tensorreg.estimator.supervised import SupervisedModel
from tensorreg.outcomes.fitting.working import Working
from tensorreg.runtime.transfer import fetch, on_host
from tensorreg.selection.criteria import paired_gain


@dataclass(frozen=True)
class Part:
    """A fitted predictor's η for samples that it did not see, on the scale of the working response."""

    estimator: SupervisedModel | None  # None for a blend of other parts
    held_out: Tensor  # (outputs, n)
    counts: Tensor  # (n,): the independent observations behind each of those; 0 where there is none

    @property
    def model(self) -> SupervisedModel:
        assert self.estimator is not None
        return self.estimator


def shared_counts(parts: Iterable[Part]) -> Tensor:
    """The `counts` of a blend, which has a held-out prediction where every part has one."""
    counts = torch.stack([part.counts for part in parts])
    return counts.amax(0) * counts.all(0)


@dataclass(frozen=True)
class Judge:
    """A working response, with a weight for each sample that was held out."""

    working: Working
    targets: Tensor  # (outputs, n), as `Working.encode` gives them
    weights: Tensor  # (n,), which sum to the number of independent observations
    has_intercept: bool

    def losses(self, eta: Tensor) -> Tensor:
        """Each sample's weighted loss, (B, n), for `eta` (B, outputs, n)."""
        return self.working.losses(eta, self.targets, self.weights)

    def likelihood(self, eta: Tensor, typical: Tensor) -> Tensor:
        """The log likelihood (B,). The errors of the `typical` prediction show how heavy the tails are."""
        return self.working.log_likelihood(eta, self.targets, self.weights, typical)

    def lead(self, eta: Tensor, rival: Tensor) -> float:
        """By how many standard errors `eta` predicts better than `rival`."""
        (before, after), weights = on_host(self.losses(torch.stack([rival, eta])), self.weights)
        gain, error = paired_gain(before, after, weights / weights.sum())
        return gain / error if error > 0 else 0.0

    def recalibration(self, eta: Tensor, sources: int) -> tuple[Tensor, Tensor]:
        return self.working.recalibration(eta, self.targets, self.weights, self.has_intercept, sources)

    def level_among(self, eta: Tensor, members: Tensor) -> np.ndarray:
        """How far the intercept of `eta` would move for these samples alone, by a Newton step."""
        weights = self.weights * torch.stack([members, torch.ones_like(members)])
        fitted, curvature = self.working.mean_and_curvature(eta)
        steps = (self.targets[-len(eta) :] - fitted) @ weights.T / (curvature @ weights.T)
        return fetch(steps[:, 0] - steps[:, 1])[0]
