"""A claim about a population: each subject's own effect, tested across the subjects by flipping signs."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from tensorreg.inference.covariates import whiten
from tensorreg.inference.permuting.contrasts import nuisance, unit_length, unit_means
from tensorreg.labels.messages import caller_level
from tensorreg.labels.names import listing
from tensorreg.runtime.memory import batches, budget
from tensorreg.runtime.transfer import send, send_like
from tensorreg.study.study import Study

_FEWEST_FOR_A_FINDING = 6  # With five subjects, the smallest two-sided p-value is 1/16.


def draw_signs(subjects: int, count: int, seed: int) -> np.ndarray:
    """All ones, and then `count` rows of signs; or every other row up to its sign, if those are no more."""
    if 2 ** (subjects - 1) <= count + 1:
        return 1 - 2 * (np.arange(2 ** (subjects - 1))[:, None] >> np.arange(subjects) & 1).astype(np.int8)
    signs = 1 - 2 * np.random.default_rng(seed).integers(0, 2, (count + 1, subjects), np.int8)
    signs[0] = 1
    return signs


@dataclass(frozen=True, eq=False)
class Flips:
    """The summary-statistics approach (Holmes and Friston 1998), with the interface of `Contrasts`.

    A subject's effect is the slope of an entry on y among its own samples, given the covariates. The
    statistic is the one-sample t of those slopes, or for several contrasts the F of repeated measures.
    """

    units: np.ndarray  # (n,), numbered from 0
    slopes: np.ndarray  # (n, width): summed with a subject's values of an entry, they give its effect
    tested: np.ndarray  # the units that have an effect
    signs: np.ndarray  # (1 + permutations, tested units)

    @classmethod
    def of(cls, study: Study, count: int, seed: int) -> Self:
        contrasts = study.outcome.contrasts(study.outcome.values[None])[0]
        known = nuisance(study, contrasts)
        contrasts = whiten(contrasts.T)
        members = [np.flatnonzero(study.units == unit) for unit in range(study.units.max() + 1)]
        left = np.zeros_like(contrasts)
        for rows in members:
            basis = whiten(known[rows]) / len(rows) ** 0.5
            centred = contrasts[rows] - contrasts[rows].mean(0)
            left[rows] = centred - basis @ (basis.T @ centred)
        has_effect = np.array([np.linalg.matrix_rank(left[rows], 1e-8) == left.shape[1] for rows in members])
        _check_subjects(study, [rows[0] for rows in members], has_effect)
        tested = np.flatnonzero(has_effect)
        left = whiten(left)  # so that the choice of a reference class changes nothing
        slopes = np.zeros_like(left)
        for unit in tested:
            slopes[members[unit]] = np.linalg.pinv(left[members[unit]]).T
        slopes /= np.bincount(study.units, np.abs(slopes).sum(1)).max()
        return cls(study.units, slopes, tested, draw_signs(len(tested), count, seed))

    @property
    def width(self) -> int:
        return self.slopes.shape[1]

    @property
    def freedom(self) -> int:
        return self.width * (len(self.tested) - 1)

    @property
    def scheme(self) -> str:
        return f"the signs of the {len(self.tested)} subjects' own effects were flipped"

    def columns(self, block: Tensor) -> Tensor:
        """The effects, (tested units · width, entries). A gap counts as its subject's mean."""
        units = send(self.units, block.device)
        size = block.nan_to_num(0).abs().amax(0).clamp_min(1e-37)
        block = block.sub_(unit_means(block, self.units)[units]).nan_to_num_(0).div_(size)
        effects = [
            block.new_zeros(self.units.max() + 1, block.shape[1]).index_add_(
                0, units, block * slopes[:, None]
            )
            for slopes in send_like(self.slopes.T, block)
        ]
        return unit_length(torch.stack(effects, 1)[send(self.tested, block.device)].flatten(0, 1))

    def tables(self, like: Tensor) -> Iterator[Tensor]:
        """`width` orthonormal rows for each choice of signs."""
        count, subjects = self.signs.shape
        for run in batches(count, 16 * subjects * self.width**2, budget() // 2):
            yield send_like(np.kron(self.signs[run], np.eye(self.width)) / subjects**0.5, like)


def _check_subjects(study: Study, first_rows: list[int], has_effect: np.ndarray) -> None:
    assert study.groups is not None
    count = int(has_effect.sum())
    lack = "y does not vary among their own samples, lacks a class, or is determined by the covariates"
    if count < 2:
        raise ValueError(
            f"population=True needs several subjects with an effect, but {count} have one: {lack}."
        )
    if not has_effect.all():
        absent = study.groups[first_rows][~has_effect]
        message = f"The test leaves out the subject(s) {listing(absent)}, as {lack}."
        warnings.warn(message, stacklevel=caller_level())
    if count < _FEWEST_FOR_A_FINDING:
        message = (
            f"With {count} subjects, no p-value about their population can be below 1/{2 ** (count - 1)}."
        )
        warnings.warn(message, stacklevel=caller_level())
