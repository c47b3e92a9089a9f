"""How much each part counts: shares among an array's views, and then a weight for each array."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from tensorreg.estimator import constants
from tensorreg.models.auto.blend import Judge, mix
from tensorreg.models.ridge.base import Part
from tensorreg.runtime.memory import batches
from tensorreg.runtime.transfer import fetch, send_like

LINEAR, STRONGEST = "linear", "strongest"
BASE = ""  # the key of the model without X, which stands in for an array that a subject lacks
_DRAWS = 1024  # of the arrays' weights
_MOST_WEIGHT = 1.2


@dataclass(frozen=True)
class Mixture:
    """η = levels + Σ multipliers[key]·(that part's η)."""

    multipliers: dict[str, float]
    levels: np.ndarray  # (outputs,)


def view_shares(judge: Judge, parts: dict[str, Part]) -> dict[str, float]:
    """The posterior mean, but the linear model alone unless the blend is clearly better."""
    shares = mix(judge, parts, {LINEAR: constants.LINEAR_FAVOUR})
    if LINEAR not in parts:
        return shares
    mixed, linear = blended(parts, shares), parts[LINEAR].held_out
    gain = float(judge.likelihood(torch.stack([linear, mixed]), linear).diff())
    clearly = gain >= constants.VIEWS_GAIN and judge.lead(mixed, linear) >= constants.VIEWS_LEAD
    return shares if clearly else {name: float(name == LINEAR) for name in parts}


def blended(parts: dict[str, Part], shares: dict[str, float]) -> Tensor:
    return torch.stack([share * parts[name].held_out for name, share in shares.items()]).sum(0)


def calibrated(
    judge: Judge, parts: dict[str, Part], shares: dict[str, float], sources: int = 1
) -> tuple[Mixture, Tensor]:
    """A blend of several log odds is calibrated once more. Also returns its held-out predictions.

    That may only lower its confidence. The parts were picked for these very predictions, so a blend of noise
    would seem to deserve more.
    """
    used = {name: share for name, share in shares.items() if share}
    eta = blended(parts, used)
    if len(used) > 1:
        gain, levels = judge.recalibration(eta, sources)
        factor, shifts = fetch(gain, levels)
        if factor < 1:
            lowered = {name: float(factor * own) for name, own in used.items()}
            return Mixture(lowered, shifts), gain * eta + levels[:, None]
    return Mixture(used, np.zeros(len(eta))), eta


def array_weights(judge: Judge, base: Tensor, etas: Tensor) -> np.ndarray:
    """The posterior mean of w in η = base + Σ w·(an array's η − base).

    Each array's η is calibrated. So w is near 1 for all where they tell different things, and sums to about 1
    where they tell the same.
    """
    draws = send_like(_MOST_WEIGHT * qmc.Sobol(len(etas), seed=0).random(_DRAWS) ** 2, base)
    mixed = (base + torch.tensordot(draws[run], etas - base, 1) for run in batches(_DRAWS, 8 * base.nbytes))
    posterior = torch.cat([judge.likelihood(each, base) for each in mixed]).softmax(0)
    return fetch(posterior @ draws)[0]
