"""The observed entries of a tensor, in memory or on disk, read by slab or by position."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import isfinite, prod, ulp
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from tensorreg.kernels.dispatch import can_capture
from tensorreg.labels.outputs import to_numpy
from tensorreg.runtime.memory import batches, budget
from tensorreg.samples import to_tensor

Array = np.ndarray | Tensor
Block = tuple[Tensor, Tensor | None]  # values with zeros in the gaps, and which are observed (None: all)


@dataclass(frozen=True)
class Entries:
    """A tensor with gaps. Until `load`, `values` and `mask` are the user's, converted as they are read."""

    values: Array
    mask: Array | None  # true where observed
    device: torch.device
    dtype: torch.dtype
    count: int = 0  # of the observed entries
    total: float = 0.0  # their sum of squares
    loaded: bool = False  # both are tensors on the device, and `mask` shows every gap
    zeroed: bool = False  # and the gaps hold zeros
    excluded: np.ndarray | None = None  # the entries of a sample that are NaN or infinite in every sample

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def complete(self) -> bool:
        return self.count == self.size

    @property
    def is_capturable(self) -> bool:
        return self.loaded and can_capture(self.device)

    def for_graphs(self) -> Entries:
        """Without the figures of this tensor's values, so that one graph serves all tensors of its shape."""
        return replace(self, count=self.size if self.complete else 0, total=0.0, excluded=None)

    def tensor(self, array: Any) -> Tensor:
        """A small array, in float64 on the device."""
        return to_tensor(array, self.device, torch.float64)

    def runs(self, axis: int = 0, width: int = 0) -> list[slice]:
        """Slabs along `axis` that bound the scratch memory, at `width` numbers or more for each index."""
        itemsize, limit = self.dtype.itemsize, budget(self.device) // 4
        if self.device.type == "cpu":  # stay in cache, and well below the tensor's own size
            limit = min(limit, 2**23, max(2**20, self.size * itemsize // 16))
        return batches(self.shape[axis], max(self.size // self.shape[axis], width) * itemsize, limit)

    def slab(self, run: slice, axis: int = 0) -> Block:
        index = (slice(None),) * axis + (run,)
        return self._block(self.values[index], None if self.mask is None else self.mask[index])

    def observed(self, run: slice) -> Tensor:
        """The mask of a slab of an incomplete tensor."""
        mask = self.mask[run] if self.loaded and self.mask is not None else self.slab(run)[1]
        assert isinstance(mask, Tensor)
        return mask

    def reader(self, runs: list[slice], of_mask: bool = False) -> Callable[[slice], Tensor]:
        """A function from a run to its values, or its mask as numbers, valid until the next call.

        One buffer serves all runs: fresh slabs among small results that outlive them fragment the heap.
        """
        if not of_mask and (self.complete or self.zeroed or not self.loaded):
            return lambda run: self.slab(run)[0]
        shape = (max(run.stop - run.start for run in runs), *self.shape[1:])
        buffer = torch.empty(shape, dtype=self.dtype, device=self.device)

        def read(run: slice) -> Tensor:
            observed = self.observed(run)
            out = buffer[: len(observed)]
            if of_mask:  # converting from bytes is several times quicker than from booleans
                return out.copy_(observed.view(torch.uint8))
            # This takes a third of the time of `torch.where`, which branches on every entry.
            torch.nan_to_num(cast(Tensor, self.values)[run], 0.0, 0.0, 0.0, out=out)
            return out.mul_(observed.view(torch.uint8))

        return read

    def slabs(self) -> Iterator[tuple[slice, Tensor, Tensor | None]]:
        """Each run with its `slab`, whose values are valid until the next."""
        runs = self.runs()
        read = self.reader(runs)
        for run in runs:
            if self.loaded and not self.complete:
                yield run, read(run), self.observed(run)
            else:
                yield run, *self.slab(run)

    def sample_counts(self) -> Tensor:
        """Each sample's number of observed entries."""
        if self.complete:
            return torch.full((self.shape[0],), self.size // self.shape[0], device=self.device)
        return torch.cat([self.observed(run).flatten(1).sum(1) for run in self.runs()])

    def take(self, offsets: Tensor) -> Block:
        """The entries at these positions in C order. Nothing else is read."""
        return self._block(
            _take(self.values, offsets), None if self.mask is None else _take(self.mask, offsets)
        )

    def _block(self, values: Any, mask: Any) -> Block:
        if self.loaded:
            return values if mask is None or self.zeroed else torch.where(mask, values, 0), mask
        values = to_tensor(values, self.device, self.dtype)
        if self.complete:
            return values, None
        return _hide(*_finite(values), mask)


def _finite(values: Tensor) -> tuple[Tensor, Tensor]:
    """The values with zeros for NaN and infinity, and which were neither."""
    clean = values.nan_to_num(0.0, 0.0, 0.0)
    return clean, clean == values


def _hide(values: Tensor, observed: Tensor, mask: Array | None) -> tuple[Tensor, Tensor]:
    if mask is None:
        return values, observed
    mask = mask if isinstance(mask, Tensor) else torch.from_numpy(np.array(mask, order="C"))
    observed = observed & mask.to(observed.device)
    return torch.where(observed, values, 0), observed


def _take(array: Array, offsets: Tensor) -> Array:
    if isinstance(array, Tensor):
        return array.take(offsets.to(array.device))
    flat = array.reshape(-1) if array.flags.c_contiguous else array.flat
    return flat[offsets.cpu().numpy()]


def scan(
    values: Array,
    mask: Array | None,
    device: torch.device,
    dtype: torch.dtype,
    excluded: np.ndarray | None = None,
) -> Entries:
    """Count and check the observed entries in one pass, and leave them where they are.

    Infinity is a gap at the `excluded` entries of a sample, by default those that no sample has finite.
    """
    entries, count, total, infinite = Entries(values, mask, device, dtype), 0, 0.0, []
    present = torch.zeros(entries.shape[1:], dtype=torch.uint8, device=device)
    for run in entries.runs():
        slab = to_tensor(values[run], device, dtype)
        whole = mask is None and count == run.start * present.numel()  # no gap so far
        if whole and isfinite(squares := _sum_of_squares(slab)):
            count, total = count + slab.numel(), total + squares
            present.fill_(1)
            continue
        clean, finite = _finite(slab)
        present |= finite.view(torch.uint8).amax(0)
        clean, observed = _hide(clean, finite, None if mask is None else mask[run])
        count, total = count + int(observed.count_nonzero()), total + _sum_of_squares(clean)
        if not isfinite(slab.nansum()):
            infinite.append(run)
    if excluded is None and not present.all():
        excluded = to_numpy(present == 0)
    entries = replace(entries, count=count, total=total, excluded=excluded)
    for run in infinite:
        _refuse_infinity(entries, run)
    return replace(entries, mask=None) if entries.complete else entries


def _refuse_infinity(entries: Entries, run: slice) -> None:
    found = to_numpy(to_tensor(entries.values[run], entries.device, entries.dtype).isinf())
    found &= True if entries.mask is None else to_numpy(entries.mask[run])
    found &= True if entries.excluded is None else ~entries.excluded
    for first, *rest in np.argwhere(found)[:1]:
        position = ", ".join(map(str, [first + run.start, *rest]))
        raise ValueError(f"Z contains infinity at position ({position}); mark it as missing with NaN.")


def _sum_of_squares(slab: Tensor) -> float:
    flat = slab.reshape(-1)
    squares = float(flat @ flat)
    if flat.dtype == torch.float32 and not 1e-20 < squares < 1e30:
        return _sum_of_squares(flat.double())
    return ulp(0.0) if squares == 0 and flat.any() else squares  # an underflow is not an empty tensor


def load(entries: Entries, exact_mask: bool = False) -> Entries:
    """Bring scanned entries to their device once and for all. A memory-mapped file is never copied.

    An `exact_mask` shows every gap already, so it is taken as it is.
    """
    values, device, dtype = entries.values, entries.device, entries.dtype
    if isinstance(values, np.memmap):
        native = values.dtype == (np.float32 if dtype == torch.float32 else np.float64)
        if not (entries.complete and native and values.flags.c_contiguous and device.type == "cpu"):
            return entries
    values = to_tensor(values, device, dtype)
    if entries.complete:
        return replace(entries, values=values, loaded=True)
    # Zeroing the gaps once saves time in every pass, but costs a copy.
    zeroed = entries.size * dtype.itemsize <= budget() // 32
    if zeroed:
        values, mask = _hide(*_finite(values), entries.mask)
    elif exact_mask:
        mask = torch.as_tensor(entries.mask, device=device)
    else:
        mask = torch.empty(entries.shape, dtype=torch.bool, device=device)
        for run in entries.runs():
            mask[run] = entries.observed(run)
    return replace(entries, values=values, mask=mask, loaded=True, zeroed=zeroed)


def hold(values: Tensor, mask: Tensor | None = None) -> Entries:
    """The entries of a tensor that a solver made itself."""
    return load(scan(values, mask, values.device, values.dtype))
