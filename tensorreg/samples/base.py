"""What a solver may ask of X."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import product
from math import prod
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import contract, contract_scaled, finish_contraction, partial_contractions
from tensorreg.runtime.memory import batches, budget, free_card_memory

# A temporary this small stays in a core's cache, and is not paged in anew.
_CACHED_BYTES = 2**19
_TILE_ROWS = 16

Designs = Callable[[Sequence[Tensor], int], Tensor]  # from the vectors and a mode, as `reduce`


class Products(ABC):
    """Products of n samples of one shape. Each is batched along its first axis, and X is never changed."""

    n: int
    sample_shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device

    def __len__(self) -> int:
        return self.n

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, *self.sample_shape)

    @property
    def dense_bytes(self) -> int:
        """What all the samples would take as one tensor, however they are held."""
        return self.n * self.sample_size * self.dtype.itemsize

    @property
    def sample_size(self) -> int:
        return prod(self.sample_shape)

    @abstractmethod
    def reduce(self, vectors: Sequence[Tensor], mode: int, scale: Tensor | None = None) -> Tensor:
        """Contract all modes but one with C rank-one patterns, `vectors[d]` (C, p_d) → (C, p_mode, n).

        With `scale` (B, *sample_shape), the b-th run of C/B patterns sees X·scale[b].
        """

    def sweep(self, vectors: Sequence[Tensor], scale: Tensor | None = None) -> Iterator[Tensor]:
        """Yield `reduce` for each mode in turn. The caller may replace that mode's entry in `vectors`."""
        modes = range(len(self.sample_shape))
        if scale is not None:
            return (self.reduce(vectors, mode, scale) for mode in modes)
        return self._visit(modes, lambda: vectors)

    def _visit(self, modes: Sequence[int], current: Callable[[], Sequence[Tensor]]) -> Iterator[Tensor]:
        """A sweep in any order. Other modes share the first's contraction, if it is small enough to keep."""
        count, first = current()[0].shape
        kept_bytes = self.dense_bytes * count // first
        keeps, kept = len(modes) > 2 and 4 * count <= first and 0 < kept_bytes <= self._keepable(), None
        for mode in modes:
            if mode == 0 or not keeps:
                kept = None
                yield self.reduce(current(), mode)
            else:
                kept = kept or self._without_first(current()[0])
                yield kept(current(), mode)

    def _keepable(self) -> int:
        """The bytes that are worth holding to save passes, through `_without_first`."""
        return 0

    def _without_first(self, first: Tensor) -> Designs:
        """Contract the first mode in one pass, and return what gives the other modes' designs from that."""
        raise NotImplementedError

    @abstractmethod
    def weighted_sum(self, weights: Tensor) -> Tensor:
        """Σ_i weights[b, i]·X_i: (B, n) → (B, *sample_shape)."""

    @abstractmethod
    def squared_deviations(self, weights: Tensor, centre: Tensor) -> Tensor:
        """Σ_i weights[b, i]·(X_i − centre[b])², entry by entry. The batch axis may be left out."""

    @abstractmethod
    def score(self, coef: Tensor) -> Tensor:
        """⟨coef[b], X_i⟩: (B, *sample_shape) → (B, n)."""


