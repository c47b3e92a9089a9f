"""A view by likeness to training samples, which makes a linear model a kernel machine."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tensorreg.estimator.arguments import check_flags, check_integer
from tensorreg.labels.labels import Labels
from tensorreg.runtime.memory import budget
from tensorreg.runtime.transfer import fetch, send_like
from tensorreg.samples import Samples
from tensorreg.samples.mapped import Change
from tensorreg.views.base import NotApplicableError, View, median, some_samples

_JITTER = 1e-4  # which keeps the factor finite where landmarks are nearly equal


@dataclass(eq=False, repr=False)
class RadialFeatures(View):
    """Nyström's features of a radial kernel. **The fitted view holds training samples**, its landmarks.

    Parameters
    ----------
    robust : bool
        False takes a Gaussian kernel of the entries as they are. True first squashes each entry to about its
        rank, and takes a kernel with a peak and long tails, which behaves more like an ensemble of trees.
    n_landmarks : int
        The most training samples to keep. With all of them, a ridge on the result is kernel ridge regression.

    Attributes
    ----------
    landmarks_ : ndarray of shape (n_landmarks, n_entries)
        Those samples, centred and scaled.
    shape_ : tuple
        (n_landmarks,).

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg.views import RadialFeatures
    >>> RadialFeatures().fit_transform(np.random.default_rng(0).normal(size=(20, 4, 3))).shape
    (20, 20)
    """

    robust: bool = False
    n_landmarks: int = 1500

    _title, _is_array = "likeness to training samples", False
    _reads = "entries"

    def _learn(self, samples: Samples, names: list[str], labels: Labels) -> None:
        check_flags(self, "robust")
        count = min(samples.n, check_integer("n_landmarks", self.n_landmarks))
        if samples.n < 2:
            raise NotApplicableError("there is only 1 sample")
        if count * samples.sample_size * samples.dtype.itemsize > budget() // 2:
            raise MemoryError(f"{count:,} landmarks")
        block = some_samples(samples, count, count * samples.sample_size).flatten(1)
        few = block[:: 1 + len(block) // 128]
        centre = median(few) if self.robust else block.mean(0)
        spread = (few - centre).abs().mean(0)
        spread = 1.5 * spread if self.robust else spread.mean().expand_as(spread)
        self.centre_, self.scale_ = fetch(centre, torch.where(spread > 0, 1 / spread, 0))
        landmarks = self._scaled(block, centre, send_like(self.scale_, block))
        squares = _squared_distances(landmarks, landmarks).double().fill_diagonal_(0)
        self.width_ = float(squares[:: 1 + count // 200].median())
        if not self.width_ > 0:
            raise NotApplicableError("most samples are equal")
        kernel = self._kernel(squares)
        kernel.diagonal().add_(_JITTER)
        root = torch.linalg.cholesky_ex(kernel).L
        identity = torch.eye(count, dtype=kernel.dtype, device=kernel.device)
        inverse = torch.linalg.solve_triangular(root, identity, upper=False).to(block.dtype)
        self.landmarks_, self.whitener_ = fetch(landmarks, inverse.T)
        self.shape_, self.names_, self.labels_ = (count,), ["feature"], [None]

    def _scaled(self, block: Tensor, centre: Tensor, scale: Tensor) -> Tensor:
        scaled = (block.flatten(1) - centre).mul_(scale)
        return scaled.tanh_() if self.robust else scaled

    def _kernel(self, squares: Tensor) -> Tensor:
        scaled = squares / self.width_
        if self.robust:  # the small shift keeps rounding at distance 0 from being magnified
            return (-(scaled + 1e-3).sqrt()).exp()
        return ((-scaled / 2).exp() + (-2 * scaled).exp()) / 2

    def _change(self, like: Tensor) -> Change:
        parts = self.centre_, self.scale_, self.landmarks_, self.whitener_
        centre, scale, landmarks, whitener = (send_like(np.asarray(each), like) for each in parts)
        sizes = landmarks.square().sum(1)
        return lambda block: (
            self._kernel(_squared_distances(self._scaled(block, centre, scale), landmarks, sizes)) @ whitener
        )


def _squared_distances(left: Tensor, right: Tensor, sizes: Tensor | None = None) -> Tensor:
    sizes = right.square().sum(1) if sizes is None else sizes
    return torch.addmm(left.square().sum(1, keepdim=True) + sizes, left, right.T, alpha=-2).clamp_min_(0)
