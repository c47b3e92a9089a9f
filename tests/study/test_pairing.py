"""One rule pairs the rows. No result changes when the labelled rows, keys, columns or axes are shuffled."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold

import tensorreg
from tensorreg.estimator.checks.ranges import OutOfRangeWarning
from tests.runner.command import attempt, run

N = 40
IDS = pd.Index([f"p{number}" for number in range(N)], name="id")
RNG = np.random.default_rng(0)
SCAN = xarray.DataArray(RNG.normal(size=(N, 3, 2)), {"id": IDS, "gene": list("abc"), "day": [0, 7]})
BLOOD = pd.DataFrame(RNG.normal(size=(N, 3)), IDS, list("uvw"))
SIGNAL = SCAN.values[:, 0, 0] + BLOOD["u"] + 0.2 * RNG.normal(size=N)
HOLED = SCAN.where(RNG.random(SCAN.shape) > 0.05)
KNOWN = {
    "covariates": pd.DataFrame({"age": RNG.normal(size=N), "site": list("xy") * (N // 2)}, IDS),
    "sample_weight": pd.Series(RNG.uniform(1, 2, N), IDS),
    "groups": pd.Series(np.arange(N) // 2, IDS),
}
OUTCOMES = {
    "numbers": SIGNAL,
    "several": pd.DataFrame({"first": SIGNAL, "second": BLOOD["u"] + SCAN.values[:, 1, 1]}),
    "survival": pd.DataFrame({"event": np.arange(N) % 4 > 0, "time": np.exp(-SIGNAL)}),
}
seeds = st.integers(0, 10**6)

pytestmark = pytest.mark.filterwarnings("ignore::tensorreg.selection.GridEdgeWarning")


def shuffled(value, rng, modes=False):
    """Labelled input with its rows, keys, columns and axes in a random order; with `modes`, those too."""
    if isinstance(value, dict):
        return {key: shuffled(value[key], rng, modes) for key in rng.permutation(list(value)).tolist()}
    if isinstance(value, xarray.DataArray):
        dims = value.dims if modes else ["id"]
        value = value.isel({dim: rng.permutation(value.sizes[dim]) for dim in dims})
        rest = [dim for dim in value.dims if dim != "id"]
        rest = rng.permutation(rest).tolist() if modes else rest
        place = rng.integers(len(rest) + 1)
        return value.transpose(*rest[:place], "id", *rest[place:])
    value = value.iloc[rng.permutation(len(value))]
    is_x = value.ndim == 2 and "u" in value
    return (
        value if value.ndim == 1 or (is_x and not modes) else value.iloc[:, rng.permutation(value.shape[1])]
    )


@settings(max_examples=4)
@given(seed=seeds)
@pytest.mark.parametrize("kind", OUTCOMES)
def test_a_fit_does_not_depend_on_any_order(kind, seed):
    rng = np.random.default_rng(seed)
    y = OUTCOMES[kind]
    expected = tensorreg.AutoTensorRegressor(cv=3).fit(HOLED, y, **KNOWN)
    model = tensorreg.AutoTensorRegressor(cv=3).fit(
        shuffled(HOLED, rng), shuffled(y, rng), **shuffled(KNOWN, rng)
    )
    new = shuffled(HOLED, rng, modes=True)
    found = model.predict(new, shuffled(KNOWN["covariates"], rng))
    if kind == "several":
        found = pd.DataFrame(found, columns=model.outcome_names_)[list(y)]
    in_order_of_x = IDS.get_indexer(new["id"].values)
    assert_allclose(found, expected.predict(HOLED, KNOWN["covariates"])[in_order_of_x], atol=1e-7)


@settings(max_examples=4)
@given(seed=seeds)
@pytest.mark.parametrize("estimator", [tensorreg.TensorRidge(), Ridge()], ids=["ours", "sklearn"])
@pytest.mark.parametrize("names", [[], list(KNOWN)], ids=["plain", "full"])
def test_an_evaluation_does_not_depend_on_any_order(estimator, names, seed):
    rng = np.random.default_rng(seed)
    known = {name: KNOWN[name] for name in names}
    X = shuffled(SCAN, rng)
    options = {"cv": 3, "n_permutations": 3}
    expected = tensorreg.evaluate(estimator, SCAN, SIGNAL, **known, **options)
    found = tensorreg.evaluate(estimator, X, shuffled(SIGNAL, rng), **shuffled(known, rng), **options)
    assert found.predictions["sample"].tolist() == X["id"].values.tolist()
    tables = [each.predictions.set_index("sample").loc[IDS] for each in (found, expected)]
    pd.testing.assert_frame_equal(*tables, atol=1e-6)
    assert_allclose(found.permutation_test.null_scores, expected.permutation_test.null_scores, atol=1e-8)


@settings(max_examples=3)
@given(seed=seeds)
def test_the_tests_and_the_bootstrap_do_not_depend_on_any_order(seed):
    rng = np.random.default_rng(seed)
    model = tensorreg.TensorGLM(alpha=0.02)

    def results(X, y, covariates):
        return [
            tensorreg.permutation_test(model, X, y, covariates, n_permutations=2, cv=2).null_scores,
            tensorreg.entry_test(X, y, covariates, n_permutations=19).null_maxima,
            tensorreg.bootstrap(model, X, y, covariates, n_resamples=3).resampled_weights,
        ]

    data = SCAN, SIGNAL, KNOWN["covariates"]
    for found, expected in zip(results(*(shuffled(each, rng) for each in data)), results(*data)):
        assert_allclose(found, expected, atol=1e-6)


@settings(max_examples=5)
@given(seed=seeds)
@pytest.mark.parametrize("kind", ["numbers", "survival"])
@pytest.mark.filterwarnings("ignore:The arrays of X list")
def test_a_dict_of_arrays_does_not_depend_on_any_order(kind, seed):
    rng = np.random.default_rng(seed)
    X = {"scan": SCAN[3:], "blood": BLOOD[:-4]}
    y = OUTCOMES[kind]
    model = tensorreg.TensorEnsembleRegressor(["strongest"])
    expected = model.fit(X, y, KNOWN["covariates"]).predict(X, KNOWN["covariates"])
    model.fit(shuffled(X, rng), shuffled(y, rng), shuffled(KNOWN["covariates"], rng))
    found = model.predict(shuffled(X, rng, modes=True), shuffled(KNOWN["covariates"], rng))
    assert_allclose(found, expected, atol=1e-8)
    assert model.score(X, y, KNOWN["covariates"]) > 0.8


def test_predictions_for_a_dict_follow_the_array_that_has_everyone():
    model = tensorreg.TensorEnsembleRegressor(["strongest"]).fit({"scan": SCAN, "blood": BLOOD}, SIGNAL)
    with warnings.catch_warnings(action="error"):
        expected = model.predict({"scan": SCAN, "blood": BLOOD[5:]})
        assert_allclose(model.predict({"blood": BLOOD[5:], "scan": SCAN[::-1]}), expected[::-1])
    with pytest.warns(UserWarning, match="order of the sorted ids, from 'p0' on"):
        model.predict({"scan": SCAN[::-1], "blood": BLOOD})


@pytest.mark.parametrize(
    ("X", "columns", "cause"),
    [
        ({"scan": SCAN, "blood": BLOOD[::-1]}, {"y": SIGNAL.to_numpy()}, "y has no ids, and the arrays"),
        ({"blood": BLOOD[::-1], "scan": SCAN}, {"y": SIGNAL.reset_index(drop=True)}, "y has no ids"),
        ({"scan": SCAN[1:], "blood": BLOOD[:-1]}, {"y": SIGNAL, "groups": np.arange(N)}, "groups has no ids"),
        ({"scan": SCAN.values, "blood": BLOOD}, {"y": SIGNAL[::-1]}, "The array 'scan' has no ids"),
        ({"a": SCAN.values, "b": SCAN, "c": BLOOD[::-1]}, {"y": SIGNAL}, "different orders"),
        (
            SCAN.values,
            {"y": SIGNAL.to_numpy(), "covariates": BLOOD, "groups": KNOWN["groups"][::-1]},
            "covariates and groups list the samples in different orders",
        ),
    ],
)
def test_a_pairing_by_position_that_is_in_doubt_is_refused(X, columns, cause):
    model = tensorreg.TensorEnsembleRegressor(["strongest"])
    with pytest.raises(ValueError, match=cause):
        model.fit(X, **columns)
    with pytest.raises(ValueError, match=cause):
        tensorreg.evaluate(model, X, **columns)


def test_an_x_without_ids_follows_y_and_says_so():
    with pytest.warns(UserWarning, match="X is taken to be in the order of y"):
        model = tensorreg.TensorRidge().fit(SCAN.values, SIGNAL, BLOOD[::-1])
    assert model.score(SCAN, SIGNAL, BLOOD) > 0.9


def test_positions_and_a_users_folds_are_those_of_the_rows_as_given():
    X = SCAN[::-1].copy()
    by_position = tensorreg.TensorGLMCV([1], alphas=3, cv=KFold(3)).fit(X.values, SIGNAL.to_numpy()[::-1])
    by_id = tensorreg.TensorGLMCV([1], alphas=3, cv=KFold(3)).fit(X, SIGNAL)
    assert_array_equal(by_id.cv_results_["mean_score"], by_position.cv_results_["mean_score"])
    search = tensorreg.MultiwayDWDCV(l1s=[0.01], l2s=[1.0], cv=2)
    assert_array_equal(search.fit(X, SIGNAL > 0).oof_scores_[::-1], search.fit(SCAN, SIGNAL > 0).oof_scores_)
    with pytest.raises(ValueError, match="position 37 holds -1"):
        tensorreg.TensorGLM(family="poisson").fit(X, SIGNAL.abs().mask(IDS == "p2", -1))
    X[4, 0, 0] = 1e6
    with pytest.warns(OutOfRangeWarning) as caught:
        tensorreg.TensorRidge().fit(X, SIGNAL)
    assert caught[0].message.positions.tolist() == [4]
    assert caught[0].filename == __file__
    X[4, 0, 0] = np.nan
    with pytest.raises(ValueError, match=r"position \(4, 0, 0\)"):
        tensorreg.TensorGLM().fit(X, SIGNAL)


@settings(max_examples=6)
@given(seed=seeds)
def test_a_labelled_atlas_is_matched_by_its_labels(seed):
    rng = np.random.default_rng(seed)
    atlas = SCAN[0].drop_vars("id").copy(data=[[1, 1], [2, 3], [3, 0]])
    mixed = atlas.isel(gene=rng.permutation(3), day=rng.permutation(2))
    networks = xarray.DataArray(["front", "back", "back"], {"gene": list("abc")})

    def regions(given):
        return tensorreg.entry_test(SCAN, SIGNAL, regions=given, n_permutations=9).regions

    for form in (
        mixed,
        mixed.T,
        mixed.to_pandas(),
        mixed.T.to_pandas().rename_axis(index=None, columns=None),
    ):
        pd.testing.assert_frame_equal(regions(form), regions(atlas.values))
    for form in (networks[rng.permutation(3)], {"gene": networks[::-1]}, networks.to_pandas()[::-1]):
        pd.testing.assert_frame_equal(regions(form), regions(networks.values))
    with pytest.raises(ValueError, match=r"regions, along 'gene', lacks .*'c'"):
        regions(atlas.assign_coords(gene=list("abz")))


def loader():
    return torch.utils.data.DataLoader(torch.tensor(SCAN.values), batch_size=8)


@pytest.mark.parametrize(
    ("X", "cause"),
    [
        (lambda: {"scan": SCAN.values}, "X is a dict"),
        (loader, "X is a DataLoader"),
        (lambda: iter(SCAN.values), "piece by piece"),
        (lambda: [*SCAN.values[1:], SCAN.values[0, :2]], r"sample 39 has the shape \(2, 2\)"),
        (lambda: [*SCAN.values[1:].tolist(), [[1.0, 2.0]]], r"sample 39 has the shape \(1, 2\)"),
    ],
)
def test_what_is_no_array_is_refused_with_the_cause(X, cause):
    y = SIGNAL.to_numpy()
    fitted = tensorreg.TensorRidge().fit(SCAN.values, y)
    uses = [
        lambda X: tensorreg.TensorGLM().fit(X, y),
        fitted.predict,
        lambda X: tensorreg.evaluate(Ridge(), X, y),
        lambda X: tensorreg.permutation_test(fitted, X, y),
        lambda X: tensorreg.entry_test(X, y),
        lambda X: tensorreg.bootstrap(fitted, X, y),
        lambda X: tensorreg.stability_selection(tensorreg.TensorGLM(alpha=0.1), X, y),
        lambda X: tensorreg.surf_path(X, y),
        tensorreg.preprocessing.Center().fit,
        tensorreg.views.RadialFeatures().fit,
    ]
    if not isinstance(X(), dict):  # a decomposition couples the arrays of a dict
        uses.append(tensorreg.SparseCP().fit)
    for use in uses:
        with pytest.raises(ValueError, match=cause.replace("X is", ". is")):
            use(X())


def test_columns_that_are_no_arrays_and_lists_of_unlike_samples_are_refused():
    with pytest.raises(ValueError, match="covariates is a dict"):
        tensorreg.TensorRidge().fit(SCAN, SIGNAL, {"age": SIGNAL})
    with pytest.raises(ValueError, match="y is a dict"):
        tensorreg.TensorRidge().fit(SCAN, SIGNAL.to_dict())
    with pytest.raises(ValueError, match="The array 'b' is a DataLoader"):
        tensorreg.TensorEnsembleRegressor().fit({"a": SCAN, "b": loader()}, SIGNAL)
    with pytest.raises(ValueError, match="sample 39 has other labels"):
        tensorreg.TensorRidge().fit([*SCAN[1:], SCAN[0, ::-1]], SIGNAL.to_numpy())


def test_a_dict_may_hold_zarr_arrays_lists_and_tensors():
    zarr = pytest.importorskip("zarr")
    model = tensorreg.TensorEnsembleRegressor(["strongest"])
    y = SIGNAL.to_numpy()
    plain = {"scan": SCAN.values, "blood": BLOOD.to_numpy()}
    expected = tensorreg.evaluate(model, plain, y, cv=2)
    for blood in (plain["blood"].tolist(), torch.tensor(plain["blood"])):
        X = {"scan": zarr.array(SCAN.values), "blood": blood}
        found = tensorreg.evaluate(model, X, y, cv=2)
        assert found.scores == pytest.approx(expected.scores)
        assert_allclose(found.model.predict(X), expected.model.predict(plain))


QUICK = ["model=ensemble", "model.views=[strongest]", "task.folds=2", "task.report=false", "data=several"]


@pytest.fixture
def files(tmp_path):
    """The subjects are numbered from 1, as a plain array's rows are not."""
    numbers = pd.Index(np.arange(1, N + 1), name="id")
    np.save(tmp_path / "scan.npy", SCAN.values)
    np.save(tmp_path / "y.npy", SIGNAL.to_numpy())
    SIGNAL.set_axis(numbers).rename("y").to_csv(tmp_path / "y.csv")
    BLOOD.set_axis(numbers).to_csv(tmp_path / "blood.csv")
    BLOOD.set_axis(numbers)[::-1].to_csv(tmp_path / "turned.csv")
    SCAN.to_dataframe("x")["x"].unstack(["gene", "day"]).set_axis(numbers).set_axis(
        list("ABCDEF"), axis=1
    ).to_csv(tmp_path / "scan.csv")

    def arguments(first, second, y):
        keys = ["scan" if name.startswith("scan") else "blood" for name in (first, second)]
        sources = ",".join(f"{key}:{{x:{tmp_path / name}}}" for key, name in zip(keys, (first, second)))
        target = ["data.target=y"] if y == "y.csv" else []
        return [*QUICK, f"data.arrays={{{sources}}}", f"data.y={tmp_path / y}", *target]

    return arguments


