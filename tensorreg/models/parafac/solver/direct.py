"""A start by linear algebra. Where its components turn out distinct and strong, no other start is needed."""

from collections.abc import Sequence
from functools import reduce
from math import inf, isfinite

import torch
from torch import Tensor

from tensorreg.algebra import outer_rows, unfold
from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.models.parafac.solver.filled import Rows, polish, read_rows
from tensorreg.models.parafac.solver.sampling import generator

_PENCILS = 8
_SWEEPS = 30
_ROUGH_TOL = 3e-3
_MARGIN = 20  # by which the weakest component must outweigh the strongest pattern left in the residual
_ATTEMPTS = 4
_LEAST_SEEN = 0.8  # of each component, as a share of what even gaps would leave


@torch.inference_mode()
def direct_start(entries: Entries, rank: int, tol: float, seed: int) -> Tensor | None:
    """An unpenalised fit of a small tensor as a stack, or None if other starts might end lower.

    A local minimum leaves a pattern in the residual that outweighs one of its components. That component is
    moved there, for as long as it helps. Slow convergence is a sign of components that are not distinct.
    """
    if len(entries.shape) < 3 or sorted(entries.shape)[-2] < rank:
        return None
    [(run, values, mask)], share = read_rows(entries, [slice(None)]), entries.count / entries.size
    rows = [(run, values, None if mask is None else mask.double())]
    core, bases = _tucker(values.view(entries.shape), rank, share)
    if (small := _diagonalise(core, seed)) is None:
        return None
    vectors, before = [vector @ basis for vector, basis in zip(small, bases)], inf
    for _ in range(_ATTEMPTS):
        vectors, error, _ = polish(entries, vectors, _ROUGH_TOL, _SWEEPS, rows)
        losses = share * missed(vectors)
        weakest = float(losses.min())
        if not isfinite(error + weakest) or weakest < 1e-5 * entries.total:
            return None
        pattern, gain = _strongest_pattern(rows[0], vectors, share) if weakest <= _MARGIN * error else ([], 0)
        if weakest > _MARGIN * gain:
            vectors, _, settled = polish(entries, vectors, tol, 2 * _SWEEPS, rows)
            sound = settled and _evenly_seen(rows[0], vectors, share)
            return torch.cat(vectors, 1).T[:, None].contiguous() if sound else None
        if error > before - gain / 2:
            break
        before, spare = error, torch.arange(rank, device=entries.device)[:, None] == losses.argmin()
        vectors = [torch.where(spare, new, old) for new, old in zip(pattern, vectors)]
    return None


@torch.inference_mode()
def unmixed_start(entries: Entries, mode: int, loadings: Tensor) -> Tensor | None:
    """A stack for a complete tensor in which all of one mode's `loadings` are known.

    Unmixing that mode leaves an array for each component. None unless every one is mostly of rank one.
    """
    [(_, values, _)] = read_rows(entries, [slice(None)])
    parts = torch.tensordot(torch.linalg.pinv(loadings), values.view(entries.shape), ([1], [mode]))
    others = [_leading_vectors(parts.movedim(axis, 1).flatten(2)) for axis in range(1, parts.ndim)]
    sizes = (parts.flatten(1) * outer_rows(others)).sum(1)
    if not (sizes.square() > parts.flatten(1).square().sum(1) / 2).all():
        return None
    others.insert(mode, loadings.T * sizes[:, None])
    return torch.cat(others, 1).T[:, None].contiguous()


def _strongest_pattern(rows: Rows, vectors: list[Tensor], share: float) -> tuple[list[Tensor], float]:
    """About the best rank-one fit of the residual, and the squared error that it would remove."""
    _, values, mask = rows
    rest = torch.addmm(values, vectors[0].T, outer_rows(vectors[1:]), alpha=-1)
    rest = rest if mask is None else rest.mul_(mask)
    size, (first, *others) = _tucker(rest.view([vector.shape[1] for vector in vectors]), 1, share)
    return [first * float(size), *others], share * float(size) ** 2


