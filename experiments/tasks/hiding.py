"""Which entries to hide from a decomposition, so that its score is that of filling the real gaps."""

from itertools import combinations
from math import prod

import numpy as np

Index = tuple[np.ndarray, ...]

_MOST_HIDDEN = 100_000


def gap_axes(observed: np.ndarray) -> tuple[int, ...]:
    """The axes that most gaps span from end to end, as a missed visit spans the variables.

    Entries that no sample has, and samples that have none, say nothing on that.
    """
    others = tuple(range(1, observed.ndim))
    gaps = ~observed & observed.any(0) & observed.any(others, keepdims=True)
    for count in range(len(others) - 1, 0, -1):
        for axes in combinations(others, count):
            if 2 * (gaps & ~observed.any(axes, keepdims=True)).sum() > gaps.sum():
                return axes
    return ()


def draw_blocks(observed: np.ndarray, axes: tuple[int, ...], share: float, seed: int) -> Index:
    """The observed entries of a random share of the blocks that span `axes`. Each sample keeps one block."""
    if not axes:
        return draw_entries(observed, share, seed)
    blocks, rng = np.asarray(observed.any(axes, keepdims=True)), np.random.default_rng(seed)
    keys = np.where(blocks, rng.random(blocks.shape), -1).reshape(len(blocks), -1)
    keys[np.arange(len(keys)), keys.argmax(1)] = -1
    free, size = np.flatnonzero(keys >= 0), prod(observed.shape[axis] for axis in axes)
    if not len(free):
        return draw_entries(observed, share, seed)
    count = int(np.clip(round(share * blocks.sum()), 1, max(1, min(len(free), _MOST_HIDDEN // size))))
    hidden = np.zeros_like(blocks)
    hidden.flat[rng.choice(free, count, replace=False)] = True
    return np.nonzero(hidden & observed)


def draw_entries(observed: np.ndarray, share: float, seed: int) -> Index:
    """A random share of the observed entries in C order, drawn without listing them all."""
    rng, counts = np.random.default_rng(seed), observed.sum(tuple(range(1, observed.ndim)))
    total = int(counts.sum())
    if total < 2:
        raise ValueError("The tensor has fewer than two observed entries.")
    size = int(np.clip(round(share * total), 1, _MOST_HIDDEN))
    drawn, starts = np.sort(rng.choice(total, size, replace=False)), np.cumsum(counts) - counts
    positions = [
        row * prod(observed.shape[1:]) + np.flatnonzero(observed[row])[part - starts[row]]
        for row, part in enumerate(np.split(drawn, np.searchsorted(drawn, starts[1:])))
        if len(part)
    ]
    return np.unravel_index(np.concatenate(positions), observed.shape)
