"""Whether the eigenvectors of a mode's covariance are worth a pass over X, beside its cosines."""

import numpy as np
import torch
from torch import Tensor

from tensorreg import constants
from tensorreg.models.ridge.bands.bases import Basis
from tensorreg.runtime.transfer import fetch


def principal_basis(
    covariance: Tensor, cosines: Basis, steps: np.ndarray, dtype: torch.dtype
) -> Basis | None:
    """The eigenvectors, in as many bands as `cosines` has; None where those are as good."""
    [matrix] = fetch(covariance)
    if _is_ordered(matrix, steps):
        return None
    bar = _log_volume(cosines) - 2 * constants.STATIONARY * cosines.size
    # Bands only add to the log determinant, so that of the covariance itself often settles it.
    root, failed = torch.linalg.cholesky_ex(torch.from_numpy(matrix + constants.FLOOR * np.eye(len(matrix))))
    if not failed and 2 * root.diagonal().log().sum() >= bar:
        return None
    values, vectors = (each.flip(-1) for each in torch.linalg.eigh(covariance))
    basis = Basis.principal(fetch(values)[0].clip(0), vectors.to(dtype), len(cosines.edges) - 1)
    return basis if _log_volume(basis) < bar else None


def _log_volume(basis: Basis) -> float:
    """The log determinant of the data's covariance as the bands have it. A lower one fits the data better."""
    return float(np.log(basis.spectrum() + constants.FLOOR) @ np.diff(basis.edges))


def _is_ordered(matrix: np.ndarray, steps: np.ndarray) -> bool:
    """Whether neighbours correlate far more than distant entries do, as along time and space."""
    order = np.argsort(steps)
    order = order[matrix.diagonal()[order] > 1e-6]
    if len(order) < constants.SHORTEST_ORDERED:
        return False
    spread = np.sqrt(matrix.diagonal()[order])
    near, far = (
        np.mean(matrix[order[:-lag], order[lag:]] / spread[:-lag] / spread[lag:])
        for lag in (1, len(order) // 3)
    )
    return bool(near > constants.ORDERED and 1 - near < (1 - far) / 2)
