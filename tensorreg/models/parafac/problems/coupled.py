"""Several arrays under squared error, which share the factor of their samples."""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from math import inf, log

import numpy as np
import torch
from torch import Tensor

from tensorreg.models.parafac.solver.contractions import apply_gram, normal_equations, sample_errors
from tensorreg.models.parafac.solver.descent import exact_below
from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.models.parafac.solver.problem import PenalisedProblem
from tensorreg.models.parafac.solver.rows import solve_equations, update_rows
from tensorreg.models.parafac.solver.starts import draw_starts
from tensorreg.objectives.coupled import CoupledPenalty
from tensorreg.objectives.parafac import FactorPenalty, Signs

Equations = tuple[Tensor, Tensor]

_NARROW = 0.01  # of an array's sum of squares


class Coupled(PenalisedProblem):
    """Each array has been multiplied by its scale, so the error is the plain sum of theirs."""

    def __init__(self, arrays: dict[str, Entries], scales: dict[str, float]) -> None:
        blocks = list(arrays.values())
        self.arrays = arrays
        self.scales = scales
        self.shape = (blocks[0].shape[0], *(size for block in blocks for size in block.shape[1:]))
        self.device = blocks[0].device
        self.dtype = blocks[0].dtype
        self.count = sum(block.count for block in blocks)
        self.size = sum(block.size for block in blocks)
        self.total = sum(block.total for block in blocks)
        self.complete = all(block.complete for block in blocks)

    @cached_property
    def orders(self) -> tuple[int, ...]:
        return tuple(len(block.shape) - 1 for block in self.arrays.values())

    @cached_property
    def modes(self) -> list[range]:
        """The factors of the stack that each array has to itself."""
        ends = list(accumulate(self.orders, initial=1))
        return [range(first, last) for first, last in pairwise(ends)]

    def contents(self) -> dict[str, object]:
        values = {f"Z[{name}]": block.values for name, block in self.arrays.items()}
        return values | {f"mask[{name}]": block.mask for name, block in self.arrays.items()}

    def no_penalty(self, nonnegative: Signs) -> FactorPenalty:
        ones = self.tensor(np.ones(sum(self.shape)))
        return CoupledPenalty(self.shape, ones, nonnegative=nonnegative, orders=self.orders)

    def parts(self, factors: Sequence[Tensor]) -> list[list[Tensor]]:
        return [[factors[0], *(factors[mode] for mode in modes)] for modes in self.modes]

    def draw_starts(self, rank: int, count: int, nvecs: bool, nonnegative: Signs, seed: int) -> Tensor:
        drawn = [
            draw_starts(block, rank, count, nvecs, bool(np.all(nonnegative)), seed + number).split(
                block.shape
            )
            for number, block in enumerate(self.arrays.values())
        ]
        scores = drawn[0][0] / drawn[0][0].norm(dim=0)
        loadings = [factor for first, *rest in drawn for factor in (rest[0] * first.norm(dim=0), *rest[1:])]
        return torch.cat([scores, *loadings])

    def sweep(self, stack: Tensor, penalty: FactorPenalty, l1: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        factors = list(stack.split(self.shape))
        lassos = l1.split(self.shape)
        ridges = penalty.l2.expand_as(stack).split(self.shape)
        progress = stack.new_zeros(stack.shape[1])

        def update(mode: int, gram: Tensor, rhs: Tensor) -> Tensor:
            old = factors[mode]
            slope = rhs - apply_gram(gram, old)
            new = update_rows(gram, slope, old, lassos[mode], ridges[mode], penalty.is_nonnegative(mode))
            if mode and not penalty.alpha:  # loadings that multiply zeros are kept, so that those can return
                is_idle = ~gram.diagonal(0, -2, -1).reshape(-1, *old.shape[1:]).any(0)
                new = torch.where(is_idle, old, new)
            step = new - old
            progress.add_((step * (apply_gram(gram, step) + ridges[mode] * step)).sum((0, 2)))
            factors[mode] = new
            return new

        parts = self.parts(factors)
        equations = [normal_equations(block, part) for block, part in zip(self.arrays.values(), parts)]
        scores = update(0, *_summed(equations))
        error = self.total + torch.zeros_like(progress)
        for part, modes, own in zip(parts, self.modes, equations):
            part[0] = scores
            for place, mode in enumerate(modes, 1):
                gram, rhs = next(own)
                part[place] = update(mode, gram, rhs)
            error += (part[-1] * (apply_gram(gram, part[-1]) - 2 * rhs)).sum((0, 2))
        return penalty.balance(torch.cat(factors)), error, progress

    def array_errors(self, factors: Sequence[Tensor]) -> Tensor:
        """The squared error of each array and sample."""
        return torch.stack([sample_errors(*pair) for pair in zip(self.arrays.values(), self.parts(factors))])

    def sample_errors(self, factors: Sequence[Tensor]) -> Tensor:
        return self.array_errors(factors).sum(0)

    def sample_counts(self) -> Tensor:
        return reduce(torch.add, (block.sample_counts() for block in self.arrays.values()))

    def solve_rows(
        self, others: Sequence[Tensor], nonnegative: bool, l1: float = 0.0, l2: Tensor | None = None
    ) -> Tensor:
        parts = self.parts([others[0].new_zeros(self.shape[0], 1, others[0].shape[2]), *others])
        equations = [normal_equations(block, part) for block, part in zip(self.arrays.values(), parts)]
        return solve_equations(*_summed(equations), self.dtype, nonnegative, l1, l2)

    def variances(self, rank: int) -> Tensor:
        """Scores have a variance of 1, and each array's loadings share its size evenly."""
        parts = [np.ones(self.shape[0])]
        for block, order in zip(self.arrays.values(), self.orders):
            square = block.total / max(block.count, 1) / rank or 1.0
            parts.append(np.full(sum(block.shape[1:]), square ** (1 / order)))
        return self.tensor(np.concatenate(parts))

    def penalty_range(self, error: float, rank: int) -> tuple[float, float]:
        noise = max(error, exact_below(self)) / self.count * sum(self.shape)
        return max(min(rank * noise, self.total / 500), self.total / 1e8), 4 * self.total

    def bic(self, factors: Sequence[Tensor], error: float) -> float:
        """Each array has a noise of its own."""
        errors = self.array_errors(factors).sum(1).tolist()
        parameters = int(factors[0].count_nonzero())
        misfit = 0.0
        for block, (_, *loadings), own in zip(self.arrays.values(), self.parts(factors), errors):
            is_used = reduce(torch.logical_and, (factor.any(0) for factor in loadings))
            used = sum(int(factor[:, is_used].count_nonzero()) for factor in loadings)
            used -= int(is_used.sum()) * (len(loadings) - 1)
            present = int((block.sample_counts() > 0).sum())
            # The scores can follow a narrow array exactly, which must not give an unbounded likelihood.
            is_narrow = present * int(is_used.sum()) > 0.8 * block.count
            floor = _NARROW * block.total if is_narrow else exact_below(block)
            misfit += block.count * log(max(own, floor, np.finfo(float).tiny) / block.count)
            parameters += used
        parameters -= factors[0].shape[1]
        return misfit + log(self.count) * parameters if parameters <= 0.8 * self.count else inf


def _summed(equations: Sequence[Iterator[Equations]]) -> Equations:
    """The normal equations of the scores. A Gram matrix that all samples share broadcasts over them."""
    grams, sides = zip(*map(next, equations))
    return reduce(torch.add, grams), reduce(torch.add, sides)
