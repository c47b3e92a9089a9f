"""From a user's settings to a fit: the penalty, the starts and the choice of solver."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from tensorreg.models.parafac.solver import starts
from tensorreg.models.parafac.solver.adamax import (
    CLOSE_RATE,
    COLD_RATE,
    WARM_RATE,
    default_batch,
    descend_adamax,
)
from tensorreg.models.parafac.solver.descent import CPFit, Limits, balanced, descend, lowest, start_batches
from tensorreg.models.parafac.solver.direct import direct_start, unmixed_start
from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.models.parafac.solver.penalty import estimate_variances, no_penalty
from tensorreg.models.parafac.solver.problem import Observed, PenalisedProblem, Problem
from tensorreg.models.parafac.solver.sweeps.constrained import plant, reclaim
from tensorreg.objectives.parafac import NO_CONSTRAINTS, Constraints, FactorPenalty, Signs
from tensorreg.runtime.checkpoint import loop
from tensorreg.runtime.memory import budget, keep_freed_memory

_PAPER_RATIO = 0.8


@dataclass(frozen=True)
class Plan:
    """Checked settings. `prior` and `init` are an option's name, or stacked variances and a stack."""

    rank: int
    l1_ratio: float | None  # None: the paper's, on data of unit magnitude
    prior: str | Tensor
    nonnegative: Signs
    init: str | Tensor
    n_init: int
    solver: str
    batch: list[int] | None
    stopping: Limits
    seed: int
    direct: bool = False  # whether a direct start may spare the others
    constraints: Constraints = NO_CONSTRAINTS

    def penalty(self, entries: Observed, alpha: float) -> FactorPenalty:
        penalty = replace(no_penalty(entries, self.nonnegative), constraints=self.constraints)
        if isinstance(self.prior, Tensor):
            penalty = replace(penalty, variances=self.prior)
        elif self.prior == "estimate" and alpha and isinstance(entries, PenalisedProblem):
            penalty = replace(penalty, variances=entries.variances(self.rank))
        elif self.prior == "estimate" and alpha and isinstance(entries, Entries):
            penalty = replace(penalty, variances=estimate_variances(entries, self.rank))
        return replace(penalty, alpha=alpha, l1_ratio=self._l1_ratio(entries, penalty))

    def _l1_ratio(self, entries: Observed, penalty: FactorPenalty) -> float:
        if self.l1_ratio is not None:
            return self.l1_ratio
        # The two terms scale differently with the data's unit. Fix their proportion for a typical entry.
        if isinstance(entries, PenalisedProblem):
            typical = float(entries.variances(self.rank).mean().sqrt())
        else:
            typical = (entries.total / entries.count / self.rank) ** (0.5 / len(entries.shape)) or 1.0
        variance = torch.stack([part.mean() for part in penalty.variances.split(entries.shape)]).mean()
        odds = _PAPER_RATIO / (1 - _PAPER_RATIO) * typical / float(variance)
        return odds / (1 + odds)

    def solve(
        self, entries: Observed, stack: Tensor, penalty: FactorPenalty, rate: float = WARM_RATE
    ) -> list[CPFit]:
        """Run the solver from a stack of starts. `rate` is Adamax's first step length."""
        stack = balanced(stack, penalty)
        if self.solver == "bcd" or isinstance(entries, Problem):
            fits = descend(entries, stack, penalty, self.stopping)
            return [self._reclaimed(entries, fit, penalty) for fit in fits]
        batch = self.batch or default_batch(entries, self.rank)
        return descend_adamax(entries, stack, penalty, self.stopping, batch, rate, self.seed)

    def _reclaimed(self, entries: Observed, fit: CPFit, penalty: FactorPenalty) -> CPFit:
        stack = reclaim(fit.stack, penalty) if penalty.constraints.fixed and fit.rank else None
        return fit if stack is None else descend(entries, stack, penalty, self.stopping)[0]

    def fit(self, entries: Observed, penalty: FactorPenalty) -> CPFit:
        """The best solution from this plan's starts."""
        return lowest(self.fit_starts(entries, penalty), penalty)

    def fit_starts(self, entries: Observed, penalty: FactorPenalty) -> list[CPFit]:
        keep_freed_memory()
        if entries.total == 0:
            return [CPFit(penalty.variances.new_zeros(sum(entries.shape), 1, 0), 0.0, 0, True)]
        if isinstance(self.init, Tensor):
            stack = penalty.balance(penalty.balance(plant(self.init, penalty)))
            return self.solve(entries, stack, penalty, COLD_RATE)
        with loop("start") as checkpoint:
            reduced = checkpoint.resume(lambda: {"stack": self._reduced_start(entries, penalty)})["stack"]
        if reduced is not None:
            return self.solve(entries, reduced, penalty, WARM_RATE if penalty.alpha else CLOSE_RATE)
        nvecs = self.init != "random"
        stack = starts.draw_starts(entries, self.rank, self.n_init, nvecs, self.nonnegative, self.seed)
        stack, groups = plant(stack, penalty), start_batches(entries, self.n_init, self.rank)
        return [fit for group in groups for fit in self._fit_drawn(entries, stack[:, group], penalty)]

    def _reduced_start(self, entries: Observed, penalty: FactorPenalty) -> Tensor | None:
        if self.init != "auto" or isinstance(entries, Problem):
            return None
        if self.solver == "adamax":
            return starts.subtensor_start(entries, self.rank, self.n_init, self.nonnegative, self.seed)
        # A penalty has minima of its own, among which the starts must compete. A direct start makes 4 copies.
        direct = self.direct and not penalty.alpha and 32 * entries.size <= max(budget(), 2**22)
        if direct and entries.complete and len(entries.shape) > 2 and not self.nonnegative:
            match list(self.constraints.fixed.items()):
                case [(mode, known)] if known.shape[1] == self.rank and not self.constraints.orthogonal:
                    return unmixed_start(entries, mode, known)
        if self.nonnegative or self.constraints:  # a core has no signs or neighbours to constrain
            return None
        if entries.size > starts.LARGE:
            tol = (starts.ROUGH if penalty.alpha else self.stopping).tol if self.direct else None
            return starts.compressed_start(entries, self.rank, self.n_init, self.seed, tol)
        return direct_start(entries, self.rank, self.stopping.tol, self.seed) if direct else None

    def _fit_drawn(self, entries: Observed, stack: Tensor, penalty: FactorPenalty) -> list[CPFit]:
        if self.solver == "adamax" and penalty.alpha:
            free = penalty.at(0.0)
            stack = lowest(self.roughly().solve(entries, stack, free, COLD_RATE), free).stack
        if self.solver == "bcd" and (penalty.alpha or self.nonnegative):
            with loop("warm-up") as checkpoint:
                stack = checkpoint.resume(lambda: {"stack": starts.warm_up(entries, stack, penalty)})["stack"]
        return self.solve(entries, stack, penalty, COLD_RATE)

    def roughly(self, **changes: Any) -> "Plan":
        """This plan, stopped as soon as its result can serve as a start."""
        return replace(self, stopping=starts.ROUGH, direct=False, **changes)
