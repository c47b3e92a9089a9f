"""The flat rival's features: the samples flattened, with gaps filled by the training mean.

A ridge fit depends on X only through the inner products of its samples. So wide data are read once, in slabs
of entries, and replaced by at most one feature per training sample, which gives the same fit.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from tensorreg.labels.outputs import to_numpy
from tensorreg.runtime.memory import budget
from tensorreg.samples import Samples

_MOST_CELLS = 2e7  # of the reduced design


def flat_obstacle(arrays: Sequence[Samples]) -> str | None:
    """Why the flat rival cannot be fitted, if it cannot."""
    if not arrays:
        return "X is not an array of numbers"
    if arrays[0].sharded:
        return "it needs all the samples in one process"
    n, entries = arrays[0].n, sum(each.sample_size for each in arrays)
    if n * min(n, entries) > _MOST_CELLS:
        return f"{n:,} samples of {entries:,} entries are too many for a dense ridge fit"
    return None


def flat_features(arrays: Sequence[Samples], train: np.ndarray) -> list[np.ndarray]:
    """Two designs for all samples: their entries centred, and standardised, by the `train` rows.

    The entries of the first have a mean variance of 1, so that one grid of penalties serves both.
    """
    first, entries = arrays[0], sum(each.sample_size for each in arrays)
    order = np.r_[train, np.setdiff1d(np.arange(first.n), train)]  # so that the training rows are a view
    rows, count = torch.as_tensor(order, device=first.device), len(train)
    blocks = (pair for samples in arrays for pair in _centred_blocks(samples, rows, count))
    if entries <= count:
        table, inverse = (to_numpy(torch.cat(part, -1)).astype(np.float64) for part in zip(*blocks))
        designs = [table, table * inverse]
    else:
        products = torch.zeros(2, len(order), count, dtype=torch.float64, device=first.device)
        for block, scale in blocks:
            if not (varies := scale > 0).all():  # half of a scan lies outside the brain
                block, scale = block[:, varies], scale[varies]
            if len(scale):
                size = block.abs().max().clamp_min(1e-37)  # so that tiny units do not underflow
                products[0] += (block.div_(size) @ block[:count].T).double() * size.double() ** 2
                products[1] += block.mul_(size * scale) @ block[:count].T
        rounding = max(1e-12, 4 * torch.finfo(first.dtype).eps)
        designs = [_principal_scores(each, rounding) for each in to_numpy(products)]
    raw, standardised = (each[np.unique(order, return_index=True)[1]] for each in designs)
    return [raw * np.sqrt(entries / (raw[train].var(0).sum() or 1)), standardised]


def _centred_blocks(samples: Samples, rows: Tensor, count: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Some entries of the `rows`, and one over each one's spread in the first `count`."""
    for _, slab in samples.slabs(budget() // 8):
        block = slab.flatten(1).index_select(0, rows)
        if block.sum(0).isfinite().all():
            block.sub_(block[0].clone())  # which makes a constant entry exactly zero
            block.sub_(block[:count].mean(0))
        else:
            block = block.nan_to_num(torch.nan, torch.nan, torch.nan)
            block = block - block[:count].nanmedian(0).values
            block = (block - block[:count].nanmean(0)).nan_to_num(0)
        size = torch.maximum(block[:count].amax(0), -block[:count].amin(0)).clamp_min(1e-37)
        spread = (block[:count] / size).square_().mean(0).sqrt() * size
        yield block, torch.where(spread > 1e-37, 1 / spread, 0).to(block.dtype)


def _principal_scores(products: np.ndarray, rounding: float) -> np.ndarray:
    """Coordinates in the span of the training samples, from the products with them. Those come first."""
    values, vectors = np.linalg.eigh(products[: products.shape[1]])
    kept = values > rounding * values[-1]
    if not kept.any():
        return np.zeros((len(products), 1))
    return products @ (vectors[:, kept] / np.sqrt(values[kept]))
