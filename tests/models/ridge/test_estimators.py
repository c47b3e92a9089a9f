from functools import reduce

import numpy as np
import pandas as pd
import pytest
import torch
import xarray
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.metrics import log_loss

import tensorreg
from tensorreg import TensorRidge, TensorRidgeClassifier
from tensorreg.models.ridge import iterative
from tensorreg.samples import StreamedSamples
from tensorreg.study.study import Study
from tests.models.pitfalls import ClassifierPitfalls, assert_resumes, assert_same_fit
from tests.models.ridge.shared import DensePitfalls, summary

FLAT = {"priors": "independent", "standardize": False}


class TestRegressor(DensePitfalls):
    kind = TensorRidge
    bad_arguments = (
        *[
            ("alpha", -1.0),
            ("alpha", "best"),
            ("standardize", "yes"),
            ("relevance", 1),
            ("priors", "nonsense"),
        ],
        *[("priors", each) for each in (["smooth"], [np.eye(4), "auto"], [-np.eye(5), "auto"], np.eye(5))],
        ("priors", [np.tri(5), "auto"]),
    )

    def make(self, **arguments):
        return self.kind(**arguments)

    def test_a_penalty_that_kills_everything(self):
        X, y = self.data()
        eta = self.eta(self.make(alpha=1e18).fit(X, y), X)
        assert_allclose(
            eta, y.mean() if self.kind is TensorRidge else np.log(y.mean() / (1 - y.mean())), atol=1e-6
        )


class TestClassifier(TestRegressor, ClassifierPitfalls):
    kind = TensorRidgeClassifier


def problem(n, shape, rng, coef=None, noise=1.0):
    X = rng.standard_normal((n, *shape))
    coef = rng.standard_normal(shape) if coef is None else coef
    return X, X.reshape(n, -1) @ coef.ravel() + noise * rng.standard_normal(n)


def covariance(size, rng):
    root = rng.standard_normal((size, size + 2))
    return root @ root.T


@pytest.fixture
def small_limit(monkeypatch):
    monkeypatch.setattr(iterative, "_LARGEST_MATRIX", 60**2)


@pytest.mark.parametrize("n", [15, 60])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_identity_priors_are_scikit_learns_ridge(n, fit_intercept, rng):
    X, y = problem(n, (6, 4), rng)
    X, weights = 3 * X + 1, rng.uniform(0.2, 3, n)
    theirs = Ridge(7.0, fit_intercept=fit_intercept).fit(X.reshape(n, -1), y, weights)
    ours = TensorRidge(**FLAT, alpha=7.0, fit_intercept=fit_intercept).fit(X, y, sample_weight=weights)
    assert_allclose(ours.coef_.ravel(), theirs.coef_, atol=1e-10)
    assert ours.intercept_ == pytest.approx(theirs.intercept_, abs=1e-10)


@pytest.mark.parametrize("n", [15, 50, 400])  # the dual, the primal, and conjugate gradients
@pytest.mark.parametrize("standardize", [False, True])
def test_given_priors_solve_the_kronecker_system(n, standardize, rng, small_limit):
    X, y = problem(n, (4, 3, 2), rng)
    X, Z, weights = X * rng.uniform(1, 3, X.shape[1:]), rng.standard_normal((n, 2)), rng.uniform(0.2, 3, n)
    priors, flat = [covariance(size, rng) for size in X.shape[1:]], X.reshape(n, -1)
    spread = np.sqrt(np.cov(flat.T, aweights=weights, ddof=0).diagonal()) if standardize else np.ones(24)
    design, penalty = np.column_stack([np.ones(n), Z, flat]), np.zeros((27, 27))
    penalty[3:, 3:] = 40 * np.linalg.inv(reduce(np.kron, priors)) * np.outer(spread, spread)
    expected = np.linalg.solve(design.T * weights @ design + penalty, design.T * weights @ y)
    model = TensorRidge(priors, alpha=40, standardize=standardize).fit(X, y, Z, weights)
    assert_allclose(np.r_[model.intercept_, model.covariate_coef_, model.coef_.ravel()], expected, atol=1e-7)
    assert (model.priors_, model.alpha_) == (["the given covariance"] * 3, 40)
    if not standardize:
        data = [torch.tensor(each) for each in (X, y, Z, weights)]
        model.module_.objective(*data, alpha=40, priors=[torch.tensor(each) for each in priors]).backward()
        assert max(parameter.grad.abs().max() for parameter in model.module_.parameters()) < 1e-4


