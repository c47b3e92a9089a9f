"""The sparse and low-rank tensor regression of He et al. (2018) as a torch module."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tensorreg.nn.dwd import DWD
from tensorreg.nn.inputs import outside_autocast
from tensorreg.nn.linear import CPLinear, squared_errors, weighted_mean
from tensorreg.runtime.docstrings import documented
from tensorreg.samples import Samples


@documented(DWD)
class SURF(CPLinear):
    """A linear model whose coefficient is a sum of unit-rank components W_r, each penalised on its own.

    Parameters
    ----------
    shape, n_covariates, scaled, initialize, device

    Examples
    --------
    >>> import torch
    >>> SURF((4, 3), rank=2)(torch.ones(5, 4, 3)).shape
    torch.Size([5])
    """

    @outside_autocast
    def objective(
        self,
        X: Tensor | Samples,
        y: Tensor,
        covariates: Tensor | None = None,
        sample_weight: Tensor | None = None,
        *,
        l1: float | Sequence[float] | Tensor = 0.0,
        l2: float = 0.01,
    ) -> Tensor:
        """Mean squared error + Σ_r (l1_r·‖W_r‖₁ + l2·‖W_r‖²). `l1` is one number, or one for each component.

        As a function of one component, this is the paper's eq. 6 on the residual of the others.
        """
        eta = self(X, covariates)
        squares = squared_errors(eta, y)
        strengths = torch.as_tensor(l1, dtype=eta.dtype, device=eta.device)
        if strengths.shape not in ((), (self.rank,)):
            raise ValueError(
                f"l1 must be a number, or one for each of the {self.rank} components; got {l1!r}."
            )
        # The norm of an outer product is the product of the norms.
        l1_norms = torch.stack([factor.abs().sum(-2) for factor in self.factors]).prod(0)
        squared_norms = torch.stack([factor.square().sum(-2) for factor in self.factors]).prod(0)
        return weighted_mean(squares, sample_weight) + (strengths * l1_norms + l2 * squared_norms).sum()
