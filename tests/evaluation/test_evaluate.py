import pickle
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn import metrics
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, LeaveOneGroupOut, RepeatedKFold, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import tensorreg
from tensorreg import TensorGLM, TensorRidge, TensorRidgeClassifier, evaluate
from tensorreg.estimator.imputer_fit import fit_imputer
from tests.report.reading import Read
from tests.runner.command import signal

QUIET = pytest.mark.filterwarnings("ignore")


def test_class_scores_are_scikit_learns(rng):
    (X, effect), weights = signal(90), rng.integers(1, 4, 90)
    y = np.where(effect + 3 * rng.standard_normal(90) > 0, "b", "a")
    found = evaluate(LogisticRegression(), X, y, sample_weight=weights, cv=3, positive="a")
    table, given = found.predictions, {"sample_weight": weights}
    areas, pairs = np.transpose(
        [
            (
                metrics.roc_auc_score(own["observed"], own["score"], sample_weight=own["weight"]),
                own.groupby("observed")["weight"].sum().prod(),
            )
            for _, own in table.groupby("fold")
        ]
    )
    assert found.scores == pytest.approx(
        {
            "auc": np.average(areas, weights=pairs),
            "accuracy": metrics.accuracy_score(y, table["prediction"], **given),
            "balanced_accuracy": metrics.balanced_accuracy_score(y, table["prediction"], **given),
            "sensitivity": metrics.recall_score(y, table["prediction"], pos_label="a", **given),
            "specificity": metrics.recall_score(y, table["prediction"], pos_label="b", **given),
            "brier": metrics.brier_score_loss(y == "b", table["probability_b"], **given),
            "log_loss": metrics.log_loss(y, table["probability_b"], **given),
        }
    )


