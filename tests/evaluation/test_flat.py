import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import metrics
from sklearn.linear_model import Ridge, RidgeClassifier, RidgeCV

import tensorreg
from tensorreg.algebra import eigh
from tensorreg.evaluation.flat import flat_features, flat_obstacle
from tensorreg.evaluation.rivals import FlatRidge
from tensorreg.inference.outer.folds import Fold
from tensorreg.inference.outer.studies import read_study
from tensorreg.outcomes import regression
from tensorreg.outcomes.regression import fit_ridge
from tensorreg.samples import StreamedSamples, as_samples
from tests.kernels.simulated import simulated_gpu
from tests.runner.command import signal

TRAIN, TEST = np.arange(40), np.arange(40, 60)


def baseline(X, y, model=None, device=None, **given):
    study = read_study(model or Ridge(), X, y, **given)
    return FlatRidge([as_samples(X, device)])(study, Fold(1, 1, TRAIN, TEST), None, False).columns


@pytest.mark.parametrize("shape", [(3, 4), (12, 10)])
@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, lambda X: np.repeat(X, 2, 2)[:, :, ::2]])
def test_reduced_features_give_the_ridge_fit_of_the_flattened_data(rng, shape, layout):
    X, y = 1000 + rng.standard_normal((60, *shape)) * rng.uniform(0.1, 10, shape), rng.standard_normal(60)
    X[TRAIN, 0, 0] = 0.1  # constant where the model is trained
    centred = (X - X[TRAIN].mean(0)).reshape(60, -1)
    standardised = np.column_stack([np.zeros(60), centred[:, 1:] / centred[TRAIN, 1:].std(0)])
    with tensorreg.memory_budget(20_000):
        reduced = [each.numpy() for each in flat_features([as_samples(layout(X))], TRAIN)]
    for features, flat in zip(reduced, (centred / np.sqrt(centred[TRAIN].var(0).mean()), standardised)):
        ours, theirs = (Ridge(7).fit(part[TRAIN], y[TRAIN]).predict(part[TEST]) for part in (features, flat))
        np.testing.assert_allclose(ours, theirs, atol=1e-7)


@pytest.mark.parametrize("classes", [0, 2, 3])
@pytest.mark.parametrize("spread", [1, 100])
def test_the_baseline_is_the_better_of_two_leave_one_out_ridges_with_gaps_filled(rng, classes, spread):
    X, y = signal(shape=(9, 8))
    X[:, 5:] *= spread
    X[rng.random(X.shape) < 0.1], X[:, 0, 0] = np.nan, np.inf
    flat = X.reshape(60, -1)[:, 1:]
    flat = np.nan_to_num(flat - np.nanmean(flat[TRAIN], 0))
    if classes:
        y = pd.qcut(y, classes, labels=False)
    coded = 2 * np.eye(classes)[y] - 1 if classes else y
    designs = [flat / np.sqrt(flat[TRAIN].var(0).sum() / 72), flat / flat[TRAIN].std(0)]
    fits = [(RidgeCV(np.logspace(-2, 7, 19)).fit(each[TRAIN], coded[TRAIN]), each) for each in designs]
    model, design = max(fits, key=lambda fit: fit[0].best_score_)
    expected = model.predict(design[TEST])
    found = baseline(X, y, RidgeClassifier() if classes else Ridge())
    np.testing.assert_allclose(found["prediction"], expected.argmax(1) if classes else expected, atol=1e-6)
    if classes == 2:
        np.testing.assert_allclose(found["score"], expected[:, 1], atol=1e-6)


@pytest.mark.parametrize("columns", [5, 39])
def test_covariates_and_weights_give_scikit_learns_ridge_with_stretched_covariates(rng, columns):
    design, fixed, weights = rng.standard_normal((60, columns)), rng.normal(2, 1, (60, 3)), rng.random(60)
    fixed[TRAIN, 2] = 0  # a level that only held-out samples have
    y = design[:, :2] + fixed[:, :2] + rng.standard_normal((60, 2))
    stretched = np.hstack([design, 1e5 * fixed])
    model = RidgeCV(np.logspace(-2, 7, 19), gcv_mode="svd")
    model.fit(stretched[TRAIN], y[TRAIN], weights[TRAIN] / weights[TRAIN].mean())
    found = fit_ridge([torch.tensor(design)], fixed, y, weights, TRAIN)
    np.testing.assert_allclose(found, model.predict(stretched), atol=1e-6)


def test_a_level_with_one_sample_does_not_decide_the_penalty(rng):
    design, lone = rng.standard_normal((60, 5)), np.eye(60)[:, :1]
    y = design[:, 0] + 0.1 * rng.standard_normal(60) + 1e3 * lone[:, 0]
    found = fit_ridge([torch.tensor(design)], lone, y, np.ones(60), TRAIN)
    assert metrics.r2_score(y[TEST], found[TEST, 0]) > 0.97


@pytest.mark.parametrize("shape", [(4, 3), (12, 10)])
def test_the_baseline_of_samples_on_a_gpu_is_decomposed_there(rng, shape, monkeypatch):
    X, y = signal(shape=shape)
    age = rng.standard_normal(60)
    expected = baseline(X, y, covariates=age)["prediction"]
    devices = []
    for module in (tensorreg.evaluation.flat, regression):
        monkeypatch.setattr(module, "eigh", lambda each: devices.append(each.device.type) or eigh(each))
    with simulated_gpu():
        found = baseline(X, y, device=torch.device("cuda"), covariates=age)["prediction"]
    np.testing.assert_allclose(found, expected, atol=1e-8)
    assert set(devices) == {"cuda"}


def test_the_baseline_follows_the_weights_whatever_their_unit():
    X, y = signal(shape=(4, 3))
    spoilt, weights = np.r_[y[:5] + 50, y[5:]], np.r_[np.full(5, 1e-6), np.ones(55)]
    for unit in (1e-6, 1e6):
        predicted = baseline(X, spoilt, sample_weight=unit * weights)["prediction"]
        assert metrics.r2_score(y[TEST], predicted) > 0.97


def test_the_baseline_does_not_look_at_other_held_out_samples():
    X, y = signal(shape=(8, 8))
    expected = baseline(X, y)["prediction"][0]
    X[TEST[1:]], y[TEST] = 1e3, -1e3
    assert baseline(X, y)["prediction"][0] == pytest.approx(expected)


def test_the_baseline_shrinks_noise_but_not_a_covariate(rng):
    X, age = rng.standard_normal((60, 20, 20)), rng.uniform(20, 80, (60, 1))
    y = 2 * age[:, 0] + rng.standard_normal(60)
    predicted = baseline(X, y, covariates=age)["prediction"]
    np.testing.assert_allclose(predicted, 2 * age[TEST, 0], atol=1.5)


def test_the_baseline_of_counts_takes_the_offset_as_it_is(rng):
    X, exposure = rng.standard_normal((60, 3, 2)), rng.uniform(0, 5, 60)
    mean = np.exp(exposure + 0.5 * X[:, 0, 0])
    found = baseline(X, rng.poisson(mean), tensorreg.TensorGLM(family="poisson"), offset=exposure)
    np.testing.assert_allclose(found["prediction"], mean[TEST], rtol=0.25)


def test_a_baseline_that_would_not_fit_in_memory_says_so():
    assert "too many" in flat_obstacle([StreamedSamples(np.broadcast_to(0.0, (10**5, 100, 100)))])
    assert flat_obstacle([StreamedSamples(np.broadcast_to(0.0, (776, 256, 256, 198)))]) is None
