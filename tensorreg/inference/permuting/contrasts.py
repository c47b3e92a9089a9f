"""The permuted outcomes that `entry_test` correlates the entries with."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from torch import Tensor

from tensorreg.inference.covariates import smooth_terms, whiten
from tensorreg.inference.permuting.exchange import OBSERVED, Exchange
from tensorreg.outcomes.base import Outcome
from tensorreg.runtime.memory import batches, budget
from tensorreg.runtime.transfer import send_like
from tensorreg.study.study import Study

# This is added to BIC's cost of a curve, so that the statistic is a linear model's unless that is wrong.
_STRICTNESS = 8.0
_DRAWING_BYTES = 256  # Drawing a permutation takes about so much memory for each sample and column.


@dataclass(frozen=True, eq=False)
class Contrasts:
    """For the data and then each permutation, `width` orthonormal rows that are free of the covariates."""

    outcome: Outcome
    design: Exchange
    count: int
    basis: np.ndarray  # (n, q), orthonormal: the covariates, with the curves that the outcome follows
    width: int
    _kept: list[Tensor] = field(default_factory=list, init=False)

    @classmethod
    def of(cls, study: Study, design: Exchange, count: int) -> Self:
        outcome = study.outcome
        known = study.covariates.values
        observed = outcome.contrasts(outcome.values[None])[0]
        curves = smooth_terms(known, observed.T, np.arange(study.n), np.log(study.n) + _STRICTNESS)
        offset = [] if study.offset is None else [study.offset]
        basis = whiten(np.column_stack([known, curves, *offset])) / study.n**0.5
        contrasts = cls(outcome, design, count, basis, len(observed))
        centred = observed - observed.mean(1, keepdims=True)
        left = centred - centred @ basis @ basis.T
        if contrasts.freedom < 1 or np.linalg.norm(left) < 1e-8 * np.linalg.norm(centred):
            raise ValueError("The covariates leave nothing of y to test: they determine it, or are too many.")
        return contrasts

    @property
    def freedom(self) -> int:
        return len(self.basis) - 1 - self.basis.shape[1] - self.width

    def tables(self, like: Tensor) -> Iterator[Tensor]:
        """The rows of some permutations at a time. Those that exceed the budget are drawn in every pass."""
        if self._kept:
            yield from self._kept
            return
        numbers = range(OBSERVED, self.count)
        size = self.width * len(self.basis)
        fits = len(numbers) * size * like.element_size() <= budget(like.device) // 4
        for run in batches(len(numbers), _DRAWING_BYTES * size, budget() // 2):
            table = send_like(self._rows(numbers[run]), like)
            if fits:
                self._kept.append(table)
            yield table

    def _rows(self, numbers: range) -> np.ndarray:
        rows = self.outcome.contrasts(self.design.draw(numbers)[0])
        rows = rows - rows.mean(2, keepdims=True)
        rows = rows - rows @ self.basis @ self.basis.T
        units, triangle = np.linalg.qr(rows.swapaxes(1, 2))
        return (units.swapaxes(1, 2) * np.sign(triangle[:, :1, :1])).reshape(-1, len(self.basis))
