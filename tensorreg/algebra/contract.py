"""Contractions of a stack of samples with rank-one patterns, through reshape views and GEMMs.

`X` is C-contiguous with shape (n, p_1, …, p_D). `vectors[d]` has shape (C, p_d): row c of every mode
together is one rank-one pattern. Starts, folds and components all lie along C. TensorLy's
`unfolding_dot_khatri_rao` is no substitute: it unfolds X into a copy, and contracts the samples' axis too.
"""

from collections.abc import Sequence
from functools import partial
from math import prod

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from tensorreg.runtime.memory import batches, budget

# Intermediates this small stay in cache and are reused by the allocator instead of being paged in anew.
_CPU_SCRATCH = 8 * 2**20
# From this size on, malloc maps new pages every time.
_CPU_FRESH_PAGES = 32 * 2**20
# With longer rows, MKL is up to twice as fast with a GEMM per sample as with one for all.
_SHORT_ROW = 128
# Patterns with at most this share of non-zeros are quicker row by row, in an X that is out of cache.
_SPARSE_SHARE, _UNCACHED = 0.35, 4 * 2**20


def outer_rows(vectors: Sequence[Tensor]) -> Tensor:
    """The row-wise Khatri-Rao product: (C, p_1), …, (C, p_k) → (C, p_1·…·p_k).

    It runs in every sweep, where TensorLy's `khatri_rao` is slower: that makes a second pass over the result
    and leaves it transposed, and took 2.6 to 3.6 times as long from 8 × 30² to 20 × 200² (TensorLy 0.10).
    """
    product = vectors[0]
    for vector in vectors[1:]:
        product = (product[:, :, None] * vector[:, None, :]).flatten(1)
    return product


def _row_runs(X: Tensor, row_elements: int) -> list[slice]:
    limit = min(budget() // 4, _CPU_SCRATCH) if X.device.type == "cpu" else budget(X.device) // 4
    return batches(len(X), row_elements * X.element_size(), limit)


def _new_empty(X: Tensor, *shape: int) -> Tensor:
    """`X.new_empty`. Large CPU arrays come from NumPy, whose huge pages are far cheaper to fault in."""
    size = prod(shape) * X.element_size()
    if X.device.type != "cpu" or size < _CPU_FRESH_PAGES:
        return X.new_empty(shape)
    memory = torch.from_numpy(np.empty(size + 64, np.uint8))
    start = -memory.data_ptr() % 64  # BLAS rounds alike only on like alignment
    return memory[start : start + size].view(X.dtype).view(shape)


def contract(X: Tensor, vectors: Sequence[Tensor], mode: int) -> Tensor:
    """Contract every mode but `mode`: the reduced design, (C, p_mode, n). `vectors[mode]` only gives C.

    Never write to the result: at order 1 all patterns share one copy.
    """
    count, size = vectors[mode].shape
    if X.ndim == 2:
        return X.T.clone(memory_format=torch.contiguous_format).expand(count, -1, -1)
    before, after = prod(X.shape[1 : mode + 1]), prod(X.shape[mode + 2 :])
    lead, trail = vectors[:mode], vectors[mode + 1 :]
    # The longer side goes first, as it leaves the smaller intermediate. For few patterns the lead is faster.
    lead_first = bool(lead) and before >= min(after, 4 * count)
    if lead_first:
        both_sides = partial(_lead_then_trail, outer_rows(lead), outer_rows(trail) if trail else None)
    else:
        both_sides = partial(_trail_then_lead, outer_rows(trail), outer_rows(lead) if lead else None)
    design = _new_empty(X, count, size, len(X))
    for rows in _row_runs(X, count * size * (after if lead_first else before)):
        design[:, :, rows] = both_sides(X[rows].view(-1, before, size, after))
    return design


def _weighted_rows(lead: Tensor, stack: Tensor) -> Tensor:
    """`lead` (C, p) times each matrix of `stack` (n, p, q). The rows that a lasso has zeroed are not read."""
    n, size, width = stack.shape
    suits = stack.is_cpu and stack.dtype == torch.float32 and stack.nbytes >= _UNCACHED
    if not suits or lead.requires_grad or lead.count_nonzero() > _SPARSE_SHARE * lead.numel():
        return torch.bmm(lead.expand(n, -1, -1), stack)
    counts, (patterns, rows) = lead.count_nonzero(1), lead.nonzero().T
    samples = torch.arange(n, device=stack.device)[:, None]
    sums = embedding_bag(
        (rows + size * samples).ravel(),
        stack.reshape(-1, width),
        (counts.cumsum(0) - counts + len(rows) * samples).ravel(),
        mode="sum",
        per_sample_weights=lead[patterns, rows].repeat(n),
    )
    return sums.view(n, -1, width)


def _lead_then_trail(lead: Tensor, trail: Tensor | None, block: Tensor) -> Tensor:
    n, _, size, after = block.shape
    part = _weighted_rows(lead, block.flatten(2))
    if trail is not None:
        part = (trail[:, None, :] @ part.view(n, -1, size, after).mT)[:, :, 0]
    return part.permute(1, 2, 0)


def _trail_then_lead(trail: Tensor, lead: Tensor | None, block: Tensor) -> Tensor:
    n, before, size, after = block.shape
    if lead is None and after > _SHORT_ROW and block.device.type == "cpu":
        return torch.bmm(trail.expand(n, -1, -1), block[:, 0].mT).permute(1, 2, 0)
    part = (trail @ block.view(-1, after).T).view(-1, n, before, size)
    return (part[:, :, 0] if lead is None else part.mul_(lead[:, None, :, None]).sum(2)).mT


def partial_contractions(X: Tensor, first: Tensor) -> Tensor:
    """Contract the first mode with `first` (C, p_1): (n, C, p_2, …, p_D). Every later mode can share it."""
    return _weighted_rows(first, X.flatten(2)).view(len(X), len(first), *X.shape[2:])


def finish_contraction(part: Tensor, vectors: Sequence[Tensor], mode: int) -> Tensor:
    """The reduced design of `mode` ≥ 1, (C, p_mode, n), from `partial_contractions`."""
    n, count = part.shape[:2]
    if mode + 1 < len(vectors):
        trail = outer_rows(vectors[mode + 1 :])
        part = trail[:, None, :] @ part.reshape(n, count, -1, trail.shape[1]).mT
    if mode > 1:
        lead = outer_rows(vectors[1:mode])
        part = lead[:, None, :] @ part.reshape(n, count, lead.shape[1], -1)
    return part.reshape(n, count, -1).permute(1, 2, 0).contiguous()


def contract_scaled(X: Tensor, vectors: Sequence[Tensor], mode: int, scale: Tensor) -> Tensor:
    """`contract` on X·scale[b], for `scale` of shape (B, p_1, …, p_D) and C/B patterns per b.

    The scale goes into the patterns, so folds with their own standardisation still share one pass.
    """
    count, size = vectors[mode].shape
    others = outer_rows([X.new_ones(count, 1), *vectors[:mode], *vectors[mode + 1 :]])
    scale = scale.movedim(mode + 1, 0).reshape(size, len(scale), 1, -1)
    patterns = (scale * others.view(scale.shape[1], -1, others.shape[1])).reshape(size, count, -1)
    design = _new_empty(X, count, size, len(X))
    for rows in _row_runs(X, X[0].numel()):
        block = X[rows].movedim(mode + 1, 0).reshape(size, -1, others.shape[1])
        design[:, :, rows] = torch.bmm(patterns, block.mT).transpose(0, 1)
    return design
