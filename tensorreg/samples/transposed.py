"""Products on an array in the order in which it lies, as MATLAB, R and NIfTI files hold it.

Reordering X costs several passes. Reordering the patterns and the results costs about one sample's worth.
"""

from collections.abc import Callable, Iterator, Sequence
from math import prod

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import outer_rows
from tensorreg.runtime.memory import batches, budget
from tensorreg.samples.base import Designs, Products, add_deviations
from tensorreg.samples.lazy import LazyArray
from tensorreg.samples.loading import Array, is_transposed
from tensorreg.samples.rows import RowSamples

# A copy this small is reused by the allocator instead of being paged in anew.
_SCRATCH_BYTES = 2**23
_CACHED_BYTES = 2**22


def memory_order(array: Array) -> list[int] | None:
    """The axes from slowest to fastest, if that is not C's order and has the samples at one end."""
    if not is_transposed(array):
        return None
    strides = array.stride() if isinstance(array, Tensor) else array.strides
    modes = sorted(range(1, array.ndim), key=lambda axis: -abs(strides[axis]))
    faster = [abs(strides[axis]) < abs(strides[0]) for axis in modes if array.shape[axis] > 1]
    if len(array) == 1 or all(faster):
        return [0, *modes]
    return None if any(faster) else [*modes, 0]


def as_it_lies(array: Array, rows: np.ndarray, device: torch.device, dtype: torch.dtype) -> Products | None:
    """The products of `array[rows]`, if it has a `memory_order`."""
    axes = memory_order(array)
    if axes is None or isinstance(array, LazyArray):
        return None
    lying = RowSamples(
        array.permute(axes) if isinstance(array, Tensor) else array.transpose(axes), device, dtype
    )
    inner = lying.at(rows) if axes[0] == 0 else SamplesLast(lying, rows)
    modes = [axis - 1 for axis in axes if axis]
    return inner if modes == sorted(modes) else OtherModeOrder(inner, modes)


class OtherModeOrder(Products):
    """The products of `inner`, whose d-th mode is our `modes[d]`."""

    def __init__(self, inner: Products, modes: list[int]) -> None:
        self._inner, self._modes = inner, modes
        self._places = [modes.index(mode) for mode in range(len(modes))]
        self.n, self.dtype, self.device = inner.n, inner.dtype, inner.device
        self.sample_shape = tuple(inner.sample_shape[place] for place in self._places)

    def _turned(self, arrays: Tensor, order: list[int]) -> Tensor:
        """A copy with the modes in this order."""
        batch = arrays.ndim - len(order)
        turned = arrays.permute(*range(batch), *(batch + each for each in order))
        if turned.numel() != self.sample_size:
            return turned.contiguous()
        # torch transposes a matrix by tiles, and more axes entry by entry, which takes twice as long.
        matrix = turned.movedim(batch, -1).reshape(-1, turned.shape[batch])
        return matrix.T.contiguous().view(turned.shape)

    def reduce(self, vectors: Sequence[Tensor], mode: int, scale: Tensor | None = None) -> Tensor:
        scale = None if scale is None else self._turned(scale, self._modes)
        return self._inner.reduce([vectors[each] for each in self._modes], self._places[mode], scale)

    def _visit(self, modes: Sequence[int], current: Callable[[], Sequence[Tensor]]) -> Iterator[Tensor]:
        places = [self._places[mode] for mode in modes]
        return self._inner._visit(places, lambda: [current()[each] for each in self._modes])

    def weighted_sum(self, weights: Tensor) -> Tensor:
        return self._turned(self._inner.weighted_sum(weights), self._places)

    def squared_deviations(self, weights: Tensor, centre: Tensor) -> Tensor:
        totals = self._inner.squared_deviations(weights, self._turned(centre, self._modes))
        return self._turned(totals, self._places)

    def score(self, coef: Tensor) -> Tensor:
        return self._inner.score(self._turned(coef, self._modes))


