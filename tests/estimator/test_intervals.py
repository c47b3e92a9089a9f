import numpy as np
import pytest
from sklearn.base import BaseEstimator

from tensorreg.estimator.intervals import IntervalMixin
from tensorreg.outcomes.choose import Expectation
from tensorreg.study.study import Study


class Zero(IntervalMixin, BaseEstimator):
    def fit(self, errors, weights=None, groups=None):
        self._keep_errors(errors, np.ones(len(errors)) if weights is None else weights, groups)
        return self

    def predict(self, X, covariates=None):
        return np.zeros((1, *self.interval_widths_.shape[1:]))

    def _read_new_study(self, X, covariates):
        return Study.read(np.zeros((1, 1)), expects=Expectation("Zero", ("numbers",)))

    def width(self, confidence=0.9):
        return self.predict_interval(None, confidence=confidence)[1][0]


@pytest.mark.parametrize(("n", "confidence"), [(19, 0.9), (20, 0.9), (99, 0.95), (50, 0.5)])
def test_the_width_is_the_conformal_order_statistic(n, confidence):
    errors = np.random.default_rng(n).standard_normal(n)
    place = int(np.ceil(confidence * (n + 1) - 1e-9))
    assert Zero().fit(errors).width(confidence) == np.sort(np.abs(errors))[place - 1]


def test_repeats_within_a_group_count_once():
    rng = np.random.default_rng(0)
    errors, groups = rng.standard_normal(25), np.repeat(np.arange(25), rng.integers(1, 30, 25))
    assert Zero().fit(errors[groups], groups=groups).width() == Zero().fit(errors).width()


def test_each_outcome_uses_its_known_errors():
    errors = np.random.default_rng(0).standard_normal((60, 2)) * [1, 100]
    errors[:25, 1] = np.nan
    weights = np.r_[np.ones(55), np.zeros(5)]
    alone = [Zero().fit(errors[:55, 0]).width(), Zero().fit(errors[25:55, 1]).width()]
    assert Zero().fit(errors, weights).width().tolist() == alone


def test_too_few_samples_and_a_bad_confidence_are_named():
    model = Zero().fit(np.arange(5.0))
    with pytest.warns(UserWarning, match="only 0.833"):
        assert model.width() == 4
    for confidence in (0, 1, 90, "high"):
        with pytest.raises(ValueError, match="confidence"):
            model.width(confidence)
