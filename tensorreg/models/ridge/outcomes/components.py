"""Several outcomes at once. They share the priors and their decompositions, and borrow strength.

The standardised outcomes are turned into their principal components. The leading ones choose the priors, and
each gets its own penalty. So what the outcomes have in common is learnt from all, and the rest is shrunk.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from tensorreg import constants
from tensorreg.labels.labels import is_labelled, read_axes
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.ridge.search import RidgeFit, Search
from tensorreg.models.ridge.spectrum import TINY, Spectrum, expand
from tensorreg.runtime.memory import batches
from tensorreg.runtime.transfer import send_like

LEADING = 8  # components that choose the priors
_MOST_PRIORS = 4  # which all the components are then fitted under
_FILLINGS = 8


def is_several(y: Any) -> bool:
    """One column is one outcome."""
    shape = y.shape if hasattr(y, "shape") else np.asarray(y).shape
    return int(np.prod(shape[1:])) > 1


def read_outcomes(y: Any) -> np.ndarray:
    """(n, q) in float64, with NaN where an outcome is missing."""
    try:
        table = np.ma.filled(np.ma.asarray(y if np.ma.isMaskedArray(y) else to_numpy(y), np.float64), np.nan)
    except (TypeError, ValueError):
        raise ValueError(
            "Several outcomes must all be numbers. Fit a classifier for each that is not."
        ) from None
    for position in np.argwhere(np.isinf(table))[:1].tolist():
        raise ValueError(f"y contains infinity at position {tuple(position)}.")
    return table.reshape(len(table), -1)


def outcome_labels(y: Any) -> np.ndarray | None:
    """The names of a table's columns."""
    return read_axes(y)[1][1] if is_labelled(y) and np.ndim(y) == 2 else None


@dataclass(frozen=True)
class Components:
    """The outcomes are about `mean` + scoresᵀ·`loadings`."""

    mean: np.ndarray  # (q,)
    loadings: np.ndarray  # (k, q), in the outcomes' units
    scores: np.ndarray  # (k, n)

    @classmethod
    def of(
        cls, table: np.ndarray, weights: np.ndarray, centred: bool, guess: np.ndarray | None = None
    ) -> Self:
        """A gap is filled from the sample's other outcomes, and from a `guess` of all of them by X."""
        known = ~np.isnan(table)
        shares = known * weights[:, None]
        for column in np.flatnonzero(np.count_nonzero(shares, axis=0) < 2)[:1]:
            raise ValueError(f"Outcome {column} (counting from 0) is known for fewer than two samples.")
        mean = np.nansum(table * shares, 0) / shares.sum(0) * centred
        spread = np.sqrt(np.nansum(np.square(table - mean) * shares, 0) / shares.sum(0))
        spread[spread <= 1e-14 * np.abs(mean)] = 0
        unit = np.where(spread > 0, spread, np.inf)
        start = np.zeros_like(table) if guess is None else (guess - mean) / unit
        scaled = np.where(known, (table - mean) / unit, start)
        root = np.sqrt(weights / weights.sum())[:, None]
        if not known.all():
            scaled = start + _filled(scaled - start, known, root)
        _, sizes, directions = np.linalg.svd(scaled * root, full_matrices=False)
        directions = directions[: max(1, np.count_nonzero(sizes > 1e-7 * sizes[0]))]
        return cls(mean, directions * spread, directions @ scaled.T)


def _filled(errors: np.ndarray, known: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Regularised iterative PCA (Josse and Husson 2012), in which the mean variance counts as noise."""
    for _ in range(_FILLINGS):
        _, sizes, directions = np.linalg.svd(errors * root, full_matrices=False)
        variances = np.square(sizes)
        noise = variances[1:].mean() if len(sizes) > 1 else variances[0]
        kept = (1 - noise / variances.clip(1e-300)).clip(0)
        errors = np.where(known, errors, (errors @ directions.T * kept) @ directions)
    return errors


def fit_components(search: Search, fit: RidgeFit, scores: Tensor) -> RidgeFit:
    """All the `scores` (k, n), each at its own penalty, under the leading ones' priors in `fit`."""
    design, space, shares = search.design, search.space, fit.shares[:, 0]
    every = Search(search.leave_out, space, scores[:, None])
    chosen = [at for at in np.argsort(-shares, kind="stable")[:_MOST_PRIORS] if shares[at]]
    priors = [space.prior(design, fit.trials[at].choice) for at in chosen]
    errors, solutions = torch.zeros_like(every.targets), []
    for at, spectrum in zip(chosen, Spectrum.of(design, priors)):
        unit, share = space.alpha_unit(design, fit.trials[at].choice), shares[at] / shares[chosen].sum()
        grid = send_like(
            spectrum.grid() if space.alpha is None else [max(space.alpha / unit, 1e-12 * spectrum.size)],
            scores,
        )
        shared = (grid * unit / float(fit.trials[at].alphas)).log().square() / (
            2 * constants.OUTCOME_SPREAD**2
        )
        parts = []
        for run in batches(len(scores), 32 * len(grid) * design.samples.n):
            responses = every.responses[run]
            held = search.leave_out.errors(spectrum, responses, every.plain[run], grid)
            likelihood = -every.count / 2 * (held.square().sum((1, 3)) + TINY).log()
            posterior = (likelihood - shared).nan_to_num().softmax(1)
            errors[run] += share * torch.einsum("boan,ba->bon", held.nan_to_num(0, 0, 0), posterior)
            parts.append(share * spectrum.solve_mixed(responses, grid, posterior))
        solutions.append(torch.cat(parts))
    design.forget_cells()
    coef = sum(expand(design, priors, solutions), design.mean.new_zeros(()))
    return replace(
        fit, coef=design.symmetrised(coef).transpose(0, 1), held_out=every.predictions(errors).transpose(0, 1)
    )
