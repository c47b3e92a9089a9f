"""Choosing among the candidates whose coefficient has zeros, and saying what those cost."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import outer_rows
from tensorreg.labels.messages import caller_level
from tensorreg.selection.results import best_index


@dataclass(frozen=True)
class Candidate:
    score: float  # higher is better
    zeros: float  # the share of the coefficient's entries that the penalty has set to zero


def zero_shares(fits: Sequence[Sequence[Tensor]]) -> list[float]:
    """The share of zeros in the coefficient of each fit, given its factors as (..., rank, p_d)."""
    shares = []
    for factors in fits:
        supports = outer_rows([(factor != 0).flatten(0, -2).float() for factor in factors])
        is_used = supports.view(-1, factors[0].shape[-2], supports.shape[1]).any(1)
        shares.append((~is_used).double().mean())
    return torch.stack(shares).tolist()


def best_sparse(candidates: Sequence[Candidate]) -> int | None:
    """The best of those with zeros, if there is any.

    An empty model has no pattern to read, so it counts only if no model does better, or no other is sparse.
    """
    scores = np.array([each.score for each in candidates])
    zeros = np.array([each.zeros for each in candidates])
    is_empty = zeros == 1
    for allowed in (is_empty & (scores >= np.nanmax(scores)), (zeros > 0) & ~is_empty, is_empty):
        if np.isfinite(scores[allowed]).any():
            return best_index(np.where(allowed, scores, -np.inf))
    return None


def sparsest(candidates: Sequence[Candidate], standard_error: Callable[[int, int], float]) -> int:
    """The one with the most zeros among those that trail `best_sparse` by at most a standard error.

    `standard_error` gives that of the first candidate's lead over the second.
    """
    best = best_sparse(candidates)
    if best is None:
        raise ValueError(
            "sparsity='required', but no candidate has a zero. Allow a stronger lasso penalty, or leave "
            "the grid of penalties to the data."
        )
    near = [
        place
        for place, each in enumerate(candidates)
        if 0 < each.zeros < 1 and candidates[best].score - each.score <= standard_error(best, place)
    ]
    return max([best, *near], key=lambda place: (candidates[place].zeros, candidates[place].score))


def warn_if_nothing_is_left(candidates: Sequence[Candidate], chosen: int) -> None:
    if candidates[chosen].zeros == 1 and any(each.score > candidates[chosen].score for each in candidates):
        warnings.warn(
            "Every candidate was either dense or empty, so sparsity='required' gives an empty model. The "
            "signal may involve all the entries: try sparsity='allowed'.",
            stacklevel=caller_level(),
        )


def sparsity_scores(candidates: Sequence[Candidate], chosen: int) -> dict[str, float]:
    """`sparsity_scores_`. Without a candidate that has zeros, it has no entry "sparse"."""
    scores = {"chosen": candidates[chosen].score, "best": max(each.score for each in candidates)}
    sparse = best_sparse(candidates)
    return scores if sparse is None else scores | {"sparse": candidates[sparse].score}
