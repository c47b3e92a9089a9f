"""The situations that every supervised estimator must get right, for the ensemble."""

import warnings

import numpy as np
import pytest
from sklearn.model_selection import PredefinedSplit
from sklearn.utils.estimator_checks import check_estimator

from tensorreg import TensorEnsembleClassifier, TensorEnsembleRegressor
from tests.models.pitfalls import ClassifierPitfalls, SupervisedPitfalls, assert_resumes


class TestRegressor(SupervisedPitfalls):
    kind = TensorEnsembleRegressor
    tight = 1e-2  # the sparse part stops at its default tolerance
    takes_init = False
    views = ("linear", "radial")
    # The ensemble has no penalty, rank, scaling or CP form of its own.
    test_a_penalty_that_kills_everything = None
    test_attributes_describe_the_predictions = None

    def make(self, standardize=None, rank=None, **arguments):
        return self.kind(**{"cv": 2, "views": self.views} | arguments)

    def test_bad_arguments_are_named(self):
        for name, value in [("views", "trees"), ("cv", 1), ("missing", "drop"), ("device", "nonsense")]:
            with pytest.raises(ValueError, match=name):
                self.make(**{name: value}).fit(*self.data())

    def test_constant_entries(self):
        self.views = "auto"  # only views that nobody named may be skipped
        super().test_constant_entries(standardize=False)

    def test_permuting_samples_and_modes(self, rng):
        X, y = self.data((4, 3, 2))
        folds = np.arange(80) % 2
        order = rng.permutation(80)
        plain = self.make(cv=PredefinedSplit(folds)).fit(X, y)
        turned = X.transpose(0, 3, 1, 2)
        model = self.make(cv=PredefinedSplit(folds[order])).fit(turned[order], y[order])
        assert model.predict(turned) == pytest.approx(plain.predict(X), abs=10 * self.tight)

    def test_weights_count_as_copies(self, rng):
        super().test_weights_count_as_copies(False, rng)

    def test_float32_at_extreme_scales(self):
        X, y = self.data()
        for scale in (1e-8, 1e8):
            scaled = (X * scale).astype("float32")
            assert self.make().fit(scaled, y).predict(scaled) == pytest.approx(
                self.make().fit(X, y).predict(X), abs=0.1
            )

    def test_a_fit_resumes(self, tmp_path, monkeypatch):
        assert_resumes(lambda: self.make().fit(*self.data()), tmp_path, monkeypatch, [4])

    def test_check_estimator(self):
        with warnings.catch_warnings(action="ignore"):
            check_estimator(TensorEnsembleRegressor(cv=2))


class TestClassifier:
    """The pitfalls that only classes have; the rest is the regressor's code."""

    tight = TestRegressor.tight
    data = ClassifierPitfalls.data
    test_any_labels_give_the_same_fit = ClassifierPitfalls.test_any_labels_give_the_same_fit
    test_one_class = ClassifierPitfalls.test_one_class
    test_class_weights_are_sample_weights = ClassifierPitfalls.test_class_weights_are_sample_weights

    def make(self, **arguments):
        return TensorEnsembleClassifier(["linear", "radial"], cv=2, **arguments)

    def test_check_estimator(self):
        with warnings.catch_warnings(action="ignore"):
            check_estimator(TensorEnsembleClassifier(cv=2))
