"""A PARAFAC2 start from the runs' leading directions, among which many starts can compete cheaply."""

import numpy as np
import torch
from torch import Tensor

from tensorreg.kernels.cpu.parafac2 import descend_compressed
from tensorreg.models.parafac.solver.sampling import generator
from tensorreg.models.parafac.solver.starts import singular_vectors
from tensorreg.models.parafac2.problem import Runs

_SPARE_COLUMNS = 8
_ROUND, _LAST_ROUNDS = 100, 10  # sweeps, after which the worse half of the starts is dropped


def compressed_start(runs: Runs, signed: np.ndarray, tol: float, seed: int) -> Tensor | None:
    """The best of a start for each of `signed`, which says whether its scores are non-negative.

    None if the runs have too few directions. Within the span of the leading ones, each run is replaced by the
    triangle of its QR factorisation, which changes only its P_k.
    """
    count, rank = runs.shape[:2]
    directions = singular_vectors(runs.matrix, 1, rank + _SPARE_COLUMNS, seed)
    if directions.shape[1] < rank:
        return None
    rows = torch.cat([values @ directions.to(runs.dtype) for _, values, _ in runs.matrix.slabs()]).double()
    scale = (runs.total / count) ** 0.5
    small = torch.linalg.qr(runs.by_run(rows[:, None])[:, 0].cpu() / scale, mode="r").R.contiguous()

    loadings = generator(seed, "starts").standard_normal((len(signed), directions.shape[1], rank))
    loadings[0] = np.eye(*loadings.shape[1:])
    shared = np.tile(np.vstack([np.ones((count, rank)), np.eye(rank)]), (len(signed), 1, 1))
    starts = np.concatenate([shared, loadings], 1)[:, None].repeat(2, 1)
    state = [starts, np.array(signed), np.full(len(signed), np.inf), np.zeros(len(signed), np.int64)]
    for _ in range(len(signed).bit_length() + _LAST_ROUNDS):
        factors, signs, errors, streaks = map(torch.from_numpy, state)
        descend_compressed(small, factors, signs, errors, streaks, count, _ROUND, tol)
        better = state[2].argsort(kind="stable")[: (len(state[2]) + 1) // 2]
        state = [part[better] for part in state]
    scores, basis, mixing = runs.tensor(state[0][0, 0]).split([count, rank, directions.shape[1]])
    profiles = scores.new_zeros(runs.matrix.shape[0], rank)
    return torch.cat([scores * scale, basis, directions @ mixing, profiles])[:, None]
