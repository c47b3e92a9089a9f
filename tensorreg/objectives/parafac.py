"""Eq. 7 of Shi, Li, Sitek and Li (2017): half the squared error on the observed entries, plus an elastic net.

Factors come as one *stack*, (I_1 + … + I_N, starts, rank), so that whatever treats the modes alike is one
operation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

Signs = bool | tuple[bool, ...]  # whether all modes are non-negative, or each if only some are


def residual(model: Tensor, values: Tensor, observed: Tensor | None) -> Tensor:
    """The model less the data, with zeros in the gaps. It overwrites `model`, and `values` must be finite."""
    difference = model.sub_(values)
    return difference if observed is None else difference.mul_(observed.view(torch.uint8))


def observed_squares(model: Tensor, Z: Tensor) -> Tensor:
    """The squared error where Z is not NaN."""
    if Z.shape != model.shape:
        raise ValueError(f"Z must have shape {tuple(model.shape)}; got {tuple(Z.shape)}.")
    return torch.where(Z.isnan(), 0, model - Z.nan_to_num()).square().sum()


def deviance(means: Tensor, counts: Tensor, observed: Tensor) -> Tensor:
    """The Poisson deviance of the observed entries. `counts` has zeros in the gaps."""
    ratios = torch.where(counts > 0, counts, 1) / torch.where(counts > 0, means, 1)
    return 2 * (counts * ratios.log() - counts + means * observed).sum()


@lru_cache(maxsize=4)
def _membership(shape: tuple[int, ...], device: torch.device, dtype: torch.dtype) -> Tensor:
    """(N, Σ I_n): 1 where a row of a stack belongs to the mode."""
    return torch.block_diag(*(torch.ones(1, size, device=device, dtype=dtype) for size in shape))


def column_gram(factors: Sequence[Tensor], without: int | None = None) -> Tensor:
    """The inner products (S, R, R) of the components over all modes but one."""
    kept = (factor for mode, factor in enumerate(factors) if mode != without)
    return reduce(torch.mul, (torch.bmm(factor.permute(1, 2, 0), factor.transpose(0, 1)) for factor in kept))


@dataclass(frozen=True)
class Roughness:
    """A matrix D of weighted second differences, as the three entries of each row, (3, I − 2)."""

    stencil: Tensor

    @classmethod
    def along(cls, positions: Tensor, width: float) -> Self:
        """For a smoother that averages over about `width` mean steps to either side."""
        steps = positions.diff() / positions.diff().mean()
        left, right = 1 / steps[:-1], 1 / steps[1:]
        share = ((steps[:-1] + steps[1:]) / 2).sqrt()
        return cls(torch.stack([left, -left - right, right]) * (width**2 / share))

    def differences(self, factor: Tensor) -> Tensor:
        """D times a factor, (I, S, R)."""
        count = self.stencil.shape[1]
        parts = (own[:, None, None] * factor[lag : lag + count] for lag, own in enumerate(self.stencil))
        return reduce(torch.add, parts)

    def pull(self, factor: Tensor) -> Tensor:
        """DᵀD times a factor."""
        differences, result = self.differences(factor), torch.zeros_like(factor)
        for lag, own in enumerate(self.stencil):
            result[lag : lag + len(own)].addcmul_(own[:, None, None], differences)
        return result

    @cached_property
    def bands(self) -> Tensor:
        """The diagonal of DᵀD and the two above it, (3, I), padded with zeros at the end."""
        rows = self.stencil
        parts = [[pad(rows[at] * rows[at + lag], (at, 2 - at)) for at in range(3 - lag)] for lag in range(3)]
        return torch.stack([reduce(torch.add, band) for band in parts])

    @cached_property
    def bound(self) -> Tensor:
        """A diagonal matrix that exceeds DᵀD: the sums of its rows' absolute values."""
        own, first, second = self.bands.abs()
        return own + first + first.roll(1) + second + second.roll(2)


@dataclass(frozen=True)
class Constraints:
    """What some modes must be like. A smooth one adds ‖X ×_mode D‖²/2, which no rescaling can escape."""

    smooth: Mapping[int, Roughness] = field(default_factory=dict)
    orthogonal: tuple[int, ...] = ()
    fixed: Mapping[int, Tensor] = field(default_factory=dict)  # unit loadings, (I_n, at most R)

    def __bool__(self) -> bool:
        return bool(self.smooth or self.orthogonal or self.fixed)

    @property
    def n_fixed(self) -> int:
        return max((loadings.shape[1] for loadings in self.fixed.values()), default=0)

    def stiffness(self, factors: Sequence[Tensor], without: int | None = None) -> Tensor | None:
        """What the roughness of the other modes adds to the Gram matrix of one, (S, R, R)."""
        terms = [
            column_gram([*factors[:mode], own.differences(factors[mode]), *factors[mode + 1 :]], without)
            for mode, own in self.smooth.items()
            if mode != without
        ]
        return reduce(torch.add, terms) if terms else None


