"""Replication, open scores, fixed components, the samples' mode."""

import numpy as np
import pandas as pd
import pytest
import tensorly
import xarray as xr
from numpy.testing import assert_allclose

import tensorreg
from tensorreg import SparseCP, SparseCPCV
from tensorreg.diagnostics import compare_ranks, sample_influence


def heavy_tailed(seed):
    rng = np.random.default_rng(seed)
    signal = tensorly.cp_to_tensor((None, [rng.normal(size=(size, 3)) for size in (24, 30, 10)]))
    return 0.3 * signal + rng.standard_t(4, signal.shape)


def test_components_that_only_the_whole_fit_finds_are_neither_stable_nor_replicated():
    table = compare_ranks(SparseCP(), heavy_tailed(0), [1, 2])
    assert table["split_half"].max() < 0.5 and not table["replicates"].any()
    assert table["replication"][1] < 0.5 and not table["stable"].any()


def visits(rng, days, subjects=12):
    curves = np.column_stack([np.sin(days / 9), np.exp(-days / 20)])
    loadings = np.random.default_rng(1).normal(size=(6, 2))
    scores = rng.normal(size=(subjects, 2))
    values = np.einsum("ir,jr,kr->ijk", scores, loadings, curves)
    return xr.DataArray(values, {"day": days}, ["subject", "gene", "day"])


def test_a_subject_seen_only_where_the_fit_has_nothing_gets_no_score(rng):
    Z = visits(rng, np.arange(0.0, 30, 3))
    model = SparseCP(2).fit(Z.where(Z.day > 0))
    new = Z[:3].copy()
    new[0] = np.nan
    new[1, :, 1:] = np.nan
    with pytest.warns(UserWarning, match=r"2 sample\(s\), at positions 0, 1"):
        scores = model.transform(new)
    assert np.isnan(scores[:2]).all()
    assert_allclose(scores[2], model.scores_[2], atol=1e-5)
    with pytest.warns(UserWarning, match="too few entries"):
        assert np.isnan(model.impute(new)[0]).all()


@pytest.mark.parametrize("dated", [False, True])
def test_a_smooth_mode_scores_a_subject_seen_on_other_days(dated):
    def seen(days):
        Z = visits(np.random.default_rng(0), days)
        return Z.assign_coords(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")) if dated else Z

    model = SparseCP(2, smooth={"day": 0.1}, tol=1e-12).fit(seen(np.arange(0.0, 31, 3)))
    other = seen(np.array([20.0, 1, 6, 14, 29]))
    assert_allclose(model.transform(other), model.scores_, atol=0.01 * model.weights_[0])
    gapped = other.copy()
    gapped[:, :, 3] = np.nan
    assert_allclose(model.impute(gapped), other, atol=0.02)
    with pytest.warns(UserWarning, match="lie outside the fit's"):
        assert_allclose(model.transform(seen(np.array([20.0, 1, 6, 14, 29, 45]))), model.transform(other))


@pytest.mark.parametrize("mode", [1, 2])
@pytest.mark.parametrize("model", [SparseCP(3), SparseCPCV(4, alphas=8)], ids=["one fit", "tuned"])
def test_fixed_components_keep_their_order_and_signs(rng, model, mode):
    factors = [rng.normal(size=(12, 3)) * [1, 3, 9], rng.normal(size=(9, 3)), rng.normal(size=(8, 3))]
    Z = tensorly.cp_to_tensor((None, factors)) + 0.05 * rng.normal(size=(12, 9, 8))
    known = factors[mode][:, :2] / np.linalg.norm(factors[mode][:, :2], axis=0)
    model.set_params(fixed={mode: known}).fit(Z)
    assert_allclose(model.factors_[mode][:, :2], known, atol=1e-9)
    assert_allclose(tensorly.cp_to_tensor((model.weights_, model.factors_)), model.reconstruct(), atol=1e-9)
    assert_allclose(model.transform(Z), model.scores_, atol=0.1)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_samples_are_found_by_name_wherever_they_lie(tmp_path):
    Z = xr.DataArray(heavy_tailed(3), dims=["subject", "gene", "day"])
    turned = Z.transpose("gene", "day", "subject")
    expected = SparseCPCV(4, alphas=6, nonnegative=[False] * 3).fit(Z)
    model = SparseCPCV(4, alphas=6, nonnegative=[False] * 3).fit(turned)
    assert model.rank_ == expected.rank_ > 0 and model.rank_limit_ is not None
    assert model.mode_names_ == ["gene", "day", "subject"] and model.sample_mode_ == 2
    assert_allclose(model.reconstruct(), np.moveaxis(expected.reconstruct(), 0, 2), atol=1e-9)
    assert_allclose(tensorly.cp_to_tensor((model.weights_, model.factors_)), model.reconstruct(), atol=1e-9)
    tensorreg.save(model, tmp_path / "model")
    for new in (Z, turned, turned.values):
        assert_allclose(tensorreg.load(tmp_path / "model").transform(new), expected.transform(Z), atol=1e-9)
    assert model.inverse_transform(model.scores_).shape == turned.shape
    assert_allclose(sample_influence(model, turned), sample_influence(expected, Z))
    pd.testing.assert_frame_equal(compare_ranks(model, turned, [1]), compare_ranks(expected, Z, [1]))


def test_arguments_count_the_modes_as_they_were_given(rng):
    Z = np.moveaxis(abs(visits(rng, np.arange(0.0, 30, 3)).values), 0, 1)  # genes, subjects, days
    Z[0, 0, 0] = np.nan
    model = SparseCP(2, sample_mode=1, orthogonal=0, nonnegative=[False, True, False]).fit(Z)
    assert_allclose(model.factors_[0].T @ model.factors_[0], np.eye(2), atol=1e-9)
    assert model.transform(Z).shape == (12, 2) and model.factors_[1].min() >= 0
    assert model.impute(Z)[0, 0, 0] == pytest.approx(model.reconstruct()[0, 0, 0])
    intervals = tensorreg.bootstrap(model, Z, n_resamples=3)
    assert [len(lower) for lower in intervals.lower] == list(Z.shape)
