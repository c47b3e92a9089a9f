import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import ElasticNetCV, LassoCV
from sklearn.metrics import log_loss
from sklearn.model_selection import GroupKFold, KFold, PredefinedSplit
from sklearn.utils.estimator_checks import check_estimator

from tensorreg import (
    TensorGLM,
    TensorGLMCV,
    TensorLogisticRegression,
    TensorLogisticRegressionCV,
    checkpointing,
)
from tensorreg.estimator.inputs import read_inputs
from tensorreg.models.glm.search import GLMSearch, completed
from tensorreg.runtime import checkpoint
from tensorreg.selection import GridEdgeWarning
from tensorreg.selection.folds import fold_weights, separated
from tensorreg.study.study import Study
from tests.models.pitfalls import assert_resumes, assert_same_fit


def two_blocks(n=200, noise=1.0, seed=0):
    rng, truth = np.random.default_rng(seed), np.zeros((10, 8))
    truth[:3, :3], truth[5:8, 4:7] = 1, -1
    X = rng.standard_normal((n, 10, 8))
    return X, np.einsum("nij,ij->n", X, truth) + noise * rng.standard_normal(n), truth


@pytest.mark.parametrize("criterion", ["cv", "bic", "aic"])
def test_the_signal_is_found(criterion):
    X, y, truth = two_blocks()
    model = TensorGLMCV(criterion=criterion).fit(X, y)
    assert model.rank_ == 2 if criterion == "bic" else model.rank_ >= 2
    assert np.linalg.norm(model.coef_ - truth) < 0.15 * np.linalg.norm(truth)
    assert model.alphas_[0] < model.alpha_ < model.alphas_[-1]


def test_bic_without_a_penalty_is_that_of_single_fits():
    X, y, _ = two_blocks()
    model = TensorGLMCV((1, 2), alphas=[0], criterion="bic", tol=1e-7).fit(X, y)
    assert_allclose(
        -model.cv_results_["mean_score"], [TensorGLM(rank).fit(X, y).bic_ for rank in (1, 2)], rtol=1e-6
    )
    assert model.rank_ == 2


def test_the_default_grid_follows_a_clean_signal_and_the_units_of_y():
    X, y, truth = two_blocks(noise=0.01)
    model = TensorGLMCV((2,)).fit(X, y)
    assert_allclose(model.coef_, truth, atol=0.005)
    assert_allclose(TensorGLMCV((2,)).fit(X, 1000 * y).coef_, 1000 * model.coef_, atol=0.1)


PENALTIES = {
    "default": {},
    "scad": {"penalty": "scad"},
    "mcp": {"penalty": "mcp", "criterion": "bic"},
    "power": {"penalty": "power", "penalty_shape": 0.5},
    "net": {"l1_ratio": 0.5},
}


