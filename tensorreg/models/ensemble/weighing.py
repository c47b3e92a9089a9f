"""Weighing one array's views by their held-out predictions."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tensorreg import constants
from tensorreg.models.blend.judge import Judge, Part
from tensorreg.models.blend.rule import Blend, Rule, calibrated, choose_shares, mixed
from tensorreg.models.ridge.averaging import add_rows
from tensorreg.models.ridge.outcomes.training import Training
from tensorreg.runtime.transfer import fetch, on_host, send, send_like

_MOST_CONTENDERS = 5  # So many parts have 1,001 mixtures.
_MOST_LEVERAGE = 0.5  # A covariate's rare level must not make its samples' errors infinite.


class Contest:
    """The parts on an equal footing: without the offsets of groups, and each at its best confidence.

    A view of covariances can rank the trials of every run perfectly while each run's gain shifts its scores.
    Its pooled loss is then poor, and its own calibration shrinks it to nothing.
    """

    def __init__(self, training: Training, parts: dict[str, Part]) -> None:
        judge = training.judge(parts.values())
        self.parts = parts
        self.pooled_judge = judge
        etas = torch.stack([*(part.held_out for part in parts.values()), _without_x(training)])
        self.judge, etas = _within_groups(judge, etas, training.inputs.groups)
        calibrations = [self.judge.recalibration(eta, 0) for eta in etas]
        *fair, self.null = (gain * eta + levels[:, None] for eta, (gain, levels) in zip(etas, calibrations))
        self.calibrations = dict(zip(parts, calibrations))
        self.fair = {name: replace(part, held_out=eta) for (name, part), eta in zip(parts.items(), fair)}
        self.gains = dict(zip(parts, self._gains(fair)))

    def _gains(self, etas: list[Tensor]) -> list[float]:
        """How much log likelihood each prediction has beyond that of the covariates alone."""
        typical = next(iter(self.fair.values())).held_out
        [likelihoods] = fetch(self.judge.likelihood(torch.stack([self.null, *etas]), typical))
        return (likelihoods[1:] - likelihoods[0]).tolist()

    def blend(self, rule: Rule) -> Blend:
        contenders = self._contenders(rule.preferred)
        shares = dict.fromkeys(self.parts, 0.0) | choose_shares(self.judge, contenders, rule)
        if rule.preferred in self.parts and self._gains([mixed(self.fair, shares)])[0] < constants.VIEWS_LUCK:
            shares = {name: float(name == rule.preferred) for name in self.parts}
        if max(shares.values()) == 1:
            return calibrated(self.pooled_judge, self.parts, shares, rule)
        return self._of_several(shares, rule)

    def _contenders(self, preferred: str | None) -> dict[str, Part]:
        """The preferred part and the best others. A weak part would only dilute the blend."""
        best = max(self.gains.values())
        bar = min(best, constants.CONTENDER_GAIN * best)
        ranked = sorted(self.gains, key=lambda name: (name != preferred, -self.gains[name]))
        chosen = [name for name in ranked if name == preferred or self.gains[name] >= bar][:_MOST_CONTENDERS]
        return {name: part for name, part in self.fair.items() if name in chosen}

    def _of_several(self, shares: dict[str, float], rule: Rule) -> Blend:
        """New samples come with their groups' offsets, so the blend is calibrated with those left in."""
        rescaled = {
            name: replace(self.parts[name], held_out=gain * self.parts[name].held_out + levels[:, None])
            for name, (gain, levels) in self.calibrations.items()
        }
        blended = calibrated(self.pooled_judge, rescaled, shares, rule)
        multipliers = {}
        total = blended.levels
        for name, multiplier in blended.multipliers.items():
            gain, levels = fetch(*self.calibrations[name])
            multipliers[name] = multiplier * float(gain)
            total = total + multiplier * levels
        return replace(blended, multipliers=multipliers, levels=total)


def _without_x(training: Training) -> Tensor:
    """Least-squares scores of the intercept and covariates, with each sample's pull on the latter undone."""
    design = training.design
    scores = training.scores()[0]
    residuals = scores - design.fit_fixed(scores) @ design.basis
    on_intercept = design.weights / design.weights.sum() * design.has_intercept
    leverages = (design.fixed_directions.square().sum(0) - on_intercept) / training.observations
    return scores - residuals / (1 - leverages.clamp(0, _MOST_LEVERAGE))


def _within_groups(judge: Judge, etas: Tensor, groups: np.ndarray | None) -> tuple[Judge, Tensor]:
    """`etas` (parts, outputs, n) without each group's offset, if y varies mainly within the groups.

    An offset is what a group's mean η has beyond that which its outcomes explain.
    """
    if groups is None:
        return judge, etas
    codes = np.unique(groups, return_inverse=True)[1]
    weights = judge.weights
    index = send(codes, weights.device)
    sizes = add_rows(weights.new_zeros(codes.max() + 1), codes, weights)

    def group_means(values: Tensor) -> Tensor:
        rows = (values * weights).movedim(-1, 0)
        sums = add_rows(rows.new_zeros(len(sizes), *rows.shape[1:]), codes, rows).movedim(0, -1)
        return (sums / sizes.clamp_min(1e-300))[..., index]

    def mean(values: Tensor) -> Tensor:
        return (values @ weights / weights.sum())[..., None]

    targets = judge.targets
    within = targets - group_means(targets)
    [moments] = on_host(within * weights @ within.T)
    total, count, samples = fetch(
        ((targets - mean(targets)).square() @ weights).sum(), sizes.count_nonzero(), weights.count_nonzero()
    )
    if not float(moments.trace()) > constants.WITHIN_SHARE * total:
        return judge, etas
    inverse = send_like(np.linalg.pinv(moments.numpy(), rcond=1e-8, hermitian=True), etas)
    residuals = etas - (etas * weights) @ within.T @ inverse @ targets
    # Each offset has cost one observation.
    fewer = replace(judge, weights=weights * float(1 - count / samples))
    return fewer, etas - group_means(residuals) + mean(residuals)
