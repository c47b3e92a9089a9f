"""Whether what a fit leaves is white noise, as BIC and held-out entries assume."""

from collections.abc import Iterable

import torch
from torch import Tensor

from tensorreg.models.parafac.solver.contractions import residual_slabs
from tensorreg.models.parafac.solver.descent import CPFit, exact_below
from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.models.parafac.solver.penalty import no_penalty
from tensorreg.models.parafac.solver.plan import Plan

_STANDARD_ERRORS = 5
_LEAST_CORRELATION, _LEAST_KURTOSIS = 0.1, 1.0  # in a large tensor, harmless departures are significant
_SPARE_COMPONENTS = 10


def leaves_white_noise(entries: Entries, plan: Plan, fit: CPFit) -> bool:
    """Components that did not fit into `max_rank` look like structure, but they come to an end."""
    if is_white(entries, fit):
        return True
    if fit.rank < plan.rank or plan.constraints:
        return False
    wider = plan.roughly(rank=plan.rank + _SPARE_COMPONENTS, init="auto", n_init=1)
    return is_white(entries, wider.fit(entries, no_penalty(entries, plan.nonnegative)))


def is_white(entries: Entries, fit: CPFit) -> bool:
    """Whether the residual has Gaussian tails, and no correlation between neighbours along any mode."""
    slabs = (slab for _, slab in residual_slabs(entries, fit.factors(entries.shape)))
    return is_white_residual(entries, slabs, fit.squared_error)


def is_white_residual(entries: Entries, slabs: Iterable[Tensor], squared_error: float) -> bool:
    """`is_white` of any model's residual, given in slabs with zeros in the gaps."""
    if squared_error <= exact_below(entries):
        return True
    deviation = (squared_error / entries.count) ** 0.5
    sums = entries.tensor([0.0] * (len(entries.shape) + 1))
    for slab in slabs:
        slab = slab.double() / deviation
        pairs = [
            (slab.narrow(mode, 1, size - 1) * slab.narrow(mode, 0, size - 1)).sum()
            for mode, size in enumerate(slab.shape)
        ]
        sums = sums + torch.stack([slab.square().square().sum(), *pairs])
    kurtosis, *correlations = (sums / entries.count).tolist()
    error = _STANDARD_ERRORS / entries.count**0.5
    light_tails = kurtosis - 3 < max(_LEAST_KURTOSIS, 24**0.5 * error)
    # Fitting smooth factors leaves neighbours a little anticorrelated, so only positive values count.
    return light_tails and max(correlations) < max(_LEAST_CORRELATION, error)
