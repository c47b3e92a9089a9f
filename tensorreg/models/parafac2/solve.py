"""From settings to a PARAFAC2 fit: the starts, non-negative profiles, new runs and the choice of rank."""

from dataclasses import dataclass, replace
from functools import cache
from math import inf, log
from operator import attrgetter

import numpy as np
import torch
from torch import Tensor

from tensorreg.models.parafac.noise import is_white
from tensorreg.models.parafac.ranks import climb
from tensorreg.models.parafac.replication import Subsets
from tensorreg.models.parafac.solver.contractions import normal_equations, squared_error
from tensorreg.models.parafac.solver.descent import CPFit, Limits, conclude, exact_below, iterate
from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.models.parafac.solver.plan import Plan
from tensorreg.models.parafac.solver.starts import warm_up
from tensorreg.models.parafac.soundness import degeneracy
from tensorreg.models.parafac2.compressed import compressed_start
from tensorreg.models.parafac2.problem import LOADINGS, PROFILES, SCORES, Runs, descend
from tensorreg.runtime.checkpoint import paused
from tensorreg.runtime.progress import track

_SEARCH = Limits(1e-5, 150)  # enough to tell good starts from bad, and one rank from another
_ROUGHLY_EXACT = 1e-6  # of the sum of squares: a rough fit's last digits must not call for another component
_FAIR = 0.85  # a cosine in one mode (Lorenzo-Seva and ten Berge 2006)
_PATIENCE = 3  # ranks that fail in a row, as one that is too low can
_FIRST_STIFFNESS, _STIFFENING = 0.3, 1.01
_GAP = 1e-8  # the squared distance of the profiles from the PARAFAC2 form, as a share of their sum of squares


@dataclass(frozen=True)
class Settings:
    signs: tuple[bool, ...]  # whether the scores, the profiles and the loadings are non-negative
    n_init: int
    stopping: Limits
    seed: int

    def plan(self, rank: int) -> Plan:
        signs = (self.signs[0], False, self.signs[2], False)
        return Plan(rank, 1.0, "identity", signs, "nvecs", self.n_init, "bcd", None, self.stopping, self.seed)


def search(runs: Runs, settings: Settings, tol: float = _SEARCH.tol) -> Tensor:
    """The best of the starts, roughly.

    Most have non-negative scores, as a score's sign is otherwise easily traded against its profile's, which
    leads to a local minimum. The rest serve data whose scores do change sign.
    """
    signed = (np.arange(settings.n_init) % 4 < 3) | settings.signs[0]
    if runs.complete and runs.total and not settings.signs[2]:
        stack = compressed_start(runs, signed, tol, settings.seed)
        if stack is not None:
            return stack
    fits = []
    for is_signed in sorted(set(signed.tolist()), reverse=True):
        signs = (is_signed, False, settings.signs[2], False)
        count = int((signed == is_signed).sum())
        plan = replace(settings.plan(runs.rank), nonnegative=signs, n_init=count, stopping=_SEARCH)
        fits.append(plan.fit(runs, plan.penalty(runs, 0.0)))
    return min(fits, key=attrgetter("squared_error")).stack


def rough_fit(runs: Runs, settings: Settings) -> CPFit:
    plan = replace(settings.plan(runs.rank), stopping=_SEARCH)
    return plan.solve(runs, search(runs, settings), plan.penalty(runs, 0.0))[0]


def fit_runs(runs: Runs, settings: Settings) -> CPFit:
    plan = settings.plan(runs.rank)
    [fit] = plan.solve(runs, search(runs, settings, settings.stopping.tol / 10), plan.penalty(runs, 0.0))
    return with_nonnegative_profiles(runs, fit, settings) if settings.signs[1] and fit.rank else fit


def with_nonnegative_profiles(runs: Runs, fit: CPFit, settings: Settings) -> CPFit:
    """Alternating directions between non-negative profiles and those of PARAFAC2 form (Roald et al. 2022).

    The tie between the two stiffens until they meet.
    """
    free = runs.no_penalty(False)
    stack = fit.stack if runs.frozen else _facing_up(runs, fit.stack, settings)
    _, _, loadings, profiles = stack.split(runs.shape)
    zeros = torch.zeros_like(stack)
    zero_loadings, zero_profiles = zeros.split(runs.shape)[LOADINGS:]
    identity = torch.eye(fit.rank, dtype=stack.dtype, device=stack.device)[None]
    dual = torch.zeros_like(profiles)
    stiffness = _FIRST_STIFFNESS
    sweeps = 0
    for _ in track(range(settings.stopping.max_iter), "non-negative profiles", settings.stopping.verbose):
        sweeps += 1
        factors = [profiles, loadings]
        equations = normal_equations(runs.matrix, factors)
        gram, rhs = next(equations)
        tied = stack.split(runs.shape)[PROFILES] - dual
        profiles, moved = descend(
            gram + stiffness * identity, rhs + stiffness * tied, profiles, zero_profiles, True
        )
        scores, basis, formed, _ = runs.project(profiles + dual, identity, stack, zeros, True)
        dual = (dual + profiles - formed) / _STIFFENING
        stiffness *= _STIFFENING
        gap = (profiles - formed).square().sum() / profiles.square().sum()
        if not runs.frozen:
            factors[0] = profiles
            loadings = descend(*next(equations), loadings, zero_loadings, settings.signs[2])[0]
            lengths = loadings.norm(dim=0)
            profiles = profiles * lengths
            dual = dual * lengths
        stack = torch.cat([scores, basis, loadings, formed])
        stack = stack if runs.frozen else free.balance(stack)
        loadings = stack.split(runs.shape)[LOADINGS]
        enough = settings.stopping.tol * fit.squared_error + exact_below(runs)
        if converged := bool(~(gap > _GAP) & (moved[0] <= enough)):
            break
    stack = torch.cat([*stack.split(runs.shape)[:PROFILES], profiles * stack.any(0)])
    if runs.frozen:
        return CPFit(stack, squared_error(runs, stack[:, 0].split(runs.shape)), sweeps, converged)
    return conclude(runs, stack, fit.n_iter + sweeps, converged)


