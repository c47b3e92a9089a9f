"""The pitfalls as they apply to the estimators whose CP form is only a summary."""

import numpy as np
import pytest
import tensorly
from numpy.testing import assert_allclose
from sklearn.base import is_classifier

from tests.models.pitfalls import SupervisedPitfalls, assert_resumes, assert_same_fit


def summary(model):
    return tensorly.cp_to_tensor((model.weights_, model.factors_))


class DensePitfalls(SupervisedPitfalls):
    rank_argument, takes_init = "summary_rank", False
    bad_arguments = ()
    fidelity_tolerance = 1e-6

    def test_attributes_describe_the_predictions(self, rng):
        X, y = self.data()
        X, Z = X * rng.uniform(0.5, 2, X.shape[1:]) + 3, rng.normal(5, 2, (len(X), 2))
        model = self.make(summary_rank=1).fit(X, y, Z)
        full, kept = (np.einsum("nij,ij->n", X, coef) for coef in (model.coef_, summary(model)))
        eta = model.intercept_ + Z @ model.covariate_coef_ + full
        assert_allclose(self.eta(model, X, covariates=Z), eta, atol=1e-9)
        assert model.rank_ == len(model.weights_) == 1
        assert model.summary_fidelity_ == pytest.approx(
            1 - np.var(full - kept) / np.var(full), self.fidelity_tolerance
        )
        whole = self.make().fit(X, y, Z)
        assert_allclose(summary(whole), whole.coef_, atol=1e-9)

    def test_bad_arguments_are_named(self):
        X, y = self.data()
        shared = [("summary_rank", 0), ("summary_rank", 2.5), ("missing", "drop"), ("device", "nonsense")]
        for name, value in [*shared, *self.bad_arguments]:
            with pytest.raises(ValueError, match=name):
                self.make(**{name: value}).fit(X, y)
        for groups in (np.arange(79), np.zeros(80)):
            with pytest.raises(ValueError, match="groups"):
                self.make().fit(X, y, groups=groups)

    @pytest.mark.parametrize(("scale", "dtype"), [(1e-8, np.float32), (1e8, np.float32), (1e-8, np.float64)])
    def test_float32_at_extreme_scales(self, scale, dtype):
        X, y = self.data()
        plain, scaled = self.make().fit(X, y), (X * scale).astype(dtype)
        unit = 1 if is_classifier(plain) else 1 / scale
        model = self.make().fit(scaled, y * unit)
        assert_allclose(self.eta(model, scaled) / unit, self.eta(plain, X), atol=max(2e-3, 30 * self.tight))

    def test_weights_that_sum_to_one(self):
        X, y = self.data()
        assert_same_fit(self.make().fit(X, y, sample_weight=1 / 80), self.make().fit(X, y), self.tight)

    @pytest.mark.parametrize("grouped", [False, True])
    def test_rare_levels_of_a_covariate(self, grouped):
        X, y = self.data(n=360)
        Z, groups = np.zeros((360, 2)), np.arange(60) // 3 if grouped else None
        Z[:3, 0], Z[10, 1] = 1, 1
        model, plain = (self.make().fit(X[:60], y[:60], each, groups=groups) for each in (Z[:60], None))
        assert model.score(X[60:], y[60:], Z[60:]) > plain.score(X[60:], y[60:]) - 0.05

    @pytest.mark.parametrize("shape", [(7, 7), (5, 2, 5)])
    def test_symmetric_samples(self, shape):
        X, y = self.data(shape, n=120)
        X = X + X.swapaxes(1, -1)
        X[:, range(shape[0]), ..., range(shape[0])] = np.nan
        with pytest.warns(UserWarning, match="left out"):
            model = self.make(summary_rank=3).fit(X, y)
        for array in (model.coef_, summary(model)):
            assert_allclose(array, array.swapaxes(0, -1), atol=1e-12)
        assert not model.coef_[range(shape[0]), ..., range(shape[0])].any()
        assert model.summary_fidelity_ > 0.8

    def test_a_fit_resumes(self, tmp_path, monkeypatch):
        X, y = self.data()
        assert_resumes(lambda: self.make().fit(X, y), tmp_path, monkeypatch, [4])
