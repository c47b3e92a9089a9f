"""`evaluate_along`, beside a plain ridge in each window, `evaluate` and MNE."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tensorreg import TensorRidge, TensorRidgeClassifier, evaluate, evaluate_along, memory_budget
from tests.runner.command import arrays, attempt, run


@pytest.fixture
def trials(rng):
    """The first channel carries y at times 2 and 3, and with the other sign at time 5."""
    X, y = rng.standard_normal((60, 4, 7)), rng.standard_normal(60)
    X[:, 0] += 2 * np.outer(y, [0, 0, 1, 1, 0, -1, 0])
    return X, y


def plain_ridge(train, y, fixed):
    """A function that predicts, for the penalty of the highest marginal likelihood, found from the kernel."""
    mean, spread = train.mean(0), train.std(0) * train.shape[1] ** 0.5
    rest = np.eye(len(y)) - fixed @ np.linalg.pinv(fixed)
    table, left = rest @ (train - mean) / spread, rest @ y

    def cost(penalty):
        covariance = np.eye(len(y)) + table @ table.T / penalty
        freedom = len(y) - fixed.shape[1]
        return freedom * np.log(left @ np.linalg.solve(covariance, left)) + np.linalg.slogdet(covariance)[1]

    coef = Ridge(min(np.logspace(-3, 4, 15), key=cost), fit_intercept=False).fit(table, left).coef_ / spread
    slopes = np.linalg.pinv(fixed) @ (y - train @ coef)
    return lambda X, known: X @ coef + known @ slopes


@pytest.mark.parametrize("channels", [4, 70])
def test_the_batch_is_a_plain_ridge_in_each_window(rng, channels):
    X, age = rng.standard_normal((45, channels, 6)) * rng.lognormal(size=(channels, 6)), rng.normal(size=45)
    y = 100 + age + X[:, :2, 2].sum(1) + rng.standard_normal(45)
    fixed = np.column_stack([np.ones(45), age])
    tables = [X[:, :, start : start + 2].reshape(45, -1) for start in (0, 2, 4)]
    predicted = np.zeros((3, 3, 45))
    for train, test in KFold(3).split(X):
        for row, table in zip(predicted, tables):
            predict = plain_ridge(table[train], y[train], fixed[train])
            row[:, test] = [predict(other[test], fixed[test]) for other in tables]
    with memory_budget(40_000):
        found = evaluate_along(
            TensorRidge(), X, y, 2, age, window=2, generalize=True, cv=KFold(3), n_permutations=0
        )
    expected = [[r2_score(y, each) for each in row] for row in predicted]
    np.testing.assert_allclose(found.generalization, expected, atol=1e-6)
    assert (found.scores == found.generalization.diagonal()).all() and np.isnan(found.pvalues).all()


@pytest.mark.parametrize("classes", [0, 2, 3])
def test_it_finds_the_times_that_predict(trials, classes):
    X, y = trials
    y = np.digitize(y, np.quantile(y, np.arange(1, classes) / classes)) if classes else y
    model = TensorRidgeClassifier() if classes else TensorRidge()
    found = evaluate_along(model, 1e-6 * X.astype(np.float32), y, -1, generalize=True, n_permutations=99)
    assert found.windows[found.pvalues <= 0.05].tolist() == [2, 3, 5]
    assert found.generalization[2, 3] > found.reference > found.generalization[2, 5]
    assert ((found.intervals[:, 0] <= found.scores) & (found.scores <= found.intervals[:, 1])).all()
    assert "in 3 of 7 windows" in repr(found) and pickle.loads(pickle.dumps(found)).table.equals(found.table)


def test_the_budget_changes_no_permutation(trials):
    whole = evaluate_along(TensorRidge(), *trials, 2, n_permutations=30)
    with memory_budget(50_000):
        in_parts = evaluate_along(TensorRidge(), *trials, 2, n_permutations=30)
    np.testing.assert_allclose(in_parts.null_maxima, whole.null_maxima, atol=1e-9)


def test_the_family_wise_error_holds_beside_a_confounder_and_groups(rng):
    found = []
    for _ in range(24):
        subject = np.arange(48) // 2
        age = rng.standard_normal(24)[subject]
        X = rng.standard_normal((24, 3, 8))[subject] + rng.standard_normal((48, 3, 8)) + age[:, None, None]
        y = age + rng.standard_normal(24)[subject]
        found.append(evaluate_along(TensorRidge(), X, y, 2, age, groups=subject, cv=3, n_permutations=19))
    smallest = np.array([each.pvalues.min() for each in found])
    assert (smallest <= 0.05).sum() <= 4 and 0.3 < smallest.mean() < 0.75


def test_another_estimator_gets_the_scores_of_evaluate(trials):
    X, y = trials
    found = evaluate_along(
        LogisticRegression(), X, y > 0, 2, window=3, step=4, generalize=True, n_permutations=2
    )
    alone = [evaluate(LogisticRegression(), X[:, :, start : start + 3], y > 0) for start in (0, 4)]
    assert found.scores == pytest.approx([each.scores["auc"] for each in alone])
    assert found.generalization.shape == (2, 2) and "LogisticRegression" in found.methods


def test_it_agrees_with_mnes_generalizing_estimator(trials):
    decoding = pytest.importorskip("mne.decoding")
    X, y = trials
    model, split = make_pipeline(StandardScaler(), LinearRegression()), [(np.arange(40), np.arange(40, 60))]
    theirs = (
        decoding.GeneralizingEstimator(model, "r2", verbose=False).fit(X[:40], y[:40]).score(X[40:], y[40:])
    )
    np.testing.assert_allclose(
        evaluate_along(model, X, y, 2, generalize=True, cv=split).generalization, theirs
    )


def test_bands_go_by_labels_and_gaps_are_filled(trials, rng):
    X, y = trials
    X[rng.random(X.shape) < 0.05] = np.nan
    named = xr.DataArray(X, {"frequency": np.arange(7) * 4.0}, ["trial", "channel", "frequency"])
    bands = {"slow": (0, 4), "alpha": (8, 12), "top": (24, 40)}
    found = evaluate_along(TensorRidge(), named, y, "frequency", window=bands, n_permutations=39)
    assert found.table.query("pvalue <= 0.05")[["window", "first", "last"]].to_numpy().tolist() == [
        ["alpha", 8, 12]
    ]
    narrow = evaluate_along(TensorRidge(), X[:, :, 6:], y, 2, n_permutations=0)
    assert (
        found.scores[2] == pytest.approx(narrow.scores[0])
        and found.plot().axes[0].get_xlabel() == "frequency"
    )


def test_survival_is_fitted_window_by_window(trials, rng):
    X, risk = trials
    y = pd.DataFrame({"event": rng.random(60) < 0.8, "time": rng.exponential(np.exp(-2 * risk))})
    found = evaluate_along(TensorRidge("independent"), X[:, :, 1:3], y, 2, cv=3)
    assert found.score_name == "concordance" and found.scores[1] > 0.7 > found.scores[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mode": 0}, "holds the samples"),
        ({"mode": "time"}, "mode takes a mode's number"),
        ({"window": 8}, "has only 7"),
        ({"window": {"high": (9, 12)}}, "is empty"),
        ({"window": {"a": (0, 1), "b": (2, 6)}, "generalize": True}, "one size"),
        ({"order": "rows", "n_permutations": 9}, "trade places"),
    ],
)
def test_bad_input(trials, options, cause):
    with pytest.raises(ValueError, match=cause):
        evaluate_along(TensorRidge(), *trials, **{"mode": 2} | options)


def test_the_runner_writes_and_reports_it(tmp_path, trials):
    words = [
        "model=ridge",
        "model.priors=independent",
        *arrays(tmp_path, *trials),
        "data.modes=[channel,time]",
    ]
    result = run(
        tmp_path / "out", *words, "task.along=time", "task.generalize=true", "task.along_permutations=99"
    )
    assert result.table("along").query("pvalue <= 0.05")["window"].tolist() == [2, 3, 5]
    assert len(result.table("generalization")) == 49 and "Where along time it predicts" in result.page
    assert "'channel', 'time'" in attempt(tmp_path / "bad", *words, "task.along=band").err


def test_under_an_order_a_model_tunes_itself_on_unbroken_stretches(trials):
    seen = []

    class Noting(LinearRegression):
        def fit(self, X, y, groups=None):
            seen.append(groups)
            return super().fit(X, y)

    evaluate_along(Noting(), trials[0][:, :, :1], trials[1], mode=2, cv=2, order="rows")
    assert seen
    for groups in seen:
        assert 1 < len(set(groups)) == 1 + np.count_nonzero(np.diff(groups)) < len(groups)
