"""Choosing among the candidates whose coefficient has zeros, and saying what those cost."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import outer_rows
from tensorreg.selection.results import best_index


@dataclass(frozen=True)
class Candidate:
    score: float  # higher is better
    standard_error: float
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
    """The best of those with zeros, if there is any."""
    scores = np.array([each.score if each.zeros > 0 else -np.inf for each in candidates])
    return best_index(scores) if np.isfinite(scores).any() else None


def sparsest(candidates: Sequence[Candidate]) -> int:
    """The one with the most zeros among those within a standard error of the best with any zeros.

    An empty model has no pattern to read, so it is taken only if it is that best one itself.
    """
    best = best_sparse(candidates)
    if best is None:
        raise ValueError(
            "sparsity='required', but no candidate has a zero. Allow a stronger lasso penalty, or leave "
            "the grid of penalties to the data."
        )
    bar = candidates[best].score - np.nan_to_num(candidates[best].standard_error)
    near = [place for place, each in enumerate(candidates) if each.score >= bar and 0 < each.zeros < 1]
    return max([best, *near], key=lambda place: (candidates[place].zeros, candidates[place].score))


def sparsity_scores(candidates: Sequence[Candidate], chosen: int) -> dict[str, float]:
    """`sparsity_scores_`. Without a candidate that has zeros, it has no entry "sparse"."""
    scores = {"chosen": candidates[chosen].score, "best": max(each.score for each in candidates)}
    sparse = best_sparse(candidates)
    return scores if sparse is None else scores | {"sparse": candidates[sparse].score}
