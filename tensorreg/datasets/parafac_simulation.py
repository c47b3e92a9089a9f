"""The simulation of Shi, Li, Sitek and Li (2017), section 7.1."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.stats import truncnorm

from tensorreg.algebra import cp_to_dense
from tensorreg.estimator.arguments import check_integer, check_number, check_seed
from tensorreg.runtime.docstrings import documented

# Eq. 55: a mode's variances are uniform over this width, from 1, and from this value for its first index.
_VARIANCES = ((30, 101), (20, 1001), (10, 10001))


@dataclass(frozen=True)
class SparseCPSimulation:
    """A simulated tensor and the truth behind it.

    Attributes
    ----------
    Z, mask : ndarray
        The tensor with NaN in its gaps, and which entries are observed.
    factors : list of ndarray of shape (size, rank)
        The true factors.
    signal, noise : ndarray shaped like Z
        Its two parts, without gaps.

    Examples
    --------
    >>> make_sparse_cp((6, 5, 4), rank=2).Z.shape
    (6, 5, 4)
    """

    Z: np.ndarray  # signal plus noise, NaN where missing
    mask: np.ndarray  # true where observed
    factors: list[np.ndarray]  # (I_n, rank), in the order drawn
    signal: np.ndarray
    noise: np.ndarray  # of every entry, the missing ones too


@documented()
def make_sparse_cp(
    shape: Sequence[int] = (20, 20, 20),
    rank: int = 10,
    *,
    snr_db: float | None = 20.0,
    missing: float = 0.0,
    mu: float = 0.1,
    gate: float = 0.5,
    random_state: Any = None,
) -> SparseCPSimulation:
    """A tensor with sparse CP factors. The defaults are the design of the paper's Table 2.

    Parameters
    ----------
    shape, rank : tuple of int, and int
        Of the tensor. Modes beyond the third repeat the variances of the first three.
    snr_db : float or None
        The signal over the Gaussian noise, in decibels. None adds no noise.
    missing : float
        The share of the entries that is hidden.
    mu, gate : float
        An entry of a factor has density ∝ exp(−a²/(2·variance) − `mu`·|a|), and is set to zero if it is
        smaller than `gate`.
    random_state

    Returns
    -------
    SparseCPSimulation
        The tensor and its truth.

    Examples
    --------
    >>> make_sparse_cp((6, 5, 4), rank=2).Z.shape
    (6, 5, 4)
    """
    if np.ndim(shape) != 1 or len(shape) < 2:
        raise ValueError(f"shape must list the sizes of at least two modes; got {shape!r}.")
    shape, rank = [check_integer("each size in shape", size) for size in shape], check_integer("rank", rank)
    missing = check_number("missing", missing, 0, 1)
    mu = check_number("mu", mu)
    gate = check_number("gate", gate)
    rng = np.random.default_rng(check_seed(random_state))
    factors = [_draw_factor(size, rank, *_VARIANCES[mode % 3], mu, rng) for mode, size in enumerate(shape)]
    factors = [np.where(np.abs(factor) < gate, 0.0, factor) for factor in factors]
    signal = cp_to_dense([torch.from_numpy(factor) for factor in factors]).numpy()
    level = 0.0 if snr_db is None else 10 ** (-check_number("snr_db", snr_db, -np.inf) / 20)
    noise = level * signal.std() * rng.standard_normal(shape)
    mask = np.ones(shape, dtype=bool)
    mask.flat[rng.choice(mask.size, round(missing * mask.size), replace=False)] = False
    return SparseCPSimulation(np.where(mask, signal + noise, np.nan), mask, factors, signal, noise)


def _draw_factor(
    size: int, rank: int, width: int, first: int, mu: float, rng: np.random.Generator
) -> np.ndarray:
    variances = rng.uniform(1, 1 + width, (size, 1))
    variances[0] += first - 1
    deviation = np.sqrt(variances)
    # Completing the square makes |a| a normal truncated at zero, so no draw needs rejecting.
    sizes = truncnorm.rvs(
        mu * deviation, np.inf, -mu * variances, deviation, size=(size, rank), random_state=rng
    )
    return sizes * rng.choice([-1.0, 1.0], (size, rank))
