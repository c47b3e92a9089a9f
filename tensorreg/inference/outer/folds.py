"""The outer folds, and the order in which their predictions are listed."""

import copy
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Number
from typing import Any, Self

import numpy as np
from sklearn.model_selection import check_cv

from tensorreg.estimator.arguments import check_integer
from tensorreg.inference.outer.stretches import STRETCHES, stretch_splits, stretches
from tensorreg.labels.messages import caller_level
from tensorreg.selection.folds import Split, counted_splits
from tensorreg.study.study import Study

_BLOCKS = 50  # the jackknife leaves out at most so many parts in turn
_FEWEST_BLOCKS = 3
_MOST_REPEATS = 1000


def check_repeats(repeats: int, name: str = "repeats") -> int:
    if check_integer(name, repeats) > _MOST_REPEATS:
        raise ValueError(
            f"{name}={repeats:,} would refit the model in every fold of so many cross-validations; the most "
            f"is {_MOST_REPEATS:,}. Ten or twenty leave little of the folds' luck in a score."
        )
    return int(repeats)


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
    # The variance that overlapping training sets add to a score, as a share of the blocks' own variance. It
    # is 0 where one model predicts all the samples.
    overlap: float
    pooled: bool  # whether samples of different folds are compared
    counted: bool = True  # whether the folds were drawn here
    units_per_sample: float = 1.0

    @classmethod
    def of(cls, folds: list[Fold], study: Study, counted: bool = True) -> Self:
        plan = cls(folds, np.zeros(0, int), 0.0, False, counted)
        first = plan.repeats == 1
        is_single = len(folds) == 1
        pooled = not is_single and study.outcome.needs_pooling(plan.rows[first], plan.numbers[first])
        return replace(plan, pooled=pooled).with_blocks(study, is_single)

    def with_blocks(self, study: Study, is_single: bool) -> Self:
        """Blocks of whole groups, or of unbroken stretches. They do not depend on the folds or on a seed.

        Unless a single model made all the predictions, a sample also trains the models that predict the
        others. That can double the variance of a score, which `overlap` allows for.
        """
        rows = np.unique(self.rows)
        units = np.unique(study.units[rows], return_inverse=True)[1]
        has_groups = study.groups is not None and units.max() + 1 >= _FEWEST_BLOCKS
        if not has_groups:
            units = np.unique(np.argsort(study.order)[rows], return_inverse=True)[1]
        if study.positions is None:
            # A fixed shuffle keeps the blocks from falling in step with a design's classes or sites.
            blocks = np.random.default_rng(0).permutation(units.max() + 1)[units] % _BLOCKS
        else:
            blocks = stretches(study.positions[rows], units if has_groups else None, STRETCHES)
        return replace(
            self,
            blocks=blocks[np.searchsorted(rows, self.rows)],
            overlap=0.0 if is_single else 1 / (int(blocks.max()) + 1),
            units_per_sample=(int(units.max()) + 1) / len(rows),
        )

    @classmethod
    def of_splits(cls, splits: list[Split], repeats: list[int] | None, pooled: bool) -> Self:
        """For a permutation test, which has no jackknife. The folds are numbered through all the repeats."""
        folds = [
            Fold(repeat, number, *split)
            for number, (repeat, split) in enumerate(zip(repeats or [1] * len(splits), splits), 1)
        ]
        return cls(folds, np.zeros(0, int), 0.0, pooled)

    @cached_property
    def rows(self) -> np.ndarray:
        return np.concatenate([fold.test for fold in self.folds])

    @cached_property
    def repeats(self) -> np.ndarray:
        return np.concatenate([np.full(len(fold.test), fold.repeat) for fold in self.folds])

    @cached_property
    def by_repeat(self) -> list[np.ndarray]:
        """For each repeat, a mask of its predictions."""
        return [self.repeats == repeat for repeat in np.unique(self.repeats)]

    @cached_property
    def numbers(self) -> np.ndarray:
        return np.concatenate([np.full(len(fold.test), fold.number) for fold in self.folds])

    def title(self, fold: Fold) -> str:
        count = sum(other.repeat == fold.repeat for other in self.folds)
        title = f"fold {fold.number} of {count}"
        is_repeated = self.folds[-1].repeat > 1
        return f"{title}, repeat {fold.repeat}" if is_repeated else title


