"""Expressing refits in the order and signs of a fitted model's components."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import match_components, normal_form
from tensorreg.algebra.orthogonal import orthogonal_factors
from tensorreg.labels.outputs import to_numpy


class Reference:
    """The CP form that refits are matched to. With `by_class`, its first mode is the class.

    The dense components of a matrix can be mixed without changing it, so they would vary at will between
    refits. Where that is so they are made orthogonal, here and in the refits,
    unless the fit has `settled` them.
    """

    def __init__(
        self, weights: np.ndarray, factors: Sequence[np.ndarray], by_class: bool, settled: bool = False
    ) -> None:
        self.weights = weights.copy()
        self.factors = [each.copy() for each in factors]
        self.by_class = by_class
        owners = factors[0] != 0 if by_class else np.ones((1, len(weights)), dtype=bool)
        self.columns, self.modes = [np.flatnonzero(own) for own in owners], self.factors[by_class:]
        self.mixable = [not settled and self._make_orthogonal(columns) for columns in self.columns]

    def _make_orthogonal(self, columns: np.ndarray) -> bool:
        given = [torch.from_numpy(factor[:, columns]) for factor in self.modes]
        given[0] = given[0] * torch.from_numpy(self.weights[columns])
        turned = orthogonal_factors(given)
        if turned[0] is given[0]:
            return False
        weights, units = normal_form(turned)
        for own, new in zip([self.weights, *self.modes], [weights, *units]):
            own[..., columns] = 0
            own[..., columns[: len(weights)]] = to_numpy(new)
        return True

    def align(self, outputs: Sequence[Sequence[Tensor]]) -> list[np.ndarray]:
        """A refit's weights and then its unit factors, shaped as the reference's, from each output's factors.

        A component that has no partner in the refit is zero.
        """
        weights, *factors = aligned = [np.zeros_like(part) for part in (self.weights, *self.factors)]
        for columns, mixable, refit in zip(self.columns, self.mixable, outputs):
            sizes, tensors = normal_form(orthogonal_factors(refit) if mixable else refit)
            if len(columns) == 0 or len(sizes) == 0:
                continue
            units = [to_numpy(unit) for unit in tensors]
            ours, theirs, cosines = match_components([mode[:, columns] for mode in self.modes], units)
            weights[columns[ours]] = to_numpy(sizes)[theirs]
            for factor, unit, sign in zip(factors[self.by_class :], units, _signs(cosines)):
                factor[:, columns[ours]] = unit[:, theirs] * sign + 0.0
        if self.by_class:
            factors[0] += self.factors[0] * (weights > 0)
        return aligned


def _signs(cosines: np.ndarray) -> np.ndarray:
    """Flips (modes, pairs) that make the cosines positive, but leave each component as it is.

    Signs can only change in pairs. If one is left over, the mode that agrees least keeps it.
    """
    signs = np.where(cosines < 0, -1, 1)
    signs[np.abs(cosines).argmin(0), np.arange(signs.shape[1])] *= signs.prod(0)
    return signs
