"""What has a name or an id is matched by it. `tests/models/pitfalls.py` has more, for each model."""

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import tensorreg
from tensorreg import TensorGLM, TensorGLMCV, TensorLogisticRegression
from tensorreg.io import LabelledArray
from tensorreg.labels.labels import mode_positions
from tensorreg.samples import StreamedSamples

rng = np.random.default_rng(0)
IDS = np.array([f"s{number}" for number in range(40)])
X = rng.normal(size=(40, 3, 3))
Z = pd.DataFrame(rng.normal(size=(40, 2)), IDS, ["age", "site"])
Y = pd.Series(X[:, 0, 1] + 2 * Z.age.to_numpy() + 0.1 * rng.normal(size=40), IDS)
CUBE = xarray.DataArray(X, {"id": IDS, "gene": list("abc"), "day": [0, 1, 7]})
ORDER = rng.permutation(40)


@pytest.fixture(scope="module")
def model():
    return TensorGLM().fit(CUBE, Y, Z)


def test_every_column_follows_the_ids_of_x():
    columns = {"y": Y, "covariates": Z, "sample_weight": Y.abs(), "offset": Z.site, "groups": (3 * Y).round()}
    search = TensorGLMCV(1, alphas=[0.01, 0.1], cv=2)
    plain = search.fit(X, **{name: column.to_numpy() for name, column in columns.items()}).cv_results_
    shuffled = {name: column.sample(frac=1, random_state=len(name)) for name, column in columns.items()}
    assert_allclose(search.fit(CUBE, **shuffled).cv_results_["mean_score"], plain["mean_score"])


def test_without_ids_in_x_the_covariates_follow_y(model):
    assert_allclose(TensorGLM().fit(X, Y, Z.iloc[ORDER]).coef_, model.coef_)


def test_new_rows_are_matched_in_predict_and_score(model):
    assert_allclose(model.predict(CUBE, Z.iloc[ORDER]), model.predict(X, Z.to_numpy()))
    assert_allclose(model.predict(CUBE, Z, Y.iloc[ORDER]), model.predict(X, Z.to_numpy()) + Y.to_numpy())
    assert model.score(CUBE, Y.iloc[ORDER], Z.iloc[::-1]) == pytest.approx(model.score(X, Y, Z))


def test_the_axis_of_the_samples_is_found_by_its_name(model):
    y = xarray.DataArray(Y.to_numpy(), {"id": IDS})[ORDER]
    table = xarray.DataArray(Z.to_numpy(), {"id": IDS, "what": ["age", "site"]}).T
    assert_allclose(TensorGLM().fit(CUBE.transpose("gene", "id", "day"), y, table).coef_, model.coef_)


def test_a_subjects_row_serves_each_of_its_samples(model):
    twice = CUBE.isel(id=np.repeat(np.arange(40), 2))
    assert_allclose(TensorGLM().fit(twice, Y, Z).coef_, model.coef_, atol=1e-8)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (Y.rename({"s3": "t3"}), r"y, in its sample ids, lacks 1 .*'s3'.* has 1 .*'t3'"),
        (pd.concat([Y, pd.Series({"s99": 0.0})]), "'s99'"),
        (pd.concat([Y, Y[:1]]), "several entries labelled 's0'"),
    ],
)
def test_ids_that_differ_are_named(y, message):
    with pytest.raises(ValueError, match=message):
        TensorGLM().fit(CUBE, y)


def test_row_numbers_are_not_ids(model):
    cut = pd.Series(Y.to_numpy(), ORDER + 100)  # as train_test_split leaves them
    assert_allclose(TensorGLM().fit(CUBE, cut, Z.reset_index(drop=True)).coef_, model.coef_)
    with pytest.warns(UserWarning, match="paired by position"):
        unclear = TensorGLM().fit(X, pd.Series(Y.to_numpy(), ORDER), Z.reset_index(drop=True))
    assert_allclose(unclear.coef_, model.coef_)


