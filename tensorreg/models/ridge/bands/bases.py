"""The bases in which a mode's priors are diagonal, each cut into a few bands of equal prior variance.

Cosines serve the smooth and shared priors, and the eigenvectors of the data's covariance those that follow or
whiten it. The samples' inner products within each combination of bands then give every candidate's kernel.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from math import pi, prod
from typing import Self

import numpy as np
import torch
from scipy.linalg import eigh_tridiagonal
from torch import Tensor

from tensorreg import constants
from tensorreg.labels.messages import caller_level
from tensorreg.runtime.transfer import send, send_like

# The longest modes with a dense basis: of cosines, where an FFT gives the same; and of any other kind.
LONGEST_COSINES, LONGEST_DENSE = 512, 2048
_FINEST = 1.25  # no band needs to span a narrower ratio of frequencies


def band_counts(shape: tuple[int, ...]) -> list[int]:
    """How many bands each mode gets: all about equally wide in octaves, and a function of the shape alone."""
    counts = [min(2, size) for size in shape]
    while True:
        widths = [size ** (1 / (count - 1)) if count < size else 1 for size, count in zip(shape, counts)]
        fitting = [
            d for d, count in enumerate(counts) if prod(counts) // count * (count + 1) <= constants.MOST_CELLS
        ]
        widest = max(fitting, key=widths.__getitem__, default=None)
        if widest is None or widths[widest] <= _FINEST:
            return counts
        counts[widest] += 1


@dataclass(frozen=True, eq=False)
class Basis:
    """`matrix` has a vector in each column. Without one it is of cosines, along the entries in `order`."""

    matrix: Tensor | None
    edges: np.ndarray  # of the bands, from 0 to the size
    frequencies: np.ndarray  # in radians per step
    order: Tensor | None = None
    spectrum: Callable[[], np.ndarray] = np.ndarray  # type: ignore[assignment]  # the data's variance by band

    @property
    def size(self) -> int:
        return int(self.edges[-1])

    @classmethod
    def whole(cls, root: Tensor) -> Self:
        """One band, of the columns of a given prior's root."""
        return cls(root, np.array([0, len(root)]), np.zeros(len(root)))

    @classmethod
    def cosines(cls, steps: np.ndarray, bands: int, like: Tensor) -> Self:
        """The vibrations of a string through entries at these `steps`: for even ones, those of the DCT."""
        size, order = len(steps), np.argsort(steps)
        gaps, edges = np.diff(steps[order]), np.arange(bands + 1.0)
        for place in range(2, bands + 1):  # the constant vector has a band of its own
            edges[place] = edges[place - 1] * (size / edges[place - 1]) ** (1 / (bands - place + 1))
            edges[place] = min(max(round(edges[place]), edges[place - 1] + 1), size - bands + place)
        edges[-1], even = size, np.allclose(gaps, 1, atol=0.01)
        if size > (LONGEST_COSINES if even else LONGEST_DENSE):
            if gaps.max() > 2:
                message = f"Smoothness along a mode of {size:,} entries takes their uneven spacing for even."
                warnings.warn(message, stacklevel=caller_level())
            frequencies = 2 * np.sin(pi * np.arange(size) / (2 * size))
            return cls(None, edges.astype(int), frequencies, send(order, like.device))
        frequencies, vectors = _vibrations((np.ones(size - 1) if even else gaps).tobytes())
        return cls(send_like(vectors[np.argsort(order)], like), edges.astype(int), frequencies)

    @classmethod
    def principal(cls, values: np.ndarray, vectors: Tensor, bands: int) -> Self:
        """From falling eigenvalues. Bands are split where that most evens out their logarithms."""
        logs, edges = np.log(values.clip(0) + constants.FLOOR), [0, len(values)]
        sums = np.r_[0, logs.cumsum()]
        while len(edges) <= bands:
            cuts = np.setdiff1d(np.arange(1, len(values)), edges)
            after = np.searchsorted(edges, cuts)
            low, high = np.array(edges)[after - 1], np.array(edges)[after]
            step = (sums[cuts] - sums[low]) / (cuts - low) - (sums[high] - sums[cuts]) / (high - cuts)
            gains = step**2 * (cuts - low) * (high - cuts) / (high - low)
            if gains.max() < 1e-6:  # equal eigenvalues have no vectors of their own
                break
            edges = sorted([*edges, int(cuts[gains.argmax()])])
        spectrum = np.add.reduceat(values.clip(0), edges[:-1]) / np.diff(edges)
        return cls(vectors, np.array(edges), np.zeros(len(values)), spectrum=lambda: spectrum)

    def into(self, array: Tensor, axis: int) -> Tensor:
        """The coordinates of `array` along a negative `axis`."""
        if self.matrix is not None:
            return times(array, self.matrix, axis)
        # Makhoul's DCT: one FFT of the even entries followed by the odd ones reversed.
        values = array.movedim(axis, -1).index_select(-1, self._interleaved())
        return (torch.fft.fft(values) * self._twiddles(values)).real.movedim(-1, axis)

    def out_of(self, array: Tensor, axis: int) -> Tensor:
        """The transpose of `into`."""
        if self.matrix is not None:
            return times(array, self.matrix.T, axis)
        values = torch.fft.fft(array.movedim(axis, -1) * self._twiddles(array)).real
        return values.index_select(-1, self._interleaved().argsort()).movedim(-1, axis)

    def _interleaved(self) -> Tensor:
        assert self.order is not None
        return torch.cat([self.order[::2], self.order[1::2].flip(0)])

    def _twiddles(self, like: Tensor) -> Tensor:
        places = torch.arange(self.size, dtype=like.dtype, device=like.device)
        return torch.polar(((1 + places.sign()) / self.size).sqrt(), places * (-pi / (2 * self.size)))


@lru_cache(16)  # folds and resamples ask for the same ones
def _vibrations(gaps: bytes) -> tuple[np.ndarray, np.ndarray]:
    stiffness = 1 / np.frombuffer(gaps)
    values, vectors = eigh_tridiagonal(np.r_[stiffness, 0] + np.r_[0, stiffness], -stiffness)
    return np.sqrt(values.clip(0)), vectors


def times(array: Tensor, matrix: Tensor, axis: int, room: Tensor | None = None) -> Tensor:
    """One mode product with `matrix`ᵀ along a negative `axis`. TensorLy's is strided, which costs a copy.

    The result is written to the flat `room`, if given: fresh memory costs as much as the arithmetic.
    """
    shape = list(array.shape)
    shape[axis] = width = matrix.shape[1]
    out = (array.new_empty(prod(shape)) if room is None else room[: prod(shape)]).view(shape)
    if axis == -1:
        torch.mm(array.reshape(-1, len(matrix)), matrix, out=out.view(-1, width))
    else:
        rest = prod(shape[axis + 1 :])
        stack = array.reshape(-1, len(matrix), rest)
        torch.bmm(matrix.T.expand(len(stack), -1, -1), stack, out=out.view(-1, width, rest))
    return out
