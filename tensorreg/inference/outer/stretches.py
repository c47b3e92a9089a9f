"""Unbroken stretches of samples that have an order, such as a time."""

import numpy as np

from tensorreg.selection.folds import Split

STRETCHES = 10  # the parts of an ordered study that count as independent of each other
_GAP_SHARE = 0.05  # of the samples, on each side of those that are held out


def sequence_of(positions: np.ndarray, units: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The rows in order, and the unit of each. Without `units`, the samples of one position are a unit."""
    units = np.unique(positions if units is None else units, return_inverse=True)[1]
    centres = np.bincount(units, positions) / np.bincount(units)
    sequence = np.lexsort((positions, units, centres[units]))
    return sequence, units[sequence]


def stretches(positions: np.ndarray, units: np.ndarray | None, count: int) -> np.ndarray:
    """Each sample's stretch, of up to `count` of like size. A unit stays whole, at its mean position."""
    sequence, in_order = sequence_of(positions, units)
    starts = np.flatnonzero(np.diff(in_order, prepend=-1))
    sizes = np.diff(starts, append=len(sequence))
    numbers = starts if len(starts) <= count else (starts + sizes / 2) * count // len(sequence)
    result = np.empty(len(sequence), np.int64)
    result[sequence] = np.repeat(np.unique(numbers, return_inverse=True)[1], sizes)
    return result


def stretch_splits(positions: np.ndarray, units: np.ndarray | None, count: int) -> list[Split]:
    """Each stretch is held out in turn. The samples next to it are left out of its training part."""
    numbers = stretches(positions, units, count)
    if not numbers.any():
        raise ValueError("Stretches need at least two groups, or two different values of order.")
    places = np.argsort(sequence_of(positions, units)[0])
    gap = max(1, round(_GAP_SHARE * len(places)))
    splits = []
    for test in (np.flatnonzero(numbers == number) for number in range(numbers.max() + 1)):
        is_far = (places < places[test].min() - gap) | (places > places[test].max() + gap)
        splits.append((np.flatnonzero(is_far), test))
    return splits
