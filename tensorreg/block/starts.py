"""Starting points for block descent. Zero is a local minimum of every penalised fit, so none begins there."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import outer_rows
from tensorreg.block.least_squares import projector
from tensorreg.block.power import draw_seeds, random_seed_count, rank_one_from
from tensorreg.block.problem import BlockProblem, Iterate
from tensorreg.block.sweeps.capturable import replay_if_possible
from tensorreg.runtime.memory import batches
from tensorreg.runtime.transfer import send_like
from tensorreg.samples import Samples

_LENGTHS = (1.0, 4.0, 2.0, 0.5, 0.25, 0.1, 1e-2, 1e-3, 1e-5)


def data_starts(
    samples: Samples, problem: BlockProblem, rank: int, levels: Sequence[float], seed: int
) -> Iterate:
    """One start for each member and each sparsity level (0 is dense), a member's starts next to each other.

    Components come one at a time, from power iterations on Σ residualᵢ·Xᵢ, and each is regressed out of the
    residual before the next. The first r components of a start are therefore a start at rank r.
    """
    problem = problem.repeat(len(levels))
    level = send_like(levels, problem.weights).repeat(len(problem) // len(levels))
    shape, outputs = samples.sample_shape, problem.null_fixed.shape[1]
    elements = 5 * samples.sample_size + 3 * random_seed_count(shape) * (samples.sample_size // min(shape))
    rng = np.random.default_rng(seed)
    seeds = send_like([draw_seeds(shape, rng, problem.nonnegative) for _ in range(rank)], level)
    lengths = send_like(_LENGTHS, level)
    parts = [
        replay_if_possible(_greedy_start, samples, problem.take(members), level[members], seeds, lengths)
        for members in batches(len(problem), outputs * elements * samples.dtype.itemsize)
    ]
    return parts[0].unflatten(torch.cat([part.flatten() for part in parts]))


def _greedy_start(
    samples: Samples, problem: BlockProblem, levels: Tensor, seeds: Tensor, lengths: Tensor
) -> Iterate:
    """`seeds` has those of each component's power iterations."""
    residual, weights = problem.working_residual()
    root, lead, scale = weights.sqrt(), weights.shape[:2], problem.scale
    basis = problem.basis.unsqueeze(-3) * root[:, :, None]
    project = projector(basis).mT

    def off_basis(rows: Tensor) -> tuple[Tensor, Tensor]:
        overlap = rows @ project
        return rows - overlap @ basis, overlap

    # The second projection removes the first one's rounding error, which a large mean of X would magnify.
    left = off_basis(off_basis((residual * root)[:, :, None])[0])[0]
    components, scores, amplitudes, fixed_step = [], [], [], torch.zeros_like(problem.null_fixed)
    for drawn in seeds:
        gradient = samples.weighted_sum((left[:, :, 0] * root).flatten(0, 1)).unflatten(0, lead)
        gradient = gradient if scale is None else gradient.mul_(scale[:, None])
        vectors = rank_one_from(
            gradient.flatten(0, 1), levels.repeat_interleave(lead[1]), drawn, problem.nonnegative
        )
        del gradient
        vectors = problem.tie(vectors)
        components.append([vector.unflatten(0, lead)[:, :, None] for vector in vectors])
        scores.append(centred_scores(samples, problem, components[-1]))
        column, overlap = off_basis(scores[-1][:, :, None] * root[:, :, None])
        amplitudes.append((left @ projector(column).mT).relu())
        left = off_basis(left - amplitudes[-1] * column)[0]
        fixed_step -= (amplitudes[-1] * overlap)[:, :, 0]
    amplitude = torch.cat(amplitudes, 2)
    factors = [torch.cat(mode, 2) * amplitude ** (1 / len(vectors)) for mode in zip(*components)]
    direction = (torch.stack(scores, 2) * amplitude).sum(2)
    return _best_length(problem, factors, direction, fixed_step, lengths, keep_valid=False)


def random_starts(
    samples: Samples, problem: BlockProblem, rank: int, count: int, seed: int, *, uniform: bool = False
) -> Iterate:
    """`count` starts for each member, next to each other, with normal entries or entries uniform on [0, 1].

    All members get the same draws, scaled so that η varies about as much as the data ask for.
    """
    rng = np.random.default_rng(seed)
    draw = rng.random if uniform or problem.nonnegative else rng.standard_normal
    lead = (count, problem.null_fixed.shape[1], rank)
    draws = [send_like(draw((*lead, size)), problem.weights) for size in samples.sample_shape]
    return replay_if_possible(_scaled_starts, samples, problem, draws, send_like(_LENGTHS, problem.weights))


