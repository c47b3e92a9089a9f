"""The flat rival's features: the samples flattened, with gaps filled by the training mean.

A ridge fit depends on X only through the inner products of its samples. So wide data are read once, in slabs
of entries, and replaced by at most one feature per training sample, which gives the same fit.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import eigh
from tensorreg.runtime.memory import budget
from tensorreg.runtime.transfer import send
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


def flat_features(arrays: Sequence[Samples], train: np.ndarray) -> list[Tensor]:
    """Two designs for all samples: their entries centred, and standardised, by the `train` rows.

    The entries of the first have a mean variance of 1, so that one grid of penalties serves both. They are in
    float64, on the samples' device.
    """
    first, entries = arrays[0], sum(each.sample_size for each in arrays)
    order = np.r_[train, np.setdiff1d(np.arange(first.n), train)]  # so that the training rows are a view
    rows, count = send(order, first.device), len(train)
    blocks = (pair for samples in arrays for _, *pair in centred_blocks(samples, rows, count))
    if entries <= count:
        table, inverse = (torch.cat(part, -1).double() for part in zip(*blocks))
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
        designs = _principal_scores(products, rounding)
    raw, standardised = designs
    variance = raw[:count].var(0, correction=0).sum()
    raw = raw * torch.where(variance > 0, entries / variance, 1).sqrt()
    places = send(np.unique(order, return_index=True)[1], first.device)
    return [raw[places], standardised[places]]


def centred_blocks(samples: Samples, rows: Tensor, count: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """A run along the first mode, its entries of the `rows`, and 1 / their spreads in the first `count`."""
    for run, slab in samples.slabs(budget(samples.device) // 8):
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
        yield run, block, torch.where(spread > 1e-37, 1 / spread, 0).to(block.dtype)


def _principal_scores(products: Tensor, rounding: float) -> list[Tensor]:
    """Coordinates in the span of the training samples, from each table of products with them.

    The training samples come first. A direction that is only rounding gives a column of zeros.
    """
    values, vectors = eigh(products[:, : products.shape[2]])
    scales = torch.where(values > rounding * values[:, -1:].abs(), values.rsqrt(), 0)
    return list(products @ (vectors * scales[:, None]))
