"""What each part of an ensemble reads of an array, alike in training and at predict."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tensorreg.labels.messages import caller_level
from tensorreg.runtime.transfer import send, send_like
from tensorreg.samples import ResidentSamples, Samples
from tensorreg.samples.mapped import gathered, mapped
from tensorreg.study.reuse import bytes_held, reused
from tensorreg.study.study import Study
from tensorreg.views.base import View


@dataclass(frozen=True)
class Source:
    samples: Samples  # filled, and within the training limits
    unclipped: Callable[[], Samples]  # the same before they were held to those limits
    given: Callable[[], Samples]  # and before their gaps were filled
    groups: np.ndarray | None  # those to centre on their own means; None leaves the samples as they are

    @cached_property
    def entries(self) -> Samples:
        """What the linear parts read."""
        return self._centred(self.samples)

    def input_of(self, view: View) -> Samples:
        """A spread about the group's mean is no longer the sample's own, so such a view is centred after."""
        if view._reads == "gaps":
            dtype = self.samples.dtype
            return mapped(self.given(), lambda block: block.to(dtype), dtype)
        if view._reads == "matrices":  # clipping entries would wreck the small eigenvalues
            return self.unclipped()
        return self.entries if view._reads == "entries" else self.samples

    def features(self, view: View | None) -> Samples:
        if view is None:
            return self.entries
        features = view._of(self.input_of(view))
        return features if view._reads == "entries" else self._centred(features)

    def _centred(self, samples: Samples) -> Samples:
        return samples if self.groups is None else recentred(samples, self.groups)


def recentred(samples: Samples, groups: np.ndarray, counted: np.ndarray | None = None) -> Samples:
    """A copy of the samples, each less the mean of those of its group that are `counted`."""
    codes = np.unique(groups, return_inverse=True)[1]
    members = (codes == np.arange(codes.max() + 1)[:, None]) * (True if counted is None else counted)

    def centre() -> Samples:
        block = gathered(samples)
        means = send_like(members / members.sum(1, keepdims=True).clip(1), block) @ block.flatten(1)
        block.flatten(1).sub_(means[send(codes, block.device)])
        return ResidentSamples(block)

    return reused(samples, ("recentred", members), centre, bytes_held)


def groups_to_centre(study: Study) -> np.ndarray:
    """The groups of `recenter=True`, with a warning where centring erases what a sample has to tell."""
    if study.groups is None:
        raise ValueError(
            "recenter=True centres each group on its own samples, so it needs groups, both to fit and to "
            "predict. For the samples of one subject, pass the same group for all."
        )
    if lone := np.count_nonzero(np.bincount(study.units) == 1):
        warnings.warn(
            f"{lone} group(s) have one sample, of which recenter=True leaves nothing. Give a group's samples "
            "together, in one call.",
            stacklevel=caller_level(),
        )
    return study.groups


def check_varies_within(y: np.ndarray, groups: np.ndarray) -> None:
    outcomes = np.unique(y, return_inverse=True)[1]
    codes = np.unique(groups, return_inverse=True)[1]
    if len(np.unique(np.column_stack([codes, outcomes]), axis=0)) == codes.max() + 1:
        warnings.warn(
            "y is the same for all the samples of each group, so recenter=True removes the very differences "
            "that could predict it.",
            stacklevel=caller_level(),
        )
