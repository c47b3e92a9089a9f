"""The prior variances of the elastic net (eq. 33)."""

import torch
from torch import Tensor

from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.models.parafac.solver.problem import Observed, Problem
from tensorreg.objectives.parafac import FactorPenalty, Signs

_VARIANCE_FLOOR = 1e-8  # as a share of the mode's mean variance


def no_penalty(entries: Observed, nonnegative: Signs = False) -> FactorPenalty:
    if isinstance(entries, Problem):
        return entries.no_penalty(nonnegative)
    ones = torch.ones(sum(entries.shape), dtype=torch.float64, device=entries.device)
    return FactorPenalty(entries.shape, ones, nonnegative=nonnegative)


def slice_energies(entries: Entries) -> list[Tensor]:
    """The diagonal of each K_n of eq. 33: a slice's sum of squares, had all of it been observed.

    It is NaN for a slice that is missing whole.
    """
    order = len(entries.shape)
    zeros = torch.zeros(2, sum(entries.shape), dtype=torch.float64, device=entries.device)
    sums = zeros.split(entries.shape, 1)  # squares and counts
    for run, values, observed in entries.slabs():
        for kind, block in enumerate([values.square(), *([] if observed is None else [observed])]):
            block = block.double()
            sums[0][kind, run] = block.flatten(1).sum(1)
            block = block.sum(0, keepdim=True)
            for mode in range(1, order):
                sums[mode][kind] += block.sum([axis for axis in range(order) if axis != mode])
    if entries.complete:
        return [squares for squares, _ in sums]
    return [squares / counts * (entries.size / len(counts)) for squares, counts in sums]


def estimate_variances(entries: Entries, rank: int) -> Tensor:
    """The diagonals of the R_n of eq. 33, stacked. Each has trace θ."""
    theta = (entries.total * entries.size / entries.count / rank) ** (1 / len(entries.shape))
    shares = [
        relative_variances(energy, energy.nanmean()) / len(energy) for energy in slice_energies(entries)
    ]
    return torch.cat(shares) * (theta or 1.0)


def relative_variances(energy: Tensor, mean: Tensor | float) -> Tensor:
    """Energies as multiples of their mean, floored. A slice of which nothing is known gets 1."""
    return (energy / mean).nan_to_num(1.0).clamp_min(_VARIANCE_FLOOR)
