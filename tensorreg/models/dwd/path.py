"""Multiway sparse DWD over a grid of penalties."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from tensorreg.algebra import outer_rows
from tensorreg.block.descent import Stopping
from tensorreg.block.path import Path, follow_path, pivot_index
from tensorreg.block.power import rank_one
from tensorreg.block.problem import Iterate, Solution
from tensorreg.models.dwd.problem import DWDProblem
from tensorreg.models.dwd.screening import steepest_descent, steepest_entry
from tensorreg.models.dwd.solve import fit_dwd
from tensorreg.runtime.progress import track
from tensorreg.samples import Samples

# The default l1s, as shares of the l1 above which the null model wins. One beyond that is added.
_L1_SHARES = (0, 0.008, 0.025, 0.055, 0.11, 0.2, 0.35, 0.6)
# The default l2s fall by this ratio, this many of them.
L2_RATIO, _L2_COUNT = 10**0.5, 6
# Where paths begin, as a share of the l1 above which the null model wins.
_PIVOT = 0.12


def dwd_grid(
    samples: Samples,
    problem: DWDProblem,
    starts: Iterate,
    l1s: Sequence[float],
    l2s: Sequence[float],
    pivot: int,
    stopping: Stopping,
    trials: Sequence[int],
) -> list[Solution]:
    """For each of the rising `l1s`, the solutions of all members at all `l2s`, a member's next to each other.

    The starts compete once, at `l1s[pivot]` and the middle l2. From the winner, the path of every l2 runs up
    and down `l1s` with warm starts.
    """
    spread = torch.arange(len(problem) * len(l2s), device=problem.l2.device) // len(l2s)
    grid = replace(problem.take(spread), l2=problem.l2.new_tensor(l2s).repeat(len(problem)))
    spare, quiet = starts.take(spread * (len(starts) // len(problem))), replace(stopping, verbose=False)
    progress = iter(track(l1s, f"Rank {starts.rank}", stopping.verbose))

    def solve(index: int, start: Iterate | None) -> Solution:
        next(progress)
        if start is None:
            middle = problem.at(l1s[pivot], l2s[len(l2s) // 2])
            start = fit_dwd(samples, middle, starts, quiet, trials).iterate.take(spread)
        return fit_dwd(samples, grid.at(l1s[index]), start, quiet)

    path = Path(lambda index, each: {"index": index, **each.state()}, spare, len(l1s), pivot)
    rows = follow_path(solve, path)
    list(progress)  # closes the bar
    return [Solution.from_state(row, spare) for row in sorted(rows, key=lambda row: row["index"])]


def default_grids(samples: Samples, problem: DWDProblem) -> tuple[list[float], list[float]]:
    """Rising l1s and l2s for a problem whose members are the outputs, in the units of its X.

    Both follow the gradient G of the loss at the null model. The null model wins once l1 exceeds G's largest
    entry. Under a strong l2, a component is G's best of rank one, of norm σ, over l2. The mean margin is
    then about σ²/l2, so beyond σ² the loss is straight and l2 only shrinks the fit.
    """
    steepest, norms = [], []
    for member in range(len(problem)):
        part = problem.take(slice(member, member + 1))
        gradient = steepest_descent(samples, part, part.null_fixed @ part.basis)
        array, dense = gradient.view(1, *samples.sample_shape), gradient.new_zeros(1)
        vectors = rank_one(array, dense, np.random.default_rng(0), nonnegative=False)
        steepest.append(float(gradient.abs().max()))
        norms.append(abs(float((outer_rows(vectors) * gradient).sum())))
    # Without a gradient, every penalty gives the null model.
    l1, sigma = (float(np.median([each for each in values if each > 0] or 1)) for values in (steepest, norms))
    l1s = [*(l1 * share for share in _L1_SHARES), 1.05 * max(*steepest, l1)]
    return l1s, [sigma**2 / L2_RATIO**step for step in reversed(range(_L2_COUNT))]


def moderate_l1(samples: Samples, problem: DWDProblem, l1s: Sequence[float]) -> int:
    """The index of the last of the rising `l1s` that drops much of the noise and keeps the signal."""
    return pivot_index(l1s, _PIVOT * float(steepest_entry(samples, problem)[0].abs().median()))
