"""One prior's eigendecomposition, which solves and scores the ridge at every penalty and for every response.

Responses are (B, outputs, n), weighted and projected by the design.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import solve_batched
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.ridge.bands.kernels import Prior
from tensorreg.models.ridge.design import Design
from tensorreg.runtime.memory import batches
from tensorreg.runtime.transfer import send

RELATIVE_ALPHAS = np.logspace(-8, 4, 25)
TINY = 1e-300  # keeps the logarithm of a perfect fit's error finite
_SCRATCH = 2**22
_DETERMINED = 1e-10  # a sample with less freedom than this is fitted exactly by a covariate of its own


@dataclass(frozen=True)
class Spectrum:
    """The kernel is `vectors`·diag(`values`)·`vectors`ᵀ, on its range."""

    design: Design
    values: Tensor  # (r,)
    vectors: Tensor  # (n, r)
    loadings: Tensor | None  # (p, r), where there are fewer entries than samples
    known: np.ndarray  # `values`, on the host

    @classmethod
    def of(cls, design: Design, priors: Sequence[Prior]) -> Iterator[Self]:
        """Each prior's. A GPU decomposes as many at once as the budget allows."""
        each = 32 * design.samples.n * min(design.samples.n, design.samples.sample_size)
        for run in batches(len(priors), each, 1 if design.weights.is_cpu else None):
            tables = [design.features(prior) for prior in priors[run]] if design.is_tall else []
            grams = [table.T @ table for table in tables] or [design.kernel(prior) for prior in priors[run]]
            values, vectors = solve_batched(torch.linalg.eigh, torch.stack(grams))
            rounding = max(1e-13, 0 if tables else torch.finfo(design.samples.dtype).eps)
            for place, known in enumerate(to_numpy(values)):
                kept = slice(int((known <= max(rounding * known[-1], 1e-200)).sum()), None)
                own, turn = values[place, kept], vectors[place, :, kept]
                by_sample = tables[place] @ (turn / own.sqrt()) if tables else turn
                yield cls(design, own, by_sample, turn if tables else None, known[kept])

    @cached_property
    def size(self) -> float:
        """The mean eigenvalue, to which penalties are relative."""
        return float(self.known.mean()) if len(self.known) else 1.0

    def grid(self) -> np.ndarray:
        """Rising penalties from interpolation to the empty model, so that nothing lies beyond its ends."""
        ends = self.known[[0, -1]] / self.size if len(self.known) else [1, 1]
        inside = RELATIVE_ALPHAS.clip(ends[0] / 50, ends[1] * 50) == RELATIVE_ALPHAS
        inside[0] = True
        return self.size * RELATIVE_ALPHAS[inside]

    def shrinkage(self, alphas: Tensor) -> Tensor:
        """The share of each direction that a penalty leaves in the residual: (penalties, r)."""
        return alphas[:, None] / (self.values + alphas[:, None])

    def evidence(self, responses: Tensor, alphas: Tensor, count: float) -> Tensor:
        """The log marginal likelihood per output, (B, penalties), with the noise variance at its best.

        `count` is the number of independent observations.
        """
        free = max(count - len(self.design.fixed_directions), 1)
        energy, total = (responses @ self.vectors).square().sum(1), responses.square().sum((1, 2))[:, None]
        rest = torch.maximum(total - energy.sum(1, keepdim=True), 1e-15 * total)
        left = self.shrinkage(alphas)
        return left.log().sum(1) / 2 - free / 2 * (rest + energy @ left.T + TINY).log()

    def solve(self, responses: Tensor, alphas: Tensor) -> Tensor:
        """Each response's solution at its own penalty, in the compact form that `expand` takes."""
        along = responses @ self.vectors / (self.values + alphas[:, None, None])
        return along @ (self.vectors if self.loadings is None else self.loadings * self.values.sqrt()).T

    def solve_mixed(self, responses: Tensor, alphas: Tensor, shares: Tensor) -> Tensor:
        """The mean of each response's solutions at all `alphas`, under its row of `shares`."""
        along = responses @ self.vectors * (shares @ (1 / (self.values + alphas[:, None])))[:, None]
        return along @ (self.vectors if self.loadings is None else self.loadings * self.values.sqrt()).T

    def residuals(self, responses: Tensor, alphas: Tensor) -> Tensor:
        """(B, outputs, penalties, n)."""
        along = (responses @ self.vectors)[:, :, None] * (self.shrinkage(alphas) - 1)
        return (along @ self.vectors.T).add_(responses[:, :, None])


def _solve_definite(matrices: Tensor, right: Tensor) -> Tensor:
    """Infinite where rounding has left a matrix singular. Batched LU fails on large ones in threaded MKL."""
    roots, failed = torch.linalg.cholesky_ex(matrices)
    half = torch.linalg.solve_triangular(roots, right, upper=False)
    return torch.linalg.solve_triangular(roots.mT, half, upper=True).masked_fill(
        failed[..., None, None] > 0, torch.inf
    )


