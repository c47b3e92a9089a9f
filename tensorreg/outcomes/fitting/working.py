"""The working response: what least squares fits in the place of an outcome, and how fits to it are compared.

Every kind of outcome reduces to numbers, to classes, or to the components of several numbers. So the ridge,
auto and the ensemble know only these three.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from tensorreg.labels.outputs import to_numpy
from tensorreg.outcomes.fitting.log_odds import calibrate, class_levels, fit_gain
from tensorreg.outcomes.fitting.readout import LogOdds, Readout
from tensorreg.runtime.transfer import on_host, send_like

_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Working:
    """A number for each sample, under squared error.

    Tensors have the samples on their last axis. `targets` are (outputs, n), as `encode` gives them, and `eta`
    is a batch of predictions, (B, outputs, n).
    """

    y: np.ndarray  # (n,)
    weights: np.ndarray  # (n,): the sample weights, times any class weights or curvature

    kind: ClassVar[str] = "numbers"

    @property
    def readout(self) -> Readout:
        return Readout()

    @property
    def strata(self) -> np.ndarray | None:
        """Each sample's class number, where folds should be stratified."""
        return None

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, y=self.y[rows], weights=self.weights[rows])

    def encode(self, like: Tensor, responses: np.ndarray | None = None) -> Tensor:
        """What a loss compares η with, (B, outputs, n): of `y`, or of each row of `responses` (B, n)."""
        rows = self.y[None] if responses is None else responses
        return send_like(rows[:, None], like)

    def scores(self, encoded: Tensor) -> Tensor:
        """What least squares fits to the result of `encode`."""
        return encoded

    def to_eta(
        self, held_out: Tensor, encoded: Tensor, weights: Tensor, groups: np.ndarray | None, shift: bool
    ) -> tuple[Tensor, Tensor] | None:
        """The linear map and the bias that turn least-squares scores into η. None if they are η already."""
        return None

    def redundancy(
        self, held_out: Tensor, encoded: Tensor, weights: Tensor, groups: np.ndarray | None
    ) -> Tensor:
        """How many samples are worth an independent one, (B,), as evidence that the scores follow y.

        A patient's epochs share their label, but as far as their scores err independently, each is evidence.
        """
        if groups is None:
            return encoded.new_ones(len(encoded))
        on_device = weights / weights.sum()
        targets = encoded[:, -held_out.shape[1] :]
        y = to_numpy(targets - (targets @ on_device)[..., None])
        scores = to_numpy(held_out - (held_out @ on_device)[..., None])
        shares = to_numpy(on_device)
        slopes = (y * scores) @ shares / (np.square(y) @ shares).clip(_TINY)
        by_sample = (y * (scores - slopes[..., None] * y)).sum(1) * shares
        codes = np.unique(groups, return_inverse=True)[1]
        order = np.argsort(codes, kind="stable")
        starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
        by_group = np.add.reduceat(by_sample[:, order], starts, axis=1)
        ratio = np.square(by_group).sum(1) / np.square(by_sample).sum(1).clip(_TINY)
        return encoded.new_tensor(ratio.clip(1))

    def losses(self, eta: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
        """Each sample's weighted loss, (B, n)."""
        return (eta - targets).square().sum(1) * weights

    def log_likelihood(self, eta: Tensor, targets: Tensor, weights: Tensor, typical: Tensor) -> Tensor:
        """(B,). It counts for less if the errors of the `typical` prediction have heavy tails."""
        total = self.losses(eta, targets, weights).sum(1)
        count = weights.sum()
        squares = (typical - targets).square().sum(0) + _TINY
        kurtosis = (squares / (squares @ weights)).square() @ weights * count
        return -count / (kurtosis - 1).clamp_min(2) * (total + _TINY).log()

    def recalibration(
        self, eta: Tensor, targets: Tensor, weights: Tensor, shift: bool, sources: int
    ) -> tuple[Tensor, Tensor]:
        """The gain and the levels (outputs,) that calibrate one blended `eta`. Numbers stay as they are.

        Each of the independent `sources` of `eta` has had luck of its own.
        """
        return eta.new_ones(()), eta.new_zeros(len(eta))

    def in_outputs(self, shift: np.ndarray) -> np.ndarray:
        """A shift of the working response, (outputs,), as one of a fitted model's η."""
        return shift

    def errors(self, held_out: np.ndarray) -> np.ndarray | None:
        """Each sample's error in the units of y, from which prediction intervals are made."""
        return self.y - held_out[0]

    def mean_and_curvature(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The expected targets under one `eta`, and the loss's curvature there."""
        return eta, torch.ones_like(eta)


@dataclass(frozen=True, eq=False)
class WorkingClasses(Working):
    """Labels. Least squares fits them as ±1, and its scores are then calibrated to log odds."""

    classes: np.ndarray

    kind: ClassVar[str] = "classes"

    @property
    def readout(self) -> LogOdds:
        return LogOdds(self.classes)

    @property
    def strata(self) -> np.ndarray:
        return np.searchsorted(self.classes, self.y)

    def encode(self, like: Tensor, responses: np.ndarray | None = None) -> Tensor:
        """The 0/1 indicators of all the classes."""
        rows = self.y[None] if responses is None else responses
        return send_like(rows[:, None] == self.classes[:, None], like)

    def scores(self, encoded: Tensor) -> Tensor:
        first = 1 if len(self.classes) == 2 else 0
        return 2 * encoded[:, first:] - 1

    def to_eta(
        self, held_out: Tensor, encoded: Tensor, weights: Tensor, groups: np.ndarray | None, shift: bool
    ) -> tuple[Tensor, Tensor]:
        redundancy = self.redundancy(held_out, encoded, weights, groups)
        return calibrate(held_out, encoded, weights, shift, redundancy)

    def losses(self, eta: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
        chances = (_logits(eta).softmax(1) * targets).sum(1)
        # The floor stops one confident mistake from deciding a comparison.
        floor = 1 / (len(targets) * weights.sum())
        return -(chances + floor).log() * weights

    def log_likelihood(self, eta: Tensor, targets: Tensor, weights: Tensor, typical: Tensor) -> Tensor:
        return -self.losses(eta, targets, weights).sum(1)

    def recalibration(
        self, eta: Tensor, targets: Tensor, weights: Tensor, shift: bool, sources: int
    ) -> tuple[Tensor, Tensor]:
        prior = class_levels(targets[None], weights, shift)
        logits, members, shares = on_host(_logits(eta) - prior[..., None], targets[None], weights)
        gain, levels = fit_gain(logits, members, shares, shift, shares.new_full((1,), sources))
        gain = send_like(gain, eta)
        levels = (send_like(levels, eta) - gain * prior)[0]
        return gain[0], levels.diff() if len(eta) == 1 else levels - levels.mean()

    def errors(self, held_out: np.ndarray) -> None:
        return None

    def mean_and_curvature(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        if len(eta) > 1:
            shares = eta.softmax(0)
            return shares, shares
        chance = eta.sigmoid()
        return chance, chance * (1 - chance)


def _logits(eta: Tensor) -> Tensor:
    """A score for every class, also where there are two and η has one row."""
    return torch.cat([-eta, eta], -2) / 2 if eta.shape[-2] == 1 else eta


@dataclass(frozen=True, eq=False)
class Pilot:
    """A first fit to `working`, from which some outcomes make a better working response."""

    working: Working
    held_out: np.ndarray  # (outputs, n): each sample's η by a fit that did not see it
    score: np.ndarray  # (n,): the part of the first output that is due to X
