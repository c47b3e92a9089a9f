"""Repeated samples as weights. Held out one at a time, a copy would be predicted by its twin."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tensorreg.estimator.inputs import Inputs
from tensorreg.estimator.outputs import to_numpy
from tensorreg.samples import Samples


def first_copies(samples: Samples, *columns: np.ndarray) -> np.ndarray:
    """For each sample, the first one that is equal to it, in X and in all `columns`."""
    keys = np.column_stack([samples.checksums, *columns])
    if len(np.unique(keys[:, 0])) == samples.n:
        return np.arange(samples.n)
    _, first, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    first = first[kinds.ravel()]
    # Checksums of different samples can collide.
    probe = np.random.default_rng(0).standard_normal((1, *samples.sample_shape))
    scores = to_numpy(samples.score(torch.as_tensor(probe, dtype=samples.dtype, device=samples.device)))[0]
    return np.where(
        np.abs(scores - scores[first]) <= 1e-4 * np.abs(scores).max(), first, np.arange(samples.n)
    )


def originals(inputs: Inputs) -> np.ndarray:
    """`first_copies` in X, y and the covariates."""
    codes = np.unique(inputs.y, return_inverse=True)[1]
    return first_copies(inputs.samples, codes, to_numpy(inputs.covariates))


def distinct(inputs: Inputs) -> tuple[np.ndarray, Inputs]:
    """The rows that have each sample once, and none of weight 0; and the same problem on those."""
    first = originals(inputs)
    totals = np.bincount(first, to_numpy(inputs.weights), inputs.samples.n)
    rows = np.flatnonzero(totals)
    if len(rows) == inputs.samples.n:
        return rows, inputs
    return rows, replace(
        inputs,
        samples=inputs.samples.select(rows),
        y=inputs.y[rows],
        covariates=inputs.covariates[torch.as_tensor(rows, device=inputs.samples.device)],
        weights=inputs.weights.new_tensor(totals[rows]),
        groups=None if inputs.groups is None else inputs.groups[rows],
    )


def observations(inputs: Inputs) -> Tensor:
    """How many independent observations each distinct sample stands for, (n,).

    One, unless the entries are so few that samples repeat by chance, and no fit could learn them by heart.
    """
    weights, size = inputs.weights.double(), inputs.samples.sample_size
    by_chance = inputs.samples.n >= 2 * size and weights.sum() >= 10 * size and not weights.frac().any()
    return weights if by_chance else torch.ones_like(weights)


def design_effect(targets: Tensor, scores: Tensor, weights: Tensor, groups: np.ndarray | None) -> Tensor:
    """How many samples are worth an independent one, (B,), as evidence that `scores` follow `targets`.

    Both are (B, outputs, n). A patient's epochs share their label, but as far as their scores err
    independently, each is evidence of its own.
    """
    if groups is None:
        return targets.new_ones(len(targets))
    shares, rows = weights / weights.sum(), slice(-scores.shape[1], None)
    y, s = (to_numpy(each - (each @ shares)[..., None]) for each in (targets[:, rows], scores))
    shares = to_numpy(shares)
    slopes = (y * s) @ shares / (np.square(y) @ shares).clip(1e-300)
    parts = (y * (s - slopes[..., None] * y)).sum(1) * shares
    order = np.argsort(codes := np.unique(groups, return_inverse=True)[1], kind="stable")
    sums = np.add.reduceat(parts[:, order], np.flatnonzero(np.diff(codes[order], prepend=-1)), axis=1)
    return targets.new_tensor((np.square(sums).sum(1) / np.square(parts).sum(1).clip(1e-300)).clip(1))