def test_the_runner_pairs_an_array_without_ids_by_position(files, tmp_path):
    results = [
        run(tmp_path / f"run{number}", *files(*names))
        for number, names in enumerate(
            [
                ("scan.npy", "blood.csv", "y.csv"),
                ("blood.csv", "scan.npy", "y.csv"),
                ("scan.npy", "blood.csv", "y.npy"),
            ]
        )
    ]
    for result in results:
        table = result.table("predictions")
        assert table["sample"].tolist() == [str(number) for number in range(1, N + 1)]
        assert_allclose(table["observed"].astype(float), SIGNAL)
        assert result.metrics["scores"]["r2"] == pytest.approx(results[0].metrics["scores"]["r2"])
    assert results[0].metrics["scores"]["r2"] > 0.8


def test_the_runner_gives_one_answer_for_any_order_of_labelled_rows(files, tmp_path):
    first = run(tmp_path / "first", *files("scan.csv", "blood.csv", "y.csv"))
    second = run(tmp_path / "second", *files("turned.csv", "scan.csv", "y.csv"))
    assert second.metrics["scores"]["r2"] == pytest.approx(first.metrics["scores"]["r2"])


@pytest.mark.parametrize(
    "names",
    [
        ("scan.csv", "turned.csv", "y.npy"),
        ("turned.csv", "scan.csv", "y.npy"),
        ("scan.npy", "turned.csv", "y.csv"),
    ],
)
def test_the_runner_refuses_a_pairing_in_doubt(files, names, tmp_path):
    assert "list the samples in different orders" in attempt(tmp_path / "out", *files(*names)).err
