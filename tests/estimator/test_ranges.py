import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tensorreg as tr
from tensorreg.estimator.checks.ranges import OutOfRangeWarning
from tensorreg.estimator.inputs import prepare
from tensorreg.outcomes.choose import Expectation
from tensorreg.study.study import Study

RNG = np.random.default_rng(0)
X, Z = RNG.normal(size=(60, 4, 3)), RNG.normal(50, 10, size=(60, 2))
Y = X[:, 0, 0] + 0.3 * RNG.normal(size=60)
REGRESSORS = [tr.TensorRidge(), tr.AutoTensorRegressor(["ridge"]), tr.TensorGLM(), tr.SURFRegressor(l1=0.1)]
CLASSIFIERS = [tr.TensorRidgeClassifier(), tr.TensorLogisticRegression(alpha=0.1), tr.MultiwayDWD()]


def caught(call, *args, **kwargs):
    with warnings.catch_warnings(record=True) as all_caught:
        warnings.simplefilter("always")
        call(*args, **kwargs)
    return [each.message for each in all_caught if each.category is OutOfRangeWarning]


def named(call, *args, **kwargs):
    return {each.source: each.positions.tolist() for each in caught(call, *args, **kwargs)}


def read(X, y, covariates=None, weights=None):
    study = Study.read(X, y, covariates, weights, expects=Expectation())
    return prepare(study, None, impute=bool(np.isnan(X).any()))


def changed(values, index, value):
    values = values.copy()
    values[index] = value
    return values


@pytest.mark.parametrize("model", REGRESSORS + CLASSIFIERS, ids=lambda model: type(model).__name__)
def test_every_model_names_the_sample_at_fit_and_at_predict(model, tmp_path):
    numeric = model in REGRESSORS
    y, wild = Y if numeric else Y > 0, (changed(X, 7, 1000 * X[7]), changed(Z, (11, 1), -999))
    expected = {"X": [7], "covariates": [11]}
    found = named(model.fit, wild[0], changed(y, 3, 9999) if numeric else y, wild[1])
    assert found == expected | ({"y": [3]} if numeric else {})
    assert named(model.fit, X, y, Z) == named(model.predict, X, Z) == {}
    tr.save(model, tmp_path / "model.safetensors")
    assert named(tr.load(tmp_path / "model.safetensors").predict, *wild) == expected
    del model.ranges_  # as in a model of an earlier release
    assert named(model.predict, *wild) == {}


def test_the_message_has_the_id_the_place_and_the_value():
    ids = [f"sub-{number:02}" for number in range(60)]
    labelled = xr.DataArray(changed(X, (7, 2, 1), 9999), dims=["subject", "a", "b"], coords={"subject": ids})
    table = pd.DataFrame(changed(Z, (11, 1), -999), ids, ["weight", "age"])[::-1]
    of_x, of_table = caught(tr.TensorRidge().fit, labelled, Y, table)
    assert "Sample 'sub-07' is" in str(of_x) and "entry (2, 1) is 9999" in str(of_x)
    assert "Sample 'sub-11' is" in str(of_table) and "'age' is -999" in str(of_table)
    (of_y,) = caught(read, X, pd.Series(changed(Y, 3, 500), ids))
    assert "'sub-03'" in str(of_y)
    assert pickle.loads(pickle.dumps(of_y)).positions.tolist() == [3]


def test_wild_samples_do_not_hide_each_other_and_weight_zero_silences_them():
    y = changed(Y, [2, 5, 9], [9999, 9999, -1e7])
    assert named(read, X, y) == {"y": [2, 5, 9]}
    assert named(read, X, y, None, changed(np.ones(60), [2, 5, 9], 0)) == {}


def test_an_entry_is_judged_in_its_own_units_and_beside_gaps(rng):
    mixed = changed(X, (7, 0, 0), 100) * np.array([1e-6, 1, 1e6])
    mixed[rng.random(X.shape) < 0.1 * (np.abs(X) < 1) * (np.arange(60) != 7)[:, None, None]] = np.nan
    assert named(read, mixed, Y) == {"X": [7]}


@pytest.mark.parametrize("order", ["C", "F"])
def test_any_entry_of_a_large_streamed_sample_is_seen(rng, order):
    large = np.asarray(changed(rng.normal(size=(20, 90, 100)), (4, 89, 98), 9999), np.float16, order)
    with tr.memory_budget("200KB"):
        assert named(read, large, Y[:20]) == {"X": [4]}


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, size: rng.normal(size=size),
        lambda rng, size: rng.standard_t(4, size),
        lambda rng, size: rng.lognormal(0, 1.5, size),
        lambda rng, size: rng.poisson(0.1, size),
        lambda rng, size: rng.negative_binomial(0.3, 0.01, size),
        lambda rng, size: rng.random(size) < 0.02,
    ],
)
def test_heavy_tails_counts_and_rare_indicators_are_quiet(rng, draw):
    studies = [[draw(rng, size) * 1.0 for size in ((n, 6, 5), n, n)] for n in (20, 50, 300) * 20]
    assert sum(bool(caught(read, *study)) for study in studies) <= 2


def test_of_the_public_sets_only_the_faulty_battery_cells_are_named(data_dir):
    found = {}
    for path in sorted((data_dir / "suite").glob("*.npz")):
        data = np.load(path)
        y = data["y"] if data["task"] == "regression" else np.zeros(len(data["y"]))
        if names := named(read, data["X"], y):
            found[path.stem] = names
    assert found == {"battery_life": {"X": [1, 8, 15, 41, 43, 49]}}
