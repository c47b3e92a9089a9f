import warnings

import numpy as np
import pytest
import tensorly
from scipy.signal import lfilter

import tensorreg
from tensorreg import SparseCP, SparseCPCV
from tensorreg.datasets import make_sparse_cp
from tensorreg.diagnostics import (
    DegeneracyWarning,
    compare_ranks,
    core_consistency,
    factor_match_score,
    sample_influence,
)


def spectra(rng, outliers=()):
    """Three components, noise that is correlated along a mode, and samples with a pattern of their own."""
    factors = [rng.normal(size=(size, 3)) for size in (30, 20, 12)]
    Z = tensorly.cp_to_tensor((None, factors)) + 0.2 * lfilter([1], [1, -0.8], rng.normal(size=(30, 20, 12)))
    for sample in outliers:
        Z[sample] += 15 * np.outer(rng.normal(size=20), rng.normal(size=12))
    return Z, factors


@pytest.mark.parametrize(("name", "rank"), [("dorrit", 4), ("tv", 2), ("fujita", 3), ("ploeg", 2)])
def test_real_tensors_get_about_their_accepted_rank(data_dir, name, rank):
    stored = np.load(data_dir / "tensors" / f"{name}.npz")
    model = SparseCPCV().fit(stored["Z"])
    assert model.rank_ == rank and abs(rank - stored["rank"]) <= 1 and not model.grid_edges_
    assert set(model.outliers_) >= {1, 2, 3, 4} if name == "dorrit" else not len(model.outliers_)


@pytest.mark.parametrize("criterion", ["bic", "cv"])
def test_an_outlier_is_scored_but_shapes_neither_the_rank_nor_the_loadings(rng, criterion):
    Z, factors = spectra(rng, [7])
    with pytest.warns(UserWarning, match=r"1 outlying sample\(s\), at positions 7"):
        model = SparseCPCV(6, alphas=10, criterion=criterion, cv=2).fit(Z)
    assert model.rank_ == 3 and factor_match_score(model, factors, skip_mode=0) > 0.99
    np.testing.assert_allclose(model.transform(Z)[7], (model.factors_[0] * model.weights_)[7], rtol=1e-6)
    assert sample_influence(model, Z)["residual"].argmax() == 7


def test_noise_with_heavy_tails_has_no_component(rng):
    with pytest.warns(UserWarning, match="No component replicates"):
        assert SparseCPCV(4, alphas=8).fit(rng.standard_t(2, (30, 10, 8))).rank_ == 0


def test_a_fixed_rank_is_kept_though_the_data_hold_less(rng):
    assert SparseCPCV(rank=4, alphas=8).fit(make_sparse_cp((12, 10, 8), 2).Z).rank_ == 4


def test_the_table_of_ranks_shows_the_true_one(rng):
    Z, _ = spectra(rng)
    table = compare_ranks(SparseCP(), Z, [3, 4]).set_index("rank")
    assert table["replicates"].tolist() == [True, False]
    assert table["split_half"][3] > 0.98 > 0.8 > table["split_half"][4] and table["start_agreement"][3] > 0.98
    fit = SparseCP(3).fit(Z)
    assert table["explained_variance"][3] == pytest.approx(fit.explained_variance_, abs=1e-4)
    assert table["core_consistency"][3] == pytest.approx(core_consistency(fit, Z), abs=0.1)


def test_leverage_is_the_diagonal_of_the_hat_matrix(rng):
    Z, _ = spectra(rng)
    model = SparseCP(3, tol=1e-12).fit(Z)
    table, A = sample_influence(model, Z), model.factors_[0]
    np.testing.assert_allclose(table["leverage"], np.diag(A @ np.linalg.pinv(A)), atol=1e-5)
    np.testing.assert_allclose(
        table["residual"] ** 2, np.square(Z - model.reconstruct()).mean((1, 2)), rtol=1e-5
    )


def test_components_that_cancel_are_named_and_an_orthogonal_mode_cures_them(rng):
    a, b = rng.normal(size=(2, 3, 8))
    Z = sum(np.einsum("i,j,k", *(b[m] if m == own else a[m] for m in range(3))) for own in range(3))
    with pytest.warns(DegeneracyWarning, match="components 1 and 2 .* cancel each other"):
        SparseCP(2).fit(Z)
    with warnings.catch_warnings(action="error"):
        SparseCP(2, orthogonal=1).fit(Z)


def test_missed_visits_and_a_spare_component_leave_no_wild_values():
    ridged = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        Z = tensorly.cp_to_tensor((None, [rng.normal(size=(size, 2)) for size in (20, 12, 5)]))
        Z = np.where(rng.random((20, 1, 5)) < 0.4, np.nan, Z + 0.5 * rng.normal(size=Z.shape))
        with warnings.catch_warnings(record=True, action="always") as caught:
            model = SparseCP(3).fit(Z)
        assert np.abs(model.impute(Z)).max() < 2 * np.nanmax(np.abs(Z))
        assert any("small ridge" in str(each.message) for each in caught) == (model.ridge_ > 0)
        ridged += model.ridge_ > 0
    assert ridged


def test_a_new_sample_seen_only_where_the_loadings_vanish_is_restrained(rng):
    factors = [rng.normal(size=(size, 1)) for size in (40, 6, 5)]
    factors[2][0] = 0
    Z = tensorly.cp_to_tensor((None, factors)) + 0.05 * rng.normal(size=(40, 6, 5))
    new = np.where(np.arange(5) == 0, 0.3 * factors[1], np.nan)[None]
    with pytest.warns(DegeneracyWarning, match="scores were shrunk"):
        assert np.abs(SparseCP(1).fit(Z).impute(new)).max() < np.abs(Z).max()


def test_a_mask_that_all_samples_share_broadcasts(rng):
    Z, mask = spectra(rng)[0], rng.random((20, 12)) < 0.8
    whole = SparseCP(3).fit(Z, mask=np.tile(mask, (30, 1, 1))).reconstruct()
    np.testing.assert_allclose(SparseCP(3).fit(Z, mask=mask).reconstruct(), whole)


def test_bootstrap_intervals_of_loadings_cover_the_truth(rng):
    Z, factors = spectra(rng)
    Z[rng.random(Z.shape) < 0.1] = np.nan
    result = tensorreg.bootstrap(SparseCP(3), Z, n_resamples=60, confidence=0.9)
    truth = factors[1] / np.linalg.norm(factors[1], axis=0)
    cosines = truth.T @ result.factors[1]
    truth = truth @ np.where(np.abs(cosines) > 0.99, np.sign(cosines), 0)
    assert 0.7 < ((result.lower[1] <= truth) & (truth <= result.upper[1])).mean() < 1
    with pytest.raises(ValueError, match="tensor that the model was fitted to"):
        tensorreg.bootstrap(SparseCP(3).fit(Z), Z[::-1])
