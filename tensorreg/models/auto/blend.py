"""The parts' shares, from their held-out predictions."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor

from tensorreg import constants
from tensorreg.models.auto.parts import linear_terms
from tensorreg.models.ridge.base import Part, Training
from tensorreg.models.ridge.calibration import class_levels, fit_gain
from tensorreg.models.ridge.copies import design_effect
from tensorreg.models.ridge.spectrum import TINY
from tensorreg.models.ridge.summary import fidelity, summarise
from tensorreg.runtime.memory import batches
from tensorreg.runtime.transfer import on_host, send, send_like
from tensorreg.selection.criteria import paired_gain

_STEPS = 10  # shares are multiples of 1 / this before they are averaged
_MOST_PARTS = 6  # whose 3,003 mixtures are all weighed
_LEAST_SHARE = 0.05
_SCREEN_RANK = 3


def shared_counts(parts: list[Part]) -> Tensor:
    """The `counts` of a blend, which has a held-out prediction where every part has one."""
    counts = torch.stack([part.counts for part in parts])
    return counts.amax(0) * counts.all(0)


@dataclass(frozen=True)
class Judge:
    """Compares predictions on the samples that every part held out."""

    targets: Tensor  # (outputs, n): the response, or the indicators of all classes
    weights: Tensor  # (n,), which sum to the number of independent observations
    classifies: bool
    shift: bool

    @classmethod
    def of(cls, training: Training, parts: list[Part]) -> "Judge":
        counts = shared_counts(parts)
        weights = training.design.weights * (counts > 0)
        weights = weights * (counts.sum() / weights.sum())
        targets = training.encode(training.inputs.y[None])[0]
        weights = weights / design_effect(
            targets[None], parts[0].held_out[None], weights, training.inputs.groups
        )
        return cls(targets, weights, training.classes is not None, training.design.has_intercept)

    def _logits(self, eta: Tensor) -> Tensor:
        return torch.cat([-eta, eta], -2) / 2 if eta.shape[-2] == 1 else eta

    def losses(self, eta: Tensor) -> Tensor:
        """Each sample's weighted loss, (B, n), for `eta` (B, outputs, n)."""
        if not self.classifies:
            return (eta - self.targets).square().sum(1) * self.weights
        chances = (self._logits(eta).softmax(1) * self.targets).sum(1)
        # The floor stops one confident mistake from deciding.
        return -(chances + 1 / (len(self.targets) * self.weights.sum())).log() * self.weights

    def likelihood(self, eta: Tensor, typical: Tensor) -> Tensor:
        """The log likelihood (B,). For numbers it counts less if the errors of `typical` have heavy tails."""
        total, count = self.losses(eta).sum(1), self.weights.sum()
        if self.classifies:
            return -total
        squares = (typical - self.targets).square().sum(0) + TINY
        kurtosis = (squares / (squares @ self.weights)).square() @ self.weights * count
        return -count / (kurtosis - 1).clamp_min(2) * (total + TINY).log()

    def lead(self, eta: Tensor, rival: Tensor) -> float:
        """By how many standard errors `eta` predicts better than `rival`."""
        (before, after), weights = on_host(self.losses(torch.stack([rival, eta])), self.weights)
        gain, error = paired_gain(before, after, weights / weights.sum())
        return gain / error if error > 0 else 0.0

    def recalibration(self, eta: Tensor, sources: int = 1) -> tuple[Tensor, Tensor]:
        """The gain and the levels (outputs,) that calibrate log odds. Numbers stay as they are.

        Each of the independent `sources` of `eta` has had luck of its own.
        """
        if not self.classifies:
            return eta.new_ones(()), eta.new_zeros(len(eta))
        prior = class_levels(self.targets[None], self.weights, self.shift)
        evidence = self._logits(eta) - prior[..., None]
        logits, members, weights = on_host(evidence, self.targets[None], self.weights)
        found = fit_gain(logits, members, weights, self.shift, weights.new_full((1,), sources))
        gain, levels = (send_like(each, eta) for each in found)
        levels = (levels - gain * prior)[0]
        return gain[0], levels.diff() if len(eta) == 1 else levels - levels.mean()


def is_diffuse(training: Training, ridge: Part, focused: Part) -> bool:
    """Whether the ridges show that a sparse model of low rank cannot help.

    Where they find little it may still find much, so that is no reason to drop it.
    """
    judge, design = Judge.of(training, [ridge, focused]), training.design
    coef = linear_terms(ridge.estimator)[0]
    without = design.fit_fixed(ridge.held_out) @ design.basis  # its part along the intercept and covariates
    left, whole = judge.losses(torch.stack([ridge.held_out, without])).sum(1).tolist()
    return (
        left < (1 - constants.EXPLAINED) * whole
        and judge.lead(focused.held_out, ridge.held_out) < constants.FOCUSED_LEAD
        and fidelity(design, coef, summarise(design, coef, _SCREEN_RANK)) < constants.LOW_FIDELITY
    )


def mix(judge: Judge, parts: dict[str, Part], favour: dict[str, float]) -> dict[str, float]:
    """The posterior mean of the shares of any number of parts. The first part's errors set the tails.

    `favour` has the log prior odds of a part alone against none of it; 0 for those that it lacks.
    """
    etas = torch.stack([part.held_out for part in parts.values()])
    odds = send_like([favour.get(name, 0.0) for name in parts], etas)

    def posterior(mixtures: Tensor) -> Tensor:
        runs = batches(len(mixtures), 8 * etas[0].nbytes)
        mixed = (torch.tensordot(mixtures[run], etas, 1) for run in runs)
        return torch.cat([judge.likelihood(each, etas[0]) for each in mixed]) + mixtures @ odds

    alone = torch.eye(len(parts), dtype=etas.dtype, device=etas.device)
    if len(parts) > _MOST_PARTS:
        alone = alone[_most_useful(alone, posterior)]
    picks = np.array(list(combinations_with_replacement(range(len(alone)), _STEPS)))
    mixtures = alone[send(picks, etas.device)].mean(1)
    shares = posterior(mixtures).softmax(0) @ mixtures
    shares = shares * (shares >= _LEAST_SHARE)
    return dict(zip(parts, (shares / shares.sum()).tolist()))


def _most_useful(alone: Tensor, posterior: Callable[[Tensor], Tensor]) -> Tensor:
    """The parts that a greedy blend picks most often (Caruana et al. 2004), then the best of the others."""
    picked = torch.zeros_like(alone[0])
    for step in range(1, 2 * _STEPS + 1):
        scores = posterior((picked + alone) / step)
        picked = picked + alone.index_select(0, scores.argmax()[None])[0]
    return (picked + scores.softmax(0) / 2).topk(_MOST_PARTS).indices


def blend(judge: Judge, parts: dict[str, Part]) -> dict[str, float]:
    """Auto's shares: those of `mix`, but the sparse model alone, with its zeros, unless that is worse."""
    shares = mix(judge, parts, {})
    if "sparse" in parts:
        sparse = parts["sparse"].held_out
        leads = {name: judge.lead(sparse, part.held_out) for name, part in parts.items()}
        best = leads.get("ridge", np.inf) > constants.SPARSE_LEAD and leads.get("focused", 0) >= 0
        mixed = torch.stack([shares[name] * part.held_out for name, part in parts.items()]).sum(0)
        if best and judge.lead(mixed, sparse) < constants.BLEND_LEAD:
            return {name: float(name == "sparse") for name in parts}
    return shares
