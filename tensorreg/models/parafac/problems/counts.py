"""Counts under the Poisson loss. A pass reads the non-zeros; the zeros enter through their exposure."""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from math import log, prod
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from tensorreg.kernels.poisson import Slices, descend_rows
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.parafac.solver.contractions import contract_modes
from tensorreg.models.parafac.solver.entries import hold
from tensorreg.models.parafac.solver.problem import PenalisedProblem
from tensorreg.models.parafac.solver.sampling import generator
from tensorreg.objectives.parafac import FactorPenalty, Signs
from tensorreg.runtime.memory import batches

_PASSES = 2  # over a row's coordinates in a sweep; the second costs no gathering
_CHUNK = 2**20  # numbers of scratch memory, where torch goes through the entries
_ROW_ROUNDS, _ROW_PASSES = 100, 20


class Listed(NamedTuple):
    """Some entries of a tensor."""

    places: Tensor  # (entries, N) int32
    values: Tensor

    def where(self, chosen: Tensor) -> Self:
        return type(self)(self.places[chosen], self.values[chosen])

    def chunks(self, width: int = 1) -> Iterator[tuple[tuple[Tensor, ...], Tensor]]:
        """The index in each mode and the values, of as many entries at a time as bound the scratch memory."""
        for run in batches(len(self.values), max(width, 1), _CHUNK) if len(self.values) else []:
            yield self.places[run].long().unbind(1), self.values[run]


def exposure_at(exposure: Tensor, index: Sequence[Tensor]) -> Tensor:
    """The entries of an array that has size 1 in the modes along which it stays the same."""
    return exposure[tuple(at if size > 1 else at * 0 for at, size in zip(index, exposure.shape))]


