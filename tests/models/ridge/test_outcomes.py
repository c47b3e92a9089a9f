"""Several outcomes, and ordered grades."""

import numpy as np
import pandas as pd
import pytest
import tensorly
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.metrics import log_loss, r2_score
from statsmodels.miscmodels.ordinal_model import OrderedModel

import tensorreg
from tensorreg import AutoTensorClassifier, AutoTensorRegressor, TensorRidge, TensorRidgeClassifier
from tensorreg.objectives.ordinal import fit_odds
from tests.runner.command import arrays, attempt, run, signal

NAMES = ["none", "mild", "moderate", "severe"]


def related(n, rng):
    X = rng.standard_normal((n, 6, 5))
    common = X[:, 0].sum(1) / 2
    return X, common[:, None, None] * np.linspace(0.5, 1.5, 12).reshape(3, 4) + 2 * rng.standard_normal(
        (n, 3, 4)
    )


def test_a_fixed_penalty_is_scikit_learns_ridge(rng):
    X, y = related(40, rng)
    ours = TensorRidge("independent", alpha=5.0, standardize=False).fit(X, y)
    theirs = Ridge(5.0).fit(X.reshape(40, -1), y.reshape(40, -1))
    assert ours.coef_.shape == (3, 4, 6, 5) and ours.intercept_.shape == (3, 4)
    assert_allclose(ours.predict(X).reshape(40, -1), theirs.predict(X.reshape(40, -1)), atol=1e-8)


@pytest.mark.parametrize("kind", [TensorRidge, AutoTensorRegressor])
def test_outcomes_borrow_strength_whatever_their_units_and_gaps(kind, rng, tmp_path):
    (X, y), (new, truth), units = related(60, rng), related(500, rng), 10.0 ** np.arange(-6, 6).reshape(3, 4)
    apart = np.stack([TensorRidge().fit(X, own).predict(new) for own in y.reshape(60, -1).T], 1)
    model = kind().fit(X, y)
    assert model.score(new, truth) > r2_score(truth.reshape(500, -1), apart) + 0.02
    assert_allclose(kind().fit(X, y * units).predict(new) / units, model.predict(new), atol=1e-6)
    summary = tensorly.cp_to_tensor((model.weights_, model.factors_))
    assert np.corrcoef(summary.ravel(), model.coef_.ravel())[0, 1] > 0.8
    y[rng.random(y.shape) < 0.2] = np.nan
    tensorreg.save(kind().fit(X, y), tmp_path / "model")
    gapped = tensorreg.load(tmp_path / "model")
    lower, upper = gapped.predict_interval(new)
    assert gapped.score(new, truth) > model.score(new, truth) - 0.05
    assert 0.85 < np.mean((lower <= truth) & (truth <= upper)) < 0.95


def test_the_runner_takes_several_targets(rng, tmp_path):
    X, y = signal()
    table = pd.DataFrame({"a": y, "b": 100 * (y + rng.standard_normal(60)), "age": rng.random(60)})
    table.loc[3, "b"] = np.nan
    data = [*arrays(tmp_path, X, table), "data.target=[a,b]", "data.covariates=[age]"]
    result = run(tmp_path / "out", "model=auto", "task.folds=3", "task.permutations=19", *data)
    assert result.metrics["scores"]["r2"] > 0.75 and result.metrics["answer"]["pvalue"] == 0.05
    assert {"prediction_a", "observed_b", "baseline_b"} <= set(result.table("predictions"))
    applied = run(tmp_path / "new", "task=predict", f"checkpoint={result.folder}", *data[:3])
    assert {"lower_a", "upper_b"} <= set(applied.table("predictions")) and applied.metrics["scores"][
        "r2"
    ] > 0.8
    assert "model=ridge, model=auto or model=ensemble" in attempt(tmp_path / "no", "model=glm", *data).err


def test_proportional_odds_are_statsmodels(rng):
    columns = rng.standard_normal((2, 400)) * [[1], [30]] + 5
    codes = np.digitize(columns[0] + rng.logistic(size=400), [4, 5, 7])
    theirs = OrderedModel(codes, columns.T, distr="logit").fit(method="newton", disp=False)
    slopes, thresholds = fit_odds(columns, codes, np.ones(400), 4)
    assert_allclose(slopes, theirs.params[:2], atol=2e-3)
    assert_allclose(thresholds, theirs.model.transform_threshold_params(theirs.params)[1:-1], atol=1e-2)


@pytest.mark.parametrize("kind", [TensorRidgeClassifier, AutoTensorClassifier])
def test_grades_have_one_coefficient_and_a_lower_loss(kind, rng):
    X, latent = signal(1100)
    codes = np.digitize(latent + 2 * rng.logistic(size=1100), [-3, 0, 3])
    grades = pd.Categorical.from_codes(codes, NAMES, ordered=True)
    model, plain = kind(ordinal=True).fit(X[:100], grades[:100]), kind().fit(X[:100], codes[:100])
    assert (
        model.coef_.shape == (6, 5)
        and model.classes_.tolist() == NAMES
        and (np.diff(model.thresholds_) > 0).all()
    )
    chances = model.predict_proba(X[100:])
    assert log_loss(codes[100:], chances) < log_loss(codes[100:], plain.predict_proba(X[100:]))
    assert (model.predict(X[100:]) == model.classes_[chances.argmax(1)]).all()
    assert kind().fit(X[:100], grades[:100]).coef_.shape == (4, 6, 5)
    with pytest.raises(ValueError, match="have no order"):
        kind(ordinal=True).fit(X, np.asarray(grades))


def test_the_runner_suggests_and_takes_grades(tmp_path):
    X, y = signal(80)
    data = arrays(tmp_path, X, pd.DataFrame({"grade": np.array(NAMES)[np.digitize(y, [-3, 0, 3])]}))
    words, order = ["model=ridge", "task.folds=3", *data], f"data.grades=[{','.join(NAMES)}]"
    assert "task.kind=ordinal" in run(tmp_path / "plain", *words, order, "task.report=false").out
    assert "data.grades" in attempt(tmp_path / "no", *words, "task.kind=ordinal").err
    result = run(tmp_path / "out", *words, order, "task.kind=ordinal", "task.permutations=19")
    assert result.metrics["scores"]["concordance"] > 0.9 and "Confusion" in result.page
    assert (
        run(tmp_path / "new", "task=predict", f"checkpoint={result.folder}", *data).metrics["scores"]["mae"]
        < 0.3
    )
