"""Higher-order orthogonal iteration (De Lathauwer, De Moor and Vandewalle 2000), with gaps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf, prod
from typing import cast

import torch
from torch import Tensor

from tensorreg.models.parafac.solver.descent import Limits, exact_below
from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.runtime.progress import track

_SPARE, _SHORT = 2, Limits(1e-4, 30)


@dataclass(frozen=True)
class TuckerFit:
    core: Tensor
    factors: list[Tensor]  # with orthonormal columns
    squared_error: float
    n_iter: int
    converged: bool

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(self.core.shape)

    def dense(self) -> Tensor:
        return expand(self.core, self.factors)


def times(tensor: Tensor, matrix: Tensor, mode: int) -> Tensor:
    """One mode times a matrix, (new size, old size). Unlike `mode_products`, it copies no unfolding."""
    before, after = tensor.shape[:mode], tensor.shape[mode + 1 :]
    if not after:
        return tensor @ matrix.T
    return (matrix @ tensor.reshape(prod(before), -1, prod(after))).view(*before, len(matrix), *after)


def expand(core: Tensor, factors: Sequence[Tensor]) -> Tensor:
    for mode in reversed(range(core.ndim)):
        core = times(core, factors[mode], mode)
    return core


def leading_vectors(tensor: Tensor, mode: int, count: int) -> Tensor:
    """The first left singular vectors of an unfolding, from the smaller of its two Gram matrices."""
    matrix = tensor.movedim(mode, 0).flatten(1).double()
    if len(matrix) <= matrix.shape[1] or count > matrix.shape[1]:
        vectors = torch.linalg.eigh(matrix @ matrix.T)[1].flip(1)[:, :count]
    else:
        vectors = torch.linalg.qr(matrix @ torch.linalg.eigh(matrix.T @ matrix)[1].flip(1)[:, :count]).Q
    return vectors.to(tensor.dtype).contiguous()


def truncate(tensor: Tensor, ranks: Sequence[int]) -> tuple[Tensor, list[Tensor]]:
    """The core and factors left by cutting one mode after another to its leading vectors, shortest first."""
    factors = {}
    for mode in sorted(range(tensor.ndim), key=tensor.shape.__getitem__):
        factors[mode] = leading_vectors(tensor, mode, ranks[mode])
        tensor = times(tensor, factors[mode].T, mode)
    return tensor, [factors[mode] for mode in range(tensor.ndim)]


def sweep(tensor: Tensor, factors: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """Update every factor once. The modes that are done stay contracted, so the tensor is read twice."""
    factors = list(factors)
    for mode in range(tensor.ndim):
        rest = tensor
        for later in reversed(range(mode + 1, tensor.ndim)):
            rest = times(rest, factors[later].T, later)
        factors[mode] = leading_vectors(rest, mode, factors[mode].shape[1])
        tensor = times(tensor, factors[mode].T, mode)
    return tensor, factors


def first_fill(entries: Entries) -> Tensor:
    """The tensor with each gap at the mean of the samples that have that entry."""
    values, observed = entries.slab(slice(None))
    return (
        values
        if observed is None
        else torch.where(observed, values, values.sum(0) / observed.sum(0).clamp_min(1))
    )


def best_fit(entries: Entries, ranks: Sequence[int], stopping: Limits) -> TuckerFit:
    """Gaps bring local minima. So a second start has them filled by a short fit of higher ranks."""
    fit = fit_tucker(entries, ranks, stopping)
    values, observed = entries.slab(slice(None))
    if observed is None:
        return fit
    wider = fit_tucker(entries, attainable([rank + _SPARE for rank in ranks], entries.shape), _SHORT)
    second = fit_tucker(entries, ranks, stopping, torch.where(observed, values, wider.dense()))
    return second if second.squared_error < (1 - _SHORT.tol) * fit.squared_error else fit


def fit_tucker(
    entries: Entries, ranks: Sequence[int], stopping: Limits, filled: Tensor | None = None
) -> TuckerFit:
    """The least-squares fit, from the singular vectors of the tensor as `filled`."""
    filled = first_fill(entries) if filled is None else filled
    factors = truncate(filled, ranks)[1]
    sweeps = (
        _plain_sweeps(entries, factors) if entries.complete else _filling_sweeps(entries, factors, filled)
    )
    last = inf
    for n_iter in track(range(1, stopping.max_iter + 1), "sweeps", stopping.verbose):
        core, factors, error = next(sweeps)
        if last - error <= stopping.tol * error + 1e-3 * exact_below(entries):
            return _concluded(core, factors, entries, n_iter, True)
        last = error
    return _concluded(core, factors, entries, stopping.max_iter, False)


def _plain_sweeps(entries: Entries, factors: list[Tensor]) -> Iterator[tuple[Tensor, list[Tensor], float]]:
    """The core, the factors and the squared error after each sweep."""
    values = entries.slab(slice(None))[0]
    while True:
        core, factors = sweep(values, factors)
        yield core, factors, entries.total - _squares(core)


def _filling_sweeps(
    entries: Entries, factors: list[Tensor], filled: Tensor
) -> Iterator[tuple[Tensor, list[Tensor], float]]:
    """The fill runs ahead of the model along its last move. If that raises the error, it steps back."""
    values, observed = entries.slab(slice(None))
    weights = cast(Tensor, observed).to(values.dtype)
    model = filled
    error = inf
    streak = 0
    while True:
        core, new_factors = sweep(filled, factors)
        new_model = expand(core, new_factors)
        new_error = _squares((new_model - values).mul_(weights))
        if new_error > error and streak > 1:
            filled = model.lerp(values, weights)
            streak = 0
            continue
        filled = new_model.lerp(model, -streak / (streak + 3)).lerp_(values, weights)
        model = new_model
        factors = new_factors
        error = new_error
        streak += 1
        yield core, factors, error


def _squares(tensor: Tensor) -> float:
    return float(torch.linalg.vector_norm(tensor, dtype=torch.float64)) ** 2


def _concluded(
    core: Tensor, factors: list[Tensor], entries: Entries, n_iter: int, converged: bool
) -> TuckerFit:
    """In principal axes: the slices of the core along each mode are orthogonal, and fall in size."""
    for mode, factor in enumerate(factors):
        turn = leading_vectors(core, mode, core.shape[mode])
        turned = factor @ turn
        signs = 1 - 2 * (turned.gather(0, turned.abs().argmax(0, keepdim=True)) < 0)
        factors[mode] = turned * signs
        core = times(core, (turn * signs).T, mode)
    values, observed = entries.slab(slice(None))
    residual = expand(core, factors).sub_(values)
    return TuckerFit(
        core, factors, _squares(residual if observed is None else residual.mul_(observed)), n_iter, converged
    )


def attainable(ranks: Sequence[int], shape: Sequence[int]) -> tuple[int, ...]:
    """No mode can have more components than entries, or than the other modes' have combinations."""
    ranks = [min(rank, size) for rank, size in zip(ranks, shape)]
    return tuple(min(rank, prod(ranks) // rank) for rank in ranks)
