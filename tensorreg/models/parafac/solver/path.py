"""The warm-started path of Algorithm 3, and the criteria that choose a point on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from itertools import compress, pairwise
from math import inf, log

import numpy as np
import torch

from tensorreg.algebra import normalize
from tensorreg.models.parafac.solver.contractions import squared_error
from tensorreg.models.parafac.solver.descent import CPFit, Limits, exact_below, lowest, refit
from tensorreg.models.parafac.solver.plan import Plan
from tensorreg.models.parafac.solver.problem import Penalised, PenalisedProblem
from tensorreg.objectives.parafac import FactorPenalty
from tensorreg.runtime.checkpoint import State, loop
from tensorreg.runtime.progress import track
from tensorreg.selection import criteria


@dataclass(frozen=True)
class Path:
    """For each rising alpha, the solution of eq. 7 and its refit (the same fit if none was asked for)."""

    penalty: FactorPenalty
    n_observed: int
    alphas: list[float]
    fits: list[CPFit]
    refits: list[CPFit]


def trace_path(
    entries: Penalised, plan: Plan, alphas: int | Sequence[float], refitting: bool, whole: bool = False
) -> Path:
    """Go from weak to strong penalties, since a component that has gone never returns.

    With `whole`, a grid of our own begins without a penalty, where every component survives.
    """
    penalty, verbose = plan.penalty(entries, 1.0), plan.stopping.verbose
    plan = replace(plan, stopping=replace(plan.stopping, verbose=False))

    def begin() -> State:
        starts = plan.roughly().fit_starts(entries, penalty.at(0.0))
        closest = min(starts, key=lambda fit: fit.squared_error)
        grid = alpha_grid(entries, closest, penalty, alphas) if isinstance(alphas, int) else list(alphas)
        # Of fits that are equally close, the penalty prefers one whose spare components stand apart.
        first = penalty.at(grid[0])
        start = lowest([replace(fit, stack=first.balance(first.balance(fit.stack))) for fit in starts], first)
        grid = [0.0, *grid] if whole and isinstance(alphas, int) else grid
        return {"alphas": grid, "stack": start.stack, "fits": []}

    with loop("path") as checkpoint:
        state = checkpoint.resume(begin)
        for alpha in track(state["alphas"][len(state["fits"]) :], "path", verbose):
            [fit] = plan.solve(entries, state["stack"], penalty.at(alpha))
            state["stack"] = fit.stack
            state["fits"].append([getattr(fit, field.name) for field in fields(fit)])
            checkpoint.mark(state)
    fits = [CPFit(*values) for values in state["fits"]]
    refits = _refit_changes(entries, fits, penalty, plan.stopping) if refitting else fits
    return Path(penalty, entries.count, state["alphas"], fits, refits)


def _refit_changes(
    entries: Penalised, fits: list[CPFit], penalty: FactorPenalty, stopping: Limits
) -> list[CPFit]:
    """Refit where the zeros change. The points between repeat that refit, at no iterations."""
    changes = [True, *(not torch.equal(a.stack == 0, b.stack == 0) for a, b in pairwise(fits))]
    fresh, refits = iter(refit(entries, list(compress(fits, changes)), penalty, stopping)), list[CPFit]()
    for changed in changes:
        refits.append(next(fresh) if changed else replace(refits[-1], n_iter=0))
    return refits


def alpha_grid(entries: Penalised, start: CPFit, penalty: FactorPenalty, count: int) -> list[float]:
    """A geometric grid from where components of pure noise begin to go to where the largest one has gone."""
    if start.rank == 0:
        return np.geomspace(1e-4, 1.0, count).tolist()
    if isinstance(entries, PenalisedProblem):
        cost = float(penalty.objective(0.0, penalty.balance(penalty.balance(start.stack))))
        return (np.geomspace(*entries.penalty_range(start.squared_error, start.rank), count) / cost).tolist()
    order, observed = len(entries.shape), entries.count / entries.size

    def fatal(energy: float, lengths: Sequence[int]) -> float:
        """About the alpha that removes a component of this sum of squares, spread over so many entries."""
        norm = (energy / observed) ** (0.5 / order)
        variances = [float(part.mean()) for part in penalty.variances.split(entries.shape)]
        l1 = sum(norm * length**0.5 for length in lengths)
        l2 = sum(norm**2 / variance / 2 for variance in variances)
        return energy / (penalty.l1_ratio * l1 + (1 - penalty.l1_ratio) * l2)

    weights = normalize(start.factors(entries.shape))[0]
    largest = min(float(weights.max()) ** 2 * observed, entries.total)
    spread = [max(1, size // 4) for size in entries.shape]
    top = 2 * fatal(largest, spread)
    noise = max(start.squared_error, exact_below(entries)) / entries.count * sum(entries.shape)
    bottom = min(2 * fatal(noise, entries.shape), top / 1e3)
    return np.geomspace(max(bottom, top / 1e8), top, count).tolist()


def bic(entries: Penalised, fit: CPFit) -> float:
    """n·log(RSS/n) + log(n)·df, where df counts the non-zero entries less the free scales.

    A model with nearly as many parameters as there are entries can fit anything, and scores infinity.
    """
    if isinstance(entries, PenalisedProblem):
        return entries.bic(entries.tensor(fit.stack[:, 0]).split(entries.shape), fit.squared_error)
    n, df = entries.count, int(fit.stack.count_nonzero()) - fit.rank * (len(entries.shape) - 1)
    error = max(fit.squared_error, exact_below(entries), np.finfo(float).tiny)
    return criteria.bic(-n * (log(error) - log(n)) / 2, df, n) if df <= 0.8 * n else inf


def held_out_errors(
    fold: Callable[[int], tuple[Penalised, Penalised]], count: int, plan: Plan, path: Path, refitting: bool
) -> np.ndarray:
    """Mean squared errors, (folds, alphas). A fold's starts, prior and path see its training entries only."""
    plan = replace(plan, l1_ratio=path.penalty.l1_ratio)
    with loop("folds") as checkpoint:
        errors = checkpoint.resume({"errors": []})["errors"]
        for number in track(range(len(errors), count), "folds", plan.stopping.verbose):
            training, held_out = fold(number)
            # The loss is a sum, so the same penalty per entry is a smaller alpha.
            alphas = [alpha * training.count / path.n_observed for alpha in path.alphas]
            fits = trace_path(training, plan, alphas, refitting).refits
            errors.append(
                [squared_error(held_out, fit.factors(held_out.shape)) / held_out.count for fit in fits]
            )
            del training, held_out  # or their masks would stay while the next are built
            checkpoint.mark({"errors": errors})
    return np.array(errors)
