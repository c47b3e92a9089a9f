"""NaN and infinity in a supervised model's X: entries that are never there, and gaps."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tensorreg.estimator.imputer import Imputer
from tensorreg.estimator.imputer_fit import fit_imputer
from tensorreg.labels.messages import caller_level, nonfinite_error
from tensorreg.labels.outputs import to_numpy
from tensorreg.runtime.transfer import send
from tensorreg.samples import Samples
from tensorreg.samples.mapped import mapped, presence, settled


@dataclass(frozen=True)
class Gaps:
    """What a fit learnt of its X's holes."""

    excluded: np.ndarray | None = None  # the entries that no training sample has
    imputer: Imputer | None = None
    filled_share: float = 0.0  # of the other entries of the training samples
    # Complete samples and their weights, if the imputer's mean and spread are just their `Samples.moments`.
    measured: tuple[Samples, Tensor] | None = None

    def moments(self, samples: Samples, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Each entry's mean and standard deviation, without new passes over X if the imputer has them."""
        if self.imputer and self.measured and self.measured[0] is samples and self.measured[1] is weights:
            return send(self.imputer.mean, samples.device), send(self.imputer.spread, samples.device)
        means, spreads = samples.moments(weights[None])
        return means[0], spreads[0]


def learn_gaps(
    samples: Samples,
    weights: Tensor,
    response: np.ndarray | None,
    complete: bool,
    order: np.ndarray | None = None,
) -> tuple[Samples, Gaps]:
    """Finite training samples. Gaps are filled given a `response` to validate the fill on, else refused.

    The imputer draws some of the samples, and takes them in `order` for that.
    """
    excluded, share = None, 0.0
    if not complete:
        used = (weights > 0).to(weights.dtype)
        counts = to_numpy(presence(samples).weighted_sum(used[None])[0]).astype(np.float64)
        if not counts.any():
            raise ValueError("X holds only NaN or infinity.")
        share = float(1 - counts[counts > 0].mean() / float(used.sum()))
        excluded = None if counts.all() else counts == 0
        samples = _without(samples, excluded)
    imputer = None
    if response is not None and order is None:
        imputer = fit_imputer(samples, weights, response, complete=share == 0)
    elif response is not None and order is not None:
        ordered_weights = weights[send(order, weights.device)]
        imputer = fit_imputer(samples.select(order), ordered_weights, response[order], complete=share == 0)
    if not complete:
        samples = _filled(samples, Gaps(excluded, imputer), weights > 0)
    if excluded is not None:
        warnings.warn(
            f"{excluded.sum():,} entries are NaN or infinite in every sample. "
            "They are left out, with coefficient 0.",
            stacklevel=caller_level(),
        )
    is_measured = complete and imputer is not None and bool(weights.all())
    return samples, Gaps(excluded, imputer, share, (samples, weights) if is_measured else None)


def close_gaps(samples: Samples, gaps: Gaps) -> Samples:
    """New samples that have gaps, made finite as the training samples were."""
    return _filled(_without(samples, gaps.excluded), gaps, True)


def _without(samples: Samples, excluded: np.ndarray | None) -> Samples:
    if excluded is None:
        return samples
    mask = torch.as_tensor(excluded, device=samples.device)
    return mapped(samples, lambda block: block.masked_fill(mask, 0))


def _filled(samples: Samples, gaps: Gaps, used: Tensor | bool) -> Samples:
    found = samples.first_nonfinite()
    if found is None:
        return settled(samples, costly=False)
    if gaps.imputer is None:
        raise nonfinite_error("X", *found, 'remove that sample, or fit with missing="impute" to fill gaps')
    kept = np.ones(samples.sample_shape, bool) if gaps.excluded is None else ~gaps.excluded
    counts = presence(samples).score(torch.tensor(kept[None], dtype=samples.dtype, device=samples.device))
    if empty := ((counts[0] == 0) & used).nonzero()[:, 0].tolist():
        warnings.warn(
            f"{len(empty)} sample(s) of X have no entry at all, the first at position {empty[0]}. "
            "They are filled with the training mean.",
            stacklevel=caller_level(),
        )
    if infinite := mapped(samples, lambda block: block.masked_fill(block.isnan(), 0)).first_nonfinite():
        message = f"X contains infinity, first at position {infinite[0]}. It is filled as a gap is."
        warnings.warn(message, stacklevel=caller_level())
    fill = gaps.imputer.filler(samples.dtype, samples.device)
    return settled(mapped(samples, fill), costly=bool(gaps.imputer.variances))