@pytest.mark.parametrize(
    ("family", "link", "theirs"),
    [
        ("poisson", "auto", sm.families.Poisson()),
        ("binomial", "probit", sm.families.Binomial(sm.families.links.Probit())),
        ("gamma", "auto", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_the_covariates_alone_get_the_link_the_offset_and_the_weights(rng, family, link, theirs):
    X, (age, offset), weights = signal(200)[0], rng.standard_normal((2, 200)) / 2, rng.integers(1, 4, 200)
    draws = {"poisson": rng.poisson, "gamma": rng.exponential, "binomial": lambda m: rng.random(200) < m / 3}
    y = 1.0 * draws[family](np.exp(age + offset))
    model = TensorGLM(1, family=family, link=link, alpha=0.5)
    table = evaluate(model, X, y, age, weights, cv=2, offset=offset, baseline=False).predictions
    held, design = (table["fold"] == 1).to_numpy(), sm.add_constant(age)
    fit = sm.GLM(y[~held], design[~held], theirs, offset[~held], freq_weights=weights[~held]).fit()
    np.testing.assert_allclose(
        table["covariates_alone"][held], fit.predict(design[held], offset=offset[held]), 0.01
    )


def test_many_classes_get_a_multinomial_rival_and_one_statistic(rng):
    X, age = signal(200)[0], rng.standard_normal(200)
    y = np.digitize(age + X[:, 0, 0] + rng.standard_normal(200), [-2, 2])
    found = evaluate(TensorRidgeClassifier("independent"), X, y, age, cv=3, n_permutations=19)
    held = (found.predictions["fold"] == 1).to_numpy()
    plain = LogisticRegression(C=1e4).fit(age[~held, None], y[~held]).predict(age[held, None])
    assert (found.predictions["covariates_alone"][held] == plain).mean() > 0.97
    assert found.answer["score_name"] == "auc" and found.permutation_test.score == pytest.approx(
        found.scores["auc"]
    )


def test_the_true_model_of_events_beats_its_offset(rng):
    X, time = signal(300)[0], rng.uniform(-3, 1, 300)
    y = rng.poisson(np.exp(time + X[:, 1, 2]))
    answer = evaluate(TensorGLM(1, family="poisson", alpha=0.05), X, y, offset=time).answer
    assert answer["better_than_chance"] and answer["chance_score"] > 0.2


@pytest.mark.parametrize("model", [TensorRidge(), TensorGLM(1, alpha=0.1), Ridge()], ids=repr)
def test_a_held_out_site_is_scored_alike_whatever_it_is_called(rng, model):
    (X, effect), site = signal(80), np.arange(80) % 4
    y = effect + np.array([8, 0, -1, 1])[site]
    named = (pd.Series(np.array(list(names))[site], name="site") for names in ("abcd", "zbcd"))
    first, second = (evaluate(model, X, y, own, groups=site, cv=LeaveOneGroupOut()) for own in named)
    assert first.scores["r2"] == pytest.approx(second.scores["r2"], abs=0.03) and first.scores["r2"] > 0
    assert first.covariates_alone.scores == pytest.approx(second.covariates_alone.scores)
    assert first.by_group["samples"].tolist() == [20] * 4


def test_one_patient_out_ranks_the_patients(rng):
    patient = np.arange(480) // 40
    y = patient % 2
    X = 2 * rng.standard_normal((480, 4, 6)) + 0.15 * rng.standard_normal((12, 4, 6))[patient]
    X[:, 0] += 0.5 * y[:, None]
    found = evaluate(TensorRidgeClassifier(), X, y, groups=patient, cv=LeaveOneGroupOut())
    assert found.scores["auc"] > 0.58 and found.chance.scores["auc"] == 0.5
    assert np.ptp(found.predictions["probability_1"]) > 0.4


def test_copies_share_a_fold_and_near_twins_hedge_the_verdict(rng):
    X, y = np.tile(rng.standard_normal((40, 12, 10)), (2, 1, 1)), np.tile(rng.standard_normal(40), 2)
    with pytest.warns(UserWarning, match="80 samples.* are copies"):
        found = evaluate(Ridge(), X, y)
    folds = found.predictions["fold"].to_numpy()
    assert (folds[:40] == folds[40:]).all() and not found.answer["better_than_chance"]
    with pytest.warns(UserWarning, match="far closer to each other"):
        assert "near twins" in evaluate(Ridge(), X + 0.4 * rng.standard_normal(X.shape), y).answer["verdict"]


def test_clean_data_raise_no_warning(rng):
    for shape in ((2,), (3, 2), (20, 20)):
        X = rng.standard_normal((300, *shape))
        with warnings.catch_warnings(action="error"):
            evaluate(Ridge(), X, rng.standard_normal(300), baseline=False)


@pytest.mark.parametrize("model", [TensorRidge(), Ridge()], ids=repr)
def test_a_wild_target_is_named_once(model):
    X, y = signal()
    y[17] = 9999
    with pytest.warns(UserWarning, match="Sample 17") as caught:
        evaluate(model, X, y)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(StandardScaler(), LogisticRegression()),
        make_pipeline(FunctionTransformer(np.tanh), TensorRidgeClassifier()),
        GridSearchCV(TensorRidgeClassifier("independent"), {"alpha": [1.0, 10.0]}, cv=2),
        RandomForestClassifier(20, max_features=None),
    ],
    ids=["flat pipeline", "our pipeline", "search", "forest"],
)
def test_other_estimators_are_evaluated_and_reported(tmp_path, rng, model):
    (X, effect), age = signal(120), rng.standard_normal(120)
    found, again = (evaluate(model, X, effect + age > 0, age, baseline=False) for _ in range(2))
    assert found.answer["better_than_covariates"] and found.scores == again.scores
    assert pickle.loads(pickle.dumps(found.model)).classes_.tolist() == [False, True]
    found.report(tmp_path / "report.html")
    page = Read((tmp_path / "report.html").read_text())
    assert found.answer["verdict"] in page.text and page.row("Brier score")
    assert "srcdoc" in found._repr_html_() and found.answer["verdict"] in repr(found)
    assert evaluate(found.model, X, effect + age > 0, age, cv="prefit").scores["auc"] > 0.9


@pytest.mark.parametrize(
    "cv", [RepeatedKFold(n_splits=3, n_repeats=2), ShuffleSplit(4), ShuffleSplit(1, test_size=0.4)]
)
def test_any_splitter_gives_an_interval(cv):
    assert evaluate(LinearRegression(), *signal(120), cv=cv).answer["versus_chance"]["lower"] > 0.5


def test_a_splitter_that_cuts_through_groups_cannot_leak(rng):
    groups = np.tile(np.arange(40), 2)
    X = rng.standard_normal((40, 12, 10))[groups] + rng.standard_normal((80, 12, 10))
    with pytest.warns(UserWarning, match="both sides"):
        assert (
            evaluate(Ridge(), X, rng.standard_normal(40)[groups], groups=groups, cv=KFold(5)).scores["r2"]
            < 0.1
        )


def test_outside_data_get_plain_scores_with_an_interval():
    (X, y), (new, truth) = signal(), signal(seed=1)
    model = TensorRidgeClassifier().fit(X, y > 0)
    found = evaluate(model, new, truth > 0, cv="prefit", n_permutations=99)
    assert found.scores["auc"] == pytest.approx(
        metrics.roc_auc_score(truth > 0, model.decision_function(new))
    )
    assert (
        found.answer["versus_chance"]["lower"] > 0 and found.answer["pvalue"] == 0.01 and found.model is model
    )


def test_weak_evidence_is_not_shown(rng):
    X = rng.standard_normal((24, 2))
    answer = evaluate(LogisticRegression(), X, X[:, 0] + 1.5 * rng.standard_normal(24) > 0).answer
    assert answer["versus_chance"]["lower"] < 0 < answer["versus_chance"]["difference"]
    assert "not shown" in answer["verdict"] and answer["better_than_chance"] is False


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"groups": [np.nan, *range(59)]}, "groups is missing at position 0"),
        ({"groups": ["a", None, *"bc" * 29]}, "groups is missing at position 1"),
        ({"n_permutations": 10**9}, "could not finish"),
        ({"cv": "fitted"}, "prefit"),
        ({"cv": "prefit"}, "not fitted"),
        ({"positive": 1}, "predicts numbers"),
        ({"cv": KFold(3), "repeats": 2}, "must be a number"),
        ({"exchange": "all"}, "exchange"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(ValueError, match=cause):
        evaluate(TensorRidge(), *signal(), **options)


def test_what_is_shown_does_not_depend_on_units(tmp_path, rng):
    X = rng.standard_normal((150, 3, 8))
    y = X[:, 0, :3].sum(1) + 0.5 * rng.standard_normal(150)
    X[:, 2] *= 1000
    found = evaluate(TensorRidge(), X, y, cv=2)
    stable = tensorreg.stability_selection(tensorreg.TensorGLMCV(ranks=[1]), X, y)
    assert stable.selected[0].tolist() == [True, False, False]
    found.report(tmp_path / "report.html", stability=stable)
    rows = Read((tmp_path / "report.html").read_text()).rows
    first = next(place for place, row in enumerate(rows) if row[1:] == ["pattern", "weight"])
    assert {row[0] for row in rows[first + 1 : first + 4]} == {"0 × 0", "0 × 1", "0 × 2"}


def test_an_edge_is_listed_once(tmp_path, rng):
    X = rng.standard_normal((80, 6, 6)) * 1e-9
    X += X.transpose(0, 2, 1)
    evaluate(TensorRidge(), X, X[:, 1, 4] * 1e9, cv=2).report(tmp_path / "report.html")
    names = [row[0] for row in Read((tmp_path / "report.html").read_text()).rows]
    assert "1 × 4" in names and "4 × 1" not in names


def test_the_chosen_priors_can_be_passed_back():
    X, y = signal()
    model = TensorRidge(["smooth", "whitening"]).fit(X, y)
    assert TensorRidge(priors=model.priors_).fit(X, y).priors_ == model.priors_


def at_sites(sites, shifts, seed):
    """X and y differ by site alone, and the same way."""
    rng, site = np.random.default_rng(seed), np.arange(90) % len(sites)
    X, level = rng.standard_normal((90, 4, 3)), np.array(shifts)[site]
    table = pd.DataFrame({"age": rng.normal(60, 8, 90), "site": np.array(list(sites))[site]})
    return X + level[:, None, None], level + 0.1 * table["age"] + rng.standard_normal(90), table


@pytest.mark.parametrize("model", [TensorRidge(), tensorreg.TensorEnsembleRegressor(), Ridge()], ids=repr)
def test_the_model_of_an_evaluation_takes_its_table_and_a_new_site(tmp_path, model):
    X, y, table = at_sites("bac", [0, 3, 6], 0)
    fitted = evaluate(model, X, y, table, cv=0).model
    each = [fitted.predict(X, covariates=table.assign(site=site)[["site", "age"]]) for site in "abc"]
    with pytest.warns(UserWarning, match="'site' has 'd', which the fit never saw"):
        found = evaluate(fitted, X, y, table.assign(site="d"), cv="prefit")
    np.testing.assert_allclose(found.predictions["prediction"], np.mean(each, 0))
    found.report(tmp_path / "report.html")


@QUIET
def test_telling_two_new_sites_apart_does_not_add_to_the_site():
    X, y, table = at_sites("ab", [0, 0], 0)
    fitted = TensorRidge().fit(X, y + X.mean((1, 2)), table)
    found = evaluate(fitted, *at_sites("cd", [-3, 3], 1), cv="prefit", n_permutations=99)
    assert found.answer["better_than_chance"] and not found.answer["better_than_covariates"]
    assert found.by_group["group"].tolist() == ["site=c", "site=d"]


def test_folds_fit_an_imputer_only_if_some_sample_has_a_gap():
    X, y = signal()
    with mock.patch("tensorreg.estimator.gaps.fit_imputer", wraps=fit_imputer) as fitted:
        assert evaluate(TensorRidge("independent"), X, y, cv=3).model.imputer_ and fitted.call_count == 1
        X[0, 0, 0] = np.nan
        assert evaluate(TensorRidge("independent"), X, y, cv=3).scores["r2"] > 0.9 and fitted.call_count >= 5
