"""X held whole on the device that computes."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from tensorreg.runtime.transfer import send
from tensorreg.samples.base import ChunkedSamples, Samples, fits
from tensorreg.samples.rows import RowSamples

_LARGE_MATRIX = 64**2


class ResidentSamples(ChunkedSamples):
    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor.contiguous()
        self.n, self.sample_shape = len(tensor), tuple(tensor.shape[1:])
        self.dtype, self.device = tensor.dtype, tensor.device

    def chunks(self) -> Iterator[tuple[slice, Tensor]]:
        yield slice(0, self.n), self.tensor

    def reduce(self, vectors: Sequence[Tensor], mode: int, scale: Tensor | None = None) -> Tensor:
        if mode == 0 and scale is None and self._is_symmetric:  # rows can be skipped, and columns cannot
            return super().reduce(vectors[::-1], 1)
        return super().reduce(vectors, mode, scale)

    @cached_property
    def _is_symmetric(self) -> bool:
        """Whether each sample is a large matrix on the CPU that equals its transpose up to rounding."""
        shape = self.sample_shape
        if not (self.tensor.is_cpu and shape == (shape[0],) * 2 and self.sample_size >= _LARGE_MATRIX):
            return False
        slack = 2 * torch.finfo(self.dtype).eps
        return all(torch.allclose(each, each.T, slack, 0) for each in self.tensor)

    def _select(self, rows: np.ndarray) -> Samples:
        chosen = RowSamples(self.tensor, dtype=self.dtype).at(rows)
        if not fits(chosen):
            return chosen
        return ResidentSamples(self.tensor.index_select(0, send(rows, self.device)))
