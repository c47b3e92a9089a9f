"""A view of patches and pictures by the likeness of their local means."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import mode_products
from tensorreg.labels.labels import Labels
from tensorreg.runtime.transfer import fetch, send_like
from tensorreg.samples import Samples
from tensorreg.samples.mapped import Change, mapped
from tensorreg.views.base import NotApplicableError, View
from tensorreg.views.radial import RadialFeatures
from tensorreg.views.series import SHORTEST, standardised_samples
from tensorreg.views.tangent import symmetric_modes

_CELLS = 8  # A picture keeps this many means along each side.
_WIDEST = 3  # One side of a picture is at most this many times the other.
_ALIKE = 0.3  # Its neighbouring pixels correlate by at least this much.


@dataclass(eq=False, repr=False)
class PooledFeatures(View):
    """`RadialFeatures` of a picture's local means. **The fitted view holds those of training samples.**

    The picture lies along the two adjacent modes that are closest to a square, among those along which
    neighbours are alike. It is reduced to 8 × 8 means, or to one if it is a patch of under 12 pixels a side.
    Other modes, such as colours, are kept. Pooling averages out noise and small shifts.

    Parameters
    ----------
    n_landmarks : int
        The most training samples to keep.

    Attributes
    ----------
    modes_ : tuple of int
        The places of the picture's two modes.
    shape_ : tuple
        (n_landmarks,).

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg.views import PooledFeatures
    >>> rng = np.random.default_rng(0)
    >>> patches = rng.normal(size=(20, 1, 1, 10)) + rng.normal(size=(20, 3, 3, 10))
    >>> PooledFeatures().fit(patches).modes_
    (0, 1)
    """

    n_landmarks: int = 1500

    _title, _is_array = "likeness of local means to those of training samples", False
    _reads = "entries"

    def _learn(self, samples: Samples, names: list[str], labels: Labels) -> None:
        self.modes_ = _picture_modes(samples)
        self.cells_ = tuple(
            (_CELLS if size >= SHORTEST else 1) if mode in self.modes_ else size
            for mode, size in enumerate(samples.sample_shape)
        )
        like = torch.empty(0, dtype=samples.dtype, device=samples.device)
        pooled = mapped(samples, self._pooling(like), shape=self.cells_)
        self.radial_ = RadialFeatures(n_landmarks=self.n_landmarks)._fit(pooled, None, None)
        self.shape_ = self.radial_.shape_
        self.names_ = self.radial_.names_
        self.labels_ = self.radial_.labels_

    def _pooling(self, like: Tensor) -> Change:
        matrices = [
            send_like(_local_means(size, cells), like) if mode in self.modes_ else None
            for mode, (size, cells) in enumerate(zip(self.input_shape_, self.cells_))
        ]
        return lambda block: mode_products(block, matrices)

    def _change(self, like: Tensor) -> Change:
        pool = self._pooling(like)
        features = self.radial_._change(like)
        return lambda block: features(pool(block))


def _local_means(size: int, cells: int) -> np.ndarray:
    """(cells, size): triangular windows that overlap by half, or the plain mean for one cell."""
    distances = (np.arange(size) + 0.5) * cells / size - (np.arange(cells)[:, None] + 0.5)
    windows = (1 - np.abs(distances)).clip(0) if cells > 1 else np.ones((1, size))
    return windows / windows.sum(1, keepdims=True)


def _picture_modes(samples: Samples) -> tuple[int, int]:
    shape = samples.sample_shape
    ratios = {
        (mode, mode + 1): max(sides) / min(sides)
        for mode, sides in enumerate(pairwise(shape))
        if min(sides) > 1 and max(sides) <= _WIDEST * min(sides)
    }
    block = standardised_samples(samples) if ratios else None
    for pair in sorted(ratios, key=ratios.__getitem__):
        assert block is not None
        is_smooth = min(fetch(*(_neighbour_correlation(block, mode) for mode in pair))) >= _ALIKE
        if is_smooth and pair != symmetric_modes(block):
            return pair
    raise NotApplicableError("no two modes look like the sides of a picture")


def _neighbour_correlation(block: Tensor, mode: int) -> Tensor:
    length = block.shape[mode + 1] - 1
    products = block.narrow(mode + 1, 0, length) * block.narrow(mode + 1, 1, length)
    return products.mean() / block.square().mean()
