"""The logarithm of symmetric matrices. A GPU takes it from products alone, which it batches well."""

from math import ceil, log

import torch
from torch import Tensor

from tensorreg.algebra import eigh

_WIDEST_RANGE = 1e6  # from a matrix's norm to its least eigenvalue, that the products serve
_ROOTS = 4  # which narrow that range to a factor of 2.4
_SMALL = 32  # rows, up to which a GPU's eigensolver is as quick


def logarithm(matrices: Tensor, floor: float) -> Tensor:
    """Of matrices (..., c, c) whose eigenvalues are first raised to `floor`."""
    if matrices.is_cpu or matrices.shape[-1] <= _SMALL:
        return _by_eigenvalues(matrices, floor)
    stack = matrices.flatten(0, -3).double()  # which TF32 does not touch
    norms = torch.linalg.matrix_norm(stack, keepdim=True)
    # Cholesky fails just where an eigenvalue lies below the shift. Such matrices are rare.
    shifts = (norms / _WIDEST_RANGE).clamp_min(floor) * _identity(stack)
    unsuited = torch.linalg.cholesky_ex(stack - shifts).info.nonzero()[:, 0]
    logs = _by_products(stack / norms, torch.finfo(matrices.dtype).eps)
    logs.diagonal(dim1=1, dim2=2).add_(norms[:, 0].log())
    if len(unsuited):
        logs[unsuited] = _by_eigenvalues(stack[unsuited], floor)
    return logs.to(matrices.dtype).view(matrices.shape)


def _by_eigenvalues(matrices: Tensor, floor: float) -> Tensor:
    values, vectors = eigh(matrices)
    return vectors * values.clamp_min(floor).log()[..., None, :] @ vectors.mT


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def _by_products(stack: Tensor, tolerance: float) -> Tensor:
    """Inverse scaling and squaring, for eigenvalues from 1 / `_WIDEST_RANGE` to 1."""
    least = 1 / _WIDEST_RANGE
    for _ in range(_ROOTS):
        stack = _square_root(stack, least, tolerance)
        least **= 0.5
    # Mercator's series, about the middle of the range that is left.
    middle = (1 + least) / 2
    gap = _identity(stack) - stack / middle
    terms = ceil(log(tolerance) / log(1 - least / middle))
    series = gap / terms
    for power in range(terms - 1, 0, -1):
        series = torch.baddbmm(gap, gap, series, beta=1 / power)
    return 2**_ROOTS * (log(middle) * _identity(stack) - series)


def _square_root(stack: Tensor, least: float, tolerance: float) -> Tensor:
    """Coupled Newton-Schulz iterations, for eigenvalues from `least` to 1.

    The roots of the eigenvalues of `inverse`·`root` rise from `lowest` to 1. Each step is scaled to map both
    ends of that range to the same value, which halves the number of steps.
    """
    identity = _identity(stack)
    root = stack
    inverse = identity.expand_as(stack)
    lowest = least**0.5
    while 1 - lowest > max(tolerance / 2**_ROOTS, 1e-15):
        gain = (3 / (1 + lowest + lowest**2)) ** 0.5
        step = torch.baddbmm(identity, inverse, root, beta=1.5 * gain, alpha=-0.5 * gain**3)
        root = root @ step
        inverse = step @ inverse
        lowest = gain * lowest * (3 - (gain * lowest) ** 2) / 2
    return root
