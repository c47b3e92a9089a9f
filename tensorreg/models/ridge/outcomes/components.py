"""The ridge on the components of several outcomes, which share the priors and their decompositions.

The leading components choose the priors, and each component gets a penalty of its own.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tensorreg import constants
from tensorreg.models.ridge.relevance import refit_focused
from tensorreg.models.ridge.search import RidgeFit, Search, Space
from tensorreg.models.ridge.spectrum import TINY, LeaveOut, Spectrum, expand
from tensorreg.runtime.memory import batches
from tensorreg.runtime.transfer import send_like

_LEADING = 8  # So many components choose the priors.
_MOST_PRIORS = 4  # All the components are then fitted under at most so many of them.


def search_components(
    leave_out: LeaveOut,
    space: Space,
    scores: Tensor,
    groups: np.ndarray | None,
    seed: int,
    verbose: bool | int,
) -> RidgeFit:
    """The fit to `scores` (k, n), as one response with k outputs."""
    search = Search(leave_out, space, scores[None, :_LEADING])
    leading = search.run(verbose)
    fit = _fit_components(search, leading, scores)
    if space.relevance:
        # The leading components decide which entries are relevant, and only they are refitted.
        focused = refit_focused(search, leading, groups, seed)
        fit.coef[:, :_LEADING] = focused.coef
        fit.held_out[:, :_LEADING] = focused.held_out
    return fit


def _fit_components(search: Search, fit: RidgeFit, scores: Tensor) -> RidgeFit:
    """All the `scores` (k, n), each at its own penalty, under the leading ones' priors in `fit`."""
    design = search.design
    space = search.space
    shares = fit.shares[:, 0]
    every = Search(search.leave_out, space, scores[:, None])
    chosen = [at for at in np.argsort(-shares, kind="stable")[:_MOST_PRIORS] if shares[at]]
    priors = [space.prior(design, fit.trials[at].choice) for at in chosen]
    errors = torch.zeros_like(every.targets)
    solutions = []
    for at, spectrum in zip(chosen, Spectrum.of(design, priors)):
        unit = space.alpha_unit(design, fit.trials[at].choice)
        share = shares[at] / shares[chosen].sum()
        grid = send_like(
            spectrum.grid() if space.alpha is None else [max(space.alpha / unit, 1e-12 * spectrum.size)],
            scores,
        )
        shared = (grid * unit / float(fit.trials[at].alphas)).log().square() / (
            2 * constants.OUTCOME_SPREAD**2
        )
        parts = []
        for run in batches(len(scores), 32 * len(grid) * design.samples.n):
            responses = every.responses[run]
            held = search.leave_out.errors(spectrum, responses, every.plain[run], grid)
            likelihood = -every.count / 2 * (held.square().sum((1, 3)) + TINY).log()
            is_unsafe = spectrum.is_unsafe(grid, spectrum.evidence(responses, grid, every.count))
            posterior = (likelihood - shared).masked_fill(is_unsafe, -torch.inf).nan_to_num().softmax(1)
            errors[run] += share * torch.einsum("boan,ba->bon", held.nan_to_num(0, 0, 0), posterior)
            parts.append(share * spectrum.solve_mixed(responses, grid, posterior))
        solutions.append(torch.cat(parts))
    design.forget_cells()
    coef = sum(expand(design, priors, solutions), design.mean.new_zeros(()))
    return replace(
        fit, coef=design.symmetrised(coef).transpose(0, 1), held_out=every.predictions(errors).transpose(0, 1)
    )
