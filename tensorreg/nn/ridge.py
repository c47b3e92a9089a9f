"""A linear model with a dense coefficient and a Kronecker prior, as a torch module."""

from collections.abc import Sequence
from math import prod
from typing import Any, Self

import torch
from torch import Tensor, nn

from tensorreg.algebra import mode_products
from tensorreg.nn.inputs import outside_autocast, sample_weights
from tensorreg.nn.linear import ArrayLinear, squared_errors
from tensorreg.samples import Samples


class Ridge(ArrayLinear):
    """A linear model in which every entry of the coefficient is free, in `weight`.

    Parameters
    ----------
    shape : tuple of int
        That of a sample.
    initialize : bool
        False leaves the coefficient at zero.
    **options : keywords
        `n_covariates`, `n_outputs`, `scaled`, `device` and `dtype`, as for `DWD`.

    Examples
    --------
    >>> import torch
    >>> Ridge((4, 3))(torch.ones(5, 4, 3)).shape
    torch.Size([5])
    """

    def __init__(self, shape: Sequence[int], *, initialize: bool = True, **options: Any) -> None:
        super().__init__(shape, **options)
        self.weight = self._zeros(*self.shape, device=self.intercept.device, dtype=self.intercept.dtype)
        if initialize:
            nn.init.normal_(self.weight, std=prod(self.shape) ** -0.5)

    @classmethod
    def from_coef(cls, coef: Tensor, fixed: Tensor) -> Self:
        """From `coef` (outputs, *shape) and `fixed` (outputs, 1 + covariates), the intercept first."""
        module = cls(
            coef.shape[1:],
            n_covariates=fixed.shape[1] - 1,
            n_outputs=len(coef),
            initialize=False,
            device=coef.device,
            dtype=coef.dtype,
        )
        parameters = (module.weight, module.intercept, module.covariate_coef)
        with torch.no_grad():
            for parameter, value in zip(parameters, (coef, fixed[:, 0], fixed[:, 1:])):
                parameter.copy_(value.reshape(parameter.shape))
        return module

    def unscaled_coef(self) -> Tensor:
        return self.weight

    @outside_autocast
    def objective(
        self,
        X: Tensor | Samples,
        y: Tensor,
        covariates: Tensor | None = None,
        sample_weight: Tensor | None = None,
        *,
        alpha: float = 1.0,
        priors: Sequence[Tensor | None] = (),
    ) -> Tensor:
        """Σ wᵢ·(yᵢ − ηᵢ)² + alpha·vec(B)ᵀ(K₁ ⊗ … ⊗ K_D)⁻¹vec(B), for `priors` K_d; None is the identity."""
        if len(priors) not in (0, len(self.shape)):
            raise ValueError(
                f"priors must hold a covariance or None for each of the {len(self.shape)} modes."
            )
        squares = squared_errors(self(X, covariates), y)
        precisions = [None if prior is None else torch.linalg.inv(prior) for prior in priors]
        penalty = (self.weight * mode_products(self.weight, precisions)).sum()
        return (squares * sample_weights(sample_weight, squares)).sum() + alpha * penalty