NO_CONSTRAINTS = Constraints()


class PenaltyTables(NamedTuple):
    modes: Tensor  # (N, Σ I_n): 1 where a row of a stack belongs to the mode
    l1_by_mode: Tensor  # that, times the weight of each |a|
    l2_by_mode: Tensor  # and times the weight of each a²
    l2: Tensor  # (Σ I_n, 1, 1): the weight of each a²/2


@dataclass(frozen=True)
class FactorPenalty:
    """alpha·Σ (l1_ratio·|a| + (1 − l1_ratio)·a²/(2·variance)) over a stack, and its constraints.

    An orthogonal column pays as if its entries were of one size, so the penalty does not turn it.
    """

    shape: tuple[int, ...]
    variances: Tensor  # (Σ I_n,)
    alpha: float = 0.0
    l1_ratio: float = 1.0
    nonnegative: Signs = False
    constraints: Constraints = NO_CONSTRAINTS
    tables: PenaltyTables | None = None  # if given, `alpha` only says whether there is a penalty

    def for_graphs(self) -> Self:
        """The same penalty with tensors for its numbers, so that one graph serves a whole path."""
        return replace(self, alpha=float(self.alpha > 0), l1_ratio=1.0, tables=self._tables)

    def is_nonnegative(self, mode: int) -> bool:
        return self.nonnegative[mode] if isinstance(self.nonnegative, tuple) else self.nonnegative

    def at(self, alpha: float) -> Self:
        return replace(self, alpha=alpha)

    def objective(self, squared_error: Tensor | float, stack: Tensor) -> Tensor:
        """Eq. 7 for each start, given the sum of squares of its `residual`."""
        if (
            self.constraints.smooth
            and (rough := self.constraints.stiffness(stack.split(self.shape))) is not None
        ):
            squared_error = squared_error + rough.sum((1, 2))
        if not self.alpha:
            return stack.new_zeros(stack.shape[1]) + squared_error / 2
        return torch.add(*self.shares(stack)).sum(0).view(stack.shape[1:]).sum(1) + squared_error / 2

    @property
    def l1(self) -> float:
        """The weight of each |a|."""
        return self.alpha * self.l1_ratio

    @property
    def l2(self) -> Tensor:
        """The weight of each a²/2, (Σ I_n, 1, 1)."""
        return self._tables.l2

    @property
    def _modes(self) -> Tensor:
        if self.tables is not None:
            return self.tables.modes
        return _membership(self.shape, self.variances.device, self.variances.dtype)

    @cached_property
    def _tables(self) -> PenaltyTables:
        if self.tables is not None:
            return self.tables
        modes = self._modes
        l2 = self.alpha * (1 - self.l1_ratio) / self.variances
        return PenaltyTables(modes, modes * self.l1, modes * l2 / 2, l2[:, None, None])

    def shares(self, stack: Tensor) -> tuple[Tensor, Tensor]:
        """The l1 and the l2 term of each column, (N, S·R)."""
        flat, tables = stack.flatten(1), self._tables
        if self.constraints.orthogonal:
            parts = list(flat.split(self.shape))
            for mode in self.constraints.orthogonal:
                parts[mode] = parts[mode].square().mean(0).sqrt().expand_as(parts[mode])
            flat = torch.cat(parts)
        return tables.l1_by_mode @ flat.abs(), tables.l2_by_mode @ flat.square()

    def balance(self, stack: Tensor) -> Tensor:
        """Move scale between the modes of each component so that the tensor stays and the penalty falls.

        At the optimum, l1 + 2·l2 is the same in every mode. One Newton step on the logarithms is exact for
        either term alone. Without a penalty the norms are equalised. Dead components become all zeros.
        """
        if self.alpha == 0:
            norms = (self._modes @ stack.flatten(1).square()).log() / 2
            scale = (norms.mean(0) - norms).exp()
        else:
            l1, l2 = self.shares(stack)
            slope = l1 + 2 * l2
            reach, level = slope / (slope + 2 * l2), slope.log()
            scale = (reach * ((reach * level).sum(0) / reach.sum(0) - level)).exp()
            scale = torch.where(((l1 + l2 * scale) * scale - l1 - l2).sum(0) > 0, 1, scale)
        return stack * (self._modes.T @ scale.nan_to_num(0.0, 0.0)).view(stack.shape)
