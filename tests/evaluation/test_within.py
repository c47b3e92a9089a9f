"""Each subject gets a model of its own, and the test is across the subjects."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LogisticRegression

from tensorreg import evaluate
from tensorreg.evaluation.subjects.within import evaluate_within

SUBJECTS = np.repeat([f"s{number}" for number in range(6)], 24)
Y = np.tile([0, 1], 72)


def test_patterns_that_differ_by_subject_are_found_and_tested_by_sign_flips(rng, tmp_path):
    X = rng.standard_normal((144, 4))
    X[:, 0] += np.repeat([3, -3, 3, -3, 3, 0], 24) * Y
    found = evaluate_within(LogisticRegression(), X, Y, groups=SUBJECTS, cv=3)
    alone = evaluate(LogisticRegression(), X[24:48], Y[24:48], cv=3, baseline=False)
    assert found.subjects["score"][1] == alone.scores["auc"] > 0.9
    gains = found.subjects["score"] - 0.5
    exact = stats.permutation_test([gains], np.mean, permutation_type="samples", alternative="greater")
    assert found.pvalue == pytest.approx(exact.pvalue) and found.pvalue < 0.05
    assert found.interval == pytest.approx(tuple(stats.ttest_1samp(gains, 0).confidence_interval()))
    assert (SUBJECTS[found.predictions["sample"]] == found.predictions["subject"]).all()
    found.report(tmp_path / "report.html")
    assert "predict better than chance" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_runs_stay_whole_and_a_subject_with_one_class_is_named(rng):
    runs = np.arange(72) // 8
    y = np.where(SUBJECTS[:72] == "s2", 0, Y[:72])
    with pytest.warns(UserWarning, match="'s2' was left out"):
        found = evaluate_within(
            LogisticRegression(), rng.normal(size=(72, 3)), y, groups=SUBJECTS[:72], runs=runs
        )
    assert found.predictions.groupby(runs[found.predictions["sample"]])["fold"].nunique().eq(1).all()
    assert found.subjects["runs"].tolist() == [3, 3]


def test_what_the_covariates_predict_is_no_gain(rng):
    drift = pd.DataFrame({"drift": 3 * Y + rng.standard_normal(144)})
    found = evaluate_within(LogisticRegression(), rng.normal(size=(144, 3)), Y, drift, SUBJECTS, cv=3)
    assert found.subjects["score"].mean() > 0.85 and found.pvalue > 0.2


def test_a_drift_is_no_signal_where_y_comes_in_blocks(rng):
    X = rng.normal(size=(6, 60, 6)).cumsum(1).reshape(360, 6)
    found = evaluate_within(LogisticRegression(), X, np.arange(360) // 10 % 2, groups=np.arange(360) // 60)
    assert (found.subjects["folds"] == "stretches").all() and found.pvalue > 0.05
