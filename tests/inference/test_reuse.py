"""Permutations share the work that does not depend on y, and that changes no score."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import tensorreg
from tensorreg.inference import permutation
from tensorreg.models.ridge.spectrum import Spectrum
from tensorreg.samples import as_samples
from tensorreg.study.reuse import bytes_held, reused, reusing, selected
from tensorreg.views.base import View

N = 48
VIEWS = ["power", "radial"]


def study(case, rng):
    X = rng.standard_normal((N, 2, 16))
    y = X[:, 0, :4].sum(1) + rng.standard_normal(N)
    model = tensorreg.TensorEnsembleRegressor(VIEWS)
    given = {"covariates": rng.standard_normal(N)}
    if case == "weights":
        given["sample_weight"] = rng.uniform(0.2, 3, N)
    elif case == "class weights":
        model = tensorreg.AutoTensorClassifier(["ridge", "focused"], class_weight="balanced")
        y = y > 1
    elif case == "survival":
        model = tensorreg.TensorRidge()
        y = pd.DataFrame({"event": rng.random(N) < 0.7, "time": np.exp(-y)})
    elif case == "gaps":
        X[rng.random(X.shape) < 0.1] = np.nan
    elif case == "outlier and copies":
        X[0] *= 100
        X[1:4] = X[4]
        y = y.round()
        given = {}
    elif case == "shuffled ids":
        X = xr.DataArray(X, {"id": [f"s{number}" for number in rng.permutation(N)]}, ["id", "a", "b"])
    elif case == "two arrays":
        X = {"first": X, "second": np.where(np.arange(N)[:, None, None] < 5, np.nan, X[::-1])}
    elif case == "a given prior":
        model = tensorreg.TensorRidge(["auto", np.eye(16) + 0.5], relevance=True)
    return model, X, y, given


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "case",
    [
        *("plain", "weights", "class weights", "survival", "gaps"),
        *("outlier and copies", "shuffled ids", "two arrays", "a given prior"),
    ],
)
def test_the_scores_are_those_of_fits_that_share_nothing(case, rng, monkeypatch):
    model, X, y, given = study(case, rng)
    shared = tensorreg.permutation_test(model, X, y, n_permutations=3, cv=2, **given)
    monkeypatch.setattr(permutation, "reusing", lambda arrays: reusing([]))
    apart = tensorreg.permutation_test(model, X, y, n_permutations=3, cv=2, **given)
    assert_allclose([shared.score, *shared.null_scores], [apart.score, *apart.null_scores], atol=1e-8)


def test_a_view_and_its_spectrum_are_made_once_a_fold(rng):
    X, y = rng.standard_normal((N, 2, 16)), rng.standard_normal(N)
    with (
        mock.patch.object(View, "_fit", autospec=True, side_effect=View._fit) as fit,
        mock.patch.object(Spectrum, "_decompose", side_effect=Spectrum._decompose) as decompose,
    ):
        tensorreg.permutation_test(tensorreg.TensorEnsembleRegressor("radial"), X, y, n_permutations=4, cv=2)
    assert fit.call_count == 2
    assert decompose.call_count <= 2 * 2  # the view's ridge, and the one that reads new samples


def test_what_is_kept_stays_within_the_budget_and_is_dropped_once_unwanted(rng):
    samples = as_samples(rng.standard_normal((10, 100)))
    rows, others, third = np.arange(9).reshape(3, 3)
    with tensorreg.memory_budget(10_000), reusing([samples]) as kept:
        first = selected(samples, rows)
        made = reused(first, ("of it",), object, lambda result: 0, lasting=True)
        assert bytes_held(first) == 2400
        assert selected(samples, others) is selected(samples, others.copy())
        assert selected(samples, third) is not selected(samples, third)
        kept.end_round()
        assert selected(samples, rows) is first
        kept.end_round()
        assert reused(first, ("of it",), object, lambda result: 0) is made
        kept.end_round()
        assert not kept.entries
        assert kept.room == 5000
    assert selected(samples, rows) is not selected(samples, rows)
