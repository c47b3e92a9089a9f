import numpy as np
import pandas as pd
import pytest
import sklearn
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GroupKFold, cross_val_score

import tensorreg
from tensorreg import TensorEnsembleClassifier, TensorEnsembleRegressor
from tests.kernels.simulated import simulated_gpu
from tests.report.reading import Read


def page_of(found, folder):
    found.report(folder / "report.html")
    return Read((folder / "report.html").read_text())


def runs_of_different_gain(rng, runs=7):
    groups = np.arange(30 * runs) // 30
    y = np.arange(30 * runs) % 2
    X = rng.standard_normal((len(y), 8, 64))
    X[:, 0] *= 1 + 0.3 * y[:, None]
    gains = np.exp(0.5 * rng.standard_normal((runs, 8, 1)))
    return rng.standard_normal((8, 8)) @ X * gains[groups], y, groups


def auc_within(groups, y, scores):
    return np.mean([roc_auc_score(y[groups == run], scores[groups == run]) for run in np.unique(groups)])


@pytest.mark.filterwarnings("ignore:Sample", "ignore:.*outside")
@pytest.mark.parametrize("seed", range(2))
def test_the_good_view_is_kept_where_runs_differ_in_gain(seed):
    X, y, groups = runs_of_different_gain(np.random.default_rng(seed))
    scores = []
    for views in (["linear", "covariance", "radial", "ranks"], ["covariance"]):
        model = TensorEnsembleClassifier(views).fit(X[:120], y[:120], groups=groups[:120])
        scores.append(auc_within(groups[120:], y[120:], model.decision_function(X[120:])))
    assert scores[0] > scores[1] - 0.02 > 0.6


