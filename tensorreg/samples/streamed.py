"""X left where it is, on disk or in host memory, and read in its own order on every pass."""

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from tensorreg.samples.base import Products, Samples, ScoreBySums, fits
from tensorreg.samples.resident import ResidentSamples
from tensorreg.samples.rows import RowSamples
from tensorreg.samples.transposed import as_it_lies


class StreamedSamples(RowSamples):
    """An array of any type and order, converted a chunk at a time while the chunk before computes.

    A chunk takes a quarter of the memory budget, or one sample if that is more, and two exist at a time.
    Products run on the array in its own order, if the samples lie first or last; `chunks` reorders it.

    Parameters
    ----------
    X : array of shape (n_samples, p_1, …, p_D)
        It stays where it is.
    device : str or torch.device, optional
        Where to compute.
    dtype : torch.dtype, optional
        The type to compute in; by default float32 for floats of up to 32 bits, else float64.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.ones((6, 4, 3), np.float32)
    >>> StreamedSamples(X, "cpu").sample_shape
    (4, 3)
    """

    def _lying(self) -> Products | None:
        return as_it_lies(self._array, self._rows, self.device, self.dtype)

    def _products(self) -> Products:
        return self._lying() or cast(Products, super())

    def reduce(self, vectors: Sequence[Tensor], mode: int, scale: Tensor | None = None) -> Tensor:
        return self._products().reduce(vectors, mode, scale)

    def sweep(self, vectors: Sequence[Tensor], scale: Tensor | None = None) -> Iterator[Tensor]:
        return self._products().sweep(vectors, scale)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        return self._products().weighted_sum(weights)

    def squared_deviations(self, weights: Tensor, centre: Tensor) -> Tensor:
        return self._products().squared_deviations(weights, centre)

    def score(self, coef: Tensor) -> Tensor:
        lying = self._lying()
        return ScoreBySums.apply(coef, self, lying.score) if lying else super().score(coef)

    def first_nonfinite(self) -> tuple[tuple[int, ...], float] | None:
        ones = [torch.ones(1, size, dtype=self.dtype, device=self.device) for size in self.sample_shape]
        # Finite sums clear X without reordering it.
        if self._lying() and self.reduce(ones, 0).isfinite().all():
            return None
        return super().first_nonfinite()

    def _select(self, rows: np.ndarray) -> Samples:
        chosen = self.at(rows)
        return chosen.load() if fits(chosen) else chosen

    def load(self) -> ResidentSamples:
        """All of the samples on the device."""
        return ResidentSamples(self.gather())
