"""The imputer. `tests/models/pitfalls.py` has what every model must do with gaps."""

from functools import reduce

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tensorreg
from tensorreg import TensorGLM
from tensorreg.estimator import imputer as imputers
from tensorreg.estimator.imputer import Imputer
from tensorreg.samples import StreamedSamples


def fill(imputer, X):
    return imputer.filler(torch.float64, torch.device("cpu"))(torch.from_numpy(X)).numpy()


def smooth_samples(n=120, seed=0, share=0.3):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 6, 8)).cumsum(1).cumsum(2) + 5
    y = X[:, 2, 3] - X[:, 4, 6] / 2 + 0.1 * rng.normal(size=n)
    return X, np.where(rng.random(X.shape) < share, np.nan, X), y


def fit(X, y, **given):
    return TensorGLM(2, alpha=0.01, n_init=3, missing="impute").fit(X, y, **given)


@given(st.lists(st.integers(1, 3), min_size=1, max_size=3), st.booleans(), st.integers(0, 99))
def test_the_fill_is_the_gaussian_conditional_mean(shape, with_patterns, seed):
    rng, size = np.random.default_rng(seed), int(np.prod(shape))
    bases = [np.linalg.qr(rng.normal(size=(p, p)))[0] for p in shape]
    variances = [rng.uniform(0.1, 3, p) for p in shape]
    patterns = rng.normal(size=(2, *shape)) if with_patterns else None
    mean, spread = rng.normal(size=shape), rng.uniform(0.5, 2, shape)
    inner = np.diag(reduce(np.kron, variances) + 0.3)
    inner += patterns.reshape(2, -1).T @ patterns.reshape(2, -1) if with_patterns else 0
    basis = spread.reshape(-1, 1) * reduce(np.kron, bases)
    covariance = basis @ inner @ basis.T
    X = np.where(rng.random((4, size)) < 0.4, np.nan, rng.normal(size=(4, size)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(imputers, "_TOLERANCE", 1e-10)
        filled = fill(Imputer(mean, spread, None, bases, variances, 0.3, patterns), X.reshape(4, *shape))
    for row, result in zip(X, filled.reshape(4, -1)):
        gap, centred = np.isnan(row), row - mean.ravel()
        guess = covariance[gap][:, ~gap] @ np.linalg.solve(covariance[~gap][:, ~gap], centred[~gap])
        assert_allclose(result[gap], mean.ravel()[gap] + guess, atol=1e-7)
        assert_array_equal(result[~gap], row[~gap])


@pytest.mark.parametrize("trained_on_gaps", [True, False])
@pytest.mark.parametrize("whole_visits", [True, False])
def test_structure_restores_new_samples_far_better_than_the_mean(trained_on_gaps, whole_visits, rng):
    X, holed, y = smooth_samples(240)
    if whole_visits:
        holed = np.where(rng.random((240, 6, 1)) < 0.25, np.nan, X)
    model = fit((holed if trained_on_gaps else X)[:160], y[:160])
    gaps = np.isnan(holed[160:])
    ours, means = ((guess - X[160:])[gaps] for guess in (fill(model.imputer_, holed[160:]), X[:160].mean(0)))
    assert np.mean(ours**2) < 0.3 * np.mean(means**2)
    assert model.filled_share_ == pytest.approx(np.isnan(holed[:160]).mean() * trained_on_gaps)


@pytest.mark.parametrize(("dtype", "noise", "left"), [(np.float64, 0.05, 0.01), (np.float32, 0.0, 0.04)])
def test_mixtures_of_a_few_patterns_are_nearly_restored(dtype, noise, left, rng):
    X = np.tensordot(rng.normal(size=(120, 3)), rng.normal(size=(3, 12, 7)), 1)
    holed = np.where(rng.random((120, 12, 1)) < 0.3, np.nan, X + noise * rng.normal(size=X.shape))
    holed = holed.astype(dtype)
    holed[-1, 1:], holed[-1, 0] = np.nan, X[-1, 0]  # one visit still tells the mixture
    filler = fit(holed[:80], X[:80, 0, 0]).imputer_.filler
    new = torch.from_numpy(holed[80:])
    errors = (filler(new.dtype, new.device)(new).numpy() - X[80:])[np.isnan(holed[80:])]
    assert np.mean(errors**2) < left * X.var()


def test_unrelated_entries_get_the_training_mean(rng):
    X = rng.normal(size=(100, 6, 8))
    holed = np.where(rng.random(X.shape) < 0.3, np.nan, X)
    model = fit(holed, X[:, 0, 0])
    assert model.imputer_.method == "the training mean"
    assert_allclose(fill(model.imputer_, holed), np.where(np.isnan(holed), np.nanmean(holed, 0), holed))


def test_a_symmetric_sample_is_filled_from_its_mirror(rng):
    X = rng.normal(size=(60, 6, 6))
    X += X.transpose(0, 2, 1)
    gaps = rng.random(X.shape) < 0.3
    filled = fill(fit(np.where(gaps, np.nan, X), X[:, 0, 1]).imputer_, np.where(gaps, np.nan, X))
    known = ~(gaps & gaps.transpose(0, 2, 1))
    assert_array_equal(filled[known], X[known])
    assert_array_equal(filled, filled.transpose(0, 2, 1))


def test_a_sample_of_weight_0_does_not_reach_the_imputer():
    _, holed, y = smooth_samples()
    weighted = fit(np.r_[holed, 1e3 * holed[:9]], np.r_[y, y[:9]], sample_weight=np.arange(129) < 120)
    assert_allclose(weighted.predict(holed), fit(holed, y).predict(holed), atol=1e-5)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_fill_does_not_depend_on_units(unit):
    _, holed, y = smooth_samples()
    scaled = fit(holed * unit, y / unit).imputer_
    assert_allclose(fill(scaled, holed * unit) / unit, fill(fit(holed, y).imputer_, holed), atol=1e-6)


def test_streamed_samples_get_the_same_fill_without_a_copy_in_memory():
    _, holed, y = smooth_samples(700)
    holed[:, 0, 0] = np.inf
    with pytest.warns(UserWarning, match="1 entries"):
        plain = fit(holed, y)
    with tensorreg.memory_budget("250KB"), pytest.warns(UserWarning, match="1 entries"):
        streamed = fit(StreamedSamples(holed), y)
        assert isinstance(streamed._new_samples(streamed._read_new_study(holed))[0], StreamedSamples)
        assert_allclose(streamed.predict(StreamedSamples(holed)), plain.predict(holed), atol=1e-5)


def test_doubtful_gaps_are_filled_with_a_warning():
    _, holed, y = smooth_samples()
    model, new = fit(holed, y), holed[:3].copy()
    new[1] = np.nan
    with pytest.warns(UserWarning, match="no entry at all, the first at position 1"):
        assert model.predict(new)[1] == pytest.approx(model.predict(np.nanmean(holed, 0)[None])[0])
    with pytest.warns(UserWarning, match="infinity"):
        assert_allclose(model.predict(np.where(np.isnan(holed), -np.inf, holed)), model.predict(holed))
    with pytest.raises(ValueError, match="only NaN"):
        fit(holed * np.nan, y)
