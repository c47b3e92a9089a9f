"""The rows of one factor, each an elastic net on R coefficients."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tensorreg.algebra import solve_batched
from tensorreg.kernels.coordinate_descent import descend_gram
from tensorreg.models.parafac.solver.contractions import apply_gram, normal_equations
from tensorreg.models.parafac.solver.entries import Entries


def update_rows(
    gram: Tensor,
    slope: Tensor,
    rows: Tensor,
    l1: Tensor,
    l2: Tensor,
    nonnegative: bool,
    exactly: bool = False,
) -> Tensor:
    """Descend from `rows` as far as a sweep needs, or `exactly`. All but `gram` are (I, S, R)."""
    passes, tol = (10_000, 1e-10) if exactly else (50, 0.03)
    # Shared Gram matrices repeat with the start, which is the faster axis of the rows.
    problems = gram.flatten(0, -3), *(part.flatten(0, 1) for part in (slope, rows, l1, l2))
    return descend_gram(*problems, nonnegative=nonnegative, max_passes=passes, tol=tol).view(rows.shape)


def _pseudo_inverse(gram: Tensor, rtol: float) -> Tensor:
    """A GPU is slow at batches of eigenproblems, so there Cholesky inverts what is clearly not singular."""
    if gram.is_cpu:
        return solve_batched(torch.linalg.pinv, gram, rtol=rtol, hermitian=True)
    lower, failures = solve_batched(torch.linalg.cholesky_ex, gram)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    root = solve_batched(torch.linalg.solve_triangular, lower, identity, upper=False)
    inverse = root.mT @ root
    # The product of the traces is at least the condition number.
    bound = gram.diagonal(0, -2, -1).sum(-1) * inverse.diagonal(0, -2, -1).sum(-1)
    doubtful = (failures != 0) | ~(rtol * bound < 1)
    if doubtful.any():
        inverse[doubtful] = solve_batched(torch.linalg.pinv, gram[doubtful], rtol=rtol, hermitian=True)
    return inverse


def solve_rows(
    entries: Entries, others: Sequence[Tensor], nonnegative: bool, l1: float = 0.0, l2: Tensor | None = None
) -> Tensor:
    """The factor of mode 0, (I_1, 1, R), that is best for these factors of the other modes."""
    rows = others[0].new_zeros(entries.shape[0], 1, others[0].shape[2])
    gram, rhs = next(normal_equations(entries, [rows, *others]))
    # Coordinate descent is slow to find least squares in collinear factors, so it starts from there.
    rtol = 10 * torch.finfo(entries.dtype).eps
    rows = apply_gram(_pseudo_inverse(gram, rtol), rhs)
    if not nonnegative and not l1 and l2 is None:
        return rows
    weights = torch.full_like(rows, l1), torch.zeros_like(rows) if l2 is None else l2.expand_as(rows)
    return update_rows(gram, rhs - apply_gram(gram, rows), rows, *weights, nonnegative, exactly=True)
