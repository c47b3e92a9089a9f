"""Keeping outlying samples within the range of the others, in training and at predict."""

import numpy as np
import torch
from torch import Tensor

from tensorreg.runtime.transfer import fetch, send_like
from tensorreg.samples import Samples
from tensorreg.samples.mapped import mapped, settled
from tensorreg.samples.survey import survey
from tensorreg.study.reuse import bytes_held, reused
from tensorreg.views.base import median, some_samples

_FAR = 5.0  # times as far from the median sample as is usual
_MOST_FAR = 0.1  # the share of samples that can be exceptions; more are a second population
# How far a sample may lie beyond the limits, in units of their width. The first bounds the root mean square
# over its entries, and the second any one entry.
_EXCESS = 0.4
_LONE_EXCESS = 3.0


def clip_outliers(samples: Samples) -> tuple[np.ndarray, Samples]:
    """The limits of the training samples, and those samples within them."""
    limits, outlying = reused(
        samples, ("limits",), lambda: learn_limits(samples), lambda learnt: learnt[0].nbytes
    )
    if outlying:
        return limits, reused(samples, ("clipped",), lambda: within(samples, limits), bytes_held)
    return limits, samples


def learn_limits(samples: Samples) -> tuple[np.ndarray, bool]:
    """Each entry's lowest and highest value among the ordinary samples, and whether there are others."""
    block = some_samples(samples, 100)
    centre = median(block)
    spread = median((block - centre).abs())
    spread = torch.maximum(spread, spread.mean() / 10)  # an entry that is mostly 0 has no scale of its own
    scale = torch.where(spread > 0, 1 / spread, 0)

    def distance(block: Tensor) -> Tensor:
        return torch.linalg.vector_norm(((block - centre) * scale).flatten(1), dim=1, keepdim=True)

    [distances] = fetch(mapped(samples, distance, shape=(1,)).read_slice(0, 0)[:, 0])
    far = distances > max(_FAR * np.median(distances), np.quantile(distances, 1 - _MOST_FAR))
    ordinary = samples.select(~far) if far.any() else samples
    return survey(ordinary, np.zeros(0, np.int64)).by_entry, bool(far.any())


def within(samples: Samples, limits: np.ndarray) -> Samples:
    """A sample that lies well beyond `limits` is clipped to them. The others stay exactly as they are."""
    low, high = send_like(limits, torch.empty(0, dtype=samples.dtype, device=samples.device))
    scale = torch.where(high > low, 1 / (high - low), 0)
    reach = _EXCESS * max(1, int(np.count_nonzero(limits[1] > limits[0]))) ** 0.5

    def change(block: Tensor) -> Tensor:
        clipped = block.clamp(low, high)
        excess = ((block - clipped) * scale).flatten(1)
        far = (torch.linalg.vector_norm(excess, dim=1) > reach) | (excess.abs().amax(1) > _LONE_EXCESS)
        return torch.where(far.view(-1, *[1] * low.ndim), clipped, block)

    return settled(mapped(samples, change), costly=False)
