"""Cross-validation folds as masks over the samples, so that X is never copied."""

import warnings
from collections.abc import Iterable
from numbers import Number
from typing import Any

import numpy as np
import torch
from sklearn.model_selection import KFold, StratifiedGroupKFold, StratifiedKFold, check_cv
from torch import Tensor

from tensorreg.estimator.arguments import check_integer
from tensorreg.estimator.inputs import Inputs
from tensorreg.labels.outputs import to_numpy
from tensorreg.runtime import checkpoint
from tensorreg.study.study import read_groups

Split = tuple[np.ndarray, np.ndarray]
_RARE = 0.35  # the largest share of a fold that may be left out for its levels


def fold_weights(
    cv: Any, inputs: Inputs, groups: Any, seed: int, codes: np.ndarray | None = None
) -> tuple[Tensor, Tensor]:
    """Training and validation sample weights, each (folds, n). `codes` are the classes to stratify by.

    A count gives shuffled folds over the samples of positive weight, fewer where samples or groups run
    out. A class that would be absent from a fold's training part stays in it and is not validated there.
    """
    n, used = inputs.samples.n, to_numpy(inputs.weights) > 0
    groups = None if groups is None else read_groups(groups, n)
    if isinstance(cv, Number | str) or cv is None:
        splits = counted_splits(check_integer("cv", cv, 2), np.flatnonzero(used), groups, codes, seed)
    else:
        splits = list(check_cv(cv).split(np.empty((n, 0)), inputs.y, groups))
    train, test = np.zeros((2, len(splits), n))
    for fold, (inside, outside) in enumerate(splits):
        np.add.at(train[fold], inside, 1)
        np.add.at(test[fold], outside, 1)
        if codes is not None:
            unseen = ~np.isin(codes, codes[(train[fold] > 0) & used]) & (test[fold] > 0)
            if groups is not None:
                unseen = np.isin(groups, groups[unseen]) & (test[fold] > 0)
            train[fold, unseen], test[fold, unseen] = 1, 0
    usable = (train @ used > 0) & (test @ used > 0)
    if not usable.any():
        raise ValueError(
            f"cv gives no fold with both training and validation samples (n_samples={used.sum()})."
        )
    masks = torch.as_tensor(
        np.stack([train[usable], test[usable]]), device=inputs.weights.device, dtype=inputs.weights.dtype
    )
    checkpoint.identify(X=inputs.samples, folds=masks)
    train_weights, test_weights = masks * inputs.weights
    return train_weights if codes is None else without_separated(train_weights, inputs, codes), test_weights


def without_separated(train: Tensor, inputs: Inputs, codes: np.ndarray) -> Tensor:
    """`train` (folds, n) without the samples of a covariate's rare level in which a fold lacks a class.

    That level's coefficient has no finite optimum. It would run away, tell the fit nothing about X, and swamp
    the held-out scores. Without those samples the fold takes the level for an average one.
    """
    if inputs.covariates.shape[1] == 0:
        return train
    table = to_numpy(inputs.covariates)
    return train * train.new_tensor(~np.stack([separated(table, codes, row) for row in to_numpy(train)]))


def separated(table: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The samples of rare levels that lack a class: their covariates lie outside the span of that class's.

    Samples whose code is negative form no class that a level needs.
    """
    used, found = weights > 0, np.zeros(len(weights), bool)
    centred = table[used].astype(np.float64) - table[used][0].astype(np.float64)
    rows = np.column_stack([np.ones(len(centred)), centred / np.abs(centred).max(0).clip(1e-300)])
    for code in np.unique(codes[used & (codes >= 0)]):
        _, values, directions = np.linalg.svd(rows[codes[used] == code], full_matrices=False)
        span, more = directions[values > 1e-6 * values[0]], found.copy()
        more[used] |= np.abs(rows - rows @ span.T @ span).max(1) > 1e-4
        if weights[more].sum() <= _RARE * weights.sum() and set(codes[used & ~more]) == set(codes[used]):
            found = more
    return found


def weigh_held(held: Tensor, plain: Tensor, weighted: Tensor) -> Tensor:
    """Validation weights under the class weights that turn the data's `plain` weights into `weighted`."""
    return held * torch.where(plain > 0, weighted / plain, 0)


def counted_splits(
    count: int, rows: np.ndarray, groups: np.ndarray | None, codes: np.ndarray | None, seed: int
) -> list[Split]:
    """Up to `count` shuffled (train, test) splits of `rows`, stratified by `codes`, with `groups` whole."""
    units = np.arange(len(rows)) if groups is None else np.unique(groups[rows], return_inverse=True)[1]
    count = min(count, units.max() + 1)
    if count < 2:
        what = f"n_samples={len(rows)}" if groups is None else "one group"
        raise ValueError(f"Cross-validation needs at least two samples or groups; got {what}.")
    splits: Iterable[Split]
    if codes is not None and np.bincount(codes[rows]).max() >= count:
        kind = StratifiedKFold if groups is None else StratifiedGroupKFold
        # Numbering classes by first appearance makes the folds independent of what the labels are called.
        _, first, classes = np.unique(codes[rows], return_index=True, return_inverse=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The least populated class")
            splitter = kind(count, shuffle=True, random_state=seed)
            splits = list(splitter.split(rows, first[classes], None if groups is None else units))
    else:
        held = (test for _, test in KFold(count, shuffle=True, random_state=seed).split(np.unique(units)))
        splits = [
            (np.flatnonzero(~out), np.flatnonzero(out)) for out in (np.isin(units, test) for test in held)
        ]
    return [(rows[train], rows[test]) for train, test in splits if len(test)]