@pytest.mark.parametrize("design", ["plain", "pairs", "covariate"])
def test_on_noise_the_result_is_the_linear_model(design):
    alone = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X, y, age = rng.standard_normal((60, 3, 16)), rng.standard_normal(60), rng.standard_normal(60)
        given = {
            "plain": {"y": y},
            "pairs": {"y": np.tile([0.0, 1.0], 30), "groups": np.arange(60) // 2},
            "covariate": {"y": y + 2 * age, "covariates": age},
        }[design]
        views = ["linear", "strongest", "covariance", "power", "radial"]
        alone.append(TensorEnsembleRegressor(views, cv=2).fit(X, **given).blend_["linear"] == 1)
    assert all(alone)


@pytest.mark.parametrize("time_mode", [0, 1])
def test_held_out_samples_settle_an_unclear_time_mode(rng, time_mode):
    X, y = rng.standard_normal((60, 16, 16)), np.arange(60) % 2
    X[np.arange(60), y] *= 2  # the louder channel differs, and the total power does not
    model = TensorEnsembleClassifier(["covariance"]).fit(X if time_mode else X.swapaxes(1, 2), y)
    assert model.time_mode_ == time_mode and "held-out" in model.time_mode_reasons_[""]


def test_a_connectome_is_read_in_the_tangent_space_and_drawn_as_edges(rng, tmp_path):
    y = rng.standard_normal(80)
    sources = rng.standard_normal((80, 6, 200)) * np.exp(rng.standard_normal((80, 6, 1)))
    sources[:, 0] = rng.standard_normal((80, 200)) * np.exp(y / 2)[:, None] / 5
    series = rng.standard_normal((6, 6)) @ sources
    nodes = list("abcdef")
    X = xr.DataArray(series @ series.swapaxes(1, 2), {"from": nodes, "to": nodes}, ["id", "from", "to"])
    found = tensorreg.evaluate(TensorEnsembleRegressor(["linear", "tangent"], cv=2), X, y, cv=2)
    assert found.scores["r2"] > 0.6 > 0.3 > found.variants[0].scores["r2"]
    assert "The edges that correlate most" in page_of(found, tmp_path).text
    tensorreg.save(found.model, tmp_path / "model")
    assert_allclose(tensorreg.load(tmp_path / "model").predict(X), found.model.predict(X))


def test_patches_are_pooled_and_the_model_is_stored(rng, tmp_path):
    centres = rng.standard_normal((240, 1, 1, 3))
    X = centres + rng.standard_normal((240, 5, 5, 3))
    y = np.square(centres).sum((1, 2, 3)) > 2.4
    model = TensorEnsembleClassifier(["radial", "pooled"]).fit(X[:120], y[:120])
    tensorreg.save(model, tmp_path / "model")
    assert model.blend_["pooled"] > 0.5 and tensorreg.load(tmp_path / "model").score(X[120:], y[120:]) > 0.8


def test_gaps_count_only_on_request_and_the_report_says_so(rng, tmp_path):
    X, y = rng.standard_normal((80, 3, 4)), np.arange(80) % 2
    X[y == 1, :, 3] = np.nan
    assert "gaps" not in TensorEnsembleClassifier(cv=2).fit(X, y).blend_
    shuffled = xr.DataArray(X, {"id": [f"p{at}" for at in rng.permutation(80)]}, ["id", "lab", "visit"])
    found = tensorreg.evaluate(TensorEnsembleClassifier(["auto", "gaps"], cv=2), shuffled, y, cv=2)
    assert found.scores["auc"] == 1 and found.model.blend_["gaps"] > 0.3
    assert "can give the outcome away" in page_of(found, tmp_path).text


def subjects_with_offsets(rng):
    groups = np.arange(120) // 10
    y = np.arange(120) % 2
    X = rng.standard_normal((120, 3, 16)) + 3 * rng.standard_normal((12, 3, 16))[groups]
    X[:, 0] += 0.6 * y[:, None]
    return X, y, groups


def test_recentring_removes_a_subjects_offset_in_every_fold(rng, tmp_path):
    X, y, groups = subjects_with_offsets(rng)
    plain = TensorEnsembleClassifier(["linear", "power", "radial"], cv=2)
    found = tensorreg.evaluate(clone(plain).set_params(recenter=True), X, y, groups=groups, cv=2)
    assert (
        found.scores["auc"] > 0.85 > 0.8 > tensorreg.evaluate(plain, X, y, groups=groups, cv=2).scores["auc"]
    )
    text = page_of(found, tmp_path).text
    assert "recenter is on" in text and "Time was taken to run along mode 2 (time_mode=1)" in text


@pytest.mark.filterwarnings("ignore:Sample")
def test_a_recentred_prediction_depends_on_its_own_group_alone(rng):
    X, y, groups = subjects_with_offsets(rng)
    model = TensorEnsembleRegressor(["strongest", "covariance", "radial"], recenter=True)
    whole = model.fit(X, 1.0 * y, groups=groups).predict(X, groups=groups)
    assert_allclose(model.predict(X[:10], groups=np.zeros(10)), whole[:10], atol=1e-9)
    assert_allclose(np.mean(model.predict_interval(X, groups=groups), 0), whole, atol=1e-9)
    ids = pd.Index([f"t{at}" for at in range(120)], name="id")
    labelled = xr.DataArray(X, {"id": ids}, ["id", "channel", "step"])
    backwards = {
        "y": pd.Series(1.0 * y, ids)[::-1],
        "groups": pd.Series(groups, ids).sample(frac=1, random_state=0),
    }
    assert model.score(labelled, **backwards) == pytest.approx(model.score(X, y, groups=groups))
    with simulated_gpu():
        on_gpu = clone(model).set_params(device="cuda").fit(X, 1.0 * y, groups=groups)
        assert_allclose(on_gpu.predict(X, groups=groups), whole, atol=1e-6)


def test_recentring_says_when_it_cannot_work(rng):
    X, y, groups = subjects_with_offsets(rng)
    model = TensorEnsembleClassifier(["strongest"], recenter=True)
    with pytest.raises(ValueError, match="needs groups"):
        model.fit(X, y)
    with pytest.warns(UserWarning, match="y is the same for all the samples of each group"):
        model.fit(X, groups % 2, groups=groups)
    with pytest.raises(ValueError, match="needs groups"):
        model.predict(X)
    with pytest.warns(UserWarning, match="have one sample"):
        model.predict(X[:1], groups=[0])


@pytest.mark.parametrize("recenter", [False, True])
def test_scikit_learn_routes_the_groups(rng, recenter):
    X, y, groups = subjects_with_offsets(rng)
    model = TensorEnsembleClassifier(["strongest"], recenter=recenter)
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(
            model, X, y, cv=GroupKFold(2), params={"groups": groups}, error_score="raise"
        )
    assert (scores.mean() > 0.7) == recenter
