"""Whether a rank's components come back in other subsets of the samples, and which samples lie apart.

BIC and held-out entries keep every component that describes something, and real noise always has more to
describe. All subsets and starts of a rank are one batch: a subset holds the other samples' scores at zero.

Every subset is fitted from random starts of its own. One that began at the whole fit would stay near it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import islice
from math import inf
from operator import itemgetter
from typing import Self

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import pad

from tensorreg.algebra.orthogonal import orthogonal_factors
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.parafac.solver import starts
from tensorreg.models.parafac.solver.contractions import sample_errors
from tensorreg.models.parafac.solver.descent import (
    CPFit,
    Limits,
    component_sizes,
    conclude,
    exact_below,
    iterate,
    start_batches,
)
from tensorreg.models.parafac.solver.entries import Entries, load, scan
from tensorreg.models.parafac.solver.plan import Plan
from tensorreg.models.parafac.solver.problem import Observed, Penalised, Problem
from tensorreg.models.parafac.solver.rows import solve_rows
from tensorreg.models.parafac.solver.sampling import generator
from tensorreg.models.parafac.solver.sweeps.constrained import plant
from tensorreg.models.parafac.soundness import consistency, degeneracy
from tensorreg.objectives.parafac import FactorPenalty
from tensorreg.runtime.checkpoint import loop

End = tuple[float, Tensor]  # an objective and its stack

# Products of cosines. The field calls 0.85 fair and 0.95 equal (Lorenzo-Seva and ten Berge 2006).
# That is for one mode, and the product over two modes of 0.9 each is 0.81.
FAIR, _EQUAL, _IDENTICAL = 0.8, 0.95, 0.99
_UNRELATED = 0.1  # about what patterns have in common by chance
_LIMITS = Limits(1e-5, 100)
_SUBSETS, _STARTS, _SUBSET_STARTS = 16, 4, 3
FEWEST_TO_HALVE = 10  # samples that can be halved, and among which some can be called outlying
FEWEST_TO_REPLICATE = 4
_DWARFED = 5
_FAIR_SHARE = 0.25  # of a component's sum of squares in the array that holds most of it
_WAVE = 5  # ranks in one batch
_LARGEST_CORE = 10**7
_OUTLIER_RANK, _OUTLIER_ROUNDS, _MOST_OUTLIERS = 4, 3, 0.2


@dataclass(frozen=True)
class Evidence:
    """What speaks for the best unpenalised fit of a rank."""

    stack: Tensor
    agreement: float  # the median `match` of the other starts with it
    consistency: float
    degenerate: bool
    # Subsets that lack only one sample agree easily. So does the leading pattern of correlated noise, which
    # shows as a component far below the others.
    doubtful: bool

    @property
    def needed(self) -> float:
        """The replication that it must reach.

        Components that cancel are no finding, however often they come back. Those that interact, as collinear
        ones do, count only if neither the start nor the samples change them.
        """
        if self.degenerate or (self.consistency < 0 and self.agreement < _EQUAL):
            return inf
        return _IDENTICAL if self.consistency < 0 else _EQUAL if self.doubtful else FAIR


@dataclass(frozen=True)
class Similarities:
    """Medians of `Subsets.match`."""

    replication: float  # of subsets with the whole
    split_half: float  # of disjoint halves with each other
    is_few: bool  # whether the halves are too small to speak against a fit

    def are_stable(self, needed: float) -> bool:
        """What a few samples cause is in over half of the subsets, but seldom in both of two halves."""
        return self.replication >= needed and (self.is_few or self.split_half > _UNRELATED)


@dataclass(frozen=True)
class Subsets:
    """Unpenalised fits to subsets of the samples, under the constraints of a plan."""

    entries: Observed
    plan: Plan

    @classmethod
    def of(cls, entries: Observed, plan: Plan) -> Self:
        """A subset of the samples has no neighbours and no given scores, so those constraints are dropped."""
        own = plan.constraints
        smooth = {mode: part for mode, part in own.smooth.items() if mode}
        fixed = {mode: part for mode, part in own.fixed.items() if mode}
        return cls(entries, replace(plan, constraints=replace(own, smooth=smooth, fixed=fixed)))

    @cached_property
    def penalty(self) -> FactorPenalty:
        return self.plan.penalty(self.entries, 0.0)

    @cached_property
    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        return sample_sizes(self.entries)

    def fit(self, stacks: Sequence[Tensor], members: np.ndarray) -> list[list[End]]:
        """Run each stack's starts, the k-th on the samples of row k of `members`. Ranks may differ."""
        entries, width, ends = self.entries, max(stack.shape[2] for stack in stacks), []
        joined = torch.cat([pad(stack, (0, width - stack.shape[2])) for stack in stacks], 1)
        used = torch.cat([torch.arange(width).expand(len(members), -1) < stack.shape[2] for stack in stacks])
        rows = np.tile(members, (len(stacks), 1))
        for run in start_batches(entries, len(rows), width):
            l1 = torch.zeros_like(joined[:, run]).masked_fill_(~used[run].to(joined.device), inf)
            l1[: entries.shape[0]] += entries.tensor(np.where(rows[run].T, 0, inf))[..., None]
            own = starts.warm_up(entries, joined[:, run] * (l1 == 0), self.penalty, 3, l1)
            ignored = (~rows[run] @ self.sizes[0]).tolist()
            ends += iterate(entries, own, self.penalty, l1, _LIMITS, False, ignored)
        found = iter(ends)
        return [
            [(end[1], end[2][..., : stack.shape[2]]) for end in islice(found, len(members))]
            for stack in stacks
        ]

    def _drawn(self, rank: int, count: int, nvecs: bool) -> Tensor:
        seed = self.plan.seed + (not nvecs)
        return plant(
            starts.draw_starts(self.entries, rank, count, nvecs, self.plan.nonnegative, seed), self.penalty
        )

    def from_starts(self, ranks: Sequence[int], kept: np.ndarray, count: int = _STARTS) -> list[list[Tensor]]:
        """For each rank, the fits to the `kept` samples from `count` starts, best first."""
        fits = self.fit([self._drawn(rank, count, True) for rank in ranks], np.tile(kept, (count, 1)))
        return [[stack for _, stack in sorted(ends, key=itemgetter(0))] for ends in fits]

    def evidence(self, ranks: Sequence[int], kept: np.ndarray, count: int = _STARTS) -> list[Evidence]:
        found, shape = [], self.entries.shape
        for best, *others in self.from_starts(ranks, kept, count):
            factors = best[:, 0].split(shape)
            agreement = float(np.median([self.match(best, other) for other in others]))
            weights = component_sizes(self.entries, factors).sort().values
            doubtful = kept.sum() < FEWEST_TO_HALVE or bool((weights[1:] > _DWARFED * weights[:-1]).any())
            parts = self.entries.parts(factors) if isinstance(self.entries, Problem) else [factors]
            degenerate = any(degeneracy(part) is not None for part in parts)
            found.append(Evidence(best, agreement, self._consistency(factors), degenerate, doubtful))
        return found

    def _consistency(self, factors: Sequence[Tensor]) -> float:
        testable = len(factors) > 2 and factors[0].shape[1] ** len(factors) < _LARGEST_CORE
        return (
            consistency(self.entries, factors) if testable and isinstance(self.entries, Entries) else np.nan
        )

    def match(self, first: Tensor, second: Tensor) -> float:
        """The product of cosines, in all modes but the samples', of the worst of the paired components."""
        cosines = _cosines(self._patterns(first), self._patterns(second))
        return float(cosines[linear_sum_assignment(cosines, maximize=True)].min())

    def _patterns(self, stack: Tensor) -> list[list[np.ndarray]]:
        factors = list(stack[:, 0].split(self.entries.shape))
        parts = self.entries.parts(factors) if isinstance(self.entries, Problem) else [factors]
        patterns = self.entries.patterns(factors) if isinstance(self.entries, Problem) else [factors[1:]]
        if all(sum(len(factor) > 1 for factor in part) == 2 for part in parts) and not (
            self.plan.nonnegative or self.plan.constraints
        ):  # the components of matrices can be turned at will
            loadings = torch.cat([reduce(torch.mul, pattern) for pattern in patterns])
            patterns = [orthogonal_factors([factors[0], loadings])[1:]]
        return [[to_numpy(factor) for factor in pattern] for pattern in patterns]

    def subsets(self, kept: np.ndarray, out: int) -> np.ndarray:
        """Rows of members, each without `out` of the `kept` samples. Neighbours leave out different ones."""
        rng, rows = generator(self.plan.seed, "splits"), np.flatnonzero(kept)
        members = np.tile(kept, (_SUBSETS, 1))
        order = np.concatenate([rng.permutation(rows)[: len(rows) // out * out] for _ in members])
        np.put_along_axis(members, order[: _SUBSETS * out].reshape(-1, out), False, 1)
        return members

    def refits(self, rank: int, members: np.ndarray) -> list[Tensor]:
        """For each row of `members`, the best fit to its samples from random starts."""
        drawn = self._drawn(rank, _SUBSET_STARTS * len(members), False)
        with loop("refits"):
            [ends] = self.fit([drawn], np.tile(members, (_SUBSET_STARTS, 1)))
        return [min(ends[row :: len(members)], key=itemgetter(0))[1] for row in range(len(members))]

    def halves(self, kept: np.ndarray) -> np.ndarray:
        """Rows of members, of which each two neighbours divide the `kept` samples between them."""
        members = self.subsets(kept, int(kept.sum()) // 2)[: _SUBSETS // 2]
        return np.stack([members, kept & ~members], 1).reshape(_SUBSETS, -1)

    def similarities(self, whole: Tensor, kept: np.ndarray, with_halves: bool = False) -> Similarities:
        """How well fits to subsets of the `kept` samples match the `whole` fit, and each other.

        A half differs from the whole as much as the whole does from the truth. Of few samples only one is
        left out, and halves are then fitted only `with_halves`.
        """
        rank = whole.shape[2]
        is_few = bool(kept.sum() < FEWEST_TO_HALVE)
        fits = self.refits(rank, self.halves(kept)) if with_halves or not is_few else []
        pairs = [self.match(*pair) for pair in zip(fits[::2], fits[1::2])]
        if is_few:
            fits = self.refits(rank, kept & (np.arange(len(kept)) != np.flatnonzero(kept)[:, None]))
        replication = float(np.median([self.match(whole, fit) for fit in fits]))
        return Similarities(replication, float(np.median(pairs)) if pairs else np.nan, is_few)


def _cosines(first: list[list[np.ndarray]], second: list[list[np.ndarray]]) -> np.ndarray:
    """Between the components of two fits: the highest in any array that holds a fair share of both.

    The other arrays say little. A matrix does not even determine a shared component's loadings, if another
    component lies in it alone.
    """
    units = []
    for fit in (first, second):
        lengths = np.array([np.prod([np.linalg.norm(factor, axis=0) for factor in own], 0) for own in fit])
        is_held = np.square(lengths) > _FAIR_SHARE * np.square(lengths).max(0)
        units.append(is_held / np.where(is_held, lengths, 1))
    products = [np.prod([a.T @ b for a, b in zip(ours, theirs)], 0) for ours, theirs in zip(first, second)]
    return (np.abs(products) * units[0][:, :, None] * units[1][:, None]).max(0)


def sample_sizes(entries: Observed) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's sum of squares and number of observed entries."""
    nothing = [entries.tensor(np.zeros((size, 1))) for size in entries.shape]
    return to_numpy(sample_errors(entries, nothing)), to_numpy(entries.sample_counts())


def stable_rank(subsets: Subsets, kept: np.ndarray, most: int) -> int:
    """The highest rank up to `most` that subsets find again, or 0. One that is too low can fail, as well."""
    ranks = range(max(subsets.penalty.constraints.n_fixed, 1), most + 1)
    with loop("replication") as checkpoint:
        state = checkpoint.resume({"tried": 0, "rank": 0})
        while (wave := ranks[state["tried"] :][:_WAVE]) and (
            not state["tried"] or state["rank"] >= wave[0] - 1
        ):
            hopeful = [each for each in subsets.evidence(wave, kept) if each.needed < inf]
            # From the top, where the first success spares the rest.
            passed = (
                e for e in reversed(hopeful) if subsets.similarities(e.stack, kept).are_stable(e.needed)
            )
            rank = next((each.stack.shape[2] for each in passed), state["rank"])
            state = {"tried": state["tried"] + len(wave), "rank": rank}
            checkpoint.mark(state)
    return int(state["rank"])


def outlying(entries: Penalised, subsets: Subsets, most: int) -> np.ndarray:
    """The samples that pull a fit of a few components towards themselves and are unlike the others.

    Such a sample has a high leverage and four times the median error, or a component of its own.
    """
    counts = subsets.sizes[1]
    present = counts > 0
    n, out = int(present.sum()), np.zeros(len(counts), bool)
    rank = max(min(most, _OUTLIER_RANK, n // 6), subsets.penalty.constraints.n_fixed, 1)
    for _ in range(_OUTLIER_ROUNDS * (n >= FEWEST_TO_HALVE)):
        kept = present & ~out
        [[stack, *_]] = subsets.from_starts([rank], kept, 2)
        leverage, squares = influence(entries, stack[:, 0].split(entries.shape)[1:], kept)
        error = squares / np.maximum(counts, 1)
        usual = max(np.median(error[kept]), exact_below(entries) / entries.count)
        unlike = (leverage > max(2 * rank / n, 0.25)) & (error > 4 * usual)
        fresh = np.flatnonzero(kept & (unlike | (leverage > 0.95)))
        fresh = fresh[np.argsort(-leverage[fresh] * error[fresh])][: int(_MOST_OUTLIERS * n) - out.sum()]
        if not len(fresh):
            break
        out[fresh] = True
    return out


def set_aside(entries: Entries, samples: np.ndarray) -> Entries:
    """The entries with these samples missing."""
    if not samples.any():
        return entries
    observed = np.empty(entries.shape, bool)
    for run in entries.runs():
        observed[run] = True if entries.complete else to_numpy(entries.observed(run))
    observed[samples] = False
    return load(scan(entries.values, observed, entries.device, entries.dtype), exact_mask=True)


def with_scores(entries: Penalised, fit: CPFit, samples: np.ndarray, nonnegative: bool) -> CPFit:
    """The fit with least-squares scores for these samples, which it has not seen."""
    if not samples.any():
        return fit
    own, *loadings = fit.stack.split(entries.shape)
    if fit.rank:
        own = torch.where(
            entries.tensor(samples)[:, None, None] > 0, solve_rows(entries, loadings, nonnegative), own
        )
    return conclude(entries, torch.cat([own, *loadings]), fit.n_iter, fit.converged)


def influence(
    entries: Penalised, loadings: Sequence[Tensor], kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's leverage among the `kept` ones, and its residual sum of squares, for these loadings."""
    scores = solve_rows(entries, [factor[:, None] for factor in loadings], False)[:, 0]
    return leverages(to_numpy(scores), kept), to_numpy(sample_errors(entries, [scores, *loadings]))


def leverages(scores: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The diagonal of the hat matrix of the `kept` samples' scores, extended to the others."""
    rows = scores / np.maximum(np.linalg.norm(scores[kept], axis=0), np.finfo(float).tiny)
    return np.square(rows @ np.linalg.pinv(rows[kept])).sum(1)
