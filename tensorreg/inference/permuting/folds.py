"""Folds through which the true labels cannot leak into the null distribution."""

import copy
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from math import log
from numbers import Number
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from tensorreg.estimator.arguments import check_integer
from tensorreg.inference.permuting.exchange import Exchange
from tensorreg.inference.permuting.shuffles import label_rows
from tensorreg.inference.study import Study
from tensorreg.runtime.fingerprint import fingerprint
from tensorreg.selection.folds import Split, counted_splits

_ENOUGH = log(1e4)  # arrangements, for p-values down to those that are reported

Folds = list[Split] | Callable[[np.ndarray], list[Split]]  # fixed, or made anew for each response


def plan_folds(cv: Any, design: Exchange, study: Study) -> tuple[Folds, Exchange]:
    """Folds that tell the true response from no permuted one, and the design that goes with them.

    Folds that may have been made from y stay fixed if responses are only permuted within each. Where that
    leaves too few permutations, the folds are made without y, or anew for each response.
    """
    if isinstance(cv, Number | str) or cv is None:
        count, units = check_integer("cv", cv, 2), design.units

        def counted(codes: np.ndarray | None) -> list[Split]:
            splits = counted_splits(count, np.arange(len(design.sizes)), None, codes, design.seed)
            return [(np.flatnonzero(np.isin(units, a)), np.flatnonzero(np.isin(units, b))) for a, b in splits]

        if design.kind == "classes" and not design.varies_within:
            splits = counted(design.y[design.first_rows])
            if confined := within_folds(design, splits):
                return splits, confined
        return counted(None), design
    split = partial(split_by, check_cv(cv), study, design.seed)
    splits, listed = split(design.y), isinstance(cv, Iterable)
    if listed:
        blind = all(np.ptp(design.units[test]) == 0 for _, test in splits)
    else:
        blind = fingerprint(splits) == fingerprint(split(np.random.default_rng(0).permutation(design.y)))
    if blind:
        return splits, design
    if confined := within_folds(design, splits):
        return splits, confined
    if listed and design.kind == "classes":
        warnings.warn(
            "The listed folds are too small to permute labels within each. If they were stratified by y, the "
            "p-value is too low: pass the splitter, or a number, as cv.",
            stacklevel=3,
        )
    return splits if listed else split, design


def split_by(splitter: Any, study: Study, seed: int, y: np.ndarray) -> list[Split]:
    """The splitter's folds for the response `y`, among the samples of positive weight."""
    splitter, rows = copy.deepcopy(splitter), study.used
    if getattr(splitter, "random_state", 0) is None:
        splitter.random_state = seed
    target = study.target.y.copy()
    target[rows] = study.target.decode(y)
    if target.dtype.names:  # a splitter can stratify by events, but not by records
        target = target["event"]
    position = np.full(len(target), -1)
    position[rows] = np.arange(len(rows))
    parts = (
        [position[side] for side in split]
        for split in splitter.split(position[:, None], target, study.groups)
    )
    splits = [(train[train >= 0], test[test >= 0]) for train, test in parts]
    if any(np.isin(test, train).any() for train, test in splits):
        raise ValueError("cv has a fold that is tested on some of its training samples.")
    if not (splits := [split for split in splits if all(map(len, split))]):
        raise ValueError("cv gives no fold with both training and validation samples.")
    return splits


def within_folds(design: Exchange, splits: list[Split]) -> Exchange | None:
    """The design confined to samples that every fold treats alike, if it keeps enough permutations."""
    cells = label_rows(*(np.bincount(side, minlength=len(design.y)) for split in splits for side in split))
    confined, free = replace(design, cells=cells), design.freedom()
    return confined if confined.freedom() >= max(min(_ENOUGH, free), free / 2) else None
