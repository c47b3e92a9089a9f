"""Cutting a test's permutations into blocks, whose searches run as one batch."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from tensorreg.inference.outer.predictors import FitsMany
from tensorreg.inference.permuting.exchange import Exchange
from tensorreg.inference.permuting.held_out import HeldOutScore
from tensorreg.models.glm.batched.ahead import ListsSearches
from tensorreg.runtime.memory import batches
from tensorreg.samples import Samples
from tensorreg.study.ahead import Block, has_fixed_seed, largest_block, within


class Blocks:
    """The first of `numbers` is the observed response, which is fitted alone, as in an evaluation."""

    def __init__(
        self, statistic: HeldOutScore, design: Exchange, numbers: list[int], shared: Sequence[Samples]
    ) -> None:
        """`shared` are the arrays that every permutation splits alike."""
        self._outcome = statistic.study.outcome
        self._design = design
        self._numbers = numbers
        self._runs: list[range] = []
        self._latest: tuple[range, Block] | None = None
        if shared and _can_share(statistic):
            runs = batches(len(numbers) - 1, 1, largest_block(shared))
            self._runs = [range(run.start + 1, run.stop + 1) for run in runs if run.stop - run.start > 1]

    def around(self, place: int) -> AbstractContextManager[None]:
        """The context in which to fit the permutation at this place among the numbers."""
        if self._latest is None or place not in self._latest[0]:
            run = next((run for run in self._runs if place in run), None)
            if run is None:
                return nullcontext()
            values = self._design.draw(self._numbers[run.start : run.stop])[0]
            self._latest = run, Block(self._outcome.decode(values), self._outcome.has_labels)
        return within(self._latest[1])


def _can_share(statistic: HeldOutScore) -> bool:
    """Whether the model has searches that the responses can share.

    Weights move with the responses, so unequal ones give every permutation another design.
    """
    estimator = statistic.estimator
    if not isinstance(estimator, ListsSearches | FitsMany):
        return False
    outcome = statistic.study.outcome
    has_equal_weights = not (np.ptp(outcome.weights) or getattr(estimator, "class_weight", None))
    return (
        has_equal_weights and outcome.y.ndim == 1 and outcome.is_its_own_scale and has_fixed_seed(estimator)
    )