class Samples(Products):
    """X as a solver sees it: its products, and the means to read, check and choose among the samples."""

    sharded: ClassVar[bool] = False  # if so, every product is a collective that all processes must call
    prepared = False  # whether the values are no longer those given: gaps filled, or rounding removed

    @abstractmethod
    def read_slice(self, mode: int, index: int) -> Tensor:
        """The entries at `index` along `mode` of every sample, flattened: (n, sample_size / p_mode)."""

    def read_slab(self, run: slice) -> Tensor:
        """A copy of the entries at `run` along the first mode of every sample: (n, len(run), p_2, …)."""
        slices = [self.read_slice(0, index) for index in range(run.start, run.stop)]
        return torch.stack(slices, 1).view(self.n, -1, *self.sample_shape[1:])

    def slabs(self, limit: int) -> Iterator[tuple[slice, Tensor]]:
        """All of X as slabs of at most `limit` bytes, or of one index if that is more."""
        each = self.n * self.sample_size // self.sample_shape[0] * self.dtype.itemsize
        return ((run, self.read_slab(run)) for run in batches(self.sample_shape[0], each, limit))

    @abstractmethod
    def first_nonfinite(self) -> tuple[tuple[int, ...], float] | None:
        """The position and value of the first NaN or infinity, if there is one."""

    @cached_property
    def checksums(self) -> np.ndarray:
        """The CRC-32 of each sample, which is the same however the samples are held. Costs one pass."""
        return self._checksums()

    def _checksums(self) -> np.ndarray:
        raise NotImplementedError(f"{type(self).__name__} cannot be checkpointed.")

    def select(self, rows: Any) -> "Samples":
        """The samples at `rows`: indices, a mask or a slice. They are copied only if they fit the budget."""
        rows = rows.cpu().numpy() if isinstance(rows, Tensor) else rows
        try:
            chosen = np.arange(self.n)[rows]
        except IndexError as error:
            raise ValueError(f"rows must choose among the {self.n} samples: {error}") from error
        if chosen.ndim != 1 or len(chosen) == 0:
            raise ValueError("rows must be a list that chooses at least one sample.")
        return self._select(chosen)

    def _select(self, rows: np.ndarray) -> "Samples":
        raise NotImplementedError(f"{type(self).__name__} cannot select rows.")

    def moments(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and standard deviation of each entry under each row of `weights`; exactly 0 if constant."""
        weights = weights / weights.sum(1, keepdim=True)
        means = self.weighted_sum(weights)
        deviations = self.squared_deviations(weights, means).sqrt_()
        # A constant entry deviates by the rounding error of its mean.
        rounding = 4 * self.n**0.5 * torch.finfo(self.dtype).eps * means.abs()
        return means, deviations * (deviations > rounding)


class ChunkedSamples(Samples):
    """Implements the products on consecutive blocks of samples."""

    @abstractmethod
    def chunks(self) -> Iterator[tuple[slice, Tensor]]:
        """Yield (rows, block): contiguous, on `device`, of `dtype`, and valid until the next is asked for."""

    def _by_sample(self, compute: Callable[[Tensor], Tensor], axis: int = -1) -> Tensor:
        """`compute` of every block, joined along the `axis` on which it has the samples."""
        joined = None
        for rows, block in self.chunks():
            part = compute(block)
            if len(block) == self.n:
                return part
            if joined is None:
                shape = list(part.shape)
                shape[axis] = self.n
                joined = part.new_empty(shape)
            joined.narrow(axis, rows.start, len(block)).copy_(part)
        assert joined is not None
        return joined

    def reduce(self, vectors: Sequence[Tensor], mode: int, scale: Tensor | None = None) -> Tensor:
        if scale is None:
            return self._by_sample(lambda block: contract(block, vectors, mode))
        return self._by_sample(lambda block: contract_scaled(block, vectors, mode, scale))

    def _without_first(self, first: Tensor) -> Designs:
        return partial(
            finish_contraction, self._by_sample(lambda block: partial_contractions(block, first), 0)
        )

    def _keepable(self) -> int:
        return budget(self.device) // 4

    def weighted_sum(self, weights: Tensor) -> Tensor:
        total = weights.new_zeros(len(weights), self.sample_size)
        for rows, block in self.chunks():
            total.addmm_(weights[:, rows], block.flatten(1))
        return total.view(-1, *self.sample_shape)

    def squared_deviations(self, weights: Tensor, centre: Tensor) -> Tensor:
        centres, weights = centre.reshape(-1, self.sample_size), torch.atleast_2d(weights)
        totals = torch.zeros_like(centres)
        for rows, block in self.chunks():
            add_deviations(totals, block.flatten(1), weights[:, rows], centres)
        return totals.view(centre.shape)

    def score(self, coef: Tensor) -> Tensor:
        return self._by_sample(lambda block: coef.flatten(1) @ block.flatten(1).T)

    def read_slice(self, mode: int, index: int) -> Tensor:
        size = self.sample_size // self.sample_shape[mode]
        return self._by_sample(
            lambda block: block.select(mode + 1, index).reshape(len(block), size).clone(), axis=0
        )

    def read_slab(self, run: slice) -> Tensor:
        return self._by_sample(lambda block: block[:, run].clone(memory_format=torch.contiguous_format), 0)

    def first_nonfinite(self) -> tuple[tuple[int, ...], float] | None:
        for rows, block in self.chunks():
            # A finite sum clears a sample without a mask the size of the block.
            for row in (~block.flatten(1).sum(1).isfinite()).nonzero()[:, 0].tolist():
                for position in (~block[row].isfinite()).nonzero()[:1].tolist():
                    return (rows.start + row, *position), block[row][tuple(position)].item()
        return None

    def _checksums(self) -> np.ndarray:
        runs = (
            block[run].cpu().numpy()  # many samples to a transfer, since each one waits for the device
            for _, block in self.chunks()
            for run in batches(len(block), self.sample_size * self.dtype.itemsize, budget() // 4)
        )
        return np.array([zlib.crc32(row) for run in runs for row in run], dtype=np.int64)


def fits(samples: Samples) -> bool:
    """Whether a copy is affordable: within the budget, or within half of the memory that a GPU has free."""
    size, device = samples.dense_bytes, samples.device
    if device.type != "cuda":
        return size <= budget()
    return size <= free_card_memory(device) // 2


def add_deviations(totals: Tensor, matrix: Tensor, weights: Tensor, centres: Tensor) -> None:
    """totals[b] += Σ_i weights[b, i]·(matrix[i] − centres[b])², by tiles that follow the matrix's order."""
    room = _CACHED_BYTES * torch.get_num_threads() if matrix.is_cpu else budget(matrix.device) // 4
    room = max(_TILE_ROWS, room // matrix.element_size())
    scratch = matrix.new_empty(min(room, matrix.numel()))
    by_rows = matrix.is_contiguous()
    height, width = (matrix if by_rows else matrix.T).shape
    for first, second in tiles(height, width, room):
        rows, columns = (first, second) if by_rows else (second, first)
        tile = matrix[rows, columns]
        squares = scratch[: tile.numel()]
        squares = squares.view(tile.shape) if by_rows else squares.view(tile.T.shape).T
        for total, mean, share in zip(totals[:, columns], centres[:, columns], weights[:, rows]):
            total.addmv_(torch.sub(tile, mean, out=squares).square_().T, share)


def tiles(height: int, width: int, room: int) -> Iterator[tuple[slice, slice]]:
    """Cover a matrix with tiles of at most `room` entries, tall enough that summing their rows pays."""
    if height:
        columns = batches(width, min(height, _TILE_ROWS), room)
        widest = max(part.stop - part.start for part in columns)
        yield from product(batches(height, widest, room), columns)


class ScoreBySums(torch.autograd.Function):
    """`score` with `weighted_sum` as its gradient, for samples that autograd cannot keep hold of."""

    @staticmethod
    def forward(ctx: Any, coef: Tensor, samples: Samples, score: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.samples = samples
        return score(coef)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return ctx.samples.weighted_sum(gradients[0]), None, None
