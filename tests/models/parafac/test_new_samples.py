"""`impute`, `transform` and their place among scikit-learn's tools."""

import numpy as np
import pytest
import tensorly
import torch
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

from tensorreg import SparseCP, SparseCPCV
from tensorreg.datasets import make_sparse_cp

DATA = make_sparse_cp((16, 7, 6), 2, missing=0.25, snr_db=40)
OLD, NEW = DATA.Z[:8], DATA.Z[8:]


@pytest.fixture(scope="module")
def model():
    return SparseCPCV(3, alphas=10).fit(OLD)


def test_impute_fills_the_fitted_tensor_from_the_reconstruction(model):
    filled, observed = model.impute(OLD), DATA.mask[:8]
    assert_array_equal(filled[observed], OLD[observed])
    assert_allclose(filled[~observed], model.reconstruct()[~observed], atol=1e-10)
    assert_array_equal(model.impute(np.nan_to_num(OLD, nan=1e9), observed), filled)
    assert_array_equal(model.impute(np.ma.masked_invalid(OLD)), filled)
    assert torch.equal(model.impute(torch.tensor(OLD)), torch.tensor(filled))


@pytest.mark.parametrize(
    "rows", [slice(8, 16), slice(9, 10), slice(7, None, -1)], ids=["as many", "one", "reordered"]
)
def test_impute_fills_other_samples_from_their_own_entries(model, rows):
    filled, observed = model.impute(DATA.Z[rows]), DATA.mask[rows]
    assert_array_equal(filled[observed], DATA.Z[rows][observed])
    assert np.linalg.norm(filled - DATA.signal[rows]) < 0.03 * np.linalg.norm(DATA.signal[rows])


@pytest.mark.parametrize("nonnegative", [False, True])
def test_transform_is_least_squares_on_each_samples_observed_entries(nonnegative):
    model = SparseCP(2, nonnegative=nonnegative).fit(np.abs(OLD))
    design, new = tensorly.tenalg.khatri_rao(model.factors_[1:]), np.concatenate([NEW, NEW[:1] * np.nan])
    with pytest.warns(UserWarning, match="at positions 8, have too few entries"):
        scores = model.transform(new)
    solve = nnls if nonnegative else np.linalg.lstsq
    for sample, ours in zip(NEW.reshape(8, -1), scores):
        assert_allclose(ours, solve(design[~np.isnan(sample)], sample[~np.isnan(sample)])[0], atol=1e-6)
    assert np.isnan(scores[-1]).all()
    assert_allclose(model.inverse_transform(scores).reshape(9, -1), scores @ design.T)
    assert isinstance(model.transform(torch.tensor(new)), torch.Tensor)


@pytest.mark.parametrize("prior", ["estimate", "identity"])
def test_the_scores_of_the_fitted_tensor_are_its_first_factor(prior):
    model = SparseCP(2, alpha=200, l1_ratio=0.5, prior=prior, tol=1e-15)
    scores = model.fit_transform(np.nan_to_num(OLD), mask=DATA.mask[:8])
    assert_allclose(scores, model.factors_[0] * model.weights_, atol=1e-3 * model.weights_[0])
    assert model.score(OLD) == pytest.approx(model.explained_variance_, abs=1e-4)
    assert_array_equal(scores == 0, model.factors_[0] == 0)


def test_samples_of_another_shape_are_refused(model):
    for Z, hint in [
        (NEW[0], r"Z\[None\]"),
        (np.moveaxis(NEW, 0, -1), "last axis"),
        (NEW[:, :5], r"\(7, 6\)"),
    ]:
        for method in (model.transform, model.impute, model.score):
            with pytest.raises(ValueError, match=hint):
                method(Z)
    with pytest.raises(ValueError, match="scores must have shape"):
        model.inverse_transform(np.ones((2, 9)))
    with pytest.raises(NotFittedError):
        SparseCP().reconstruct()


def test_labelled_modes_are_kept_and_aligned():
    coords = {"gene": list("abcdefg"), "day": range(6)}
    old, new = (xarray.DataArray(Z, dims=["subject", "gene", "day"], coords=coords) for Z in (OLD, NEW))
    model = SparseCP(2).fit(old.fillna(1e9), mask=old.notnull().transpose("day", "subject", "gene"))
    assert (
        model.mode_names_ == ["subject", "gene", "day"] and model.mode_labels_[1].tolist() == coords["gene"]
    )
    assert_array_equal(model.weights_, SparseCP(2).fit(OLD).weights_)
    shuffled = new.isel(gene=slice(None, None, -1)).transpose("day", "subject", "gene")
    assert_allclose(model.transform(shuffled.fillna(0), shuffled.notnull().values), model.transform(NEW))
    assert_allclose(model.impute(shuffled), model.impute(NEW)[:, ::-1].transpose(2, 0, 1))


def test_pipelines_and_searches():
    y = DATA.factors[0] @ [[1.0, 0.5], [-2.0, 1.0]]
    pipeline = make_pipeline(SparseCP(2), LinearRegression())
    assert cross_val_score(pipeline, DATA.Z, y, cv=2).min() > 0.99
    assert GridSearchCV(pipeline, {"sparsecp__rank": [1, 2]}, cv=2).fit(DATA.Z, y[:, 0]).best_params_ == {
        "sparsecp__rank": 2
    }
    assert cross_val_score(SparseCP(2), DATA.Z, cv=2).min() > 0.99


def test_more_samples_than_a_gpus_solver_takes_at_once(model, monkeypatch):
    sizes, pinv = [], torch.linalg.pinv
    monkeypatch.setattr(torch.linalg, "pinv", lambda A, **more: sizes.append(len(A)) or pinv(A, **more))
    scores = model.transform(np.tile(NEW, (4200, 1, 1)))
    assert sum(sizes) == 33_600 and max(sizes) < 16_000
    assert_allclose(scores, np.tile(model.transform(NEW), (4200, 1)))
