"""The outer folds, and the order in which their predictions are listed."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from numbers import Number
from typing import Any, Self

import numpy as np
from sklearn.model_selection import check_cv

from tensorreg.estimator.arguments import check_integer
from tensorreg.inference.permuting.folds import split_by
from tensorreg.inference.study import Study
from tensorreg.selection.folds import Split, counted_splits
from tensorreg.targets.base import Target

_BLOCKS, _BLOCKS_OF_ONE_FOLD = 10, 20  # the most parts that the jackknife leaves out in turn


@dataclass(frozen=True)
class Fold:
    repeat: int  # both count from 1
    number: int
    train: np.ndarray
    test: np.ndarray


@dataclass(frozen=True, eq=False)
class Plan:
    """Each array has an entry for each held-out prediction, fold after fold."""

    folds: list[Fold]
    blocks: np.ndarray  # of the jackknife
    overlap: float  # samples tested for each one trained on; 0 where one model predicts them all
    pooled: bool  # whether samples of different folds are compared
    counted: bool = True  # whether the folds were drawn here

    @classmethod
    def of(cls, folds: list[Fold], study: Study, seed: int, counted: bool = True) -> Self:
        target, test = study.target, folds[0].test
        if len(folds) == 1:
            blocks = np.zeros(len(target.weights), int)
            groups = study.groups if len(np.unique(study.units[test])) > 2 else None
            splits = (
                counted_splits(_BLOCKS_OF_ONE_FOLD, test, groups, target.strata, seed)
                if test[1:].size
                else []
            )
            for number, (_, rows) in enumerate(splits):
                blocks[rows] = number
            return cls(folds, blocks[test], 0.0, False, counted)
        numbers = np.concatenate([np.full(len(fold.test), fold.number) for fold in folds])
        first = np.concatenate([fold.test for fold in folds if fold.repeat == 1])
        share = float(
            np.mean([len(fold.test) for fold in folds]) / np.mean([len(fold.train) for fold in folds])
        )
        overlap = max(share, 1 / (min(numbers.max(), _BLOCKS) - 1) if numbers.max() > 1 else 0)
        pooled = target.needs_pooling(first, numbers[: len(first)])
        return cls(folds, numbers % _BLOCKS, overlap, pooled, counted)

    @cached_property
    def rows(self) -> np.ndarray:
        return np.concatenate([fold.test for fold in self.folds])

    @cached_property
    def repeats(self) -> np.ndarray:
        return np.concatenate([np.full(len(fold.test), fold.repeat) for fold in self.folds])

    @cached_property
    def numbers(self) -> np.ndarray:
        return np.concatenate([np.full(len(fold.test), fold.number) for fold in self.folds])

    def title(self, fold: Fold) -> str:
        count = sum(other.repeat == fold.repeat for other in self.folds)
        return f"fold {fold.number} of {count}" + f", repeat {fold.repeat}" * (self.folds[-1].repeat > 1)


def outer_plan(study: Study, cv: Any, repeats: int, seed: int) -> Plan:
    """A count gives shuffled folds, stratified and with groups kept whole; fewer where those run out."""
    target, counted = study.target, isinstance(cv, Number | str) or cv is None
    if counted:
        count, draws = check_integer("cv", cv, 2), np.random.default_rng(seed).integers(2**32, size=repeats)
        drawn = [counted_splits(count, study.used, study.groups, target.strata, int(draw)) for draw in draws]
    elif repeats != 1:
        raise ValueError("repeats draws new folds, so cv must be a number. A splitter can repeat itself.")
    else:
        splits = split_by(check_cv(cv), study, seed, target.values[study.used])
        drawn = _in_repeats(_purged([(study.used[a], study.used[b]) for a, b in splits], study.units))
    folds = [
        Fold(repeat, number, *split)
        for repeat, splits in enumerate(drawn, 1)
        for number, split in enumerate(splits, 1)
    ]
    for fold in folds:
        if lack := _obstacle(target, fold, study):
            raise ValueError(
                f"Outer fold {fold.number} would train on {lack}. Use other folds, or fit without scoring "
                "(task.folds=0 in the runner)."
            )
    return Plan.of(folds, study, seed, counted)


def _obstacle(target: Target, fold: Fold, study: Study) -> str | None:
    if len(np.unique(study.units[fold.train])) < 2:
        return "one sample" if study.groups is None else "at most one of the groups, and tuning needs two"
    lack = target.obstacle(fold.train)
    return lack and lack + ("" if study.groups is None else ", given the groups")


def _purged(splits: list[Split], units: np.ndarray) -> list[Split]:
    """Without the training samples whose group is also held out."""
    purged = [(train[~np.isin(units[train], units[test])], test) for train, test in splits]
    if any(len(kept) < len(train) for (kept, _), (train, _) in zip(purged, splits)):
        warnings.warn(
            "cv puts samples of one group on both sides of a fold, so those were left out of its training "
            "part. Use a number of folds, or a splitter such as GroupKFold.",
            stacklevel=4,
        )
    return purged


def _in_repeats(splits: list[Split]) -> list[list[Split]]:
    """A new repeat begins where a split holds out a sample for the second time."""
    repeats: list[list[Split]] = [[]]
    held: set[int] = set()
    for split in splits:
        if held & set(split[1].tolist()):
            repeats.append([])
            held.clear()
        repeats[-1].append(split)
        held |= set(split[1].tolist())
    return repeats
