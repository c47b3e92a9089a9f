"""The linear predictor that the supervised modules share."""

from collections.abc import Sequence
from math import prod
from typing import Any, Self

import torch
from torch import Tensor, nn

from tensorreg.algebra import cp_to_dense
from tensorreg.nn.inputs import by_sample, outside_autocast, sample_weights
from tensorreg.samples import Samples


class ArrayLinear(nn.Module):
    """η = intercept + covariates·covariate_coef + ⟨B·scale, X⟩. A subclass holds B.

    With `n_outputs` above 1, every parameter has a leading output axis and η is (n, n_outputs). `scaled` adds
    the buffer `scale`: the reciprocal standard deviation of each entry, and 0 for one that is left out.
    """

    scale: Tensor | None

    def __init__(
        self,
        shape: Sequence[int],
        *,
        n_covariates: int = 0,
        n_outputs: int = 1,
        scaled: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.shape = tuple(int(size) for size in shape)
        self.n_covariates, self.n_outputs = n_covariates, n_outputs
        self.intercept = self._zeros(device=device, dtype=dtype)
        self.covariate_coef = self._zeros(n_covariates, device=device, dtype=dtype)
        self.register_buffer("scale", torch.ones(self.shape, device=device, dtype=dtype) if scaled else None)

    def _zeros(self, *size: int, **placement: Any) -> nn.Parameter:
        outputs = (self.n_outputs,) if self.n_outputs > 1 else ()
        return nn.Parameter(torch.zeros((*outputs, *size), **placement))

    @property
    def config(self) -> dict[str, Any]:
        """JSON-ready arguments with which the class builds a module that takes this one's `state_dict`."""
        return {
            "shape": list(self.shape),
            "n_covariates": self.n_covariates,
            "n_outputs": self.n_outputs,
            "scaled": self.scale is not None,
        }

    def unscaled_coef(self) -> Tensor:
        """B."""
        raise NotImplementedError

    def coef(self) -> Tensor:
        """The coefficient array in the units of the raw input."""
        return self.unscaled_coef() if self.scale is None else self.unscaled_coef() * self.scale

    @outside_autocast
    def forward(
        self, X: Tensor | Samples, covariates: Tensor | None = None, offset: Tensor | None = None
    ) -> Tensor:
        """The linear predictor η."""
        if tuple(X.shape[1:]) != self.shape:
            raise ValueError(f"Samples must have shape {self.shape}; X has shape {tuple(X.shape)}.")
        if covariates is None and self.n_covariates:
            raise ValueError(f"This model needs its {self.n_covariates} covariate(s).")
        eta = self._scores(X) + self.intercept
        if covariates is None:
            # The sum is 0, but DistributedDataParallel waits for the gradient of an empty parameter too.
            eta = eta + self.covariate_coef.sum(-1)
        else:
            table = by_sample(covariates, "covariates", len(eta), self.n_covariates)
            eta = eta + table @ self.covariate_coef.reshape(self.n_outputs, -1).T.to(table.dtype)
        if offset is not None:
            width = 1 if offset.numel() == len(eta) else self.n_outputs
            eta = eta + by_sample(offset, "offset", len(eta), width)
        return eta[:, 0] if self.n_outputs == 1 else eta

    def _scores(self, X: Tensor | Samples) -> Tensor:
        return inner_products(X, self.coef().reshape(self.n_outputs, *self.shape))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.config.items())


class CPLinear(ArrayLinear):
    """`ArrayLinear` with B in CP form: `factors[d]` is (p_d, rank).

    `initialize=False` leaves the factors at zero and the global random state alone.
    """

    def __init__(
        self,
        shape: Sequence[int],
        rank: int = 1,
        *,
        n_covariates: int = 0,
        n_outputs: int = 1,
        scaled: bool = False,
        initialize: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(
            shape, n_covariates=n_covariates, n_outputs=n_outputs, scaled=scaled, device=device, dtype=dtype
        )
        self.rank = int(rank)
        self.factors = nn.ParameterList(
            [self._zeros(size, rank, device=device, dtype=dtype) for size in self.shape]
        )
        if initialize:
            self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw factors for which η has about unit variance on standardised input."""
        deviation = (max(self.rank, 1) * prod(self.shape)) ** (-0.5 / len(self.shape))
        for factor in self.factors:
            nn.init.normal_(factor, std=deviation)

    @property
    def config(self) -> dict[str, Any]:
        return {"shape": list(self.shape), "rank": self.rank, **super().config}

    @classmethod
    def from_factors(
        cls,
        factors: Sequence[Tensor],
        intercept: Tensor,
        covariate_coef: Tensor,
        scale: Tensor | None = None,
        **options: Any,
    ) -> Self:
        """A module that holds copies of these values. `options` are the subclass's own arguments."""
        first = factors[0]
        module = cls(
            [factor.shape[-2] for factor in factors],
            first.shape[-1],
            n_covariates=covariate_coef.shape[-1],
            n_outputs=len(first) if first.ndim == 3 else 1,
            scaled=scale is not None,
            initialize=False,
            device=first.device,
            dtype=first.dtype,
            **options,
        )
        targets = [*module.factors, module.intercept, module.covariate_coef, module.scale]
        with torch.no_grad():
            for target, value in zip(targets, [*factors, intercept, covariate_coef, scale]):
                if target is not None and value is not None:
                    target.copy_(value.reshape(target.shape))
        return module

    def factors_by_output(self) -> list[list[Tensor]]:
        """The (p_d, rank) factors of each output."""
        if self.n_outputs == 1:
            return [list(self.factors)]
        return [[factor[output] for factor in self.factors] for output in range(self.n_outputs)]

    def cp_coef(self) -> Tensor:
        """B, the array that the penalties see."""
        dense = [cp_to_dense(factors) for factors in self.factors_by_output()]
        return dense[0] if self.n_outputs == 1 else torch.stack(dense)

    unscaled_coef = cp_coef


def inner_products(X: Tensor | Samples, arrays: Tensor) -> Tensor:
    """⟨arrays[k], Xᵢ⟩, (n, k)."""
    return X.score(arrays.to(X.dtype)).T if isinstance(X, Samples) else X.flatten(1) @ arrays.flatten(1).T


def weighted_mean(values: Tensor, weights: Tensor | None) -> Tensor:
    """The mean over samples that the modules' objectives take, of `values` (n,)."""
    weights = sample_weights(weights, values)
    return (values * weights).sum() / weights.sum()


def squared_errors(eta: Tensor, y: Tensor) -> Tensor:
    """Each sample's, summed over the outputs: (n,)."""
    table = eta.reshape(len(eta), -1)
    return (by_sample(y, "y", *table.shape) - table).square().sum(1)
