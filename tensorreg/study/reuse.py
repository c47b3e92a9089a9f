"""Work on X that does not depend on y, kept from one permutation for the next.

Each result belongs to a *source*, which is the study's own samples or an earlier result. Samples that were
made with the help of y, such as those with filled gaps, are no source, so nothing is kept of them.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar, cast

import numpy as np
from torch import Tensor

from tensorreg.runtime.memory import budget, spare_memory
from tensorreg.samples.base import Samples
from tensorreg.samples.resident import ResidentSamples

Result = TypeVar("Result")
Key = tuple[int, Hashable]  # the source's identity, and what was made of it


@dataclass
class Entry:
    result: object
    size: int  # in bytes
    is_lasting: bool
    is_wanted: bool = True  # by the permutation under way


@dataclass
class Kept:
    """The results so far. It holds on to their sources, so an identity never passes to another object."""

    room: int  # in bytes
    sources: dict[int, object]
    entries: dict[Key, Entry] = field(default_factory=dict)

    def get(
        self, key: Key, make: Callable[[], Result], size: Callable[[Result], int], lasting: bool
    ) -> Result:
        if key in self.entries:
            self.entries[key].is_wanted = True
            return cast(Result, self.entries[key].result)
        result = make()
        if size(result) <= self.room and id(result) not in self.sources:
            self.entries[key] = Entry(result, size(result), lasting)
            self.sources[id(result)] = result
            self.room -= size(result)
        return result

    def end_round(self) -> None:
        """Drop what this permutation has not wanted, and all that was made of it.

        A result comes after its source, so one pass finds both.
        """
        for key, entry in list(self.entries.items()):
            if not (entry.is_wanted or entry.is_lasting) or key[0] not in self.sources:
                del self.entries[key], self.sources[id(entry.result)]
                self.room += entry.size
            entry.is_wanted = False


_kept: ContextVar[Kept | None] = ContextVar("kept", default=None)


@contextmanager
def reusing(arrays: Iterable[Samples]) -> Iterator[Kept]:
    """Keep what `reused` makes of these samples, as far as there is memory to spare.

    Processes that share the samples may differ in their memory and must take the same steps, so they keep
    nothing.
    """
    sources = [samples for samples in arrays if not samples.sharded]
    cards = [samples.device for samples in sources if samples.device.type != "cpu"]
    kept = Kept(budget(cards[0]) if cards else spare_memory() // 2, {id(each): each for each in sources})
    token = _kept.set(kept)
    try:
        yield kept
    finally:
        _kept.reset(token)


def reused(
    source: object,
    settings: tuple[object, ...],
    make: Callable[[], Result],
    size: Callable[[Result], int],
    lasting: bool = False,
) -> Result:
    """`make()`, or its earlier result. That must depend on nothing but the `source` and the `settings`.

    Arrays among the settings are compared by their values. The caller must not change the result. A
    `lasting` one is kept as long as its source, even if some permutations have no use for it.
    """
    kept = _kept.get()
    key = key_of(source, settings)
    return make() if kept is None or key is None else kept.get(key, make, size, lasting)


def key_of(source: object, settings: tuple[object, ...]) -> Key | None:
    """What a result is kept under. None if the next permutation will not see this `source` again."""
    kept = _kept.get()
    return None if kept is None or id(source) not in kept.sources else (id(source), _hashable(settings))


def _hashable(value: object) -> Hashable:
    if isinstance(value, Tensor):
        value = value.cpu().numpy()
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, value.tobytes()
    return tuple(map(_hashable, value)) if isinstance(value, tuple | list) else value


def bytes_held(samples: Samples) -> int:
    """The memory that the samples take. Those that are read or made as they are needed take none."""
    return samples.tensor.nbytes if isinstance(samples, ResidentSamples) else 0


def selected(samples: Samples, rows: np.ndarray) -> Samples:
    """`samples.select(rows)`, reused."""
    return reused(samples, ("rows", rows), lambda: samples.select(rows), bytes_held)
