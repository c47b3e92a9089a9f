"""Folds through which the true labels cannot leak into the null distribution."""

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
from tensorreg.inference.outer.folds import split_by
from tensorreg.inference.permuting.exchange import Exchange
from tensorreg.inference.permuting.shuffles import label_rows
from tensorreg.labels.messages import caller_level
from tensorreg.runtime.fingerprint import fingerprint
from tensorreg.selection.folds import Split, counted_splits
from tensorreg.study.study import Study

_ENOUGH = log(1e4)  # arrangements, for p-values down to those that are reported

Folds = list[Split] | Callable[[np.ndarray], list[Split]]  # fixed, or made anew for each response


def plan_folds(cv: Any, design: Exchange, study: Study) -> tuple[Folds, Exchange]:
    """Folds that tell the true response from no permuted one, and the design that goes with them.

    Folds that may have been made from y stay fixed if responses are only permuted within each. Where that
    leaves too few permutations, the folds are made without y, or anew for each response.
    """
    if isinstance(cv, Number | str) or cv is None:
        count = check_integer("cv", cv, 2)
        units = design.units

        def counted(codes: np.ndarray | None) -> list[Split]:
            splits = counted_splits(count, np.arange(len(design.sizes)), None, codes, design.seed)
            return [(np.flatnonzero(np.isin(units, a)), np.flatnonzero(np.isin(units, b))) for a, b in splits]

        if design.kind == "classes" and not design.varies_within:
            splits = counted(design.y[design.first_rows])
            if confined := within_folds(design, splits):
                return splits, confined
        return counted(None), design
    split = partial(split_by, check_cv(cv), study, design.seed)
    splits = split(design.y)
    listed = isinstance(cv, Iterable)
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
            stacklevel=caller_level(),
        )
    return splits if listed else split, design


def within_folds(design: Exchange, splits: list[Split]) -> Exchange | None:
    """The design confined to samples that every fold treats alike, if it keeps enough permutations."""
    cells = label_rows(*(np.bincount(side, minlength=len(design.y)) for split in splits for side in split))
    confined = replace(design, cells=cells)
    free = design.freedom()
    return confined if confined.freedom() >= max(min(_ENOUGH, free), free / 2) else None
