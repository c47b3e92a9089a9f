"""The windows along one mode of X."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from tensorreg.estimator.arguments import check_integer
from tensorreg.labels.labels import Names, find_mode
from tensorreg.study.arrays import Array

Bands = Mapping[str, Sequence[float]]


@dataclass(frozen=True, eq=False)
class Windows:
    axis: int  # of X, on which the samples are axis 0
    mode_name: str
    members: list[np.ndarray]  # the indices along that axis
    names: np.ndarray  # a band's name, or the label at a window's centre
    labels: np.ndarray  # of every index

    @classmethod
    def of(cls, array: Array, mode: int | str, window: int | Bands, step: int | None) -> Self:
        names, labels = array.mode_labels
        axes: Names = [None] * len(array.shape)
        axes[1:] = names or axes[1:]
        axis = find_mode(mode, axes, "mode")
        if not axis:
            raise ValueError("mode is 0, which holds the samples. Their modes count from 1, or go by name.")
        size = array.shape[axis]
        name = names[axis - 1] if names else f"mode {axis}"
        known = None if labels is None else labels[axis - 1]
        along = np.arange(size) if known is None else _as_numbers(known)
        if isinstance(window, Mapping):
            if step is not None or not window:
                raise ValueError("window as a dict needs at least one band, and takes no step.")
            members = [_band(along, str(key), ends) for key, ends in window.items()]
            return cls(axis, name, members, np.array(list(map(str, window))), along)
        if check_integer("window", window) > size:
            raise ValueError(f"window counts entries, and {name} has only {size}; got {window}.")
        starts = range(0, size - window + 1, window if step is None else check_integer("step", step))
        members = [np.arange(start, start + window) for start in starts]
        is_numeric = along.dtype.kind in "iuf" and window > 1
        centres = [along[each].mean() if is_numeric else along[each[window // 2]] for each in members]
        return cls(axis, name, members, np.array(centres), along)

    def __len__(self) -> int:
        return len(self.members)

    @property
    def widest(self) -> int:
        return max(map(len, self.members))

    @property
    def are_even(self) -> bool:
        return all(len(each) == self.widest for each in self.members)


def _as_numbers(labels: Sequence[object] | np.ndarray) -> np.ndarray:
    """Files give times as text."""
    labels = np.asarray(labels)
    try:
        return labels.astype(np.float64) if labels.dtype.kind in "OU" else labels
    except (TypeError, ValueError):
        return labels


def _band(labels: np.ndarray, name: str, ends: Sequence[float]) -> np.ndarray:
    if labels.dtype.kind not in "iuf" or np.shape(ends) != (2,):
        raise ValueError(f"The band {name!r} needs a (low, high) pair, and a mode whose labels are numbers.")
    members = np.flatnonzero((labels >= ends[0]) & (labels <= ends[1]))
    if not len(members):
        raise ValueError(
            f"The band {name!r} is empty: the labels run from {labels.min():g} to {labels.max():g}."
        )
    return members