class Counts(PenalisedProblem):
    """count ~ Poisson(exposure · rate), where the rates have the CP form. The error is the deviance.

    `exposure` broadcasts to `shape`, and is 0 in the gaps. `gaps` lists further ones, with the exposure that
    they take away. A `background` share of the mean rate is added to each, so that it has a logarithm.
    The sums are in float64, and `dtype` is that of the results.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        nonzero: Listed,
        exposure: Tensor,
        gaps: Listed,
        dtype: torch.dtype,
        background: float = 1e-10,
    ) -> None:
        self.shape = shape
        self.nonzero = nonzero  # sorted by sample
        self.exposure = exposure
        self.gaps = gaps
        self.dtype = dtype
        self.device = exposure.device
        self.complete = True
        self.size = max(len(nonzero.values), 1)
        self.count = int(self.sample_counts().sum())
        self.events = float(nonzero.values.sum())
        self._held = hold(exposure)
        self._by_mode: dict[int, Slices] = {}
        ones = [self.tensor(np.ones((size, 1, 1))) for size in shape]
        self.mean_rate = self.events / float(next(self._exposures(ones)).sum()) if self.events else 0.0
        self.floor = background * (self.mean_rate or 1.0)
        saturated = float(self._saturated.sum())
        self.total = 2 * (saturated - self.events * log(self.floor))
        self.null_deviance = 2 * (
            saturated - self.events * (log(self.mean_rate or 1) - 1)
        )  # of one rate for all

    def contents(self) -> dict[str, object]:
        return {
            "Z": self.nonzero.values,
            "at": self.nonzero.places,
            "offset": self.exposure,
            "mask": self.gaps.places,
        }

    @cached_property
    def _saturated(self) -> Tensor:
        """Each sample's Σ count·log(count/exposure) − count: the part of the loss that no fit moves."""
        sums = self.tensor(np.zeros(self.shape[0]))
        for index, counts in self.nonzero.chunks(4):
            sums.index_add_(0, index[0], counts * ((counts / exposure_at(self.exposure, index)).log() - 1))
        return sums

    def _slices(self, mode: int) -> Slices:
        if mode not in self._by_mode:
            index, counts = self.nonzero
            others = [other for other in range(len(self.shape)) if other != mode]
            firsts = torch.as_tensor(np.cumsum([0, *self.shape])[others], device=self.device)
            partners = index[:, others].add_(firsts.int())
            edges = torch.bincount(index[:, mode] + 1, minlength=self.shape[mode] + 1).cumsum(0)
            if mode:
                order = index[:, mode].argsort(stable=True)
                partners = partners[order]
                counts = counts[order]
            self._by_mode[mode] = Slices(edges, partners.contiguous(), counts)
        return self._by_mode[mode]

    def _exposures(self, factors: list[Tensor]) -> Iterator[Tensor]:
        """For each mode, Σ exposure·π over each row's entries, (I_n, S, R).

        The caller may replace a factor once its mode is yielded; later modes then use the new one.
        """

        def vector(mode: int) -> Tensor:
            columns = factors[mode].flatten(1).T
            return columns.contiguous() if self.exposure.shape[mode] > 1 else columns.sum(1, keepdim=True)

        vectors = [vector(mode) for mode in range(len(factors))]
        for mode, sums in enumerate(contract_modes(self._held, vectors)):
            sums = sums.T.unflatten(1, factors[0].shape[1:]).expand(self.shape[mode], -1, -1)
            yield self._less_gaps(sums, factors, mode) if len(self.gaps.values) else sums
            vectors[mode] = vector(mode)

    def _less_gaps(self, sums: Tensor, factors: Sequence[Tensor], mode: int) -> Tensor:
        left = sums.clone()
        for index, exposure in self.gaps.chunks(sums[0].numel()):
            loadings = (factor[at] for other, (factor, at) in enumerate(zip(factors, index)) if other != mode)
            left.index_add_(0, index[mode], reduce(torch.mul, loadings, -exposure[:, None, None]))
        return left * (left > 1e-12 * sums)  # of a row that is all gaps, only rounding is left

    def _deviances(self, rows: Tensor, exposure: Tensor, logs: Tensor) -> Tensor:
        """Twice the loss of each row, apart from `_saturated`."""
        return 2 * ((rows * exposure).sum(2) - logs)

    def sweep(self, stack: Tensor, penalty: FactorPenalty, l1: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        stack = stack.clamp_min(0)  # extrapolation may have passed zero
        factors = list(stack.split(self.shape))
        weights = zip(l1.split(self.shape), penalty.l2.split(self.shape))
        progress = stack.new_zeros(stack.shape[1])
        for mode, exposure in enumerate(self._exposures(factors)):
            is_last = mode == len(factors) - 1
            rows, gains, logs = descend_rows(
                self._slices(mode),
                stack,
                factors[mode],
                exposure,
                *next(weights),
                self.floor,
                _PASSES,
                is_last,
            )
            factors[mode].copy_(rows)
            progress += gains.sum(0)
        deviance = self._deviances(rows, exposure, logs).sum(0) + 2 * self._saturated.sum()
        return penalty.balance(stack), deviance, progress

    def sample_errors(self, factors: Sequence[Tensor]) -> Tensor:
        if not factors[0].shape[1]:
            factors = [factor.new_zeros(len(factor), 1) for factor in factors]
        stack = torch.cat(list(factors))[:, None]
        parts = list(stack.split(self.shape))
        exposure = next(self._exposures(parts))
        zero = stack.new_zeros(())
        logs = descend_rows(self._slices(0), stack, parts[0], exposure, zero, zero, self.floor, 0)[2]
        return (self._deviances(parts[0], exposure, logs)[:, 0] + 2 * self._saturated).clamp_min(0)

    def sample_counts(self) -> Tensor:
        repeats = prod(self.shape[1:]) // prod(self.exposure.shape[1:])
        counts = (self.exposure > 0).flatten(1).sum(1).expand(self.shape[0]) * repeats
        return counts - torch.bincount(self.gaps.places[:, 0], minlength=self.shape[0])

    def score_exposures(self, others: Sequence[Tensor]) -> Tensor:
        """The counts, (I_1, S, R), that a score of 1 would lead each sample to expect."""
        return next(self._exposures([others[0].new_zeros(self.shape[0], *others[0].shape[1:]), *others]))

    def solve_rows(
        self, others: Sequence[Tensor], nonnegative: bool, l1: float = 0.0, l2: Tensor | None = None
    ) -> Tensor:
        exposure = self.score_exposures(others)
        events = exposure.new_zeros(self.shape[0]).index_add_(
            0, self.nonzero.places[:, 0], self.nonzero.values
        )
        rows = (events[:, None, None] / exposure / exposure.shape[2]).nan_to_num(0.0, 0.0)
        stack = torch.cat([rows, *others])
        weights = rows.new_full((), l1), rows.new_zeros(()) if l2 is None else l2
        for _ in range(_ROW_ROUNDS):
            rows, gains, _ = descend_rows(
                self._slices(0), stack, rows, exposure, *weights, self.floor, _ROW_PASSES, False
            )
            if (gains[:, 0] <= 1e-10 * events).all():
                break
        return rows

    def draw_starts(self, rank: int, count: int, nvecs: bool, nonnegative: Signs, seed: int) -> Tensor:
        draws = generator(seed, "starts").uniform(0, 2, (count, sum(self.shape), rank))
        return self.tensor(draws.transpose(1, 0, 2)) * self._typical(rank)

    def _typical(self, rank: int) -> float:
        return (self.mean_rate / rank) ** (1 / len(self.shape)) or 1.0

    def variances(self, rank: int) -> Tensor:
        return self.tensor(np.full(sum(self.shape), self._typical(rank) ** 2))

    def penalty_range(self, error: float, rank: int) -> tuple[float, float]:
        return 1e-3 * self.events, 3 * self.events

    def bic(self, factors: Sequence[Tensor], error: float) -> float:
        """The zeros of a sparse tensor say next to nothing, so the non-zero counts are the sample's size."""
        used = sum(int(factor.count_nonzero()) for factor in factors)
        return error + log(max(self.size, 2)) * (used - factors[0].shape[1] * (len(self.shape) - 1))

    def rates(self, factors: Sequence[Tensor], index: Sequence[Tensor]) -> Tensor:
        return reduce(torch.mul, (factor[at] for factor, at in zip(factors, index))).sum(1)

    def excess_spread(self, factors: Sequence[Tensor]) -> float:
        """Pearson's χ² less the number of entries, which is near 0 for Poisson counts.

        It is Σ count·(count − 1)/mean − Σ mean where the means sum to the counts, so it needs no zeros.
        """
        excess = -self.events
        for index, counts in self.nonzero.chunks(factors[0].shape[1]):
            means = exposure_at(self.exposure, index) * (self.rates(factors, index) + self.floor)
            excess += float((counts * (counts - 1) / means).sum())
        return excess

    def without_samples(self, samples: np.ndarray) -> "Counts":
        kept = self.tensor(~samples) > 0
        exposure = self.exposure * kept.view(-1, *[1] * (len(self.shape) - 1))
        nonzero, gaps = (each.where(kept[each.places[:, 0]]) for each in (self.nonzero, self.gaps))
        return Counts(self.shape, nonzero, exposure, gaps, self.dtype)

    def thinned(self, folds: int, number: int, seed: int) -> tuple["Counts", "Counts"]:
        """Training and held-out counts. Each event falls into one fold, so the two are independent."""
        left = to_numpy(self.nonzero.values).astype(np.int64)
        for fold in range(number + 1):
            drawn = generator(seed, "thinning", fold).binomial(left, 1 / (folds - fold))
            left = left - drawn
        held_out = self.tensor(drawn)
        training = self._with_counts(self.nonzero.values - held_out, 1 - 1 / folds)
        # A count where the fit has a rate of exactly zero must cost much, but not all.
        return training, self._with_counts(held_out, 1 / folds, background=1e-3)

    def _with_counts(self, counts: Tensor, share: float, **options: float) -> "Counts":
        nonzero = Listed(self.nonzero.places, counts).where(counts > 0)
        gaps = Listed(self.gaps.places, self.gaps.values * share)
        return Counts(self.shape, nonzero, self.exposure * share, gaps, self.dtype, **options)
