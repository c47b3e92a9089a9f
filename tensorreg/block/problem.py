"""The problem that the block solver minimises, and its iterates.

The GLM and DWD both minimise a smooth loss of η = fixed·basis + ⟨B, X⟩ plus a penalty on the CP factors of
B. Axes: B independent members (starts, folds, grid points), K outputs that share a loss (the classes of a
multinomial; else 1), R components, n samples, q fixed effects.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from tensorreg.samples import Samples

Index = Tensor | slice


@dataclass(frozen=True)
class Stopping:
    """A member has converged when a sweep's squared steps are below `tol`² times its objective."""

    tol: float
    max_iter: int
    verbose: bool | int = False


@dataclass(frozen=True)
class Iterate:
    factors: list[Tensor]  # (B, K, R, p_d) for each mode
    fixed: Tensor  # (B, K, q); the intercept in it belongs to the centred X

    def __len__(self) -> int:
        return len(self.fixed)

    @property
    def rank(self) -> int:
        return self.factors[0].shape[2]

    def take(self, members: Index) -> "Iterate":
        return Iterate([factor[members] for factor in self.factors], self.fixed[members])

    def to(self, dtype: torch.dtype) -> "Iterate":
        return Iterate([factor.to(dtype) for factor in self.factors], self.fixed.to(dtype))

    def leading(self, rank: int) -> "Iterate":
        """The first `rank` components."""
        return Iterate([factor[:, :, :rank] for factor in self.factors], self.fixed)

    def flatten(self) -> Tensor:
        """A row per member, the fixed effects last."""
        return torch.cat([part.flatten(1) for part in (*self.factors, self.fixed)], 1)

    def unflatten(self, rows: Tensor) -> "Iterate":
        """The inverse of `flatten`, for any number of members of this one's shape."""
        shapes = [part.shape[1:] for part in (*self.factors, self.fixed)]
        parts = rows.split([shape.numel() for shape in shapes], 1)
        *factors, fixed = (part.reshape(len(rows), *shape) for part, shape in zip(parts, shapes))
        return Iterate(factors, fixed)

    @staticmethod
    def cat(iterates: Sequence["Iterate"]) -> "Iterate":
        """The members of all, in their order."""
        factors = [torch.cat(mode) for mode in zip(*(each.factors for each in iterates))]
        return Iterate(factors, torch.cat([each.fixed for each in iterates]))

    @staticmethod
    def interleave(iterates: Sequence["Iterate"], members: int) -> "Iterate":
        """Join groups of starts for the same `members`, a member's starts next to each other."""
        groups = [each.flatten().unflatten(0, (members, -1)) for each in iterates]
        return iterates[0].unflatten(torch.cat(groups, 1).flatten(0, 1))


@dataclass(frozen=True)
class Solution:
    iterate: Iterate
    eta: Tensor  # (B, K, n), at samples of weight 0 too: a fold's validation predictions
    shift: Tensor  # (B, K): ⟨B, mean X⟩, which the intercept of the raw X is lower by
    objective: Tensor  # (B,)
    n_iter: Tensor  # (B,)
    converged: Tensor  # (B,)

    def take(self, members: Index) -> "Solution":
        rest = (self.eta, self.shift, self.objective, self.n_iter, self.converged)
        return Solution(self.iterate.take(members), *(part[members] for part in rest))

    def state(self) -> dict[str, Tensor]:
        """Plain tensors with a row per member, as checkpoints hold them."""
        return {**vars(self), "iterate": self.iterate.flatten()}

    @staticmethod
    def from_state(state: dict[str, Tensor], like: Iterate) -> "Solution":
        rest = (state[name] for name in ("eta", "shift", "objective", "n_iter", "converged"))
        return Solution(like.unflatten(state["iterate"]), *rest)


def tie_signs(first: Tensor, second: Tensor) -> Tensor:
    """For each component, whether its two factors point the same way (1) or not (−1)."""
    return 1 - 2 * ((first * second).sum(-1, keepdim=True) < 0).to(first.dtype)