@pytest.mark.parametrize("shape", [(2, 2), (3, 3), (8, 6)])
@pytest.mark.parametrize("groups", [0, 3, 7])  # three are larger than the features of (2, 2)
def test_held_out_predictions_are_those_of_refits(shape, groups, rng):
    X, y = problem(24, shape, rng)
    Z, weights = rng.standard_normal(24), rng.uniform(0.5, 2, 24)
    units = rng.integers(groups, size=24) if groups else np.arange(24)
    model = TensorRidge([covariance(shape[0], rng), "shared"], alpha=3.0, standardize=False)
    study = Study.read(X, y, Z, weights, units, expects=model._expectation())
    held_out = model._fit(model._training(*model._prepare(study))).held_out[0]
    for unit in np.unique(units)[:5]:
        out = units == unit
        refit = clone(model).fit(X[~out], y[~out], Z[~out], weights[~out])
        shift = np.average(y, weights=weights) - np.average(y[~out], weights=weights[~out])
        assert_allclose(held_out[out], refit.predict(X[out], Z[out]) + shift, atol=1e-9)


def test_each_mode_gets_the_prior_of_the_truth(rng):
    coef = np.outer(np.ones(6), np.sin(np.arange(40) / 5))
    X, y = problem(100, (6, 40), rng, coef, 3)
    model, flat = TensorRidge().fit(X, y), TensorRidge(**FLAT).fit(X, y)
    assert "smooth over" in model.priors_[1]
    assert "shared" in model.priors_[0] or "smooth" in model.priors_[0]
    assert np.square(model.coef_ - coef).sum() < 0.1 * np.square(flat.coef_ - coef).sum()
    assert model.cv_results_["share"].sum() == pytest.approx(1)
    assert TensorRidge(["independent", "whitening"]).fit(X, y).priors_[0] == "independent"


def test_smoothness_follows_the_labels_and_a_given_prior_is_matched_to_them(rng):
    months = np.r_[0:10, 60:70]
    X, y = problem(30, (20,), rng, np.sign(months - 30.0))
    labelled, order = xarray.DataArray(X, dims=["id", "month"], coords={"month": months}), rng.permutation(20)
    model = TensorRidge("smooth").fit(labelled, y)
    assert_allclose(TensorRidge("smooth").fit(labelled[:, order], y).coef_, model.coef_[order], atol=1e-8)
    assert model.coef_[10] - model.coef_[9] > 1.2 * np.diff(TensorRidge("smooth").fit(X, y).coef_)[9]
    prior = pd.DataFrame(covariance(20, rng), months, months)
    turned = TensorRidge([prior.iloc[order, ::-1]]).fit(labelled, y)
    assert_same_fit(turned, TensorRidge([prior.to_numpy()]).fit(X, y), 1e-8)


def test_the_penalty_reaches_both_limits(rng):
    coef = rng.standard_normal((4, 3))
    assert_allclose(TensorRidge().fit(*problem(40, (4, 3), rng, coef, 0)).coef_, coef, atol=1e-5)
    X, y = problem(400, (4, 3), rng, 0 * coef)
    assert TensorRidge().fit(X, y).predict(X).std() < 0.15
    assert not TensorRidge().fit(X, np.ones(400)).coef_.any()


def test_samples_that_repeat_by_chance_all_count(rng):
    X = rng.integers(2, size=(3000, 3)).astype(float)
    y = 2 * X[:, 0] - 1 + rng.logistic(size=3000) > 0
    assert_allclose(TensorRidgeClassifier().fit(X, y).coef_, [2, 0, 0], atol=0.25)