def _solve_left_out(half: Tensor, right: Tensor) -> Tensor:
    """(I − half·halfᵀ)⁻¹·right, by Woodbury's identity where a group has more samples than `half` columns."""
    size, width = half.shape[-2:]
    identity = torch.eye(min(size, width), dtype=half.dtype, device=half.device)
    if size <= width:
        return solve_batched(_solve_definite, identity - half @ half.mT, right)
    inner = solve_batched(_solve_definite, identity - half.mT @ half, half.mT @ right)
    return (right + half @ inner).nan_to_num(torch.inf, torch.inf, torch.inf)


def expand(design: Design, priors: Sequence[Prior], solutions: Sequence[Tensor]) -> Iterator[Tensor]:
    """The coefficients, each (B, outputs, *shape), of what `Spectrum.solve` returned under each prior."""
    if design.is_tall:
        for prior, solution in zip(priors, solutions):
            yield prior.complete().coef(solution.to(design.mean.dtype).unflatten(-1, design.mean.shape))
        return
    each = max(len(own) * own.shape[1] for own in solutions) * design.mean.nbytes
    for run in batches(len(priors), each):  # which share a pass over X
        sums = design.weighted_sum(torch.cat(list(solutions[run]))).split(
            [len(own) for own in solutions[run]]
        )
        yield from (prior.coef(prior.features(own)) for prior, own in zip(priors[run], sums))


class LeaveOut:
    """The residual of each sample under the fit without it, or without its group, in closed form.

    What only the left-out samples could have determined, such as the effect of their site, counts as not
    predicted. `plain` are the weighted residuals of the intercept alone.
    """

    def __init__(self, design: Design, groups: np.ndarray | None, observations: Tensor) -> None:
        self.design, self.observations = design, observations
        self._fixed_leverage = design.fixed_directions.square().sum(0)
        self._determined = (1 - self._fixed_leverage / observations < _DETERMINED).nonzero()[:, 0]
        self._buckets: list[tuple[Tensor, Tensor, Tensor]] = []  # the groups of each size, as one batch
        if groups is None:
            return
        _, codes, sizes = np.unique(groups, return_inverse=True, return_counts=True)
        order = np.argsort(codes, kind="stable")
        for size in np.unique(sizes) if 1 < len(sizes) < len(groups) else ():
            members = order[sizes[codes[order]] == size].reshape(-1, size)
            index = send(members, design.weights.device)
            fixed = design.fixed_directions.T[index]
            values, vectors = solve_batched(torch.linalg.eigh, fixed.mT @ fixed)
            fixed, unseen = fixed @ vectors, (1 - values < _DETERMINED)[:, None]
            self._buckets.append((index, fixed * ~unseen, fixed * unseen))

    def errors(self, spectrum: Spectrum, responses: Tensor, plain: Tensor, alphas: Tensor) -> Tensor:
        """Weighted residuals, (B, outputs, penalties, n)."""
        return (self._groups if self._buckets else self._samples)(spectrum, responses, plain, alphas)

    def _samples(self, spectrum: Spectrum, responses: Tensor, plain: Tensor, alphas: Tensor) -> Tensor:
        leverage = self._fixed_leverage + (1 - spectrum.shrinkage(alphas)) @ spectrum.vectors.square().T
        errors = spectrum.residuals(responses, alphas).div_(1 - leverage / self.observations)
        if len(self._determined):
            errors[..., self._determined] = plain[:, :, None, self._determined]
        return errors

    def _groups(self, spectrum: Spectrum, responses: Tensor, plain: Tensor, alphas: Tensor) -> Tensor:
        errors = (
            spectrum.residuals(responses, alphas).flatten(0, 1).permute(1, 2, 0)
        )  # (penalties, n, columns)
        kept = (1 - spectrum.shrinkage(alphas)).sqrt()
        roots = torch.nn.functional.pad(kept, (len(self.design.fixed_directions), 0), value=1.0)
        for index, fixed, unseen in self._buckets:
            own = torch.cat([fixed, spectrum.vectors[index]], 2)
            lost = unseen @ (unseen.mT @ plain.flatten(0, 1).T[index])
            for run in batches(len(alphas), own.nbytes, _SCRATCH):
                errors[run, index] = _solve_left_out(own * roots[run, None, None], errors[run, index] + lost)
        return errors.permute(2, 0, 1).unflatten(0, responses.shape[:2])

    def level_shift(self, plain: Tensor) -> Tensor:
        """How far leaving out moves the mean of y, unweighted. That part of a residual says nothing of X."""
        weights, total = self.design.weights / self.observations, self.design.weights.sum()
        parts = plain * self.design.root_weights * self.design.has_intercept
        shift = parts / self.observations / (total - weights)
        for index, _, _ in self._buckets:
            rest = total - self.design.weights[index].sum(1, keepdim=True)
            shift[..., index] = (parts[..., index].sum(-1, keepdim=True) / rest).expand(-1, -1, *index.shape)
        return shift
