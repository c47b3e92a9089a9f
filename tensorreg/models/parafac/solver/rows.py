"""The rows of one factor, each an elastic net on R coefficients."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tensorreg.algebra import solve_batched
from tensorreg.kernels.coordinate_descent import descend_gram
from tensorreg.models.parafac.solver.contractions import apply_gram, contract_modes, normal_equations
from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.models.parafac.solver.problem import Penalised, PenalisedProblem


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
    entries: Penalised, others: Sequence[Tensor], nonnegative: bool, l1: float = 0.0, l2: Tensor | None = None
) -> Tensor:
    """The factor of mode 0, (I_1, 1, R), that is best for these factors of the other modes."""
    if isinstance(entries, PenalisedProblem):
        return entries.solve_rows(others, nonnegative, l1, l2)
    rows = others[0].new_zeros(entries.shape[0], 1, others[0].shape[2])
    gram, rhs = next(normal_equations(entries, [rows, *others]))
    return solve_equations(gram, rhs, entries.dtype, nonnegative, l1, l2)


def solve_equations(
    gram: Tensor,
    rhs: Tensor,
    dtype: torch.dtype,
    nonnegative: bool,
    l1: float = 0.0,
    l2: Tensor | None = None,
) -> Tensor:
    """The rows that are best for these normal equations, which were summed in `dtype`."""
    # Coordinate descent is slow to find least squares in collinear factors, so it starts from there.
    rtol = 10 * torch.finfo(dtype).eps
    rows = apply_gram(_pseudo_inverse(gram, rtol), rhs)
    if not nonnegative and not l1 and l2 is None:
        return rows
    weights = torch.full_like(rows, l1), torch.zeros_like(rows) if l2 is None else l2.expand_as(rows)
    return update_rows(gram, rhs - apply_gram(gram, rows), rows, *weights, nonnegative, exactly=True)


def open_scores(entries: Entries, others: Sequence[Tensor]) -> Tensor:
    """Which scores, (I_1, R), the observed entries say too little about, for these (I_n, R) loadings."""
    rank = others[0].shape[1]
    if entries.complete or not rank:
        return torch.zeros(entries.shape[0], rank, dtype=torch.bool, device=entries.device)
    return score_support(entries, others).open()


class Support(NamedTuple):
    """How many observed entries of each sample bear on each component, and on any."""

    by_component: Tensor
    in_all: Tensor

    def open(self) -> Tensor:
        reached = self.by_component > 0
        return ~reached | (self.in_all < reached.sum(1))[:, None]


def score_support(entries: Entries, others: Sequence[Tensor]) -> Support:
    used = [(factor != 0).T.to(entries.dtype) for factor in others]
    used = [torch.cat([flags, flags.amax(0, keepdim=True)]) for flags in used]
    if entries.complete:
        counts = torch.stack([flags.sum(1) for flags in used]).prod(0).expand(entries.shape[0], -1)
    else:
        unused = used[0].new_zeros(len(used[0]), entries.shape[0])
        counts = next(contract_modes(entries, [unused, *used], of_mask=True)).T
    return Support(counts[:, :-1], counts[:, -1])
