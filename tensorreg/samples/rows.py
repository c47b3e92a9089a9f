"""Rows of an array that stays where it is, brought to the device in chunks on every pass."""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from tensorreg.runtime.memory import batches, budget
from tensorreg.runtime.progress import track
from tensorreg.samples.base import ChunkedSamples, Samples, ScoreBySums
from tensorreg.samples.convert import resolve_device, sample_array, to_tensor, working_dtype
from tensorreg.samples.loading import (
    Buffer,
    as_view,
    consecutive_runs,
    is_mapped,
    is_ready,
    is_transposed,
    one_ahead,
    page_in,
    read_rows,
)

# Shorter runs of selected rows are gathered into a buffer: a product on each would be mostly overhead.
_SHORTEST_RUN_BYTES = 2**21
_READING = "Reading X"


class RowSamples(ChunkedSamples):
    """Views of the array where they serve, else copies, each made while the one before computes."""

    def __init__(
        self, X: Any, device: str | torch.device | None = None, dtype: torch.dtype | None = None
    ) -> None:
        self._array = sample_array(X)
        self._rows = np.arange(len(self._array))
        self.n, self.sample_shape = len(self._array), tuple(self._array.shape[1:])
        self.device = resolve_device(device, X)
        self.dtype = dtype or working_dtype(self._array)

    @property
    def _row_bytes(self) -> int:
        return self.sample_size * self.dtype.itemsize

    def _split(self, count: int) -> list[slice]:
        return batches(count, self._row_bytes, budget() // 4)

    def chunks(self) -> Iterator[tuple[slice, Tensor]]:
        if is_ready(self._array, self.device, self.dtype):
            count = 1 + np.count_nonzero(np.diff(self._rows) != 1)
            if count == 1 or self.n * self._row_bytes >= count * _SHORTEST_RUN_BYTES:
                return self._views()
        return self._copies()

    def _views(self) -> Iterator[tuple[slice, Tensor]]:
        whole = as_view(self._array)
        assert whole is not None
        blocks = [
            (slice(positions.start + part.start, positions.start + part.stop), whole[run][part])
            for positions, run in consecutive_runs(self._rows)
            for part in self._split(run.stop - run.start)
        ]
        if not is_mapped(self._array):
            return iter(blocks)
        places = track([rows for rows, _ in blocks], _READING)
        return zip(places, one_ahead(partial(page_in, block) for _, block in blocks))

    def _copies(self) -> Iterator[tuple[slice, Tensor]]:
        parts = self._split(self.n)
        shape = (max(part.stop - part.start for part in parts), *self.sample_shape)
        buffers = [Buffer(self._array, shape, self.device, self.dtype) for _ in parts[:2]]
        tasks = (buffers[index % 2].loader(self._rows[part]) for index, part in enumerate(parts))
        return zip(track(parts, _READING), one_ahead(tasks))

    def _keepable(self) -> int:
        return budget()  # a pass may mean reading the disk

    def score(self, coef: Tensor) -> Tensor:
        return ScoreBySums.apply(coef, self, super().score)

    def read_slice(self, mode: int, index: int) -> Tensor:
        return self._chosen(self._array[(slice(None),) * (mode + 1) + (index,)]).view(self.n, -1)

    def read_slab(self, run: slice) -> Tensor:
        return self._chosen(self._array[:, run])

    def _chosen(self, entries: Any) -> Tensor:
        on_device = isinstance(entries, Tensor)
        rows = torch.as_tensor(self._rows, device=entries.device) if on_device else self._rows
        return to_tensor(entries[rows], self.device, self.dtype)

    def _select(self, rows: np.ndarray) -> Samples:
        return self.at(rows)

    def at(self, rows: np.ndarray) -> Self:
        """The samples at `rows`, without a copy."""
        chosen = copy.copy(self)
        chosen._rows, chosen.n = self._rows[rows], len(rows)
        vars(chosen).pop("checksums", None)
        return chosen

    def within(self, index: tuple[int, ...]) -> "RowSamples":
        """The rows of the array at `index` of its leading axes."""
        return RowSamples(self._array[index], self.device, self.dtype)

    def gather(self) -> Tensor:
        """All of the samples on the device, converted without a second whole copy."""
        tensor = torch.empty(self.shape, dtype=self.dtype, device=self.device)
        if tensor.is_cpu and is_transposed(self._array) and not isinstance(self._array, Tensor):
            return read_rows(tensor, self._array, self._rows)  # each chunk would read all of the array
        for rows, block in self.chunks():
            tensor[rows] = block
        return tensor
