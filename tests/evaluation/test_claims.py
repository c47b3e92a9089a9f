"""The verdict's two claims: that X goes with y, and that the model predicts it."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import Ridge, RidgeClassifier
from sklearn.model_selection import KFold

from scripts.benchmarks import designs, verdicts
from tensorreg import TensorRidge, evaluate, memory_budget
from tensorreg.evaluation.claims import association, features
from tensorreg.evaluation.claims.residuals import Residuals
from tensorreg.evaluation.claims.whitening import Whitening
from tensorreg.inference.covariates import smooth_terms
from tensorreg.samples import as_samples
from tests.runner.command import signal

pytestmark = pytest.mark.filterwarnings("ignore")

FOOLED = [designs.age_by_sex_at_many_sites, designs.age_curve_by_sex, designs.series, designs.drift]
FOOLED += [designs.batches, designs.series_in_stretches, designs.age_with_gaps]


def quick(data, **options):
    """The claims with a plain ridge, which takes a tenth of the time."""
    return evaluate(**data | {"estimator": Ridge(10.0)}, baseline=False, **options)


def test_null_studies_of_every_design_rarely_get_a_claim():
    shares = np.array([verdicts.claims(each, 0.0, 1)[:2] for each in designs.DESIGNS])
    assert (shares.mean(0) < 0.15).all()


@pytest.mark.parametrize("design", FOOLED, ids=lambda design: design.__name__)
def test_designs_that_fooled_the_verdict_no_longer_do(design):
    found = [quick(verdicts.draw(design, 0.0, number), cv=3) for number in range(6)]
    assert sum(each.answer["associated"] for each in found) <= 2
    assert sum(map(verdicts.predicts, found)) <= 1
    assert quick(verdicts.draw(design, 1.5, 0)).answer["associated"]


@pytest.mark.parametrize(
    "design",
    [
        *(designs.rare_classes, designs.exposure, designs.survival_with_age, designs.several_outcomes),
        *(
            designs.grades_with_age,
            designs.survey_weights,
            designs.gaps_that_follow_age,
            designs.visits_with_age,
        ),
    ],
    ids=lambda design: design.__name__,
)
def test_both_claims_are_made_for_every_kind_of_outcome(design):
    found = verdicts.evaluated(verdicts.draw(design, 2.0, 0, 200))
    assert found.answer["associated"] and verdicts.predicts(found)
    assert found.answer["verdict"].startswith("The model predicts")


def test_null_pvalues_are_uniform(rng):
    pvalues = [
        evaluate(DummyRegressor(), *data, cv=2, baseline=False).answer["association_pvalue"]
        for data in ((rng.standard_normal((40, 3, 2)), rng.exponential(size=40)) for _ in range(60))
    ]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_the_statistics_are_the_kernel_forms(rng):
    table, response = rng.standard_normal((30, 8)), rng.standard_normal(30)
    scores, filters = association._spectrum(*[torch.from_numpy(table)] * 2)
    found = filters @ association._powers(scores, torch.from_numpy(response).float()[:, None, None])
    kernel = table @ table.T * 30 / np.square(table).sum()
    forms = [kernel @ np.linalg.inv(kernel + penalty * np.eye(30)) for penalty in (0.1, 1, 10)] + [kernel]
    np.testing.assert_allclose(found[:, 0], [response @ form @ response for form in forms], rtol=1e-4)


def test_units_get_back_the_variance_that_the_basis_took(rng):
    basis, units = np.linalg.qr(rng.standard_normal((12, 3)))[0], np.repeat([2, 0, 1, 3], [1, 3, 3, 5])
    rest = np.eye(12) - basis @ basis.T
    restored = association._restored(rest, Residuals(rest, basis, Whitening.of_weights(np.ones(12)), units))
    np.testing.assert_allclose((restored @ restored.T) * (units[:, None] == units), np.eye(12), atol=1e-9)


@pytest.mark.parametrize("shape", [(4, 3), (9, 8)])
def test_the_tables_keep_the_inner_products_under_any_budget(rng, shape):
    X = rng.standard_normal((20, *shape))
    flat = (X - X.mean(0)).reshape(20, -1) / X.std(0).ravel()
    whole = features.Features.of([as_samples(X)], np.arange(20)).tables
    with memory_budget(2000):
        in_slabs = features.Features.of([as_samples(X)], np.arange(20)).tables
    for first, second in zip(whole, in_slabs, strict=True):
        np.testing.assert_allclose(first @ first.T, second @ second.T, atol=1e-6)
    centred = whole[1] - whole[1].mean(0)
    np.testing.assert_allclose(centred @ centred.T, flat @ flat.T, atol=1e-6)


def test_beyond_the_landmarks_nothing_of_n_by_n_is_decomposed(rng, monkeypatch):
    monkeypatch.setattr(features, "_LANDMARKS", 40)
    monkeypatch.setattr(features, "_RADIAL_LANDMARKS", 40)
    sizes, eigh = [], association.eigh
    monkeypatch.setattr(association, "eigh", lambda matrix: sizes.append(len(matrix)) or eigh(matrix))
    X = rng.standard_normal((400, 10, 8))
    assert quick({"X": X, "y": X[:, :3, :3].sum((1, 2))}).answer["associated"] and max(sizes) == 40


def test_no_seed_unit_or_order_of_rows_moves_the_association(rng):
    X, age, ids = (
        rng.standard_normal((50, 4, 3)),
        rng.standard_normal(50),
        np.char.add("s", np.arange(50).astype(str)),
    )
    y = 0.4 * X[:, 0, 0] + age + rng.standard_normal(50)
    rows = rng.permutation(50)
    first = quick({"X": pd.DataFrame(X.reshape(50, -1), ids), "y": y, "covariates": age})
    moved = {"X": pd.DataFrame(1e-6 * X.reshape(50, -1)[rows], ids[rows]), "y": 1e4 * y[rows]}
    second = quick(moved | {"covariates": 9 + age[rows]}, random_state=7)
    assert first.answer["association_pvalue"] == second.answer["association_pvalue"] > 0.001


def test_an_association_that_the_model_misses_is_said(rng):
    X = rng.standard_normal((200, 3, 40))
    loud = rng.random(200) < 0.5
    X[loud, 0] *= 1.6
    answer = evaluate(RidgeClassifier(), X, loud, baseline=False).answer
    assert answer["associated"] and not answer["better_than_chance"]
    assert answer["verdict"].startswith("X goes with the target, but")


def test_no_better_than_needs_an_interval_that_rules_out_a_gain(rng):
    for n in (30, 30, 30, 30, 3000):
        answer = quick({"X": rng.standard_normal((n, 3, 2)), "y": rng.standard_normal(n)}).answer
        assert "no better than" not in answer["verdict"] or answer["versus_chance"]["upper"] < 0.02
        assert n > 30 or "not shown" in answer["verdict"]
    assert "no better than" in answer["verdict"]


def test_the_verdict_names_its_limits(rng):
    (X, y), age = signal(90), rng.standard_normal(90)
    few, many = (quick({"X": X, "y": y, "covariates": age, "groups": np.arange(90) % k}) for k in (6, 10))
    assert few.answer["verdict"].endswith("about these 6 groups, not about others.")
    assert "groups" not in many.answer["verdict"] and "measured with noise" in " ".join(many.answer["text"])
    assert "sign flips of the residuals of whole groups" in many.methods


def test_a_target_that_the_covariates_decide_is_not_tested(rng):
    age = rng.standard_normal(60)
    answer = quick({"X": signal()[0], "y": 2 * age, "covariates": age}).answer
    assert answer["associated"] is None and not answer["better_than_covariates"]


def test_rows_alike_in_order_are_warned_of_and_a_sorted_file_is_not():
    for design in (designs.series, designs.drift, designs.batches):
        assert "order='rows'" in " ".join(quick(verdicts.draw(design, 0.0, 0)).warnings)
    X, y = signal(150)
    for outcome in (y, np.abs(y), y.round(), 1.0 * (y > 0)):
        rows = np.argsort(outcome, kind="stable")
        found = quick({"X": X[rows], "y": outcome[rows]})
        assert not found.warnings and found.answer["associated"]


def test_folds_that_are_stretches_already_do_not_hedge_the_verdict():
    data = verdicts.draw(designs.series, 2.0, 0)
    assert "too good" in quick(data).answer["verdict"]
    assert quick(data, cv=KFold(5)).answer["verdict"] == "The model predicts the target beyond chance."


def test_order_holds_out_stretches_with_a_gap(rng):
    (X, y), days = signal(100), rng.permutation(100)
    dates = pd.Series(pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(days, "D"))
    found = evaluate(TensorRidge("independent"), X, y, order=dates)
    for number, fold in enumerate(found.plan.folds):
        assert sorted(days[fold.test]) == list(range(20 * number, 20 * number + 20))
        assert np.abs(days[fold.train, None] - days[fold.test]).min() == 6
    assert "unbroken stretches" in found.protocol and found.study.groups is None
    assert found.answer["better_than_chance"] and "group" not in found.predictions


@pytest.mark.parametrize("key", ["order", "groups"])
def test_stretches_split_no_batch_and_no_group(key):
    batch = np.arange(60) // 7
    found = quick(dict(zip("Xy", signal())), **{"order": "rows", key: batch})
    assert found.predictions.groupby(batch)["fold"].nunique().eq(1).all()
    assert found.predictions["fold"].is_monotonic_increasing


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"order": "time"}, "order must be 'rows'"),
        ({"order": [np.nan, *range(59)]}, "order contains NaN"),
        ({"order": np.zeros(60)}, "two different values"),
        ({"order": "rows", "repeats": 2}, "fixed stretches"),
        ({"order": "rows", "n_permutations": 19}, "trade places"),
        ({"covariates": [np.nan, *range(59)]}, "covariates contains NaN"),
        ({"covariates": np.full(60, np.nan), "fill_covariates": True}, "no value in any training sample"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(ValueError, match=cause):
        quick(dict(zip("Xy", signal())), **options)


@pytest.mark.parametrize("model", [TensorRidge("independent"), Ridge()], ids=repr)
def test_gaps_in_covariates_are_filled_from_the_training_folds(rng, model, tmp_path):
    X, y = signal()
    table = pd.DataFrame({"age": rng.normal(60, 8, 60), "sex": rng.choice(["f", "m", None], 60)})
    table.loc[::4, "age"] = np.nan
    found = evaluate(model, X, y + table["age"].fillna(60), table, cv=KFold(3), fill_covariates=True)
    by_hand = table.fillna({"age": table["age"][20:].mean(), "sex": "not recorded"})
    plain = evaluate(model, X, y + table["age"].fillna(60), by_hand, cv=KFold(3))
    columns = ["prediction", "baseline"]
    np.testing.assert_allclose(found.predictions[columns][:20], plain.predictions[columns][:20], 1e-6)
    assert "15 samples lack a covariate" in " ".join(found.answer["text"])
    found.report(tmp_path / "report.html")


def test_the_rival_finds_a_product_among_many_sites_and_a_curve_by_sex(rng):
    age, sex = rng.uniform(-2, 2, 300), rng.integers(2, size=300)
    table = np.column_stack([np.eye(20)[np.arange(300) % 20][:, 1:], age, sex])
    for truth in (age * sex, age**2 * (2 * sex - 1)):
        terms = smooth_terms(table, (truth + 0.3 * rng.standard_normal(300))[:, None], np.arange(300))
        design = np.column_stack([np.ones(300), table, terms])
        assert (truth - design @ np.linalg.lstsq(design, truth)[0]).std() < 0.1


def test_one_broken_sample_among_gaps_hides_no_association(rng):
    X, y = signal()
    X[rng.random(X.shape) < 0.1] = np.nan
    X[5] = 1e4 * (X[5] + 3)
    assert evaluate(DummyRegressor(), X, y, baseline=False).answer["association_pvalue"] < 0.01
