"""The options that the tuned GLM and DWD share."""

from unittest import mock

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.base import clone
from tensorly import cp_to_tensor

import tensorreg
from tensorreg import (
    MultiwayDWD,
    MultiwayDWDCV,
    TensorGLM,
    TensorGLMCV,
    TensorLogisticRegressionCV,
    bootstrap,
)
from tensorreg.inference import refits
from tensorreg.samples import StreamedSamples
from tensorreg.selection.sparsity import Candidate, sparsest
from tests.kernels.simulated import simulated_gpu
from tests.report.reading import Read

pytestmark = pytest.mark.filterwarnings("ignore:.*at the end of its grid")
TUNED = [TensorGLMCV([1], cv=3), TensorLogisticRegressionCV([1], cv=3), MultiwayDWDCV(l2s=[0.3], cv=3)]


def outcome_for(model, signal):
    return signal if isinstance(model, TensorGLM | TensorGLMCV) else signal > 0


def connectomes(rng, n=100, bands=()):
    noise = rng.standard_normal((n, 10, 10, *bands))
    X = (noise + noise.swapaxes(1, 2)) / 2
    first, second = np.arange(10) < 3, np.arange(10) >= 7
    coef = np.multiply.outer(1.0 * np.outer(first, first) - 0.7 * np.outer(second, second), np.ones(bands))
    return X, X.reshape(n, -1) @ coef.ravel() + 0.3 * rng.standard_normal(n), coef


@pytest.mark.parametrize("bands", [(), (2,)])
@pytest.mark.parametrize("standardize", [False, True])
def test_a_symmetric_lasso_meets_its_optimality_conditions(rng, bands, standardize):
    X, y, coef = connectomes(rng, bands=bands)
    model = TensorGLM(2, alpha=0.1, symmetric=True, standardize=standardize, tol=1e-8).fit(X, y)
    assert_allclose(np.abs(model.factors_[0]), np.abs(model.factors_[1]), atol=1e-12)
    assert np.corrcoef(model.coef_.ravel(), coef.ravel())[0, 1] > 0.98
    module = model.module_.requires_grad_()
    (module(torch.tensor(X)) - torch.tensor(y)).square().mean().div(2).backward()
    for factor in module.factors:
        values, slopes = factor.detach().numpy(), factor.grad.numpy()
        assert_allclose(slopes[values != 0], -0.1 * np.sign(values[values != 0]), atol=1e-4)
        assert (np.abs(slopes[values == 0]) <= 0.1 + 1e-6).all()
    assert (model.factors_[0] == 0).sum() >= 4


def test_a_symmetric_fit_counts_its_shared_factor_once(rng):
    X, y, _ = connectomes(rng)
    model = TensorGLM(2, symmetric=True).fit(X, y)
    assert model.n_parameters_ == 1 + 2 * 10 - 1
    with pytest.raises(ValueError, match="symmetric=False"):
        model.inference(X, y)


@pytest.mark.parametrize("model", [*TUNED, MultiwayDWD(2, l1=0.02)], ids=lambda model: type(model).__name__)
def test_every_model_ties_the_modes_however_x_is_held(rng, model):
    X, signal, _ = connectomes(rng, 60)
    y = outcome_for(model, signal)
    model = clone(model).set_params(symmetric=True)
    coef = model.fit(X, y).coef_
    assert coef[0, 1] > 0
    assert_allclose(coef, coef.T, atol=1e-12)
    assert_allclose(np.abs(model.factors_[0]), np.abs(model.factors_[1]), atol=1e-9)
    assert_allclose(clone(model).fit(StreamedSamples(X, "cpu"), y).coef_, coef, atol=1e-2 * coef.max())
    with pytest.raises(ValueError, match="fill in the other"):
        model.fit(np.triu(X), y)


def test_a_tied_and_whitened_fit_is_the_same_on_a_gpu(rng):
    X, y, _ = connectomes(rng, 40)
    model = TensorGLMCV([1], alphas=[0.05], cv=2, standardize="whiten", symmetric=True, tol=1e-6)
    expected = clone(model).fit(X, y).coef_
    with simulated_gpu():
        assert_allclose(model.set_params(device="cuda").fit(X, y).coef_, expected, atol=1e-3)


@pytest.mark.parametrize("model", TUNED, ids=lambda model: type(model).__name__)
def test_auto_standardises_entries_of_odd_units(rng, model):
    X = rng.standard_normal((200, 5, 4))
    y = outcome_for(model, X[:, 0, 0] + X[:, 1, 0] + 0.2 * rng.standard_normal(200))
    X[:, :2] *= 1e-3
    model = clone(model).set_params(standardize="auto").fit(X[:80], y[:80])
    assert model.standardize_ is True and model.score(X[80:], y[80:]) > 0.8
    assert model.scaling_scores_["standardised"] > model.scaling_scores_["raw"]
    assert_allclose(model.coef_, clone(model).set_params(standardize=True).fit(X[:80], y[:80]).coef_)


