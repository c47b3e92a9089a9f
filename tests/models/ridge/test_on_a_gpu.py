"""A GPU takes a stage's priors as one batch. The CPU takes one at a time, and is the reference."""

import numpy as np
import pytest
import tensorly
from numpy.testing import assert_allclose

from tensorreg import TensorRidge, TensorRidgeClassifier, memory_budget
from tests.kernels.simulated import simulated_gpu


def problem(rng, n, shape):
    """Samples that are correlated along the first mode, in no order, and unequally spread along the last."""
    mixing = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[0])) + np.eye(shape[0]) / 3
    X = np.einsum("ij,nj...->ni...", mixing, rng.normal(size=(n, *shape))) * rng.uniform(0.3, 3, shape[-1])
    return X, X[:, :2].reshape(n, -1).mean(1) + 0.3 * rng.normal(size=n)


@pytest.mark.parametrize(
    ("shape", "grouped", "options", "budget"),
    [
        ((10, 9), False, {}, "1GB"),
        ((10, 9), True, {"relevance": True}, "1GB"),
        ((10, 9), False, {"relevance": True}, "600KB"),  # which cuts each batch
        ((10, 9), False, {"alpha": 3.0}, "64KB"),  # which holds no copy of X
        ((4, 5), True, {"standardize": False}, "1GB"),
    ],
)
def test_a_batch_of_priors_gives_the_cpu_s_search(rng, shape, grouped, options, budget):
    X, y = problem(rng, 40, shape)
    groups = np.arange(40) // 3 if grouped else None

    def fit(device):
        model = TensorRidgeClassifier(device=device, **options)
        return model.fit(X, np.digitize(y, np.quantile(y, [0.3, 0.7])), X[:, -1, :1] ** 2, groups=groups)

    expected = fit("cpu")
    with simulated_gpu(), memory_budget(budget):
        model = fit("cuda")
    assert model.cv_results_["priors"].tolist() == expected.cv_results_["priors"].tolist()
    for column in ("alpha", "mean_score", "share"):
        assert_allclose(model.cv_results_[column], expected.cv_results_[column], rtol=1e-5, atol=1e-5)
    assert_allclose(model.coef_, expected.coef_, atol=1e-6)


def test_priors_of_unequal_rank_share_a_batch(rng):
    X, y = problem(rng, 30, (5, 8))
    X[:, 1:] *= 1e-8  # which only standardising lifts above rounding
    expected = TensorRidge("independent").fit(X, y)
    with simulated_gpu():
        model = TensorRidge("independent", device="cuda").fit(X, y)
    assert_allclose(model.cv_results_["alpha"], expected.cv_results_["alpha"], rtol=1e-6)
    assert_allclose(model.coef_, expected.coef_, rtol=1e-5)


def test_many_responses_give_the_cpu_s_predictions(rng):
    X, y = problem(rng, 40, (10, 9))
    Y = np.stack([y, *(rng.permutation(y) for _ in range(7))])
    expected = TensorRidge().fit_predict_many(X, Y, X[:5] + 1)
    with simulated_gpu():
        assert_allclose(TensorRidge(device="cuda").fit_predict_many(X, Y, X[:5] + 1), expected, atol=1e-6)


def test_a_large_summary_stays_on_the_gpu_and_is_the_cpu_s(rng, monkeypatch):
    monkeypatch.setattr("tensorreg.models.ridge.summary._FEW_ENTRIES", 0)
    X, y = problem(rng, 40, (6, 5, 4))
    models = [TensorRidge("independent", summary_rank=3).fit(X, y)]
    with simulated_gpu() as activity:
        models.append(TensorRidge("independent", summary_rank=3, device="cuda").fit(X, y))
    assert activity.operations["_linalg_solve_ex"] > 0 == activity.operations["_linalg_svd"]
    assert_allclose(*(tensorly.cp_to_tensor((model.weights_, model.factors_)) for model in models), atol=1e-8)


def test_more_priors_cost_next_to_no_more_operations(rng):
    X, y = problem(rng, 40, (12, 12))
    counts = []
    for priors in ("whitening", "auto"):
        with simulated_gpu() as activity:
            model = TensorRidge(priors, standardize=False, device="cuda").fit(X, y)
        counts.append((len(model.cv_results_["priors"]), activity.operations.total()))
    (few, low), (many, high) = counts
    assert (high - low) / (many - few) < 40  # alone, a prior takes about a hundred
