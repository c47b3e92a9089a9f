"""Ordered grades under proportional odds: P(grade ≤ k) = sigmoid(thresholds[k] − η)."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit, ndtri

_SLIGHT = 0.05  # a ridge on standardised columns, which keeps the fit finite where the grades separate


def normal_scores(codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each grade, its mean on a latent normal scale that is cut into shares like these."""
    shares = np.bincount(codes, weights) / weights.sum()
    cuts = ndtri(np.r_[0, shares.cumsum()].clip(0, 1))
    return -np.diff(np.exp(-(cuts**2) / 2)) / np.sqrt(2 * np.pi) / shares.clip(1e-300)


def fit_odds(
    columns: np.ndarray, codes: np.ndarray, weights: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of a few `columns` (k, n), and the `count` − 1 rising thresholds."""
    weights = weights / weights[weights > 0].mean()
    means = columns @ weights / weights.sum()
    spreads = np.sqrt(np.square(columns - means[:, None]) @ weights / weights.sum())
    spreads[spreads <= 1e-12 * np.abs(means)] = np.inf
    scaled, sizes = (columns - means[:, None]) / spreads[:, None], np.bincount(codes, weights, count) + 0.1
    start = logit(sizes.cumsum()[:-1] / sizes.sum())

    def unpack(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes, (first, *gaps) = np.split(point, [len(columns)])
        return slopes, first + np.r_[0, np.exp(gaps).cumsum()]

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        slopes, thresholds = unpack(point)
        edges, eta = np.r_[-np.inf, thresholds, np.inf], slopes @ scaled
        low, high = expit(edges[codes] - eta), expit(edges[codes + 1] - eta)
        chances = (high - low).clip(1e-300)
        below, above = (weights * each * (1 - each) / chances for each in (low, high))
        pulls = (np.bincount(codes, below, count)[1:] - np.bincount(codes, above, count)[:-1])[::-1].cumsum()[
            ::-1
        ]
        gradient = np.r_[scaled @ (above - below) + _SLIGHT * slopes, pulls * np.r_[1, np.diff(thresholds)]]
        return _SLIGHT * slopes @ slopes / 2 - weights @ np.log(chances), gradient

    begin = np.r_[np.zeros(len(columns)), start[0], np.log(np.diff(start))]
    slopes, thresholds = unpack(minimize(loss, begin, jac=True, method="L-BFGS-B", tol=1e-12).x)
    return slopes / spreads, thresholds + (slopes / spreads) @ means
