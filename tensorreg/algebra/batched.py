"""Batched calls of `torch.linalg`, within the batch size that a GPU's solver accepts."""

import warnings
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import cusolver
from tensorreg.runtime.memory import batches

# cuSOLVER's batched eigensolver refuses about 32,000 matrices, and its workspace grows with their number.
LARGEST_BATCH = 2**13


def solve_batched(solver: Callable[..., Any], *matrices: Tensor, **options: Any) -> Any:
    """`solver(*matrices, **options)` for any number of matrices, such as `torch.linalg.eigh` or `solve`.

    Every operand is (..., rows, columns), and the leading axes broadcast. Several results come as a tuple.
    """
    lead = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    if prod(lead) <= LARGEST_BATCH:
        return solver(*matrices, **options)
    flat = [matrix.expand(*lead, -1, -1).flatten(0, -3) for matrix in matrices]
    parts = [
        solver(*(each[run] for each in flat), **options) for run in batches(prod(lead), 1, LARGEST_BATCH)
    ]
    if isinstance(parts[0], Tensor):
        return torch.cat(parts).unflatten(0, lead)
    return tuple(torch.cat(results).unflatten(0, lead) for results in zip(*parts))


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` of any number of matrices, which a GPU decomposes together."""
    return solve_batched(_eigh, matrices)


def _eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    if cusolver.is_needed(matrices):
        try:
            return cusolver.eigh(matrices)
        except OSError as error:
            message = f"The GPU decomposes matrices one at a time, which is slower: {error}."
            warnings.warn(message, stacklevel=1)
    return torch.linalg.eigh(matrices)
