"""Anderson extrapolation of a batch of fixed-point iterations, x ← sweep(x)."""

import torch
from torch import Tensor

from tensorreg.block.least_squares import solve_positive

MEMORY = 6


def empty_history(points: Tensor) -> Tensor:
    """Per member, a ring of differences between sweeps, then the latest sweep; each a step and a result."""
    return points.new_zeros(len(points), MEMORY + 1, 2, points.shape[1])


def record(
    history: Tensor, number: int | Tensor, start: Tensor, result: Tensor, fresh: Tensor | None
) -> None:
    """Add sweep `number`. Members that are `fresh` forget all before it. A graph counts on the device."""
    latest = torch.stack([result - start, result], 1)
    if isinstance(number, Tensor):
        history.index_copy_(1, number % MEMORY, (latest - history[:, MEMORY])[:, None])
    else:
        torch.sub(latest, history[:, MEMORY], out=history[:, number % MEMORY])
    if fresh is not None:
        history.masked_fill_(fresh[:, None, None, None], 0)
    history[:, MEMORY] = latest


def jump(history: Tensor, measured: int) -> Tensor:
    """What to add to the latest result. Only the first `measured` entries of a row count in distances."""
    limits = torch.finfo(history.dtype)
    steps = history[:, :, 0, :measured]
    products = steps @ steps.mT
    products = products / (products[:, MEMORY:, MEMORY:] + limits.tiny)
    gram = products[:, :MEMORY, :MEMORY]
    gram.diagonal(dim1=1, dim2=2).mul_(1 + limits.eps**0.5).add_(1e-10)
    right = products[:, :MEMORY, MEMORY:]
    # A GPU's batched LU may go through the host, which a graph cannot.
    mix = solve_positive(gram, right, 0.0) if gram.is_cuda else torch.linalg.solve_ex(gram, right).result
    back, step = torch.bmm(mix.mT, history[:, :MEMORY, 1])[:, 0], history[:, MEMORY, 0]
    # While the steps grow, as on leaving a saddle, the fixed point lies behind: go on ahead instead.
    behind = ((step - back) * step)[:, :measured].sum(1, keepdim=True) < 0
    return torch.where(behind, step, -back)
