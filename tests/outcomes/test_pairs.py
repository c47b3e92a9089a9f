"""Every model with every kind of outcome: the pair works throughout, or one check refuses it."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from statsmodels.api import OLS, add_constant

import tensorreg
from tensorreg.inference.outer.studies import fit_rows, read_study
from tests.runner.command import arrays, attempt, run

N = 72
KINDS = ("numbers", "classes", "grades", "several", "survival")
REFUSED = [("glm", "grades"), ("glm", "several")]
PAIRS = [(model, kind) for model in ("ridge", "auto", "ensemble", "glm") for kind in KINDS]
WORKING = [pair for pair in PAIRS if pair not in REFUSED]
GRADES = ["mild", "moderate", "grave"]

pytestmark = pytest.mark.filterwarnings("ignore::tensorreg.selection.GridEdgeWarning")


def make(model, kind):
    labels = kind in ("classes", "grades")
    if model == "glm":
        return tensorreg.TensorLogisticRegression(alpha=0.02) if labels else tensorreg.TensorGLM(alpha=0.02)
    names, options = {
        "ridge": (("TensorRidge", "TensorRidgeClassifier"), {"priors": "independent"}),
        "auto": (("AutoTensorRegressor", "AutoTensorClassifier"), {"candidates": ["ridge", "focused"]}),
        "ensemble": (("TensorEnsembleRegressor", "TensorEnsembleClassifier"), {"views": ["strongest"]}),
    }[model]
    return getattr(tensorreg, names[labels])(**options, **({"ordinal": True} if kind == "grades" else {}))


def outcome(kind, signal, rng):
    thirds = np.array(GRADES)[np.digitize(signal, np.quantile(signal, [1 / 3, 2 / 3]))]
    time = rng.exponential(np.exp(-1.5 * signal))
    return {
        "numbers": pd.Series(signal),
        "classes": pd.Series(thirds),
        "grades": pd.Series(pd.Categorical(thirds, GRADES, ordered=True)),
        "several": pd.DataFrame({"a": signal, "b": 100 * (signal + 0.3 * rng.standard_normal(len(signal)))}),
        "survival": pd.DataFrame({"Event": time < 4, "Time": time.clip(max=4)}),
    }[kind]


def study(kind, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((N, 3, 2))
    age = rng.standard_normal(N)
    return X, outcome(kind, 1.5 * X[:, 0, 0] + 0.3 * (age + rng.standard_normal(N)), rng), age


@pytest.mark.parametrize(("model", "kind"), WORKING)
def test_a_pair_is_evaluated_tested_stored_and_validated(model, kind, tmp_path):
    X, y, age = study(kind)
    result = tensorreg.evaluate(make(model, kind), X, y, age, cv=2)
    assert result.answer["score"] > max(result.answer["covariates_score"] + 0.15, 0.7)
    tensorreg.save(result.model, tmp_path / "model")
    loaded = tensorreg.load(tmp_path / "model")
    assert_array_equal(loaded.predict(X, age), make(model, kind).fit(X, y, age).predict(X, age))
    assert hasattr(loaded, "predict_survival") == (kind == "survival")
    assert tensorreg.evaluate(loaded, *study(kind, seed=1), cv="prefit").answer["score"] > 0.7
    test = tensorreg.permutation_test(make(model, kind), X, y, age, n_permutations=2, cv=2)
    assert test.score > test.null_scores.max() + 0.1


@pytest.mark.parametrize(("model", "kind"), [pair for pair in WORKING if pair[0] != "ensemble"])
def test_the_bootstrap_takes_every_outcome_of_its_model(model, kind):
    X, y, age = study(kind)
    result = tensorreg.bootstrap(make(model, kind), X, y, age, n_resamples=4)
    rows = np.abs(result.resampled_factors[-2][:, :, 0])
    assert (rows[:, 0] > 0.8).all()
    assert np.ptp(result.resampled_weights[:, 0]) > 0


@pytest.mark.parametrize("kind", KINDS)
def test_entry_test_takes_every_outcome(kind):
    X, y, age = study(kind)
    result = tensorreg.entry_test(X, y, age, n_permutations=99)
    assert np.argwhere(result.pvalues <= 0.02).tolist() == [[0, 0]]
    assert result.statistics[0, 0] > 4


def test_several_outcomes_have_the_f_statistic_of_a_joint_regression():

    X, y, _ = study("several")
    expected = OLS(X[:, 1, 1], add_constant(y)).fit().fvalue
    assert tensorreg.entry_test(X, y, n_permutations=9).statistics[1, 1] == pytest.approx(expected)


@pytest.mark.parametrize(("model", "kind"), WORKING)
def test_held_out_samples_do_not_reach_their_folds_model(model, kind, rng):
    X, y, age = study(kind)
    X[rng.random(X.shape) < 0.05] = np.nan
    estimator = make(model, kind).set_params(missing="impute")
    train = np.arange(48)
    other_X, other_y, other_age = study(kind, seed=2)
    changed = (
        np.r_[X[:48], 50 * other_X[48:]],
        pd.concat([y[:48], other_y[48:]]),
        np.r_[age[:48], other_age[48:]],
    )
    fits = [
        fit_rows(estimator, read_study(estimator, *given[:2], covariates=given[2]), train)
        for given in ((X, y, age), changed)
    ]
    scores = [getattr(fit, "decision_function", fit.predict)(other_X, other_age) for fit in fits]
    assert_array_equal(*scores)


@pytest.mark.parametrize(
    ("model", "kind", "advice"),
    [
        (
            tensorreg.TensorGLMCV(),
            "several",
            "Use TensorRidge, AutoTensorRegressor or TensorEnsembleRegressor",
        ),
        (tensorreg.TensorGLM(family="poisson"), "survival", "an event and time. Use TensorRidge"),
        (tensorreg.SURFRegressor(), "survival", "for a sparse model TensorGLMCV"),
        (tensorreg.MultiwayDWD(), "several", "Use TensorRidge"),
        (tensorreg.TensorRidgeClassifier(), "survival", "Use TensorRidge"),
        (tensorreg.AutoTensorSurvival(), "numbers", "takes an event and time.* Use TensorRidge"),
        (tensorreg.TensorRidge(), "classes", "For class labels use TensorRidgeClassifier"),
        (tensorreg.TensorEnsembleClassifier(), "numbers", "For a quantity use TensorRidge"),
    ],
)
def test_a_pair_that_makes_no_sense_names_the_model_to_use(model, kind, advice):
    X, y, _ = study(kind)
    for use in (model.fit, lambda X, y: tensorreg.evaluate(model, X, y)):
        with pytest.raises(ValueError, match=advice):
            use(X, y)


@pytest.mark.parametrize("model", ["ridge", "auto", "ensemble", "glm"])
def test_a_refit_to_another_kind_forgets_the_first(model):
    X, y, _ = study("survival")
    estimator = make(model, "numbers").fit(X, y)
    with pytest.raises(ValueError, match="takes an event and time"):
        estimator.score(X, X[:, 0, 0])
    estimator.fit(X, X[:, 0, 0])
    assert sorted(vars(estimator)) == sorted(vars(clone(estimator).fit(X, X[:, 0, 0])))


@pytest.mark.parametrize(("model", "kind"), WORKING)
def test_autocast_changes_no_answer(model, kind):
    X, y, age = study(kind)
    X = torch.tensor(X, dtype=torch.float32)

    def scores():
        fit = make(model, kind).fit(X, y, age)
        return getattr(fit, "decision_function", fit.predict)(X, age)

    with torch.autocast("cpu"):
        found = scores()
    assert_array_equal(found, scores())


def test_falling_grades_keep_their_order_in_every_loop():
    X, y, _ = study("grades")
    falling = pd.Categorical(3 - y.cat.codes, [3, 2, 1], ordered=True)
    model = tensorreg.TensorRidgeClassifier(ordinal=True)
    expected = tensorreg.evaluate(model, X, y, cv=2).scores["concordance"]
    steps = tensorreg.preprocessing.Center()

    for estimator in (model, make_pipeline(steps, model)):
        for given in (falling, pd.Series(falling), pd.DataFrame({"grade": falling})):
            with warnings.catch_warnings(action="ignore"):
                result = tensorreg.evaluate(estimator, X, given, cv=2)
            assert result.scores["concordance"] == pytest.approx(expected)
            assert result.model.classes_.tolist() == [3, 2, 1]
    assert expected > 0.9
    assert tensorreg.entry_test(X, falling, n_permutations=9).statistics[0, 0] > 4


def test_outcomes_or_covariates_of_one_name_are_refused():
    X, y, age = study("several")
    for use in (
        tensorreg.TensorRidge().fit,
        lambda *data: tensorreg.evaluate(tensorreg.TensorRidge(), *data),
    ):
        with pytest.raises(ValueError, match="y has several columns named 'a'"):
            use(X, y.set_axis(["a", "a"], axis=1))
        with pytest.raises(ValueError, match="covariates has several columns named 'z'"):
            use(X, y, pd.DataFrame({"u": age, "v": np.where(age > 0, "p", "q")}).set_axis(["z", "z"], axis=1))


def test_event_and_time_beside_other_columns_are_never_regressed_as_numbers():
    X, y, age = study("survival")
    with pytest.raises(ValueError, match="pass only event and time"):
        tensorreg.TensorRidge().fit(X, y.assign(age=age))
    expected = tensorreg.AutoTensorSurvival(["ridge"]).fit(X, y.assign(age=age)).coef_
    assert_allclose(tensorreg.TensorRidge().fit(X, y).coef_, expected, atol=1e-10)


RUNNER = {
    "grades": ["data.target=y", "task.kind=ordinal", "data.grades=[mild,moderate,grave]"],
    "several": ["data.target=[a,b]"],
    "survival": ["data.target=Time", "data.event=Event"],
}
QUICK = {
    "ridge": ["model.priors=independent", "task.entry_test=19", "task.bootstrap=2"],
    "ensemble": ["model.views=[strongest]"],
    "glm": ["model.ranks=[1]", "model.alphas=[0.02,0.2]", "task.bootstrap=2", "task.stability=false"],
}


def runner_data(folder, kind):
    X, y, _ = study(kind)
    return [*arrays(folder, X, y.to_frame("y") if y.ndim == 1 else y), *RUNNER[kind]]


@pytest.mark.parametrize(
    ("model", "kind"), [(model, kind) for model, kind in WORKING if model in QUICK and kind in RUNNER]
)
def test_the_runner_fits_reports_and_applies(model, kind, tmp_path):
    data = runner_data(tmp_path, kind)
    result = run(tmp_path / "out", f"model={model}", "task.folds=2", *QUICK[model], *data)
    assert result.metrics["answer"]["score"] > 0.7
    assert not [warning for warning in result.metrics["warnings"] if "failed" in warning]
    if model == "ridge":
        assert tensorreg.load(result.folder / "model.safetensors").priors == "independent"
    given = [word for word in data if not word.startswith("task.")]
    applied = run(
        tmp_path / "new", "task=predict", f"checkpoint={result.folder}", "task.report=false", *given
    )
    assert applied.metrics["answer"]["score"] > 0.7


def test_the_runner_names_the_model_to_use(tmp_path):
    assert "model=ridge" in attempt(tmp_path / "no", "model=glm", *runner_data(tmp_path, "several")).err