def _facing_up(runs: Runs, stack: Tensor, settings: Settings) -> Tensor:
    """With the profiles mostly positive, if the loadings can take their sign."""
    if settings.signs[2]:
        return stack
    scores, basis, loadings, profiles = stack.split(runs.shape)
    signs = 1 - 2 * ((profiles * profiles.abs()).sum(0) < 0)
    return torch.cat([scores, basis * signs, loadings * signs, profiles * signs])


def score_runs(runs: Runs, guesses: Tensor, basis: Tensor, loadings: Tensor, settings: Settings) -> Tensor:
    """One start with, for each of the frozen `runs`, the best end from these `guesses` of its scores."""
    count = len(guesses)
    shared = [part[:, None].expand(-1, count, -1) for part in (basis, loadings)]
    profiles = guesses.new_zeros(runs.shape[PROFILES], *guesses.shape)
    stack = torch.cat([guesses.expand(runs.shape[SCORES], -1, -1), *shared, profiles])
    penalty = settings.plan(runs.rank).penalty(runs, 0.0)
    stack = warm_up(runs, stack, replace(penalty, nonnegative=True), 3)
    ends = iterate(runs, stack, penalty, torch.zeros_like(stack), settings.stopping, racing=False)
    best = torch.stack([runs.sample_errors(end[2][:, 0].split(runs.shape)) for end in ends]).argmin(0)
    scores, _, _, profiles = torch.cat([end[2] for end in ends], 1).split(runs.shape)
    scores = scores.take_along_dim(best[:, None, None], 1)
    profiles = profiles.take_along_dim(best[runs.owners, None, None], 1)
    stack = torch.cat([scores, basis[:, None], loadings[:, None], profiles])
    if not settings.signs[1]:
        return stack
    fit = CPFit(stack, squared_error(runs, stack[:, 0].split(runs.shape)), 0, True)
    return with_nonnegative_profiles(runs, fit, settings).stack


def fits_by_bic(matrix: Entries, lengths: tuple[int, ...], settings: Settings, most: int) -> list[CPFit]:
    """Rough fits of each rank, from 1 to the best one up to `most`."""

    @cache
    def fit(rank: int) -> CPFit:
        with paused():  # a resumed climb skips ranks, which would shift the keys of later loops
            return rough_fit(Runs(matrix, lengths, rank), settings)

    def bic(rank: int) -> float:
        parameters = Runs(matrix, lengths, rank).parameters()
        if rank > 1 and parameters > 0.8 * matrix.count:
            return inf
        error = max(fit(rank).squared_error, _ROUGHLY_EXACT * matrix.total, np.finfo(float).tiny)
        return matrix.count * log(error) + log(matrix.count) * parameters

    return [fit(rank) for rank in range(1, climb(bic, most) + 1)]


def leaves_white_noise(runs: Runs, fit: CPFit) -> bool:
    _, _, loadings, profiles = fit.stack.split(runs.shape)
    is_exact = fit.squared_error <= _ROUGHLY_EXACT * runs.total
    return is_exact or is_white(runs.matrix, replace(fit, stack=torch.cat([profiles, loadings])))


def stable_rank(matrix: Entries, lengths: tuple[int, ...], settings: Settings, fits: list[CPFit]) -> int:
    """The highest rank of these `fits` whose loadings subsets of the runs find again, or 0."""
    found = 0
    for rank, fit in enumerate(fits, 1):
        if rank > found + _PATIENCE:
            break
        runs = Runs(matrix, lengths, rank)
        subsets = Subsets.of(runs, replace(settings, signs=(True, *settings.signs[1:])).plan(rank))
        is_sound = fit.rank == rank and degeneracy(fit.factors(runs.shape)[:PROFILES]) is None
        if is_sound and subsets.similarities(fit.stack, np.array(lengths) > 0).are_stable(_FAIR):
            found = rank
    return found
