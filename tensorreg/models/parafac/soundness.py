"""Signs that a decomposition has too many components: they interact, cancel, or grow in the gaps."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from math import inf

import torch
from torch import Tensor

from tensorreg.algebra import mode_products, normal_form
from tensorreg.labels.messages import caller_level
from tensorreg.models.parafac.problems.coupled import Coupled
from tensorreg.models.parafac.solver.contractions import model_slabs, project, residual_slabs
from tensorreg.models.parafac.solver.descent import CPFit, component_norms, conclude, iterate
from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.models.parafac.solver.plan import Plan
from tensorreg.objectives.parafac import FactorPenalty

DEGENERATE = -0.85  # Krijnen, Dijkstra and Stegeman 2008
_CANCELLED = 5  # times the model's sum of squares in its components, which shows three that cancel
WILD = 2  # times the largest observed value
_CORE_STEPS = 200
_ADVICE = (
    "Make a mode orthogonal, as with orthogonal=[1], or non-negative, or centre the data, or lower the rank."
)


class DegeneracyWarning(UserWarning):
    """Components of a decomposition cancel each other, or are held in check by no observed entry.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DegeneracyWarning)  # to stop at such a fit
    """


def consistency(entries: Entries, factors: Sequence[Tensor]) -> float:
    """Core consistency (Bro and Kiers 2003), with the least-squares core of the observed entries."""
    weights, units = normal_form(factors)
    if len(weights) == 0:
        return float("nan")
    # The model's own core is I, so the residual's core is the difference. It is found in orthonormal bases.
    bases, triangles = zip(*(torch.linalg.qr(unit * weights ** (1 / len(units))) for unit in units))
    core = project(residual_slabs(entries, factors), bases).double()
    core = core if entries.complete else _observed_core(entries, bases, core)
    difference = mode_products(core, [torch.linalg.pinv(triangle) for triangle in triangles])
    return 100 * (1 - float(difference.square().sum()) / len(weights))


def _observed_core(entries: Entries, bases: Sequence[Tensor], target: Tensor) -> Tensor:
    """Conjugate gradients on the core's normal equations, whose matrix has rank^(2·order) entries."""

    def seen(core: Tensor) -> Iterator[tuple[slice, Tensor]]:
        for run in entries.runs():
            yield run, mode_products(core, [bases[0][run], *bases[1:]]) * entries.observed(run)

    core, direction, left = torch.zeros_like(target), target, target
    first = size = float(target.square().sum())
    for _ in range(_CORE_STEPS):
        if size <= 1e-14 * first:
            break
        bent = project(seen(direction), bases)
        length = size / float((direction * bent).sum())
        core, left = core + length * direction, left - length * bent
        size, before = float(left.square().sum()), size
        direction = left + size / before * direction
    return core


def congruences(factors: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The components' weights, and the cosines between the components as whole tensors."""
    weights = component_norms(factors)
    units = [(factor / factor.norm(dim=0)).nan_to_num(0.0) for factor in factors]
    return weights, reduce(torch.mul, (unit.T @ unit for unit in units))


def degeneracy(factors: Sequence[Tensor], advice: str = _ADVICE) -> str | None:
    """A sentence on the components that cancel, if some do. A matrix's can always be turned apart."""
    weights, cosines = congruences(factors)
    if weights.count_nonzero() < 2 or len(factors) < 3:
        return None
    norm = float((weights @ cosines @ weights).clamp_min(0).sqrt())
    if cosines.min() > DEGENERATE and weights.square().sum() < _CANCELLED * norm**2:
        return None
    first, second = sorted(divmod(int((weights[:, None] * cosines * weights).argmin()), len(weights)))
    return (
        f"The decomposition is degenerate: components {first + 1} and {second + 1} have weights of "
        f"{weights[first]:.3g} and {weights[second]:.3g} in a model of norm {norm:.3g}, and cancel each "
        f"other (their cosine is {cosines[first, second]:.2f}). Do not interpret them. {advice}"
    )


def extremes(entries: Entries, factors: Sequence[Tensor]) -> tuple[float, Tensor]:
    """The largest observed value, and each sample's largest value of the model in a gap, in size."""
    model, largest, filled = model_slabs(entries, factors), [], []
    for run, values, observed in entries.slabs():
        largest.append(values.abs().max())
        filled.append((model(run) * (0 if observed is None else ~observed)).flatten(1).abs().amax(1))
    return float(torch.stack(largest).max()), torch.cat(filled)


def _wildest(entries: Entries | Coupled, fit: CPFit) -> tuple[float, float]:
    """The largest observed value and the largest fill, in the array whose gaps reach furthest."""
    factors = fit.factors(entries.shape)
    if isinstance(entries, Entries):
        arrays = [(entries, factors, 1.0)]
    else:
        arrays = list(zip(entries.arrays.values(), entries.parts(factors), entries.scales.values()))
    found = [(*extremes(block, part), scale) for block, part, scale in arrays]
    pairs = [(largest / scale, float(filled.max()) / scale) for largest, filled, scale in found]
    return max(pairs, key=lambda pair: pair[1] / (pair[0] or 1))


def settle(
    entries: Entries | Coupled, plan: Plan, fit: CPFit, penalty: FactorPenalty
) -> tuple[CPFit, FactorPenalty]:
    """The fit, or its refit with a ridge if it runs wild in the gaps. Warns of that.

    The ridge is the noise's variance over the prior's, so an exact fit stays as it is.
    """
    if fit.rank and not entries.complete:
        largest, filled = _wildest(entries, fit)
        if filled > WILD * largest:
            message = (
                f"The fit reached {filled:,.4g} in the gaps, where the largest observed value is "
                f"{largest:,.4g}: the observed entries do not determine {fit.rank} components. "
            )
            if not penalty.alpha:
                fit, penalty = _with_ridge(entries, plan, fit)
                reach = _wildest(entries, fit)[1] if fit.rank else 0
                message += f"It was refitted with a small ridge, and now reaches {reach:,.4g}. "
            warnings.warn(
                f"{message}A lower rank may fill them better.", DegeneracyWarning, stacklevel=caller_level()
            )
    return fit, penalty


def warn_of_degeneracy(factors: Sequence[Tensor], advice: str = _ADVICE) -> None:
    if sentence := degeneracy(factors, advice):
        warnings.warn(sentence, DegeneracyWarning, stacklevel=caller_level())


def _with_ridge(entries: Entries | Coupled, plan: Plan, fit: CPFit) -> tuple[CPFit, FactorPenalty]:
    ridge = replace(plan, l1_ratio=0.0, rank=fit.rank).penalty(entries, fit.squared_error / entries.count)
    l1 = torch.zeros_like(fit.stack).masked_fill_(fit.stack == 0, inf)
    [end] = iterate(entries, ridge.balance(fit.stack), ridge, l1, plan.stopping, racing=False)
    return conclude(entries, end[2], fit.n_iter + end[3], end[4]), ridge
