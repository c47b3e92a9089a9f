"""Rank-one approximations of a batch of arrays by (sparse) power iterations from many seeds at once."""

from collections.abc import Sequence
from math import prod

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import outer_rows
from tensorreg.runtime.graphs import repeat
from tensorreg.runtime.transfer import send_like

# Seeds begin as boxes that span these shares of each mode; 0 is a single entry.
_BOXES = (0.0, 0.125, 0.25, 0.5)
# (iterations, share of the seeds kept afterwards), for vectors, matrices and higher orders
_ROUNDS = (((1, 0.0),), ((3, 0.0), (5, 0.0)), ((4, 0.25), (6, 0.0), (4, 0.0)))


def random_seed_count(shape: Sequence[int]) -> int:
    """Noise makes many local optima in a large array of order 3 or more, and none in a matrix."""
    return 2 if sum(size > 1 for size in shape) < 3 else int(np.clip(prod(shape) // 256, 8, 128))


def draw_seeds(shape: Sequence[int], rng: np.random.Generator, nonnegative: bool) -> np.ndarray:
    """The seeds that do not depend on the array, (seeds, Σ p_d): a constant one, and random ones."""
    drawn = np.hstack([rng.standard_normal((random_seed_count(shape), size)) for size in shape])
    return np.vstack([np.ones(sum(shape)), np.abs(drawn) if nonnegative else drawn])


def rank_one(arrays: Tensor, levels: Tensor, rng: np.random.Generator, nonnegative: bool) -> list[Tensor]:
    """`rank_one_from` seeds that are drawn here."""
    seeds = send_like(draw_seeds(arrays.shape[1:], rng, nonnegative), arrays)
    return rank_one_from(arrays, levels, seeds, nonnegative)


def rank_one_from(arrays: Tensor, levels: Tensor, seeds: Tensor, nonnegative: bool) -> list[Tensor]:
    """Unit vectors, (M, p_d) per mode, whose outer product agrees best with each of `arrays` (M, p_1, …).

    Each step soft-thresholds at `levels` (M,) times the array's root mean square, the noise level of a
    contraction with unit vectors when most entries are noise. At level 0 these are plain power iterations.
    """
    shape, tiny = arrays.shape[1:], torch.finfo(arrays.dtype).tiny
    peak = torch.linalg.vector_norm(arrays.flatten(1), torch.inf, dim=1).clamp_min(tiny)
    arrays = arrays / peak.view(-1, *[1] * len(shape))
    threshold = (levels * arrays.flatten(1).norm(dim=1) / prod(shape) ** 0.5)[:, None, None]
    vectors = _seeds(arrays, seeds, nonnegative)
    for iterations, share in _ROUNDS[min(len(shape), 3) - 1]:
        vectors, pull = repeat(_iterate, iterations, (vectors, vectors[-1]), arrays, threshold, nonnegative)
        merit = (pull * vectors[-1]).sum(2) - threshold[..., 0] * torch.cat(vectors, 2).abs().sum(2)
        merit = torch.where(vectors[-1].any(2), merit, -torch.inf)
        best = merit.topk(max(1, round(share * merit.shape[1])), dim=1).indices[:, :, None]
        vectors = [vector.take_along_dim(best, 1) for vector in vectors]
    return [vector[:, 0] + 0.0 for vector in vectors]


def _iterate(
    arrays: Tensor, threshold: Tensor, nonnegative: bool, state: tuple[list[Tensor], Tensor]
) -> tuple[list[Tensor], Tensor]:
    """The vectors after a step in every mode, and the last mode's contraction."""
    vectors, tiny = list(state[0]), torch.finfo(arrays.dtype).tiny
    for mode in range(len(vectors)):
        pull = _contract(arrays, vectors, mode)
        size = pull.relu() if nonnegative else pull.abs()
        # The cap keeps the largest entries of a seed that has not found any signal yet.
        size = (size - threshold.minimum(0.8 * size.amax(2, keepdim=True))).relu_()
        vectors[mode] = (size / size.norm(dim=2, keepdim=True).clamp_min(tiny)).copysign(pull)
    return vectors, pull


def _seeds(arrays: Tensor, drawn: Tensor, nonnegative: bool) -> list[Tensor]:
    """(M, seeds, p_d) per mode: boxes where the array's sum is largest, and those that were `drawn`."""
    groups = [_boxes(arrays, share, nonnegative) for share in _BOXES]
    seeds = []
    for mode, shared in enumerate(drawn.split(list(arrays.shape[1:]), 1)):
        joined = torch.cat([*(group[mode] for group in groups), shared.expand(len(arrays), -1, -1)], 1)
        seeds.append(joined / joined.norm(dim=2, keepdim=True))
    return seeds


def _boxes(arrays: Tensor, share: float, nonnegative: bool) -> list[Tensor]:
    """Indicators of the few half-overlapping boxes with the largest sums. Signals in images are local."""
    widths = [max(1, round(share * size)) for size in arrays.shape[1:]]
    strides = [max(1, width // 2) for width in widths]
    sums = arrays
    for axis, (width, stride) in enumerate(zip(widths, strides), 1):
        if width > 1:
            sums = sums.unfold(axis, width, stride).sum(-1)
    flat = sums.flatten(1)
    count = min(flat.shape[1], 2 + random_seed_count(arrays.shape[1:]) // 8)
    position = (flat if nonnegative else flat.abs()).topk(count, dim=1).indices
    indicators = []
    for mode in reversed(range(len(widths))):
        position, index = position // sums.shape[mode + 1], position % sums.shape[mode + 1]
        along = torch.arange(arrays.shape[mode + 1], device=arrays.device) - index[:, :, None] * strides[mode]
        indicators.append(((along >= 0) & (along < widths[mode])).to(arrays.dtype))
    return indicators[::-1]


def _contract(arrays: Tensor, vectors: Sequence[Tensor], mode: int) -> Tensor:
    """Each array with its own seeds, in all modes but one: (M, seeds, p_mode)."""
    count, seeds, size = vectors[mode].shape
    if len(vectors) == 1:
        return arrays[:, None].expand(-1, seeds, -1)
    lead, trail = (
        outer_rows([vector.flatten(0, 1) for vector in side]).view(count, seeds, -1) if side else None
        for side in (vectors[:mode], vectors[mode + 1 :])
    )
    if trail is not None and (lead is None or trail.shape[2] >= lead.shape[2]):
        part = trail @ arrays.view(count, -1, trail.shape[2]).mT
        return part if lead is None else (lead[:, :, None] @ part.view(count, seeds, -1, size))[:, :, 0]
    assert lead is not None
    part = lead @ arrays.view(count, lead.shape[2], -1)
    return part if trail is None else (trail[:, :, None] @ part.view(count, seeds, size, -1).mT)[:, :, 0]
