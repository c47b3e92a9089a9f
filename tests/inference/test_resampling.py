import numpy as np
import pandas as pd
import pytest
import tensorly
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.utils import Bunch

import tensorreg
from tensorreg import (
    MultiwayDWD,
    MultiwayDWDCV,
    SURFRegressor,
    TensorGLM,
    TensorGLMCV,
    TensorLogisticRegression,
    bootstrap,
)
from tensorreg.datasets import make_dwd
from tensorreg.inference.alignment import Reference
from tensorreg.inference.resamples import Resamples
from tensorreg.models.dwd import search as dwd_cv
from tests.models.pitfalls import assert_resumes


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X, left, right = rng.standard_normal((80, 5, 4)), np.array([2, 1, 0, 0, 0]), np.array([1, -1, 0, 1])
    y = X @ right @ left + rng.standard_normal(80)
    factors = [vector / np.linalg.norm(vector) for vector in (left, right)]
    return Bunch(
        X=X, y=y, labels=np.where(y > 0, "up", "down"), factors=factors, Z=rng.standard_normal((80, 1))
    )


def rebuilt(result, number):
    factors = [factor[number] for factor in result.resampled_factors]
    return tensorly.cp_to_tensor((result.resampled_weights[number], factors))


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (MultiwayDWD(l1=0.02, tol=1e-8), "labels"),
        (MultiwayDWD(2, tol=1e-8, class_weight="balanced"), "thirds"),
        (TensorGLM(alpha=0.05, tol=1e-8), "y"),
        (TensorLogisticRegression(alpha=0.01, tol=1e-8), "thirds"),
        (SURFRegressor(1, l1=0.3, standardize=False), "y"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_each_resample_is_a_fit_to_repeated_rows(data, model, target):
    y = np.digitize(data.y, [-1.5, 1.5]) if target == "thirds" else data[target]
    result = bootstrap(model, data.X, y, data.Z, n_resamples=2, random_state=4)
    assert not hasattr(model, "module_")
    counts = Resamples(np.ones(80, bool), None, None if target == "y" else y, 4).counts(1)
    rows = np.repeat(np.arange(80), counts.astype(int))
    expected = clone(model).fit(data.X[rows], y[rows], data.Z[rows]).coef_
    assert_allclose(rebuilt(result, 1), expected, atol=1e-4 * abs(expected).max())
    assert not np.allclose(rebuilt(result, 0), expected, atol=0.01)


def test_intervals_cover_the_truth_and_frequencies_find_its_support(data):
    model = TensorGLM(alpha=0.15).fit(data.X, data.y)
    result = bootstrap(model, data.X, data.y, n_resamples=100, confidence=0.99)
    for mode, truth in enumerate(data.factors):
        assert_array_equal(result.factors[mode], model.factors_[mode])
        lower, upper, frequency = (
            part[mode][:, 0] for part in (result.lower, result.upper, result.frequency)
        )
        assert ((lower <= truth) & (truth <= upper) & (upper - lower < 0.3)).all()
        assert_allclose(lower, np.percentile(result.resampled_factors[mode][..., 0], 0.5, axis=0))
        assert frequency[truth == 0].max() < 0.9 < frequency[truth != 0].min()
    assert result.weights_lower < model.weights_ < result.weights_upper


def test_the_spread_matches_least_squares_theory(data):
    X = data.X[:, 0]
    y = X @ [1, 2, 0, -1] + np.random.default_rng(1).standard_normal(80)
    result = bootstrap(TensorGLM(), X, y, n_resamples=300)
    spread = (result.resampled_factors[0][..., 0] * result.resampled_weights).std(0)
    assert_allclose(spread, np.sqrt(np.diag(np.linalg.inv(X.T @ X))), rtol=0.3)


def test_components_are_matched_in_order_and_sign(rng):
    factors = [np.linalg.qr(rng.standard_normal((size, 3)))[0] for size in (5, 4, 6)]
    reference = Reference(np.array([3.0, 2.0, 1.0]), factors, by_class=False)
    signs = [[-1, 1], [-1, -1], [7, -4]]
    refit = [torch.tensor(factor[:, [2, 0]] * sign) for factor, sign in zip(factors, signs)]
    weights, *aligned = reference.align([refit])
    assert_allclose(weights, [4, 0, 7])
    for ours, factor in zip(aligned, factors):
        assert_allclose(ours, factor * [1, 0, 1], atol=1e-12)
    refit[0] *= -1  # the opposite component is not passed off as the same
    weights, *aligned = reference.align([refit])
    assert_allclose(
        tensorly.cp_to_tensor((weights, aligned)), tensorly.cp_to_tensor((None, [f.numpy() for f in refit]))
    )


def test_dense_matrix_components_are_compared_in_their_orthogonal_form(rng):
    X, coef = rng.standard_normal((200, 4, 3)), np.eye(4, 3) * [3, 1, 0]
    result = bootstrap(
        TensorGLM(2), X, np.tensordot(X, coef) + 0.3 * rng.standard_normal(200), n_resamples=20
    )
    assert_allclose(result.weights, [3, 1], atol=0.1)
    assert max((upper - lower).max() for lower, upper in zip(result.lower, result.upper)) < 0.15


def test_retuning_keeps_the_copies_of_a_sample_on_one_side(data, monkeypatch):
    folds, fold_weights = [], dwd_cv.fold_weights
    monkeypatch.setattr(
        dwd_cv, "fold_weights", lambda *given: folds.append(fold_weights(*given)) or folds[-1]
    )
    model = MultiwayDWDCV(l1s=[0.01, 0.1], l2s=[1], cv=3).fit(data.X, data.labels)
    bootstrap(model, data.X, data.labels, n_resamples=2)
    assert len(folds) == 1
    bootstrap(model, data.X, data.labels, n_resamples=2, retune=True)
    assert len(folds) == 3
    for train, held in folds[1:]:
        assert held.max() > 1
        assert not (train * held).any()
        assert ((train + held).sum(1) == 80).all()


@pytest.mark.parametrize(
    ("tuned", "plain", "target"),
    [
        (
            MultiwayDWDCV(l1s=[0.01, 0.1], l2s=[0.5], cv=3),
            lambda m: MultiwayDWD(l1=m.l1_, l2=m.l2_),
            "labels",
        ),
        (TensorGLMCV([1], alphas=[0.03, 0.3], cv=3), lambda m: TensorGLM(alpha=m.alpha_), "y"),
        (SURFRegressor(2, cv=3), lambda m: SURFRegressor(l1=m.l1_), "y"),
    ],
)
def test_a_tuned_model_keeps_its_choices(data, tuned, plain, target):
    tuned = clone(tuned).fit(data.X, data[target])
    ours, theirs = (bootstrap(model, data.X, data[target], n_resamples=2) for model in (tuned, plain(tuned)))
    assert_allclose(rebuilt(ours, 1), rebuilt(theirs, 1), atol=1e-9)


def test_resamples_keep_classes_and_groups_and_leave_out_weight_zero():
    used, classes, groups = np.arange(12) > 0, np.arange(12) >= 10, np.arange(12) // 2
    draws = np.array([Resamples(used, None, classes, 0).counts(number) for number in range(50)])
    assert (draws[:, 0] == 0).all()
    assert (draws[:, 1:10].sum(1) == 9).all()
    assert (draws[:, 10:].sum(1) == 2).all()
    mixed = Resamples(used | True, groups, np.arange(12) == 11, 0)
    draws = np.array([mixed.counts(number) for number in range(50)])
    assert_array_equal(draws[:, ::2], draws[:, 1::2])
    assert draws[:, 11].min() == 1 < draws[:, 11].max()


def test_offsets_and_weights_reach_the_refits(data, rng):
    offset, weights = rng.normal(0, 5, 80), np.arange(80) >= 20
    shifted = bootstrap(TensorGLM(), data.X, data.y + offset, None, weights, offset=offset, n_resamples=3)
    plain = bootstrap(TensorGLM(), data.X[20:], data.y[20:], n_resamples=3)
    assert_allclose(rebuilt(shifted, 2), rebuilt(plain, 2), atol=1e-3)


@pytest.mark.parametrize(("model", "target"), [(TensorGLM(tol=1e-8), "y"), (MultiwayDWD(tol=1e-8), "labels")])
def test_a_weight_is_that_many_copies(data, rng, model, target):
    counts, y = rng.integers(0, 4, 80), data[target]
    weighted = bootstrap(model, data.X, y, sample_weight=counts, n_resamples=3)
    repeated = bootstrap(model, np.repeat(data.X, counts, 0), np.repeat(y, counts), n_resamples=3)
    assert_allclose(weighted.resampled_factors[0], repeated.resampled_factors[0], atol=1e-4)


@pytest.mark.parametrize("weight", [2.5, 1e9])
def test_fractional_and_huge_weights_vary_as_their_copies_would(weight):
    draws = np.array([Resamples(np.full(40, weight), None, None, 0).counts(number) for number in range(100)])
    assert (draws.sum(1) == 40 * weight).all()
    assert draws.var() == pytest.approx(weight, rel=0.1)


def test_weights_that_sum_to_one_are_relative(data):
    with pytest.warns(UserWarning, match="sums to 1 over 80 samples"):
        shares = bootstrap(TensorGLM(), data.X, data.y, sample_weight=1 / 80, n_resamples=3)
    assert_allclose(rebuilt(shares, 2), rebuilt(bootstrap(TensorGLM(), data.X, data.y, n_resamples=3), 2))


def test_columns_are_matched_by_id_and_gaps_filled(data):
    ids, X = [f"s{index}" for index in range(80)], data.X[:, 0].copy()
    X[::9, 2] = np.nan
    model, groups = TensorGLM(missing="impute"), np.arange(80) // 3
    expected = bootstrap(model, X, data.y, data.Z, groups=groups, n_resamples=2)
    y, Z, groups = (pd.Series(np.ravel(each), ids)[::-1] for each in (data.y, data.Z, groups))
    result = bootstrap(model, pd.DataFrame(X, ids), y, Z, groups=groups, n_resamples=2)
    assert_allclose(rebuilt(result, 1), rebuilt(expected, 1))


@pytest.mark.parametrize("name", ["TensorRidge", "TensorRidgeClassifier", "AutoTensorRegressor"])
def test_dense_models_are_described_by_their_summary(data, name):
    model = getattr(tensorreg, name)(summary_rank=1)
    y, classes = (np.digitize(data.y, [-1.5, 1.5]),) * 2 if "Classifier" in name else (data.y, None)
    result = bootstrap(model, data.X, y, n_resamples=2)
    refit = clone(model).fit(data.X, y, sample_weight=Resamples(np.ones(80), None, classes, 0).counts(1))
    assert_allclose(rebuilt(result, 1), tensorly.cp_to_tensor((refit.weights_, refit.factors_)), atol=1e-6)


def test_an_intercept_only_model_has_no_components(data):
    result = bootstrap(MultiwayDWD(l1=99), data.X, data.labels, n_resamples=3)
    assert [part.shape for part in result.lower] == [(5, 0), (4, 0)]


def test_batches_and_the_default_device_change_nothing():
    data = make_dwd(30, (4, 3, 2), snr=1.0, dtype=np.float64)
    model = MultiwayDWD(l1=0.02, standardize=True).fit(data.X, data.y)
    whole = bootstrap(model, torch.tensor(data.X), data.y, n_resamples=4)
    with tensorreg.memory_budget("10KB"), torch.device("meta"):
        parts = bootstrap(model, data.X, data.y, n_resamples=4)
    assert_allclose(parts.resampled_factors[0], whole.resampled_factors[0], atol=1e-8)


def test_unconverged_fits_give_one_warning(data):
    model = MultiwayDWD().fit(data.X, data.labels).set_params(max_iter=1)
    with pytest.warns(ConvergenceWarning, match="3 of the 3") as caught:
        bootstrap(model, data.X, data.labels, n_resamples=3)
    assert len(caught) == 1


def test_an_interrupted_bootstrap_resumes(data, tmp_path, monkeypatch):
    monkeypatch.setattr("tensorreg.inference.resampling._LARGEST_BATCH", 2)
    model = MultiwayDWD().fit(data.X, data.labels)

    def run():
        return Bunch(coef_=bootstrap(model, data.X, data.labels, n_resamples=5).resampled_factors[0])

    assert_resumes(run, tmp_path, monkeypatch, [4, 14])


def test_bad_input(data):
    model = MultiwayDWD().fit(data.X, data.labels)
    for name, value in [
        ("n_resamples", 1),
        ("confidence", 95),
        ("retune", "no"),
        ("groups", [1]),
        ("offset", data.y),
    ]:
        with pytest.raises(ValueError, match=name):
            bootstrap(model, data.X, data.labels, **{name: value})
    with pytest.raises(ValueError, match="at least two groups"):
        bootstrap(model, data.X, data.labels, groups=np.zeros(80))
    with pytest.raises(ValueError, match="classes that the model was fitted to"):
        bootstrap(model, data.X, data.y > 0)
    with pytest.raises(ValueError, match=r"samples of shape \(5, 4\)"):
        bootstrap(model, data.X[:, :3], data.labels)
    with pytest.raises(TypeError, match="supervised estimators or decompositions; got Ridge"):
        bootstrap(Ridge(), data.X, data.y)
