"""A ridge on the entries that go most with y, for a signal in a few scattered ones."""

from dataclasses import KW_ONLY, dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tensorreg import constants
from tensorreg.estimator.arguments import check_seed
from tensorreg.estimator.supervised import SupervisedRegressor
from tensorreg.models.ridge.base import DenseClassifier, DenseModel
from tensorreg.models.ridge.design import Design
from tensorreg.models.ridge.outcomes.training import LinearFit, Training
from tensorreg.models.ridge.relevance import association, held_folds
from tensorreg.models.ridge.spectrum import TINY
from tensorreg.runtime.docstrings import documented
from tensorreg.runtime.memory import spare_memory
from tensorreg.runtime.transfer import send_like
from tensorreg.samples.mapped import mapped


class BaseScreened(DenseModel):
    _title = "Screened ridge"
    _method = "a ridge model of the entries that correlate most with the outcome"

    def _solve(self, training: Training) -> LinearFit:
        design = training.design
        counts = training.observations
        held = held_folds(design, training.inputs.groups, check_seed(self.random_state))
        coef, held_out = fit_screened(design, training.scores()[0], held, float(counts.sum()))
        coef, fixed, held_out = training.on_scale(coef[None], held_out[None], counts)
        return LinearFit(coef[0], fixed[0], held_out[0], counts, {"converged_": True})


def fit_screened(design: Design, targets: Tensor, held: Tensor, count: float) -> tuple[Tensor, Tensor]:
    """The coefficient and the held-out predictions, averaged over sizes and penalties by their errors.

    Each row of `held` ranks the entries without its samples. The last holds none out.
    """
    size = min(constants.MOST_SCREENED, design.samples.sample_size)
    if design.samples.n * size * (len(held) + 8) * design.samples.dtype.itemsize > spare_memory():
        raise MemoryError(f"{len(held) * size:,} entries of each sample")
    ranked = torch.stack(
        [each.flatten().topk(size).indices for each in association(design, targets, 1 - held)]
    )
    centre = design.mean.flatten()[ranked]
    scale = design.scales[1].flatten()[ranked]
    picked = mapped(
        design.samples, lambda block: block.flatten(1)[:, ranked.view(1, -1)], shape=(1, ranked.numel())
    )
    tables = picked.read_slice(0, 0).view(-1, *ranked.shape).sub_(centre).mul_(scale).unbind(1)
    sizes = np.unique(np.minimum(2 ** np.arange(1, size.bit_length() + 1), size))
    fits = [_nested(design, table.double(), targets, seen, sizes) for table, seen in zip(tables, 1 - held)]
    etas = sum(hidden * eta for hidden, (_, eta) in zip(held[:-1], fits))
    squares = ((etas - targets).square() @ design.weights).sum(1)
    shares = (-count / 2 * (squares + TINY).log() / constants.TEMPERATURE).softmax(0)
    slopes = torch.tensordot(shares, fits[-1][0], 1).to(scale.dtype) * scale[-1]
    coef = slopes.new_zeros(len(targets), design.samples.sample_size).index_copy_(1, ranked[-1], slopes)
    return design.symmetrised(coef.view(-1, *design.mean.shape)), torch.tensordot(shares, etas, 1)


def _nested(
    design: Design, table: Tensor, targets: Tensor, seen: Tensor, sizes: np.ndarray
) -> tuple[Tensor, Tensor]:
    """Each candidate's slopes and its predictions for all samples, from a fit to those `seen`.

    A candidate has one of `sizes` of leading entries, and the penalty on an entry grows with its rank.
    """
    train = replace(design, weights=design.weights * seen)
    both = torch.cat([targets, table.T])
    left, features = (both - train.fit_fixed(both) @ design.basis).split([len(targets), table.shape[1]])
    weighted = features * train.root_weights, left * train.root_weights
    # Both ways give the same slopes, and each size takes the one with the smaller matrices.
    is_few = sizes <= max(design.samples.n, sizes[0])
    by_size = [_by_entries(*weighted, sizes[is_few])]
    if not is_few.all():
        by_size.append(_by_samples(*weighted, sizes[~is_few]))
    slopes = torch.cat(by_size, 1).flatten(0, 1)
    # Holding samples out moves the mean of y away from theirs, which says nothing of X.
    shift = targets @ (design.weights / design.weights.sum() - train.weights / train.weights.sum())
    return slopes, slopes @ features + targets - left + shift[:, None] * design.has_intercept


def _by_entries(features: Tensor, targets: Tensor, sizes: np.ndarray) -> Tensor:
    """The slopes, (penalties, sizes, outputs, entries), from the entries' products with each other.

    The leading block of a Cholesky factor is that of the leading entries, so one factor for each penalty
    solves every size.
    """
    most = int(sizes[-1])
    leading = features[:most]
    kept = send_like(np.arange(most) < sizes[:, None], targets)
    penalties = send_like(np.outer(constants.SCREENED_PENALTIES, 1 + np.arange(most)), targets)
    roots = torch.linalg.cholesky_ex(leading @ leading.T + penalties.diag_embed()).L
    halves = torch.linalg.solve_triangular(roots, leading @ targets.T, upper=False)
    right = (halves[:, :, None] * kept.T[..., None]).flatten(2)
    slopes = torch.linalg.solve_triangular(roots.mT, right, upper=True).mT.unflatten(1, (len(sizes), -1))
    return torch.nn.functional.pad(slopes, (0, len(features) - most))


def _by_samples(features: Tensor, targets: Tensor, sizes: np.ndarray) -> Tensor:
    """The same from the samples' products with each other. Each size adds its further entries to the last."""
    places = 1 + np.arange(len(features))
    variances = send_like((places <= sizes[:, None]) / places, targets)
    scaled = variances[-1, :, None] * features
    runs = [slice(start, stop) for start, stop in pairwise([0, *sizes.tolist()])]
    kernels = torch.stack(list(accumulate(features[run].T @ scaled[run] for run in runs)))
    penalties = send_like(np.outer(constants.SCREENED_PENALTIES, np.ones(features.shape[1])), targets)
    roots = torch.linalg.cholesky_ex(kernels + penalties.diag_embed()[:, None]).L
    halves = torch.linalg.solve_triangular(roots, targets.T, upper=False)
    duals = torch.linalg.solve_triangular(roots.mT, halves, upper=True)
    return duals.mT @ features.T * variances[:, None]


@documented()
@dataclass(eq=False, repr=False)
class ScreenedRidge(BaseScreened, SupervisedRegressor):
    """The ensemble's model of the view "strongest". At most 512 entries have a coefficient.

    Parameters
    ----------
    summary_rank, fit_intercept, device, random_state, verbose, missing
    """

    _: KW_ONLY
    summary_rank: int = 2
    fit_intercept: bool = True
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False
    missing: str = "impute"


@dataclass(eq=False, repr=False)
class ScreenedRidgeClassifier(BaseScreened, DenseClassifier):
    """`ScreenedRidge` on classes coded as ±1, turned into calibrated log odds."""

    _: KW_ONLY
    summary_rank: int = 2
    class_weight: Any = None
    fit_intercept: bool = True
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False
    missing: str = "impute"
