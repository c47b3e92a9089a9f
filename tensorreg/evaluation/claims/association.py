"""Whether X goes with y, given the covariates: a kernel test that refits no model."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy import stats
from scipy.special import expit
from torch import Tensor

from tensorreg.algebra import eigh
from tensorreg.evaluation.claims.features import Features, radial_features
from tensorreg.evaluation.claims.residuals import Residuals
from tensorreg.runtime.memory import batches
from tensorreg.runtime.transfer import fetch, send, send_like

FLIPS = 999
_PENALTIES = (0.1, 1.0, 10.0)  # in units of the kernel's mean eigenvalue
_MOST_DIRECTIONS = 8  # of an outcome with many columns
_ROUNDING = 1e-5  # a statistic that varies by less is the same under every flip


def association_pvalue(features: Features, residuals: Residuals) -> float | None:
    """The statistic is the most extreme of the forms r'K(K + λ)⁻¹r, over several kernels K of X.

    Its null distribution comes from flipping the signs of whole units of the residuals r. The flips are the
    same in every call, so no seed moves the p-value. It is None if nothing is left of y to test.
    """
    responses = _directions(residuals.values)
    if not responses.size or residuals.unit_count < 2:
        return None
    basis = send_like(residuals.basis, features.standardised)

    def freed(table: Tensor) -> Tensor:
        table = residuals.whitening.on_device(table)
        return table - basis @ (basis.T @ table)

    radial = radial_features(freed(features.standardised) / send_like(residuals.whitening.roots, basis))
    kernels = [_spectrum(freed(table), table) for table in (*features.tables, radial)]
    parts = [
        torch.cat([filters @ _powers(table, draws) for table, filters in kernels])
        for draws in _draws(responses, residuals, basis.float())
    ]
    [statistics] = fetch(torch.cat(parts, 1).double())
    pvalue = _pvalue_of_best(statistics)
    # Few units have few patterns of signs, and a pattern and its negative give the same statistic.
    return float(max(pvalue, 0.5 ** (residuals.unit_count - 1)))


def _pvalue_of_best(statistics: np.ndarray) -> float:
    """From a row for each statistic, whose first column is the observed one.

    The statistics differ in skewness, so each draw counts by its best rank. Its z-score breaks ties.
    """
    mean = statistics.mean(1, keepdims=True)
    spread = statistics.std(1, keepdims=True)
    varies = (spread > _ROUNDING * mean)[:, 0]
    if not varies.any():
        return 1.0
    scores = (statistics - mean)[varies] / spread[varies]
    ranks = stats.rankdata(scores, "min", axis=1)
    best = (ranks + expit(scores / 10)).max(0)
    return float(np.mean(best >= best[0]))


def _directions(values: np.ndarray) -> np.ndarray:
    """The leading components of the residuals, each at its own size."""
    vectors, sizes, _ = np.linalg.svd(values, full_matrices=False)
    kept = np.flatnonzero(sizes > 1e-6 * sizes[0])[:_MOST_DIRECTIONS]
    return vectors[:, kept] * sizes[kept] / sizes[0].clip(1e-300)


def _spectrum(table: Tensor, before: Tensor) -> tuple[Tensor, Tensor]:
    """The table on its principal axes, and a row of weights on the axes for each penalty and for none."""
    length = table.norm()
    # A table that the covariates explain in full is rounding, and becomes 0.
    table = table * torch.where(length > 1e-5 * before.norm(), len(table) ** 0.5 / length, 0)
    sizes, axes = eigh(table.T @ table)
    filters = [1 / (sizes.clamp_min(0) + penalty) for penalty in _PENALTIES]
    return (table @ axes).float(), torch.stack([*filters, torch.ones_like(sizes)]).float()


def _powers(table: Tensor, draws: Tensor) -> Tensor:
    """Each axis's squared product with each draw, summed over the responses: (n, m), (n, B, k) → (m, B)."""
    return (table.T @ draws.flatten(1)).view(-1, *draws.shape[1:]).square().sum(2)


def _draws(responses: np.ndarray, residuals: Residuals, basis: Tensor) -> Iterator[Tensor]:
    """The observed responses, then batches of flipped ones. Each is (n, B, k), with draws of length 1."""
    yield send_like(responses / np.linalg.norm(responses), basis)[:, None]
    restored = send_like(_restored(responses, residuals), basis)
    signs = np.random.default_rng(0).integers(2, size=(residuals.unit_count, FLIPS), dtype=np.int8) * 2 - 1
    units = send(residuals.units, basis.device)
    for run in batches(FLIPS, 24 * responses.size):
        flipped = send(signs[:, run], basis.device)[units, :, None] * restored[:, None]
        flat = flipped.flatten(1)
        draws = (flat - basis @ (basis.T @ flat)).view_as(flipped)
        yield draws / draws.square().sum((0, 2), keepdim=True).sqrt().clamp_min(1e-20)


def _restored(responses: np.ndarray, residuals: Residuals) -> np.ndarray:
    """A unit's residuals are the smaller, the more the basis leans on that unit. This undoes that.

    It multiplies them by (I − H)^(−1/2), where H is the unit's block of the hat matrix.
    """
    restored = responses.copy()
    sizes = np.bincount(residuals.units)
    by_unit = np.argsort(residuals.units, kind="stable")
    starts = sizes.cumsum() - sizes
    for size in np.unique(sizes):
        rows = by_unit[starts[sizes == size, None] + np.arange(size)]  # (units, size)
        directions, roots, _ = np.linalg.svd(residuals.basis[rows], full_matrices=False)
        left = 1 - roots**2
        stretch = np.where(left > 1e-8, left.clip(1e-8) ** -0.5 - 1, 0)
        restored[rows] += directions @ (stretch[..., None] * (directions.swapaxes(1, 2) @ responses[rows]))
    return restored
