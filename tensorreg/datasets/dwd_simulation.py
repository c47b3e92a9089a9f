"""The simulation of the multiway sparse DWD paper (Guo et al. 2023, sections 5.1 and 5.3)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from tensorreg.estimator.arguments import check_integer, check_number
from tensorreg.runtime.docstrings import documented


@documented()
def make_dwd(
    n_samples: int = 100,
    shape: Sequence[int] = (30, 15, 15),
    *,
    nonzero: Sequence[int] | None = None,
    rank: int = 1,
    snr: float = 0.2,
    dtype: Any = np.float64,
    random_state: Any = 0,
) -> Bunch:
    """Two equal classes of standard normal arrays, whose means differ by √`snr` times a CP array.

    Parameters
    ----------
    n_samples, shape : int and tuple of int
        The number of samples, and the shape of one.
    nonzero : tuple of int, optional
        Each factor has standard normal entries in so many of its first rows, by default all, and zeros below.
    rank, snr : int and float
        The rank of the difference, and its strength.
    dtype : NumPy type
        That of X.
    random_state

    Returns
    -------
    Bunch
        With `X`, `y` (±1), a test set `X_test`, `y_test` of the same size, the difference of the means
        `coef`, and the `factors` before scaling.

    Examples
    --------
    >>> make_dwd(20, (5, 4, 3)).X.shape
    (20, 5, 4, 3)
    """
    n, rank = check_integer("n_samples", n_samples, 2), check_integer("rank", rank)
    shape = [check_integer("each of shape", size) for size in shape]
    counts = shape if nonzero is None else [check_integer("each of nonzero", count) for count in nonzero]
    if not shape or len(counts) != len(shape) or any(count > size for count, size in zip(counts, shape)):
        raise ValueError(
            f"nonzero must hold a count for each mode of shape {tuple(shape)}, at most its size."
        )
    rng = np.random.default_rng(random_state)
    factors = [
        rng.standard_normal((size, rank)) * (np.arange(size) < count)[:, None] + 0.0
        for size, count in zip(shape, counts)
    ]
    components = np.full(rank, check_number("snr", snr) ** 0.5)
    for factor in factors:
        components = components[..., None, :] * factor
    coef, y = components.sum(-1), np.where(np.arange(n) < n // 2, -1, 1)
    X, X_test = (rng.standard_normal((n, *shape), dtype) for _ in range(2))
    X[n // 2 :] += coef
    X_test[n // 2 :] += coef
    return Bunch(X=X, y=y, X_test=X_test, y_test=y.copy(), coef=coef, factors=factors)
