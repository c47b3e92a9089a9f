"""Work on one permutation that is done for its whole block at once, so that the responses are a batch axis.

The first fit of a block that asks for a search has it made for every response, and the later fits find
theirs ready. Nothing is assumed about the fit that asks: one whose y is not among the block's, or whose
samples are not shared, is served alone.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from numbers import Integral
from typing import TypeVar, cast

import numpy as np
from sklearn.base import BaseEstimator

from tensorreg.runtime import checkpoint
from tensorreg.runtime.memory import budget
from tensorreg.samples import Samples
from tensorreg.study.reuse import Key, key_of

Result = TypeVar("Result")

_LARGEST_BLOCK = 32
# A block's fits times the bytes of X take at most this part of the budget. That also bounds the work that an
# interruption loses, as checkpoints come only between the fits of a block.
_BUDGET_PARTS = 4


def largest_block(arrays: Iterable[Samples]) -> int:
    """How many fits to these arrays may be searched together."""
    size = sum(samples.dense_bytes for samples in arrays)
    return max(1, min(_LARGEST_BLOCK, budget() // (_BUDGET_PARTS * size)))


def has_fixed_seed(estimator: BaseEstimator) -> bool:
    """The draws of a generator would depend on which fits are searched together."""
    return isinstance(getattr(estimator, "random_state", None), Integral | None)


@dataclass(frozen=True)
class Block:
    """Permuted responses whose fits follow each other. Their sample weights must be the same."""

    responses: np.ndarray  # (B, n)
    has_labels: bool
    # Each entry holds on to its source, so that the identity in its key never passes to another object.
    results: dict[Key, tuple[object, Sequence[object]]] = field(default_factory=dict)
    _folds: dict[bytes, "Block"] = field(default_factory=dict)

    def of_fold(self, rows: np.ndarray) -> "Block":
        """The responses at these rows, without any that is constant there or lacks a class."""
        key = rows.tobytes()
        if key not in self._folds:
            responses = self.responses[:, rows]
            least = len(np.unique(self.responses)) if self.has_labels else 2
            is_whole = [len(np.unique(response)) >= least for response in responses]
            self._folds[key] = Block(responses[is_whole], self.has_labels)
        return self._folds[key]


_block: ContextVar[Block | None] = ContextVar("block", default=None)


@contextmanager
def _entered(block: Block | None) -> Iterator[None]:
    token = _block.set(block)
    try:
        yield
    finally:
        _block.reset(token)


@contextmanager
def within(block: Block) -> Iterator[None]:
    """The fits inside are to responses of this block. Which loops they run varies, so they store none."""
    with _entered(block), checkpoint.paused():
        yield


@contextmanager
def training_on(rows: np.ndarray) -> Iterator[None]:
    """The fit inside sees only these rows of the responses."""
    block = _block.get()
    with _entered(block and block.of_fold(rows)):
        yield


def with_its_block(
    source: object,
    settings: tuple[object, ...],
    y: np.ndarray,
    make: Callable[[np.ndarray], Sequence[Result]],
) -> Result:
    """`make(y[None])[0]`, where `make` gives a result for each row of responses.

    A row's result must depend on nothing but that row, the `source` and the `settings`, as in `reused`.
    """
    block = _block.get()
    if block is None or block.responses.shape[1:] != y.shape:
        return make(y[None])[0]
    places = np.flatnonzero((block.responses == y).all(1))
    key = key_of(source, settings)
    if key is None or not len(places):
        return make(y[None])[0]
    if key not in block.results:
        block.results[key] = source, make(block.responses)
    return cast(Result, block.results[key][1][places[0]])
