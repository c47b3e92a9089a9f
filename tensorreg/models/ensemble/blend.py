"""How much each part counts: shares among an array's views, and then a weight for each array."""

from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from tensorreg import constants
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
    """η = levels + Σ multipliers[key]·(that part's η), over the parts of the arrays that a subject has.

    Each of those `arrays` also takes its weight from the model without X, and adds levels of its own.
    """

    multipliers: dict[str, float]
    levels: np.ndarray  # (outputs,)
    arrays: dict[str, tuple[float, np.ndarray]] = field(default_factory=dict)


def view_shares(judge: Judge, parts: dict[str, Part], arrays: int = 1) -> dict[str, float]:
    """The posterior mean, but the linear model alone unless the blend is clearly better.

    Among several `arrays` that takes more, since one whose views are lucky would outweigh the others.
    """
    shares = mix(judge, parts, {LINEAR: constants.LINEAR_FAVOUR})
    if LINEAR not in parts:
        return shares
    mixed, linear = blended(parts, shares), parts[LINEAR].held_out
    gain = float(judge.likelihood(torch.stack([linear, mixed]), linear).diff())
    needed = constants.VIEWS_GAIN + constants.ARRAYS_LUCK * np.log(arrays)
    clearly = gain >= needed and judge.lead(mixed, linear) >= constants.VIEWS_LEAD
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


def level_among(judge: Judge, base: Tensor, members: Tensor) -> np.ndarray:
    """How far the intercept of the model without X would move for these subjects alone, by a Newton step.

    An array's own model has learnt that. It is taken off, so that merely having the array predicts nothing.
    """
    weights = judge.weights * torch.stack([members, torch.ones_like(members)])
    if judge.classifies:
        fitted = base.sigmoid() if len(base) == 1 else base.softmax(0)
        bend = fitted * (1 - fitted) if len(base) == 1 else fitted
    else:
        fitted, bend = base, torch.ones_like(base)
    steps = (judge.targets[-len(base) :] - fitted) @ weights.T / (bend @ weights.T)
    return fetch(steps[:, 0] - steps[:, 1])[0]


def array_weights(judge: Judge, base: Tensor, etas: Tensor) -> np.ndarray:
    """The posterior mean of w in η = base + Σ w·(an array's η − base).

    Each array's η is calibrated. So w is near 1 for all where they tell different things, and sums to about 1
    where they tell the same.
    """
    draws = send_like(_MOST_WEIGHT * qmc.Sobol(len(etas), seed=0).random(_DRAWS) ** 2, base)
    mixed = (base + torch.tensordot(draws[run], etas - base, 1) for run in batches(_DRAWS, 8 * base.nbytes))
    posterior = torch.cat([judge.likelihood(each, base) for each in mixed]).softmax(0)
    return fetch(posterior @ draws)[0]
