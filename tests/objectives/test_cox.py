import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

from tensorreg.objectives.cox import RiskSets, concordance, concordant_pairs


def study(seed, n=80, tied=True):
    rng = np.random.default_rng(seed)
    Z = rng.standard_normal((3, n))
    time = rng.exponential(np.exp(Z[1] - Z[0]))
    return Z, np.ceil(3 * time) if tied else time, rng.random(n) < 0.7, rng.uniform(0.2, 3, n)


@pytest.mark.parametrize("tied", [False, True])
def test_the_fit_is_that_of_statsmodels(tied):
    Z, time, event, _ = study(0, tied=tied)
    Z[2] = 1e6 * Z[2] + 1e9
    sets = RiskSets(time, event, np.ones(80))
    peer = PHReg(time, (Z.T - Z.mean(1)) / [1, 1, 1e6], event, ties="efron").fit()
    coef = sets.fit(Z)
    assert_allclose(coef * [1, 1, 1e6], peer.params, 1e-6)
    assert_allclose(-sets.loss(coef @ Z), peer.llf)
    assert_allclose(np.linalg.inv(sets.information(coef @ Z, peer.model.exog.T)), peer.cov_params(), 1e-5)


def test_the_weighted_derivatives_match_finite_differences():
    Z, time, event, weights = study(1)
    weights[:5] = 0
    sets, steps = RiskSets(time, event, weights), 1e-5 * np.eye(80)
    slopes = (sets.loss(Z[0] + steps) - sets.loss(Z[0] - steps)) / 2e-5
    assert_allclose(weights * (sets.expected(Z[0]) - event), slopes, atol=1e-6)
    bends = weights * (sets.expected(Z[0] + 1e-5 * Z) - sets.expected(Z[0] - 1e-5 * Z)) @ Z.T / 2e-5
    assert_allclose(sets.information(Z[0], Z), bends, 1e-6)


def test_the_baseline_without_a_model_is_nelson_and_aalens():
    sets = RiskSets(np.array([1.0, 2, 3, 3, 5]), np.array([1, 0, 1, 0, 1], bool), np.ones(5))
    assert_allclose(np.exp(sets.baseline(np.full(5, 700.0)) + 700), np.cumsum([1 / 5, 1 / 3, 1]))


def test_a_column_that_orders_the_events_or_is_constant_stays_finite():
    time = np.arange(1.0, 21)
    coef = RiskSets(time, np.ones(20, bool), np.ones(20)).fit(np.stack([-time, np.full(20, 0.1)]))
    assert 3 < coef[0] < 100 and coef[1] == 0


@pytest.mark.parametrize("seed", range(4))
def test_the_concordance_counts_every_pair(seed):
    Z, time, event, weights = study(seed, tied=seed % 2)
    risk = Z[0].round(1)
    first = event[:, None] & ((time[:, None] < time) | ((time[:, None] == time) & ~event))
    pairs = first * np.outer(weights, weights)
    agree = pairs * (np.sign(risk[:, None] - risk) + 1) / 2
    assert_allclose(concordance(time, event, risk, weights), agree.sum() / pairs.sum())
    assert_allclose(concordant_pairs(time, event, risk, weights)[0], agree.sum(0) + agree.sum(1), atol=1e-9)
