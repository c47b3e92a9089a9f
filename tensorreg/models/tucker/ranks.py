"""The choice of a rank for each mode: by BIC, and by what halves of the samples find again."""

from collections.abc import Sequence
from math import inf, log, prod

import numpy as np
import torch
from torch import Tensor

from tensorreg.labels.outputs import to_numpy
from tensorreg.models.parafac.solver.descent import Limits, exact_below
from tensorreg.models.parafac.solver.entries import Entries, hold
from tensorreg.models.parafac.solver.sampling import generator
from tensorreg.models.tucker.solve import TuckerFit, attainable, first_fill, fit_tucker, truncate

_SEARCH = Limits(1e-4, 50)
_SPLITS = 4
_SAME_SPAN = 0.9  # a cosine in one mode; over two modes it is the 0.8 that PARAFAC needs
_MOST_ROUNDS = 20


def _bic(entries: Entries, errors: np.ndarray | float, ranks: Sequence[np.ndarray | int]) -> np.ndarray:
    """n·log(RSS) + log(n)·df. The factors count as subspaces, whose rotations the core takes up."""
    parameters = prod(ranks) + sum(rank * (size - rank) for rank, size in zip(ranks, entries.shape))
    floor = max(exact_below(entries), np.finfo(float).tiny)
    value = entries.count * np.log(np.maximum(errors, floor)) + log(entries.count) * parameters
    return np.where(parameters <= 0.8 * entries.count, value, inf)


def _proposal(entries: Entries, filled: Tensor, limits: Sequence[int]) -> tuple[int, ...]:
    """The best ranks for a tensor without gaps, judged by the leading blocks of one wide core."""
    core = truncate(filled, attainable(limits, entries.shape))[0]
    explained = np.square(to_numpy(core), dtype=np.float64)
    for mode in range(explained.ndim):
        explained = explained.cumsum(mode)
    total = float(torch.linalg.vector_norm(filled, dtype=torch.float64)) ** 2
    values = _bic(entries, total - explained, list(np.indices(explained.shape) + 1))
    return attainable([int(at) + 1 for at in np.unravel_index(values.argmin(), values.shape)], entries.shape)


def _neighbours(ranks: tuple[int, ...], limits: Sequence[int], shape: Sequence[int]) -> set[tuple[int, ...]]:
    steps = [*np.eye(len(ranks), dtype=int), np.ones(len(ranks), int)]
    moved = (np.clip(np.add(ranks, sign * step), 1, limits).tolist() for step in steps for sign in (1, -1))
    return {attainable(each, shape) for each in moved}


def fit_by_bic(entries: Entries, limits: Sequence[int]) -> TuckerFit:
    """A rough fit at the ranks, up to `limits`, that none of their neighbours improves on."""
    values, observed = entries.slab(slice(None))
    filled = first_fill(entries)
    fits: dict[tuple[int, ...], TuckerFit] = {}
    wanted = {_proposal(entries, filled, limits)}
    for _ in range(_MOST_ROUNDS):
        fits |= {ranks: fit_tucker(entries, ranks, _SEARCH, filled) for ranks in sorted(wanted)}
        best = min(
            fits.values(),
            key=lambda fit: (float(_bic(entries, fit.squared_error, fit.ranks)), sum(fit.ranks)),
        )
        wanted = _neighbours(best.ranks, limits, entries.shape)
        if observed is not None:
            filled = torch.where(observed, values, best.dense())
            wanted.add(_proposal(entries, filled, limits))
        if not (wanted := wanted - fits.keys()):
            break
    return best


def stable_limits(entries: Entries, whole: TuckerFit, present: np.ndarray, seed: int) -> list[int]:
    """For each mode but the samples', the most leading components whose span halves find again.

    That is so if the median cosine of the largest angle between the spans is high. A span, unlike its single
    components, stays the same where two of them are of nearly one size. No half begins at the whole fit.
    """
    values, observed = entries.slab(slice(None))
    rng = generator(seed, "splits")
    splits = (np.array_split(rng.permutation(np.flatnonzero(present)), 2) for _ in range(_SPLITS))
    halves = [torch.as_tensor(half, device=entries.device) for split in splits for half in split]
    cosines = np.zeros((len(halves), len(whole.ranks) - 1, max(whole.ranks)))
    for rows, by_mode in zip(halves, cosines):
        half = hold(values[rows], None if observed is None else observed[rows])
        factors = fit_tucker(half, attainable(whole.ranks, half.shape), _SEARCH).factors
        for row, ours, theirs in zip(by_mode, whole.factors[1:], factors[1:]):
            products = to_numpy(ours.T @ theirs)
            for count in range(1, min(products.shape) + 1):
                row[count - 1] = np.linalg.svd(products[:count, :count], compute_uv=False).min()
    # What one sample alone causes is in exactly half of the halves, so the lower median rejects it.
    agreed = np.quantile(cosines, 0.5, axis=0, method="lower") >= _SAME_SPAN
    for mode, size in enumerate(entries.shape[1:]):
        # Any half finds the whole space again, so that counts only if it finds the step before.
        if 1 < size <= agreed.shape[1]:
            agreed[mode, size - 1] &= agreed[mode, size - 2]
    return [int(np.flatnonzero(row).max(initial=-1)) + 1 for row in agreed]
