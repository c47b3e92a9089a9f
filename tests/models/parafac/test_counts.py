import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import tensorly
import torch
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.metrics import mean_poisson_deviance

import tensorreg
from tensorreg import SparseCP, SparseCPCV
from tensorreg.diagnostics import factor_match_score

TIGHT = {"loss": "poisson", "tol": 1e-13, "max_iter": 3000}


def counts(rng, shape=(14, 10, 6), rank=2, offset=0.0, level=3):
    factors = [rng.gamma(0.7, 1, (size, rank)) for size in shape]
    return rng.poisson(level * tensorly.cp_to_tensor((None, factors)) * np.exp(offset)).astype(float), factors


@pytest.mark.parametrize(("alpha", "l1_ratio"), [(0, 1), (2, 1), (2, 0.3)])
def test_the_fit_meets_the_optimality_conditions_with_gaps_and_an_offset(rng, alpha, l1_ratio):
    offset = rng.normal(size=(14, 1, 6))
    Z, _ = counts(rng, offset=offset)
    Z[rng.random(Z.shape) < 0.2] = np.nan
    model = SparseCP(2, alpha=alpha, l1_ratio=l1_ratio, **TIGHT).fit(Z, offset=offset)
    objective = model.module_.objective(torch.tensor(Z), offset=torch.tensor(offset))
    objective.backward()
    assert model.rank_ == 2 and objective.item() == pytest.approx(model.objective_)
    for factor in model.module_.factors:
        slopes = factor.grad + alpha * l1_ratio * (factor == 0)
        assert factor.min() >= 0 and slopes[factor > 0].abs().max() < 1e-2 and slopes.min() > -1e-2
    assert_allclose(model.transform(Z, offset=offset), model.scores_, rtol=1e-3, atol=1e-3)


def test_the_explained_share_is_of_scikit_learns_deviance(rng):
    offset = rng.normal(size=14)
    exposure = np.exp(offset)[:, None, None] * np.ones((10, 6))
    Z, _ = counts(rng, offset=offset[:, None, None])
    model = SparseCP(2, **TIGHT).fit(Z, offset=offset)
    means = (model.reconstruct() * exposure + 1e-12, exposure * Z.sum() / exposure.sum())
    fitted, null = (mean_poisson_deviance(Z.ravel(), own.ravel()) for own in means)
    assert model.explained_variance_ == pytest.approx(1 - fitted / null)
    assert model.score(Z, offset=offset) == pytest.approx(model.explained_variance_)


def test_the_likelihood_is_no_lower_than_pyttbs(rng):
    pyttb = pytest.importorskip("pyttb")
    Z, factors = counts(rng)
    start = pyttb.ktensor([factor + 0.1 for factor in factors])
    theirs = pyttb.cp_apr(pyttb.tensor(Z), 2, init=start, maxiters=60, printitn=0)[0].full().data
    ours = SparseCP(2, loss="poisson").fit(Z).reconstruct()
    deviances = [mean_poisson_deviance(Z.ravel(), means.ravel() + 1e-12) for means in (ours, theirs)]
    assert deviances[0] <= deviances[1] * (1 + 1e-5)


def test_sparse_input_gives_the_dense_fit(rng):
    Z, _ = counts(rng, level=1)
    Z[rng.random(Z.shape) < 0.1] = np.nan
    Z[3] = np.nan
    offset, mask = rng.normal(size=14), rng.random((14, 1, 6)) < 0.9
    expected = SparseCP(2, **TIGHT).fit(Z, mask, offset=offset)
    coo = scipy.sparse.coo_array(Z)
    order = rng.permutation(2 * coo.nnz)  # each entry in two halves, in no order
    places = np.tile(coo.coords, 2)[:, order]
    halves = np.tile(coo.data / 2, 2)[order]
    listed = torch.sparse_coo_tensor(places, halves, Z.shape, check_invariants=True)
    for sparse in (coo, scipy.sparse.coo_array((halves, tuple(places)), Z.shape), listed):
        model = SparseCP(2, **TIGHT).fit(sparse, mask=mask, offset=offset)
        assert model.n_observed_ == expected.n_observed_ == (mask & ~np.isnan(Z)).sum()
        assert_allclose(model.reconstruct(), expected.reconstruct(), rtol=1e-4, atol=1e-4)
    with pytest.warns(UserWarning, match="at positions 3"):
        assert model.transform(coo, offset=offset).shape == (14, 2)


