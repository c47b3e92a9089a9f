"""Tables that stand for X in the test of association. None of them looks at y.

Each table has a row for each sample, and its inner products are those of one form of X. They are exact up to
`_LANDMARKS` samples or entries. Beyond both, X is projected onto that many of its samples (Nyström's method).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import eigh
from tensorreg.evaluation.flat import centred_blocks, flat_features
from tensorreg.runtime.transfer import fetch, send, send_like
from tensorreg.samples import Samples
from tensorreg.samples.resident import ResidentSamples
from tensorreg.samples.survey import survey

_LANDMARKS = 1024
_RADIAL_LANDMARKS = 256
_LEADING = 64  # principal components, in which the curves and the order that X follows are sought
_WINDOWS = 10  # along each mode of a smoothed sample; half as many beyond three modes
_LEAST_POWER = 0.1  # of an entry's variance. It keeps the logarithm of a power near 0 from being an outlier.
_LONGEST = 3.0  # times the length of a long ordinary row


@dataclass(frozen=True, eq=False)
class Features:
    tables: list[Tensor]  # of each array: as given, standardised, smoothed, and the power of its slices
    standardised: Tensor  # of all the arrays together, each with the same total variance

    @classmethod
    def of(cls, arrays: Sequence[Samples], rows: np.ndarray) -> Self:
        """The tables of these `rows`, in their order."""
        tables = []
        standardised = []
        for samples in arrays:
            landmarks = _evenly(_ordinary(samples, rows), _LANDMARKS)
            forms = flat_features([samples], landmarks)
            for summary in _summaries(samples, landmarks):
                is_narrow = summary.shape[1] <= len(landmarks)
                forms.append(
                    summary if is_narrow else flat_features([ResidentSamples(summary)], landmarks)[0]
                )
            forms = [_tamed(form[send(rows, form.device)].double()) for form in forms]
            tables += forms
            standardised.append(forms[1] / forms[1].norm().clamp_min(1e-300))
        return cls(tables, torch.cat(standardised, 1))

    def leading(self) -> np.ndarray:
        """The scores on the leading principal components."""
        table = self.standardised - self.standardised.mean(0)
        if table.shape[1] > _LEADING:
            table = table @ eigh(table.T @ table)[1][:, -_LEADING:]
        return fetch(table)[0]


def radial_features(points: Tensor) -> Tensor:
    """A table whose inner products are a Gaussian kernel, as wide as the points' mean squared distance."""
    points = points - points.mean(0)
    lengths = points.square().sum(1)
    chosen = send(_evenly(np.arange(len(points)), _RADIAL_LANDMARKS), points.device)
    distances = (lengths[:, None] + lengths[chosen] - 2 * points @ points[chosen].T).clamp_min(0)
    kernel = (-distances / (2 * lengths.mean()).clamp_min(1e-300)).exp()
    among_chosen = kernel[chosen]
    among_chosen.diagonal().add_(1e-8)
    root = torch.linalg.cholesky_ex(among_chosen)[0]
    return torch.linalg.solve_triangular(root, kernel.T, upper=False).T


def _evenly(rows: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of the rows. A fixed draw, unlike a stride, cannot fall in step with a design."""
    if len(rows) <= count:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(len(rows), count, replace=False))]


def _ordinary(samples: Samples, rows: np.ndarray) -> np.ndarray:
    """The rows without the wild samples, which would decide the entries' means and spreads."""
    low, high = survey(samples, np.zeros(0, np.int64)).by_sample[:, rows].astype(np.float64)
    is_there = np.isfinite(low)
    if not is_there.any():
        return rows
    level = np.median(low[is_there] / 2 + high[is_there] / 2)
    reach = np.maximum(high - level, level - low)
    limit = _LONGEST * np.quantile(reach[is_there], 0.9)
    return rows[reach <= limit] if limit > 0 else rows


def _tamed(table: Tensor) -> Tensor:
    """Centred, and with wild rows shortened, so that one broken sample cannot hide the rest."""
    lengths = (table - table.mean(0)).norm(dim=1)
    long = max(0, int(0.9 * len(table)) - 1)
    ordinary = (lengths <= lengths.sort().values[long]).to(table.dtype)
    table = table - ordinary @ table / ordinary.sum()
    lengths = table.norm(dim=1)
    limit = _LONGEST * lengths.sort().values[long]
    # Where most samples are equal, as empty lesion maps are, the rest are all there is to see.
    is_wild = (lengths > limit) & (limit > 1e-9 * lengths.max())
    return table * torch.where(is_wild, limit / lengths, 1)[:, None]


def _summaries(samples: Samples, landmarks: np.ndarray) -> list[Tensor]:
    """Of the standardised samples: their sums under broad windows, and the log power of every slice."""
    shape = samples.sample_shape
    like = torch.empty(0, dtype=samples.dtype, device=samples.device)
    count = _WINDOWS if len(shape) <= 3 else _WINDOWS // 2
    windows = [send_like(_windows(size, count), like) for size in shape]
    smoothed = like.new_zeros(samples.n, *(window.shape[1] for window in windows))
    totals = [like.new_zeros(2, samples.n, size) for size in shape]  # of the squares, and their number
    order = np.r_[landmarks, np.setdiff1d(np.arange(samples.n), landmarks)]
    for run, block, scale in centred_blocks(samples, send(order, samples.device), len(landmarks)):
        slab = block.mul_(scale).view(samples.n, -1, *shape[1:])
        part = slab
        for window in reversed([windows[0][run], *windows[1:]]):
            part = (part @ window).movedim(-1, 1)
        smoothed += part
        # A gap or a constant entry is exactly 0, and does not count.
        for side, values in enumerate((slab.square(), slab.sign().abs_())):
            for mode, total in enumerate(totals):
                sums = values.movedim(mode + 1, 1).reshape(samples.n, slab.shape[mode + 1], -1).sum(2)
                total[side, :, run if mode == 0 else slice(None)] += sums
    squares, counts = torch.cat(totals, 2)
    powers = (torch.where(counts > 0, squares / counts, 1) + _LEAST_POWER).log()
    places = send(np.argsort(order), samples.device)
    return [smoothed.flatten(1)[places], powers[places]]


def _windows(size: int, count: int) -> np.ndarray:
    """Gaussian windows along a mode, (size, at most `count`), each as wide as the step between them."""
    centres = np.linspace(0, size - 1, min(size, count))
    return np.exp(-0.5 * ((np.arange(size)[:, None] - centres) / max(1, size / count)) ** 2)