def _evenly_seen(rows: Rows, vectors: list[Tensor], share: float) -> bool:
    """Whether no component hides in the gaps, where it could be as strong as it likes."""
    if rows[2] is None:
        return True
    first, *others = (vector.square() / vector.square().sum(1, keepdim=True) for vector in vectors)
    return bool(((first @ rows[2]) * outer_rows(others)).sum(1).min() > _LEAST_SEEN * share)


def missed(vectors: Sequence[Tensor]) -> Tensor:
    """How much of each component the others, by changing one factor, would leave unexplained."""
    grams, losses = [vector @ vector.T for vector in vectors], []
    for mode, gram in enumerate(grams):
        design = reduce(torch.mul, grams[:mode] + grams[mode + 1 :])
        inverse = torch.linalg.inv_ex(design + 1e-6 * design.diagonal().diag()).inverse
        losses.append(gram.diagonal() / inverse.diagonal())
    return torch.stack(losses).amin(0)


def _tucker(values: Tensor, rank: int, share: float) -> tuple[Tensor, list[Tensor]]:
    """The truncated higher-order SVD of a tensor of which `share` is there: its core and bases (≤ rank, I_n).

    Each mode is compressed before the next, the shortest first. TensorLy takes an SVD of every whole
    unfolding, which at 80³ made the start of its `parafac` last over a second, against 10 ms here.
    """
    core, bases = values, dict[int, Tensor]()
    for mode in sorted(range(values.ndim), key=lambda mode: values.shape[mode]):
        matrix = unfold(core, mode)
        if len(matrix) > matrix.shape[1]:
            basis = torch.linalg.svd(matrix, full_matrices=False).U[:, :rank].T
        else:
            gram = matrix @ matrix.T
            gram.diagonal().mul_(1 if bases else share)  # gaps shrink the other entries twice over
            basis = torch.linalg.eigh(gram).eigenvectors[:, -rank:].T
        others = core.shape[:mode] + core.shape[mode + 1 :]
        core, bases[mode] = (basis @ matrix).view(-1, *others).movedim(0, mode), basis
    return core / share, [bases[mode] for mode in range(values.ndim)]


def _diagonalise(core: Tensor, seed: int) -> list[Tensor] | None:
    """The CP vectors of a core whose two longest modes have the rank as their size. None if it is singular.

    Any two mixtures of its slices are A·D₁·Bᵀ and A·D₂·Bᵀ, so their quotient's eigenvectors invert A, which
    leaves a rank-one array for each component. Noise mixes close eigenvalues, so several pairs are tried.
    """
    order = sorted(range(core.ndim), key=lambda mode: -core.shape[mode])
    core = core.permute(order).contiguous()
    rank, matrix, slices = len(core), core.flatten(1), core.flatten(2)
    mixtures = core.new_tensor(generator(seed, "pencils").standard_normal((slices.shape[2], 2 * _PENCILS)))
    quotients = torch.linalg.solve_ex(*(slices @ mixtures).permute(2, 1, 0).chunk(2)).result.cpu()
    if not isfinite(quotients.sum()):
        return None
    roots, duals = torch.linalg.eig(quotients)
    duals = torch.where(
        roots.imag[:, None] < 0, duals.imag, duals.real
    )  # a conjugate pair spans a real plane
    parts = (duals.to(core.device).mT @ matrix).reshape(-1, *core.shape[1:])
    others = [_leading_vectors(parts.movedim(axis, 1).flatten(2)) for axis in range(1, core.ndim)]
    design = outer_rows(others).view(_PENCILS, rank, -1)
    slope = design @ matrix.T
    first = torch.linalg.solve_ex(design @ design.mT, slope).result
    best = int((first * slope).sum((1, 2)).nan_to_num(0.0, 0.0).argmax())
    vectors = [first[best], *(other.view(_PENCILS, rank, -1)[best] for other in others)]
    return [vectors[order.index(mode)] for mode in range(core.ndim)]


def _leading_vectors(matrices: Tensor) -> Tensor:
    """About the first left singular vector of each, by four power steps from its heaviest row."""
    gram = torch.bmm(matrices, matrices.mT)
    vector = gram.take_along_dim(gram.diagonal(0, 1, 2).argmax(1)[:, None, None], 1)
    for _ in range(3):
        vector = torch.bmm(vector / vector.norm(dim=2, keepdim=True), gram)
    return vector[:, 0] / vector.norm(dim=2)
