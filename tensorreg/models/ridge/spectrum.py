"""A prior's eigendecomposition, which solves and scores the ridge at every penalty and for every response.

Responses are (B, outputs, n), weighted and projected by the design. A GPU takes several priors at once. They
are then a leading axis of the spectrum, of the penalties and of every result, which shapes give as "...".
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from tensorreg import constants
from tensorreg.algebra import eigh, solve_batched
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.ridge.bands.kernels import Prior
from tensorreg.models.ridge.design import Design
from tensorreg.runtime.memory import batches, budget
from tensorreg.runtime.transfer import send, send_like
from tensorreg.study.reuse import reused

RELATIVE_ALPHAS = np.logspace(-8, 4, 25)
TINY = 1e-300  # keeps the logarithm of a perfect fit's error finite
_CPU_SCRATCH = 2**22
_DETERMINED = 1e-10  # a sample with less freedom than this is fitted exactly by a covariate of its own


def mean_eigenvalue(values: np.ndarray) -> float:
    """Of the positive `values`. Penalties are relative to it."""
    return float(values[values > 0].mean()) if values.any() else 1.0


def penalty_grid(values: np.ndarray) -> np.ndarray:
    """Rising penalties from interpolation to the empty model, so that nothing lies beyond its ends."""
    size = mean_eigenvalue(values)
    ends = values[values > 0][[0, -1]] / size if values.any() else [1, 1]
    inside = (ends[0] / 50 <= RELATIVE_ALPHAS) & (ends[1] * 50 >= RELATIVE_ALPHAS)
    inside[0] = True
    return size * RELATIVE_ALPHAS[inside]


@dataclass(frozen=True)
class Spectrum:
    """The kernel is `vectors`·diag(`values`)·`vectors`ᵀ. Zeros pad those of a lower rank than the others'."""

    design: Design
    values: Tensor  # (..., r)
    vectors: Tensor  # (..., n, r)
    loadings: Tensor | None  # (..., p, r), where there are fewer entries than samples
    known: np.ndarray  # `values`, on the host

    @classmethod
    def in_batches(cls, design: Design, priors: Sequence[Prior], columns: int = 1) -> Iterator[Self]:
        """Those of consecutive runs of the priors, with room to score so many `columns` of responses.

        A GPU takes as many as the budget allows, and the CPU one at a time.
        """
        n = design.samples.n
        each = 32 * n * (2 * min(n, design.samples.sample_size) + columns * len(RELATIVE_ALPHAS))
        for run in batches(len(priors), each, 1 if design.weights.is_cpu else budget(design.weights.device)):
            yield cls._reused(design, priors[run])

    @classmethod
    def _reused(cls, design: Design, priors: Sequence[Prior]) -> Self:
        scalings = [design.scaling_of(prior) for prior in priors]
        if None in scalings:
            return cls._decompose(design, priors)
        settings = ("spectrum", scalings, [(prior.bases, prior.variances) for prior in priors])
        make = partial(cls._decompose, design, priors)
        return reused(design, settings, make, lambda spectrum: 2 * spectrum.vectors.nbytes, lasting=True)

    @classmethod
    def of(cls, design: Design, priors: Sequence[Prior]) -> Iterator[Self]:
        """Each prior's own."""
        for batch in cls.in_batches(design, priors):
            for place, known in enumerate(batch.known):
                loadings = None if batch.loadings is None else batch.loadings[place]
                yield cls(design, batch.values[place], batch.vectors[place], loadings, known)

    @classmethod
    def _decompose(cls, design: Design, priors: Sequence[Prior]) -> Self:
        tables = design.features(priors) if design.is_tall else None
        values, vectors = eigh(design.kernels(priors) if tables is None else tables.mT @ tables)
        rounding = max(1e-13, torch.finfo(design.samples.dtype).eps if tables is None else 0)
        known = to_numpy(values)
        is_rounding = known <= np.maximum(rounding * known[:, -1:], 1e-200)
        kept = slice(int(is_rounding.sum(1).min()), None)
        known = np.where(is_rounding, 0, known)[:, kept]
        values = send_like(known, values)
        vectors = vectors[..., kept]
        if not known.all():
            vectors = vectors * (values > 0)[:, None]
        if tables is None:
            return cls(design, values, vectors, None, known)
        by_sample = tables @ (vectors / values.sqrt().clamp_min(TINY)[:, None])
        return cls(design, values, by_sample, vectors, known)

    @property
    def size(self) -> float:
        """The `mean_eigenvalue` of one prior."""
        return mean_eigenvalue(self.known)

    def grid(self) -> np.ndarray:
        """The `penalty_grid` of one prior."""
        return penalty_grid(self.known)

    def shrinkage(self, alphas: Tensor) -> Tensor:
        """The share of each direction that a penalty leaves in the residual: (..., penalties, r)."""
        return alphas[..., None] / (self.values[..., None, :] + alphas[..., None])

    def _along(self, responses: Tensor) -> Tensor:
        """The responses' coordinates in `vectors`, (..., B, outputs, r)."""
        return (responses.flatten(0, 1) @ self.vectors).unflatten(-2, responses.shape[:2])

    def _solutions(self, along: Tensor) -> Tensor:
        basis = self.vectors if self.loadings is None else self.loadings * self.values.sqrt()[..., None, :]
        return (along.flatten(-3, -2) @ basis.mT).unflatten(-2, along.shape[-3:-1])

    def evidence(self, responses: Tensor, alphas: Tensor, count: float) -> Tensor:
        """The log marginal likelihood per output, (..., B, penalties), with the noise variance at its best.

        `count` is the number of independent observations.
        """
        free = max(count - len(self.design.fixed_directions), 1)
        energy = self._along(responses).square().sum(-2)
        total = responses.square().sum((1, 2))[:, None]
        rest = torch.maximum(total - energy.sum(-1, keepdim=True), 1e-15 * total)
        left = self.shrinkage(alphas)
        return left.log().sum(-1)[..., None, :] / 2 - free / 2 * (rest + energy @ left.mT + TINY).log()

    def is_unsafe(self, alphas: Tensor, evidence: Tensor) -> Tensor:
        """Which of the rising penalties, (..., B, penalties), a held-out error must not choose.

        Where the entries are about as many as the samples, the residuals of a weak penalty lie along a few
        directions. Their size is then mostly luck, and the fit can be far worse than no fit. So such a
        penalty may be no weaker than the one that the `evidence` prefers.
        """
        free = self.design.samples.n - len(self.design.fixed_directions)
        left = self.shrinkage(alphas)
        outside = free - left.shape[-1]  # the directions that stay in the residual whole
        # Satterthwaite's degrees of freedom of the residuals' sum of squares.
        directions = (left.sum(-1) + outside).square() / (left.square().sum(-1) + outside + TINY)
        is_narrow = directions < constants.RESIDUAL_SHARE * free
        is_weaker = torch.arange(alphas.shape[-1], device=alphas.device) < evidence.argmax(-1, keepdim=True)
        return is_narrow[..., None, :] & is_weaker

    def solve(self, responses: Tensor, alphas: Tensor) -> Tensor:
        """Each response's solution at its own penalty, (..., B), in the compact form that `expand` takes."""
        denominators = self.values[..., None, None, :] + alphas[..., None, None]
        return self._solutions(self._along(responses) / denominators)

    def solve_mixed(self, responses: Tensor, alphas: Tensor, shares: Tensor) -> Tensor:
        """The mean of each response's solutions at all `alphas`, under its row of `shares`."""
        gains = shares @ (1 / (self.values[..., None, :] + alphas[..., None]))
        return self._solutions(self._along(responses) * gains[..., None, :])

    def residuals(self, responses: Tensor, alphas: Tensor) -> Tensor:
        """(..., B, outputs, penalties, n)."""
        along = self._along(responses)[..., None, :] * (self.shrinkage(alphas) - 1)[..., None, None, :, :]
        fitted = (along.flatten(-4, -2) @ self.vectors.mT).unflatten(-2, along.shape[-4:-1])
        return fitted.add_(responses[:, :, None])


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
    for run in batches(len(priors), each, budget(design.mean.device)):  # which share a pass over X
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
            values, vectors = eigh(fixed.mT @ fixed)
            fixed, unseen = fixed @ vectors, (1 - values < _DETERMINED)[:, None]
            self._buckets.append((index, fixed * ~unseen, fixed * unseen))

    def errors(self, spectrum: Spectrum, responses: Tensor, plain: Tensor, alphas: Tensor) -> Tensor:
        """Weighted residuals, (..., B, outputs, penalties, n)."""
        return (self._groups if self._buckets else self._samples)(spectrum, responses, plain, alphas)

    def _samples(self, spectrum: Spectrum, responses: Tensor, plain: Tensor, alphas: Tensor) -> Tensor:
        leverage = self._fixed_leverage + (1 - spectrum.shrinkage(alphas)) @ spectrum.vectors.square().mT
        freedom = 1 - leverage / self.observations
        errors = spectrum.residuals(responses, alphas).div_(freedom[..., None, None, :, :])
        if len(self._determined):
            errors[..., self._determined] = plain[:, :, None, self._determined]
        return errors

    def _groups(self, spectrum: Spectrum, responses: Tensor, plain: Tensor, alphas: Tensor) -> Tensor:
        residuals = spectrum.residuals(responses, alphas)
        errors = residuals.flatten(-4, -3).movedim(-3, -1)  # (..., penalties, n, columns)
        kept = (1 - spectrum.shrinkage(alphas)).sqrt()
        roots = torch.nn.functional.pad(kept, (len(self.design.fixed_directions), 0), value=1.0)
        limit = _CPU_SCRATCH if plain.is_cpu else budget(plain.device) // 4
        for index, fixed, unseen in self._buckets:
            by_group = spectrum.vectors[..., index, :]
            directions = torch.cat([fixed.expand(*by_group.shape[:-1], -1), by_group], -1)
            lost = unseen @ (unseen.mT @ plain.flatten(0, 1).T[index])
            for run in batches(alphas.shape[-1], directions.nbytes, limit):
                half = directions[..., None, :, :, :] * roots[..., run, None, None, :]
                errors[..., run, index, :] = _solve_left_out(half, errors[..., run, index, :] + lost)
        return residuals

    def level_shift(self, plain: Tensor) -> Tensor:
        """How far leaving out moves the mean of y, unweighted. That part of a residual says nothing of X."""
        weights, total = self.design.weights / self.observations, self.design.weights.sum()
        parts = plain * self.design.root_weights * self.design.has_intercept
        shift = parts / self.observations / (total - weights)
        for index, _, _ in self._buckets:
            rest = total - self.design.weights[index].sum(1, keepdim=True)
            shift[..., index] = (parts[..., index].sum(-1, keepdim=True) / rest).expand(-1, -1, *index.shape)
        return shift