@pytest.mark.filterwarnings("ignore::tensorreg.selection.GridEdgeWarning")
@pytest.mark.parametrize(
    ("family", "link", "penalty", "standardize"),
    [
        *(("gaussian", "auto", penalty, index % 2 == 1) for index, penalty in enumerate(PENALTIES)),
        ("binomial", "auto", "net", False),
        ("binomial", "probit", "scad", False),
        ("poisson", "log", "net", True),
        ("poisson", "identity", "scad", False),
        ("gamma", "inverse", "mcp", False),
        ("inverse_gaussian", "log", "power", True),
    ],
)
def test_a_tuned_fit_does_not_depend_on_units(family, link, penalty, standardize, rng):
    X = rng.uniform(-1, 1, (60, 3, 2))
    y = 4 + X[:, 0, 0] + X[:, 1, 0] + 0.3 * rng.standard_normal(60)
    y = (y > 4) * 1.0 if family == "binomial" else y
    options = {"family": family, "link": link, "standardize": standardize, **PENALTIES[penalty]}
    model = TensorGLMCV(1, alphas=None if penalty == "default" else 3, cv=2, n_init=1, **options)
    expected = model.fit(X, y).predict(X)
    assert model.rank_ == 1
    for x_unit, y_unit in ((1e8, 1e-8), (1e-8, 1e8)):
        y_unit = 1 if family == "binomial" else y_unit
        assert_allclose(model.fit(X * x_unit, y * y_unit).predict(X * x_unit) / y_unit, expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore::tensorreg.selection.GridEdgeWarning")
@pytest.mark.parametrize("penalty", ["scad", "net"])
def test_given_alphas_are_absolute_and_a_placed_grid_tells_its_unit(penalty):
    X, y, _ = two_blocks(80)
    X, y, options = X[:, :4, :3], 7 * y, {"tol": 1e-7, **PENALTIES[penalty]}
    given, placed = (TensorGLMCV(1, alphas=alphas, cv=2, **options).fit(X, y) for alphas in ([3.0], 1))
    assert given.penalty_unit_ == 1 != placed.penalty_unit_
    for tuned in (given, placed):
        single = TensorGLM(alpha=tuned.alpha_, penalty_unit=tuned.penalty_unit_, **options).fit(X, y)
        assert_same_fit(tuned, single)
        value = tuned.module_.objective(
            torch.tensor(X), torch.tensor(y), alpha=tuned.alpha_, **PENALTIES[penalty]
        )
        assert value.item() == pytest.approx(tuned.objective_)


@pytest.mark.filterwarnings("error")
def test_a_choice_at_the_end_of_its_grid_is_reported():
    X, y, _ = two_blocks()
    with pytest.warns(GridEdgeWarning, match="largest rank and the smallest alpha.*ranks and alphas"):
        model = TensorGLMCV((1, 2), alphas=[0.5, 1]).fit(X, y)
    assert model.grid_edges_ == {"rank": "largest", "alpha": "smallest"}
    assert TensorGLMCV(criterion="bic").fit(X, y).grid_edges_ == {}
    assert TensorGLMCV(1, alphas=[1e3, 1e4]).fit(X, y).grid_edges_ == {}  # nothing is emptier


def test_weights_that_sum_to_one_are_relative_under_bic():
    X, y, _ = two_blocks()
    plain = TensorGLMCV(criterion="bic").fit(X, y)
    with pytest.warns(UserWarning, match="sum to 1, so they cannot be numbers of copies"):
        model = TensorGLMCV(criterion="bic").fit(X, y, sample_weight=np.full(200, 1 / 200))
    assert_same_fit(model, plain)
    assert model.bic_ == pytest.approx(plain.bic_)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_rare_level_leaves_the_search_as_it_was(family, rng):
    """The level's effect is huge, or in one fold it has only one class or no count."""
    X, level = rng.standard_normal((60, 4, 3)), np.arange(60) < (1 if family == "gaussian" else 3)
    eta = X[:, :2, 0].sum(1)
    y = {
        "gaussian": rng.normal(eta),
        "binomial": rng.logistic(2 * eta) > 0,
        "poisson": rng.poisson(np.exp(eta)),
    }
    y = y[family].astype(float)
    y[level] = 1e4 if family == "gaussian" else [1, 0, 0]
    options = {"alphas": [0.02, 0.1], "family": family, "cv": PredefinedSplit(np.arange(60) % 3)}
    with warnings.catch_warnings(action="ignore", category=GridEdgeWarning):
        plain = TensorGLMCV(1, **options).fit(X, y, sample_weight=~level)
        model = TensorGLMCV(1, **options).fit(X, y, level)
        inputs = model._prepare(Study.read(X, y, level, expects=model._expectation()))[0]
        [search] = completed([GLMSearch.begin(model, model._task(inputs))])
    assert_allclose(model.cv_results_["mean_score"], plain.cv_results_["mean_score"], rtol=0.1)
    assert search.best["eta"][0].abs().max() < 15


def test_only_rare_levels_that_lack_a_class_are_separated(rng):
    codes, site = np.arange(40) % 2, np.r_[0, 2, 0, 2, 0, 1, 1, 1, [3] * 32]
    table = np.column_stack([site[:, None] == [1, 2, 3], rng.normal(1e6, 1, 40)])  # site 0 is the reference
    assert_array_equal(np.flatnonzero(separated(table, codes, np.ones(40))), [0, 1, 2, 3, 4])
    assert not separated(codes[:, None], codes, np.ones(40)).any()
    assert not separated(rng.normal(size=(40, 30)), codes, np.ones(40)).any()


def test_noise_gives_a_model_that_is_nearly_empty(rng):
    model = TensorGLMCV().fit(rng.standard_normal((60, 20, 10)), rng.standard_normal(60))
    assert np.count_nonzero(model.coef_) <= 10


def test_ridge_takes_over_only_for_a_diffuse_signal(rng):
    X, y, _ = two_blocks()
    sparse = TensorGLMCV().fit(X, y)
    tried = set(zip(sparse.cv_results_["l1_ratio"], sparse.cv_results_["rank"]))
    assert sparse.l1_ratio_ == 1
    assert tried == {(1, 1), (1, 2), (1, 3), (0, 1)}

    X, truth = rng.standard_normal((150, 16, 16)), np.outer(*rng.choice([-1, 1], (2, 16))) / 16
    y = np.einsum("nij,ij->n", X, truth) + rng.standard_normal(150)
    diffuse, lasso = (TensorGLMCV(l1_ratio=ratio).fit(X, y) for ratio in ("auto", 1.0))
    assert diffuse.l1_ratio_ == 0
    assert np.linalg.norm(diffuse.coef_ - truth) < np.linalg.norm(lasso.coef_ - truth)
    assert diffuse.alphas_[0] < diffuse.alpha_ < diffuse.alphas_[-1]


def test_a_list_of_ratios_is_scikit_learns_elastic_net_search():
    X, y, _ = two_blocks(noise=3)
    options = {"alphas": np.geomspace(0.02, 1, 4), "l1_ratio": [1.0, 0.6, 0.2], "cv": KFold(4), "tol": 1e-10}
    theirs, ours = (kind(**options).fit(X.reshape(200, -1), y) for kind in (ElasticNetCV, TensorGLMCV))
    assert_allclose(-ours.cv_results_["mean_score"], theirs.mse_path_.mean(2)[:, ::-1].ravel(), rtol=1e-6)
    assert (ours.alpha_, ours.l1_ratio_) == (theirs.alpha_, theirs.l1_ratio_)
    assert_same_fit(ours, theirs)


def test_order_one_is_scikit_learns_lasso_search():
    X, y, _ = two_blocks(noise=3)
    X, alphas = X.reshape(200, -1), np.geomspace(0.02, 1, 6)
    theirs = LassoCV(alphas=alphas, cv=KFold(4), tol=1e-10).fit(X, y)
    ours = TensorGLMCV(alphas=alphas, cv=KFold(4), tol=1e-9).fit(X, y)
    assert_allclose(-ours.cv_results_["mean_score"], theirs.mse_path_.mean(1)[::-1], rtol=1e-6)
    assert ours.alpha_ == theirs.alpha_
    assert_same_fit(ours, theirs)


@pytest.mark.parametrize("standardize", [False, True])
def test_batched_folds_are_fits_that_never_saw_their_validation_samples(standardize, rng):
    X, y, _ = two_blocks(noise=3)
    X, y, Z = X * rng.uniform(0.7, 1.5, (200, 1, 1)) + 2, y > 0, rng.standard_normal(200)
    options, groups = {"standardize": standardize, "tol": 1e-8, "l1_ratio": 0.5}, np.arange(200) // 10
    search = TensorLogisticRegressionCV((2,), alphas=[0.02], cv=GroupKFold(4), **options).fit(
        X, y, Z, groups=groups
    )
    losses = [
        log_loss(
            y[out],
            TensorLogisticRegression(2, alpha=0.02, **options)
            .fit(X[rest], y[rest], Z[rest])
            .predict_proba(X[out], Z[out]),
        )
        for rest, out in GroupKFold(4).split(X, y, groups)
    ]
    assert search.cv_results_["mean_score"][0] == pytest.approx(-2 * np.mean(losses), rel=1e-5)
    assert_same_fit(search, TensorLogisticRegression(2, alpha=0.02, **options).fit(X, y, Z))


def test_a_penalty_that_kills_the_model_does_not_stop_the_search():
    X, y, _ = two_blocks()
    model = TensorGLMCV((2,), alphas=[1e4, 0.05, 0]).fit(X, y)
    assert_array_equal(model.cv_results_["alpha"], [0, 0.05, 1e4])
    assert model.cv_results_["n_parameters"][-1] == 1
    assert model.rank_ == 2


def test_three_classes_one_of_them_rare():
    X, y, _ = two_blocks(90)
    labels = np.where(y > 0, "up", "down")
    labels[0] = "odd"
    model = TensorLogisticRegressionCV((2,), alphas=3, class_weight="balanced").fit(X, labels)
    assert np.isfinite(model.cv_results_["mean_score"]).all()
    assert model.coef_.shape == (3, 10, 8)


def test_counted_folds_keep_groups_whole_and_skip_weightless_samples(rng):
    groups, weights, codes = rng.integers(0, 12, 60), rng.integers(0, 3, 60), rng.integers(0, 2, 60)
    inputs = read_inputs(np.zeros((60, 2)), codes, None, weights, None)
    for stratify in (None, codes):
        train, test = (part.numpy() for part in fold_weights(4, inputs, groups, 0, stratify))
        assert_array_equal(test.sum(0), weights)
        assert_array_equal(train + test, np.tile(weights, (4, 1)))
        assert not any(set(groups[a > 0]) & set(groups[b > 0]) for a, b in zip(train, test))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("ranks", [0]),
        ("ranks", []),
        ("ranks", 2.5),
        ("alphas", 0.5),
        ("alphas", [-1]),
        ("l1_ratio", "both"),
        ("l1_ratio", [0.5, 2]),
        ("l1_ratio", None),
        ("criterion", "r2"),
        ("cv", 1),
    ],
)
def test_bad_arguments_are_named(name, value):
    X, y, _ = two_blocks(30)
    with pytest.raises(ValueError, match=name):
        TensorGLMCV(**{name: value}).fit(X, y)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [TensorGLMCV, TensorLogisticRegressionCV])
