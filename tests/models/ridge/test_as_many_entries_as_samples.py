"""Where the entries are about as many as the samples, leave-one-out alone can choose no penalty at all."""

import numpy as np
import pytest
from sklearn.linear_model import BayesianRidge

from tensorreg import TensorRidge, constants


def draw(n, seed, noise=1.0, outcomes=1):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n + 300, 6, 10))
    y = X.reshape(-1, 60) @ rng.normal(size=(60, outcomes)) / 60**0.5
    return X, (y + noise * rng.normal(size=y.shape)).squeeze()


def held_out_score(n, seed, **options):
    X, y = draw(n, seed, **options)
    return TensorRidge("independent", summary_rank=1).fit(X[:n], y[:n]).score(X[n:], y[n:])


@pytest.mark.parametrize("n", [61, 62, 66])
def test_the_ridge_is_never_far_behind_the_bayesian_one(n):
    for seed in range(25):
        X, y = draw(n, seed)
        peer = BayesianRidge().fit(X[:n].reshape(n, -1), y[:n]).score(X[n:].reshape(300, -1), y[n:])
        assert held_out_score(n, seed) > peer - 0.25, seed


def test_several_outcomes_need_the_guard_too(monkeypatch):
    guarded = min(held_out_score(61, seed, outcomes=3) for seed in range(25))
    monkeypatch.setattr(constants, "RESIDUAL_SHARE", 0.0)
    assert min(held_out_score(61, seed, outcomes=3) for seed in range(25)) < -0.5 < -0.25 < guarded


def test_data_without_noise_are_still_interpolated():
    assert min(held_out_score(63, seed, noise=0.0) for seed in range(5)) > 0.99
