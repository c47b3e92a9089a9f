"""What the solvers ask of data that are not the `Entries` of one tensor under squared error."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.objectives.parafac import FactorPenalty, Signs
from tensorreg.samples import to_tensor


class Problem(ABC):
    """Data with a loss of their own. Their *error* is twice that loss, as a squared error is.

    The factors travel as a stack, whose first mode is the samples'.
    """

    shape: tuple[int, ...]  # the rows of each factor of a stack
    device: torch.device
    dtype: torch.dtype
    count: int  # of the observed entries
    size: int  # of the numbers that a pass reads
    total: float  # the error of the model without components
    complete: bool  # whether all rows of a factor share one Gram matrix

    def tensor(self, array: ArrayLike | Tensor) -> Tensor:
        """A small array, in float64 on the device."""
        return to_tensor(array, self.device, torch.float64)

    def no_penalty(self, nonnegative: Signs) -> FactorPenalty:
        return FactorPenalty(self.shape, self.tensor(np.ones(sum(self.shape))), nonnegative=nonnegative)

    def parts(self, factors: Sequence[Tensor]) -> list[list[Tensor]]:
        """The CP forms that these factors make."""
        return [list(factors)]

    def patterns(self, factors: Sequence[Tensor]) -> list[list[Tensor]]:
        """The factors of each part that fits to other samples should find again."""
        return [part[1:] for part in self.parts(factors)]

    @abstractmethod
    def contents(self) -> dict[str, object]:
        """The arrays by which a checkpoint knows these data."""

    @abstractmethod
    def draw_starts(self, rank: int, count: int, nvecs: bool, nonnegative: Signs, seed: int) -> Tensor:
        """A stack of starts. Without `nvecs` they take nothing from the data but its size."""

    @abstractmethod
    def sweep(self, stack: Tensor, penalty: FactorPenalty, l1: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Update every factor once. Returns the stack and, per start, its error and the progress."""

    @abstractmethod
    def sample_errors(self, factors: Sequence[Tensor]) -> Tensor:
        """Each sample's share of the error."""

    @abstractmethod
    def sample_counts(self) -> Tensor:
        """Each sample's number of observed entries."""


class PenalisedProblem(Problem):
    """A problem that takes the elastic net, and so has a path."""

    @abstractmethod
    def variances(self, rank: int) -> Tensor:
        """The estimated prior variances, stacked."""

    @abstractmethod
    def penalty_range(self, error: float, rank: int) -> tuple[float, float]:
        """What the penalty of a fit with this error should cost at either end of a path."""

    @abstractmethod
    def bic(self, factors: Sequence[Tensor], error: float) -> float:
        """The criterion of a fit, which is lower the better."""

    @abstractmethod
    def solve_rows(
        self, others: Sequence[Tensor], nonnegative: bool, l1: float = 0.0, l2: Tensor | None = None
    ) -> Tensor:
        """The factor of mode 0, (I_1, 1, R), that is best for these factors of the other modes."""


Observed = Entries | Problem
Penalised = Entries | PenalisedProblem
