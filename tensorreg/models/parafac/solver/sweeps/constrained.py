"""The update of one factor when a mode is smooth, orthogonal or fixed. None raises the objective."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import torch
from scipy.linalg import solveh_banded
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from tensorreg.labels.outputs import to_numpy
from tensorreg.models.parafac.solver.contractions import apply_gram
from tensorreg.models.parafac.solver.rows import update_rows
from tensorreg.objectives.parafac import Constraints, FactorPenalty, Roughness, column_gram

_STEP_LENGTHS = (1.0, 0.4, 0.1, 0.0)
_SAME_LOADINGS = 0.98  # a cosine


def update_constrained(
    penalty: FactorPenalty,
    factors: Sequence[Tensor],
    mode: int,
    equations: tuple[Tensor, Tensor],
    weights: tuple[Tensor, Tensor],
) -> tuple[Tensor, Tensor | float]:
    """The new factor, and for each start the squared length of its step in the roughness terms.

    `equations` are the Gram matrices and the slope of the squared error, and `weights` are l1 and l2.
    """
    constraints, old, nonnegative = penalty.constraints, factors[mode], penalty.is_nonnegative(mode)
    (gram, slope), stiffness = equations, constraints.stiffness(factors, mode)
    if stiffness is not None:
        gram, slope = gram + stiffness, slope - apply_gram(stiffness, old)
    if mode in constraints.smooth:
        block = _SmoothBlock(gram, slope, old, weights, constraints.smooth[mode], column_gram(factors, mode))
        new = block.descend(nonnegative)
        return new, (block.bend(new - old) * (new - old)).sum((0, 2))
    if mode in constraints.orthogonal:
        whole = column_gram(factors, mode) + (0 if stiffness is None else stiffness)
        new = _rotate(gram, slope, old, weights[0], whole)
    elif mode in constraints.fixed:
        new = _update_free(
            gram, slope, old, weights, nonnegative, is_fixed(old, constraints.fixed[mode], weights[0])
        )
    else:
        new = update_rows(gram, slope, old, *weights, nonnegative)
    return new, 0.0


def plant(stack: Tensor, penalty: FactorPenalty) -> Tensor:
    """Starts whose first components have the fixed loadings."""
    if not penalty.constraints.fixed:
        return stack
    factors = stack.clone().split(penalty.shape)
    for mode, loadings in penalty.constraints.fixed.items():
        columns = factors[mode][..., : loadings.shape[1]]
        columns.copy_(loadings[:, None] * columns.norm(dim=0))
    return torch.cat(factors)


def _fixed_cosines(factors: Sequence[Tensor], constraints: Constraints) -> np.ndarray:
    """The absolute cosine of each fixed component's given loadings with each component's, (fixed, R)."""
    cosines = np.ones((constraints.n_fixed, factors[0].shape[1]))
    for mode, loadings in constraints.fixed.items():
        factor = to_numpy(factors[mode])
        lengths = np.linalg.norm(factor, axis=0).clip(np.finfo(float).tiny)
        cosines[: loadings.shape[1]] *= np.abs(to_numpy(loadings).T @ factor) / lengths
    return cosines


def fixed_places(
    factors: Sequence[Tensor], constraints: Constraints, least: float = 1 - 1e-9
) -> dict[int, int]:
    """For each component whose loadings have at `least` this cosine with fixed ones, which those are."""
    cosines = _fixed_cosines(factors, constraints)
    pairs = zip(*linear_sum_assignment(cosines * (cosines > least) + (cosines > 1 - 1e-9), maximize=True))
    return {int(column): int(place) for place, column in pairs if cosines[place, column] > least}


def reclaim(stack: Tensor, penalty: FactorPenalty) -> Tensor | None:
    """One start with the fixed loadings given to a free component that has taken their place, if one has.

    A spare component can copy a fixed one, and the penalty then removes either.
    """
    constraints = penalty.constraints
    factors = list(stack[:, 0].clone().split(penalty.shape))
    held = fixed_places(factors, constraints)
    near = fixed_places(factors, constraints, _SAME_LOADINGS)
    usurpers = {column: place for column, place in near.items() if column not in held}
    for column, place in usurpers.items():
        for mode, loadings in constraints.fixed.items():
            if place < loadings.shape[1]:
                factors[mode][:, column] = loadings[:, place] * (
                    loadings[:, place] @ factors[mode][:, column]
                )
    return torch.cat(factors)[:, None] if usurpers else None


def is_fixed(factor: Tensor, loadings: Tensor, l1: Tensor) -> Tensor:
    """Which columns, (S, R), are multiples of a given loading, apart from entries that are held at zero.

    Components come and go and change places, so they are known by this alone.
    """
    lengths = torch.einsum("isr,ik->srk", l1.isfinite().to(factor.dtype), loadings.square())
    products = torch.einsum("isr,ik->srk", factor, loadings)
    return (products.square() > (1 - 1e-12) * lengths * factor.square().sum(0)[..., None]).any(2)


def _update_free(
    gram: Tensor, slope: Tensor, old: Tensor, weights: tuple[Tensor, Tensor], nonnegative: bool, fixed: Tensor
) -> Tensor:
    if fixed.all():
        return old
    free = ~fixed
    new = update_rows(gram * (free[:, :, None] & free[:, None]), slope * free, old, *weights, nonnegative)
    return torch.where(free, new, old)


def _rotate(gram: Tensor, slope: Tensor, old: Tensor, l1: Tensor, whole: Tensor) -> Tensor:
    """The best orthogonal columns of the present lengths, by Procrustes. The other modes move the scale.

    `whole` is the Gram matrix without gaps. It bounds every row's, and for orthogonal columns of given
    lengths its quadratic term is constant.
    """
    lengths, usable = old.norm(dim=0), l1.isfinite()
    if gram.ndim == 4:  # a slice that is missing whole must not be used to make the others orthogonal
        usable = usable & gram.any(3)
    target = ((slope + apply_gram(whole, old)) * lengths * usable).nan_to_num(0.0, 0.0, 0.0)
    left, _, right = torch.linalg.svd(target.transpose(0, 1), full_matrices=False)
    return (left @ right).transpose(0, 1) * lengths * usable


class _SmoothBlock:
    """The elastic net of a factor whose neighbouring rows are tied by their second differences.

    Coordinate descent crawls under such ties. So it only decides which entries are zero, and a Newton step on
    the others, whose equations are banded, does the rest.
    """

    def __init__(
        self,
        gram: Tensor,
        slope: Tensor,
        old: Tensor,
        weights: tuple[Tensor, Tensor],
        roughness: Roughness,
        whole: Tensor,
    ) -> None:
        self.gram, self.old, self.roughness, self.whole = gram, old, roughness, whole
        (self.l1, self.l2), self.slope = weights, slope - self.bend(old)

    def bend(self, rows: Tensor) -> Tensor:
        """The Hessian of the mode's roughness times `rows`."""
        return apply_gram(self.whole, self.roughness.pull(rows))

    def _slope_at(self, rows: Tensor) -> Tensor:
        step = rows - self.old
        return self.slope - apply_gram(self.gram, step) - self.bend(step)

    def _value(self, rows: Tensor) -> Tensor:
        size = torch.where(rows == 0, 0, self.l1 * rows.abs()) + self.l2 * rows.square() / 2
        return (size - (rows - self.old) * (self.slope + self._slope_at(rows)) / 2).sum((0, 2))

    def descend(self, nonnegative: bool) -> Tensor:
        # A diagonal bound on the ties leaves the rows independent.
        bound = self.gram + self.roughness.bound[:, None, None, None] * self.whole
        rows = update_rows(bound, self.slope, self.old, self.l1, self.l2, nonnegative)
        signed = (self.l1 > 0) | nonnegative
        free = ((rows != 0) | ~signed) & (self.whole.diagonal(0, 1, 2) > 0)
        slope = torch.where(free, self._slope_at(rows) - self.l2 * rows - self.l1 * rows.sign(), 0)
        step = self._newton(slope, free)
        trials = torch.stack([rows + length * step for length in _STEP_LENGTHS])
        trials = torch.where(signed & (trials * rows < 0), 0, trials)
        best = torch.stack([self._value(trial) for trial in trials]).argmin(0)
        return trials.take_along_dim(best[None, None, :, None], 0)[0]

    def _newton(self, slope: Tensor, free: Tensor) -> Tensor:
        """All starts form one banded system, ordered by start, row and component."""
        size, starts, rank = slope.shape
        blocks = [band[:, None, None, None] * self.whole for band in self.roughness.bands]
        blocks[0] = blocks[0] + self.gram + self.l2.diag_embed()
        blocks = [
            block * (free[..., None] & free.roll(-lag, 0)[:, :, None]) for lag, block in enumerate(blocks)
        ]
        blocks[0].diagonal(0, 2, 3).mul_(1 + 1e-12).add_(~free)
        columns = torch.cat([*blocks, torch.zeros_like(blocks[0])], 3).transpose(0, 1)
        reach = torch.arange(3 * rank, device=slope.device)
        bands = columns.take_along_dim((reach[:rank, None] + reach)[None, None], 3).reshape(-1, 3 * rank)
        with suppress(np.linalg.LinAlgError):  # components that coincide leave it to coordinate descent
            right = to_numpy(slope.transpose(0, 1).reshape(-1))
            step = solveh_banded(to_numpy(bands).T, right, lower=True, check_finite=False)
            return slope.new_tensor(step).view(starts, size, rank).transpose(0, 1)
        return torch.zeros_like(slope)
