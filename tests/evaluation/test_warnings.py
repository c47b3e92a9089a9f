"""Warnings about repeated samples and about units: given where they are due, and nowhere else."""

import warnings

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from tensorreg import TensorEnsembleClassifier, TensorEnsembleRegressor, TensorRidge, evaluate
from tensorreg.estimator.checks.ranges import OutOfRangeWarning
from tests.runner.command import signal


def test_new_data_in_far_smaller_units_is_named(rng):
    (X, y), age = signal(), rng.normal(60, 8, 60)
    model = TensorRidge("independent").fit(X, y, age)
    with pytest.warns(OutOfRangeWarning, match="largest magnitude") as caught:
        model.predict(1e-6 * X[:5], age[:5])
    assert caught[0].message.positions.tolist() == [0, 1, 2, 3, 4]
    with pytest.warns(OutOfRangeWarning, match="in covariates"):
        model.predict(X[:5], 1e-6 * age[:5])
    with warnings.catch_warnings(action="error"):
        model.predict(np.stack([0 * X[0], X[1] / 3]), age[:2])
    X[7] *= 1e-3
    with pytest.warns(OutOfRangeWarning, match="Sample 7 "):
        TensorRidge("independent").fit(X, y)


def test_small_lesions_in_different_places_are_no_copies(rng):
    X = np.zeros((150, 24, 24, 24), np.float32)
    for sample, size in zip(X, np.r_[np.ones(12, int), rng.integers(4, 12, 138)]):
        sample[tuple(slice(start, start + size) for start in rng.integers(0, 13, 3))] = rng.uniform(0.5, 1)
    with warnings.catch_warnings(action="ignore"):
        found = evaluate(Ridge(), X, rng.standard_normal(150), cv=0)
    assert not [message for message in found.warnings if "copies" in message]


@pytest.mark.parametrize(("noise", "finding"), [(0, "are copies"), (0.4, "far closer")])
def test_sites_as_groups_do_not_hide_repeated_subjects(rng, noise, finding):
    subject = np.tile(np.arange(40), 2)
    X = rng.standard_normal((40, 12, 10))[subject] + noise * rng.standard_normal((80, 12, 10))
    y = rng.standard_normal(40)[subject]
    with pytest.warns(UserWarning, match=f"{finding}.* within one group"):
        found = evaluate(Ridge(), X, y, groups=subject % 4)
    assert found.claims.within_groups and not found.near_twins
    if noise:
        assert not evaluate(Ridge(), X, y, groups=subject).warnings


@pytest.mark.filterwarnings("ignore")
def test_a_gain_by_kernels_alone_suggests_repeats(rng):
    subject = rng.permutation(np.repeat(np.arange(60), 3))
    X = rng.standard_normal((60, 3, 2))[subject] + 0.35 * rng.standard_normal((180, 3, 2))
    apart = rng.standard_normal(X.shape)
    model = TensorEnsembleClassifier(views=["linear", "radial"])
    repeated, smooth = (
        " ".join(evaluate(model, *data, cv=3, baseline=False).warnings)
        for data in ((X, subject % 2), (apart, np.abs(apart[:, 0, 0]) > 0.7))
    )
    assert "may be repeats" in repeated and "may be repeats" not in smooth


def test_prediction_intervals_warn_of_few_groups():
    X, y = signal(120)
    model = TensorRidge("independent").fit(X, y, groups=np.arange(120) % 6)
    with pytest.warns(UserWarning, match="too few independent samples or groups.*0.857"):
        model.predict_interval(X[:3])


def test_prediction_intervals_warn_of_a_subject_who_lacks_an_array():
    (X, y), other = signal(), signal(seed=1)[0]
    model = TensorEnsembleRegressor(views=["linear"]).fit({"a": X, "b": other}, y)
    with warnings.catch_warnings(action="error"):
        model.predict_interval({"a": X, "b": other})
    X[:2] = np.nan
    with pytest.warns(UserWarning, match="2 of the 60 samples lack one of the arrays"):
        model.predict_interval({"a": X, "b": other})
