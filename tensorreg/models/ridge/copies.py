"""Repeated samples as weights. Held out one at a time, a copy would be predicted by its twin."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tensorreg.estimator.inputs import Inputs
from tensorreg.labels.outputs import to_numpy
from tensorreg.runtime.transfer import as_bytes, send
from tensorreg.samples import Samples
from tensorreg.samples.mapped import mapped

_FEW_VALUES = 20


def first_copies(samples: Samples, *columns: np.ndarray) -> np.ndarray:
    """For each sample, the first one that is equal to it, in X and in all `columns`."""
    # One slice tells most samples apart, and costs no pass.
    if len(np.unique(_hashes(samples.read_slice(0, samples.sample_shape[0] // 2)))) == samples.n:
        return np.arange(samples.n)
    keys = np.column_stack([samples.checksums, *columns])
    if len(np.unique(keys[:, 0])) == samples.n:
        return np.arange(samples.n)
    _, first, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    first = first[kinds.ravel()]
    # Checksums of different samples can collide.
    probe = np.random.default_rng(0).standard_normal((1, *samples.sample_shape))
    finite = mapped(samples, lambda block: block.nan_to_num(0, 0, 0))
    scores = to_numpy(finite.score(torch.as_tensor(probe, dtype=samples.dtype, device=samples.device)))[0]
    return np.where(
        np.abs(scores - scores[first]) <= 1e-4 * np.abs(scores).max(), first, np.arange(samples.n)
    )


def _hashes(table: Tensor) -> np.ndarray:
    """Of each row's bits. A sum of whole numbers is the same in any order, so equal rows get equal ones."""
    words = as_bytes(table).view(torch.int32).view(len(table), -1)
    multipliers = np.random.default_rng(0).integers(1, 2**31, words.shape[1])
    return to_numpy((words * send(multipliers, table.device)).sum(1))


def originals(inputs: Inputs) -> np.ndarray:
    """`first_copies` in X, y and the covariates."""
    codes = np.unique(inputs.y, return_inverse=True)[1]
    return first_copies(inputs.samples, codes, to_numpy(inputs.covariates))


def distinct(inputs: Inputs) -> tuple[np.ndarray, Inputs, Tensor]:
    """The rows that have each sample once, and none of weight 0; the same problem on those; and how many
    independent observations each stands for.
    """
    first, given = originals(inputs), to_numpy(inputs.weights)
    totals = np.bincount(first, given, inputs.samples.n)
    rows = np.flatnonzero(totals)
    records, weights = np.bincount(first, given > 0)[rows], totals[rows]
    if len(rows) < inputs.samples.n:
        inputs = replace(
            inputs,
            samples=inputs.samples.select(rows),
            y=inputs.y[rows],
            covariates=inputs.covariates[torch.as_tensor(rows, device=inputs.samples.device)],
            weights=inputs.weights.new_tensor(weights),
            groups=None if inputs.groups is None else inputs.groups[rows],
        )
    counts: np.ndarray = np.ones(len(rows))
    if (weights != 1).any() and _repeat_by_chance(inputs):
        # A table of frequencies has each combination once. Records that repeat count, and their weights not.
        counts = weights if records.max() == 1 and not (weights % 1).any() else records
    return rows, inputs, torch.as_tensor(counts, dtype=torch.float64, device=inputs.samples.device)


def _repeat_by_chance(inputs: Inputs) -> bool:
    """Whether X and y take so few values that many samples share their X with one of another y."""
    if len(np.unique(inputs.y, axis=0)) > _FEW_VALUES:
        return False
    first = first_copies(inputs.samples)
    return bool((np.bincount(first)[first] > 1).mean() > 0.2)
