"""The PARAFAC decomposition of arrays that share their samples, as a torch module."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from tensorreg.algebra import cp_to_dense
from tensorreg.nn.inputs import outside_autocast
from tensorreg.objectives.parafac import FactorPenalty, observed_squares


class CoupledPARAFAC(nn.Module):
    """A CP form for each of several arrays, all with the same first factor.

    Parameters
    ----------
    shapes : dict of tuple of int
        The shape of each array, by name. All begin with the number of samples.
    rank : int
        The number of components.
    alpha, l1_ratio : float
        The penalty of `objective`.
    initialize : bool
        False leaves the factors at zero, and the global random state alone.
    device, dtype : optional
        Of the parameters.

    Attributes
    ----------
    factors : parameters of shape (size, rank)
        The scores, and then the loadings of one array after another.
    scales : buffer of shape (len(shapes),)
        The factors describe each array times its scale, which is the root of its weight in the loss.
    variances : buffer
        The prior variance of every row of the factors.

    Examples
    --------
    >>> CoupledPARAFAC({"genes": (4, 3, 2), "diet": (4, 5)}, rank=2)()["diet"].shape
    torch.Size([4, 5])
    """

    scales: Tensor
    variances: Tensor

    def __init__(
        self,
        shapes: Mapping[str, Sequence[int]],
        rank: int = 1,
        *,
        alpha: float = 0.0,
        l1_ratio: float = 0.8,
        initialize: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.shapes = {name: tuple(int(size) for size in shape) for name, shape in shapes.items()}
        samples = {shape[0] for shape in self.shapes.values()}
        if len(samples) != 1:
            raise ValueError(f"shapes must all begin with the same number of samples; got {self.shapes}.")
        self.shape = (*samples, *(size for shape in self.shapes.values() for size in shape[1:]))
        self.rank = int(rank)
        self.alpha = float(alpha)
        self.l1_ratio = float(l1_ratio)
        self.factors = nn.ParameterList(
            [nn.Parameter(torch.zeros(size, self.rank, device=device, dtype=dtype)) for size in self.shape]
        )
        self.register_buffer("scales", torch.ones(len(self.shapes), device=device, dtype=dtype))
        self.register_buffer("variances", torch.ones(sum(self.shape), device=device, dtype=dtype))
        for factor in self.factors if initialize else []:
            nn.init.normal_(factor, std=max(self.rank, 1) ** -0.25)

    @property
    def config(self) -> dict[str, Any]:
        """JSON-ready arguments with which the class builds a module that takes this one's `state_dict`."""
        shapes = {name: list(shape) for name, shape in self.shapes.items()}
        return {"shapes": shapes, "rank": self.rank, "alpha": self.alpha, "l1_ratio": self.l1_ratio}

    @classmethod
    def from_factors(
        cls,
        shapes: Mapping[str, Sequence[int]],
        factors: Sequence[Tensor],
        variances: Tensor,
        scales: Tensor,
        **penalty: float,
    ) -> Self:
        """A module that holds copies of these values. `penalty` is `alpha` and `l1_ratio`."""
        first = factors[0]
        module = cls(
            shapes, first.shape[1], initialize=False, device=first.device, dtype=first.dtype, **penalty
        )
        with torch.no_grad():
            for own, given in zip(
                [*module.factors, module.variances, module.scales], [*factors, variances, scales]
            ):
                own.copy_(given)
        return module

    def loadings(self, name: str) -> list[Tensor]:
        """The factors that this array has to itself."""
        owners = [owner for owner, shape in self.shapes.items() for _ in shape[1:]]
        return [factor for owner, factor in zip(owners, list(self.factors)[1:]) if owner == name]

    def forward(self) -> dict[str, Tensor]:
        """Each array, in its own unit."""
        return {name: self._array(name, scale) for name, scale in zip(self.shapes, self.scales)}

    @outside_autocast
    def _array(self, name: str, scale: Tensor) -> Tensor:
        return cp_to_dense([self.factors[0] / scale, *self.loadings(name)])

    @outside_autocast
    def objective(self, Z: Mapping[str, Tensor]) -> Tensor:
        """Half the weighted squared error where the arrays are not NaN, plus the penalty."""
        errors = torch.stack([observed_squares(model, Z[name]) for name, model in self().items()])
        penalty = FactorPenalty(self.shape, self.variances, self.alpha, self.l1_ratio)
        return penalty.objective(
            (errors * self.scales.square()).sum(), torch.cat(list(self.factors))[:, None]
        )[0]

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.config.items())
