"""Folds of a tensor's observed entries."""

from collections.abc import Iterator
from numbers import Number
from typing import Any

import numpy as np
from sklearn.model_selection import GroupKFold, check_cv

from tensorreg.estimator.arguments import check_integer
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.parafac.solver.entries import Entries, load, scan
from tensorreg.models.parafac.solver.sampling import generator


def _find_observed(entries: Entries) -> np.ndarray:
    if entries.loaded and entries.mask is not None:
        return to_numpy(entries.mask)
    observed = np.ones(entries.shape, dtype=bool)
    for run in [] if entries.complete else entries.runs():
        observed[run] = to_numpy(entries.observed(run))
    return observed


class EntryFolds:
    """Training and held-out entries. A fold is kept as a bit per entry, and built when it is used."""

    def __init__(self, entries: Entries, cv: Any, groups: Any, seed: int) -> None:
        self._entries, self._observed = entries, _find_observed(entries)
        self._folds = [[self._pack(part) for part in split] for split in self._split(cv, groups, seed)]
        if not self._folds or not all(part.any() for fold in self._folds for part in fold):
            raise ValueError("cv must leave observed entries both to fit and to hold out in every fold.")

    def _split(self, cv: Any, groups: Any, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        count = self._entries.count
        if cv is None or isinstance(cv, Number | str):
            folds = check_integer("cv", cv, 2)
            if folds > count:
                raise ValueError(f"cv={folds} is more than the {count} observed entries.")
            if groups is None:  # a byte per entry, where a splitter's indices would outweigh the tensor
                fold = np.tile(np.arange(folds, dtype=np.min_scalar_type(folds)), count // folds + 1)[:count]
                generator(seed, "folds").shuffle(fold)
                return ((fold != number, fold == number) for number in range(folds))
            cv = GroupKFold(folds)
        groups = None if groups is None else self._read_groups(to_numpy(groups))
        return check_cv(cv).split(np.empty((count, 0)), None, groups)

    def _read_groups(self, groups: np.ndarray) -> np.ndarray:
        shape = self._entries.shape
        if groups.ndim != len(shape) or any(
            size not in (1, whole) for size, whole in zip(groups.shape, shape)
        ):
            raise ValueError(
                f"groups must label the entries of Z: it needs shape {shape}, with 1 for any mode along "
                f"which the label stays the same; got {groups.shape}."
            )
        if sum(size > 1 for size in groups.shape) < 2:
            raise ValueError("groups must vary along two modes: a slice held out whole cannot be predicted.")
        codes = np.unique(groups, return_inverse=True)[1].reshape(groups.shape)
        return np.broadcast_to(codes, shape)[self._observed]

    def _pack(self, chosen: np.ndarray) -> np.ndarray:
        flags = np.zeros(self._entries.count, dtype=bool)
        flags[chosen] = True
        return np.packbits(flags)

    def _restrict(self, packed: np.ndarray) -> Entries:
        entries, mask = self._entries, np.zeros_like(self._observed)
        mask[self._observed] = np.unpackbits(packed, count=entries.count)
        return load(scan(entries.values, mask, entries.device, entries.dtype), exact_mask=True)

    def __len__(self) -> int:
        return len(self._folds)

    def build(self, number: int) -> tuple[Entries, Entries]:
        """The training and the held-out entries of a fold."""
        training, held_out = self._folds[number]
        return self._restrict(training), self._restrict(held_out)
