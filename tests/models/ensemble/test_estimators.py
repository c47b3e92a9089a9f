import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.metrics import r2_score, roc_auc_score

import tensorreg
from tensorreg import AutoTensorRegressor, TensorEnsembleClassifier, TensorEnsembleRegressor
from tensorreg.models.blend.judge import Judge, Part
from tensorreg.models.blend.rule import Rule, blend
from tensorreg.models.ensemble.fitting import _views_rule
from tensorreg.outcomes.fitting.working import WorkingClasses
from tensorreg.samples import StreamedSamples
from tests.kernels.simulated import simulated_gpu
from tests.report.reading import Read
from tests.runner.command import run, signal


def two_classes():
    """A judge of 40 samples, whose classes alternate."""
    members = torch.eye(2, dtype=torch.float64).repeat(1, 20)
    working = WorkingClasses(np.arange(40) % 2, np.ones(40), np.arange(2))
    return Judge(working, members, members.sum(0), True)


def rhythm(n, rng):
    """One channel has a rhythm of random phase, which is stronger in one class."""
    y, time = np.arange(n) % 2, np.arange(96) / 96
    X = rng.standard_normal((n, 4, 96))
    X[:, 1] += (0.3 + 0.6 * y[:, None]) * np.sin(2 * np.pi * (12 * time + rng.random((n, 1))))
    return xr.DataArray(X, {"channel": list("abcd"), "time": time}, ["trial", "channel", "time"]), y


def test_band_power_is_found_stored_and_reported(rng, tmp_path):
    X, y = rhythm(160, rng)
    found = tensorreg.evaluate(TensorEnsembleClassifier(), X, y, cv=2)
    model, (linear,) = found.model, found.variants
    assert found.scores["auc"] > 0.9 and linear.scores["auc"] < 0.65 and model.blend_["linear"] < 0.3
    assert sum(model.blend_.values()) == pytest.approx(1) and not hasattr(model, "coef_")
    tensorreg.save(model, tmp_path / "model")
    turned = X.transpose("trial", "time", "channel").isel(channel=[3, 2, 1, 0])
    assert_allclose(
        tensorreg.load(tmp_path / "model").predict_proba(turned), model.predict_proba(X), atol=1e-9
    )
    found.report(tmp_path / "report.html")
    page = Read((tmp_path / "report.html").read_text())
    assert page.row("linear model alone") and any(
        row[0].startswith("b × ") or " × b" in row[0] for row in page.rows
    )


def test_where_the_linear_model_is_enough_the_result_is_that_model():
    (X, y), new = signal(100, (6, 14)), signal(50, (6, 14), 1)[0]
    model = TensorEnsembleRegressor().fit(X, y)
    assert model.blend_["linear"] == 1 and not model.views_
    assert_allclose(model.predict(new), AutoTensorRegressor().fit(X, y).predict(new), atol=1e-9)


@pytest.mark.parametrize(
    ("size", "arrays", "alone"), [(0.002, 1, True), (0.3, 1, False), (0.3, 3, True), (2.0, 3, False)]
)
def test_a_steady_but_tiny_lead_earns_a_view_no_share(size, arrays, alone):
    judge = two_classes()
    members, ones = judge.targets, judge.weights
    parts = {
        "linear": Part(None, 0 * members[:1], ones),
        "power": Part(None, size * members.diff(dim=0) * torch.linspace(0.8, 1.2, 40), ones),
    }
    assert (blend(judge, parts, _views_rule(arrays)).shares["linear"] == 1) == alone


def test_a_blend_is_never_surer_than_its_parts():
    judge = two_classes()
    ones, signs = judge.weights, judge.targets.diff(dim=0)
    lucky = dict.fromkeys("ab", Part(None, 0.1 * signs, ones))
    assert blend(judge, lucky, Rule()).multipliers == pytest.approx({"a": 0.5, "b": 0.5})
    assert blend(judge, lucky, Rule(may_raise_confidence=True)).multipliers["a"] > 1
    rash = dict.fromkeys("ab", Part(None, 9 * signs * (1 - 2 * (torch.arange(40) < 8)), ones))
    assert blend(judge, rash, Rule()).multipliers["a"] < 0.1


@pytest.mark.filterwarnings("ignore:Sample")
def test_outlying_samples_wreck_neither_the_fit_nor_the_predictions():
    (X, y), (new, truth) = signal(100), signal(100, seed=1)
    X[3], y[7], new[0] = 1e4 * X[3], 9999, 1e4 * new[0]
    model = TensorEnsembleRegressor().fit(X, y)
    assert model.score(new, truth) > 0.7
    lower, upper = model.predict_interval(new)
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.8


def several(n, rng):
    ids, parts = np.array([f"p{at}" for at in range(n)]), rng.standard_normal((2, n))
    X = {
        "genes": rng.standard_normal((n, 5, 4)),
        "gut": rng.standard_normal((n, 7)),
        "noise": rng.standard_normal((n, 3, 3)),
    }
    X["genes"][:, 0, 0], X["gut"][:, 2] = parts
    named = {name: xr.DataArray(own, {"id": ids}, ["id", *"uv"[: own.ndim - 1]]) for name, own in X.items()}
    return named, pd.Series(parts.sum(0) + 0.3 * rng.standard_normal(n), pd.Index(ids, name="id"))