def beneath_shared_noise(rng, n):
    """y follows a contrast of all the channels, which a strong source of noise hides."""
    X = rng.standard_normal((n, 8, 6))
    signal = X.mean(2) @ np.tile([1.0, -1.0], 4)
    return X + 2 * rng.standard_normal((n, 1, 6)) * rng.uniform(0.5, 1.5, (8, 1)) + 50, signal


@pytest.mark.parametrize("model", TUNED, ids=lambda model: type(model).__name__)
def test_a_whitened_fit_has_one_coefficient_in_the_units_of_x(rng, model, tmp_path):
    X, signal = beneath_shared_noise(rng, 80)
    X[:, 7, 5] = np.nan
    y = outcome_for(model, signal)
    with pytest.warns(UserWarning, match="left out"):
        model = clone(model).set_params(standardize="whiten").fit(X, y)
    tensorreg.save(model, tmp_path / "model")
    stored = tensorreg.load(tmp_path / "model")
    eta = getattr(stored, "decision_function", stored.predict)(X)
    assert_allclose(np.nansum(X * model.coef_, (1, 2)) + model.intercept_, eta, atol=1e-8)
    assert_allclose(cp_to_tensor((model.weights_, model.factors_)) * model.module_.scale.numpy(), model.coef_)
    assert model.coef_[7, 5] == 0 and np.corrcoef(eta, signal)[0, 1] > 0.6
    refits = tensorreg.bootstrap(model, X, y, n_resamples=3)
    assert np.median(refits.resampled_weights) == pytest.approx(model.weights_[0], rel=0.9)


def test_the_sparsest_within_a_standard_error_is_chosen():
    dense, best, near, far, empty = [(0, 0), (-1, 0.2), (-1.4, 0.7), (-1.6, 0.9), (-1.45, 1)]

    def chosen(*pairs):
        return pairs[sparsest([Candidate(*pair) for pair in pairs], lambda first, second: 0.5)]

    assert chosen(dense, best, near, far, empty) == near
    assert chosen(dense, far, empty) == far
    assert chosen(far, empty) == chosen(dense, empty) == empty
    with pytest.raises(ValueError, match="no candidate has a zero"):
        chosen(dense)


@pytest.mark.parametrize("model", TUNED, ids=lambda model: type(model).__name__)
def test_required_sparsity_gives_zeros_and_the_report_its_cost(model, tmp_path):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((90, 6, 5))
    y = outcome_for(model, X.sum(2) @ np.linspace(0.4, 2, 6) + rng.standard_normal(90))
    texts = {}
    for sparsity in ("allowed", "required"):
        found = tensorreg.evaluate(clone(model).set_params(sparsity=sparsity), X, y, cv=2)
        assert found.model.coef_.all() == (sparsity == "allowed") and found.model.coef_.any()
        found.report(tmp_path / "report.html")
        texts[sparsity] = Read((tmp_path / "report.html").read_text()).text
    assert "This model is not sparse" in texts["allowed"] and "This sparsity has a cost" in texts["required"]
    scores = found.model.sparsity_scores_
    assert scores["chosen"] <= scores["sparse"] < scores["best"]


def test_required_sparsity_warns_where_it_leaves_nothing(rng):
    X = rng.standard_normal((60, 3, 2))
    with pytest.warns(UserWarning, match="either dense or empty"):
        TensorGLMCV([1], alphas=[0.01, 100], sparsity="required").fit(X, X.sum((1, 2)))


def test_a_cox_model_takes_the_options(rng):
    X, signal, _ = connectomes(rng)
    y = np.rec.fromarrays([rng.random(100) < 0.8, rng.exponential(np.exp(-signal / 2))], names="event,time")
    model = TensorGLMCV([1], cv=3, standardize="auto", symmetric=True, sparsity="required").fit(X, y)
    assert model.score(X, y) > 0.7 and not model.coef_.all()
    assert_allclose(model.coef_, model.coef_.T, atol=1e-12)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (TensorGLMCV(standardize="yes"), "standardize must be"),
        (TensorGLM(standardize="auto"), "standardize"),
        (TensorGLMCV(sparsity=True), "sparsity"),
        (TensorGLMCV(standardize="whiten", sparsity="required"), "mixes the entries"),
        (TensorGLMCV(l1_ratio=0, sparsity="required"), "no candidate has a zero"),
        (TensorGLM(symmetric="yes"), "symmetric"),
    ],
)
def test_bad_arguments(rng, model, cause):
    with pytest.raises(ValueError, match=cause):
        model.fit(*connectomes(rng, 30)[:2])


def test_a_bootstrap_that_retunes_keeps_the_scaling(rng):
    X = 1000 * rng.standard_normal((60, 3, 3))
    y = X[:, 0, 0] / 1000 + rng.standard_normal(60)
    model = TensorGLMCV(ranks=1, alphas=3, cv=3, standardize="auto").fit(X, y)
    with mock.patch("tensorreg.inference.refits.fit_all", wraps=refits.fit_all) as fitted:
        bootstrap(model, X, y, n_resamples=2, retune=True)
    assert [call.args[0].standardize for call in fitted.call_args_list] == [model.standardize_] * 2