@dataclass(frozen=True, kw_only=True)
class BlockProblem(ABC):
    weights: Tensor  # (B, n) sample weights; rows sum to 1
    null_fixed: Tensor  # (B, K, q): about the best fit without X
    fold: Tensor  # (B,): each member's row of `scales`
    scales: Tensor | None  # (folds, *sample_shape): what X is multiplied by to standardise it
    basis: Tensor  # (q, n): spans the intercept and the covariates
    centred: bool  # whether there is an intercept, which lets X be centred
    nonnegative: bool = False
    # (folds, q, q): drops from `fixed` what a fold's samples leave open, such as a level that they lack
    determined: Tensor | None = None
    tied: tuple[int, int] | None = None  # two modes whose factors are equal, but for each component's sign

    per_member: ClassVar[tuple[str, ...]] = ("weights", "null_fixed", "fold")

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, members: Index) -> Self:
        return replace(self, **{name: getattr(self, name)[members] for name in self.per_member})

    def repeat(self, times: int) -> Self:
        """Each member `times` times in a row."""
        return self.take(torch.arange(len(self) * times, device=self.weights.device) // times)

    @property
    def scale(self) -> Tensor | None:
        return None if self.scales is None else self.scales[self.fold]

    @property
    def whole_scale(self) -> Tensor | None:
        """The scale of the last fold, which holds all the samples."""
        return None if self.scales is None else self.scales[-1]

    def centre(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """`values` (B, K, m, n) less their training means, and those means (B, K, m); 0 if not `centred`."""
        if not self.centred:
            return values, values.new_zeros(values.shape[:-1])
        means = torch.bmm(self.weights.unsqueeze(1), values.flatten(1, 2).mT).view(*values.shape[:-1], 1)
        return values - means, means.squeeze(3)

    def predictor(self, design: Tensor, factor: Tensor, fixed: Tensor) -> Tensor:
        """η (B, K, n) from a mode's reduced design (B, K, R·p, n) and its factor (B, K, R, p)."""
        count, outputs, size, n = design.shape
        scores = torch.bmm(factor.reshape(-1, 1, size), design.flatten(0, 1)).view(-1, n)
        return scores.addmm_(fixed.flatten(0, 1), self.basis).view(count, outputs, n)

    def tie(self, factors: Sequence[Tensor]) -> list[Tensor]:
        """Each component made symmetric in the `tied` modes, along its leading eigenvector there."""
        result = list(factors)
        if self.tied is None:
            return result
        first, second = (factors[mode] for mode in self.tied)
        signs = tie_signs(first, second)
        ratio = (second.norm(dim=-1, keepdim=True) / first.norm(dim=-1, keepdim=True)).sqrt()
        shared = ((first * ratio + signs * second / ratio) / 2).nan_to_num(0, 0, 0)
        result[self.tied[0]] = shared
        result[self.tied[1]] = signs * shared
        return result

    def settle(self, solution: Solution) -> Solution:
        """The same fit to the training samples, which takes a level that they lack for an average one."""
        if self.determined is None:
            return solution
        fixed = solution.iterate.fixed @ self.determined[self.fold]
        eta = solution.eta + (fixed - solution.iterate.fixed) @ self.basis
        return replace(solution, iterate=Iterate(solution.iterate.factors, fixed), eta=eta)

    def for_graphs(self) -> Self:
        """The same problem with tensors for the numbers that vary along a path, so that one graph serves."""
        return self

    def own_descent(self, samples: Samples, start: Iterate, stopping: Stopping) -> Solution | None:
        """The solution, if the problem has a quicker way to it than the sweeps of `descend`."""
        return None

    @abstractmethod
    def loss(self, eta: Tensor) -> Tensor:
        """The weighted mean loss: (..., B, K, n) → (..., B)."""

    @abstractmethod
    def penalty(self, factors: Sequence[Tensor]) -> Tensor:
        """The penalty of each member, (B,)."""

    @abstractmethod
    def rebalance(self, factors: Sequence[Tensor]) -> list[Tensor]:
        """The same coefficient with its scale shared among the modes, and dead components zero in all."""

    @abstractmethod
    def working_residual(self) -> tuple[Tensor, Tensor]:
        """A least-squares stand-in for the loss around the null model, from which starts are made.

        Returns what η should add to that model, and each sample's weight in it; both (B, K, n).
        """

    @abstractmethod
    def update(
        self, point: Iterate, mode: int, design: Tensor, means: Tensor, damping: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Improve one mode's factor and the fixed effects together.

        `design` (B, K, R·p, n) is centred, by `means`. `damping` (B,) multiplies the curvature: above 1 after
        a sweep that raised the objective, below 1 to lengthen slow steps; an update that always descends may
        ignore it. Returns the factor, the fixed effects and the step's size (B,): its square in the metric of
        the loss's curvature, zero only at the block's optimum.
        """
