"""Covariates in an evaluation: the sites that they define, and the steps of a pipeline that ask for them."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import tensorreg
from tensorreg import TensorRidge, evaluate


@pytest.mark.parametrize("named", [True, False])
def test_indicators_that_never_occur_together_are_counted_apart(rng, named):
    X = rng.standard_normal((90, 3))
    known = pd.DataFrame({"male": np.arange(90) < 40, "pregnant": np.arange(90) >= 75}).astype(int)
    sites = evaluate(TensorRidge(), X, X[:, 0], known if named else known.to_numpy(), cv=3).by_group
    first, second = ("male", "pregnant") if named else ("covariate 0", "covariate 1")
    expected = {f"{first}=0": 50, f"{first}=1": 40, f"{second}=0": 75, f"{second}=1": 15}
    assert dict(zip(sites["group"], sites["samples"])) == expected


def test_an_indicator_is_no_level_of_a_text_covariate(rng):
    X = rng.standard_normal((90, 3))
    known = pd.DataFrame(
        {"sex": np.where(np.arange(90) < 40, "m", "f"), "pregnant": 1 * (np.arange(90) >= 75)}
    )
    sites = evaluate(TensorRidge(), X, X[:, 0], known, cv=3).by_group
    expected = {"sex=f": 50, "sex=m": 40, "pregnant=0": 75, "pregnant=1": 15}
    assert dict(zip(sites["group"], sites["samples"])) == expected


class UndoGain(TransformerMixin, BaseEstimator):
    """Divides each sample by its site's spread in the training samples."""

    def fit(self, X, y=None, covariates=None):
        sites = np.asarray(covariates)[:, 0]
        self.spreads_ = {site: X[sites == site].std() for site in set(sites)}
        return self

    def transform(self, X, covariates=None):
        return X / np.array([self.spreads_[site] for site in np.asarray(covariates)[:, 0]])[:, None]

    def fit_transform(self, X, y=None, covariates=None):
        return self.fit(X, y, covariates).transform(X, covariates)


class AppendWave(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        return self

    def transform(self, X, age=None):
        return np.column_stack([X, np.sin(5 * np.ravel(age))])


@pytest.fixture
def sites_with_gains(rng):
    signal = rng.standard_normal((120, 3))
    site = np.array(["low", "high"])[np.arange(120) % 2]
    return signal * np.where(site == "low", 1, 30)[:, None], signal[:, 0], pd.DataFrame({"site": site})


@pytest.mark.parametrize("last", [TensorRidge(), Ridge()], ids=["ours", "sklearn"])
@pytest.mark.parametrize("asks", ["explicitly", "by its signature", "in a search"])
def test_a_step_gets_the_covariates_that_it_asks_for(sites_with_gains, last, asks, tmp_path):
    step = UndoGain()
    if asks != "by its signature":
        with sklearn.config_context(enable_metadata_routing=True):
            step.set_fit_request(covariates=True).set_transform_request(covariates=True)
    model = make_pipeline(step, last)
    if asks == "in a search":
        model = GridSearchCV(model, {f"{model.steps[-1][0]}__alpha": [0.1]}, cv=2)
    result = evaluate(model, *sites_with_gains, cv=3)
    assert result.scores["r2"] > 0.95
    assert evaluate(result.model, *sites_with_gains, cv="prefit").scores["r2"] > 0.95
    assert evaluate(last, *sites_with_gains, cv=3).scores["r2"] < 0.7


def test_a_step_that_puts_a_covariate_into_x_adds_nothing_to_the_covariates(rng):
    X, age = rng.standard_normal((150, 2)), rng.uniform(-3, 3, 150)
    with sklearn.config_context(enable_metadata_routing=True):
        model = make_pipeline(AppendWave().set_transform_request(age="covariates"), TensorRidge())
    result = evaluate(model, X, np.sin(5 * age) + 0.2 * rng.standard_normal(150), age)
    assert result.scores["r2"] > 0.85
    assert not result.answer["better_than_covariates"]


def test_a_subclass_with_its_own_fit_is_fitted_through_it(rng):
    class Negated(TensorRidge):
        def fit(self, X, y, covariates=None):
            return super().fit(X, -y, covariates)

    X = rng.standard_normal((40, 3))
    assert evaluate(Negated(), X, X[:, 0], cv=2).scores["r2"] < -2


def test_a_million_repeats_are_refused(rng):
    with pytest.raises(ValueError, match="repeats=1,000,000"):
        tensorreg.evaluate(TensorRidge(), rng.standard_normal((20, 2)), np.arange(20.0), repeats=10**6)
