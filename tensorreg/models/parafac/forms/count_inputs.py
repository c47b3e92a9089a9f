"""Checks and conversions of counts: a dense or sparse tensor, its mask and its offset."""

import warnings
from math import prod

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from tensorreg.labels.labels import bare, is_labelled, is_xarray
from tensorreg.labels.messages import caller_level
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.parafac.inputs import read_mask, scan_tensor
from tensorreg.models.parafac.labelled import match_array
from tensorreg.models.parafac.problems.counts import Counts, Listed, exposure_at
from tensorreg.samples import resolve_device, to_tensor
from tensorreg.samples.convert import working_dtype
from tensorreg.study.matching import Data, pair_rows

_LARGEST_OFFSET = 100  # e to this is no depth of sequencing, nor any time at risk


def is_sparse(Z: Data) -> bool:
    return scipy.sparse.issparse(Z) or (isinstance(Z, Tensor) and Z.layout != torch.strided)


def read_counts(Z: Data, mask: Data, offset: Data, device: str | torch.device | None) -> Counts:
    """The counts of Z. An entry is missing if it is NaN, masked, or false in `mask`."""
    target = resolve_device(device, bare(Z))
    shape, dtype, stored, observed = (_read_sparse if is_sparse(Z) else _read_dense)(Z, mask, target)
    exposure = to_tensor(read_offset(offset, Z), target, torch.float64).exp()
    if observed is not None:
        exposure = torch.where(observed, exposure, 0)
        stored = stored.where(exposure_at(observed, stored.places.unbind(1)))
    _check_counts(stored)
    is_gap = stored.values.isnan()
    gaps = stored.places[is_gap]
    is_count = stored.values > 0
    nonzero = stored if is_count.all() else stored.where(is_count)
    exposure = _checked_exposure(exposure, nonzero)
    taken = exposure_at(exposure, gaps.unbind(1))
    return Counts(shape, nonzero, exposure, Listed(gaps, taken).where(taken > 0), dtype)


Read = tuple[tuple[int, ...], torch.dtype, Listed, Tensor | None]  # with a mask that broadcasts


def _read_dense(Z: Data, mask: Data, device: torch.device) -> Read:
    entries = scan_tensor(Z, mask, device)
    observed = None if entries.complete else torch.empty(entries.shape, dtype=torch.bool, device=device)
    places = []
    counts = []
    for run, values, seen in entries.slabs():
        index = values.nonzero()
        counts.append(values[index.unbind(1)].double())
        index[:, 0] += run.start
        places.append(index.int())
        if observed is not None and seen is not None:
            observed[run] = seen
    stored = Listed(torch.cat(places), torch.cat(counts))
    return entries.shape, entries.dtype, stored, None if observed is None else _narrowed(observed)


def _narrowed(observed: Tensor) -> Tensor:
    """The mask with size 1 in each mode along which it stays the same, as a missed visit's does."""
    for mode in range(observed.ndim):
        first = observed.narrow(mode, 0, 1)
        observed = first if (observed == first).all() else observed
    return observed.contiguous()


def _read_sparse(Z: Data, mask: Data, device: torch.device) -> Read:
    shape = tuple(Z.shape)
    if len(shape) < 2 or 0 in shape or sum(shape) >= 2**31 or prod(shape) >= 2**63:
        raise ValueError(
            f"A sparse Z needs two modes or more, none empty, and under 2⁶³ entries; got {shape}."
        )
    if isinstance(Z, Tensor):
        Z = Z.detach() if Z.is_sparse else Z.detach().to_sparse()
        if Z.dense_dim():
            raise ValueError("Every mode of a sparse Z must be sparse; use Z.to_dense().to_sparse().")
        coordinates, values = list(Z._indices()), Z._values()
    else:
        Z = Z.tocoo()
        coordinates, values = [torch.tensor(along, device="cpu") for along in Z.coords], Z.data
    stored = _summed(coordinates, to_tensor(values, device, torch.float64, "Z"), shape)
    return shape, working_dtype(values), stored, None if mask is None else _sparse_mask(mask, shape, device)


