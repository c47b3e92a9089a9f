"""A map of the rows that makes them more nearly independent, and equally precise."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import solve_toeplitz
from torch import Tensor

from tensorreg.runtime.transfer import send, send_like

_LAGS = 5


@dataclass(frozen=True, eq=False)
class Whitening:
    roots: np.ndarray  # (n, 1): of the weights
    earlier: np.ndarray  # (lags, n): the rows before each in a series
    shares: np.ndarray  # (lags,): how much of each of those is taken off

    @classmethod
    def of_weights(cls, weights: np.ndarray) -> Self:
        return cls(np.sqrt(weights / weights.mean())[:, None], np.zeros((0, len(weights)), int), np.zeros(0))

    def __call__(self, table: np.ndarray) -> np.ndarray:
        return self.roots * (
            table - sum(share * table[rows] for share, rows in zip(self.shares, self.earlier))
        )

    def on_device(self, table: Tensor) -> Tensor:
        lags = zip(self.shares.tolist(), send(self.earlier, table.device))
        return send_like(self.roots, table) * (table - sum(share * table[rows] for share, rows in lags))

    def along(self, sequence: np.ndarray, *tables: np.ndarray) -> Self:
        """For a series in this order, with the autoregression of the table that is least autocorrelated.

        Flipping the signs of stretches roughens a smooth series, so two smooth ones would seem related by
        chance. If either is rough already, there is nothing to take off.
        """
        lags = min(_LAGS, len(sequence) // 10)
        correlations = min((_autocorrelations(table[sequence], lags) for table in tables), key=np.sum)
        if not lags or correlations[1:].sum() <= 0:
            return self
        earlier = np.empty((lags, len(sequence)), int)
        earlier[:, sequence] = sequence[(np.arange(len(sequence)) - np.arange(1, lags + 1)[:, None]).clip(0)]
        return replace(self, earlier=earlier, shares=solve_toeplitz(correlations[:-1], correlations[1:]))


def _autocorrelations(series: np.ndarray, lags: int) -> np.ndarray:
    """At the lags from 0, over all the columns together."""
    products = np.array([np.vdot(series[lag:], series[: len(series) - lag]) for lag in range(lags + 1)])
    return products / max(products[0], 1e-300)