def _scaled_starts(samples: Samples, problem: BlockProblem, draws: list[Tensor], lengths: Tensor) -> Iterate:
    factors = [drawn.repeat(len(problem), 1, 1, 1) for drawn in problem.tie(draws)]
    problem = problem.repeat(len(draws[0]))
    residual, weights = problem.working_residual()
    scores = centred_scores(samples, problem, factors)
    ratio = (
        (weights * residual.square()).sum(2).sqrt() / (weights * scores.square()).sum(2).sqrt()
    ).nan_to_num(0, 0)
    factors = [factor * ratio[..., None, None] ** (1 / len(factors)) for factor in factors]
    return _best_length(problem, factors, scores * ratio[..., None], 0.0, lengths, keep_valid=True)


def given_start(
    samples: Samples, problem: BlockProblem, factors: Sequence[Tensor], raw_fixed: Tensor | None = None
) -> Iterate:
    """The same `factors`, (K, R, p_d), for every member; shrunk only if they give an impossible mean.

    `raw_fixed` (K, q) goes with them and belongs to the uncentred X, whose intercept is the first effect.
    """
    factors = [factor.expand(len(problem), *factor.shape) for factor in factors]
    scores, shift = problem.centre(_raw_scores(samples, problem, factors)[:, :, None])
    step = torch.zeros_like(problem.null_fixed)
    if raw_fixed is not None:
        step = raw_fixed - problem.null_fixed
        step[..., :1] += shift
    return _best_length(problem, factors, scores[:, :, 0], step, send_like(_LENGTHS, step), keep_valid=True)


def revive(point: Iterate, spare: Iterate) -> Iterate:
    """Put components of `spare` where `point` has dead ones, which no sweep could bring back."""
    alive = point.factors[0].any(3, keepdim=True)
    factors = [torch.where(alive, own, other) for own, other in zip(point.factors, spare.factors)]
    return Iterate(factors, point.fixed.expand_as(spare.fixed))


def _raw_scores(samples: Samples, problem: BlockProblem, factors: Sequence[Tensor]) -> Tensor:
    """⟨B, X⟩ of each member and output, (B, K, n)."""
    parts, (_, outputs, rank, _) = [], factors[0].shape
    for members in batches(len(problem), (rank + 2) * outputs * samples.sample_size * samples.dtype.itemsize):
        dense = outer_rows([factor[members].flatten(0, 2) for factor in factors])
        dense = dense.view(-1, outputs, rank, *samples.sample_shape).sum(2)
        scale = problem.take(members).scale
        dense = dense if scale is None else dense * scale[:, None]
        parts.append(samples.score(dense.flatten(0, 1)).reshape(-1, outputs, samples.n))
    return torch.cat(parts)


def centred_scores(samples: Samples, problem: BlockProblem, factors: Sequence[Tensor]) -> Tensor:
    """⟨B, X⟩ less its training mean, (B, K, n); exactly zero where they vary only by rounding."""
    scores, means = problem.centre(_raw_scores(samples, problem, factors)[:, :, None])
    spread = (scores[:, :, 0].square() * problem.weights[:, None]).sum(2, keepdim=True).sqrt()
    return scores[:, :, 0] * (spread > 32 * torch.finfo(scores.dtype).eps * means.abs())


def _best_length(
    problem: BlockProblem,
    factors: Sequence[Tensor],
    scores: Tensor,
    fixed_step: Tensor | float,
    lengths: Tensor,
    keep_valid: bool,
) -> Iterate:
    """Go from the null model towards a start, to the least loss, or all the way if `keep_valid`."""
    null = problem.null_fixed
    step = torch.zeros_like(null) + fixed_step
    etas = null @ problem.basis + lengths.view(-1, 1, 1, 1) * (scores + step @ problem.basis)
    losses = problem.loss(etas).nan_to_num(torch.inf, torch.inf)
    choice = torch.where(losses[0].isfinite(), 0, losses.argmin(0)) if keep_valid else losses.argmin(0)
    length = lengths[choice][:, None, None]
    return Iterate(
        [factor * length[..., None] ** (1 / len(factors)) for factor in factors], null + length * step
    )
