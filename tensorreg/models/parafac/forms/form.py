"""The fitted state of a CP model, and what each form of data must do with it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import cp_to_dense, normal_form
from tensorreg.labels.outputs import like_input, to_numpy
from tensorreg.models.parafac.common import BaseDecomposition
from tensorreg.models.parafac.inputs import read_plan
from tensorreg.models.parafac.solver.descent import CPFit, component_norms, fits_on_host
from tensorreg.models.parafac.solver.plan import Plan
from tensorreg.models.parafac.solver.problem import Penalised
from tensorreg.models.parafac.solver.rows import solve_rows
from tensorreg.models.parafac.solver.sweeps.constrained import fixed_places
from tensorreg.nn.parafac import PARAFAC
from tensorreg.objectives.parafac import FactorPenalty
from tensorreg.samples import to_tensor
from tensorreg.study.matching import Data

Held = TypeVar("Held", bound=Penalised)
Folds = tuple[Callable[[int], tuple[Penalised, Penalised]], int]  # what builds a fold, and their number


class CPState(BaseDecomposition):
    """The arguments and attributes of `SparseCP` and `SparseCPCV` that a form reads and writes."""

    rank: Any
    random_state: Any
    prior: Any
    nonnegative: Any
    smooth: Any
    orthogonal: Any
    fixed: Any
    init: Any
    solver: str
    batch_size: Any
    loss: str = "squared"
    array_weights: str | Mapping[str, float] = "noise"
    weights_: Any  # a vector, or a dict of them for coupled arrays
    rank_: int
    loss_: str = "squared"
    ridge_: float = 0.0
    has_offset_: bool = False
    array_weights_: dict[str, float]
    explained_variance_by_array_: dict[str, float]

    @property
    def _signed(self) -> bool:
        """Whether the samples' scores are non-negative."""
        return self.loss_ == "poisson" or bool(np.ravel(self.nonnegative)[0])


