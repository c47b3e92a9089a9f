"""How much each component matters. Its weight cannot say, since that depends on the units of X."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tensorreg.labels.outputs import to_numpy
from tensorreg.runtime.memory import batches, budget
from tensorreg.runtime.transfer import fetch, send, send_like
from tensorreg.samples import Samples

Form = tuple[Tensor, Sequence[Tensor]]  # weights (R,), and a factor (p_d, R) for each mode

_BALANCING_SWEEPS = 10


def component_scores(samples: Samples, form: Form, scale: Tensor | None) -> Tensor:
    """Each component's part of ⟨coef, Xᵢ⟩, (R, n). The components describe the coefficient of X·`scale`."""
    weights, factors = form
    vectors = [send(to_numpy(factor.T), samples.device, samples.dtype) for factor in factors]
    scale = None if scale is None else scale.to(samples.dtype)[None]
    mode = int(np.argmin(samples.sample_shape))
    each = 2 * (samples.sample_size + samples.n * samples.sample_shape[mode]) * samples.dtype.itemsize
    parts = [vectors[0].new_zeros(0, samples.n)]
    for run in batches(len(weights), each, budget(samples.device)) if len(weights) else ():
        reduced = samples.reduce([vector[run] for vector in vectors], mode, scale)
        parts.append(torch.einsum("rpn,rp->rn", reduced, vectors[mode][run]))
    return torch.cat(parts) * send_like(to_numpy(weights), parts[0])[:, None]


def variance_shares(scores: np.ndarray, outputs: np.ndarray, sample_weight: np.ndarray) -> np.ndarray:
    """Split the variance of each output's score among its components, whose `scores` are (R, n).

    The variance of a sum is the sum of its terms' covariances with it. A term that mostly cancels others has
    a negative one, and counts as 0.
    """
    share = sample_weight / sample_weight.sum(dtype=np.float64)
    centred = scores - (scores @ share)[:, None]
    totals = np.zeros((outputs.max(initial=0) + 1, centred.shape[1]))
    np.add.at(totals, outputs, centred)
    parts = np.maximum((centred * totals[outputs]) @ share, 0)
    return parts / (parts.sum() or 1.0)


def importances(samples: Samples, weights: Tensor, forms: Sequence[Form], scale: Tensor | None) -> np.ndarray:
    """The shares of the components of all outputs, in the order of `forms`, which has one for each output."""
    sizes, factors = zip(*forms)
    joined = torch.cat(sizes), [torch.cat(mode, 1) for mode in zip(*factors)]
    outputs = np.repeat(np.arange(len(forms)), list(map(len, sizes)))
    scores, shares = fetch(component_scores(samples, joined, scale), weights)
    return variance_shares(scores, outputs, shares)


def mode_spreads(spread: Tensor) -> list[Tensor]:
    """The unit of each index of each mode: vectors whose outer product follows the entries' `spread`.

    Divided by it, every slice has a mean variance of 1 (Sinkhorn's balancing), whatever its units were.
    Unlike a scale for each entry, it keeps a component a component. A constant slice gets 0.
    """
    rest, varies, modes = spread.double().square(), spread > 0, range(spread.ndim)
    counts = [_slice_sums(varies, mode).clamp_min(1) for mode in modes]
    variances = [torch.ones_like(count, dtype=rest.dtype) for count in counts]
    for _ in range(_BALANCING_SWEEPS):
        for mode in modes:
            step = _slice_sums(rest, mode) / counts[mode]
            variances[mode] *= step
            rest /= torch.where(step > 0, step, 1)
    return [variance.flatten().sqrt() for variance in variances]


def _slice_sums(array: Tensor, mode: int) -> Tensor:
    return array.sum_to_size([size if axis == mode else 1 for axis, size in enumerate(array.shape)]).clone()
