"""A low-rank summary of a dense coefficient: the one that changes its predictions least, not its entries."""

import warnings
from typing import Any

import torch
from torch import Tensor

from tensorreg.algebra import cp_to_dense, mode_products, unfold, with_tensorly
from tensorreg.block.setup import usable_rank
from tensorreg.estimator.importances import mode_spreads
from tensorreg.models.ridge.bands.bases import LONGEST_DENSE
from tensorreg.models.ridge.design import Design

_FLOOR = 0.01  # added to a mode's correlations, so that the summary stays near where the samples never vary
_SWEEPS = 15
_FEW_ENTRIES = 2**16  # a coefficient of this size is summarised sooner than a GPU is given the work

Factors = list[Tensor]  # (p_d, R) for each mode


def summarise(design: Design, coef: Tensor, rank: int) -> list[Factors]:
    """Each output's factors, for `coef` (outputs, *shape). Symmetric samples get symmetric components.

    Other units for an index of a mode change that row of its factor, and nothing else.
    """
    shape = coef.shape[1:]
    tied = design.symmetric_modes
    rank = min(rank, usable_rank(rank, shape))
    device = coef.device if shape.numel() > _FEW_ENTRIES else torch.device("cpu")
    inverse = design.scales[1].to(device)
    spreads = mode_spreads(torch.where(inverse > 0, 1 / inverse, 0))
    roots = [_root(design, mode, device) for mode in range(len(shape))]
    if tied:
        spreads[tied[1]], roots[tied[1]] = spreads[tied[0]], roots[tied[0]]
    summaries = []
    balanced = coef.to(device).double() * cp_to_dense([each[:, None] for each in spreads])
    for array in mode_products(balanced, roots):
        size = array.abs().max()
        if size == 0:
            summaries.append([coef.new_zeros(length, 0) for length in shape])
            continue
        factors = _symmetric(array / size, tied, rank) if tied else _decompose(array / size, rank)
        factors = list(map(_in_raw_units, factors, roots, spreads))
        summaries.append([each.to(coef) for each in [factors[0] * size, *factors[1:]]])
    return summaries


def fidelity(design: Design, coef: Tensor, summaries: list[Factors]) -> float:
    """The share of the variance of ⟨coef, X⟩ over the training samples that the summaries reproduce."""
    whole = design.score(coef)
    lost = whole.clone()  # outputs without a summary are lost whole
    lost[: len(summaries)] -= design.score(torch.stack([cp_to_dense(each) for each in summaries]))
    scores = torch.stack([whole, lost])
    shares = design.weights / design.weights.sum()
    total, missed = ((scores - (scores @ shares)[..., None]).square() @ shares).sum(1).tolist()
    return max(0.0, 1 - missed / total) if total > 0 else 1.0


def _root(design: Design, mode: int, device: torch.device) -> Tensor | None:
    """A root of the correlations along a mode, in which distances are those of predictions."""
    if design.mean.shape[mode] > LONGEST_DENSE:
        return None
    covariance = design.covariance(1, mode).to(device)
    inverse = torch.where(covariance.diagonal() > 0, covariance.diagonal().rsqrt(), 0)
    correlation = covariance * inverse * inverse[:, None]
    correlation.diagonal().fill_(1 + _FLOOR)
    return torch.linalg.cholesky_ex(correlation).L.T


def _in_raw_units(factor: Tensor, root: Tensor | None, spread: Tensor) -> Tensor:
    factor = factor if root is None else torch.linalg.solve_triangular(root, factor, upper=True)
    return factor * torch.where(spread > 0, 1 / spread, 0)[:, None]


def _decompose(array: Tensor, rank: int) -> Factors:
    wide = [mode for mode, size in enumerate(array.shape) if size > 1] or [0]
    core = array.reshape([array.shape[mode] for mode in wide])
    if core.ndim == 1:
        found = [core[:, None]]
    elif core.ndim == 2:
        left, values, right = torch.linalg.svd(core, full_matrices=False)
        rank = min(rank, int((values > 1e-7 * values[0]).sum()))
        found = [left[:, :rank] * values[:rank], right[:rank].T]
    else:
        found = _parafac(core, rank)
    factors = [array.new_ones(1, found[0].shape[1])] * array.ndim
    for mode, factor in zip(wide, found):
        factors[mode] = factor
    return factors


def _parafac(array: Tensor, rank: int) -> Factors:
    stays_on_gpu = not array.is_cpu and rank <= min(array.shape) and max(array.shape) <= LONGEST_DENSE
    # TensorLy starts from the same vectors, but by SVDs of the unfoldings, which a GPU takes slowly.
    start = (None, [_leading(array, mode, rank) for mode in range(array.ndim)]) if stays_on_gpu else "svd"
    given = array if stays_on_gpu else array.cpu()

    def fit(tensorly: Any) -> Factors:
        # The slight ridge stops pairs of components from growing while they cancel.
        options = {"n_iter_max": _SWEEPS, "tol": 0, "l2_reg": 1e-4, "random_state": 0}
        with torch.device("cpu"), warnings.catch_warnings(action="ignore"):  # of ranks above a mode's size
            return tensorly.decomposition.parafac(given, rank, init=start, **options).factors

    return [factor.to(array) for factor in with_tensorly(fit, given)]


def _leading(array: Tensor, mode: int, rank: int) -> Tensor:
    """The leading left singular vectors of an unfolding."""
    fibres = unfold(array, mode)
    return torch.linalg.eigh(fibres @ fibres.T)[1].flip(1)[:, :rank]


def _symmetric(array: Tensor, tied: tuple[int, int], rank: int) -> Factors:
    """Components with one pattern for both `tied` modes, each fitted to what the earlier ones left."""
    rest = array.movedim(tied, (0, 1))
    if rest.ndim == 2:
        values, vectors = torch.linalg.eigh(rest)
        order = values.abs().argsort(descending=True)[:rank]
        return [vectors[:, order] * values[order], vectors[:, order]]
    columns = []
    for _ in range(rank):
        others = [torch.linalg.svd(unfold(rest, mode), False)[0][:, :1] for mode in range(2, rest.ndim)]
        for _ in range(5):
            matrix = mode_products(rest, [each.T for each in others]).reshape(rest.shape[:2])
            vector = _symmetric(matrix, (0, 1), 1)[1]
            profile = torch.einsum("ij...,i,j->...", rest, vector[:, 0], vector[:, 0])
            others = _decompose(profile + 1e-300, 1)
        columns.append([vector, vector, *others])
        rest = rest - cp_to_dense(columns[-1])
    factors = [torch.cat(mode, 1) for mode in zip(*columns)]
    order = [*tied, *(mode for mode in range(array.ndim) if mode not in tied)]
    return [factors[order.index(mode)] for mode in range(array.ndim)]