def outer_plan(study: Study, cv: Any, repeats: int, seed: int) -> Plan:
    """A count gives shuffled folds, stratified and with groups kept whole; fewer where those run out.

    If the samples have an order, it gives unbroken stretches instead.
    """
    outcome = study.outcome
    counted = isinstance(cv, Number | str) or cv is None
    if counted and study.positions is not None:
        if repeats != 1:
            raise ValueError("repeats draws new folds, but with order= the folds are fixed stretches.")
        rows = study.used
        units = None if study.groups is None else study.units[rows]
        splits = stretch_splits(study.positions[rows], units, check_integer("cv", cv, 2))
        drawn = [[(rows[train], rows[test]) for train, test in splits]]
    elif counted:
        count = check_integer("cv", cv, 2)
        draws = np.random.default_rng(seed).integers(2**32, size=repeats)
        drawn = [counted_splits(count, study.used, study.groups, outcome.strata, int(draw)) for draw in draws]
    elif repeats != 1:
        raise ValueError("repeats draws new folds, so cv must be a number. A splitter can repeat itself.")
    else:
        splits = split_by(check_cv(cv), study, seed, outcome.values[study.used])
        drawn = _in_repeats(_purged([(study.used[a], study.used[b]) for a, b in splits], study.units))
    folds = [
        Fold(repeat, number, *split)
        for repeat, splits in enumerate(drawn, 1)
        for number, split in enumerate(splits, 1)
    ]
    for fold in folds:
        if lack := obstacle_to(fold, study):
            raise ValueError(
                f"Outer fold {fold.number} would train on {lack}. Use other folds, or fit without scoring "
                "(task.folds=0 in the runner)."
            )
    return Plan.of(folds, study, counted)


def split_by(splitter: Any, study: Study, seed: int, y: np.ndarray) -> list[Split]:
    """The splitter's folds for the response `y`, among the samples of positive weight."""
    splitter = copy.deepcopy(splitter)
    rows = study.used
    if getattr(splitter, "random_state", 0) is None:
        splitter.random_state = seed
    # A splitter can stratify by numbers or labels, so records go by their strata.
    outcome = study.outcome
    has_fields = outcome.y.dtype.names is not None and outcome.strata is not None
    known = np.array(outcome.strata if has_fields else outcome.y)
    known[rows] = (
        np.asarray(replace(outcome, y=outcome.decode(y)).strata) if has_fields else outcome.decode(y)
    )
    position = np.full(study.n, -1)
    position[rows] = np.arange(len(rows))
    parts = (
        [position[side] for side in split] for split in splitter.split(position[:, None], known, study.groups)
    )
    splits = [(train[train >= 0], test[test >= 0]) for train, test in parts]
    if any(np.isin(test, train).any() for train, test in splits):
        raise ValueError("cv has a fold that is tested on some of its training samples.")
    if not (splits := [split for split in splits if all(map(len, split))]):
        raise ValueError("cv gives no fold with both training and validation samples.")
    return splits


def obstacle_to(fold: Fold, study: Study) -> str | None:
    """What the fold's training rows have that is too little to learn from, if so."""
    if len(np.unique(study.units[fold.train])) < 2:
        return "one sample" if study.groups is None else "at most one of the groups, and tuning needs two"
    lack = study.outcome.obstacle(fold.train)
    return lack and lack + ("" if study.groups is None else ", given the groups")


def _purged(splits: list[Split], units: np.ndarray) -> list[Split]:
    """Without the training samples whose group is also held out."""
    purged = [(train[~np.isin(units[train], units[test])], test) for train, test in splits]
    if any(len(kept) < len(train) for (kept, _), (train, _) in zip(purged, splits)):
        warnings.warn(
            "cv puts samples of one group on both sides of a fold, so those were left out of its training "
            "part. Use a number of folds, or a splitter such as GroupKFold.",
            stacklevel=caller_level(),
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