def test_columns_that_differ_are_named(model):
    with pytest.raises(ValueError, match=r"covariates.* lacks .*'site'.* has .*'sex'"):
        model.predict(CUBE, Z.rename(columns={"site": "sex"}))
    with pytest.raises(ValueError, match=r"lacks .*'age'"):
        TensorGLM().fit(CUBE, Y, Z.age).predict(CUBE, Z.site)


@pytest.mark.parametrize("columns", [list("abcdefghi"), range(9)])
def test_flat_x_is_matched_by_its_columns(columns, tmp_path):
    flat = pd.DataFrame(X.reshape(40, 9), IDS, columns)
    tensorreg.save(TensorGLM().fit(flat, Y), tmp_path / "model")
    loaded = tensorreg.load(tmp_path / "model")
    expected = flat.to_numpy() @ loaded.coef_ + loaded.intercept_
    for form in (flat.iloc[:, ::-1], flat.to_numpy(), pd.DataFrame(flat.to_numpy())):
        assert_allclose(loaded.predict(form), expected)


def test_modes_are_matched_by_name_or_refused(model):
    expected = model.predict(X, Z)
    assert_allclose(model.predict(CUBE.rename(day="time").transpose("id", "time", "gene"), Z), expected)
    assert_allclose(model.predict(xarray.DataArray(X), Z), expected)
    with pytest.raises(ValueError, match="mode 'time' where the fit had 'day'"):
        model.predict(CUBE.drop_vars("day").rename(day="time"), Z)


def test_a_readers_labels_reach_the_model_and_match_other_kinds(model):
    labels = [IDS, np.array(list("abc")), np.array(["0", "1", "7"])]
    read = LabelledArray(X, ["id", "gene", "day"], labels)
    turned = read.take(np.array([2, 0, 1]), 2).transpose([0, 2, 1])
    assert_allclose(model.predict(turned, Z), model.predict(X, Z))
    fitted = TensorGLM().fit(LabelledArray(StreamedSamples(X), read.names, labels), Y.iloc[ORDER], Z)
    assert fitted.mode_names_ == ["gene", "day"]
    assert_allclose(fitted.predict(CUBE.sel(day=[7, 0, 1]), Z), model.predict(X, Z))


def test_an_offsets_columns_follow_the_classes():
    y = np.array(list("abc"))[np.arange(40) % 3]
    offset = pd.DataFrame(X[:, 2], columns=list("abc"))
    fits = [
        TensorLogisticRegression(alpha=0.02).fit(X, y, offset=each) for each in (offset, offset[list("cab")])
    ]
    assert_allclose(
        fits[1].predict_proba(X, offset=offset[list("bca")]), fits[0].predict_proba(X, offset=offset)
    )


def test_positions_along_a_mode():
    assert_array_equal(mode_positions(np.array(["0", "1", "6", "24"])), [0, 1, 6, 24])
    days = np.array(["2020-01-01", "2020-01-03", "2020-02-01"])
    for labels in (days, days.astype("datetime64[s]")):
        assert_array_equal(mode_positions(labels), [0, 2, 31])
    for labels in (None, np.array(["early", "late"]), np.array([1, 1]), np.array(["1", "nan"])):
        assert mode_positions(labels) is None


@pytest.mark.filterwarnings("ignore:The covariate 'site' is categorical")
@pytest.mark.parametrize("kind", [object, str, "category", "Int64"])
def test_a_covariate_that_reads_as_numbers_is_a_quantity_in_a_fit(rng, kind):
    X, site = rng.standard_normal((30, 3)), np.arange(30) % 3
    table, y = pd.DataFrame({"site": site}).astype(kind), X[:, 0] + site
    model = tensorreg.TensorRidge().fit(X, y, table)
    np.testing.assert_allclose(
        model.predict(X, table), tensorreg.TensorRidge().fit(X, y, site).predict(X, site)
    )
    evaluated = tensorreg.evaluate(tensorreg.TensorRidge(), X, y, table, cv=0).model
    assert len(evaluated.covariate_coef_) == (2 if kind in (str, "category") else 1)
    assert evaluated.score(X, y, table) > 0.99
