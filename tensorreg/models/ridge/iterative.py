"""The ridge on many samples: priors from a subsample, then conjugate gradients on all of them."""

from dataclasses import replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import mode_products
from tensorreg.estimator.inputs import Inputs
from tensorreg.models.ridge.bands.bases import LONGEST_DENSE
from tensorreg.models.ridge.bands.kernels import Prior
from tensorreg.models.ridge.design import Design
from tensorreg.models.ridge.relevance import focused
from tensorreg.models.ridge.search import RidgeFit, Search, Space
from tensorreg.models.ridge.spectrum import RELATIVE_ALPHAS, LeaveOut
from tensorreg.runtime import checkpoint
from tensorreg.runtime.progress import track
from tensorreg.selection.folds import counted_splits

_LARGEST_MATRIX = 1_500_000  # entries of the eigenvectors, above which no prior is decomposed on all samples
_ONCE = 20
_MAX_ITER, _ROUGH_TOL, _MARK_EVERY = 1000, 1e-3, 10
_STEP = 10**0.5  # between the penalties that are tried
_ENOUGH = 1000  # held-out samples, of the rarest class if there are classes


def exact_limit(sample_size: int, once: bool = False) -> int:
    """The most samples that are decomposed together; more if that is done only `once`, for one prior."""
    largest = _LARGEST_MATRIX * (_ONCE if once else 1)
    return max(
        int(min(largest, 4 * _LARGEST_MATRIX) ** 0.5),
        largest // sample_size * (sample_size**2 <= 4 * _LARGEST_MATRIX),
    )