def test_a_tensor_of_10_to_the_13_entries_costs_only_its_counts(rng):
    places = rng.integers(20, size=(3, 3000)) + 20 * (np.arange(3000) % 2)
    model = SparseCP(2, loss="poisson", n_init=1).fit(
        scipy.sparse.coo_array((np.ones(3000), places), (10**4 * 3,) * 3)
    )
    assert sorted(model.factors_[1].argmax(0) // 20) == [0, 1] and not model.factors_[1][40:].any()


@pytest.mark.parametrize("criterion", ["bic", "cv"])
def test_the_rank_is_found(rng, criterion):
    Z, factors = counts(rng, (24, 20, 10), 3, level=1)
    model = SparseCPCV(6, loss="poisson", criterion=criterion, cv=2, alphas=4).fit(scipy.sparse.coo_array(Z))
    assert model.rank_ == 3 and model.rank_limit_ is None and factor_match_score(model, factors) > 0.95
    assert SparseCPCV(4, loss="poisson", alphas=3).fit(rng.poisson(0.5, Z.shape)).rank_ == 1


def test_overdispersion_adds_no_component(rng):
    factors = [
        rng.gamma(2, 1, (size, 2)) * (np.arange(size)[:, None] % 2 == [0, 1]) + 0.1 for size in (24, 12, 8)
    ]
    Z = rng.poisson(5 * tensorly.cp_to_tensor((None, factors)) * rng.gamma(4, 1 / 4, (24, 12, 8)))
    model = SparseCPCV(5, loss="poisson", alphas=3).fit(Z)
    assert model.rank_ == model.rank_limit_ == 2


def test_labels_match_the_offset_and_new_samples(rng, tmp_path):
    Z, _ = counts(rng)
    Z[0, :, 1] = np.nan
    Z = xr.DataArray(Z, {"subject": list("abcdefghijklmn"), "taxon": range(10)}, ["subject", "taxon", "day"])
    depth = xr.DataArray(rng.normal(size=(6, 14)), {"subject": Z.subject}, ["day", "subject"])
    plain = SparseCP(2, **TIGHT).fit(Z.values, offset=depth.values.T[:, None])
    turned = Z.transpose("taxon", "subject", "day")
    tensorreg.save(SparseCP(2, **TIGHT).fit(turned, offset=depth[:, ::-1]), tmp_path / "model")
    model = tensorreg.load(tmp_path / "model")
    assert_allclose(model.transform(turned[::-1], offset=depth), plain.scores_, rtol=1e-3, atol=1e-3)
    expected = plain.reconstruct()[0, :, 1] * np.exp(depth.values[1, 0])
    assert_allclose(model.impute(turned, offset=depth)[:, 0, 1], expected, rtol=1e-3, atol=1e-3)
    with pytest.warns(UserWarning, match="fitted with an offset"):
        model.transform(Z)
    by_id = pd.Series(np.arange(14.0) / 9, Z.subject.values)
    assert_allclose(
        model.transform(Z, offset=by_id[::-1]), model.transform(Z.values.swapaxes(0, 1), offset=by_id.values)
    )


def test_a_visit_without_depth_is_a_gap_and_zeros_fit(rng):
    Z, _ = counts(rng)
    Z[2, :, 3] = 0
    with np.errstate(divide="ignore"):
        model = SparseCP(1, loss="poisson").fit(Z, offset=np.log(Z.sum(1, keepdims=True)))
    assert model.n_observed_ == 10 * (Z.sum(1) > 0).sum()
    assert SparseCPCV(2, loss="poisson", alphas=2).fit(np.zeros((4, 3, 2))).rank_ == 0


@pytest.mark.parametrize(
    ("change", "options", "offset", "cause"),
    [
        (-1, {}, None, r"needs counts, but Z holds -1 at position \(0, 0, 0\)"),
        (1, {}, np.full(4, 5000.0), "log of each depth"),
        (1, {}, np.zeros(3), "one number for each sample"),
        (1, {}, np.full(4, np.nan), "where offset is NaN"),
        (1, {"smooth": 1}, None, "not available"),
        (1, {"loss": "squared"}, np.zeros(4), "needs loss='poisson'"),
        (1, {"loss": "counts"}, None, "loss must be one of"),
    ],
)
def test_what_cannot_be_counts_is_refused(change, options, offset, cause):
    with pytest.raises(ValueError, match=cause):
        SparseCP(**{"loss": "poisson"} | options).fit(change * np.ones((4, 3, 3)), offset=offset)