class SamplesLast(Products):
    """The samples at `rows` of an array (p_1, …, p_D, N), read in boxes of entries that span all samples."""

    def __init__(self, lying: RowSamples, rows: np.ndarray) -> None:
        self._lying, self._stored = lying, lying.shape[-1]
        self.n, self.sample_shape = len(rows), lying.shape[:-1]
        self.dtype, self.device = lying.dtype, lying.device
        everyone = np.array_equal(rows, np.arange(self._stored))
        self._rows = None if everyone else torch.as_tensor(rows, device=self.device)

    def _boxes(self) -> Iterator[tuple[tuple[slice, ...], slice, Tensor]]:
        """Yield a box's range in each mode, its range in a flattened sample, and its entries."""
        shape, done = self.sample_shape, 0
        room = budget() // 4 // (self._stored * self.dtype.itemsize)
        depth = next((mode for mode in range(len(shape)) if prod(shape[mode + 1 :]) <= room), len(shape) - 1)
        for index in np.ndindex(shape[:depth]):
            for run, block in self._lying.within(index).chunks():
                box = (*(slice(i, i + 1) for i in index), run, *[slice(None)] * (len(shape) - depth - 1))
                start, done = done, done + block.numel() // self._stored
                yield box, slice(start, done), block[(None,) * depth]

    def matrices(self) -> Iterator[tuple[slice, Tensor]]:
        """Yield a range in a flattened sample, and the matrix of the samples by those entries."""
        for _, entries, block in self._boxes():
            yield entries, self._chosen(block.view(-1, self._stored)).T

    def _chosen(self, by_sample: Tensor) -> Tensor:
        return by_sample if self._rows is None else by_sample.index_select(-1, self._rows)

    def reduce(self, vectors: Sequence[Tensor], mode: int, scale: Tensor | None = None) -> Tensor:
        design = vectors[mode].new_zeros(*vectors[mode].shape, self._stored)
        for box, _, block in self._boxes():
            parts = [vector[:, run] for vector, run in zip(vectors, box)]
            if scale is None:
                design[:, box[mode]] += _contract(block, parts, mode)
            else:
                _add_scaled(design[:, box[mode]], block, parts, mode, scale[:, *box])
        return self._chosen(design)

    def _keepable(self) -> int:
        return budget() * self.n // self._stored

    def _without_first(self, first: Tensor) -> Designs:
        width = prod(self.sample_shape[1:])
        kept = first.new_zeros(len(first), width * self._stored)
        for box, entries, block in self._boxes():
            block = block.flatten(1)
            start = entries.start % width * self._stored
            kept[:, start : start + block.shape[1]].addmm_(first[:, box[0]], block)
        arrays = kept.view(-1, *self.sample_shape[1:], self._stored)

        def designs(vectors: Sequence[Tensor], mode: int) -> Tensor:
            parts = [
                _contract(each, [v[c, None] for v in vectors[1:]], mode - 1) for c, each in enumerate(arrays)
            ]
            return self._chosen(torch.cat(parts))

        return designs

    def score(self, coef: Tensor) -> Tensor:
        scores = coef.new_zeros(len(coef), self._stored)
        for _, entries, block in self._boxes():
            part, matrix = coef.flatten(1)[:, entries], block.view(-1, self._stored)
            if _is_lone_vector(part, matrix):
                from tensorreg.kernels.cpu.gemv import sum_rows  # Numba is slow to import

                scores += sum_rows(matrix, part[0].detach().contiguous())
            else:
                scores.addmm_(part, matrix)
        return self._chosen(scores)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        def add(totals: Tensor, matrix: Tensor, weights: Tensor, entries: slice) -> None:
            if _is_lone_vector(weights, matrix.T) and not weights.requires_grad:
                from tensorreg.kernels.cpu.gemv import dot_rows

                dot_rows(matrix.T, weights[0].contiguous(), totals[0])
            else:
                totals.addmm_(weights, matrix)

        return self._over_samples(weights, add).view(-1, *self.sample_shape)

    def squared_deviations(self, weights: Tensor, centre: Tensor) -> Tensor:
        def add(totals: Tensor, matrix: Tensor, weights: Tensor, entries: slice) -> None:
            add_deviations(totals, matrix, weights, centre.reshape(len(weights), -1)[:, entries])

        return self._over_samples(torch.atleast_2d(weights), add).view(centre.shape)

    def _over_samples(self, weights: Tensor, add: Callable[[Tensor, Tensor, Tensor, slice], None]) -> Tensor:
        """Sums over the chosen samples, which `add` forms for a matrix of samples by entries."""
        totals, spread = weights.new_zeros(len(weights), self.sample_size), weights
        if self._rows is not None:
            spread = weights.new_zeros(len(weights), self._stored).index_add_(1, self._rows, weights)
        for _, entries, block in self._boxes():
            part, matrix = totals[:, entries], block.view(-1, self._stored)
            add(part, matrix.T, spread, entries)
            # Weight 0 does not hide a NaN in a sample that is left out.
            if self._rows is not None and not part.sum().isfinite():
                add(part.zero_(), self._chosen(matrix).T, weights, entries)
        return totals


def _is_lone_vector(vectors: Tensor, matrix: Tensor) -> bool:
    """Whether their product is bound by the speed of the host's memory, where BLAS takes twice the time."""
    return len(vectors) == 1 and matrix.is_cpu and matrix.nbytes > _CACHED_BYTES


def _contract(block: Tensor, vectors: list[Tensor], mode: int) -> Tensor:
    """The reduced design of a box, (C, p_mode, N). The longer side goes first, as it leaves less."""
    (count, size), n = vectors[mode].shape, block.shape[-1]
    ones = block.new_ones(count, 1)
    lead, trail = outer_rows([ones, *vectors[:mode]]), outer_rows([ones, *vectors[mode + 1 :]])
    before, after = lead.shape[1], trail.shape[1]
    if before >= after:
        part = (lead @ block.view(before, -1)).view(count, size, after, n)
        return part[:, :, 0] * trail[:, :, None] if after == 1 else (trail[:, None, None] @ part)[:, :, 0]
    part = torch.bmm(trail.expand(before * size, -1, -1), block.view(-1, after, n))
    return part.view(before, size, count, n).mul_(lead.T[:, None, :, None]).sum(0).transpose(0, 1)


def _add_scaled(design: Tensor, block: Tensor, vectors: list[Tensor], mode: int, scale: Tensor) -> None:
    """Add the reduced design of block·scale[b], with the scale put into the b-th run of patterns."""
    count, size = vectors[mode].shape
    others = outer_rows([block.new_ones(count, 1), *vectors[:mode], *vectors[mode + 1 :]])
    others = others.view(len(scale), -1, others.shape[1])
    for run in batches(size, block.nbytes // size, _SCRATCH_BYTES if block.is_cpu else None):
        entries = block.movedim(mode, 0)[run].reshape(-1, others.shape[2], block.shape[-1])
        patterns = scale.movedim(mode + 1, 0)[run].reshape(len(entries), len(scale), 1, -1) * others
        design[:, run] += torch.bmm(patterns.flatten(1, 2), entries).transpose(0, 1)
