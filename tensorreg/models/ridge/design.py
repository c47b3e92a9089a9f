"""X as a ridge sees it: centred, scaled, weighted, and with the fixed effects projected out."""

import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from itertools import combinations, groupby
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from tensorreg import constants
from tensorreg.algebra import unfold
from tensorreg.block.setup import FixedEffects
from tensorreg.estimator.inputs import Inputs
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.ridge.bands.bases import LONGEST_DENSE, Basis, band_counts
from tensorreg.models.ridge.bands.kernels import Cells, Prior, is_held, kernel_of
from tensorreg.models.ridge.bands.principal import principal_basis
from tensorreg.models.ridge.priors import ModePrior, mode_steps
from tensorreg.runtime.memory import batches, budget
from tensorreg.runtime.transfer import fetch, send, send_like
from tensorreg.samples import Samples
from tensorreg.samples.mapped import gathered, mapped
from tensorreg.study.reuse import reused

# The covariances along the modes come from evenly spaced samples with about this many entries, or this many.
_COVARIANCE_ENTRIES, _COVARIANCE_SAMPLES = 2**24, 32
_KEPT_CELLS = 2  # the best so far, and those being tried


@dataclass(frozen=True)
class Design:
    """Whatever has a value per sample is in float64; whatever has one per entry, in the samples' dtype."""

    samples: Samples
    weights: Tensor  # (n,), with a mean of 1 over the whole data
    basis: Tensor  # (q, n), of the intercept and covariates
    to_raw: Tensor  # (q, 1 + covariates)
    has_intercept: bool
    mean: Tensor
    scales: tuple[Tensor, Tensor]  # for raw entries, and for standardised ones; 0 where they are constant
    alpha_units: tuple[float, float]  # for each of `scales`, what a penalty of 1 is in the user's terms
    steps: list[np.ndarray]  # each mode's positions
    _learnt: dict[tuple[Any, ...], Any] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, inputs: Inputs, fit_intercept: bool) -> Self:
        samples = inputs.samples
        settings = ("design", inputs.weights, inputs.covariates, fit_intercept)
        # It may hold a centred copy of the samples, beside some arrays of one sample's size.
        size = samples.dense_bytes if is_held(samples) else 0
        make = partial(cls._learn, inputs, fit_intercept)
        return reused(samples, settings, make, lambda design: size + 8 * design.mean.nbytes)

    @classmethod
    def _learn(cls, inputs: Inputs, fit_intercept: bool) -> Self:
        samples, effects = inputs.samples, FixedEffects.of(inputs, fit_intercept)
        mean, spread = inputs.gaps.moments(samples, inputs.weights)
        size = spread if fit_intercept else torch.hypot(spread, mean)
        typical, unit = map(float, fetch(size.double().square().mean().sqrt(), inputs.weights.mean()))
        typical, labels = typical or 1.0, inputs.mode_labels or [None] * mean.ndim
        # The spread of a rare entry, as at a lesion's edge, can be tiny by chance. Dividing by it would
        # blow up new samples, and leaving one out does not show that. Its mean is small beside its spread.
        small = (spread > 0) & (spread < typical)
        if (small & (mean.square() * (1 - constants.RARE) <= constants.RARE * spread.square())).any():
            present = mapped(samples, lambda block: block.sign().abs_()).weighted_sum(inputs.weights[None])[0]
            spread = torch.where(small & (present < constants.RARE * inputs.weights.sum()), typical, spread)
        return cls(
            samples,
            inputs.weights.double() / unit,
            effects.basis.double(),
            effects.to_raw.double(),
            fit_intercept,
            mean * fit_intercept,
            ((size > 0).to(size.dtype) / typical, torch.where(spread > 0, 1 / spread, 0)),
            (unit * typical**2, unit),
            list(map(mode_steps, mean.shape, labels)),
        )

    def subset(self, rows: np.ndarray) -> Self:
        """Some of the samples, scaled as all of them are."""
        index = send(rows, self.samples.device)
        samples, basis = self.samples.select(rows), self.basis[:, index]
        return replace(self, samples=samples, weights=self.weights[index], basis=basis)

    @cached_property
    def root_weights(self) -> Tensor:
        return self.weights.sqrt()

    @cached_property
    def _fixed_svd(self) -> tuple[Tensor, Tensor]:
        left, values, right = np.linalg.svd(to_numpy(self.basis * self.root_weights), full_matrices=False)
        kept = values > 1e-5 * values[:1]  # a subset may lack a covariate's level
        return send_like(right[kept], self.basis), send_like((left[:, kept] / values[kept]).T, self.basis)

    @property
    def fixed_directions(self) -> Tensor:
        """Orthonormal rows that span the weighted fixed effects."""
        return self._fixed_svd[0]

    def project(self, values: Tensor) -> Tensor:
        """Weighted `values` (..., n) without their part along the fixed effects."""
        return values - values @ self.fixed_directions.T @ self.fixed_directions

    def fit_fixed(self, values: Tensor) -> Tensor:
        """The least-squares coefficients of `values` (..., n) on `basis`."""
        return (values * self.root_weights) @ self.fixed_directions.T @ self._fixed_svd[1]

    @cached_property
    def _whole(self) -> Tensor | None:
        """The weighted, centred samples, if the budget has room for them and their transformed copies."""
        return self._centred(self.samples, slice(None)) if is_held(self.samples) else None

    @cached_property
    def _all_count(self) -> bool:
        return bool(self.weights.all())

    def _centred(self, samples: Samples, rows: slice | Tensor) -> Tensor:
        block = gathered(samples).sub_(self.mean)
        block.flatten(1).mul_(self.root_weights[rows, None].to(block.dtype))
        return block

    def some_blocks(self) -> Iterator[Tensor]:
        """Enough of the weighted, centred samples to learn the covariances along the modes from."""
        count = max(_COVARIANCE_SAMPLES, _COVARIANCE_ENTRIES // self.samples.sample_size)
        rows = np.arange(0, self.samples.n, max(1, self.samples.n // count))
        if self._whole is not None:
            yield self._whole[:: max(1, self.samples.n // count)]
            return
        for run in batches(len(rows), self.mean.nbytes, budget(self.mean.device) // 16):
            yield self._centred(self.samples.select(rows[run]), send(rows[run], self.samples.device))

    def score(self, coef: Tensor) -> Tensor:
        """⟨coef, Xᵢ − mean⟩ for coefficients with any leading axes: (..., n)."""
        lead, flat = coef.shape[: -self.mean.ndim], coef.reshape(-1, self.mean.numel())
        if self._whole is not None and self._all_count:
            scores = (flat @ self._whole.flatten(1).T).double() / self.root_weights
        else:
            scores = self.samples.score(flat.view(-1, *self.mean.shape)).double()
            scores -= flat.double() @ self.mean.double().reshape(-1, 1)
        return scores.view(*lead, -1)

    def weighted_sum(self, values: Tensor) -> Tensor:
        """Σ valuesᵢ·√wᵢ·(Xᵢ − mean), for `values` (..., n) that `project` returned."""
        flat = values.reshape(-1, self.samples.n)
        if self._whole is not None:
            sums = flat.to(self._whole.dtype) @ self._whole.flatten(1)
        else:  # such values cancel the mean
            sums = self.samples.weighted_sum((flat * self.root_weights).to(self.samples.dtype))
        return sums.view(*values.shape[:-1], *self.mean.shape)

    @property
    def is_tall(self) -> bool:
        return self.samples.sample_size < self.samples.n

    def _cells(self, prior: Prior) -> Cells:
        kept, key = self._learnt.setdefault(("cells",), {}), prior.frame
        found = kept.pop(key, None)
        while len(kept) >= _KEPT_CELLS:
            del kept[next(iter(kept))]
        kept[key] = found or Cells(self.samples, self.mean, prior, self.is_tall)
        return kept[key]

    def forget_cells(self) -> None:
        self._learnt.pop(("cells",), None)

    def _frames(self, priors: Sequence[Prior]) -> Iterator[tuple[list[Prior], bool]]:
        """Runs of priors with one frame, and whether that has one of the design's own scales."""
        for _, members in groupby(priors, lambda prior: prior.frame):
            run = list(members)
            yield run, self.scaling_of(run[0]) is not None

    def scaling_of(self, prior: Prior) -> int | None:
        """Which of `scales` the prior has. None if its scale was made with the help of y."""
        return next((place for place, scale in enumerate(self.scales) if prior.scale is scale), None)

    def features(self, priors: Sequence[Prior]) -> Tensor:
        """The projected design matrices of θ, (priors, n, p), with the `bases` of all modes applied."""
        parts = []
        for run, has_cells in self._frames(priors):
            if has_cells:
                parts.append(self._cells(run[0]).features(run))
            else:
                centred = gathered(self.samples).sub_(self.mean)
                parts += [prior.complete().features(centred).flatten(1)[None] for prior in run]
        return self.project(_joined(parts).double().mT * self.root_weights).mT

    def kernels(self, priors: Sequence[Prior]) -> Tensor:
        """`features` times their transposes, (priors, n, n), without holding them."""
        parts = []
        for run, has_cells in self._frames(priors):
            # A plain prior alone does not pay for cells, as it may be the last of its scaling to be tried.
            if has_cells and not all(prior.is_plain for prior in run):
                parts.append(self._cells(run[0]).kernels(run))
            else:
                parts += [kernel_of(self.samples, self.mean, prior)[None] for prior in run]
        return self.project(self.project(_joined(parts) * self.root_weights).mT * self.root_weights)

    @cached_property
    def evenly_spread(self) -> bool:
        """Whether the entries' spreads differ by little more than chance, so that standardising is idle."""
        raw, standard = self.scales
        logs = standard[standard > 0].log()
        chance = (2 * self.samples.n) ** -0.5
        return len(logs) == int(raw.count_nonzero()) > 1 and float(logs.std()) < constants.EVEN * chance

    @property
    def long_modes_first(self) -> list[int]:
        return sorted(range(self.mean.ndim), key=lambda mode: -self.mean.shape[mode])

    def covariance(self, standardize: int, mode: int) -> Tensor:
        """The covariance along a mode of at most `LONGEST_DENSE` entries, with a mean variance of 1."""
        key = ("covariances", standardize)
        if key not in self._learnt:
            totals: dict[int, Any] = {d: 0 for d, size in enumerate(self.mean.shape) if size <= LONGEST_DENSE}
            for block in self.some_blocks():
                scaled = block * self.scales[standardize]
                for each in totals:
                    totals[each] += ((flat := unfold(scaled, each + 1)) @ flat.T).double()
            self._learnt[key] = {d: own / own.diagonal().mean().clamp_min(1e-30) for d, own in totals.items()}
        return self._learnt[key][mode]

    def prior(self, standardize: int, priors: Sequence[ModePrior]) -> Prior:
        bases = [self._basis(standardize, mode, prior) for mode, prior in enumerate(priors)]
        variances = [None if own.is_identity else own.variances(basis) for own, basis in zip(priors, bases)]
        return Prior(self.scales[standardize], bases, variances)

    def _basis(self, standardize: int, mode: int, prior: ModePrior) -> Basis:
        if prior.given_root is not None:
            return self._given_basis(mode, prior.given_root)
        learnt = self._principal(standardize, mode) if prior.power and not prior.length else None
        return learnt or self._cosines(standardize, mode)

    def _given_basis(self, mode: int, root: Tensor) -> Basis:
        key = ("given", mode)
        if key not in self._learnt or self._learnt[key][0] is not root:
            self._learnt[key] = root, Basis.whole(root.to(self.mean.dtype))
        return self._learnt[key][1]

    def _cosines(self, standardize: int, mode: int) -> Basis:
        if (key := ("cosines", standardize, mode)) not in self._learnt:
            basis = Basis.cosines(self.steps[mode], band_counts(self.mean.shape)[mode], self.mean)
            spectrum = cache(partial(_spectrum, weakref.proxy(self), standardize, mode, basis))
            self._learnt[key] = replace(basis, spectrum=spectrum)
        return self._learnt[key]

    def _principal(self, standardize: int, mode: int) -> Basis | None:
        """The eigenvectors of the covariance; None where cosines are as good, or the mode is too long."""
        if self.mean.shape[mode] > LONGEST_DENSE:
            return None
        if (key := ("principal", standardize, mode)) not in self._learnt:
            covariance = self.covariance(standardize, mode)
            cosines = self._cosines(standardize, mode)
            self._learnt[key] = principal_basis(covariance, cosines, self.steps[mode], self.mean.dtype)
        return self._learnt[key]

    @cached_property
    def symmetric_modes(self) -> tuple[int, int] | None:
        """Two modes whose exchange changes no sample beyond its mean, as a connectome's."""
        shape = self.mean.shape
        pairs = [(a, b) for a, b in combinations(range(len(shape)), 2) if shape[a] == shape[b] > 1]
        if not pairs:
            return None
        # An asymmetry in any sample survives in a random mixture of them all.
        mixture = send_like(np.random.default_rng(0).standard_normal(self.samples.n), self.weights)
        mixture -= self.root_weights * (mixture @ self.root_weights) / self.weights.sum()
        probe = self.weighted_sum(mixture) * self.scales[0]
        slack = 1e-4 * probe.abs().max()
        return next((pair for pair in pairs if (probe - probe.transpose(*pair)).abs().max() < slack), None)

    def symmetrised(self, coef: Tensor) -> Tensor:
        """For symmetric samples, the symmetric coefficient that predicts the same."""
        if self.symmetric_modes is None:
            return coef
        return (coef + coef.transpose(*(mode - self.mean.ndim for mode in self.symmetric_modes))) / 2

    def raw_fixed(self, coef: Tensor, targets: Tensor) -> Tensor:
        """The intercept and covariate coefficients, (..., 1 + covariates), that best complete `coef`."""
        fixed = self.fit_fixed(targets - self.score(coef)) @ self.to_raw
        fixed[..., 0] -= coef.flatten(-self.mean.ndim).double() @ self.mean.double().flatten()
        return fixed


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _spectrum(design: Design, standardize: int, mode: int, basis: Basis) -> np.ndarray:
    """The data's variance in each band of a mode's basis, with a mean of 1 over the mode."""
    if basis.matrix is not None:
        matrix = basis.matrix.double()
        variances = (design.covariance(standardize, mode) @ matrix * matrix).sum(0)
    else:
        axis, scale = mode - design.mean.ndim, design.scales[standardize]
        squares = (
            unfold(basis.into(each * scale, axis), mode + 1).square().sum(1) for each in design.some_blocks()
        )
        variances = torch.stack(list(squares)).sum(0)
    values = to_numpy(variances).astype(np.float64).clip(0)
    return np.add.reduceat(values / (values.mean() or 1), basis.edges[:-1]) / np.diff(basis.edges)
