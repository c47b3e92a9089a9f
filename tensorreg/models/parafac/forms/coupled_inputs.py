"""Checks and conversions of a dict of arrays: their gaps, their rows and their weights."""

import warnings
from collections.abc import Mapping
from functools import reduce

import numpy as np
import torch

from tensorreg.estimator.arguments import check_number, check_option
from tensorreg.labels.labels import as_labelled, bare, is_labelled, transpose
from tensorreg.labels.messages import caller_level
from tensorreg.labels.names import listing
from tensorreg.labels.outputs import to_numpy
from tensorreg.labels.sample_mode import find_sample_mode, samples_first
from tensorreg.models.parafac.inputs import read_mask
from tensorreg.models.parafac.labelled import with_values
from tensorreg.models.parafac.problems.coupled import Coupled
from tensorreg.models.parafac.solver.descent import descend
from tensorreg.models.parafac.solver.entries import Entries, hold, load
from tensorreg.models.parafac.solver.penalty import no_penalty
from tensorreg.models.parafac.solver.starts import ROUGH, draw_starts
from tensorreg.runtime.checkpoint import paused
from tensorreg.samples.convert import as_array, is_dict
from tensorreg.study.arrays import read_array
from tensorreg.study.matching import Data, pair_rows

_LEAST_NOISE = 1e-3  # of an array's mean square, so that one without noise leaves the others a say


def paired_arrays(Z: Data, mask: Data, sample_mode: int | str | None) -> dict[str, Data]:
    """The arrays with the same samples on axis 0 in one order, and NaN in every gap."""
    if not is_dict(Z) or not Z or not all(isinstance(name, str) for name in Z):
        raise ValueError("Coupled arrays are a dict from each array's name, as text, to the array.")
    if mask is not None and not (is_dict(mask) and mask.keys() <= Z.keys()):
        raise ValueError(f"mask must be a dict with masks for some of the arrays {listing(Z)}.")
    arrays = {}
    for name, given in Z.items():
        try:
            arrays[name] = _with_gaps(
                read_array(as_labelled(given), "Z"), (mask or {}).get(name), sample_mode
            )
        except ValueError as error:
            raise ValueError(f"In the array {name!r}: {error}") from error
    paired = pair_rows(arrays, {})
    if not paired.is_in_given_order:
        warnings.warn(
            "No array lists all the samples in one order, so the results follow their sorted ids.",
            stacklevel=caller_level(),
        )
    return paired.arrays


def _with_gaps(array: Data, mask: Data, sample_mode: int | str | None) -> Data:
    if mask is not None:
        values = to_numpy(as_array(bare(array), "Z"))
        array = with_values(array, np.where(to_numpy(read_mask(mask, array)), values, np.nan))
    mode = find_sample_mode(array, sample_mode)
    if mode and not is_labelled(array):
        raise ValueError("Coupled arrays without labels need their samples on axis 0.")
    return transpose(array, samples_first(mode, np.ndim(bare(array))))


def read_weights(
    given: str | Mapping[str, float], arrays: Mapping[str, Entries], rank: int, seed: int
) -> dict[str, float]:
    """The number that multiplies each array's squared error."""
    if not isinstance(given, Mapping):
        if check_option("array_weights, unless it is a dict,", given, ("noise", "balanced")) == "noise":
            return {name: 1 / _noise_variance(block, rank, seed) for name, block in arrays.items()}
        share = sum(block.count for block in arrays.values()) / len(arrays)
        return {name: share / block.total if block.total else 1.0 for name, block in arrays.items()}
    if given.keys() != arrays.keys():
        raise ValueError(
            f"array_weights must have a weight for each of {listing(arrays)}; got {listing(given)}."
        )
    return {name: check_number(f"array_weights[{name!r}]", given[name], 0, strict=True) for name in arrays}


def _noise_variance(block: Entries, rank: int, seed: int) -> float:
    """What a rough fit of this array alone leaves, at a rank that takes up at most half of its entries."""
    if not block.total:
        return 1.0
    present = int((block.sample_counts() > 0).sum())
    per_component = present + sum(block.shape[1:]) - len(block.shape) + 1
    rank = min(rank, block.count // (2 * per_component))
    error = block.total
    if rank:
        loaded = load(block)
        with paused():  # the checkpoint does not yet know what is being fitted
            [fit] = descend(
                loaded, draw_starts(loaded, rank, 1, True, False, seed), no_penalty(loaded), ROUGH
            )
        error = fit.squared_error
    return max(error / (block.count - rank * per_component), _LEAST_NOISE * block.total / block.count)


def couple(arrays: Mapping[str, Entries], weights: Mapping[str, float]) -> Coupled:
    """The arrays in one precision, on the first one's device, each times the root of its weight."""
    dtype = reduce(torch.promote_types, (block.dtype for block in arrays.values()))
    device = next(iter(arrays.values())).device
    scales = {name: weights[name] ** 0.5 for name in arrays}
    scaled = {}
    for name, block in arrays.items():
        values, observed = block.slab(slice(None))
        mask = None if observed is None else observed.to(device)
        scaled[name] = hold(values.to(device, dtype) * scales[name], mask)
    return Coupled(scaled, scales)
