import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.base import clone

import tensorreg
from tensorreg import AutoTensorRegressor, TensorEnsembleClassifier, TensorEnsembleRegressor, constants
from tensorreg.models.ensemble.screened import ScreenedRidge, _by_entries, _by_samples
from tensorreg.samples import StreamedSamples
from tensorreg.study.study import Study
from tests.kernels.simulated import simulated_gpu
from tests.report.reading import Read


def scattered(n, rng):
    X = rng.standard_normal((n, 12, 12, 12))
    return X, np.einsum("niii->ni", X)[:, :6].sum(1) + rng.standard_normal(n)


def test_scattered_entries_are_found_stored_and_drawn(rng, tmp_path):
    (X, y), (new, truth) = scattered(150, rng), scattered(300, rng)
    found = tensorreg.evaluate(TensorEnsembleRegressor(["linear", "strongest"]), X, y, cv=2)
    assert found.model.score(new, truth) > max(0.7, AutoTensorRegressor().fit(X, y).score(new, truth) + 0.05)
    tensorreg.save(found.model, tmp_path / "model")
    assert_allclose(tensorreg.load(tmp_path / "model").predict(new), found.model.predict(new))
    part = found.model.estimators_["strongest"]
    assert_allclose(clone(part).fit(X, y).coef_, part.coef_, atol=1e-12)
    found.report(tmp_path / "report.html")
    assert Read((tmp_path / "report.html").read_text()).row("strongest")


def test_one_candidate_is_a_weighted_ridge_on_the_leading_entries(rng, monkeypatch):
    monkeypatch.setattr(constants, "MOST_SCREENED", 2)
    monkeypatch.setattr(constants, "SCREENED_PENALTIES", (7.0,))
    X, age, weights = rng.normal(3, 2, (80, 5, 4)), rng.standard_normal(80), rng.uniform(0.5, 2, 80)
    X[:, 0, 0] += 5 * age  # which goes with y only through the covariate
    y = 2 * X[:, 3, 1] - 1.4 * X[:, 1, 2] + 9 * age + rng.standard_normal(80)
    weights = weights / weights.mean()
    model = ScreenedRidge().fit(X, y, age, weights)
    table = np.column_stack([X[:, 3, 1], X[:, 1, 2], age, np.ones(80)])
    variances = np.cov(table.T, aweights=weights, ddof=0).diagonal()
    penalty = np.diag(7 * variances * [1, 2, 0, 0])
    expected = np.linalg.solve(table.T * weights @ table + penalty, table.T * weights @ y)
    assert np.count_nonzero(model.coef_) == 2
    assert_allclose([*model.coef_[[3, 1], [1, 2]], *model.covariate_coef_, model.intercept_], expected)


@pytest.mark.parametrize("solve", [_by_entries, _by_samples])
def test_either_way_gives_each_size_and_penalty_its_ridge(solve, rng):
    features, targets = rng.standard_normal((20, 9)), rng.standard_normal((3, 9))
    sizes = np.array([2, 8, 16])
    slopes = solve(torch.tensor(features), torch.tensor(targets), sizes).numpy()
    for by_size, penalty in zip(slopes, constants.SCREENED_PENALTIES, strict=True):
        for found, size in zip(by_size, sizes, strict=True):
            leading = features[:size]
            gram = leading @ leading.T + np.diag(penalty * np.arange(1, size + 1))
            assert_allclose(found[:, :size], np.linalg.solve(gram, leading @ targets.T).T, atol=1e-10)
            assert not found[:, size:].any()


def test_choosing_entries_does_not_make_noise_look_predictable(rng):
    X, y = rng.standard_normal((60, 40, 50)), rng.standard_normal(60)
    model = ScreenedRidge()
    held_out = (
        model._fit(model._training(*model._prepare(Study.read(X, y, expects=model._expectation()))))
        .held_out[0]
        .numpy()
    )
    assert np.mean((held_out - y) ** 2) > 0.9 * y.var()


def test_classes_on_streamed_samples_and_on_a_gpu(rng):
    (X, y), (new, truth) = scattered(200, rng), scattered(200, rng)
    model, y, truth = (
        TensorEnsembleClassifier("strongest"),
        *(np.digitize(own, [-1, 1]) for own in (y, truth)),
    )
    expected = clone(model).fit(X, y).decision_function(new)
    assert np.mean(expected.argmax(1) == truth) > 0.45
    assert_allclose(
        clone(model).fit(StreamedSamples(X, "cpu"), y).decision_function(new), expected, atol=1e-6
    )
    with simulated_gpu():
        assert_allclose(model.set_params(device="cuda").fit(X, y).decision_function(new), expected, atol=1e-6)


def test_it_is_skipped_aloud_beyond_the_budget(rng):
    with tensorreg.memory_budget("1MB"), pytest.warns(UserWarning, match="'strongest' is skipped"):
        assert TensorEnsembleRegressor(["linear", "strongest"]).fit(*scattered(60, rng)).blend_ == {
            "linear": 1
        }
