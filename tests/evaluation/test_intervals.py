"""The scores' intervals, and what is built on them: `compare` and `learning_curve`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

from scripts.benchmarks import verdicts
from scripts.benchmarks.designs import plain
from tensorreg import TensorRidge, compare, evaluate, learning_curve, plot
from tests.report.reading import Read
from tests.runner.command import signal


def test_a_fitted_models_errors_are_those_of_its_samples():
    model, (X, y) = TensorRidge().fit(*signal()), signal(40, seed=1)
    found = evaluate(model, X, y, cv="prefit")
    errors = np.abs(y - model.predict(X))
    assert found.standard_errors["mae"] == pytest.approx(stats.sem(errors))
    half = stats.t.ppf(0.975, 39) * stats.sem(errors) / errors.mean()
    assert found.intervals["mae"] == pytest.approx(errors.mean() * np.exp([-half, half]))


def test_groups_count_as_one_sample_each(rng):
    X, y = signal(120)
    groups = np.arange(120) // 6
    found = evaluate(Ridge(), X, y + 3 * rng.standard_normal(20)[groups], groups=groups)
    table = found.predictions
    by_group = (table["observed"] - table["prediction"]).abs().groupby(groups).mean()
    assert 0 < found.instability <= 1
    assert found.standard_errors["mae"] == pytest.approx(by_group.sem() * (1 + found.instability) ** 0.5)


def test_the_variance_is_doubled_only_where_the_model_is_luck(rng):
    X, noise = rng.standard_normal((200, 3)), rng.standard_normal(200)
    assert evaluate(LinearRegression(), X, 3 * X[:, 0] + noise).instability < 0.02
    assert evaluate(LinearRegression(), rng.standard_normal((200, 20)), noise).instability > 0.7


@pytest.mark.filterwarnings("ignore")
def test_intervals_cover_the_score_on_new_samples():
    def quick(draw):
        return plain(draw) | {"estimator": Ridge(30.0)}

    table = pd.DataFrame([verdicts.covered(quick, number % 3 / 2, number) for number in range(24)])
    assert table.mean().min() > 0.8


def test_a_perfect_score_has_an_interval_by_its_rarer_class(rng):
    y = np.arange(60) < 10
    found = evaluate(LogisticRegression(), 20 * y[:, None] + rng.standard_normal((60, 2)), y)
    wilson = stats.binomtest(10, 10).proportion_ci(method="wilson")
    assert found.intervals["auc"] == pytest.approx((wilson.low, 1))
    assert found.answer["versus_chance"] == pytest.approx(
        {"difference": 0.5, "lower": wilson.low - 0.5, "upper": 0.5}
    )


def test_every_score_and_site_has_an_interval_in_the_report(rng, tmp_path):
    (X, effect), site = signal(120), pd.Series(np.arange(120) % 3, name="site").astype(str)
    found = evaluate(LogisticRegression(), X, effect + 3 * rng.standard_normal(120) > 0, site)
    assert all(low <= found.scores[name] <= high for name, (low, high) in found.intervals.items())
    assert found.intervals.keys() == found.scores.keys() and found.to_dict()["intervals"] == found.intervals
    widths = found.by_group["auc_upper"] - found.by_group["auc_lower"]
    assert (widths > np.ptp(found.intervals["auc"])).all()
    found.report(tmp_path / "report.html")
    text = Read((tmp_path / "report.html").read_text()).text
    assert "{:.3f} to {:.3f}".format(*found.intervals["auc"]) in text and "The decision curve" in text
    assert f"({found.by_group['auc_lower'][0]:.2g} to" in text


def test_the_decision_curve_is_the_net_benefit():
    figure = plot.decision_curve([1, 1, 0, 0, 0], {"model": [0.9, 0.2, 0.6, 0.1, 0.3]}, [1, 1, 2, 1, 1])
    model, everyone = (np.ravel(line.get_ydata())[24] for line in figure.axes[0].lines[:2])
    assert (model, everyone) == pytest.approx(((1 - 3 / 3) / 6, (2 - 4 / 3) / 6))


def test_compare_is_paired_and_ignores_the_order_of_labelled_rows(rng):
    X, y = signal(80)
    table, rows = pd.DataFrame(X.reshape(80, -1), [f"s{row}" for row in range(80)]), rng.permutation(80)
    target = pd.Series(y, table.index)
    whole = evaluate(Ridge(), table, target)
    part, shuffled = (evaluate(Ridge(), table.iloc[each, :10], target) for each in (slice(None), rows))
    found = compare(whole, part)
    assert found.difference == pytest.approx(whole.scores["r2"] - part.scores["r2"]) and found.pvalue < 0.01
    assert 0 < found.interval[0] < found.difference < found.interval[1]
    assert compare(whole, shuffled).interval == pytest.approx(found.interval)
    assert compare(part, whole).pvalue == found.pvalue and compare(whole, whole).pvalue == 1


def test_compare_agrees_with_the_verdicts_lead():
    found = evaluate(Ridge(300.0), *signal())
    rival = type(found)(**vars(found) | {"ours": found.baseline})
    lead = found.answer["versus_baseline"]
    assert compare(found, rival).interval == pytest.approx((lead["lower"], lead["upper"]))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"random_state": 1}, "different folds"),
        ({"y": signal(seed=1)[1]}, "different outcomes"),
        (dict(zip("Xy", signal(50))), "different samples"),
        ({"cv": 0}, "without held-out scores"),
    ],
)
def test_compare_refuses_other_designs(change, cause):
    given = dict(zip("Xy", signal()))
    with pytest.raises(ValueError, match=cause):
        compare(evaluate(Ridge(), **given), evaluate(Ridge(), **given | change))


def test_the_learning_curve_rises_to_the_evaluations_score(rng):
    (X, y), groups = signal(120), np.arange(120) // 3
    curve = learning_curve(Ridge(), X, y, None, groups)
    assert curve["subjects"].tolist() == [8, 16, 24, 32] and curve["samples"].eq(3 * curve["subjects"]).all()
    assert curve["score"].is_monotonic_increasing and curve["gain_lower"][1] > 0
    assert curve["score"].iloc[-1] == pytest.approx(evaluate(Ridge(), X, y, groups=groups).scores["r2"])
    np.testing.assert_allclose(curve["gain"], curve["score"].diff())


def test_the_learning_curve_keeps_a_rare_class_and_names_what_it_leaves_out():
    X, effect = signal(100)
    with pytest.warns(UserWarning, match="share 0.02 is left out"):
        curve = learning_curve(LogisticRegression(), X, effect > np.sort(effect)[-8], shares=[1, 0.1, 0.02])
    assert curve["subjects"].tolist() == [8, 80] and curve["score_name"].eq("auc").all()