def fit_iteratively(
    design: Design,
    space: Space,
    targets: Tensor,
    inputs: Inputs,
    classes: bool,
    seed: int,
    verbose: bool | int,
) -> RidgeFit:
    """Fit one response, (1, outputs, n), under the best prior. Held-out fifths tune the penalty."""
    n, groups, rng = design.samples.n, inputs.groups, np.random.default_rng(seed)
    codes = np.unique(inputs.y, return_inverse=True)[1] if classes else np.zeros(n, int)
    # The subsample takes the classes in turn, so that it has all of a rare one, at weights that make up for
    # it.
    order, turns = rng.permutation(n), np.empty(n)
    for own in (order[codes[order] == code] for code in np.unique(codes)):
        turns[own] = np.arange(len(own))
    rows = np.sort(np.argsort(turns, kind="stable")[: exact_limit(design.samples.sample_size)])
    few, shares = design.subset(rows), np.bincount(codes) / n / (np.bincount(codes[rows]) / len(rows))
    few = replace(few, weights=few.weights * few.weights.new_tensor(shares[codes[rows]]))
    leave_out = LeaveOut(few, None if groups is None else groups[rows], torch.ones_like(few.weights))
    fit = Search(leave_out, space, targets[..., rows]).run(verbose)
    trial = fit.trials[fit.winner]
    splits = counted_splits(5, np.arange(n), groups, codes if classes else None, seed)
    splits = splits[: -(-5 * _ENOUGH // np.bincount(codes).min())]
    held = design.weights.new_tensor(np.stack([np.isin(np.arange(n), test) for _, test in splits]))
    prior, unit = space.prior(few, trial.choice), space.alpha_unit(design, trial.choice)

    seen, scaling = 1 - torch.cat([held, 0 * held[:1]]), space.scalings[trial.choice[0]]
    priors = focused(design, prior, targets[0], seen) if space.relevance else [prior]
    *solvers, final = (_Solver(few, own, scaling, n / len(rows), verbose) for own in priors)
    solvers = solvers or [final] * len(held)
    # A subsample may miss a weak signal that all the samples show, so the walk starts no higher than `size`.
    alpha = (min(float(trial.alphas), trial.size) if space.alpha is None else space.alpha) / unit
    bounds = RELATIVE_ALPHAS[[0, -1]] * trial.size / unit if space.alpha is None else np.array([alpha, alpha])
    alpha, theta, held_out = _tune(solvers, design, targets[0], held, alpha, bounds)
    tol = max(1e-10, 20 * torch.finfo(design.samples.dtype).eps)
    theta, converged = final.solve(design, targets[0], alpha, theta, tol)
    coef, fit = design.symmetrised(final.prior.coef(theta)), fit.with_winner_alone(alpha * unit)
    return replace(fit, coef=coef[None], held_out=held_out[None], counts=held.sum(0), converged=converged)


def _tune(
    solvers: list["_Solver"], design: Design, targets: Tensor, held: Tensor, start: float, bounds: np.ndarray
) -> tuple[float, Tensor, Tensor]:
    """Walk from the penalty `start` while the held-out error falls. Returns it, a θ and the predictions."""
    trains = [replace(design, weights=design.weights * (1 - own)) for own in held]
    best = (np.inf, start, design.mean.new_zeros(len(held), len(targets), *design.mean.shape), targets)
    for factor in (_STEP, 1 / _STEP):
        alpha = start if factor > 1 else start * factor
        while bounds[0] <= alpha <= bounds[1]:
            thetas, scores = [], torch.zeros_like(targets)
            for solver, train, own, theta in zip(solvers, trains, held, best[2]):
                thetas.append(solver.solve(train, targets, alpha, theta, _ROUGH_TOL)[0])
                part = train.score(solver.prior.coef(thetas[-1]))
                scores += own * (part + train.fit_fixed(targets - part) @ design.basis)
            error = float(((targets - scores).square() @ (design.weights * held.sum(0))).sum())
            if error >= best[0]:
                break
            best, alpha = (error, alpha, torch.stack(thetas), scores), alpha * factor
        if best[1] != start:
            break
    return best[1], best[2][0], best[3]


class _Solver:
    """Conjugate gradients on θ, preconditioned by the Kronecker product of the features' mode covariances."""

    def __init__(self, few: Design, prior: Prior, scaling: int, growth: float, verbose: bool | int) -> None:
        self.prior, self.verbose, self.vectors, spectra = prior, verbose, [], []
        for mode, (basis, bands) in enumerate(zip(prior.bases, prior.variances)):
            values, vectors = few.weights.new_ones(basis.size), None
            if bands is not None:
                values = values.new_tensor(np.repeat(bands, np.diff(basis.edges)))
            if basis.size <= LONGEST_DENSE:
                turned = few.covariance(scaling, mode).to(few.mean.dtype)
                if bands is not None:
                    turned = basis.into(basis.into(turned, -1), -2) * values.sqrt() * values.sqrt()[:, None]
                values, vectors = torch.linalg.eigh(turned.double())
            spectra.append(values.clamp_min(1e-9 * values.max() + 1e-30))
            self.vectors.append(None if vectors is None else vectors.to(few.mean.dtype))
        squares = [(len(block), float(prior.features(block).square().sum())) for block in few.some_blocks()]
        energy = growth * few.samples.n * sum(own for _, own in squares) / sum(count for count, _ in squares)
        variances = reduce(lambda outer, values: outer[..., None] * values, spectra)
        self.variances = (variances * (max(energy, 1e-20) / variances.sum())).to(few.mean.dtype)

    def solve(
        self, design: Design, targets: Tensor, alpha: float, theta: Tensor, tol: float
    ) -> tuple[Tensor, bool]:
        """θ (outputs, *shape) from the start `theta`, and whether the gradient fell by the factor `tol`."""

        def pull(values: Tensor) -> Tensor:
            return self.prior.features(design.weighted_sum(design.project(values * design.root_weights)))

        def times(theta: Tensor) -> Tensor:
            return pull(design.score(self.prior.coef(theta))) + alpha * theta

        right = pull(targets)
        goal = tol**2 * _dot(right, self._precondition(right, alpha))
        with checkpoint.loop("conjugate gradients in bands") as loop:
            zeros = {"direction": torch.zeros_like(theta), "last": torch.ones_like(goal), "step": 0}
            state = loop.resume(lambda: {"theta": theta, "residual": right - times(theta), **zeros})
            for step in track(range(state["step"], _MAX_ITER + 1), "Ridge", self.verbose):
                guess = self._precondition(state["residual"], alpha)
                size = _dot(state["residual"], guess)
                done = bool((size <= goal).all())
                if done or step % _MARK_EVERY == 0:
                    loop.mark(state | {"step": step})
                if done or step == _MAX_ITER:
                    break
                direction = guess + _ratio(size, state["last"], guess) * state["direction"]
                change = times(direction)
                length = _ratio(size, _dot(direction, change), guess)
                theta, residual = state["theta"] + length * direction, state["residual"] - length * change
                state = {"theta": theta, "residual": residual, "direction": direction, "last": size}
        return state["theta"], done

    def _precondition(self, residual: Tensor, alpha: float) -> Tensor:
        turned = mode_products(residual, [None if each is None else each.T for each in self.vectors])
        return mode_products(turned / (self.variances + alpha), self.vectors)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left.double() * right).sum(tuple(range(1, left.ndim)), keepdim=True)


def _ratio(top: Tensor, bottom: Tensor, like: Tensor) -> Tensor:
    return torch.where(bottom > 0, top / bottom, 0).to(like.dtype)