@pytest.mark.parametrize("classes", [0, 2, 3])
@pytest.mark.parametrize(("shape", "grouped"), [((9, 5), False), ((3, 4), True)])
def test_a_batch_of_responses_equals_separate_fits(classes, shape, grouped, rng):
    X, y = problem(40, shape, rng)
    y = np.array(list("abc"))[y.argsort().argsort() % 40 * classes // 40] if classes else y
    Y, Z = np.stack([y[:30], *(rng.permutation(y[:30]) for _ in range(3))]), rng.standard_normal((40, 1))
    model = (TensorRidgeClassifier if classes else TensorRidge)()
    groups = np.arange(30) // 4 if grouped else None
    for row, eta in zip(Y, model.fit_predict_many(X[:30], Y, X[30:], Z[:30], Z[30:], groups), strict=True):
        alone = clone(model).fit(X[:30], row, Z[:30], groups=groups)
        assert_allclose(
            eta, (alone.decision_function if classes else alone.predict)(X[30:], Z[30:]), atol=1e-7
        )


@pytest.mark.parametrize("classes", [2, 4])
def test_probabilities_are_calibrated(classes, rng):
    y = rng.choice(classes, 3300, p=np.arange(1, classes + 1) / sum(range(classes + 1)))
    X = rng.standard_normal((3300, 8, 8)) + 0.2 * rng.standard_normal((classes, 8, 8))[y]
    chances = TensorRidgeClassifier().fit(X[:300], y[:300]).predict_proba(X[300:])
    assert chances.max(1).mean() == pytest.approx(np.mean(chances.argmax(1) == y[300:]), abs=0.04)
    assert_allclose(chances.mean(0), np.bincount(y[300:]) / 3000, atol=0.05)


@pytest.mark.parametrize("relevance", [False, True])
def test_recognising_subjects_earns_no_confidence(relevance, rng):
    groups, model, losses = np.arange(500) // 4, TensorRidgeClassifier(relevance=relevance), []
    for _ in range(3):
        X = rng.standard_normal((125, 9, 9))[groups] + 0.3 * rng.standard_normal((500, 9, 9))
        fits = (clone(model).fit(X[:100], groups[:100] % 2, groups=each) for each in (groups[:100], None))
        losses.append([log_loss(groups[100:] % 2, fit.predict_proba(X[100:])) for fit in fits])
    honest, leaky = np.median(losses, 0)  # with 25 subjects, one draw in ten is lucky
    assert honest < 0.72 < 1.2 < leaky


def test_a_class_between_two_others_is_not_masked(rng):
    y = np.arange(600) % 3
    X = rng.standard_normal((600, 4, 3)) + 2 * y[:, None, None]
    assert TensorRidgeClassifier().fit(X[:90], y[:90]).score(X[90:], y[90:]) > 0.97


def test_relevance_finds_a_few_entries(rng):
    coef = np.zeros((15, 15))
    coef[[2, 7, 11], [9, 1, 13]] = 2
    X, y = problem(120, coef.shape, rng, coef)
    errors = [np.square(TensorRidge(relevance=each).fit(X, y).coef_ - coef).sum() for each in (True, False)]
    assert errors[0] < 0.4 * errors[1]


def test_the_summary_of_a_volume_of_rank_two(rng):
    coef = np.einsum("ir,jr,kr->ijk", *(rng.standard_normal((size, 2)) for size in (5, 4, 3)))
    model = TensorRidge(summary_rank=2).fit(*problem(200, coef.shape, rng, coef, 0.01))
    assert_allclose(summary(model), coef, atol=0.02 * np.abs(coef).max())
    assert model.summary_fidelity_ > 0.999


def test_streamed_samples_give_the_same_fit(rng):
    X, y = problem(30, (10, 8), rng)
    with tensorreg.memory_budget(X.nbytes):
        model = TensorRidge(relevance=True).fit(StreamedSamples(X + 5), y)
    assert_same_fit(model, TensorRidge(relevance=True).fit(X, y), 1e-8)


def test_many_samples_find_a_signal_that_the_subsample_misses(rng, tmp_path, monkeypatch):
    coef = 0.04 * rng.standard_normal((9, 8))
    X, y = problem(3000, coef.shape, rng, coef)
    exact = TensorRidge(**FLAT).fit(X, y)
    monkeypatch.setattr(iterative, "_LARGEST_MATRIX", 60**2)
    model = TensorRidge(**FLAT).fit(X, y)
    assert model.converged_
    assert (
        np.square(model.coef_ - coef).sum()
        < 1.5 * np.square(exact.coef_ - coef).sum()
        < np.square(coef).sum()
    )
    assert_resumes(lambda: TensorRidge(**FLAT).fit(X, y), tmp_path, monkeypatch, [5, 9])


def test_large_groups_on_several_threads(rng):
    X, y = problem(600, (3, 2), rng, coef := rng.standard_normal((3, 2)))
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        model = TensorRidge(**FLAT).fit(X, y, groups=np.arange(600) % 3)
    finally:
        torch.set_num_threads(threads)
    assert_allclose(model.coef_, coef, atol=0.15)


def test_standardising_does_not_blow_up_a_rare_entry(rng):
    X = rng.standard_normal((80, 4, 5))
    y = X[:, 0].sum(1) + rng.standard_normal(80)
    X[:, 3, 4] = 1e-6 * (np.arange(80) == 0)  # the edge of one subject's lesion
    model = TensorRidge(standardize=True).fit(X, y)
    assert abs(model.coef_[3, 4]) < 1 < 2 * model.coef_[0].mean()


@pytest.mark.parametrize("controls", [1200, 1260])  # on both sides of `exact_limit`
def test_a_dozen_clear_cases_are_recalled_among_any_number_of_controls(controls, rng):
    y = np.r_[np.ones(12), np.zeros(controls), np.ones(50)]
    X = rng.standard_normal((len(y), 36, 36)).astype(np.float32)
    X[y == 1, :8, :8] += 1
    assert TensorRidgeClassifier("independent").fit(X[:-50], y[:-50]).predict(X[-50:]).mean() > 0.7


@pytest.mark.parametrize("size", [512, 513, 2048, 2049, 100_000])
def test_a_smooth_signal_is_recovered_along_a_mode_of_any_length(size, rng):
    coef = np.sin(np.linspace(0, 6, size))
    X, y = problem(60, (size,), rng, coef)
    assert np.corrcoef(TensorRidge().fit(X.astype(np.float32), y).coef_, coef)[0, 1] > 0.9


def test_the_fft_gives_the_fit_of_dense_cosines(rng, monkeypatch):
    X, y = problem(30, (3, 41), rng, np.outer([1, 1, 0], np.sin(np.arange(41) / 6)))
    dense = TensorRidge(relevance=True).fit(X, y)
    monkeypatch.setattr("tensorreg.models.ridge.bands.bases.LONGEST_COSINES", 8)
    assert_same_fit(TensorRidge(relevance=True).fit(X, y), dense, 1e-7)


def test_cells_give_the_fit_of_whole_features_in_passes_that_do_not_grow(rng, monkeypatch):
    passes, chunks = [], StreamedSamples.chunks
    monkeypatch.setattr(StreamedSamples, "chunks", lambda own: passes.append(own.n) or chunks(own))

    def count(n, priors):
        X, y = problem(n, (9, 8, 7), rng, np.ones((9, 8, 7)))
        passes.clear()
        with tensorreg.memory_budget(200_000):
            model = TensorRidge(priors, standardize=False).fit(StreamedSamples(X), y)
        assert_same_fit(model, TensorRidge(priors, standardize=False).fit(X, y), 1e-7)
        return passes.count(n)

    assert count(30, "auto") == count(120, "auto") <= count(30, "shared") + 1


def test_survey_weights_fit_alike_once_rounded(rng):
    (X, y), weights = problem(200, (6, 5), rng, noise=8), rng.uniform(1000, 9000, 200)
    fits = (TensorRidge().fit(X, y, sample_weight=each) for each in (weights, weights.round()))
    assert_same_fit(*fits, 1e-3)


def test_intervals_cover_new_groups(rng):
    groups = np.arange(3000) // 3
    X, y = problem(3000, (4, 3), rng)
    y += 2 * rng.standard_normal(1000)[groups]
    lower, upper = TensorRidge().fit(X[:450], y[:450], groups=groups[:450]).predict_interval(X[450:])
    assert 0.85 < np.mean((lower <= y[450:]) & (y[450:] <= upper)) < 0.95
