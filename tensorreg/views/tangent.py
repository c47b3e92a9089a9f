"""A view of samples that are already covariances or connectomes."""

from dataclasses import dataclass
from itertools import combinations

import torch
from torch import Tensor

from tensorreg.algebra import eigh
from tensorreg.estimator.arguments import check_number
from tensorreg.labels.labels import Labels
from tensorreg.runtime.transfer import fetch, send_like
from tensorreg.samples import Samples
from tensorreg.samples.mapped import Change
from tensorreg.views.base import NotApplicableError, View, median, some_samples
from tensorreg.views.covariance import MOST_CHANNELS, mean_whitener
from tensorreg.views.logarithm import logarithm

_ASYMMETRY = 1e-4  # Rounding may leave this share of the largest entry.
_PROBES = 32  # So many samples show how far the matrices are from definite.
_MARGIN = 1.25  # The diagonal is raised by this many times what a typical sample lacks.


@dataclass(eq=False, repr=False)
class TangentSpace(View):
    """Symmetric samples in the tangent space at the training samples' mean (Varoquaux et al. 2010).

    Each matrix is whitened by that mean and replaced by its logarithm. An entry of the result is a change in
    one edge beyond what the other edges imply. Matrices that are not positive definite, such as correlations
    with a zeroed diagonal or counts of fibres, first get a constant added to their diagonal.

    Parameters
    ----------
    shrinkage : float
        How much of the mean is added to each matrix, above 0. It bounds the logarithm of a singular one.

    Attributes
    ----------
    modes_ : tuple of int
        The places of the two symmetric modes. Any other mode, such as bands, indexes separate matrices.
    shape_ : tuple
        Of a transformed sample, which is that of a sample.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg.views import TangentSpace
    >>> series = np.random.default_rng(0).normal(size=(20, 4, 100))
    >>> TangentSpace().fit_transform(np.stack([np.corrcoef(each) for each in series])).shape
    (20, 4, 4)
    """

    shrinkage: float = 0.05

    _title = "connections in the tangent space"
    _reads = "matrices"

    def _learn(self, samples: Samples, names: list[str], labels: Labels) -> None:
        check_number("shrinkage", self.shrinkage, 0, strict=True)
        block = some_samples(samples, 500)
        self.modes_ = symmetric_modes(block)
        if self.modes_ is None:
            raise NotApplicableError("the samples are not symmetric matrices")
        matrices = self._matrices(block).double()
        nodes = matrices.shape[-1]
        if nodes > MOST_CHANNELS:
            raise NotApplicableError(f"the tangent space takes at most {MOST_CHANNELS} nodes, not {nodes:,}")
        lowest = eigh(matrices[:: 1 + len(matrices) // _PROBES])[0][..., 0]
        lift = _MARGIN * median(-lowest).clamp_min(0)
        matrices = matrices + lift[:, None, None] * _identity(matrices)
        # Nodes may differ in their units, as magnetometers and electrodes do.
        variances = median(matrices.diagonal(dim1=2, dim2=3))
        scale = torch.where(variances > 0, variances.rsqrt(), 0)
        whitener = mean_whitener(matrices * scale[..., None] * scale[:, None]) * scale[:, None]
        self.lift_, self.whitener_ = fetch(lift, whitener)
        self.shape_ = samples.sample_shape
        self.names_ = names
        self.labels_ = labels

    def _moved(self, block: Tensor) -> Tensor:
        assert self.modes_ is not None
        return block.movedim([1 + mode for mode in self.modes_], [-2, -1])

    def _matrices(self, block: Tensor) -> Tensor:
        """(n, kinds, nodes, nodes)."""
        moved = self._moved(block)
        return moved.reshape(len(block), -1, *moved.shape[-2:])

    def _change(self, like: Tensor) -> Change:
        whitener = send_like(self.whitener_, like)
        identity = _identity(whitener)
        lift = send_like(self.lift_, like)[:, None, None] * identity

        def change(block: Tensor) -> Tensor:
            whitened = whitener @ (self._matrices(block) + lift) @ whitener.mT
            logs = logarithm(whitened + self.shrinkage * identity, self.shrinkage / 2)
            result = torch.empty_like(block)
            target = self._moved(result)
            target.copy_(((logs + logs.mT) / 2).view(target.shape))
            return result

        return change


def symmetric_modes(block: Tensor) -> tuple[int, int] | None:
    """Two modes whose exchange changes none of the samples in `block`."""
    shape = block.shape[1:]
    for first, second in combinations(range(len(shape)), 2):
        if shape[first] == shape[second] > 1:
            asymmetry = (block - block.transpose(1 + first, 1 + second)).abs().max()
            if asymmetry < _ASYMMETRY * block.abs().max():
                return first, second
    return None


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
