"""Coordinate descent on the rows of one factor of a Poisson CP model, reading only the non-zero counts.

A row a ≥ 0 gives its entry e the rate μ_e = floor + Σ_r a_r·π_er, where π_er is the product of the other
modes' loadings. Its objective is Σ_r (exposure_r + l1_r)·a_r + l2_r·a_r²/2 − Σ_e count_e·log μ_e.

A step on a_r needs no line search. With u_e = π_er/μ_e, g = Σ count·u and h = Σ count·u², the slope after a
step t has the term Σ count·u/(1 + t·u). Jensen's inequality bounds that from below by g/(1 + t·h/g), which
gives the step up. The chord over [0, reach] bounds it from above for any reach ≥ max u, which gives the step
down. Neither passes the minimum, and the step down can end at exactly zero.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from tensorreg.kernels.dispatch import launch


class Slices(NamedTuple):
    """The non-zero counts of a tensor, sorted by their index in one mode."""

    edges: Tensor  # (I + 1,) int64: row i has the entries from edges[i] up to edges[i + 1]
    partners: Tensor  # (entries, N − 1) int32: the rows of the stack that hold an entry's other loadings
    counts: Tensor  # (entries,)


def descend_rows(
    slices: Slices,
    stack: Tensor,
    rows: Tensor,
    exposure: Tensor,
    l1: Tensor,
    l2: Tensor,
    floor: float,
    passes: int,
    with_logs: bool = True,
) -> tuple[Tensor, Tensor, Tensor]:
    """Pass `passes` times over the coordinates of each of `rows`, (I, S, R), given the factors in `stack`.

    `exposure`, `l1` and `l2` broadcast to `rows`, and an infinite `l1` holds an entry at zero. Returns the
    new rows and, as (I, S), their progress Σ |slope·step| and, `with_logs`, their Σ count·log μ.
    """
    rows = rows.clone(memory_format=torch.contiguous_format)
    costs = (exposure + l1).expand_as(rows).contiguous()
    ridges = l2.expand_as(rows).contiguous()
    progress = rows.new_zeros(rows.shape[:2])
    logs = torch.zeros_like(progress)
    if rows.numel():
        tensors = *slices, stack.contiguous(), rows, costs, ridges, progress, logs
        options = float(floor), int(passes), bool(with_logs)
        launch("poisson", "descend_rows", *tensors, *options, writes=(rows, progress, logs))
    return rows, progress, logs
