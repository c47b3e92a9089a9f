"""The posterior mean of the parts' shares."""

from collections.abc import Mapping
from itertools import combinations_with_replacement

import numpy as np
import torch

from tensorreg.models.blend.judge import Judge, Part
from tensorreg.runtime.memory import batches
from tensorreg.runtime.transfer import fetch, send, send_like

_STEPS = 10  # The mixtures that are weighed have shares that are multiples of 1 / _STEPS.
_LEAST_SHARE = 0.05
_DRAWS = 1024  # The weights of additive parts are averaged over this many quasi-random draws.
_MOST_WEIGHT = 1.2


def competing_shares(judge: Judge, parts: Mapping[str, Part]) -> dict[str, float]:
    """Shares of a few parts, which sum to 1. The first part's errors show how heavy the tails are."""
    etas = torch.stack([part.held_out for part in parts.values()])
    alone = torch.eye(len(parts), dtype=etas.dtype, device=etas.device)
    picks = np.array(list(combinations_with_replacement(range(len(parts)), _STEPS)))
    mixtures = alone[send(picks, etas.device)].mean(1)
    mixed = (torch.tensordot(mixtures[run], etas, 1) for run in batches(len(mixtures), 8 * etas[0].nbytes))
    shares = torch.cat([judge.likelihood(eta, etas[0]) for eta in mixed]).softmax(0) @ mixtures
    shares = shares * (shares >= _LEAST_SHARE)
    return dict(zip(parts, (shares / shares.sum()).tolist()))


def additive_shares(judge: Judge, parts: Mapping[str, Part], base: str) -> dict[str, float]:
    """The w in η = base + Σ w·(a part's η − base), with what they leave of 1 as the share of `base`.

    Each part's η is calibrated. So w is near 1 for all where they tell different things, and sums to about 1
    where they tell the same.
    """
    from scipy.stats import qmc  # slow to import, and only several arrays need it

    # The draws go to the parts by their names, so that the order of the parts decides nothing.
    names = sorted(name for name in parts if name != base)
    null = parts[base].held_out
    changes = torch.stack([parts[name].held_out for name in names]) - null
    draws = send_like(_MOST_WEIGHT * qmc.Sobol(len(names), seed=0).random(_DRAWS) ** 2, null)
    mixed = (null + torch.tensordot(draws[run], changes, 1) for run in batches(_DRAWS, 8 * null.nbytes))
    posterior = torch.cat([judge.likelihood(eta, null) for eta in mixed]).softmax(0)
    weights = dict(zip(names, fetch(posterior @ draws)[0].tolist()))
    return weights | {base: 1 - sum(weights.values())}