def _summed(coordinates: list[Tensor], values: Tensor, shape: tuple[int, ...]) -> Listed:
    """The entries in C order. Those that are listed twice add up, as they do in both libraries."""
    flat = torch.zeros(len(values), dtype=torch.int64, device=values.device)
    for size in shape:
        flat.mul_(size).add_(coordinates.pop(0).to(values.device))
    if not (flat[1:] > flat[:-1]).all():
        flat, order = flat.sort()
        values = values[order]
        del order
        flat, repeats = flat.unique_consecutive(return_counts=True)
        if len(flat) < len(values):
            values = torch.segment_reduce(values, "sum", lengths=repeats)
    index = torch.empty(len(flat), len(shape), dtype=torch.int32, device=values.device)
    for mode in reversed(range(len(shape))):
        index[:, mode] = flat % shape[mode]
        flat.floor_divide_(shape[mode])
    return Listed(index, values)


def _sparse_mask(mask: Data, shape: tuple[int, ...], device: torch.device) -> Tensor:
    if is_sparse(mask):
        raise ValueError(
            "mask must be dense, with size 1 in any mode. Or store NaN in the gaps of a sparse Z."
        )
    given = to_numpy(bare(mask))
    given = _broadcasting(given[None] if given.ndim == len(shape) - 1 else given, shape, "mask")
    return _narrowed(to_tensor(read_mask(given, given), device, torch.float32) > 0)


def _broadcasting(values: np.ndarray, shape: tuple[int, ...], name: str) -> np.ndarray:
    if values.ndim != len(shape) or any(size not in (1, whole) for size, whole in zip(values.shape, shape)):
        other = "one number for each sample" if name == "offset" else "the shape of one sample"
        raise ValueError(
            f"{name} must have {other}, or the shape of Z, {shape}, with 1 for any mode along which it stays "
            f"the same; got {values.shape}."
        )
    return values


def read_offset(offset: Data, Z: Data) -> np.ndarray:
    """The offset with an axis for each of Z's."""
    shape = tuple(np.shape(bare(Z)))
    if offset is None:
        return np.zeros((1,) * len(shape))
    if is_xarray(offset) and is_xarray(Z):
        absent = tuple(axis for axis, dim in enumerate(Z.dims) if dim not in offset.dims)
        offset = match_array(offset, Z, "offset")
        offset = np.asarray(offset)[
            tuple(slice(1) if axis in absent else slice(None) for axis in range(len(shape)))
        ]
    elif np.ndim(bare(offset)) == 1:
        if is_labelled(offset) and is_labelled(Z):
            offset = pair_rows({"": Z}, {"offset": offset}).columns["offset"]
        offset = to_numpy(bare(offset)).reshape(-1, *[1] * (len(shape) - 1))
    else:
        offset = match_array(offset, Z, "offset")
    values = _broadcasting(to_numpy(offset).astype(np.float64), shape, "offset")
    if (abs(values[values != -np.inf]) > _LARGEST_OFFSET).any():
        raise ValueError(
            f"offset reaches {np.nanmax(values):,.4g}. It must be the log of each depth, not the depth."
        )
    return values


def _position(index: Tensor) -> str:
    return f"({', '.join(map(str, index.tolist()))})"


def _check_counts(stored: Listed) -> None:
    wrong = (stored.values < 0) | stored.values.isinf()
    for at in wrong.nonzero()[:1, 0].tolist():
        raise ValueError(
            f"loss='poisson' needs counts, but Z holds {float(stored.values[at]):g} at position "
            f"{_position(stored.places[at])}. Give the raw counts, neither centred nor as logarithms."
        )
    if (stored.values.frac() > 0).any():
        warnings.warn(
            "Z holds fractions. The Poisson loss takes them for counts, so the rank and the penalty then "
            "depend on their unit. Give the raw counts, with the log of their depth as offset.",
            stacklevel=caller_level(),
        )


def _checked_exposure(exposure: Tensor, nonzero: Listed) -> Tensor:
    """A depth of zero, or none, makes gaps of entries that have no count."""
    exposure = exposure.nan_to_num(0.0).contiguous()
    for index, _ in nonzero.chunks(4) if not exposure.all() else []:
        for at in (exposure_at(exposure, index) == 0).nonzero()[:1, 0].tolist():
            position = _position(torch.stack(index, 1)[at])
            raise ValueError(f"Z has a count at position {position}, where offset is NaN or minus infinity.")
    return exposure
