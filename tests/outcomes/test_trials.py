"""Survival as trials record it: durations, CDISC's flag of the censored, and their time of follow-up."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tensorreg import TensorRidge


@pytest.fixture
def trial(rng):
    X = rng.normal(size=(40, 3))
    days = np.ceil(100 * rng.exponential(np.exp(X[:, 0])))
    return X, pd.DataFrame({"event": rng.random(40) < 0.7, "time": days})


def curves(X, y, times=(30, 90)):
    return TensorRidge("independent").fit(X, y).predict_survival(X[:3], times)


def test_durations_count_in_days_whatever_their_unit(trial):
    X, y = trial
    expected = curves(X, y)
    durations = y.assign(time=pd.to_timedelta(y["time"], "D"))
    assert_allclose(curves(X, durations), expected)
    assert_allclose(curves(X, durations, np.array([720, 2160], "m8[h]")), expected)
    assert_allclose(curves(X, y, [pd.Timedelta(days=30), pd.Timedelta(days=90)]), expected)


def test_cnsr_is_zero_for_an_event(trial):
    X, y = trial
    with pytest.warns(UserWarning, match="'CNSR' marks the censored"):
        assert_allclose(curves(X, pd.DataFrame({"AVAL": y["time"], "CNSR": 1 - y["event"]})), curves(X, y))


def test_nobody_is_told_to_drop_the_censored(trial):
    X, y = trial
    with pytest.raises(ValueError, match="Give each the time for which it was followed"):
        curves(X, y.assign(time=y["time"].where(y["event"])))
