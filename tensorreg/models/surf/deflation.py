"""Section 3.2: one unit-rank component after another, each fitted to the residual of those before it."""

from collections.abc import Callable
from math import inf
from typing import Any, TypedDict

import torch
from torch import Tensor

from tensorreg.models.surf.acs import ConvexSearch
from tensorreg.models.surf.problem import Problems, Settings, Snapshots
from tensorreg.models.surf.slices import slice_source
from tensorreg.models.surf.stagewise import Stagewise
from tensorreg.runtime.checkpoint import loop
from tensorreg.runtime.memory import batches, budget
from tensorreg.runtime.progress import track
from tensorreg.samples import Samples
from tensorreg.selection.criteria import paired_gain

# The candidates fall from λ_max to a thousandth of it. The grid can grow to this many times its length.
_GRID_POINTS, _GRID_DECADES, _EXTENSION = 100, 3, 4
# A path is cut short after this many candidates with a validation error above the least.
_PATIENCE = 12
# A component must lower validation error by this many standard errors, and by this share of y's variance.
_STANDARD_ERRORS, _LEAST_GAIN = 1.0, 1e-4
# A greedy component can be weak where the next is not, so this many more may make up for it.
_LOOK_AHEAD = 1
# Working memory that is never worth saving.
_SMALL = 4 * 2**20
# A graph has its own copy of the designs, and checking it takes several more for a moment.
_GPU_COPIES = 8

Tracer = Stagewise | ConvexSearch
SOLVERS: dict[str, type[Tracer]] = {"stagewise": Stagewise, "acs": ConvexSearch}


class Component(TypedDict):
    """One attempt to add a component, in a form that a checkpoint can hold."""

    kept: bool
    l1: Tensor
    factors: Tensor  # (Σ p_d,)
    path: dict[str, Tensor]
    grid: Tensor  # (L,): the candidates tried
    errors: Tensor  # (folds, L)
    n_iter: int
    converged: bool


