"""The permuted outcomes that `entry_test` correlates the entries with."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from tensorreg.inference.covariates import smooth_terms, whiten
from tensorreg.inference.permuting.exchange import OBSERVED, Exchange
from tensorreg.outcomes.base import Outcome
from tensorreg.runtime.memory import batches, budget
from tensorreg.runtime.transfer import send, send_like
from tensorreg.study.study import Study

# This is added to BIC's cost of a curve, so that the statistic is a linear model's unless that is wrong.
_STRICTNESS = 8.0
_DRAWING_BYTES = 256  # Drawing a permutation takes about so much memory for each sample and column.


def nuisance(study: Study, contrasts: np.ndarray) -> np.ndarray:
    """The covariates, the curves that the `contrasts` (width, n) follow along them, and any offset."""
    known = study.covariates.values
    curves = smooth_terms(known, contrasts.T, np.arange(study.n), np.log(study.n) + _STRICTNESS)
    return np.column_stack([known, curves, *([] if study.offset is None else [study.offset])])


def unit_means(block: Tensor, units: np.ndarray) -> Tensor:
    """Each unit's mean of the rows of `block`, over the values that it has."""
    index = send(units, block.device)
    totals, counts = (
        block.new_zeros(units.max() + 1, block.shape[1]).index_add_(0, index, part)
        for part in (block.nan_to_num(0), block.isfinite().to(block.dtype))
    )
    return totals / counts


def unit_length(block: Tensor) -> Tensor:
    """Columns with entries of at most about 1, rescaled in place. Those of mere rounding errors become 0."""
    lengths = (block * block).sum(0).sqrt_()
    rounding = 8 * torch.finfo(block.dtype).eps * len(block) ** 0.5
    return block.mul_(torch.where(lengths > rounding, 1 / lengths, 0))


@dataclass(frozen=True, eq=False)
class Contrasts:
    """For the data and then each permutation, `width` orthonormal rows that are free of the covariates."""

    outcome: Outcome
    design: Exchange
    count: int
    basis: np.ndarray  # (n, q), orthonormal: the covariates, with the curves that the outcome follows
    width: int
    averaged: np.ndarray | None = None  # each sample's subject, if the subjects' means are tested
    _kept: list[Tensor] = field(default_factory=list, init=False)

    @classmethod
    def of(cls, study: Study, design: Exchange, count: int) -> Self:
        outcome = study.outcome
        observed = outcome.contrasts(outcome.values[None])[0]
        basis = whiten(nuisance(study, observed)) / study.n**0.5
        contrasts = cls(outcome, design, count, basis, len(observed))
        centred = observed - observed.mean(1, keepdims=True)
        left = centred - centred @ basis @ basis.T
        if contrasts.freedom < 1 or np.linalg.norm(left) < 1e-8 * np.linalg.norm(centred):
            raise ValueError("The covariates leave nothing of y to test: they determine it, or are too many.")
        return contrasts

    @classmethod
    def of_subjects(cls, study: Study, count: int, seed: int) -> Self:
        """For subjects that have one y each. Each is then one sample, the mean of its own."""
        subjects = study.take(np.unique(study.units, return_index=True)[1])
        means = unit_means(torch.tensor(study.covariates.values, device="cpu"), study.units).numpy()
        subjects = replace(subjects, covariates=replace(subjects.covariates, values=means))
        return replace(cls.of(subjects, Exchange.of(subjects, "auto", seed), count), averaged=study.units)

    @property
    def scheme(self) -> str:
        words = self.design.describe()
        if self.averaged is None:
            return words
        words = words.replace("between samples", "between subjects")
        return f"each subject's samples were averaged, and {words}"

    def columns(self, block: Tensor) -> Tensor:
        """The entries, free of the covariates and of unit length. A gap counts as its entry's mean."""
        if self.averaged is not None:
            block = unit_means(block, self.averaged)
        if not block.sum(0).isfinite().all():
            block = torch.where(block.isnan(), block.nanmean(0), block).nan_to_num(0)
        size = torch.maximum(block.amax(0), -block.amin(0))
        block = block.sub_(block.mean(0)).div_(size.clamp_min(1e-37))
        if self.basis.size:
            directions = send_like(self.basis, block)
            block.addmm_(directions, directions.T @ block, alpha=-1)
        return unit_length(block)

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
