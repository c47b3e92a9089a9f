"""Between an estimator's data and the block solver's problem: what the GLM and DWD share."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator
from torch import Tensor

from tensorreg.block.problem import Solution
from tensorreg.estimator.arguments import check_flags
from tensorreg.estimator.checks.form import learn_symmetries
from tensorreg.estimator.inputs import Inputs
from tensorreg.labels.outputs import to_numpy
from tensorreg.runtime.transfer import fetch, send_like
from tensorreg.samples import Samples

_ABSENT = (
    1e-9  # a direction of the basis has variance 1 in the whole data, and below this in a fold without it
)


@dataclass(frozen=True)
class FixedEffects:
    """The intercept and covariates as a well-conditioned basis. Unpenalised, they may take any basis."""

    basis: Tensor  # (q, n): ones if there is an intercept, then the covariates' independent directions
    to_raw: Tensor  # (q, 1 + covariates): coefficients on the basis → intercept and covariate coefficients
    from_raw: Tensor  # the other way
    has_intercept: bool

    @classmethod
    def of(cls, inputs: Inputs, fit_intercept: bool) -> "FixedEffects":
        table, weights = (part.astype(np.float64) for part in fetch(inputs.covariates, inputs.weights))
        weights, eps = weights / weights.sum(), torch.finfo(inputs.samples.dtype).eps
        mean = weights @ table if fit_intercept else np.zeros(table.shape[1])
        spread = np.sqrt(weights @ (table - mean) ** 2)
        spread = np.where(spread > 8 * eps * np.abs(mean), spread, 0)
        inverse = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
        _, values, directions = np.linalg.svd(
            (table - mean) * inverse * np.sqrt(weights)[:, None], full_matrices=False
        )
        independent = values > 100 * eps
        values, directions = values[independent, None], directions[independent]
        forward, backward = directions / values * inverse, directions * values * spread
        basis = forward @ (table - mean).T
        to_raw = np.column_stack([-forward @ mean, forward])
        from_raw = np.column_stack([np.zeros(len(backward)), backward])
        if fit_intercept:
            basis = np.vstack([np.ones(len(table)), basis])
            to_raw = np.vstack([np.eye(1, 1 + len(mean)), to_raw])
            from_raw = np.vstack([np.r_[1, mean], from_raw])
        rows, there, back = (send_like(each, inputs.weights) for each in (basis, to_raw, from_raw.T))
        return cls(rows, there, back, fit_intercept)

    def problem_fields(
        self, samples: Samples, weights: Tensor, standardize: bool, outputs: int = 1
    ) -> dict[str, Any]:
        """The fields of a `BlockProblem` with a member per row of `weights`; `null_fixed` is left zero."""
        scales = None
        if standardize:
            deviations = samples.moments(weights)[1]
            scales = torch.where(deviations > 0, 1 / deviations, 0)
        shares = weights / weights.sum(1, keepdim=True)
        return {
            "weights": shares,
            "determined": self._determined(shares),
            "null_fixed": weights.new_zeros(len(weights), outputs, len(self.basis)),
            "fold": torch.arange(len(weights), device=weights.device),
            "scales": scales,
            "basis": self.basis,
            "centred": self.has_intercept,
        }

    def parameters(
        self, solution: Solution, scale: Tensor | None
    ) -> tuple[list[Tensor], Tensor, Tensor, Tensor | None]:
        """The arguments of `CPLinear.from_factors`. Members and their outputs become the module's outputs."""
        raw = (solution.iterate.fixed @ self.to_raw).flatten(0, 1)
        factors = [factor.flatten(0, 1).mT for factor in solution.iterate.factors]
        return factors, raw[:, 0] - solution.shift.flatten(), raw[:, 1:], scale

    def _determined(self, shares: Tensor) -> Tensor | None:
        """`BlockProblem.determined` for these rows of weights."""
        first = int(self.has_intercept)
        if len(self.basis) == first:
            return None
        weights, rows = (to_numpy(part).astype(np.float64) for part in (shares, self.basis[first:]))
        means = weights @ rows.T * first
        spreads = np.stack(
            [(rows - mean[:, None]) * row @ (rows.T - mean) for row, mean in zip(weights, means)]
        )
        values, vectors = np.linalg.eigh(spreads)
        if (values > _ABSENT).all():
            return None
        loose = vectors * (values <= _ABSENT)[:, None] @ vectors.swapaxes(1, 2)
        keep = np.tile(np.eye(len(self.basis)), (len(weights), 1, 1))
        keep[:, first:, first:] -= loose
        keep[:, first:, :first] += loose @ means[:, :, None]  # the intercept takes over what was constant
        return self.basis.new_tensor(keep)


def tied_modes(estimator: BaseEstimator, inputs: Inputs) -> tuple[int, int] | None:
    """The two modes that `symmetric=True` ties."""
    check_flags(estimator, "symmetric")
    if not estimator.symmetric:
        return None
    # The ranges were learnt before any gap was filled, which need not keep the symmetry exactly.
    ranges = inputs.ranges or vars(estimator).get("ranges_")
    symmetries = ranges.symmetries if ranges else learn_symmetries(inputs.samples)
    if not symmetries:
        raise ValueError(
            f"symmetric=True needs samples that are symmetric in two modes; those of shape "
            f"{tuple(inputs.samples.sample_shape)} are not. If they hold one triangle, fill in the other."
        )
    return symmetries[0][:2]


def usable_rank(rank: int, shape: Sequence[int]) -> int:
    """No array of this shape has a higher rank, so further components could only repeat others."""
    return min(rank, prod(shape) // max(shape))
