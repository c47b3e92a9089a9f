"""Cutting a test's permutations into blocks, whose searches run as one batch."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from tensorreg.inference.permuting.exchange import Exchange
from tensorreg.inference.permuting.held_out import HeldOutScore
from tensorreg.runtime.memory import batches, budget
from tensorreg.samples import Samples
from tensorreg.study.ahead import Block, within

_LARGEST_BLOCK = 32
# A block's responses times the bytes of X take at most this share of the budget. That also bounds the work
# that an interruption loses, as checkpoints come only between the permutations of a block.
_BUDGET_SHARE = 4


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
        size = sum(samples.n * samples.sample_size * samples.dtype.itemsize for samples in shared)
        if (
            size
            and _has_equal_weights(statistic)
            and self._outcome.y.ndim == 1
            and self._outcome.is_its_own_scale
        ):
            most = min(_LARGEST_BLOCK, budget() // (_BUDGET_SHARE * size))
            self._runs = [range(run.start + 1, run.stop + 1) for run in batches(len(numbers) - 1, 1, most)]

    def around(self, place: int) -> AbstractContextManager[None]:
        """The context in which to fit the permutation at this place among the numbers."""
        if self._latest is None or place not in self._latest[0]:
            run = next((run for run in self._runs if place in run), range(0))
            if len(run) < 2:
                return nullcontext()
            values = self._design.draw(self._numbers[run.start : run.stop])[0]
            self._latest = run, Block(self._outcome.decode(values), self._outcome.has_labels)
        return within(self._latest[1])


def _has_equal_weights(statistic: HeldOutScore) -> bool:
    """Weights move with the responses, so unequal ones give every permutation another design."""
    return not (np.ptp(statistic.study.weights) or statistic.estimator.get_params().get("class_weight"))