class FitBatches:
    """The fit to all samples, then one fit for each fold, in batches whose designs are small beside X."""

    def __init__(
        self, samples: Samples, covariates: Tensor, train: Tensor, held: Tensor, settings: Settings
    ) -> None:
        self.samples, self.covariates, self.train, self.held = samples, covariates, train, held
        self.settings, self.source, itemsize = settings, slice_source(samples), samples.dtype.itemsize
        limit = min(budget(), max(_SMALL, samples.n * samples.sample_size * itemsize // 8))
        if samples.device.type == "cuda":  # paths side by side take a GPU no longer than one
            limit = max(limit, budget(samples.device) // _GPU_COPIES)
        moment_bytes = 3 * samples.sample_size * itemsize
        design_bytes = samples.n * (sum(samples.sample_shape) + covariates.shape[1]) * itemsize
        self.batches = batches(len(train), moment_bytes + design_bytes, limit)
        # The moments cost passes over X, so they are kept for as many batches as memory allows.
        self._kept = [
            self._build(rows) for rows in self.batches if rows.stop * moment_bytes <= limit or not rows.start
        ]

    def _build(self, rows: slice) -> Problems:
        return Problems(self.source, self.covariates, self.train[rows], self.held[rows], self.settings)

    def problems(self, batch: int) -> Problems:
        return self._kept[batch] if batch < len(self._kept) else self._build(self.batches[batch])

    def each(self, compute: Callable[[Problems, slice], Any]) -> list[Any]:
        return [compute(self.problems(batch), rows) for batch, rows in enumerate(self.batches)]


def deflate(fits: FitBatches, y: Tensor, verbose: bool | int = False) -> list[Component]:
    """Add components until they no longer help. Those turned down end the list, with `kept` false.

    Each fold deflates its own residual: that of the fit to all samples has seen its validation samples.
    """
    settings = fits.settings
    # A fold refits the covariates, except for a level that it lacks, whose effect would swamp its error.
    adjusted = fits.problems(0).response(y)[0]
    response = torch.cat(fits.each(lambda problems, _: problems.response(adjusted)))
    with loop("components") as progress:
        state = progress.resume({"residuals": response, "settled": response, "components": [], "done": False})
        for number in track(range(len(state["components"]), settings.max_rank), "components", verbose):
            if state["done"]:
                break
            l1 = settings.l1[number] if isinstance(settings.l1, tuple) else settings.l1
            component, residuals = _extract(fits, state["residuals"], l1)
            alive, rank = component["kept"], sum(each["kept"] for each in state["components"])
            waiting = [*state["components"][rank:], component]
            kept = alive and (
                l1 is not None or _helps(fits, response, state["settled"], residuals, len(waiting))
            )
            for each in waiting:
                each["kept"] = kept
            state = {
                "residuals": residuals,
                "settled": residuals if kept else state["settled"],
                "components": [*state["components"], component],
                "done": not kept and (not alive or rank == 0 or len(waiting) > _LOOK_AHEAD),
            }
            progress.mark(state)
    return state["components"]


def _helps(fits: FitBatches, response: Tensor, before: Tensor, after: Tensor, count: int) -> bool:
    """Whether `count` components lower validation error by more than chance, judged sample by sample."""
    shares = fits.held / fits.held.sum()
    total, old, new = ((shares * residual * residual).sum(0) for residual in (response, before, after))
    gain, standard_error = paired_gain(old / total.sum(), new / total.sum(), shares.sum(0), fits.train[0])
    return gain > _STANDARD_ERRORS * count**0.5 * standard_error + count * _LEAST_GAIN


def _extract(fits: FitBatches, residuals: Tensor, l1: float | None) -> tuple[Component, Tensor]:
    """Fit one component in every fit, and return it with the residuals that it leaves."""
    solver = SOLVERS[fits.settings.solver]
    tracers = fits.each(lambda problems, rows: solver(problems, residuals[rows], fits.settings))
    steps = torch.arange(1, _EXTENSION * _GRID_POINTS + 1, dtype=residuals.dtype, device=residuals.device)
    grid = tracers[0].l1_max[0] * 10 ** (-_GRID_DECADES * steps / _GRID_POINTS)
    if l1 is None:
        best, factors, errors = _search(fits, tracers, grid)
    else:
        grid = grid[:_GRID_POINTS]
        grid = torch.cat([grid[grid > l1], grid.new_full((1,), l1)])
        best, errors = len(grid) - 1, grid.new_zeros(0, len(grid))
        factors = _advance(fits, tracers, grid).factors[:, -1]
    component = Component(
        kept=bool(factors[0, : fits.samples.sample_shape[0]].any()),
        l1=grid[best],
        factors=factors[0].clone(),
        path=tracers[0].path(),
        grid=grid[: errors.shape[1]],
        errors=errors,
        n_iter=tracers[0].n_iter,
        converged=all(tracer.converged for tracer in tracers),
    )
    return component, residuals - torch.cat(fits.each(lambda problems, rows: problems.predict(factors[rows])))


def _search(fits: FitBatches, tracers: list[Tracer], grid: Tensor) -> tuple[int, Tensor, Tensor]:
    """Follow the paths while validation error falls: the best candidate, its factors, the folds' errors."""
    shares = fits.held.sum(1) / fits.held.sum()
    # Where no path moves between two candidates, their errors tie but for rounding.
    rounding = torch.finfo(grid.dtype).eps ** 0.75
    errors, factors = grid.new_zeros(len(shares), 0), grid.new_zeros(())
    best, last_tie, least = 0, 0, inf
    while (reached := errors.shape[1]) < (end := _end(shares @ errors, best, last_tie, len(grid))):
        snapshots = _advance(fits, tracers, grid[reached:end])
        errors = torch.cat([errors, snapshots.errors], 1)
        for candidate, error in enumerate((shares @ snapshots.errors).tolist(), reached):
            if error < least * (1 - rounding):
                best, least = candidate, error
            if error <= least * (1 + rounding):
                last_tie = candidate
        if best >= reached:
            factors = snapshots.factors[:, best - reached].clone()
    return best, factors, errors[1:]


def _end(errors: Tensor, best: int, last_tie: int, most: int) -> int:
    """How many candidates to try. The grid grows while its last is the best and the error still falls."""
    reached = len(errors)
    if reached < _GRID_POINTS:
        return min(last_tie + 1 + _PATIENCE, _GRID_POINTS)
    falling = best == reached - 1 and errors[-_PATIENCE] - errors[-1] > _LEAST_GAIN * errors[0]
    return min(reached + _PATIENCE, most) if falling else reached


def _advance(fits: FitBatches, tracers: list[Tracer], grid: Tensor) -> Snapshots:
    parts = []
    for batch, tracer in enumerate(tracers):
        parts.append(tracer.advance(fits.problems(batch), grid))
        if len(tracers) > 1:
            tracer.release()
    return Snapshots(*(torch.cat(column) for column in zip(*parts)))