def test_several_arrays_add_up_and_are_matched_by_id(rng, tmp_path):
    (X, y), (new, truth) = several(120, rng), several(200, rng)
    model = TensorEnsembleRegressor("linear").fit(X | {"gut": X["gut"][::-1][:100]}, y)
    assert model.score(new, truth) > 0.85 and model.blend_["noise/linear"] < 0.3
    tensorreg.save(model, tmp_path / "model")
    lacking = tensorreg.load(tmp_path / "model").predict(new | {"gut": new["gut"][:100]})
    assert_allclose(lacking[:100], model.predict(new)[:100], atol=1e-9)
    assert 0.3 < r2_score(truth[100:], lacking[100:]) < 0.6
    with pytest.raises(ValueError, match="Give each of them ids"):
        model.fit({"a": np.ones((5, 2)), "b": np.ones((4, 2))}, np.arange(5))


@pytest.mark.parametrize("classes", [0, 2, 3])
def test_merely_having_an_array_predicts_nothing(rng, classes):
    X, has = (
        {"genes": rng.standard_normal((400, 2)), "gut": rng.standard_normal((400, 2))},
        np.arange(400) < 200,
    )
    y = X["gut"][:, 0] + 0.7 * has + rng.standard_normal(400)
    y = np.digitize(y, np.quantile(y, np.arange(1, classes) / classes)) if classes else y
    X["gut"][~has] = np.nan
    model = (TensorEnsembleClassifier if classes else TensorEnsembleRegressor)("linear").fit(X, y)
    eta = (model.decision_function if classes else model.predict)(X)
    eta = eta[:, 2] - eta[:, 0] if classes == 3 else eta
    assert abs(eta[has].mean() - eta[~has].mean()) < 0.25 * eta[has].std() and eta[has].std() > 0.5


def test_the_runner_takes_several_sources(rng, tmp_path):
    X, y = several(70, rng)
    y.rename("score").to_frame().assign(site=rng.choice(["u", "v"], 70)).to_csv(tmp_path / "y.csv")
    X["gut"][10:].to_pandas().add_prefix("otu").to_csv(tmp_path / "gut.csv")
    X["genes"].to_dataframe("level").to_csv(tmp_path / "genes.csv")
    genes = f"genes:{{name:table,path:{tmp_path}/genes.csv,sample:id,modes:[u,v],value:level}}"
    data = [
        "data=several",
        f"data.arrays={{{genes},gut:{{x:{tmp_path}/gut.csv}}}}",
        f"data.y={tmp_path}/y.csv",
    ]
    data += ["data.id=id", "data.target=score", "data.covariates=[site]"]
    result = run(tmp_path / "out", "model=ensemble", "model.views=[linear]", "task.folds=2", *data)
    assert {own["name"] for own in result.metrics["variants"]} == {"without genes", "without gut"}
    assert all(own["lead"]["difference"] > 0.2 for own in result.metrics["variants"])
    assert "What each array adds" in result.page and len(result.table("predictions")) == 70
    applied = run(tmp_path / "new", "task=predict", f"checkpoint={result.folder}", *data)
    assert applied.metrics["scores"]["r2"] > 0.7 and "lower" in applied.table("predictions")


def test_covariates_weights_groups_and_gaps(rng):
    (X, y), age = rhythm(240, rng), rng.standard_normal(240)
    X, y = X.values, np.where(age > 1.3, 2, y)
    X[rng.random(X.shape) < 0.03] = np.nan
    given = age[:160], rng.uniform(0.5, 2, 160), np.arange(160) // 4
    chances = (
        TensorEnsembleClassifier(class_weight="balanced")
        .fit(X[:160], y[:160], *given)
        .predict_proba(X[160:], age[160:])
    )
    assert roc_auc_score(y[160:], chances, multi_class="ovr") > 0.9


def test_streamed_samples_a_gpu_and_tensors_give_the_same_fit(rng):
    X, y = rhythm(40, rng)
    X, model = X.values, TensorEnsembleClassifier(["covariance", "power", "filters", "ranks"])
    expected = clone(model).fit(X, y).decision_function(X)
    with torch.device("meta"):
        assert_allclose(
            clone(model).fit(StreamedSamples(X, "cpu"), y).decision_function(X), expected, atol=1e-6
        )
    assert isinstance(clone(model).fit(X, y).predict(torch.tensor(X)), torch.Tensor)
    with simulated_gpu():
        assert_allclose(model.set_params(device="cuda").fit(X, y).decision_function(X), expected, atol=1e-6)


def test_the_voxels_of_a_small_scan_get_no_covariance_unasked(rng):
    X, y = rng.standard_normal((20, 12, 7, 7)), rng.standard_normal(20)
    assert "too few for a covariance of 49" in TensorEnsembleRegressor().fit(X, y).skipped_["bands"]
    assert TensorEnsembleRegressor(["covariance"]).fit(X, y).blend_ == {"covariance": 1}


def test_a_view_that_does_not_fit_is_skipped_aloud(rng):
    with tensorreg.memory_budget("1MB"), pytest.warns(UserWarning, match="'filters' is skipped"):
        assert (
            "memory budget"
            in TensorEnsembleClassifier(["power", "filters"]).fit(*rhythm(40, rng)).skipped_["filters"]
        )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"views": ["trees"]}, "views"),
        ({"views": ["power"]}, "does not apply"),
        ({"time_mode": "depth"}, "time_mode"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(ValueError, match=cause):
        TensorEnsembleRegressor(**options).fit(*signal(20))
