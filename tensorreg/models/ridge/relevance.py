"""More prior variance for the entries that go with y, for signals that lie in a part of the array."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tensorreg import constants
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.ridge.bands.bases import Basis
from tensorreg.models.ridge.bands.kernels import Prior
from tensorreg.models.ridge.design import Design
from tensorreg.models.ridge.search import RidgeFit, Search
from tensorreg.models.ridge.spectrum import Spectrum, expand
from tensorreg.runtime.memory import batches, budget
from tensorreg.runtime.transfer import fetch, send_like
from tensorreg.samples.mapped import mapped
from tensorreg.selection.folds import counted_splits
from tensorreg.study.reuse import reused

_FOLDS = 5


def association(design: Design, targets: Tensor, seen: Tensor) -> Iterator[Tensor]:
    """Each entry's squared correlation with what the fixed effects leave of the targets, up to a factor.

    There is one array for each row of `seen`, which marks the samples that it may learn from.
    """
    roots, fixed, values = fetch((design.weights * seen).sqrt(), design.basis, targets)
    residuals = []
    for root in roots:
        left = values * root
        left -= np.linalg.lstsq((fixed * root).T, left.T, rcond=1e-5)[0].T @ (fixed * root)
        residuals.append(left / max(np.linalg.norm(left), 1e-300))
    for run in batches(len(seen), len(targets) * design.mean.nbytes, budget(seen.device)):
        for sums in design.weighted_sum(send_like(residuals[run], targets)):
            yield design.symmetrised((sums * design.scales[1]).square().sum(0))


def focused(design: Design, prior: Prior, targets: Tensor, seen: Tensor) -> list[Prior]:
    """`prior`, with variances that follow each `association`."""
    count, leading = (design.scales[1] > 0).sum(), list(map(_leading, prior.bases, prior.variances))
    relevances = ((own * (count / own.sum())).nan_to_num(1.0) for own in association(design, targets, seen))
    return [
        Prior(prior.scale * (own + constants.LEAST_RELEVANCE).sqrt(), prior.bases, leading)
        for own in relevances
    ]


def _leading(basis: Basis, variances: np.ndarray | None) -> np.ndarray | None:
    """Without the last bands if they add next to nothing. They are the widest, and slow every fold."""
    if variances is None or len(variances) == 1:
        return variances
    parts = variances * np.diff(basis.edges) * (basis.spectrum() + constants.FLOOR)
    return variances * (parts.cumsum() - parts < constants.KEPT_VARIANCE * parts.sum())


def _by_size(design: Design) -> np.ndarray:
    """The samples by their distance from the mean, so that folds do not depend on the order they came in."""
    squares = mapped(design.samples, lambda block: ((block - design.mean) * design.scales[0]).square())
    return np.argsort(to_numpy(squares.score(torch.ones_like(design.mean)[None])[0]), kind="stable")


def held_folds(design: Design, groups: np.ndarray | None, seed: int) -> Tensor:
    """0/1 rows that mark each fold's samples, and a last one that marks none."""

    def draw() -> Tensor:
        tests = [test for _, test in counted_splits(_FOLDS, _by_size(design), groups, None, seed)]
        marks = [np.isin(np.arange(design.samples.n), test) for test in [*tests, tests[0][:0]]]
        return send_like(marks, design.weights)

    return reused(design, ("held", groups, seed), draw, lambda held: held.nbytes)


def refit_focused(search: Search, fit: RidgeFit, groups: np.ndarray | None, seed: int) -> RidgeFit:
    """The best prior of `fit`, to one response, made `focused`.

    A sample's held-out residual comes from a prior that its fold had no part in.
    """
    design, leave_out, trial = search.design, search.leave_out, fit.trials[fit.winner]
    prior, unit = search.space.prior(design, trial.choice), search.space.alpha_unit(design, trial.choice)
    penalties = np.array(constants.FOCUSED_PENALTIES if search.space.alpha is None else [1.0])
    penalties *= max(float(trial.alphas), 1e-12 * trial.size) / unit
    held = held_folds(design, groups, seed)
    priors, grid = focused(design, prior, search.targets[0], 1 - held), send_like(penalties, held)
    errors = search.targets.new_zeros(1, search.targets.shape[1], len(grid), design.samples.n)
    done = 0
    for spectrum in Spectrum.in_batches(design, priors, search.targets.shape[1]):
        count = len(spectrum.known)
        by_fold = leave_out.errors(spectrum, search.responses, search.plain, grid.expand(count, -1))
        errors += torch.where(held[done : done + count, None, None, None] > 0, by_fold, 0).sum(0)
        done += count
    best = int(errors.square().sum((0, 1, 3)).argmin())
    solution = spectrum.solve(search.responses, grid[best].expand(count, 1))[-1]  # the last has seen them all
    [coef] = expand(design, priors[-1:], [solution])
    alone = fit.with_winner_alone(penalties[best] * unit)
    return replace(alone, coef=design.symmetrised(coef), held_out=search.predictions(errors[:, :, best]))
