"""Each response's coefficient, as the sum of its solutions under several priors.

Priors with one frame differ only in their variances. So their solutions are rotated into its bases together,
summed there, and rotated back once.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from tensorreg.models.ridge.bands.kernels import Prior
from tensorreg.models.ridge.design import Design
from tensorreg.runtime.memory import batches, budget
from tensorreg.runtime.transfer import send, send_like

_CACHED_BYTES = 2**21  # of the solutions that the CPU rotates at a time


@dataclass(frozen=True)
class Terms:
    """The terms of the sums. Each is what `Spectrum.solve` returned for a response, times its share."""

    solutions: Tensor  # (terms, outputs, …)
    priors: np.ndarray  # (terms,): the place of each one's prior
    responses: np.ndarray  # (terms,): and of its response


def add_rows(total: Tensor, rows: np.ndarray, values: Tensor) -> Tensor:
    """total[rows] += values, where a row may recur. Each device takes the way that adds in a fixed order."""
    index = send(rows, total.device)
    return total.index_add_(0, index, values) if total.is_cpu else total.index_put_((index,), values, True)


def summed_coef(design: Design, priors: Sequence[Prior], terms: Terms, count: int) -> Tensor:
    """The coefficients of `count` responses, (count, outputs, *shape)."""
    mean = design.mean
    coef = mean.new_zeros(count, terms.solutions.shape[1], *mean.shape)
    frames = [prior.frame for prior in priors]
    term_frames = np.array([frames.index(frame) for frame in frames])[terms.priors]
    # The terms of a run share a pass over X.
    for run in batches(len(terms.priors), 2 * coef[0].nbytes, budget(mean.device)):
        if design.is_tall:
            arrays = terms.solutions[run].unflatten(-1, mean.shape).to(mean.dtype)
        else:
            arrays = design.weighted_sum(terms.solutions[run])
        for frame in np.unique(term_frames[run]):
            members = np.flatnonzero(term_frames[run] == frame)
            places, member_priors = np.unique(terms.priors[run][members], return_inverse=True)
            responses, slots = np.unique(terms.responses[run][members], return_inverse=True)
            rotation, gains = _in_one_frame([priors[place] for place in places], design.is_tall)
            sums = coef.new_zeros(len(responses), *coef.shape[1:])
            at_once = _CACHED_BYTES if mean.is_cpu else arrays.nbytes
            for part in batches(len(members), coef[0].nbytes, at_once):
                theta = arrays[send(members[part], mean.device)]
                theta = theta if design.is_tall else rotation.features(theta)
                for mode, gain in gains.items():
                    theta.movedim((0, 2 + mode), (-2, -1)).mul_(send_like(gain[member_priors[part]], mean))
                add_rows(sums, slots[part], theta)
            coef[send(responses, mean.device)] += rotation.coef(sums)
    return coef


def _in_one_frame(priors: list[Prior], is_tall: bool) -> tuple[Prior, dict[int, np.ndarray]]:
    """The rotation that these priors share, and for each rotated mode their gains on it, (priors, size).

    A tall design's solution is θ, in the bases of all modes. A wide one's meets the prior's root twice, on
    its way into the bases and out of them, and can skip a mode in which every prior is the identity.
    """
    bases = priors[0].bases
    completed = [prior.complete() for prior in priors]
    ones: list[np.ndarray | None] = [None] * len(bases)
    gains = {}
    for mode, basis in enumerate(bases):
        if is_tall or any(prior.variances[mode] is not None for prior in priors):
            variances = np.array([prior.variances[mode] for prior in completed])
            gains[mode] = np.repeat(
                np.sqrt(variances) if is_tall else variances, np.diff(basis.edges), axis=1
            )
            ones[mode] = np.ones(variances.shape[1])
    return Prior(priors[0].scale, bases, ones), gains
