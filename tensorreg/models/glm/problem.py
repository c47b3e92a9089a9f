"""The tensor GLM as a block problem: each block takes one penalised Fisher-scoring step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorreg.block.least_squares import Block, penalised_step, projector
from tensorreg.block.problem import BlockProblem, Iterate
from tensorreg.objectives.families import Family
from tensorreg.objectives.penalties import ElasticNet, Penalty, equalise_norms
from tensorreg.runtime.graphs import repeat, replayed
from tensorreg.runtime.transfer import send_like

# Classes step together, each on its own curvature, which overshoots by a factor of up to 2.
_MULTINOMIAL_DAMPING = 1.4
_NULL_STEPS = 6
_NULL_LENGTHS = (1, 0.5, 0.125, 0.01, 0)


@dataclass(frozen=True, kw_only=True)
class GLMProblem(BlockProblem):
    """Weighted mean deviance / 2, plus the penalty at strength `alpha` on every factor entry."""

    y: Tensor  # (K, n)
    offset: Tensor  # (K, n) or (1, n)
    family: Family
    regulariser: Penalty
    alpha: float
    factor_size: float = 1.0  # of a typical entry, where the strength was placed by the data
    information_unit: float = 1.0  # what a sample's information is negligible beside
    strength: Tensor | None = None  # if given, it stands for `alpha`, which only says whether it is 0

    def for_graphs(self) -> Self:
        if self.strength is not None:
            return self
        strength = self.weights.new_full((), self.alpha)
        return replace(self, alpha=float(self.alpha > 0), strength=strength, factor_size=1.0)

    def deviances(self, eta: Tensor, weights: Tensor) -> Tensor:
        """weights·deviance: (..., B, K, n) → (..., B, n)."""
        return self.family.weighted_deviances(eta + self.offset, self.y, weights)

    def loss(self, eta: Tensor) -> Tensor:
        return self.family.loss(eta + self.offset, self.y, self.weights)

    def penalty(self, factors: Sequence[Tensor]) -> Tensor:
        return self.regulariser.total(factors, self.alpha if self.strength is None else self.strength).sum(1)

    def rebalance(self, factors: Sequence[Tensor]) -> list[Tensor]:
        if len(factors) == 1 and len(self.y) > 1 and not self.nonnegative:
            # Adding one vector to every class changes no probability, so the penalty alone decides it.
            if self.alpha == 0 or self.regulariser == ElasticNet(0.0):
                return [factors[0] - factors[0].mean(1, keepdim=True)]
            if self.regulariser == ElasticNet(1.0) and len(self.y) % 2:
                return [factors[0] - factors[0].sort(1).values[:, len(self.y) // 2, None]]
        return self.regulariser.rebalance(factors) if self.alpha > 0 else equalise_norms(factors)

    def _linearise(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The working residual and weights of Fisher scoring at η."""
        score, information = self.family.derivatives(eta + self.offset, self.y)
        if not self.family.has_dispersion:  # saturated probabilities and vanishing rates have no curvature
            information = information.clamp_min(10 * torch.finfo(eta.dtype).eps * self.information_unit)
        weights = self.weights.unsqueeze(1)
        if self.family.is_bounded:
            return score / information, information * weights
        used = weights > 0  # a validation sample may have an impossible mean
        return torch.where(used, score / information, 0), torch.where(used, information * weights, 0)

    def _mean_predictor(self) -> Tensor:
        """The link of the mean response, (B, K, 1), kept clear of the edge of its range."""
        mean = self.y @ self.weights[..., None]
        if self.family.name == "poisson":
            mean = torch.where(mean > 0, mean, 1e-6)
        elif not self.family.has_dispersion:
            mean = mean.clamp(1e-6, 1 - 1e-6)
        return self.family.predictor(mean).nan_to_num(0, 1, 0)

    def with_null_model(self) -> Self:
        """Fill in `null_fixed`: Fisher scoring from the mean response, by the best of several steps."""
        if self.family.name == "poisson":  # rates have a unit
            mean = self._mean_predictor()
            self = replace(self, information_unit=float(self.family.derivatives(mean, mean)[1][-1]))
        lengths = send_like(_NULL_LENGTHS, self.weights).view(-1, 1, 1, 1)
        if self.weights.is_cuda:
            return replace(self, null_fixed=replayed(GLMProblem._null_fixed, self.for_graphs(), lengths))
        return replace(self, null_fixed=self._null_fixed(lengths))

    def _null_fixed(self, lengths: Tensor) -> Tensor:
        root = self.weights[:, None].sqrt()
        level = (self._mean_predictor() - self.offset) * root
        fixed = (projector(self.basis * root[:, :, None]) @ level[..., None])[..., 0]
        members = torch.arange(len(self), device=fixed.device)
        return repeat(
            GLMProblem._null_step, _NULL_STEPS if len(self.basis) else 0, fixed, self, lengths, members
        )

    def _null_step(self, lengths: Tensor, members: Tensor, fixed: Tensor) -> Tensor:
        residual, weights = self._linearise(fixed @ self.basis)
        root = weights.sqrt()
        step = (projector(self.basis * root[:, :, None]) @ (residual * root)[..., None])[..., 0]
        trials = fixed + lengths * step.nan_to_num(0, 0, 0)
        return trials[self.loss(trials @ self.basis).nan_to_num(torch.inf).argmin(0), members]

    def working_residual(self) -> tuple[Tensor, Tensor]:
        null = self.null_fixed @ self.basis
        # Without an intercept the null model may give no valid mean; the mean response always is one.
        valid = self.loss(null).isfinite()[:, None, None]
        eta = torch.where(valid, null, self._mean_predictor() - self.offset)
        residual, weights = self._linearise(eta)
        return residual + (eta - null), weights

    def update(
        self, point: Iterate, mode: int, design: Tensor, means: Tensor, damping: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        factor, outputs = point.factors[mode], design.shape[1]
        residual, weights = self._linearise(self.predictor(design, factor, point.fixed))
        caution = damping.view(-1, 1, 1) * (_MULTINOMIAL_DAMPING if outputs > 1 else 1)
        l1, l2 = self._majorant(point.factors, mode)
        block = Block(  # members and outputs become one batch axis
            design=design.flatten(0, 1),
            means=means.flatten(0, 1),
            basis=self.basis,
            target=(residual / caution).flatten(0, 1),
            weights=(weights * caution).flatten(0, 1),
            coef=factor.reshape(len(design) * outputs, -1),
            l1=l1,
            l2=l2,
            nonnegative=self.nonnegative,
            jitter=(4 * torch.finfo(design.dtype).eps * caution.square())
            .expand(-1, outputs, 1)
            .flatten(0, 1),
            max_passes=1000 if len(point.factors) == 1 else 100,  # a single block is the whole problem
        )
        coef, fixed_step, size = penalised_step(block)
        return (
            coef.view(factor.shape),
            point.fixed + fixed_step.view(point.fixed.shape),
            size.view(-1, outputs).sum(1),
        )

    def _majorant(self, factors: Sequence[Tensor], mode: int) -> list[Tensor | None]:
        if self.alpha == 0:
            return [None, None]
        factor = factors[mode]
        strength = factor.new_full((), self.alpha) if self.strength is None else self.strength
        weights = self.regulariser.majorant(factors, mode, strength)
        return [None if each is None else each.expand_as(factor).flatten(2).flatten(0, 1) for each in weights]
