"""The situations that every supervised estimator must get right, for a time to an event."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tensorreg import AutoTensorSurvival
from tensorreg.outcomes.survival import as_records
from tests.models.pitfalls import assert_same_fit
from tests.models.ridge.shared import DensePitfalls


class TestSurvival(DensePitfalls):
    tight = 1e-4
    fidelity_tolerance = 0.05  # it weighs the samples as the Newton step does
    bad_arguments = (("alpha", -1.0), ("alpha", "large"), ("candidates", ["forest"]))
    # scikit-learn's checks give a y of one column, and the blend has no penalty to set.
    test_check_estimator = None
    test_a_penalty_that_kills_everything = None

    def make(self, standardize=None, **arguments):
        return AutoTensorSurvival(**{"candidates": ["ridge"], "cv": 2} | arguments)

    def data(self, shape=(5, 4), n=80, seed=0):
        X, risk = super().data(shape, n, seed)
        return X, as_records(np.arange(n) % 5 > 0, np.exp(-risk))

    def refuses_an_infinite_outcome(self, model, X, y):
        spoilt = y.copy()
        spoilt["time"][3] = np.inf
        with pytest.raises(ValueError, match="time is missing or infinite at position 3"):
            model.fit(X, spoilt)

    def test_shapes_of_y(self):
        X, y = self.data()
        for other in (y["time"], np.c_[y["event"], y["time"]]):
            with pytest.raises(ValueError, match="takes an event and time"):
                self.make().fit(X, other)

    def test_constant_entries(self):
        super().test_constant_entries(standardize=False)

    def test_weights_count_as_copies(self, rng):
        """Efron's method takes the copies of an event for ties, so only the censored are repeated."""
        X, y = self.data()
        copies = np.where(y["event"], 1, rng.integers(0, 4, 80))
        repeated = self.make().fit(np.repeat(X, copies, 0), np.repeat(y, copies))
        assert_same_fit(self.make().fit(X, y, sample_weight=copies), repeated, self.tight)

    @pytest.mark.parametrize("scale", [1e-8, 1e8])
    def test_float32_at_extreme_scales(self, scale):
        X, y = self.data()
        scaled = (X * scale).astype(np.float32)
        model = self.make().fit(scaled, as_records(y["event"], y["time"] / scale))
        assert_allclose(model.predict(scaled), self.make().fit(X, y).predict(X), atol=3e-3)
