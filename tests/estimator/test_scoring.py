"""Covariates and offsets through scikit-learn's searches."""

import numpy as np
import pytest
import sklearn
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from tensorreg import TensorGLM, TensorLogisticRegression, get_scorer

FOLDS = KFold(2)


@pytest.fixture
def study(rng):
    X, age = rng.normal(size=(80, 3, 2)), rng.normal(size=(80, 1))
    return X, 2 * X[:, 0, 0] + age[:, 0] + rng.normal(size=80) > 0, age


def model():
    return TensorLogisticRegression(alpha=0.01, n_init=1)


@pytest.mark.parametrize("wrap", [lambda each: each, lambda each: make_pipeline(FunctionTransformer(), each)])
def test_our_scorer_gives_the_score_of_a_loop_by_hand(study, wrap):
    X, y, age = study
    expected = [
        roc_auc_score(y[test], model().fit(X[fit], y[fit], age[fit]).decision_function(X[test], age[test]))
        for fit, test in FOLDS.split(X)
    ]
    scoring = {"auc": get_scorer("roc_auc"), "loss": get_scorer("neg_log_loss")}
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_validate(wrap(model()), X, y, cv=FOLDS, scoring=scoring, params={"covariates": age})
    np.testing.assert_allclose(found["test_auc"], expected)
    assert np.isfinite(found["test_loss"]).all()


def test_a_search_finds_the_better_candidate(study):
    X, y, age = study
    search = GridSearchCV(model(), {"alpha": [10, 0.01]}, cv=FOLDS, scoring=get_scorer("roc_auc"))
    with sklearn.config_context(enable_metadata_routing=True):
        assert search.fit(X, y, covariates=age).best_params_ == {"alpha": 0.01}
        assert search.score(X, y, covariates=age) > 0.85


@pytest.mark.parametrize(
    ("routing", "scoring"),
    [
        (True, "roc_auc"),
        (True, ["roc_auc", "f1"]),
        (False, "roc_auc"),
        (False, None),
        (False, get_scorer("f1")),
    ],
)
def test_a_search_that_would_score_nan_is_refused(study, routing, scoring):
    X, y, age = study
    search = GridSearchCV(model(), {"alpha": [10, 0.01]}, cv=FOLDS, scoring=scoring, refit=False)
    with (
        sklearn.config_context(enable_metadata_routing=routing),
        pytest.raises(ValueError, match="get_scorer"),
    ):
        search.fit(X, y, covariates=age)


def test_a_wrapper_that_finds_its_own_covariates_is_left_alone(study):
    class Wrapper(TensorLogisticRegression):
        def fit(self, X, y):
            return super().fit(X[:, 1:], y, X[:, 0])

        def decision_function(self, X):
            return super().decision_function(X[:, 1:], X[:, 0])

    assert cross_val_score(Wrapper(alpha=0.01), *study[:2], cv=FOLDS, scoring="roc_auc").min() > 0.7


def test_an_offset_is_used_or_its_loss_is_told(study):
    X, _, age = study
    arguments = {"X": X, "y": X[:, 0, 0] + 9 * age[:, 0], "cv": FOLDS, "params": {"offset": 9 * age[:, 0]}}
    with sklearn.config_context(enable_metadata_routing=True):
        assert cross_val_score(TensorGLM(n_init=1), scoring=get_scorer("r2"), **arguments).min() > 0.999
        with pytest.warns(UserWarning, match="without its offset"):
            cross_val_score(TensorGLM(n_init=1), scoring="r2", **arguments)
