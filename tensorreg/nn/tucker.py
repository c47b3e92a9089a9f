"""The Tucker decomposition as a torch module."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from tensorreg.algebra import mode_products
from tensorreg.nn.inputs import outside_autocast
from tensorreg.objectives.parafac import observed_squares


class TuckerTensor(nn.Module):
    """X = core ×₁ factors[0] ×₂ … ×_N factors[-1], as `Tucker` fits it.

    Parameters
    ----------
    shape, ranks : tuple of int
        Of the tensor, and of its core.
    initialize : bool
        False leaves the parameters at zero, and the global random state alone.
    device, dtype : optional
        Of the parameters.

    Attributes
    ----------
    core : parameter of shape `ranks`
        How strongly each combination of the modes' components occurs.
    factors : parameters of shape (shape[n], ranks[n])
        One for each mode.

    Examples
    --------
    >>> TuckerTensor((4, 3, 2), ranks=(2, 2, 1))().shape
    torch.Size([4, 3, 2])
    """

    def __init__(
        self,
        shape: Sequence[int],
        ranks: Sequence[int],
        *,
        initialize: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.shape = tuple(int(size) for size in shape)
        self.ranks = tuple(int(rank) for rank in ranks)
        self.core = nn.Parameter(torch.zeros(self.ranks, device=device, dtype=dtype))
        sizes = zip(self.shape, self.ranks, strict=True)
        self.factors = nn.ParameterList(
            [nn.Parameter(torch.zeros(size, device=device, dtype=dtype)) for size in sizes]
        )
        if initialize:
            nn.init.normal_(self.core)
            for factor, rank in zip(self.factors, self.ranks):
                nn.init.normal_(factor, std=rank**-0.5)

    @property
    def config(self) -> dict[str, Any]:
        """JSON-ready arguments with which the class builds a module that takes this one's `state_dict`."""
        return {"shape": list(self.shape), "ranks": list(self.ranks)}

    @classmethod
    def from_factors(cls, core: Tensor, factors: Sequence[Tensor]) -> Self:
        """A module that holds copies of these values."""
        shape = [len(factor) for factor in factors]
        module = cls(shape, core.shape, initialize=False, device=core.device, dtype=core.dtype)
        module.load_state_dict(
            {"core": core} | {f"factors.{mode}": factor for mode, factor in enumerate(factors)}
        )
        return module

    @outside_autocast
    def forward(self) -> Tensor:
        """The whole of X."""
        return mode_products(self.core, list(self.factors))

    @outside_autocast
    def objective(self, Z: Tensor) -> Tensor:
        """Half the squared error where Z is not NaN."""
        return observed_squares(self(), Z) / 2
