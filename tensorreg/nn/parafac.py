"""The PARAFAC decomposition as a torch module."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from tensorreg.algebra import cp_to_dense
from tensorreg.nn.inputs import outside_autocast
from tensorreg.objectives.parafac import FactorPenalty, deviance, residual


class PARAFAC(nn.Module):
    """X = Σ_r factors[0][:, r] ∘ … ∘ factors[-1][:, r], with the elastic net of Shi et al. (2017).

    Parameters
    ----------
    shape, rank : tuple of int, and int
        Of the tensor.
    alpha, l1_ratio : float
        The penalty of `objective`.
    initialize : bool
        False leaves the factors at zero, and the global random state alone.
    device, dtype : optional
        Of the parameters.
    loss : "squared" or "poisson"
        The loss of `objective`. For "poisson", keep the factors non-negative.

    Attributes
    ----------
    factors : parameters of shape (shape[n], rank)
        One for each mode.
    variances : buffer of shape (sum(shape),)
        The prior variance of every index, mode after mode.

    Examples
    --------
    >>> PARAFAC((4, 3, 2), rank=2)().shape
    torch.Size([4, 3, 2])
    """

    variances: Tensor
    loss = "squared"  # also for the pickles of earlier releases

    def __init__(
        self,
        shape: Sequence[int],
        rank: int = 1,
        *,
        alpha: float = 0.0,
        l1_ratio: float = 0.8,
        initialize: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        loss: str = "squared",
    ) -> None:
        super().__init__()
        if loss not in ("squared", "poisson"):
            raise ValueError(f"loss must be 'squared' or 'poisson'; got {loss!r}.")
        self.loss = loss
        self.shape, self.rank = tuple(int(size) for size in shape), int(rank)
        self.alpha, self.l1_ratio = float(alpha), float(l1_ratio)
        self.factors = nn.ParameterList(
            [nn.Parameter(torch.zeros(size, self.rank, device=device, dtype=dtype)) for size in self.shape]
        )
        self.register_buffer("variances", torch.ones(sum(self.shape), device=device, dtype=dtype))
        if initialize:
            self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw factors for which the entries of X have unit variance."""
        for factor in self.factors:
            nn.init.normal_(factor, std=max(self.rank, 1) ** (-0.5 / len(self.shape)))
            if self.loss == "poisson":
                factor.detach().abs_()

    @property
    def config(self) -> dict[str, Any]:
        """JSON-ready arguments with which the class builds a module that takes this one's `state_dict`."""
        config = {
            "shape": list(self.shape),
            "rank": self.rank,
            "alpha": self.alpha,
            "l1_ratio": self.l1_ratio,
        }
        return config if self.loss == "squared" else config | {"loss": self.loss}

    @classmethod
    def from_factors(cls, factors: Sequence[Tensor], variances: Tensor | None = None, **penalty: Any) -> Self:
        """A module that holds copies of these values. `penalty` is `alpha`, `l1_ratio` and `loss`."""
        first, shape = factors[0], [len(factor) for factor in factors]
        module = cls(
            shape, first.shape[1], initialize=False, device=first.device, dtype=first.dtype, **penalty
        )
        with torch.no_grad():
            for parameter, factor in zip(module.factors, factors):
                parameter.copy_(factor)
            if variances is not None:
                module.variances.copy_(variances)
        return module

    @outside_autocast
    def forward(self, indices: Tensor | None = None) -> Tensor:
        """The whole of X, or only its entries at `indices`, which is (..., number of modes)."""
        if indices is None:
            return cp_to_dense(list(self.factors))
        if indices.shape[-1:] != (len(self.shape),):
            raise ValueError(f"indices must have shape (..., {len(self.shape)}); got {tuple(indices.shape)}.")
        rows = [factor[index] for factor, index in zip(self.factors, indices.unbind(-1))]
        return torch.stack(rows).prod(0).sum(-1)

    @outside_autocast
    def objective(
        self,
        Z: Tensor,
        mask: Tensor | None = None,
        *,
        alpha: float | None = None,
        l1_ratio: float | None = None,
        offset: Tensor | None = None,
    ) -> Tensor:
        """Eq. 7: half the squared error where `mask` is true and Z is not NaN, plus the penalty.

        `alpha` and `l1_ratio` default to the module's own. The Poisson loss is half the deviance, and
        takes an `offset` that broadcasts to Z.
        """
        if Z.shape != self.shape or (mask is not None and mask.shape != self.shape):
            raise ValueError(f"Z and mask must have shape {self.shape}.")
        alpha = self.alpha if alpha is None else alpha
        l1_ratio = self.l1_ratio if l1_ratio is None else l1_ratio
        observed = ~Z.isnan() if mask is None else mask.bool() & ~Z.isnan()
        model = self().to(torch.result_type(Z, self.variances))
        values = torch.where(observed, Z, 0)
        if self.loss == "poisson":
            error = deviance(model if offset is None else model * offset.exp(), values, observed)
        else:
            error = residual(model, values, observed).square().sum()
        penalty = FactorPenalty(self.shape, self.variances, alpha, l1_ratio)
        return penalty.objective(error, torch.cat(list(self.factors))[:, None])[0]

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.config.items())
