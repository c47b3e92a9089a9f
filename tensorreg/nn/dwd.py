"""Multiway distance weighted discrimination (Guo et al. 2023) as a torch module."""

import torch
from torch import Tensor

from tensorreg.nn.inputs import by_sample, outside_autocast, require
from tensorreg.nn.linear import CPLinear, weighted_mean
from tensorreg.objectives.dwd import PENALTIES, dwd_loss, dwd_penalty
from tensorreg.samples import Samples


class DWD(CPLinear):
    """`forward` returns the DWD scores η. Each of several `n_outputs` sets a class against the rest.

    Parameters
    ----------
    shape, rank : tuple of int, and int
        The shape of a sample, and the number of components of each output.
    n_covariates, n_outputs : int
        The number of covariates, and of scores for each sample.
    scaled : bool
        Whether to hold a `scale` for each entry, by which X is multiplied.
    initialize : bool
        False leaves the parameters at zero, and the global random state alone.
    device, dtype : optional
        Of the parameters.

    Examples
    --------
    >>> import torch
    >>> DWD((4, 3), rank=2)(torch.ones(5, 4, 3)).shape
    torch.Size([5])
    """

    def margins(self, eta: Tensor, y: Tensor) -> Tensor:
        """η, signed to be positive where it is right.

        With one output, `y` is ±1, 0/1 or boolean. With more, it holds class indices.
        """
        labels = by_sample(y, "y", len(eta))
        if self.n_outputs == 1:
            is_valid = (labels == 0) | (labels == 1) | (labels == -1)
            require(is_valid, "y must be ±1, 0/1 or boolean for a module with one output.")
            return torch.where(labels.view_as(eta) > 0, eta, -eta)
        is_class = labels == torch.arange(self.n_outputs, device=y.device)
        require(is_class.any(1), f"y must hold class indices from 0 to {self.n_outputs - 1}.")
        return torch.where(is_class, eta, -eta)

    @outside_autocast
    def objective(
        self,
        X: Tensor | Samples,
        y: Tensor,
        covariates: Tensor | None = None,
        sample_weight: Tensor | None = None,
        *,
        l1: float = 0.0,
        l2: float = 1.0,
        penalty: str = "mixed",
    ) -> Tensor:
        """Mean V(y·η) plus the penalty, summed over the outputs. `margins` says what `y` holds."""
        if penalty not in PENALTIES:
            raise ValueError(f"penalty must be one of {', '.join(map(repr, PENALTIES))}; got {penalty!r}.")
        losses = dwd_loss(self.margins(self(X, covariates), y))
        loss = weighted_mean(losses.reshape(len(losses), -1).sum(1), sample_weight)
        return loss + dwd_penalty([factor.mT for factor in self.factors], l1, l2, penalty).sum()