def test_check_estimator(kind):
    check_estimator(kind(alphas=[0.01], cv=2, tol=1e-9, l1_ratio=0.5))


def test_an_interrupted_search_resumes(tmp_path, monkeypatch):
    X, y, _ = two_blocks()
    assert_resumes(
        lambda: TensorGLMCV((1, 2), alphas=3, cv=2).fit(X, y), tmp_path, monkeypatch, stops=[7, 20]
    )


def test_a_default_search_of_the_first_release_resumes(tmp_path, monkeypatch):
    """The file holds a finished path and a begun one. It must keep opening: never remake it."""
    X = (np.arange(60 * 5 * 4) ** 3 % 1009 % 11 - 5.0).reshape(60, 5, 4)
    y = X[:, :2, :2].sum((1, 2)) - X[:, 3:, 3].sum(1) + np.arange(60) ** 2 % 7 > 2
    stored, fits, writes = Path(__file__).parent / "stored" / "default_search.safetensors", [], []
    monkeypatch.setattr(checkpoint, "write_states", lambda path, *_: writes.append(path.name))
    for path in (tmp_path / "fresh", shutil.copy(stored, tmp_path)):
        with checkpointing(path, interval=0):
            fits.append(TensorLogisticRegressionCV().fit(X, y))
    assert_same_fit(*fits, 1e-3)
    assert writes.count(stored.name) < writes.count("fresh")