@dataclass(frozen=True)
class Form(ABC, Generic[Held]):
    """The methods of a model whose samples are on axis 0."""

    model: CPState
    lowest_rank: ClassVar[int] = 0
    finds_outliers: ClassVar[bool] = True

    def arrange(self, Z: Data, mask: Data) -> tuple[Data, Data]:
        """Z and its mask as `read` and `keep` take them."""
        return Z, mask

    @abstractmethod
    def read(self, Z: Data, mask: Data, offset: Data) -> Held:
        """The data to fit."""

    def plan(self, rank: int, Z: Data, entries: Held, groups: Data = None) -> Plan:
        return read_plan(self.model, rank, Z, entries, groups)

    @abstractmethod
    def folds(self, entries: Held, cv: Data, groups: Data, seed: int) -> Folds:
        """The training and held-out data of `criterion="cv"`."""

    def rank_for_path(self, entries: Held, plan: Plan, folds: Folds | None) -> int | None:
        """The rank at which to choose the zeros, or None if the path is to choose the rank too."""
        return None

    @abstractmethod
    def is_plain_noise(self, entries: Held, plan: Plan, fit: CPFit) -> bool:
        """Whether the fit leaves the noise that the criteria assume."""

    @abstractmethod
    def without_samples(self, entries: Held, samples: np.ndarray) -> Held:
        """The data with these samples missing."""

    @abstractmethod
    def keep(self, fit: CPFit, asked: FactorPenalty, entries: Held, plan: Plan, Z: Data) -> None:
        """Keep `fit`, a solution for the penalty `asked`, and derive the attributes that describe it."""

    @abstractmethod
    def transform(self, Z: Data, mask: Data, offset: Data) -> Data: ...

    @abstractmethod
    def impute(self, Z: Data, mask: Data, offset: Data) -> Data: ...

    @abstractmethod
    def score(self, Z: Data, mask: Data, offset: Data) -> float: ...

    def scores(self) -> np.ndarray:
        return self.model.factors_[0] * self.model.weights_

    def cp_form(self, fit: CPFit, entries: Held, plan: Plan) -> tuple[Any, Any]:
        """The `weights_` and `factors_` of a fit that is on the host."""
        return cp_form(in_order(fit.factors(entries.shape), plan), entries.dtype, plan)

    def reconstruct(self) -> Data:
        with torch.no_grad():
            return to_numpy(self.model.module_())

    def inverse_transform(self, scores: Data) -> Data:
        rows = self._read_scores(scores)
        others = [to_tensor(factor, rows.device, rows.dtype) for factor in self.model.factors_[1:]]
        return like_input(cp_to_dense([rows, *others]), scores)

    def _read_scores(self, scores: Data) -> Tensor:
        like = self.model.module_.variances
        rows = to_tensor(scores, like.device, like.dtype, "scores")
        if rows.ndim != 2 or rows.shape[1] != self.model.rank_:
            raise ValueError(f"scores must have shape (n, {self.model.rank_}); got {tuple(rows.shape)}.")
        return rows

    def _refuse_constraints(self, what: str) -> None:
        model = self.model
        if (
            any(given is not None for given in (model.smooth, model.orthogonal, model.fixed))
            or model.solver != "bcd"
        ):
            raise ValueError(f"With {what}, smooth, orthogonal, fixed and solver='adamax' are not available.")

    def _penalised_scores(self, entries: Held, loadings: Sequence[Tensor]) -> Tensor:
        """The scores that minimise the objective, for loadings at its scale and the mean prior variance."""
        module = self.model.module_
        if not module.rank:
            return entries.tensor(np.zeros((entries.shape[0], 0)))
        l2 = module.alpha * (1 - module.l1_ratio)
        ridge = l2 / entries.tensor(module.variances[: module.shape[0]]).mean() if l2 else None
        others = [factor[:, None] for factor in loadings]
        return solve_rows(entries, others, self.model._signed, module.alpha * module.l1_ratio, ridge)[:, 0]

    def _keep_cp(self, fit: CPFit, penalty: FactorPenalty, entries: Held, plan: Plan, Z: Data) -> None:
        """Keep the factors of one tensor."""
        model = self.model
        factors = [factor.to(entries.dtype) for factor in in_order(fit.factors(entries.shape), plan)]
        model.module_ = PARAFAC.from_factors(
            factors, penalty.variances, alpha=penalty.alpha, l1_ratio=penalty.l1_ratio, loss=model.loss_
        )
        model.weights_, model.factors_ = self.cp_form(fits_on_host([fit])[0], entries, plan)
        model.rank_ = len(model.weights_)
        model._describe_data(entries, Z)
        self._keep_ending(fit, penalty)

    def _keep_ending(self, fit: CPFit, penalty: FactorPenalty) -> None:
        self.model.objective_ = fit.objective(penalty)
        self.model.n_iter_ = fit.n_iter
        self.model.converged_ = fit.converged


def in_order(factors: Sequence[Tensor], plan: Plan) -> list[Tensor]:
    """The components with fixed loadings as the user listed them, and then the others, largest first."""
    order = component_norms(factors).argsort(descending=True, stable=True).tolist()
    places = fixed_places(factors, plan.constraints)
    order.sort(key=lambda column: places.get(column, plan.constraints.n_fixed))
    return [factor[:, order] for factor in factors]


def cp_form(factors: Sequence[Tensor], dtype: torch.dtype, plan: Plan) -> tuple[np.ndarray, list[np.ndarray]]:
    """The weights and unit factors of components that are `in_order`. Fixed loadings keep their signs."""
    weights, units = normal_form(factors)
    if plan.constraints.fixed and len(weights):
        places = component_norms(factors).argsort(descending=True, stable=True).argsort()
        weights = weights[places]
        units = _with_given_signs([unit[:, places] for unit in units], plan)
    return to_numpy(weights.to(dtype)), [to_numpy(unit.to(dtype)) for unit in units]


def _with_given_signs(units: list[Tensor], plan: Plan) -> list[Tensor]:
    fixed = plan.constraints.fixed
    for column, place in fixed_places(units, plan.constraints).items():
        held = [mode for mode, loadings in fixed.items() if place < loadings.shape[1]]
        free = [mode for mode in range(len(units)) if mode not in held]
        for mode in held if free else []:
            if units[mode][:, column] @ fixed[mode][:, place].to(units[mode]) < 0:
                units[mode][:, column] *= -1
                units[free[-1]][:, column] *= -1
    return [unit + 0.0 for unit in units]  # + 0.0 turns -0.0 into 0.0


def refuse_offset(offset: Data) -> None:
    if offset is not None:
        raise ValueError("offset is the log of each sample's depth, and needs loss='poisson'.")
