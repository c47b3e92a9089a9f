"""The tensor GLM of Zhou, Li and Zhu (2013) as a torch module."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from tensorreg.algebra import cp_to_dense, khatri_rao
from tensorreg.nn.inputs import by_sample, outside_autocast, sample_weights
from tensorreg.nn.linear import CPLinear, inner_products
from tensorreg.objectives.families import make_family
from tensorreg.objectives.penalties import Penalty, make_penalty
from tensorreg.samples import Samples


class GLM(CPLinear):
    """A generalised linear layer whose coefficient has CP form: `forward` returns η = link(E y).

    Parameters
    ----------
    shape : sequence of int
        The shape of one sample.
    rank : int, default=1
        The number of components.
    family : str, default="gaussian"
        As in `TensorGLM`, or "multinomial".
    link : str, default="auto"
        As in `TensorGLM`.
    penalty_unit : float, default=1.0
        The size of a factor entry that a mixed elastic net, SCAD and MCP count as 1.
    shared_factors : bool, default=False
        Whether all outputs use the same components, each with its own weights for them. That takes
        rank·(Σp_d + n_outputs) parameters, where separate factors take rank·Σp_d·n_outputs.
    **options
        `n_outputs`: the number of classes for the multinomial family, and else of outcomes. `n_covariates`,
        `scaled`, `initialize`, `device` and `dtype` are those of `CPLinear`.

    Attributes
    ----------
    factors : ParameterList
        For each mode (p_d, rank), or (n_outputs, p_d, rank) for several outputs that do not share them.
    output_factor : Parameter of shape (n_outputs, rank)
        Each output's weights for the components. Only with `shared_factors`.
    intercept, covariate_coef : Parameter
        Of shape () and (n_covariates,), after an axis of outputs if there are several.

    Examples
    --------
    >>> import torch
    >>> from tensorreg.nn import GLM
    >>> head = GLM((512, 7, 7), rank=8, family="multinomial", n_outputs=1000, shared_factors=True)
    >>> sum(parameter.numel() for parameter in head.parameters())
    13208
    >>> head(torch.randn(2, 512, 7, 7)).shape
    torch.Size([2, 1000])
    """

    penalty_unit = 1.0
    shared_factors = False

    def __init__(
        self,
        shape: Sequence[int],
        rank: int = 1,
        *,
        family: str = "gaussian",
        link: str = "auto",
        penalty_unit: float = 1.0,
        shared_factors: bool = False,
        **options: Any,
    ) -> None:
        initialize = options.pop("initialize", True)
        super().__init__(shape, 0 if shared_factors else rank, initialize=False, **options)
        self.family, self.penalty_unit = make_family(family, link), penalty_unit
        if self.n_outputs < 2 and (family == "multinomial" or shared_factors):
            what = "shared_factors" if shared_factors else "the multinomial family"
            raise ValueError(f"n_outputs must be the number of classes or outcomes, at least 2, for {what}.")
        self.rank, self.shared_factors = int(rank), bool(shared_factors)
        if shared_factors:
            self.factors = nn.ParameterList([self.intercept.new_zeros(size, rank) for size in self.shape])
            self.output_factor = nn.Parameter(self.intercept.new_zeros(self.n_outputs, rank))
        if initialize:
            self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw factors for which η has about unit variance on standardised input."""
        super().reset_parameters()
        if self.shared_factors:
            nn.init.normal_(self.output_factor)

    @property
    def config(self) -> dict[str, Any]:
        unit = {} if self.penalty_unit == 1 else {"penalty_unit": self.penalty_unit}
        shared = {"shared_factors": True} if self.shared_factors else {}
        return {**super().config, "family": self.family.name, "link": self.family.link_name, **unit, **shared}

    def factors_by_output(self) -> list[list[Tensor]]:
        if not self.shared_factors:
            return super().factors_by_output()
        first, *others = self.factors
        return [[first * weights, *others] for weights in self.output_factor]

    def cp_coef(self) -> Tensor:
        return cp_to_dense([self.output_factor, *self.factors]) if self.shared_factors else super().cp_coef()

    unscaled_coef = cp_coef

    def _scores(self, X: Tensor | Samples) -> Tensor:
        if not self.shared_factors:
            return super()._scores(X)
        # X meets each component once, and no output's coefficient is ever formed.
        patterns = khatri_rao(list(self.factors)).T.reshape(self.rank, *self.shape)
        scores = inner_products(X, patterns if self.scale is None else patterns * self.scale)
        return scores @ self.output_factor.T.to(scores.dtype)

    def mean(self, eta: Tensor) -> Tensor:
        """The expected response, or the class probabilities, for the output of `forward`."""
        return self.family.mean(eta) if self.n_outputs == 1 else self.family.mean(eta.T).T

    def deviance(self, eta: Tensor, y: Tensor) -> Tensor:
        """Each sample's unit deviance, summed over outcomes. For the multinomial, `y` holds class indices."""
        return self.family.deviance(*self._by_output(eta, y)).sum((0, 1))

    def _by_output(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """η and y as the families take them: (outcomes, 1, n), or (1, classes, n)."""
        if self.family.name == "multinomial":
            labels = by_sample(y, "y", len(eta))[:, 0].long()
            return eta.T[None], nn.functional.one_hot(labels, self.n_outputs).T[None].to(eta.dtype)
        if self.n_outputs > 1 and y.shape != eta.shape:
            raise ValueError(f"y needs a column for each output, {tuple(eta.shape)}; got {tuple(y.shape)}.")
        table = eta.reshape(-1, self.n_outputs)
        return table.T[:, None], by_sample(y, "y", *table.shape).to(eta.dtype).T[:, None]

    @outside_autocast
    def objective(
        self,
        X: Tensor | Samples,
        y: Tensor,
        covariates: Tensor | None = None,
        sample_weight: Tensor | None = None,
        offset: Tensor | None = None,
        *,
        alpha: float = 0.0,
        penalty: str | Penalty = "elasticnet",
        l1_ratio: float = 1.0,
        penalty_shape: float | None = None,
    ) -> Tensor:
        """Mean deviance / 2 plus the penalty on every factor entry."""
        eta, y = self._by_output(self(X, covariates, offset), y)
        weights = sample_weights(sample_weight, eta[0, 0])
        loss = self.family.loss(eta, y, weights / weights.sum()).sum()
        if not isinstance(penalty, Penalty):
            penalty = make_penalty(penalty, l1_ratio, penalty_shape, self.penalty_unit)
        factors = [*self.factors, self.output_factor] if self.shared_factors else self.factors
        return loss + penalty.total([factor.mT for factor in factors], alpha).sum()
